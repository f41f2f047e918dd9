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
    Exit, Priority, QueueKind, QueueName, RangeSet, Slot,
    disk::KeyedChanges,
    fate::{Fates, Leaving, Role, Tag},
    journal::{
        record::{Placement, Record, StoredChange},
        segment::SegmentName,
    },
    losses::Losses,
    room::Accounts,
    shared::Limits,
};

/// A message that came back through a routing loop is delayed one second per hop, up to this many seconds.
const MAX_REST: u32 = 300;

#[derive(Default)]
pub struct Index {
    /// By first number.
    pub segments: BTreeMap<u32, Segment>,
    pub next_segment: u32,
    /// The segments' size in whole blocks.
    pub used: u64,
    pub queues: foldhash::HashMap<QueueName, QueueState>,
    pub fates: Fates,
    pub accounts: Accounts,
    /// By [`QueueName::group`], so that they outlive their queues.
    pub exits: [[u64; Exit::ALL.len()]; QueueName::GROUPS.len()],
    pub losses: Losses,
    /// Delayed messages, by the second on the store's clock at which they become readable. This is not saved.
    pub resting: BTreeMap<(u64, QueueName, Priority), RangeSet>,
    /// What took most of the store when it was last full.
    pub filled_by: Option<String>,
    /// Keyed changes since the last checkpoint.
    pub changes: KeyedChanges,
    /// The latest time on the store's clock that a record or checkpoint shows.
    pub clock: u64,
    /// Queues that differ from the last checkpoint.
    pub changed_queues: HashSet<QueueName>,
    /// Something has happened that replaying the journal would not show.
    pub checkpoint_due: bool,
    /// That is more than confirmations and counts, so the checkpoint must not wait.
    pub checkpoint_pressing: bool,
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
    /// The last message that left this queue on the current path went to another gateway.
    pub leads_to_gateway: bool,
    /// It is in `changed_queues`.
    pub changed: bool,
}

#[derive(Default)]
pub struct Lane {
    /// Zero until the lane is first written in this run.
    next: u64,
    /// Every ordinal in the lane. Those that are neither ready nor parked are leased or delayed.
    pub pending: RangeSet,
    pub ready: RangeSet,
    pub parked: RangeSet,
    /// Messages that another node holds a copy of. They are parked whenever they are not leased.
    pub in_custody: RangeSet,
    /// Copies whose debts were written off. Removing them changes no fate and no account.
    pub orphans: RangeSet,
    /// By first ordinal.
    pub spans: BTreeMap<u64, Span>,
    /// Seek hints: the offset from which to scan for an ordinal or any later one, to avoid scanning a whole span.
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
    /// Some of its records have a tag that must be read when they leave.
    pub tracked: bool,
}

impl Span {
    pub fn new(segment: u32, ordinal: u64, offset: u64) -> Self {
        let (ordinals, extent) = (ordinal..ordinal, offset..offset);
        Self { segment, ordinals, extent, records: 0, bytes: 0, expires: u64::MAX, tracked: false }
    }

    /// `extent` holds `count` records with consecutive ordinals, of which `placement` is the first's.
    pub fn grow(&mut self, extent: &Range<u64>, placement: &Placement<'_>, count: u64, tracked: bool) {
        self.ordinals.end = placement.slot.ordinal + count;
        self.extent.end = extent.end;
        self.records += count;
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

    fn locate(&mut self, segment: u32, extent: &Range<u64>, placement: &Placement<'_>, count: u64, tracked: bool) {
        let ordinal = placement.slot.ordinal;
        match self.spans.range_mut(..=ordinal).next_back() {
            Some((_, span)) if span.segment == segment => span,
            _ => self.spans.entry(ordinal).or_insert(Span::new(segment, ordinal, extent.start)),
        }
        .grow(extent, placement, count, tracked);
    }
}

pub fn blocks(len: u64) -> u64 {
    len.next_multiple_of(4096)
}

impl Index {
    /// How many bytes must be freed to store `bytes`. After a refusal an extra segment must be free, so that the store
    /// does not flap and let small messages overtake the large one that it refused.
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
        let tracked = record.tag().is_some_and(|tag| tag.is_followed());
        for placement in record.placements() {
            self.change_queue(placement.queue, |queue| {
                queue.lanes[placement.slot.priority as usize].locate(segment, &extent, &placement, 1, tracked);
            });
        }
    }

    /// Applies a record that is on disk and not covered by a checkpoint. `gap` means that an earlier record of the same
    /// write is missing.
    pub fn replay(&mut self, segment: u32, extent: Range<u64>, record: Record<'_>, gap: bool) {
        self.replay_alike(segment, extent, record, 1, gap);
    }

    /// Like [`Self::replay`], for `count` records that differ from the first only in their messages and ordinals.
    pub fn replay_alike(&mut self, segment: u32, extent: Range<u64>, record: Record<'_>, count: u64, gap: bool) {
        self.clock = self.clock.max(record.stored_at);
        let tag = record.tag();
        record.placements().for_each(|placement| self.place(segment, &extent, &placement, count, tag.as_ref()));
        // A summary that changes only its own window needs no earlier record. Left open, the window would be sent again.
        let stands_alone =
            |tag: &Tag| tag.role == Role::Part || (tag.role == Role::Close && record.changes().count() == 1);
        // The message is kept, but what routes made of it may be missing, so their state changes are not applied.
        let in_doubt = gap && (record.chained || !tag.as_ref().is_none_or(stands_alone));
        if let Some(tag) = &tag {
            self.fates.stored(tag, record.placements().map(|placement| placement.queue), in_doubt);
            if record.placements().any(|placement| QueueKind::of(placement.queue).counts_for_quota()) {
                self.accounts.charge(tag);
            }
        }
        for change in record.changes().filter(|_| !in_doubt) {
            match change {
                StoredChange::Set { key, value } => drop(self.changes.insert(key.into(), value.map(Vec::from))),
                StoredChange::Settle { queue, slot, exit } => {
                    let tags = tag.iter().map(|tag| (slot.ordinal, tag));
                    self.remove_copies(
                        queue,
                        slot.priority,
                        &RangeSet::from_iter([slot.ordinal]),
                        tags,
                        Leaving::By(exit),
                    );
                }
            }
        }
    }

    fn place(&mut self, segment: u32, extent: &Range<u64>, placement: &Placement<'_>, count: u64, tag: Option<&Tag>) {
        let Slot { priority, ordinal } = placement.slot;
        let (rests, sleeper) = self.change_queue(placement.queue, |queue| {
            let rests = tag.filter(|tag| tag.is_circling && queue.leads_to_gateway);
            let lane = &mut queue.lanes[priority as usize];
            lane.locate(segment, extent, placement, count, tag.is_some_and(Tag::is_followed));
            lane.pending.insert(ordinal..ordinal + count);
            if rests.is_none() {
                lane.ready.insert(ordinal..ordinal + count);
            }
            (rests, (lane.ready.len() == count).then(|| Arc::clone(&queue.notify)))
        });
        if let Some(tag) = rests {
            self.rest(placement.queue, placement.slot, tag.hops, self.clock);
        }
        self.to_wake.extend(sleeper);
        self.next_expiry = self.next_expiry.min(placement.expires.unwrap_or(u64::MAX));
    }

    /// Delays a message that is neither ready nor parked by one second per hop.
    pub fn rest(&mut self, queue: &str, slot: Slot, hops: u32, now: u64) {
        let until = now / 1000 + u64::from(hops.min(MAX_REST));
        self.resting.entry((until, QueueName::from_stored(queue), slot.priority)).or_default().add(slot.ordinal);
    }

    /// Ends the delay of the messages for which `due` returns true, given their due second and their queue.
    pub fn end_rests(&mut self, due: impl Fn(u64, &QueueName) -> bool) {
        for ((until, queue, priority), ordinals) in std::mem::take(&mut self.resting) {
            if due(until, &queue) {
                self.put_back(queue.stored(), priority, &ordinals);
            } else {
                self.resting.insert((until, queue, priority), ordinals);
            }
        }
    }

    pub fn wake_readers(&mut self) {
        self.to_wake.drain(..).for_each(|notify| notify.notify_waiters());
    }

    /// Takes copies out of a queue, and tells the fates and accounts of those that have `tags`. Returns how many of
    /// `ordinals` it still held.
    pub fn remove_copies<'a>(
        &mut self,
        queue: &str,
        priority: Priority,
        ordinals: &RangeSet,
        tags: impl Iterator<Item = (u64, &'a Tag)>,
        leaving: Leaving,
    ) -> u64 {
        let Some(lane) = self.lane(queue, priority) else { return 0 };
        let owed: Vec<(u64, &Tag)> =
            tags.filter(|(ordinal, _)| lane.pending.contains(*ordinal) && !lane.orphans.contains(*ordinal)).collect();
        let removed = self.remove(queue, priority, ordinals, leaving.exit());
        for (_, tag) in owed {
            self.fates.left(tag, queue, leaving);
            let is_held = |other: Placement<'_>| {
                let lane = self.lane(other.queue, other.slot.priority);
                QueueKind::of(other.queue).counts_for_quota()
                    && lane.is_some_and(|lane| lane.pending.contains(other.slot.ordinal))
            };
            if QueueKind::of(queue).counts_for_quota() && !Placement::all(&tag.former_targets).any(is_held) {
                self.accounts.refund(tag);
            }
        }
        if let Some(state) = self.queues.get_mut(queue).filter(|_| leaving.exit() == Exit::Confirmed && removed > 0) {
            state.leads_to_gateway = leaving == Leaving::PassedOn;
        }
        removed
    }

    /// Removes messages that are damaged on disk. Their tags cannot be read, so all debts are written off.
    pub fn lose(&mut self, queue: &str, priority: Priority, ordinals: &RangeSet) {
        let removed = self.remove(queue, priority, ordinals, Exit::Damaged);
        if removed > 0 {
            tracing::error!("{}: {removed} messages were lost to damage on the disk", QueueName::from_stored(queue));
            self.write_off();
        }
    }

    pub fn damaged(&self) -> u64 {
        self.exits.iter().map(|exits| exits[Exit::Damaged as usize]).sum()
    }

    /// Discards all debts and quota usage. Every sender then resends its unconfirmed messages.
    pub fn write_off(&mut self) {
        self.fates.write_off();
        self.accounts.clear();
        for name in self.queues.keys().cloned().collect::<Vec<QueueName>>() {
            self.change_queue(name.stored(), |queue| {
                queue.lanes.iter_mut().for_each(|lane| lane.orphans = lane.pending.clone())
            });
        }
        self.checkpoint_due = true;
    }

    /// Every removal from a queue goes through this function.
    fn remove(&mut self, queue: &str, priority: Priority, ordinals: &RangeSet, exit: Exit) -> u64 {
        if ordinals.is_empty() {
            return 0;
        }
        self.checkpoint_due = true;
        self.checkpoint_pressing |= exit != Exit::Confirmed;
        let removed = self.change_queue(queue, |queue| {
            let lane = &mut queue.lanes[priority as usize];
            for set in [&mut lane.ready, &mut lane.parked, &mut lane.in_custody, &mut lane.orphans] {
                set.subtract(ordinals);
            }
            let removed = lane.pending.subtract(ordinals);
            queue.exits[exit as usize] += removed;
            removed
        });
        self.exits[QueueName::group(queue)][exit as usize] += removed;
        self.losses.count(queue, exit, removed, &mut self.changes);
        removed
    }

    /// Makes leased or delayed messages available again, if the queue still holds them.
    pub fn put_back(&mut self, queue: &str, priority: Priority, ordinals: &RangeSet) {
        let Some(state) = self.queues.get_mut(queue) else { return };
        let lane = &mut state.lanes[priority as usize];
        let mut held = ordinals.intersection(&lane.pending);
        if held.is_empty() {
            return;
        }
        let in_custody = held.intersection(&lane.in_custody);
        held.subtract(&in_custody);
        lane.parked.merge(&in_custody);
        lane.ready.merge(&held);
        state.notify.notify_waiters();
    }

    /// Sets whether another node holds a copy of these messages. A leased message stays leased.
    pub fn set_custody(&mut self, queue: &str, priority: Priority, ordinals: &RangeSet, in_custody: bool) {
        let Some(state) = self.queues.get_mut(queue) else { return };
        state.leads_to_gateway |= in_custody;
        let lane = &mut state.lanes[priority as usize];
        let from = if in_custody { &mut lane.ready } else { &mut lane.parked };
        let moved = ordinals.intersection(from);
        from.subtract(&moved);
        if in_custody {
            lane.in_custody.merge(&ordinals.intersection(&lane.pending));
        } else {
            lane.in_custody.subtract(ordinals);
        }
        self.put_back(queue, priority, &moved);
    }
}
