//! Making room in a full store.

use super::{
    Keeper,
    reclaim::{wanted_bytes, worth_rewriting},
};
use crate::{Exit, Priority, QueueKind, QueueName, RangeSet, WhenFull, index::Index, shared::Shared};

/// A segment, and the messages in it that are to go.
type Victims = (u32, Vec<(QueueName, Priority, RangeSet)>);

impl Keeper {
    /// Frees `needed` bytes if the policy allows. `incoming` is the highest priority among the messages that
    /// want the room: nothing above it is dropped for them.
    pub fn make_room(&mut self, shared: &Shared, needed: u64, incoming: Option<Priority>) {
        let mut thinned = None;
        while !shared.index.lock().has_room(needed, &shared.limits) {
            let (plan, before) = (Self::plan(shared, true, thinned.take()), shared.index.lock().used);
            if !plan.is_empty() {
                self.carry_out(shared, plan);
                if shared.index.lock().used < before {
                    continue;
                }
                // Space cannot be given back just now, so dropping messages would gain nothing.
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
    if let Some(copies) = parked_copies(index) {
        return Some((copies, Exit::Released));
    }
    // Nothing is dropped unless all that may be dropped would make the room.
    let lanes = index.lanes().filter(|(name, priority, _)| {
        name.kind() == QueueKind::Dead || (name.kind() != QueueKind::Retained && *priority <= incoming)
    });
    let spans = lanes.flat_map(|(_, _, lane)| {
        lane.spans.values().map(|span| span.bytes_of(lane.ready.count_within(span.ordinals.clone())))
    });
    if shared.options.when_full == WhenFull::Refuse || spans.sum::<u64>() < index.shortfall(needed, &shared.limits) {
        return None;
    }
    let dead = || oldest(index, |kind, _| kind == QueueKind::Dead);
    let live = |lowest| oldest(index, |kind, priority| kind != QueueKind::Retained && priority == lowest);
    let victims =
        dead().or_else(|| Priority::ALL.into_iter().filter(|priority| *priority <= incoming).find_map(live))?;
    Some((victims, Exit::Evicted))
}

/// The parked messages of the oldest segment that would shrink without them.
fn parked_copies(index: &Index) -> Option<Victims> {
    if index.lanes().all(|(_, _, lane)| lane.parked.is_empty()) {
        return None;
    }
    let wanted = wanted_bytes(index, false);
    let shrinks = index.segments.values().filter(|segment| {
        segment.sealed && worth_rewriting(segment, wanted.get(&segment.name.first).copied().unwrap_or(0), true)
    });
    shrinks
        .map(|segment| victims_in(index, segment.name.first, true, |_, _| true))
        .find(|(_, victims)| !victims.is_empty())
}

/// The ready messages of the oldest sealed segment that has any in the chosen lanes.
fn oldest(index: &Index, chosen: impl Fn(QueueKind, Priority) -> bool) -> Option<Victims> {
    let lanes = index.lanes().filter(|(name, priority, _)| chosen(name.kind(), *priority));
    let first = lanes.filter_map(|(_, _, lane)| lane.span_of(lane.ready.first()?)).map(|span| span.segment).min()?;
    index.segments.get(&first)?.sealed.then(|| victims_in(index, first, false, chosen))
}

fn victims_in(index: &Index, segment: u32, parked: bool, chosen: impl Fn(QueueKind, Priority) -> bool) -> Victims {
    let lanes = index.lanes().filter(|(name, priority, _)| chosen(name.kind(), *priority));
    let victims = lanes.map(|(name, priority, lane)| {
        let from = if parked { &lane.parked } else { &lane.ready };
        let spans = lane.spans.values().filter(|span| span.segment == segment);
        (name.clone(), priority, spans.flat_map(|span| from.within(span.ordinals.clone())).collect::<RangeSet>())
    });
    (segment, victims.filter(|(_, _, ordinals)| !ordinals.is_empty()).collect())
}
