//! Migration from format 1, which recorded that an id was held but not by how many queues. Segments are not converted.

use std::{io, ops::ControlFlow};

use crate::{
    IdSet, Priority, QueueKind, QueueName, RangeSet, Subject,
    fate::State,
    index::Index,
    shared::Shared,
    wire::{Malformed, Reader},
};

/// Takes in one range of ids that were held, confirmed or rejected.
pub fn restore_format_1_fates(
    index: &mut Index,
    key: &mut Reader<'_>,
    value: &mut Reader<'_>,
) -> Result<(), Malformed> {
    let (run, fate) = (key.fixed()?, key.byte()?);
    let counters = std::iter::once(key.fixed()?..value.varint()?).collect();
    let state =
        State { is_whole: true, debts: u32::from(fate == 0), has_failed: fate == 2, hops: 1, ..State::default() };
    index.fates.table.restore(run, state, &counters);
    Ok(())
}

/// Counts the debts of the ids that are held, by reading the uplinks' tracked records once. Nothing else may run yet.
pub fn count_debts(shared: &Shared) -> io::Result<()> {
    let mut index = shared.index.lock();
    // A window is there only if an earlier start could not save its checkpoint.
    let mut counted = IdSet::default();
    index.fates.windows.values().flat_map(|window| window.messages.values()).for_each(|ids| counted.merge(ids));
    let mut held = IdSet::default();
    for run in index.fates.table.runs() {
        let owed = index.fates.table.states(run).iter().filter(|(state, _)| state.is_whole && state.debts > 0);
        owed.filter(|(state, _)| state.dead == 0).for_each(|(_, counters)| held.merge_run(run, counters));
    }
    held.subtract(&counted);

    let mut tracked: Vec<(QueueName, Priority, RangeSet)> = Vec::new();
    for (name, priority, lane) in index.lanes().filter(|(name, ..)| name.kind() == QueueKind::Uplink) {
        for span in lane.spans.values().filter(|span| span.tracked) {
            let mut ordinals = lane.pending.slice(span.ordinals.clone());
            ordinals.subtract(&lane.orphans);
            tracked.push((name.clone(), priority, ordinals));
        }
    }
    index.write_off();
    let damaged = index.damaged();
    drop(index);

    for (name, priority, ordinals) in tracked {
        shared.read(&name, priority, ordinals, |placement, record| {
            if let Some(Subject::Message(id)) = record.tag().and_then(|tag| tag.subject)
                && held.contains(id)
            {
                let (ordinal, mut index) = (placement.slot.ordinal, shared.index.lock());
                index.fates.table.change(id, |state| (state.is_whole, state.debts) = (true, state.debts + 1));
                index.change_queue(name.stored(), |queue| {
                    queue.lanes[priority as usize].orphans.remove(ordinal..ordinal + 1)
                });
            }
            ControlFlow::Continue(())
        })?;
    }
    let mut index = shared.index.lock();
    if index.damaged() > damaged {
        index.write_off();
    }
    Ok(())
}
