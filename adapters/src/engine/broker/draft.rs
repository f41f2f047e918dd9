//! A message that has not been checked, routed or stored yet.

use bytes::Bytes;
use bytestring::ByteString;
use waystation_store::{Change, Fields, Hints, Item, Message, Priority, Subject};

use super::Claim;

/// A message on its way in.
pub struct Draft {
    /// It has no clones yet, so changing it copies nothing.
    pub(crate) message: Message,
    pub(crate) provenance: Provenance,
    /// How many gateway-to-gateway hops the message has made, including the hop to this gateway.
    pub(crate) hops: u32,
    /// For a retried dead letter: the message or summary window whose fate depends on it.
    pub(crate) subject: Option<Subject>,
    pub(crate) changes: Vec<Change>,
    pub(crate) claim: Option<Claim>,
    /// The reason to give if it becomes a dead letter.
    pub(crate) fault: Option<String>,
    /// Its origin's signature has been checked.
    pub(crate) is_signed: bool,
}

/// Where a draft comes from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Provenance {
    /// The message originates here, and is given its id, origin and time.
    Device,
    /// Like `Device`, but published only locally: no route sees it.
    Local,
    /// Like `Device`, from a source that deletes its copy unless told `Unrouted`. Only a route counts as keeping it.
    Spooled,
    /// The message already has its id, origin and time, and is deduplicated by id.
    Relayed,
    /// Relayed by another gateway, which deletes its copy once we acknowledge. The listener's `unrouted` applies.
    Gateway,
    /// Relayed by a handover, which cannot refuse individual messages. It is stored even if nothing wants it.
    Custody,
    /// Relayed by an operator, who is told if no route wants it. Subscribers alone do not count as keeping it.
    Imported,
    /// A dead letter, for the routes only: subscribers have had it.
    Retried,
}

impl Provenance {
    pub fn is_relayed(self) -> bool {
        !matches!(self, Self::Device | Self::Local | Self::Spooled)
    }

    pub fn is_from_a_peer(self) -> bool {
        matches!(self, Self::Relayed | Self::Gateway | Self::Custody)
    }
}

impl Draft {
    pub fn new(topic: ByteString, payload: Bytes, hints: Hints) -> Self {
        Self::with_provenance(Fields { topic, payload, hints, ..Fields::default() }, Provenance::Device)
    }

    /// A message that is `Unrouted`, and that no subscriber gets, unless a route keeps it.
    pub(crate) fn to_keep(topic: ByteString, payload: Bytes, hints: Hints) -> Self {
        Self::with_provenance(Fields { topic, payload, hints, ..Fields::default() }, Provenance::Spooled)
    }

    /// Removes a topic's retained message, and is not sent on to any uplink.
    pub fn clearing(topic: ByteString) -> Self {
        let hints = Hints { retain: true, qos: 1, ..Hints::default() };
        Self::with_provenance(Fields { topic, hints, ..Fields::default() }, Provenance::Local)
    }

    /// A message that keeps the id, origin and time which it got elsewhere.
    pub fn relayed(fields: Fields) -> Self {
        Self::with_provenance(fields, Provenance::Relayed)
    }

    /// A relayed message that we take custody of. If no route wants it, it becomes a dead letter.
    pub fn in_custody(fields: Fields) -> Self {
        Self::with_provenance(fields, Provenance::Custody)
    }

    /// A relayed message from another gateway.
    pub fn from_gateway(fields: Fields) -> Self {
        Self::with_provenance(fields, Provenance::Gateway)
    }

    /// For a relayed message whose sender's copy had made these hops.
    #[must_use]
    pub fn after_hops(self, hops: u32) -> Self {
        Self { hops: if self.provenance.is_relayed() { hops.saturating_add(1) } else { 0 }, ..self }
    }

    /// For a message to which the last gateway gave this priority.
    #[must_use]
    pub fn at_priority(mut self, priority: Priority) -> Self {
        self.message.fields_mut().hints.set_priority(priority);
        self
    }

    #[doc(hidden)]
    #[must_use]
    pub fn signed(self, is_signed: bool) -> Self {
        Self { is_signed, ..self }
    }

    /// Changes to keyed state that reach the disk with the message, or not at all.
    #[must_use]
    pub fn with_changes(self, changes: Vec<Change>) -> Self {
        Self { changes, ..self }
    }

    pub(crate) fn retried(letter: &Item) -> Self {
        let draft = Self::with_provenance((*letter.message).clone(), Provenance::Retried);
        Self { hops: letter.message.hops(), subject: letter.subject(), ..draft }
    }

    /// A command. One with no origin is given its id, origin and time here.
    pub(crate) fn from_uplink(fields: Fields) -> Self {
        let provenance = if fields.origin.is_empty() { Provenance::Device } else { Provenance::Relayed };
        Self::with_provenance(fields, provenance)
    }

    pub(crate) fn with_provenance(fields: Fields, provenance: Provenance) -> Self {
        Self {
            message: fields.into(),
            provenance,
            hops: provenance.is_relayed().into(),
            subject: None,
            changes: Vec::new(),
            claim: None,
            fault: None,
            is_signed: false,
        }
    }
}
