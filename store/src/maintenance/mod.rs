//! Background work that no acknowledgement waits for: checkpoints, expiry and compaction.

mod evict;
mod reclaim;

use std::{io, ops::ControlFlow};

use crate::{
    Exit, Priority, QueueName, RangeSet,
    checkpoint::Checkpoint,
    disk,
    index::{Index, Span},
    shared::{RESERVE, Shared},
};

/// Space for sled to write a new state, in addition to the space for compacting a segment.
const STATE_ROOM: u64 = 4 << 20;
/// In a steady trickle, a checkpoint waits for this many rounds or confirmations.
const TRICKLE_ROUNDS: u32 = 15;
const TRICKLE_MESSAGES: u64 = 64;

/// Messages that are confirmed one by one, round after round. A checkpoint for each would double the card's wear.
#[derive(Default)]
struct Trickle {
    /// How many had left the queues at the last round, and at the last checkpoint.
    seen: u64,
    saved: u64,
    /// Rounds in a row in which some have left, and rounds since the last checkpoint.
    rounds: u32,
    waited: u32,
}

impl Trickle {
    /// Whether the checkpoint can wait, at the cost of a few repeats after a crash.
    fn can_wait(&mut self, index: &Index) -> bool {
        let left: u64 = index.exits.iter().flatten().sum();
        self.rounds = if std::mem::replace(&mut self.seen, left) < left { self.rounds.saturating_add(1) } else { 0 };
        self.waited += 1;
        let is_plain = !index.checkpoint_pressing
            && !index.full
            && !index.disk_full
            && index.segments.values().all(|own| own.saved || !own.sealed);
        let can_wait =
            is_plain && self.rounds > 5 && self.waited < TRICKLE_ROUNDS && left - self.saved < TRICKLE_MESSAGES;
        if !can_wait {
            (self.saved, self.waited) = (left, 0);
        }
        can_wait
    }
}

pub struct Maintenance {
    pub checkpoint: Checkpoint,
    /// The last checkpoint was saved, so what is on disk is what was captured.
    saved: bool,
    reserve_held: bool,
    trickle: Trickle,
    /// The last fault logged, so that a persistent fault is logged once.
    fault: Option<String>,
}

impl Maintenance {
    pub fn new(checkpoint: Checkpoint) -> Self {
        Self { checkpoint, saved: true, reserve_held: false, trickle: Trickle::default(), fault: None }
    }

    /// Does whatever is due. On an idle store that is nothing, and nothing is written.
    pub fn tend(&mut self, shared: &Shared) {
        let expired = expire(shared);
        self.note(shared, expired);
        self.trim_unrouted(shared);
        shared.index.lock().end_rests(|until, _| until <= shared.now() / 1000);
        let can_wait = self.trickle.can_wait(&shared.index.lock());
        if (shared.index.lock().checkpoint_due && !can_wait) || !self.saved {
            let urgent = shared.index.lock().disk_full;
            self.reclaim(shared, urgent);
        }
        let held = self.hold_reserve(shared);
        self.note(shared, held);
        let mut index = shared.index.lock();
        index.full = index.full && !index.has_room(0, &shared.limits);
        if index.full {
            index.note_what_fills_it();
        }
    }

    pub fn save_checkpoint(&mut self, shared: &Shared) {
        let sealed: Vec<u32> = {
            let mut index = shared.index.lock();
            self.checkpoint.capture(&mut index, shared.now());
            index.segments.values().filter(|s| s.sealed && !s.saved).map(|segment| segment.name.first).collect()
        };
        let result = self.checkpoint.save(&*shared.disk);
        self.saved = result.is_ok();
        if self.saved {
            self.fault = None;
            let mut index = shared.index.lock();
            for first in sealed {
                index.segments.entry(first).and_modify(|segment| segment.saved = true);
            }
        }
        self.note(shared, result);
    }

    /// Allocates the reserve file at startup, and again once a full disk has room.
    fn hold_reserve(&mut self, shared: &Shared) -> io::Result<()> {
        if self.reserve_held && !shared.index.lock().disk_full {
            return Ok(());
        }
        let space = shared.disk.space()?;
        let size = (2 * shared.limits.segment + STATE_ROOM).min(space.total / 4);
        if !shared.disk.list()?.iter().any(|(name, len)| name == RESERVE && *len >= size) {
            if space.free < size + size / 4 {
                shared.release_reserve();
                return Ok(());
            }
            shared.disk.create(RESERVE)?.allocate(size)?;
        }
        self.reserve_held = true;
        if std::mem::take(&mut shared.index.lock().disk_full) {
            tracing::info!("the disk has room again; messages are accepted");
        }
        Ok(())
    }

    /// Nothing here is fatal: the journal holds what a failed step would have saved.
    fn note(&mut self, shared: &Shared, result: io::Result<()>) {
        let Err(error) = result else { return };
        if disk::is_full(&error) {
            shared.release_reserve();
        } else if self.fault.replace(error.to_string()).is_none_or(|last| last != error.to_string()) {
            tracing::error!("store maintenance failed and is tried again: {error}");
        }
    }
}

/// Removes messages whose time is up, even from a queue that nobody reads.
fn expire(shared: &Shared) -> io::Result<()> {
    let now = shared.now();
    let mut index = shared.index.lock();
    if now < index.next_expiry {
        return Ok(());
    }
    let mut due: Vec<(QueueName, Priority, Span, RangeSet)> = Vec::new();
    for (name, priority, lane) in index.lanes() {
        for span in lane.spans.values().filter(|span| span.expires <= now) {
            due.push((name.clone(), priority, span.clone(), lane.pending.slice(span.ordinals.clone())));
        }
    }
    drop(index);

    for (name, priority, span, held) in due {
        let (mut expired, mut next) = (RangeSet::default(), u64::MAX);
        shared.read(&name, priority, held, |placement, _| {
            match placement.expires {
                Some(at) if at <= now => expired.add(placement.slot.ordinal),
                later => next = next.min(later.unwrap_or(u64::MAX)),
            }
            ControlFlow::Continue(())
        })?;
        // A message that is in flight is left to finish, and is checked again later.
        let ready = shared.index.lock().lane(name.stored(), priority).map(|lane| {
            let mut ready = expired.intersection(&lane.ready);
            ready.merge(&expired.intersection(&lane.parked));
            ready
        });
        let removed = shared.discard(&name, priority, &ready.unwrap_or_default(), Exit::Expired)?;
        shared.index.lock().change_queue(name.stored(), |queue| {
            if let Some(current) = queue.lanes[priority as usize].spans.get_mut(&span.ordinals.start) {
                let settled = removed == expired.len() && current.ordinals == span.ordinals;
                // A span is searched at no more than a mebibyte a second.
                let earliest = now + (span.extent.end - span.extent.start) / 1024;
                current.expires = if settled { next.max(earliest) } else { earliest };
            }
        });
    }
    index = shared.index.lock();
    let spans = index.lanes().flat_map(|(_, _, lane)| lane.spans.values());
    index.next_expiry = spans.map(|span| span.expires).min().unwrap_or(u64::MAX);
    Ok(())
}
