//! What a listener holds: the way in for its peers and their messages.

use std::{
    fmt,
    net::SocketAddr,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    task::{Context, Poll},
};

use bytes::Bytes;
use bytestring::ByteString;
use parking_lot::RwLock;
use tokio::sync::oneshot;
use waystation_store::{Change, Fields, Hints, Item, Quota, Refusal, Subject};

use crate::{
    access::{Access, Credentials, Denied, Identity, Right},
    broker::{Broker, Claim, Device},
    budget::Share,
    settings::Limits,
    throttle::Throttle,
    topic::TopicError,
};

/// Clones belong to the same listener.
#[derive(Clone)]
pub struct Ingress(Arc<Door>);

struct Door {
    name: String,
    /// It is an uplink's way in for commands, and `name` is the uplink's.
    is_uplink: bool,
    broker: Arc<Broker>,
    access: RwLock<Arc<Access>>,
    log: Throttle,
    clients: AtomicU64,
    accepted: AtomicU64,
    refused: [AtomicU64; Refused::REASONS.len()],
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

/// A message on its way in.
pub struct Draft {
    pub(crate) fields: Fields,
    pub(crate) source: Source,
    /// How often it has gone from one gateway to another, counting the time that brings it here.
    pub(crate) hops: u32,
    /// What a dead letter was owed for.
    pub(crate) subject: Option<Subject>,
    pub(crate) changes: Vec<Change>,
    pub(crate) claim: Option<Claim>,
    /// The reason to give if it becomes a dead letter.
    pub(crate) fault: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Source {
    /// It starts here, and is given its id, origin and time.
    Device,
    /// The same, but for the topic space only: no route sees it.
    Local,
    /// It has its id, origin and time, and is dropped if the id was seen.
    Relayed,
    /// The same from another gateway, which deletes its copy once we acknowledge. The listener's `unrouted` applies.
    Gateway,
    /// The same by a handover, which cannot refuse a single message. It is kept even if nothing wants it.
    Custody,
    /// Relayed by an operator, who is told if no route wants it. Subscribers alone do not count as keeping it.
    Imported,
    /// A dead letter, for the routes only: subscribers have had it.
    Retried,
}

impl Source {
    pub fn is_relayed(self) -> bool {
        !matches!(self, Self::Device | Self::Local)
    }

    pub fn is_from_a_peer(self) -> bool {
        matches!(self, Self::Relayed | Self::Gateway | Self::Custody)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Accepted {
    /// It is on disk for all that keep it, and with every subscriber that does not.
    Routed,
    /// No route, subscriber or retained topic wanted it.
    Unrouted,
    Duplicate,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Refused {
    #[error(transparent)]
    Store(#[from] Refusal),
    #[error(transparent)]
    Topic(#[from] TopicError),
    #[error(
        "the ACL does not let it write to this topic, or its user was removed; \
         add a `topic write` or `pattern write` line"
    )]
    NotAuthorized,
    #[error("it may not assert another origin or id; add its user to the listener's `trusted` list")]
    NotTrusted,
    #[error(
        "the message is larger than limits.message_size, its properties than 64 KiB, \
         or its batch than 16 MiB or 100,000 events"
    )]
    TooLarge,
    #[error("retained messages have reached limits.retained_bytes")]
    RetainedFull,
}

pub type Verdict = Result<Accepted, Refused>;

/// Resolves to a verdict for each message of a submission, once those that are kept are on disk.
/// If the writer dies, all are refused.
pub struct Receipt {
    pub(crate) verdicts: oneshot::Receiver<Vec<Verdict>>,
    pub(crate) len: usize,
    pub(crate) otherwise: Refusal,
}

impl Refused {
    const REASONS: [&'static str; 6] = ["full", "store_fault", "bad_topic", "not_authorized", "too_large", "quota"];

    fn reason(self) -> usize {
        match self {
            Self::Store(Refusal::Full | Refusal::DiskFull | Refusal::ShareFull | Refusal::ForeignIds)
            | Self::RetainedFull => 0,
            Self::Store(Refusal::DiskFailed | Refusal::Busy | Refusal::Closed) => 1,
            Self::Topic(_) => 2,
            Self::NotAuthorized | Self::NotTrusted => 3,
            Self::TooLarge | Self::Store(Refusal::TooLarge) => 4,
            Self::Store(Refusal::OverQuota) => 5,
        }
    }
}

impl Draft {
    pub fn new(topic: ByteString, payload: Bytes, hints: Hints) -> Self {
        Self::with_source(Fields { topic, payload, hints, ..Fields::default() }, Source::Device)
    }

    /// Removes a topic's retained message, and is not sent on to any uplink.
    pub fn clearing(topic: ByteString) -> Self {
        let hints = Hints { retain: true, qos: 1, ..Hints::default() };
        Self::with_source(Fields { topic, hints, ..Fields::default() }, Source::Local)
    }

    /// A message that keeps the id, origin and time which it got elsewhere.
    pub fn relayed(fields: Fields) -> Self {
        Self::with_source(fields, Source::Relayed)
    }

    /// A relayed message whose sender lets go of it. If no route wants it, it becomes a dead letter.
    pub fn in_custody(fields: Fields) -> Self {
        Self::with_source(fields, Source::Custody)
    }

    /// A relayed message from another gateway.
    pub fn from_gateway(fields: Fields) -> Self {
        Self::with_source(fields, Source::Gateway)
    }

    /// For a relayed message whose sender's copy had made these hops.
    #[must_use]
    pub fn after_hops(self, hops: u32) -> Self {
        Self { hops: if self.source.is_relayed() { hops.saturating_add(1) } else { 0 }, ..self }
    }

    pub(crate) fn retried(letter: &Item) -> Self {
        let draft = Self::with_source((*letter.message).clone(), Source::Retried);
        Self { hops: letter.message.hops(), subject: letter.subject(), ..draft }
    }

    /// A command. One with no origin is given its id, origin and time here.
    pub(crate) fn from_uplink(fields: Fields) -> Self {
        let source = if fields.origin.is_empty() { Source::Device } else { Source::Relayed };
        Self::with_source(fields, source)
    }

    pub(crate) fn with_source(fields: Fields, source: Source) -> Self {
        Self {
            fields,
            source,
            hops: source.is_relayed().into(),
            subject: None,
            changes: Vec::new(),
            claim: None,
            fault: None,
        }
    }
}

impl Receipt {
    /// The verdicts, if they are in.
    pub fn try_take(&mut self) -> Option<Vec<Verdict>> {
        match self.verdicts.try_recv() {
            Ok(verdicts) => Some(verdicts),
            Err(oneshot::error::TryRecvError::Empty) => None,
            Err(oneshot::error::TryRecvError::Closed) => Some(self.refusals()),
        }
    }

    /// The verdict on a submission of one message.
    pub async fn single(self) -> Verdict {
        self.await.pop().unwrap_or(Err(Refusal::Closed.into()))
    }

    fn refusals(&self) -> Vec<Verdict> {
        vec![Err(self.otherwise.into()); self.len]
    }
}

impl Future for Receipt {
    type Output = Vec<Verdict>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Vec<Verdict>> {
        Pin::new(&mut self.verdicts).poll(context).map(|verdicts| verdicts.unwrap_or_else(|_| self.refusals()))
    }
}

impl Ingress {
    pub fn new(broker: Arc<Broker>, name: &str, access: Access) -> Self {
        Self::open(broker, name, access, false)
    }

    pub(crate) fn of_uplink(broker: Arc<Broker>, name: &str) -> Self {
        Self::open(broker, name, Access::default(), true)
    }

    fn open(broker: Arc<Broker>, name: &str, access: Access, is_uplink: bool) -> Self {
        Self(Arc::new(Door {
            name: name.into(),
            is_uplink,
            broker,
            access: RwLock::new(Arc::new(access)),
            log: Throttle::default(),
            clients: AtomicU64::default(),
            accepted: AtomicU64::default(),
            refused: Default::default(),
        }))
    }

    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// Whose dead letters those are that came in here and can go nowhere.
    pub fn dead_letter_owner(&self) -> String {
        format!("{}:{}", if self.0.is_uplink { "commands" } else { "listener" }, self.0.name)
    }

    pub fn is_uplink(&self) -> bool {
        self.0.is_uplink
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

    /// Logs a peer's fault. One that repeats is logged once a minute.
    pub fn warn(&self, fault: fmt::Arguments<'_>) {
        let kind = if self.0.is_uplink { "uplink" } else { "listener" };
        self.0.log.warn(&format!("{kind} {:?}: {fault}", self.0.name));
    }

    /// Checks credentials, and logs a refusal with its cause and its fix.
    pub async fn admit(&self, address: SocketAddr, shown: Credentials) -> Result<Identity, Denied> {
        let admitted = self.access().admit(shown).await;
        admitted.inspect_err(|denied| self.warn(format_args!("{} is refused: {denied}", address.ip())))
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

    /// The gateway itself as a sender: the ACL does not apply to it, and it is not in the device list.
    pub(crate) fn own_client(&self, address: SocketAddr) -> Arc<Client> {
        let (name, identity) = (self.0.name.clone(), Identity::CONFIGURED);
        Arc::new(Client { name, identity, address, ingress: self.clone(), device: Arc::default() })
    }

    /// Waits while the disk is behind. A listener that can pause its peer calls this before it submits.
    pub async fn room(&self) {
        self.0.broker.store.room().await;
    }
}

impl Client {
    /// Routes and stores messages. Those of one client keep the order of their submission.
    pub fn submit(self: &Arc<Self>, drafts: Vec<Draft>) -> Receipt {
        self.ingress.broker().publish(Some(self), None, drafts)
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

    /// A station is a user by its name, and all who are not known by name are one user.
    pub(crate) fn quota(&self) -> Option<Quota> {
        let bytes = self.ingress.0.access.read().quota?;
        let station = (self.identity == Identity::CONFIGURED).then_some(self.name.as_str());
        Some(Quota::new(self.ingress.name(), self.identity.user.as_deref().or(station).unwrap_or_default(), bytes))
    }

    /// A refusal in words. For a full store they name what fills it.
    pub fn explain(&self, refused: Refused) -> String {
        match refused {
            Refused::Store(refusal) => self.ingress.broker().store.explain(refusal),
            other => other.to_string(),
        }
    }

    pub fn is_trusted(&self) -> bool {
        self.ingress.0.access.read().trusts(&self.identity)
    }

    pub fn warn(&self, fault: fmt::Arguments<'_>) {
        match self.ingress.is_uplink() {
            true => self.ingress.warn(fault),
            false => self.ingress.warn(format_args!("{:?} at {}: {fault}", self.name, self.address.ip())),
        }
    }

    /// Counts and logs a message that was turned away.
    pub fn refuse(&self, refused: Refused, topic: &str) {
        self.ingress.0.refused[refused.reason()].fetch_add(1, Ordering::Relaxed);
        self.device.count(0, 1);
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
        self.device.count(count, 0);
    }
}

impl Drop for Presence {
    fn drop(&mut self) {
        self.client.ingress.0.clients.fetch_sub(1, Ordering::Relaxed);
        self.client.device.connected(false);
    }
}
