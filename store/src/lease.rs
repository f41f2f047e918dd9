//! A batch read from a queue. It is settled message by message; dropping it means redelivery.

use std::{ops::Deref, sync::Arc};

use bytes::Bytes;
use tokio::sync::oneshot;

use crate::{
    Change, Entry, Exit, Fields, Message, Outcome, Priority, Queue, QueueKind, QueueName, RangeSet, Refusal, Report,
    Slot, Target,
    index::Index,
    journal::record::{Placement, Record},
    wire::Malformed,
};

const MAX_REASON: usize = 500;

#[derive(Debug, Clone)]
pub struct Item {
    pub message: Message,
    pub slot: Slot,
    /// The [`Target::note`] that it was stored with.
    pub note: Bytes,
    pub(crate) stored_at: u64,
    pub(crate) expires: Option<u64>,
    /// The record's targets, if the ledger follows this message.
    tracked: Option<Box<[u8]>>,
}

impl Item {
    pub(crate) fn new(placement: Placement<'_>, record: Record<'_>) -> Result<Self, Malformed> {
        Ok(Self {
            message: Fields::decode(&Bytes::copy_from_slice(record.message))?.into(),
            slot: placement.slot,
            note: Bytes::copy_from_slice(placement.note),
            stored_at: record.stored_at,
            expires: placement.expires,
            tracked: record.tracked.then(|| record.targets.into()),
        })
    }

    fn follow(&self, index: &mut Index, queue: &QueueName, exit: Exit) {
        if let Some(targets) = &self.tracked {
            index.follow(queue, self.slot, self.message.id, targets, exit);
        }
    }
}

/// A move that the store refused. The messages stay where they were, and are read again once this is dropped.
pub struct Unmoved {
    pub refusal: Refusal,
    _hold: Option<Hold>,
}

/// Items of one priority, oldest first.
#[must_use = "a dropped lease is delivered again"]
pub struct Lease {
    queue: Queue,
    priority: Priority,
    items: Vec<Item>,
}

impl Deref for Lease {
    type Target = [Item];

    fn deref(&self) -> &[Item] {
        &self.items
    }
}

impl Lease {
    pub(crate) fn new(queue: Queue, priority: Priority, items: Vec<Item>) -> Self {
        Self { queue, priority, items }
    }

    pub fn queue(&self) -> &QueueName {
        self.queue.name()
    }

    pub fn priority(&self) -> Priority {
        self.priority
    }

    pub fn ordinals(&self) -> RangeSet {
        self.items.iter().map(|item| item.slot.ordinal).collect()
    }

    /// Moves the chosen items to a lease of their own. `chosen` sees each once, in order.
    pub fn take(&mut self, mut chosen: impl FnMut(&Item) -> bool) -> Self {
        let items = self.items.extract_if(.., |item| chosen(item)).collect();
        Self::new(self.queue.clone(), self.priority, items)
    }

    /// Moves the items from `at` on to a lease of their own.
    pub fn split_off(&mut self, at: usize) -> Self {
        Self::new(self.queue.clone(), self.priority, self.items.split_off(at.min(self.items.len())))
    }

    /// One lease for each item.
    pub fn into_singles(mut self) -> impl Iterator<Item = Self> {
        std::mem::take(&mut self.items)
            .into_iter()
            .map(move |item| Self::new(self.queue.clone(), self.priority, vec![item]))
    }

    /// The far end has them. This reaches the disk with the next checkpoint; a crash before it costs repeats.
    pub fn confirm(self) {
        self.discard(Exit::Confirmed);
    }

    pub fn discard(mut self, exit: Exit) {
        if self.items.is_empty() {
            return;
        }
        let mut index = self.queue.shared.index.lock();
        index.remove(self.queue.name().stored(), self.priority, &self.ordinals(), exit);
        self.items.iter().for_each(|item| item.follow(&mut index, self.queue.name(), exit));
        self.items.clear();
    }

    /// Takes out those whose time to live has run out.
    pub fn discard_expired(&mut self) {
        let now = self.queue.shared.now();
        self.take(|item| item.expires.is_some_and(|at| at <= now)).discard(Exit::Expired);
    }

    pub fn into_hold(mut self) -> Hold {
        let hold = Hold { queue: self.queue.clone(), priority: self.priority, ordinals: self.ordinals() };
        self.items.clear();
        hold
    }

    /// See [`Queue::park`].
    pub fn park(mut self) {
        self.queue.park(self.priority, &self.ordinals());
        self.items.clear();
    }

    /// Moves them to the dead letters of the queue's owner. The move is under way whether or not the future is awaited.
    pub fn reject(self, reason: &str) -> impl Future<Output = Result<(), Unmoved>> + use<> {
        let end = (0..=MAX_REASON.min(reason.len())).rfind(|end| reason.is_char_boundary(*end)).unwrap_or(0);
        self.move_to(QueueKind::Dead, Bytes::copy_from_slice(&reason.as_bytes()[..end]), Exit::Dead)
    }

    /// Moves dead letters to the end of their uplink's queue.
    pub fn requeue(self) -> impl Future<Output = Result<(), Unmoved>> + use<> {
        self.move_to(QueueKind::Uplink, Bytes::new(), Exit::Confirmed)
    }

    /// The copy and the removal are one record, so a crash leaves each message in exactly one place.
    fn move_to(self, kind: QueueKind, note: Bytes, exit: Exit) -> impl Future<Output = Result<(), Unmoved>> + use<> {
        let from = self.queue.name();
        let targets: Arc<[Target]> =
            [Target { note, ..Target::new(QueueName::new(kind, from.owner()), self.priority) }].into();
        let entries = self.items.iter().map(|item| Entry {
            message: Some(item.message.clone()),
            targets: Arc::clone(&targets),
            changes: vec![Change::Settle { queue: from.clone(), slot: item.slot, exit }],
            // One that is queued again earns no receipt: nothing is known of the other uplinks that wanted it.
            tracked: item.tracked.is_some() && kind == QueueKind::Dead,
            housekeeping: true,
            chained: false,
        });
        let (entries, shared, (tell, told)) = (entries.collect(), Arc::clone(&self.queue.shared), oneshot::channel());
        let done = move |report: Report| {
            let moved = self.items.iter().zip(&report.outcomes).filter(|(_, outcome)| **outcome == Outcome::Stored);
            moved.for_each(|(item, _)| item.follow(&mut self.queue.shared.index.lock(), self.queue.name(), exit));
            let _ = tell.send(report.result().map_err(|refusal| Unmoved { refusal, _hold: Some(self.into_hold()) }));
        };
        let refusal = shared.inbox.push(entries, Box::new(done)).err().unwrap_or(Refusal::Closed);
        async move { told.await.unwrap_or(Err(Unmoved { refusal, _hold: None })) }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if !self.items.is_empty() {
            self.queue.unpark(self.priority, &self.ordinals());
        }
    }
}

/// A lease without its messages: it keeps them from being read again until it is dropped.
pub struct Hold {
    queue: Queue,
    priority: Priority,
    ordinals: RangeSet,
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.queue.unpark(self.priority, &self.ordinals);
    }
}
