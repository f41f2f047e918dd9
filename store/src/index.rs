//! What the store knows, in memory: which messages each queue holds, and in which segments.
//!
//! A queue has a lane for each priority, and a lane numbers its messages with consecutive ordinals. So
//! what it holds is a few ranges, and where they lie is one span for each segment.

use std::{
    collections::{BTreeMap, HashSet},
    ops::Range,
    sync::Arc,
};

use tokio::sync::Notify;

use crate::{
    Exit, Id, Priority, QueueKind, QueueName, RangeSet, Slot,
    disk::KeyedChanges,
    journal::{
        record::{Placement, Record, StoredChange},
        segment::SegmentName,
    },
    ledger::{Fate, Ledger},
    shared::Limits,
};

#[derive(Default)]
pub struct Index {
    /// By first number.
    pub segments: BTreeMap<u32, Segment>,
    pub next_segment: u32,
    /// The segments' size in whole blocks.
    pub used: u64,
    pub queues: foldhash::HashMap<QueueName, QueueState>,
    pub ledger: Ledger,
    /// Keyed changes since the last checkpoint.
    pub changes: KeyedChanges,
    /// The latest time on the store's clock that a record or checkpoint shows.
    pub clock: u64,
    /// Queues that differ from the last checkpoint.
    pub changed_queues: HashSet<QueueName>,
    /// Something has happened that replaying the journal would not show.
    pub checkpoint_due: bool,
    /// No span expires before this.
    pub next_expiry: u64,
    /// Recovery found segments and no checkpoint.
    pub rebuilt: bool,
    pub full: bool,
    pub disk_full: bool,
    pub failing: bool,
    to_wake: Vec<Arc<Notify>>,
}

#[derive(Debug, Clone, Copy)]
pub struct Segment {
    pub name: SegmentName,
    pub len: u64,
    pub sealed: bool,
    /// A checkpoint on disk covers all of it, so its keyed changes are safe without it.
    pub saved: bool,
}

#[derive(Default)]
pub struct QueueState {
    pub lanes: [Lane; 3],
    pub exits: [u64; Exit::ALL.len()],
    /// Handles hold a clone, so its count also tells whether the queue is in use.
    pub notify: Arc<Notify>,
    /// It is in `changed_queues`.
    pub changed: bool,
}

#[derive(Default)]
pub struct Lane {
    /// Zero until the lane is first written in this run.
    next: u64,
    /// All that it holds: what is ready, what is parked, and the rest is leased.
    pub pending: RangeSet,
    pub ready: RangeSet,
    pub parked: RangeSet,
    /// Tracked messages that another uplink has let go of unconfirmed. Confirming one here earns no receipt.
    pub orphans: RangeSet,
    /// By first ordinal.
    pub spans: BTreeMap<u64, Span>,
    /// Places from which an ordinal and all after it are found, so that a read does not scan its whole span.
    pub marks: BTreeMap<u64, (SegmentName, u64)>,
}

/// A lane's records in one segment.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Span {
    pub segment: u32,
    pub ordinals: Range<u64>,
    pub extent: Range<u64>,
    pub records: u64,
    pub bytes: u64,
    /// When it is next worth searching for expired messages.
    pub expires: u64,
    pub tracked: bool,
}

impl Span {
    pub fn new(segment: u32, ordinal: u64, offset: u64) -> Self {
        let (ordinals, extent) = (ordinal..ordinal, offset..offset);
        Self { segment, ordinals, extent, records: 0, bytes: 0, expires: u64::MAX, tracked: false }
    }

    pub fn grow(&mut self, extent: &Range<u64>, placement: &Placement<'_>, tracked: bool) {
        self.ordinals.end = placement.slot.ordinal + 1;
        self.extent.end = extent.end;
        self.records += 1;
        self.bytes += extent.end - extent.start;
        self.expires = self.expires.min(placement.expires.unwrap_or(u64::MAX));
        self.tracked |= tracked;
    }

    /// An estimate of what `count` of its records take.
    pub fn bytes_of(&self, count: u64) -> u64 {
        (self.bytes * count).div_ceil(self.records.max(1))
    }
}

impl Lane {
    pub fn span_of(&self, ordinal: u64) -> Option<&Span> {
        self.spans.range(..=ordinal).next_back().map(|(_, span)| span).filter(|span| span.ordinals.contains(&ordinal))
    }

    fn locate(&mut self, segment: u32, extent: &Range<u64>, placement: &Placement<'_>, tracked: bool) {
        let ordinal = placement.slot.ordinal;
        match self.spans.range_mut(..=ordinal).next_back() {
            Some((_, span)) if span.segment == segment => span,
            _ => self.spans.entry(ordinal).or_insert(Span::new(segment, ordinal, extent.start)),
        }
        .grow(extent, placement, tracked);
    }
}

fn blocks(len: u64) -> u64 {
    len.next_multiple_of(4096)
}

impl Index {
    /// A store that has refused takes nothing until a segment's worth is free, so that it does not flap and
    /// let small messages overtake the large one that it refused.
    pub fn shortfall(&self, bytes: u64, limits: &Limits) -> u64 {
        (self.used + bytes + if self.full { limits.segment } else { 0 }).saturating_sub(limits.intake)
    }

    pub fn has_room(&self, bytes: u64, limits: &Limits) -> bool {
        self.shortfall(bytes, limits) == 0
    }

    pub fn set_segment(&mut self, name: SegmentName, len: u64, sealed: bool) {
        self.remove_segment(name.first);
        self.segments.insert(name.first, Segment { name, len, sealed, saved: false });
        self.used += blocks(len);
        self.next_segment = self.next_segment.max(name.last + 1);
        self.checkpoint_due |= sealed;
    }

    pub fn remove_segment(&mut self, first: u32) {
        self.used -= self.segments.remove(&first).map_or(0, |segment| blocks(segment.len));
    }

    pub fn lane(&self, queue: &str, priority: Priority) -> Option<&Lane> {
        self.queues.get(queue).map(|queue| &queue.lanes[priority as usize])
    }

    pub fn lane_mut(&mut self, queue: &str, priority: Priority) -> Option<&mut Lane> {
        self.queues.get_mut(queue).map(|queue| &mut queue.lanes[priority as usize])
    }

    pub fn lanes(&self) -> impl Iterator<Item = (&QueueName, Priority, &Lane)> {
        self.queues
            .iter()
            .flat_map(|(name, queue)| Priority::ALL.iter().zip(&queue.lanes).map(move |(p, l)| (name, *p, l)))
    }

    /// Applies `change` to a queue, which is made if it is new and saved at the next checkpoint.
    pub fn change_queue<T>(&mut self, name: &str, change: impl FnOnce(&mut QueueState) -> T) -> T {
        let queue = match self.queues.get_mut(name) {
            Some(queue) => queue,
            None => self.queues.entry(QueueName::from_stored(name)).or_default(),
        };
        if !std::mem::replace(&mut queue.changed, true) {
            self.changed_queues.insert(QueueName::from_stored(name));
        }
        change(queue)
    }

    /// A lane starts each run at `floor`, which is above all earlier ordinals because it is made from a
    /// segment number that no earlier run has used. So nothing need be saved to keep ordinals unique.
    pub fn next_ordinal(&mut self, queue: &QueueName, priority: Priority, floor: u64) -> u64 {
        self.change_queue(queue.stored(), |queue| {
            let lane = &mut queue.lanes[priority as usize];
            let ordinal = if lane.next == 0 { floor } else { lane.next };
            lane.next = ordinal + 1;
            ordinal
        })
    }

    /// Notes where a record lies, for a segment whose contents the checkpoint already counts.
    pub fn locate(&mut self, segment: u32, extent: Range<u64>, record: Record<'_>) {
        for placement in record.placements() {
            self.change_queue(placement.queue, |queue| {
                queue.lanes[placement.slot.priority as usize].locate(segment, &extent, &placement, record.tracked);
            });
        }
    }

    /// Takes in a record that is on disk and that no checkpoint covers.
    pub fn replay(&mut self, segment: u32, extent: Range<u64>, record: Record<'_>) {
        self.clock = self.clock.max(record.stored_at);
        for placement in record.placements() {
            let Slot { priority, ordinal } = placement.slot;
            let sleeper = self.change_queue(placement.queue, |queue| {
                let lane = &mut queue.lanes[priority as usize];
                lane.locate(segment, &extent, &placement, record.tracked);
                lane.pending.add(ordinal);
                lane.ready.add(ordinal);
                (lane.ready.len() == 1).then(|| Arc::clone(&queue.notify))
            });
            self.to_wake.extend(sleeper);
            self.next_expiry = self.next_expiry.min(placement.expires.unwrap_or(u64::MAX));
        }
        if let Some(id) = record.tracked_id() {
            let goes_to = |kind| record.placements().any(|placement| QueueKind::of(placement.queue) == kind);
            let fate = match (goes_to(QueueKind::Uplink), goes_to(QueueKind::Dead)) {
                (true, _) => Fate::Held,
                (false, true) => Fate::Rejected,
                (false, false) => Fate::Confirmed,
            };
            self.ledger.set(id, Some(fate));
        }
        for change in record.changes() {
            match change {
                StoredChange::Set { key, value } => drop(self.changes.insert(key.into(), value.map(Vec::from))),
                StoredChange::Settle { queue, slot, exit } => {
                    self.remove(queue, slot.priority, &RangeSet::from_iter([slot.ordinal]), exit);
                }
            }
        }
    }

    pub fn wake_readers(&mut self) {
        self.to_wake.drain(..).for_each(|notify| notify.notify_waiters());
    }

    /// The one way out of a queue. Returns how many of `ordinals` it still held.
    pub fn remove(&mut self, queue: &str, priority: Priority, ordinals: &RangeSet, exit: Exit) -> u64 {
        if ordinals.is_empty() {
            return 0;
        }
        self.checkpoint_due = true;
        let removed = self.change_queue(queue, |queue| {
            let lane = &mut queue.lanes[priority as usize];
            lane.ready.subtract(ordinals);
            lane.parked.subtract(ordinals);
            let removed = lane.pending.subtract(ordinals);
            queue.exits[exit as usize] += removed;
            removed
        });
        if exit == Exit::Damaged && removed > 0 {
            tracing::error!("{}: {removed} messages were lost to damage on the disk", QueueName::from_stored(queue));
            // Their ids are lost with them, so every sender is asked for its unconfirmed messages again.
            self.ledger.forget_held();
        }
        removed
    }

    /// Tells the ledger that a tracked message has left `queue`. `targets` are its record's.
    pub fn follow(&mut self, queue: &QueueName, slot: Slot, id: Id, targets: &[u8], exit: Exit) {
        let orphaned = self.lane(queue.stored(), slot.priority).is_some_and(|lane| lane.orphans.contains(slot.ordinal));
        if queue.kind() != QueueKind::Uplink || orphaned {
            return;
        }
        let is_held = |other: &Placement<'_>| {
            QueueKind::of(other.queue) == QueueKind::Uplink
                && self
                    .lane(other.queue, other.slot.priority)
                    .is_some_and(|lane| lane.pending.contains(other.slot.ordinal))
        };
        let others: Vec<Placement<'_>> = Placement::all(targets).filter(is_held).collect();
        let fate = match exit {
            Exit::Confirmed if !others.is_empty() => return,
            Exit::Confirmed => Some(Fate::Confirmed),
            Exit::Dead | Exit::Expired => Some(Fate::Rejected),
            Exit::Evicted | Exit::Released | Exit::Purged | Exit::Damaged => None,
        };
        // Its sender may send it again, and these copies must not then speak for the new ones.
        for Placement { queue, slot, .. } in others {
            self.change_queue(queue, |queue| queue.lanes[slot.priority as usize].orphans.add(slot.ordinal));
        }
        if self.ledger.fate(id) == Some(Fate::Held) {
            self.ledger.set(id, fate);
        }
    }

    /// Makes those of `ordinals` that the queue still holds ready to be read, or parks them.
    pub fn put_back(&mut self, queue: &str, priority: Priority, ordinals: &RangeSet, parked: bool) {
        let Some(state) = self.queues.get_mut(queue) else { return };
        let lane = &mut state.lanes[priority as usize];
        let held = ordinals.intersection(&lane.pending);
        let (to, from) = if parked { (&mut lane.parked, &mut lane.ready) } else { (&mut lane.ready, &mut lane.parked) };
        from.subtract(&held);
        to.extend(held.ranges());
        if !parked && !held.is_empty() {
            state.notify.notify_waiters();
        }
    }
}
