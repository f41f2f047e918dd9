//! A batch read from a queue. It is settled message by message; dropping it means redelivery.

use std::{io, ops::Deref, sync::Arc};

use bytes::Bytes;
use tokio::sync::oneshot;

use crate::{
    Entry, Exit, Fields, Message, Priority, Queue, QueueKind, QueueName, RangeSet, Refusal, Report, Slot, Subject,
    Target,
    fate::{Leaving, Tag},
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
    pub(crate) tag: Option<Box<Tag>>,
}

impl Item {
    pub(crate) fn new(placement: Placement<'_>, record: Record<'_>) -> Result<Self, Malformed> {
        let message = Message::from(Fields::decode(&Bytes::copy_from_slice(record.message))?);
        let tag = record.tag_of_copy().or_else(|| record.tag().map(Tag::of_copy));
        Ok(Self {
            message: message.with_hops(tag.as_ref().map_or(0, |tag| tag.hops)),
            slot: placement.slot,
            note: Bytes::copy_from_slice(placement.note),
            stored_at: record.stored_at,
            expires: placement.expires,
            tag: tag.map(Box::new),
        })
    }

    /// The subject whose fate depends on this item, if it came from another gateway or was made of a message that did.
    pub fn subject(&self) -> Option<Subject> {
        self.tag.as_ref()?.subject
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

    /// Deletes messages that the far end confirmed. This is saved by the next checkpoint; an earlier crash resends
    /// them.
    pub fn confirm(self) {
        self.discard(Exit::Confirmed);
    }

    /// Calls [`Self::pass_on`] if the far end is a gateway, and [`Self::confirm`] otherwise.
    pub fn confirmed_by(self, is_gateway: bool) {
        if is_gateway { self.pass_on() } else { self.confirm() }
    }

    /// Deletes messages that another gateway confirmed. A message stays if a copy with more hops has arrived meanwhile,
    /// since the confirmation may rest on the gateway that sent that copy.
    pub fn pass_on(mut self) {
        let shared = Arc::clone(&self.queue.shared);
        let mut index = shared.index.lock();
        self.items.retain(|item| {
            let hops = item.tag.as_ref().map_or(0, |tag| index.fates.hops(tag));
            if hops > item.message.hops() {
                index.rest(self.queue.name().stored(), item.slot, hops, shared.now());
            }
            hops <= item.message.hops()
        });
        self.remove_copies(&mut index, Leaving::PassedOn);
    }

    pub fn discard(mut self, exit: Exit) {
        if !self.items.is_empty() {
            let shared = Arc::clone(&self.queue.shared);
            self.remove_copies(&mut shared.index.lock(), Leaving::By(exit));
        }
    }

    fn remove_copies(&mut self, index: &mut Index, leaving: Leaving) {
        let tags = self.items.iter().filter_map(|item| Some((item.slot.ordinal, item.tag.as_deref()?)));
        index.remove_copies(self.queue.name().stored(), self.priority, &self.ordinals(), tags, leaving);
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
    pub fn park(self) {
        self.queue.park(self.priority, &self.ordinals());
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

    /// Moves them to the end of the same kind of queue of another uplink, with their notes and time to live.
    pub fn give_to(self, uplink: &str) -> impl Future<Output = Result<(), Unmoved>> + use<> {
        let (queue, to) = (self.queue.clone(), QueueName::new(self.queue().kind(), uplink));
        let target = move |item: &Item| Target {
            note: item.note.clone(),
            ttl: queue.remaining(item),
            ..Target::new(to.clone(), item.slot.priority)
        };
        self.move_each(Box::new(target), Exit::Confirmed)
    }

    fn move_to(self, kind: QueueKind, note: Bytes, exit: Exit) -> impl Future<Output = Result<(), Unmoved>> + use<> {
        let target = Target { note, ..Target::new(QueueName::new(kind, self.queue().owner()), self.priority) };
        self.move_each(Box::new(move |_| target.clone()), exit)
    }

    /// The copy and the removal are one record, so a crash leaves each message in exactly one place.
    fn move_each(
        self,
        target: Box<dyn Fn(&Item) -> Target>,
        exit: Exit,
    ) -> impl Future<Output = Result<(), Unmoved>> + use<> {
        let from = self.queue.name();
        let moved = |item: &Item| Entry::new(item.message.clone(), [target(item)].into()).settling(from, item, exit);
        let entries = self.items.iter().map(|item| moved(item).overdrawing(true));
        let (entries, shared, (tell, told)) = (entries.collect(), Arc::clone(&self.queue.shared), oneshot::channel());
        let done = move |report: Report| {
            let _ = tell.send(report.result().map_err(|refusal| Unmoved { refusal, _hold: Some(self.into_hold()) }));
        };
        let refusal = shared.inbox.push(entries, Box::new(done)).err().unwrap_or(Refusal::Closed);
        async move { told.await.unwrap_or(Err(Unmoved { refusal, _hold: None })) }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if !self.items.is_empty() {
            self.queue.put_back(self.priority, &self.ordinals());
        }
    }
}

/// A lease without its messages: it keeps them from being read again until it is dropped.
pub struct Hold {
    queue: Queue,
    priority: Priority,
    ordinals: RangeSet,
}

impl Hold {
    /// How many of its messages the queue still holds.
    pub fn count(&self) -> u64 {
        self.queue.still_held(self.priority, &self.ordinals).len()
    }

    pub fn ordinals(&self) -> &RangeSet {
        &self.ordinals
    }

    /// Adds a lease of the same queue and priority.
    pub fn add(&mut self, mut lease: Lease) {
        self.ordinals.merge(&lease.ordinals());
        lease.items.clear();
    }

    /// Takes one message out as a lease. `None` if the queue holds none of them any more.
    pub fn lease_one(&mut self, pick: Pick) -> io::Result<Option<Lease>> {
        self.ordinals = self.queue.still_held(self.priority, &self.ordinals);
        let Some(one) = pick.take_from(&mut self.ordinals) else { return Ok(None) };
        self.queue.read_claimed(self.priority, one, usize::MAX).map(Some)
    }
}

/// One of several messages.
#[derive(Debug, Clone, Copy)]
pub enum Pick {
    Oldest,
    Newest,
    /// One that this random number chooses.
    Any(u64),
}

impl Pick {
    pub(crate) fn take_from(self, set: &mut RangeSet) -> Option<RangeSet> {
        let hull = set.hull()?;
        let ordinal = match self {
            Self::Oldest => hull.start,
            Self::Newest => hull.end - 1,
            Self::Any(place) => set.within(hull.start + place % (hull.end - hull.start)..hull.end).next()?.start,
        };
        set.remove(ordinal..ordinal + 1);
        Some(RangeSet::from_iter([ordinal]))
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.queue.put_back(self.priority, &self.ordinals);
    }
}
