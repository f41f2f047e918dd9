//! What is handed to the store, and what it answers.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;

use crate::{Exit, Message, Priority, QueueName, Slot};

/// One journal record: it is stored whole or not at all.
#[derive(Debug, Clone, Default)]
pub struct Entry {
    pub(crate) message: Option<Message>,
    pub(crate) targets: Arc<[Target]>,
    pub(crate) changes: Vec<Change>,
    /// The ledger follows this message's id.
    pub(crate) tracked: bool,
    /// It only moves or removes what the store already holds, so a full store still takes it.
    pub(crate) housekeeping: bool,
    /// It is refused if the entry before it in its submission is.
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
    /// Each queue may appear once in `targets`. With none, nothing is written and the entry only keeps its
    /// place in line.
    pub fn new(message: Message, targets: Arc<[Target]>) -> Self {
        Self { message: Some(message), targets, ..Self::default() }
    }

    /// Changes with no message. With none, the entry's report says that all before it is on disk.
    pub fn changes(changes: Vec<Change>) -> Self {
        Self { changes, housekeeping: true, ..Self::default() }
    }

    pub fn with_changes(self, changes: Vec<Change>) -> Self {
        Self { changes, ..self }
    }

    /// For a message from another node: it is dropped if its id was seen, and [`crate::Store::standing`]
    /// tells what became of it.
    pub fn tracked(self, tracked: bool) -> Self {
        Self { tracked, ..self }
    }

    /// For a message that has no sender to try again, such as a will: a full store still takes it if it can.
    pub fn overdrawing(self, overdrawing: bool) -> Self {
        Self { housekeeping: overdrawing, ..self }
    }

    /// For an entry that must not be stored without the one before it.
    pub fn chained(self, chained: bool) -> Self {
        Self { chained, ..self }
    }

    pub fn message(&self) -> Option<&Message> {
        self.message.as_ref()
    }

    /// Whether the record needs the message in it.
    pub(crate) fn keeps_message(&self) -> bool {
        self.message.is_some() && (self.tracked || !self.targets.is_empty())
    }

    pub(crate) fn is_blank(&self) -> bool {
        !self.keeps_message() && self.changes.is_empty()
    }

    /// An upper bound on the size of its record.
    pub(crate) fn weight(&self) -> u64 {
        let targets = self.targets.iter().map(|target| target.queue.stored().len() + target.note.len() + 28);
        let changes = self.changes.iter().map(|change| match change {
            Change::Put { key, value } => key.len() + value.len() + 12,
            Change::Delete { key } => key.len() + 8,
            Change::Settle { queue, .. } => queue.stored().len() + 16,
        });
        (32 + self.message.as_ref().map_or(0, |message| message.weight()) + targets.chain(changes).sum::<usize>())
            as u64
    }
}

/// What became of one [`Entry`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    /// It is on disk.
    Stored,
    /// A message with its id is on disk, or was and has been confirmed.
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
