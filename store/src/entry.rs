//! The entries submitted to the store, and the reports that it returns.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;

use crate::{
    Exit, Id, Item, Join, Mark, Message, Priority, QueueKind, QueueName, Slot, Subject,
    fate::{Role, Tag},
};

/// One journal record: it is stored whole or not at all.
#[derive(Debug, Clone, Default)]
pub struct Entry {
    pub(crate) message: Option<Message>,
    pub(crate) targets: Arc<[Target]>,
    pub(crate) changes: Vec<Change>,
    pub(crate) tag: Option<Box<Tag>>,
    /// The most that the tag's account may hold.
    pub(crate) quota: Option<u64>,
    /// The sender keeps a copy if refused, so nothing of the same priority is evicted for this entry.
    pub(crate) is_offered: bool,
    /// The entry only moves or deletes stored data, so a full store still accepts it.
    pub(crate) housekeeping: bool,
    /// This entry and the previous one in its submission are stored together or not at all.
    pub(crate) chained: bool,
}

/// A queue that wants a message.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Target {
    pub queue: QueueName,
    pub priority: Priority,
    /// Counted on the store's clock, which stands still while the gateway is off.
    pub ttl: Option<Duration>,
    /// A few bytes for the queue's reader: a dead letter's reason, a subscription's options.
    pub note: Bytes,
}

/// The most that one user's waiting messages may take of the store.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Quota {
    account: u64,
    bytes: u64,
}

impl Quota {
    pub fn new(listener: &str, user: &str, bytes: u64) -> Self {
        Self { account: Id::of_foreign(listener, user).run, bytes }
    }
}

/// A change to keyed state, durable together with the record that carries it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Change {
    Put { key: Vec<u8>, value: Vec<u8> },
    Delete { key: Vec<u8> },
    Settle { queue: QueueName, slot: Slot, exit: Exit },
}

impl Target {
    pub fn new(queue: QueueName, priority: Priority) -> Self {
        Self { queue, priority, ttl: None, note: Bytes::new() }
    }
}

impl Entry {
    /// Each queue may appear once in `targets`. With no targets, nothing is written, but the entry is reported in
    /// order.
    pub fn new(message: Message, targets: Arc<[Target]>) -> Self {
        let tag = (message.hops() > 0).then(|| Box::new(Tag { hops: message.hops(), ..Tag::default() }));
        Self { message: Some(message), targets, tag, ..Self::default() }
    }

    /// Changes with no message. With none, the entry's report says that all before it is on disk.
    pub fn changes(changes: Vec<Change>) -> Self {
        Self { changes, housekeeping: true, ..Self::default() }
    }

    /// An entry for another message that is stored in the same way. It has none of this one's changes.
    #[doc(hidden)]
    pub fn alike(&self, message: Message) -> Self {
        Self {
            message: Some(message),
            targets: Arc::clone(&self.targets),
            changes: Vec::new(),
            tag: self.tag.clone(),
            ..*self
        }
    }

    pub fn with_changes(self, changes: Vec<Change>) -> Self {
        Self { changes, ..self }
    }

    /// For a message from another node: duplicates are dropped, and [`crate::Store::standing`] reports its fate.
    pub fn tracked(self, tracked: bool) -> Self {
        if tracked { self.taking(Vec::new(), Vec::new()) } else { self }
    }

    /// Like [`Self::tracked`], for the last entry of a routed message, with the decisions of the routes' stages.
    pub fn taking(self, marks: Vec<Mark>, joins: Vec<Join>) -> Self {
        self.in_role(Role::Take).tagged(|tag| (tag.marks, tag.joins) = (marks, joins))
    }

    /// Like [`Self::taking`], for a dead letter that is routed again.
    pub fn retrying(self, marks: Vec<Mark>, joins: Vec<Join>) -> Self {
        self.taking(marks, joins).in_role(Role::Retry)
    }

    /// For [`crate::Admission::Returned`]. The entry is refused if its targets omit an uplink that passed the message
    /// on.
    pub fn returning(self) -> Self {
        self.in_role(Role::Return)
    }

    /// For a message from another node that goes to subscribers and is not stored. Its id is recorded for
    /// deduplication.
    pub fn shown(self) -> Self {
        self.in_role(Role::Show)
    }

    /// For a duplicate of a message that was just submitted. The entry is refused unless the first copy was stored.
    pub fn repeating(self) -> Self {
        self.in_role(Role::Repeat)
    }

    /// Makes the fate of `subject` depend on this entry's queued copies and on the windows in `joins`.
    pub fn owed_for(self, subject: Subject, joins: Vec<Join>) -> Self {
        self.tagged(|tag| (tag.subject, tag.joins) = (Some(subject), joins))
    }

    /// For the last entry of a summary: closes `window`. `joins` are the windows that counted the summary.
    pub fn closing(self, window: u64, joins: Vec<Join>) -> Self {
        self.owed_for(Subject::Window(window), joins).tagged(|tag| tag.role = Role::Close)
    }

    /// No route stores the entry's subject, so its copies in persistent sessions count as debts.
    pub fn kept_by_sessions(self) -> Self {
        self.tagged(|tag| tag.is_for_sessions = true)
    }

    /// The message came back through a routing loop, so it is delayed before it goes to another gateway.
    pub fn circling(self) -> Self {
        self.tagged(|tag| tag.is_circling = true)
    }

    /// It counts against a quota while an uplink's queue or the dead letters hold it.
    pub fn charged(self, quota: Quota) -> Self {
        Self { quota: Some(quota.bytes), ..self }.tagged(|tag| tag.account = Some(quota.account))
    }

    /// The sender keeps a copy if refused, so nothing of the same priority is evicted to make room for this entry.
    pub fn offered(self) -> Self {
        Self { is_offered: true, ..self }
    }

    /// Takes `item` out of its queue with this record.
    pub fn settling(mut self, queue: &QueueName, item: &Item, exit: Exit) -> Self {
        self.changes.push(Change::Settle { queue: queue.clone(), slot: item.slot, exit });
        Self { tag: item.tag.clone(), ..self }
    }

    fn in_role(self, role: Role) -> Self {
        let Some((id, hops)) = self.message().map(|message| (message.id, message.hops().max(1))) else { return self };
        self.tagged(|tag| {
            (tag.subject, tag.is_own, tag.role, tag.hops) = (Some(Subject::Message(id)), true, role, hops)
        })
    }

    fn tagged(mut self, change: impl FnOnce(&mut Tag)) -> Self {
        change(self.tag.get_or_insert_default());
        self
    }

    /// For a message that has no sender to try again, such as a will: a full store still takes it if it can.
    pub fn overdrawing(self, overdrawing: bool) -> Self {
        Self { housekeeping: overdrawing, ..self }
    }

    /// For an entry that is stored together with the one before it, or not at all.
    pub fn chained(self, chained: bool) -> Self {
        Self { chained, ..self }
    }

    pub fn targets(&self) -> &[Target] {
        &self.targets
    }

    pub fn message(&self) -> Option<&Message> {
        self.message.as_ref()
    }

    /// Whether the record needs the message in it.
    pub(crate) fn keeps_message(&self) -> bool {
        self.message.is_some() && !self.targets.is_empty()
    }

    /// Whether its record only adds a message to queues, for good.
    pub(crate) fn is_plain(&self) -> bool {
        self.tag.is_none() && self.changes.is_empty() && self.targets.iter().all(|target| target.ttl.is_none())
    }

    pub(crate) fn role(&self) -> Role {
        self.tag.as_ref().map_or(Role::Part, |tag| tag.role)
    }

    pub(crate) fn count_of(&self, kind: QueueKind) -> u32 {
        self.targets.iter().filter(|target| target.queue.kind() == kind).count() as u32
    }

    pub(crate) fn is_blank(&self) -> bool {
        let tells_fate = self.role() != Role::Part || self.tag.as_ref().is_some_and(|tag| !tag.joins.is_empty());
        !self.keeps_message() && self.changes.is_empty() && !tells_fate
    }

    /// An upper bound on the size of its record.
    pub(crate) fn weight(&self) -> u64 {
        let targets = self.targets.iter().map(|target| target.queue.stored().len() + target.note.len() + 28);
        let changes = self.changes.iter().map(|change| match change {
            Change::Put { key, value } => key.len() + value.len() + 12,
            Change::Delete { key } => key.len() + 8,
            Change::Settle { queue, .. } => queue.stored().len() + 16,
        });
        let message = self.message().filter(|_| self.keeps_message()).map_or(0, |message| message.weight());
        (32 + message + self.tag.as_ref().map_or(0, |tag| tag.weight()) + targets.chain(changes).sum::<usize>()) as u64
    }
}

/// What became of one [`Entry`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    /// It is on disk.
    Stored,
    /// A message with the same id is on disk, or was already confirmed.
    Duplicate,
    Refused(Refusal),
}

/// Why the store did not take an entry.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("the store is full; it accepts again once an uplink has drained it, or raise store.max_size")]
    Full,
    #[error("the disk is full; the store accepts again once there is room")]
    DiskFull,
    #[error("the message is larger than the store; raise store.max_size")]
    TooLarge,
    #[error("the disk failed to write; the log has the cause")]
    DiskFailed,
    #[error("the disk is behind; try again")]
    Busy,
    #[error("the store is closed")]
    Closed,
    #[error("this user's waiting messages have reached the listener's quota; more are accepted as they leave")]
    OverQuota,
    #[error(
        "the store is full for retained messages, which share half of it with persistent sessions; \
         delete some, or raise store.max_size"
    )]
    ShareFull,
    #[error("100,000 messages with foreign ids are waiting; more are accepted as they leave")]
    ForeignIds,
}

/// The answer to one submission.
#[derive(Debug)]
pub struct Report {
    pub entries: Vec<Entry>,
    /// One for each entry.
    pub outcomes: Vec<Outcome>,
    /// For each entry, the ordinal that it got in its last target.
    pub(crate) ordinals: Vec<u64>,
}

impl Report {
    /// The first refusal, if there is one.
    pub fn result(&self) -> Result<(), Refusal> {
        self.outcomes.iter().try_for_each(|outcome| match outcome {
            Outcome::Refused(refusal) => Err(*refusal),
            Outcome::Stored | Outcome::Duplicate => Ok(()),
        })
    }

    /// Where a stored entry stands in the last of its targets.
    pub fn last_slot(&self, entry: usize) -> Option<Slot> {
        let priority = self.entries.get(entry)?.targets.last()?.priority;
        let ordinal = *self.ordinals.get(entry)?;
        (self.outcomes.get(entry) == Some(&Outcome::Stored)).then_some(Slot { priority, ordinal })
    }
}
