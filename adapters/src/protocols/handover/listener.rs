//! Connects a [`Train`] to its UDP sockets.

use std::{
    collections::{BTreeMap, HashSet},
    io,
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::{Duration, Instant},
};

use socket2::{Domain, InterfaceIndexOrAddress, SockRef, Socket, Type};
use tokio::net::UdpSocket;
use tokio_util::sync::CancellationToken;

use super::{
    options::{Key, TimeSource},
    train::Train,
    uplink::{interfaces, on_own_thread, send},
    wire,
};
use crate::{
    api::{Ingress, Running, Source},
    net::{Timer, accept::bind_udp},
};

/// The train's Wi-Fi gets its address at each station, and must be listened on as soon as it has one.
const SCAN_EVERY: Duration = Duration::from_millis(250);
const LINGER: Duration = Duration::from_secs(2);

struct Driver {
    train: Train,
    socket: UdpSocket,
    /// A socket bound to one address receives no multicast, so such a listener has a second socket for discovery.
    discovery: Option<UdpSocket>,
    bound: IpAddr,
    /// The indexes of the interfaces on which the multicast group has been joined.
    joined: HashSet<u32>,
    ingress: Ingress,
}

pub fn bind(listener: &HandoverListener, ingress: Ingress, stop: CancellationToken) -> io::Result<Running> {
    let socket = bind_udp(listener.address)?;
    let address = socket.local_addr()?;
    let discovery =
        (address.is_ipv4() && !address.ip().is_unspecified()).then(|| bind_group(address.port())).transpose()?;
    let train = Train::new(listener.keys.clone(), listener.time, ingress.clone());
    let contact_log = Some(Arc::clone(&train.contact_log));
    let driver = Driver { train, socket, discovery, bound: address.ip(), joined: HashSet::new(), ingress };
    Ok(Running { contact_log, ..Running::new(on_own_thread(driver.run(stop))).at(address) })
}

fn bind_group(port: u16) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    socket.set_nonblocking(true)?;
    socket.set_reuse_address(true)?;
    // Receive only the groups that this socket has joined, not those of other sockets on the machine. Emulators lack
    // the option; without it the train merely also answers probes that arrive on other interfaces.
    let _ = socket.set_multicast_all_v4(false);
    socket.bind(&SocketAddr::new(wire::GROUP.into(), port).into())?;
    UdpSocket::from_std(socket.into())
}

impl Driver {
    async fn run(mut self, stop: CancellationToken) {
        let (mut buffer, mut probe, mut timer) = (vec![0; 2048], [0; 256], Timer::default());
        let mut scan = tokio::time::interval(SCAN_EVERY);
        scan.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            timer.within(self.train.next_tick());
            let probed = async { self.discovery.as_ref()?.recv_from(&mut probe).await.ok() };
            tokio::select! {
                () = stop.cancelled() => break,
                Ok((len, from)) = self.socket.recv_from(&mut buffer) => {
                    self.train.receive(from, &buffer[..len], Instant::now());
                }
                Some((len, from)) = probed => self.train.receive(from, &probe[..len], Instant::now()),
                stored = self.train.stored() => self.train.confirm(stored),
                () = timer.ring() => self.train.tick(Instant::now()),
                _ = scan.tick() => self.join(),
            }
            self.flush();
        }
        let finish = async {
            while self.train.is_storing() {
                let stored = self.train.stored().await;
                self.train.confirm(stored);
            }
        };
        let _ = tokio::time::timeout(LINGER, finish).await;
        self.train.close();
        self.flush();
    }

    fn flush(&mut self) {
        while let Some((to, datagram)) = self.train.poll_transmit() {
            send(&self.socket, &datagram, to);
        }
    }

    /// Keeps the group joined on exactly the interfaces that the listener is bound to. The kernel allows a socket
    /// few memberships, and does not take back those of an interface that has gone.
    fn join(&mut self) {
        let socket = SockRef::from(self.discovery.as_ref().unwrap_or(&self.socket));
        let ours =
            interfaces().into_iter().filter(|(_, address)| self.bound.is_unspecified() || self.bound == *address);
        let present: BTreeMap<u32, String> =
            ours.filter_map(|(interface, _)| Some((interface.index?, interface.name))).collect();
        for gone in self.joined.extract_if(|index| !present.contains_key(index)) {
            let _ = socket.leave_multicast_v4_n(&wire::GROUP, &InterfaceIndexOrAddress::Index(gone));
        }
        for (index, name) in present {
            if !self.joined.contains(&index) {
                match socket.join_multicast_v4_n(&wire::GROUP, &InterfaceIndexOrAddress::Index(index)) {
                    Ok(()) => _ = self.joined.insert(index),
                    Err(error) => self
                        .ingress
                        .warn(format_args!("stations with `auto` cannot find this train on {name}: {error}")),
                }
            }
        }
    }
}

pub struct HandoverListener {
    pub address: SocketAddr,
    pub keys: Vec<Key>,
    pub time: TimeSource,
}

impl Source for HandoverListener {
    fn address(&self) -> Option<SocketAddr> {
        Some(self.address)
    }

    fn start(&self, ingress: Ingress, stop: CancellationToken) -> io::Result<Running> {
        super::listener::bind(self, ingress, stop)
    }
}
