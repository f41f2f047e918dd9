//! Dispatches datagrams to one task per client. Packets that need no connection are handled here.

use std::{
    collections::HashMap,
    future::poll_fn,
    io,
    net::{IpAddr, Ipv4Addr, SocketAddr},
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::{net::UdpSocket, sync::mpsc, task::JoinSet, time::timeout};
use tokio_util::sync::CancellationToken;
use waystation_store::Hints;

use super::{
    codec::{self, Flags, Packet, encode},
    connection::{Connection, Remembered},
    topics::Predefined,
};
use crate::{
    api::{
        Draft, Ingress, Refused, Running, Source,
        access::{Guard, Identity},
        sessions::Ending,
    },
    common::budget::{Budget, Share},
    net::accept::bind_udp,
};

/// Datagrams that may wait for one client's task. Beyond it they are dropped, as the network might have.
const MAX_QUEUED: usize = 4096;
const MAX_QUEUED_BYTES: usize = 16 << 20;
const MAX_CLIENT_ID: usize = 512;
/// What the wills of clients that are away may take together.
const MAX_WILL_BYTES: usize = 16 << 20;
/// An address's DISCONNECTs are answered this many times in [`ANSWER_PERIOD`], or two gateways could loop for ever.
const MAX_ANSWERS: u8 = 3;
const ANSWER_PERIOD: Duration = Duration::from_secs(60);
const MAX_ANSWERED: usize = 4096;
const LINGER: Duration = Duration::from_secs(2);

/// A client's id, or its address if it gave none.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
enum Key {
    Named(String),
    Nameless(SocketAddr),
}

enum Event {
    /// `_counted` counts the packet against the memory budget that all clients' queues share.
    Packet { from: SocketAddr, packet: Packet, len: usize, _counted: Share },
    /// Another client has taken this client's address.
    Displaced,
    /// A QoS -1 message has come from this client's address.
    Heard,
}

struct Entry {
    address: SocketAddr,
    events: mpsc::Sender<Event>,
}

struct Dispatcher {
    gateway: Gateway,
    socket: Arc<UdpSocket>,
    ingress: Ingress,
    stop: CancellationToken,
    clients: HashMap<Key, Entry>,
    by_address: HashMap<SocketAddr, Key>,
    tasks: JoinSet<(Key, Option<Remembered>)>,
    mail: Arc<Budget>,
    away: HashMap<Key, (Remembered, Share)>,
    away_wills: Arc<Budget>,
    /// How often each unknown address's DISCONNECT was answered, and since when.
    answered: (HashMap<SocketAddr, u8>, Instant),
}

pub async fn serve(socket: UdpSocket, gateway: Gateway, ingress: Ingress, stop: CancellationToken) {
    let (mut advertise, mut buffer) = (tokio::time::interval(gateway.advertise_every), vec![0; 65_536]);
    let (clients, by_address, tasks) = Default::default();
    let mut dispatcher = Dispatcher {
        gateway,
        socket: Arc::new(socket),
        ingress,
        stop: stop.clone(),
        clients,
        by_address,
        tasks,
        mail: Budget::new(MAX_QUEUED_BYTES),
        away: HashMap::new(),
        away_wills: Budget::new(MAX_WILL_BYTES),
        answered: (HashMap::new(), Instant::now()),
    };
    loop {
        tokio::select! {
            () = stop.cancelled() => break,
            Ok((len, from)) = dispatcher.socket.recv_from(&mut buffer) => {
                if let Some(answer) = dispatcher.sort(from, &buffer[..len]) {
                    let _ = dispatcher.socket.send_to(&answer, from).await;
                }
            }
            Some(ended) = dispatcher.tasks.join_next() => ended.into_iter().for_each(|ended| dispatcher.retire(ended)),
            _ = advertise.tick(), if dispatcher.gateway.advertise.is_some() => dispatcher.advertise().await,
        }
    }
    while dispatcher.tasks.join_next().await.is_some() {}
}

impl Dispatcher {
    /// Returns an answer that is never longer than the datagram.
    fn sort(&mut self, from: SocketAddr, datagram: &[u8]) -> Option<Vec<u8>> {
        let refuse = |code: u8, cause: &str| {
            self.ingress.warn(format_args!("{} is refused: {cause}", from.ip()));
            Some(encode(codec::CONNACK, &[&[code]]))
        };
        let Ok(packet) = Packet::decode(datagram) else {
            self.ingress.warn(format_args!("{}: a malformed MQTT-SN datagram is dropped", from.ip()));
            return None;
        };
        let key = match &packet {
            Packet::Other => Some(self.by_address.get(&from)?.clone()),
            Packet::Search => return Some(encode(codec::GWINFO, &[&[self.gateway.id]])),
            Packet::Publish { flags, .. } if flags.qos().is_none() => return self.publish_unconnected(from, packet),
            Packet::Connect { protocol, client, .. } if *protocol != 1 || client.len() > MAX_CLIENT_ID => {
                return refuse(
                    codec::NOT_SUPPORTED,
                    "it does not speak MQTT-SN 1.2, or its client id is longer than 512 bytes",
                );
            }
            Packet::Connect { client, .. } => {
                let (key, limits) = (
                    if client.is_empty() { Key::Nameless(from) } else { Key::Named(client.clone()) },
                    self.ingress.limits(),
                );
                if !self.clients.contains_key(&key)
                    && self.clients.len() >= limits.connections.saturating_add(limits.handshakes)
                {
                    return refuse(codec::CONGESTION, "limits.connections is reached");
                }
                self.open(&key, client, from);
                Some(key)
            }
            // A sleeping client sends its id, since a NAT may have changed its port meanwhile.
            Packet::Ping(Some(client)) => Some(Key::Named(client.clone())),
            _ => self.by_address.get(&from).cloned(),
        };
        let Some((key, entry)) = key.and_then(|key| self.clients.get_mut(&key).map(|entry| (key, entry))) else {
            // An unknown client must reconnect.
            let is_answered = !matches!(packet, Packet::Disconnect(_)) || self.may_answer(from);
            let answer = is_answered.then(|| encode(codec::DISCONNECT, &[]));
            if matches!(packet, Packet::Publish { .. }) {
                self.ingress.warn(format_args!(
                    "{}: a message is refused: its sender must CONNECT first, or use QoS -1",
                    from.ip()
                ));
            }
            return answer;
        };
        if self.by_address.get(&entry.address) == Some(&key) {
            self.by_address.remove(&entry.address);
        }
        entry.address = from;
        let (len, counted) = (datagram.len(), self.mail.take(datagram.len() + 128));
        if counted.is_none_or(|counted| {
            entry.events.try_send(Event::Packet { from, packet, len, _counted: counted }).is_err()
        }) {
            self.ingress.warn(format_args!(
                "{}: datagrams are dropped, since they come faster than they can be stored",
                from.ip()
            ));
        }
        if let Some(displaced) = self.by_address.insert(from, key).and_then(|other| self.clients.get(&other)) {
            let _ = displaced.events.try_send(Event::Displaced);
        }
        None
    }

    fn may_answer(&mut self, from: SocketAddr) -> bool {
        if self.answered.1.elapsed() >= ANSWER_PERIOD {
            self.answered = (HashMap::new(), Instant::now());
        }
        let counts = &mut self.answered.0;
        if counts.len() == MAX_ANSWERED && !counts.contains_key(&from) {
            return false;
        }
        let count = counts.entry(from).or_default();
        *count = count.saturating_add(1);
        *count <= MAX_ANSWERS
    }

    fn publish_unconnected(&self, from: SocketAddr, packet: Packet) -> Option<Vec<u8>> {
        if let Some(entry) = self.by_address.get(&from).and_then(|key| self.clients.get(key)) {
            let _ = entry.events.try_send(Event::Heard);
        }
        let Packet::Publish { flags, topic, payload, .. } = packet else { return None };
        let client = self.ingress.client("mqtt-sn", None, Identity::default(), from);
        match self.gateway.predefined.name(&topic) {
            Some(name) => drop(client.submit(vec![Draft::new(
                name.into(),
                payload,
                Hints { retain: flags.has(Flags::RETAIN), ..Hints::default() },
            )])),
            None => client.refuse(Refused::Topic(crate::common::topic::TopicError::UnknownId), &format!("{topic:?}")),
        }
        None
    }

    fn open(&mut self, key: &Key, name: &str, address: SocketAddr) {
        if self.clients.get(key).is_some_and(|entry| !entry.events.is_closed()) {
            return;
        }
        self.forget(key);
        let (events, letters) = mpsc::channel(MAX_QUEUED);
        let connection = Connection::new(
            self.ingress.clone(),
            Arc::clone(&self.gateway.predefined),
            name,
            address,
            self.gateway.retry,
            Instant::now(),
        );
        let connection = self.away.remove(key).into_iter().fold(connection, |fresh, (kept, _)| fresh.resume(kept));
        let (socket, stop, ended) = (Arc::clone(&self.socket), self.stop.child_token(), key.clone());
        self.tasks.spawn(async move { (ended, attend(connection, letters, &socket, stop).await) });
        self.clients.insert(key.clone(), Entry { address, events });
    }

    /// A client's task has ended.
    fn retire(&mut self, (key, remembered): (Key, Option<Remembered>)) {
        self.forget(&key);
        let has_room = self.away.len() < self.ingress.limits().sessions;
        let Some(remembered) = remembered.filter(|_| !self.clients.contains_key(&key)) else { return };
        match self.away_wills.take(remembered.will_size()).filter(|_| has_room) {
            Some(share) => drop(self.away.insert(key, (remembered, share))),
            None => self.ingress.warn(format_args!(
                "the will and topic ids of a client that has left are forgotten; there are more than limits.sessions, \
                 or 16 MiB of wills"
            )),
        }
    }

    /// Removes a client's entry, unless a new task has taken over its key.
    fn forget(&mut self, key: &Key) {
        if let Some(address) = self.clients.get(key).filter(|entry| entry.events.is_closed()).map(|entry| entry.address)
        {
            self.clients.remove(key);
            if self.by_address.get(&address) == Some(key) {
                self.by_address.remove(&address);
            }
        }
    }

    async fn advertise(&self) {
        let seconds = u16::try_from(self.gateway.advertise_every.as_secs()).unwrap_or(u16::MAX);
        let Some(to) = self.gateway.advertise else { return };
        if let Err(error) =
            self.socket.send_to(&encode(codec::ADVERTISE, &[&[self.gateway.id], &seconds.to_be_bytes()]), to).await
        {
            self.ingress.warn(format_args!("cannot advertise to {to}: {error}"));
        }
    }
}

async fn attend(
    mut connection: Connection,
    mut letters: mpsc::Receiver<Event>,
    socket: &UdpSocket,
    stop: CancellationToken,
) -> Option<Remembered> {
    while !(connection.is_forgotten(Instant::now()) && letters.is_empty()) {
        let (changed, deadline, wants_input) =
            (connection.session_changed(), connection.deadline(), connection.wants_input());
        tokio::select! {
            () = stop.cancelled() => break,
            Some(letter) = letters.recv(), if wants_input => match letter {
                Event::Packet { from, packet, len, .. } => connection.receive(from, packet, len, Instant::now()),
                Event::Displaced => connection.displace(),
                Event::Heard => connection.hear(Instant::now()),
            },
            () = poll_fn(|context| connection.poll_replies(context)) => {}
            () = changed => {}
            () = tokio::time::sleep_until(deadline.max(Instant::now() + Duration::from_millis(1)).into()) => {}
        }
        loop {
            connection.advance(Instant::now());
            if !flush(&mut connection, socket).await || !letters.is_empty() {
                break;
            }
        }
    }
    letters.close();
    connection.close(Ending::Shutdown);
    let farewell = async {
        while connection.owes_answers() {
            poll_fn(|context| connection.poll_replies(context)).await;
        }
        flush(&mut connection, socket).await;
    };
    let _ = timeout(LINGER, farewell).await;
    connection.into_remembered()
}

/// Sends the connection's output, and returns whether there was any.
async fn flush(connection: &mut Connection, socket: &UdpSocket) -> bool {
    let packets = std::mem::take(&mut connection.output);
    for packet in &packets {
        let _ = socket.send_to(packet, connection.address).await;
    }
    !packets.is_empty()
}

#[derive(Clone)]
pub struct Gateway {
    pub address: SocketAddr,
    pub id: u8,
    pub predefined: Arc<Predefined>,
    pub advertise: Option<SocketAddr>,
    pub advertise_every: Duration,
    pub retry: Duration,
}

impl Source for Gateway {
    fn address(&self) -> Option<SocketAddr> {
        Some(self.address)
    }

    /// MQTT-SN 1.2 has no credentials. The ACL can tell clients apart by their ids.
    fn guard(&self) -> Guard {
        Guard { keys: &["anonymous", "acl"], alpn: &[] }
    }

    fn start(&self, ingress: Ingress, stop: CancellationToken) -> io::Result<Running> {
        let socket = bind_udp(self.address)?;
        match self.advertise.map(|to| to.ip()) {
            Some(IpAddr::V4(group)) if group.is_multicast() => {
                // The network may not be up yet. Devices that know our address are served even if the join fails.
                let joined = socket.join_multicast_v4(group, Ipv4Addr::UNSPECIFIED);
                joined.unwrap_or_else(|error| {
                    ingress.warn(format_args!("cannot listen on {group}: {error}; it needs a route"))
                });
            }
            Some(_) => socket.set_broadcast(true)?,
            None => {}
        }
        let address = socket.local_addr()?;
        Ok(Running::new(super::listener::serve(socket, self.clone(), ingress, stop)).at(address))
    }
}
