//! Connects a [`Station`] to its UDP socket.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::future::BoxFuture;
use socket2::SockRef;
use tokio::{net::UdpSocket, sync::watch};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};
use waystation_store::{Priorities, Queue};

use super::{
    options::{Release, StationOptions},
    station::{Destination, Station},
    wire,
};
use crate::{
    api::{
        handover::{Choose, ContactLog, HandoverPath},
        uplink::{Health, State, UplinkContext},
    },
    common::text::describe,
    net::accept::bind_udp,
};

/// How long a stopping station waits for pending verdicts, which avoids sending those bundles again.
const LINGER: Duration = Duration::from_millis(1500);
/// Datagrams that are taken in before the windows are filled again.
const BURST: usize = 32;

/// Where trains are looked for.
#[derive(Debug, Clone)]
pub enum Discovery {
    Fixed { host: String, port: u16 },
    Multicast { port: u16, interface: Option<String> },
}

/// A station's uplink. It does not use the forwarder, because it serves several trains at once, and a message that a
/// train has confirmed is not yet delivered.
#[derive(Clone)]
pub struct Handover {
    pub(super) discovery: Discovery,
    pub(super) options: StationOptions,
}

impl Handover {
    /// Whether the station deletes a message as soon as any train found by multicast confirms custody.
    pub fn lets_go_to_anyone(&self) -> bool {
        self.options.release == Release::OnCustody && matches!(self.discovery, Discovery::Multicast { .. })
    }

    /// This uplink's station, with no socket.
    #[cfg(feature = "sim")]
    pub fn station(&self, context: UplinkContext, contact_log: Arc<ContactLog>, now: Instant) -> Station {
        Station::new(self.options.clone(), matches!(self.discovery, Discovery::Fixed { .. }), context, contact_log, now)
    }

    /// Restores the custody records at once, so that status is correct from the start. Reading and compressing bundles
    /// is blocking work, so the rest runs on its own thread.
    pub fn start(
        self,
        context: UplinkContext,
        contact_log: Arc<ContactLog>,
        stop: CancellationToken,
    ) -> impl Future<Output = ()> + use<> {
        self.start_as_path(context, contact_log, Box::new(|_| Priorities::ALL), stop)
    }

    fn start_as_path(
        self,
        context: UplinkContext,
        contact_log: Arc<ContactLog>,
        choose: Choose,
        stop: CancellationToken,
    ) -> impl Future<Output = ()> + use<> {
        let (fixed, queue, health) =
            (matches!(self.discovery, Discovery::Fixed { .. }), context.queue.clone(), Arc::clone(&context.health));
        let station = Station::new(self.options, fixed, context, contact_log, Instant::now());
        on_own_thread(async move {
            match open_socket(&self.discovery) {
                Ok(socket) => Driver::new(station, socket, self.discovery, health).run(queue, choose, stop).await,
                Err(error) => health.down(State::Offline, &format!("cannot open a socket: {}", describe(&error))),
            }
        })
    }
}

impl HandoverPath for Handover {
    fn releases_to_any_train(&self) -> bool {
        self.lets_go_to_anyone()
    }

    fn waits_for_the_hub(&self) -> bool {
        self.options.release == Release::OnHubReceipt
    }

    fn releases_on_custody(&self) -> bool {
        self.options.release == Release::OnCustody
    }

    fn run(
        &self,
        context: UplinkContext,
        contact_log: Arc<ContactLog>,
        choose: Choose,
        stop: CancellationToken,
    ) -> BoxFuture<'static, ()> {
        Box::pin(self.clone().start_as_path(context, contact_log, choose, stop))
    }
}

pub(super) async fn on_own_thread(work: impl Future<Output = ()> + Send + 'static) {
    let (runtime, dropped) = (tokio::runtime::Handle::current(), CancellationToken::new());
    // The work ends with this future, or it would outlive the runtime's timers and panic.
    let _guard = dropped.clone().drop_guard();
    let work = async move {
        tokio::select! {
            biased;
            () = dropped.cancelled() => {}
            () = work => {}
        }
    };
    let ended = tokio::task::spawn_blocking(move || runtime.block_on(work)).await;
    if let Err(Ok(panic)) = ended.map_err(|error| error.try_into_panic()) {
        std::panic::resume_unwind(panic);
    }
}

/// Never blocks. A failed send is treated as packet loss, which the protocol tolerates.
pub(super) fn send(socket: &UdpSocket, datagram: &[u8], to: SocketAddr) {
    let _ = SockRef::from(socket).send_to(datagram, &to.into());
}

/// The interfaces that have an IPv4 address, each with that address. They come and go as Wi-Fi does.
pub(super) fn interfaces() -> Vec<(if_addrs::Interface, Ipv4Addr)> {
    let all = if_addrs::get_if_addrs().unwrap_or_default().into_iter();
    all.filter_map(|found| if let IpAddr::V4(address) = found.ip() { Some((found, address)) } else { None }).collect()
}

fn open_socket(discovery: &Discovery) -> io::Result<UdpSocket> {
    let local = match discovery {
        Discovery::Fixed { host, .. } => match host.parse::<IpAddr>() {
            Ok(address) if address.is_loopback() && address.is_ipv4() => Ipv4Addr::LOCALHOST.into(),
            Ok(IpAddr::V6(_)) => Ipv6Addr::UNSPECIFIED.into(),
            _ => Ipv4Addr::UNSPECIFIED.into(),
        },
        Discovery::Multicast { .. } => IpAddr::from(Ipv4Addr::UNSPECIFIED),
    };
    bind_udp(SocketAddr::new(local, 0))
}

struct Driver {
    station: Station,
    socket: UdpSocket,
    discovery: Discovery,
    health: Arc<Health>,
    /// The resolved address of the fixed host.
    address: watch::Receiver<Option<SocketAddr>>,
    _resolver: AbortOnDropHandle<()>,
}

impl Driver {
    fn new(station: Station, socket: UdpSocket, discovery: Discovery, health: Arc<Health>) -> Self {
        let literal = if let Discovery::Fixed { host, port } = &discovery {
            host.parse().ok().map(|ip| SocketAddr::new(ip, *port))
        } else {
            None
        };
        let ((tell, address), named, log) = (watch::channel(literal), discovery.clone(), Arc::clone(&health));
        // Resolving has its own task, since a lookup is slow when the name server is unreachable.
        let resolve = async move {
            while let (Discovery::Fixed { host, port }, None) = (&named, literal) {
                let found = tokio::net::lookup_host((host.as_str(), *port))
                    .await
                    .ok()
                    .and_then(|mut all| all.find(SocketAddr::is_ipv4));
                match found {
                    Some(found) => _ = tell.send_replace(Some(found)),
                    None => log.warn(&format!(
                        "cannot find an IPv4 address for {host}; without a name server, give the train's address"
                    )),
                }
                tokio::time::sleep(Duration::from_secs(if found.is_some() { 10 } else { 1 })).await;
            }
        };
        Self { station, socket, discovery, health, address, _resolver: AbortOnDropHandle::new(tokio::spawn(resolve)) }
    }

    async fn run(mut self, queue: Queue, choose: Choose, stop: CancellationToken) {
        let (mut buffer, mut stop_by) = (vec![0; 2048], None::<Instant>);
        while stop_by.is_none_or(|by| self.station.is_busy() && Instant::now() < by) {
            self.station.allow(choose(self.station.path_state()));
            self.station.advance(Instant::now());
            self.station.allow(choose(self.station.path_state()));
            self.flush();
            tokio::select! {
                () = stop.cancelled(), if stop_by.is_none() => {
                    self.station.wind_down();
                    stop_by = Some(Instant::now() + LINGER);
                }
                _ = self.socket.readable() => {
                    for _ in 0..BURST {
                        let Ok((len, from)) = self.socket.try_recv_from(&mut buffer) else { break };
                        self.health.traffic.add_received(len);
                        self.station.receive(from, &buffer[..len], Instant::now());
                    }
                }
                () = queue.ready_among(self.station.wanted()), if stop_by.is_none() => {}
                () = tokio::time::sleep_until(self.station.deadline().into()) => {}
            }
        }
        self.station.close(Instant::now());
        self.flush();
    }

    fn flush(&mut self) {
        while let Some((destination, datagram)) = self.station.poll_transmit() {
            self.health.traffic.add_sent(datagram.len());
            match (destination, &self.discovery) {
                (Destination::Train(address), _) => send(&self.socket, &datagram, address),
                (Destination::Discovery, Discovery::Fixed { .. }) => {
                    self.address.borrow().iter().for_each(|to| send(&self.socket, &datagram, *to))
                }
                (Destination::Discovery, Discovery::Multicast { port, interface }) => {
                    self.multicast(&datagram, *port, interface.as_deref())
                }
            }
        }
    }

    /// Sends the probe on each interface separately, since a station has no default route for the kernel to choose by.
    fn multicast(&self, probe: &[u8], port: u16, only: Option<&str>) {
        let mut chosen = interfaces();
        chosen.retain(|(interface, address)| only.map_or(!address.is_loopback(), |only| interface.name == only));
        if let (Some(only), true) = (only, chosen.is_empty()) {
            self.health.waiting(&format!("interface {only:?} is missing, or has no IPv4 address"));
        }
        for (_, address) in chosen {
            if SockRef::from(&self.socket).set_multicast_if_v4(&address).is_ok() {
                send(&self.socket, probe, SocketAddr::new(wire::GROUP.into(), port));
            }
        }
    }
}
