//! A link's access to the gateway: the node's name, the uplink's backlog, and the ingress for commands.

use std::sync::Arc;

use bytes::Bytes;
use bytestring::ByteString;
use waystation_store::{Claim, Fields, Hints, Message, Queue, QueueKind, Scope, TimeQuality};

use super::Health;
use crate::{
    common::envelope,
    engine::broker::{Broker, Client, Draft, Ingress, ListenerStats},
};

/// Longer ids and origins are not kept.
const MAX_NAME: usize = 1024;

/// Clones belong to the same uplink.
#[derive(Clone)]
pub struct UplinkContext {
    pub(crate) client: Arc<Client>,
    pub queue: Queue,
    /// Of this path.
    pub health: Arc<Health>,
    /// The path's name, if the uplink has several.
    path: Option<String>,
}

/// A message that has come down an uplink.
#[derive(Debug, Clone, Default)]
pub struct Command {
    pub topic: ByteString,
    pub payload: Bytes,
    /// `expiry` is its time to live, and `qos` should be 1 unless the far end said 0.
    pub hints: Hints,
    /// The id that the sender assigned, never a delivery tag. A second command with this id is dropped as a duplicate.
    pub id: Option<String>,
    pub origin: Option<String>,
    /// The scope of `id`, if a gateway stated one.
    pub scope: Option<Scope>,
    /// In milliseconds since 1970.
    pub time: Option<i64>,
    pub time_quality: TimeQuality,
    /// The far end is a gateway, which may have this node's name.
    pub is_from_gateway: bool,
    /// Why it becomes a dead letter.
    pub fault: Option<String>,
}

impl Command {
    /// A placeholder for an invalid command, so that its first 4 KiB are dead-lettered, it is acknowledged, and it does
    /// not block the next. Its topic is reserved, so no retry can publish it.
    pub fn spoiled(fault: &str, start: &[u8]) -> Self {
        let payload = Bytes::copy_from_slice(&start[..start.len().min(4096)]);
        Self {
            topic: "$SYS/unreadable".into(),
            payload,
            fault: Some(crate::common::secrets::quote(fault.as_bytes())),
            ..Self::default()
        }
    }

    pub(super) fn weight(&self) -> usize {
        self.topic.len()
            + self.payload.len()
            + self.hints.headers.iter().map(|(name, value)| name.len() + value.len() + 8).sum::<usize>()
    }

    /// Reads a JSON envelope, of which only `subject` is required. The extension `ttl` is its expiry in seconds.
    pub fn from_envelope(json: &[u8]) -> Result<Self, String> {
        let (mut attributes, payload) = envelope::read(json)?;
        let mut take = |name: &str| attributes.remove(name).filter(|value| !value.is_empty());
        let (topic, id, origin) =
            (take("subject").ok_or("it has no subject to be its topic")?, take("id"), take("source"));
        let time = take("time").and_then(|time| envelope::parse_time(&time));
        let scope = take(envelope::ID_SCOPE).and_then(|name| Scope::from_name(&name));
        let time_quality = envelope::read_time_quality(take(envelope::TIME_QUALITY).as_deref());
        let mut hints = Hints {
            qos: 1,
            expiry: take("ttl").map(|ttl| ttl.parse().map_err(|_| "ttl is not a number of seconds")).transpose()?,
            content_type: take("datacontenttype").map(Into::into),
            event_type: take("type").filter(|kind| kind != envelope::EVENT_TYPE).map(Into::into),
            ..Hints::default()
        };
        let extensions = attributes.into_iter().filter(|(name, _)| !envelope::is_reserved(name));
        hints.headers = extensions.map(|(name, value)| (name.into(), value.into())).collect();
        Ok(Self { topic: topic.into(), payload, hints, id, origin, scope, time, time_quality, ..Self::default() })
    }
}

impl UplinkContext {
    pub fn new(broker: &Arc<Broker>, uplink: &str, health: Arc<Health>) -> Self {
        let client = Ingress::of_uplink(Arc::clone(broker), uplink).local_client();
        Self { client, queue: broker.store.queue(QueueKind::Uplink, uplink), health, path: None }
    }

    /// For one of the uplink's several paths.
    pub fn for_path(&self, path: &str, health: Arc<Health>) -> Self {
        Self { health, path: Some(path.into()), ..self.clone() }
    }

    /// The client id for this connection. It includes the path, so two paths to one server do not share a session.
    pub fn client_name(&self) -> String {
        ["waystation", self.node(), self.uplink()]
            .into_iter()
            .chain(self.path.as_deref())
            .collect::<Vec<&str>>()
            .join("-")
    }

    /// This gateway's `node`.
    pub fn node(&self) -> &str {
        &self.client.ingress.broker().node.name
    }

    pub fn uplink(&self) -> &str {
        self.client.ingress.name()
    }

    /// How many messages wait for this uplink.
    pub fn backlog(&self) -> u64 {
        self.queue.stats().held
    }

    /// The largest payload that a command may have.
    pub fn message_size(&self) -> usize {
        self.client.ingress.limits().message_size.bytes()
    }

    /// The payload that is retained on a topic here.
    pub fn retained(&self, topic: &str) -> Option<Bytes> {
        self.client.ingress.broker().retained(topic).map(|message| message.payload.clone())
    }

    /// Up to `count` retained messages that the routes send to this uplink as they are.
    pub(crate) fn retained_messages(&self, count: usize) -> Vec<Message> {
        self.client.ingress.broker().retained_for(self.queue.name(), count)
    }

    /// The names that [`Self::remember`] has put in one of this path's sets. It reads the disk.
    pub(crate) fn remembered(&self, set: &str) -> Vec<String> {
        let prefix = self.key(set, "");
        let keys = self.client.ingress.broker().store.table(&prefix).into_keys();
        keys.map(|key| String::from_utf8_lossy(&key[prefix.len()..]).into()).collect()
    }

    /// Puts a name in a set, or takes it out. The change is saved with the next checkpoint.
    pub(crate) fn remember(&self, set: &str, name: &str, is_in: bool) {
        self.client.ingress.broker().store.set_lazily(self.key(set, name), is_in.then(Vec::new));
    }

    fn key(&self, set: &str, name: &str) -> Vec<u8> {
        format!("path/{}/{}/{set}/{name}", self.uplink(), self.path.as_deref().unwrap_or_default()).into()
    }

    /// How many commands were taken in, and how many refused.
    pub fn stats(&self) -> ListenerStats {
        self.client.ingress.stats()
    }

    /// Logs a fault that does not end the connection. A repeating fault is logged once a minute.
    pub fn warn(&self, fault: &str) {
        self.health.warn(fault);
    }

    /// `None` for a message of our own that the far end has sent back.
    pub(super) fn draft(&self, command: Command) -> Option<Draft> {
        let room = self.client.ingress.broker().store.largest_message();
        if command.weight() as u64 > room {
            return self.draft(Command::spoiled(
                &format!("a command on {:?} is larger than the store", &*command.topic),
                &command.payload,
            ));
        }
        let Command { topic, payload, mut hints, id, origin, scope, time, time_quality, is_from_gateway, fault } =
            command;
        let [text, origin] = [id, origin].map(|name| name.filter(|name| (1..=MAX_NAME).contains(&name.len())));
        // The operator has chosen the far end, so it is trusted.
        let claim = |id| Claim { id, source: origin.as_deref(), topic: &topic, is_trusted: true, scope }.read();
        let read = text.as_deref().map(claim);
        let is_ours = read.is_some_and(|(id, _)| self.client.ingress.broker().node.run.issued(id));
        if origin.as_deref() == Some(self.node()) && (is_ours || !is_from_gateway) {
            self.warn("commands from this node's own name are dropped as echoes; give each gateway its own `node`");
            return None;
        }
        let Some((id, is_foreign)) = read else {
            return Some(Draft { fault, ..Draft::from_uplink(Fields { topic, payload, hints, ..Fields::default() }) });
        };
        hints.foreign_id = text.filter(|_| is_foreign).map(Into::into);
        Some(Draft::from_uplink(Fields {
            id,
            time_quality,
            origin: origin.as_deref().unwrap_or(self.uplink()).into(),
            time: time.unwrap_or_else(&self.client.ingress.broker().node.wall_clock),
            topic,
            payload,
            hints,
            ..Fields::default()
        }))
    }
}
