//! A source's entry point to the broker. It admits peers as clients, which submit messages.

use std::{
    collections::BTreeMap,
    fmt,
    net::{IpAddr, Ipv4Addr, SocketAddr},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use parking_lot::RwLock;
use waystation_store::{Owner, Quota, Refusal};

use super::{Broker, Device, Refused};
use crate::{
    common::{budget::Share, settings::Limits, throttle::Throttle},
    engine::{
        access::{Access, Credentials, Denied, Identity, Right},
        source_health::SourceHealth,
    },
};

const MAX_DENIED: usize = 1024;

/// Clones belong to the same listener.
#[derive(Clone)]
pub struct Ingress(Arc<IngressState>);

struct IngressState {
    name: Arc<str>,
    kind: Kind,
    broker: Arc<Broker>,
    access: RwLock<Arc<Access>>,
    log: Throttle,
    health: SourceHealth,
    clients: AtomicU64,
    accepted: AtomicU64,
    refused: [AtomicU64; Refused::REASONS.len()],
    denied: RwLock<BTreeMap<IpAddr, u64>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Listener,
    /// It goes and reads its devices.
    Source,
    /// It receives an uplink's commands, and has the uplink's name.
    Uplink,
}

#[derive(Debug, Clone, Default)]
pub struct ListenerStats {
    pub clients: u64,
    pub accepted: u64,
    pub refused: Vec<(&'static str, u64)>,
}

/// A peer that was let in.
pub struct Client {
    /// Its client id where the protocol has one, else its user name, else its address.
    pub name: String,
    pub identity: Identity,
    pub address: SocketAddr,
    pub(crate) ingress: Ingress,
    pub(crate) device: Arc<Device>,
}

/// Counts a client as connected for as long as it is held.
pub struct Presence {
    client: Arc<Client>,
    _connection: Share,
}

impl Ingress {
    pub fn new(broker: Arc<Broker>, name: &str, access: Access) -> Self {
        Self::open(broker, name, access, Kind::Listener)
    }

    #[doc(hidden)]
    pub fn of_source(broker: Arc<Broker>, name: &str) -> Self {
        Self::open(broker, name, Access::open(), Kind::Source)
    }

    /// For what comes down an uplink. No route sends that back up it.
    pub fn of_uplink(broker: Arc<Broker>, name: &str) -> Self {
        Self::open(broker, name, Access::default(), Kind::Uplink)
    }

    fn open(broker: Arc<Broker>, name: &str, access: Access, kind: Kind) -> Self {
        Self(Arc::new(IngressState {
            name: name.into(),
            kind,
            broker,
            access: RwLock::new(Arc::new(access)),
            denied: RwLock::default(),
            log: Throttle::default(),
            health: SourceHealth::new(name),
            clients: AtomicU64::default(),
            accepted: AtomicU64::default(),
            refused: Default::default(),
        }))
    }

    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// The owner of the dead-letter queue for undeliverable messages that arrived through this ingress.
    pub fn dead_letter_owner(&self) -> String {
        if self.is_uplink() { Owner::CommandsFrom(self.name()) } else { Owner::Listener(self.name()) }.to_string()
    }

    pub fn is_uplink(&self) -> bool {
        self.0.kind == Kind::Uplink
    }

    /// Where a source of the `sources` section reports how it is doing.
    pub fn health(&self) -> &SourceHealth {
        &self.0.health
    }

    pub fn broker(&self) -> &Arc<Broker> {
        &self.0.broker
    }

    pub fn limits(&self) -> &Limits {
        &self.0.broker.limits
    }

    pub fn access(&self) -> Arc<Access> {
        Arc::clone(&self.0.access.read())
    }

    /// New rules apply to connected clients too, from their next message on.
    pub fn set_access(&self, access: Access) {
        *self.0.access.write() = Arc::new(access);
    }

    pub fn stats(&self) -> ListenerStats {
        let read = |counter: &AtomicU64| counter.load(Ordering::Relaxed);
        let refused = Refused::REASONS.into_iter().zip(self.0.refused.iter().map(read)).collect();
        ListenerStats { clients: read(&self.0.clients), accepted: read(&self.0.accepted), refused }
    }

    /// Logs a peer's fault. A repeating fault is logged once a minute.
    pub fn warn(&self, fault: fmt::Arguments<'_>) {
        let kind = ["listener", "source", "uplink"][self.0.kind as usize];
        self.0.log.warn(&format!("{kind} {:?}: {fault}", self.0.name));
    }

    /// Checks credentials, and logs a refusal with its cause and its fix.
    pub async fn admit(&self, address: SocketAddr, shown: Credentials) -> Result<Identity, Denied> {
        let admitted = self.access().admit(shown).await;
        admitted.inspect_err(|denied| {
            self.warn(format_args!("{} is refused: {denied}", address.ip()));
            let (mut counts, address) = (self.0.denied.write(), address.ip().to_canonical());
            if counts.len() < MAX_DENIED || counts.contains_key(&address) {
                *counts.entry(address).or_default() += 1;
            }
        })
    }

    /// How many logins were refused, for the first addresses that had any.
    #[doc(hidden)]
    pub fn denied(&self) -> BTreeMap<IpAddr, u64> {
        self.0.denied.read().clone()
    }

    pub fn client(
        &self,
        protocol: &'static str,
        name: Option<&str>,
        identity: Identity,
        address: SocketAddr,
    ) -> Arc<Client> {
        let name =
            name.or(identity.user.as_deref()).map_or_else(|| address.ip().to_canonical().to_string(), String::from);
        let device = self.0.broker.devices.seen(protocol, &name, &self.0.name, address);
        Arc::new(Client { name, identity, address, ingress: self.clone(), device })
    }

    /// A client under a name that we made up. The device list shows it by its user or address instead, or it
    /// would gain a line at every connection.
    pub fn nameless_client(
        &self,
        protocol: &'static str,
        name: &str,
        identity: Identity,
        address: SocketAddr,
    ) -> Arc<Client> {
        let device = Arc::clone(&self.client(protocol, None, identity.clone(), address).device);
        Arc::new(Client { name: name.into(), identity, address, ingress: self.clone(), device })
    }

    /// The source itself as a sender, for one that has no peers. The ACL does not apply to it.
    pub fn local_client(&self) -> Arc<Client> {
        self.own_client((Ipv4Addr::UNSPECIFIED, 0).into())
    }

    /// Like [`Self::local_client`], under a client id that no device has by chance.
    pub(crate) fn session_client(&self) -> Arc<Client> {
        let (name, identity) = (format!("$source/{}", self.0.name), Identity::CONFIGURED);
        let address = (Ipv4Addr::UNSPECIFIED, 0).into();
        Arc::new(Client { name, identity, address, ingress: self.clone(), device: Arc::default() })
    }

    /// The gateway itself as a sender: the ACL does not apply to it, and it is not in the device list.
    pub(crate) fn own_client(&self, address: SocketAddr) -> Arc<Client> {
        let (name, identity) = (self.0.name.to_string(), Identity::CONFIGURED);
        Arc::new(Client { name, identity, address, ingress: self.clone(), device: Arc::default() })
    }

    /// Whether [`Self::room`] would return at once.
    pub(crate) fn has_room(&self) -> bool {
        self.0.broker.store.has_room()
    }

    /// Waits while the disk is behind. A listener that can pause its peer calls this before it submits.
    pub async fn room(&self) {
        self.0.broker.store.room().await;
    }
}

impl Client {
    pub fn ingress(&self) -> &Ingress {
        &self.ingress
    }

    /// `None`, with a line in the log, past `limits.connections`.
    pub fn connect(self: &Arc<Self>) -> Option<Presence> {
        let connection = self.ingress.broker().connections.take(1);
        if connection.is_none() {
            self.ingress.warn(format_args!("{} is refused: limits.connections is reached", self.address.ip()));
        }
        connection.map(|connection| self.connect_with(connection))
    }

    pub(crate) fn connect_with(self: &Arc<Self>, connection: Share) -> Presence {
        self.ingress.0.clients.fetch_add(1, Ordering::Relaxed);
        self.device.connected(true);
        Presence { client: Arc::clone(self), _connection: connection }
    }

    pub fn may(&self, right: Right, topic: &str) -> bool {
        self.ingress.0.access.read().allows(&self.identity, &self.name, right, topic)
    }

    /// Whether the ACL could let it read anything under `filter`. If not, the log says so.
    pub fn may_follow(&self, filter: &str) -> bool {
        let allowed = self.ingress.access().may_read_some(&self.identity, &self.name, filter);
        if !allowed {
            self.warn(format_args!(
                "the ACL lets it read nothing of {filter:?}; add a `topic read` or `pattern read` line"
            ));
        }
        allowed
    }

    /// The client's quota. Each station counts as a user under its own name, and all anonymous clients share one quota.
    pub(crate) fn quota(&self) -> Option<Quota> {
        let bytes = self.ingress.0.access.read().quota?;
        let station = (self.identity == Identity::CONFIGURED).then_some(self.name.as_str());
        Some(Quota::new(self.ingress.name(), self.identity.user.as_deref().or(station).unwrap_or_default(), bytes))
    }

    /// Describes a refusal. For a full store, the text names what fills it.
    pub fn explain(&self, refused: Refused) -> String {
        match refused {
            Refused::Store(refusal) => self.ingress.broker().store.explain(refusal),
            other => other.to_string(),
        }
    }

    /// Whether it is the gateway, announcing something of its own. No listener's or uplink's name starts with `$`.
    pub(super) fn is_announcer(&self) -> bool {
        self.ingress.name().starts_with('$')
    }

    pub fn is_trusted(&self) -> bool {
        self.ingress.0.access.read().trusts(&self.identity)
    }

    pub fn warn(&self, fault: fmt::Arguments<'_>) {
        match self.ingress.0.kind != Kind::Listener {
            true => self.ingress.warn(fault),
            false => self.ingress.warn(format_args!("{:?} at {}: {fault}", self.name, self.address.ip())),
        }
    }

    /// This client's connection was alive, and is closed because another has connected under its name.
    pub(crate) fn note_takeover(&self) {
        if let Some([old, new]) = self.device.note_takeover(self.address) {
            self.ingress.warn(format_args!(
                "client id {:?} is in use at both {old} and {new}, which throw each other out; \
                 give each device an id of its own",
                self.name
            ));
        }
    }

    /// Counts and logs a message that was turned away.
    pub fn refuse(&self, refused: Refused, topic: &str) {
        self.ingress.0.refused[refused.reason()].fetch_add(1, Ordering::Relaxed);
        self.device.count(0, 1, self.ingress.broker().store.clock());
        match refused {
            Refused::Store(Refusal::OverQuota) => self.warn(format_args!("its messages are refused: {refused}")),
            Refused::Store(_) => self.ingress.warn(format_args!("messages are refused: {}", self.explain(refused))),
            cause => {
                self.warn(format_args!("a message to {:?} is refused: {cause}", topic.get(..200).unwrap_or(topic)))
            }
        }
    }

    pub(crate) fn count_accepted(&self, count: u64) {
        self.ingress.0.accepted.fetch_add(count, Ordering::Relaxed);
        self.device.count(count, 0, self.ingress.broker().store.clock());
    }
}

impl Drop for Presence {
    fn drop(&mut self) {
        self.client.ingress.0.clients.fetch_sub(1, Ordering::Relaxed);
        self.client.device.connected(false);
    }
}
