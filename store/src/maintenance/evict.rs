//! Making room in a full store.

use super::{Maintenance, reclaim::worth_compacting};
use crate::{
    Exit, Priority, QueueKind, QueueName, RangeSet, WhenFull, index::Index, room::wanted_bytes, shared::Shared,
};

/// A segment, and the messages to evict from it.
type Victims = (u32, Vec<(QueueName, Priority, RangeSet)>);

impl Maintenance {
    /// Frees `needed` bytes if the policy allows. Nothing above the priority `incoming` is dropped for them.
    pub fn make_room(&mut self, shared: &Shared, needed: u64, incoming: Option<Priority>) {
        self.trim_unrouted(shared);
        self.free(shared, needed, incoming);
        let mut index = shared.index.lock();
        if !index.has_room(needed, &shared.limits) && !index.full {
            index.note_what_fills_it();
        }
    }

    /// Evicts the oldest unrouted dead letters while they take more than a tenth of the store.
    pub(super) fn trim_unrouted(&mut self, shared: &Shared) {
        loop {
            let index = shared.index.lock();
            let lanes = || index.lanes().filter(|(name, priority, _)| name.holds_unrouted(*priority));
            let excess = lanes().map(|(.., lane)| lane.bytes()).sum::<u64>().saturating_sub(shared.limits.max / 10);
            let firsts = lanes()
                .filter_map(|(name, priority, lane)| Some((name, priority, lane, lane.span_of(lane.ready.first()?)?)));
            let oldest = firsts.min_by_key(|(.., span)| (span.segment, span.extent.start)).filter(|_| excess > 0);
            let Some((name, priority, lane, span)) = oldest else { return };
            let count = excess.div_ceil(span.bytes_of(1).max(1)) as usize;
            let ordinals: RangeSet = lane.ready.within(span.ordinals.clone()).flatten().take(count).collect();
            let name = name.clone();
            drop(index);
            if let Err(error) = shared.discard(&name, priority, &ordinals, Exit::Evicted) {
                return self.note(shared, Err(error));
            }
        }
    }

    fn free(&mut self, shared: &Shared, needed: u64, incoming: Option<Priority>) {
        let mut thinned = None;
        while !shared.index.lock().has_room(needed, &shared.limits) {
            let (plan, before) = (Self::plan(shared, true, thinned.take()), shared.index.lock().used);
            if !plan.is_empty() {
                self.carry_out(shared, plan);
                if shared.index.lock().used < before {
                    continue;
                }
                // Space cannot be reclaimed at the moment, so evicting messages would gain nothing.
                if self.fault.is_some() || shared.index.lock().disk_full {
                    return;
                }
            }
            let chosen = choose(&shared.index.lock(), shared, needed, incoming);
            let Some(((segment, victims), exit)) = chosen else { return };
            thinned = Some(segment);
            for (queue, priority, ordinals) in victims {
                match shared.discard(&queue, priority, &ordinals, exit) {
                    Ok(count) => tracing::debug!("{queue}: {count} messages {} to make room", exit.name()),
                    Err(error) => return self.note(shared, Err(error)),
                }
            }
        }
    }
}

fn choose(index: &Index, shared: &Shared, needed: u64, incoming: Option<Priority>) -> Option<(Victims, Exit)> {
    let incoming = incoming?;
    let up_to_incoming = || Priority::ALL.into_iter().filter(|priority| *priority <= incoming);
    if let Some(copies) = up_to_incoming().find_map(|highest| parked_copies(index, highest)) {
        return Some((copies, Exit::Released));
    }
    let is_dead = |name: &QueueName, priority| name.kind() == QueueKind::Dead && !name.keeps_for_good(priority);
    let is_live = |name: &QueueName| matches!(name.kind(), QueueKind::Uplink | QueueKind::Session);
    // Evict nothing unless evicting every candidate would free enough space.
    let lanes = index
        .lanes()
        .filter(|(name, priority, _)| is_dead(name, *priority) || (is_live(name) && *priority <= incoming));
    let spans = lanes.flat_map(|(_, _, lane)| {
        lane.spans.values().map(|span| span.bytes_of(lane.ready.count_within(span.ordinals.clone())))
    });
    if shared.options.when_full == WhenFull::Refuse || spans.sum::<u64>() < index.shortfall(needed, &shared.limits) {
        return None;
    }
    let live = |lowest| oldest(index, |name, priority| is_live(name) && priority == lowest);
    Some((oldest(index, is_dead).or_else(|| up_to_incoming().find_map(live))?, Exit::Evicted))
}

/// The parked messages up to a priority, in the oldest segment that would shrink without them.
fn parked_copies(index: &Index, highest: Priority) -> Option<Victims> {
    if index.lanes().all(|(_, priority, lane)| priority > highest || lane.parked.is_empty()) {
        return None;
    }
    let wanted = wanted_bytes(index.lanes().map(|(_, priority, lane)| (lane, priority > highest)));
    let shrinks = index.segments.values().filter(|segment| {
        segment.sealed && worth_compacting(segment, wanted.get(&segment.name.first).copied().unwrap_or(0), true)
    });
    shrinks
        .map(|segment| victims_in(index, segment.name.first, true, |_, priority| priority <= highest))
        .find(|(_, victims)| !victims.is_empty())
}

/// The ready messages of the oldest sealed segment that has any in the chosen lanes.
fn oldest(index: &Index, chosen: impl Fn(&QueueName, Priority) -> bool) -> Option<Victims> {
    let lanes = index.lanes().filter(|(name, priority, _)| chosen(name, *priority));
    let first = lanes.filter_map(|(_, _, lane)| lane.span_of(lane.ready.first()?)).map(|span| span.segment).min()?;
    index.segments.get(&first)?.sealed.then(|| victims_in(index, first, false, chosen))
}

fn victims_in(index: &Index, segment: u32, parked: bool, chosen: impl Fn(&QueueName, Priority) -> bool) -> Victims {
    let lanes = index.lanes().filter(|(name, priority, _)| chosen(name, *priority));
    let victims = lanes.map(|(name, priority, lane)| {
        let from = if parked { &lane.parked } else { &lane.ready };
        let spans = lane.spans.values().filter(|span| span.segment == segment);
        (name.clone(), priority, spans.flat_map(|span| from.within(span.ordinals.clone())).collect::<RangeSet>())
    });
    (segment, victims.filter(|(_, _, ordinals)| !ordinals.is_empty()).collect())
}
