//! Start-up: the last checkpoint, plus whatever the journal holds beyond it. It needs no operator, and it
//! reads only the segments that the checkpoint does not cover.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    ops::ControlFlow,
};

use crate::{
    Exit, Priority, QueueName, RangeSet,
    checkpoint::Checkpoint,
    disk::{self, Disk, Keyed},
    fate::Fates,
    index::Index,
    journal::segment::{self, HEADER_LEN, SegmentName},
    losses::{self, Losses},
    shared::{RESERVE, save_damaged},
};

pub fn recover(disk: &dyn Disk) -> io::Result<(Checkpoint, Index)> {
    let restored = load_state(disk)?.and_then(|state| {
        Checkpoint::restore(state)
            .inspect_err(|_| tracing::warn!("the queues' state cannot be read; it is rebuilt from the journal"))
            .ok()
    });
    let from_scratch = restored.is_none();
    let (checkpoint, mut index, horizon) = restored.unwrap_or_default();
    index.losses = Losses::restore(checkpoint.table(losses::PREFIX));
    let files = current_segments(disk)?;
    forget_missing(&mut index, &files);
    index.rebuilt = from_scratch && !files.is_empty();
    // The first checkpoint is saved at once, so that a store without one is known to have lost it.
    index.checkpoint_due |= from_scratch;

    for (&name, &size) in &files {
        let known = index.segments.get(&name.first).copied();
        if known.is_some_and(|segment| segment.sealed) {
            continue;
        }
        // An unknown segment below the horizon was compacted after the checkpoint, which already counts its messages.
        let counted = known.is_none() && name.last < horizon;
        let from = known.map_or(HEADER_LEN, |segment| segment.len);
        let len = read_segment(disk, &mut index, name, from..size, counted, files.keys().next_back() == Some(&name))?;
        index.set_segment(name, len, true);
    }
    drop_unlocated(&mut index);
    // The journal does not say which copies have left, or how.
    if index.rebuilt {
        index.write_off();
        index.fates = Fates::default();
    }
    index.next_segment = index.next_segment.max(1);
    index.wake_readers();
    let exits = index.queues.values_mut().map(|queue| &mut queue.exits).chain(&mut index.exits);
    exits.for_each(|exits| exits[..Exit::Damaged as usize].fill(0));
    Ok((checkpoint, index))
}

/// sled writes as it opens, so on a full disk it needs the reserve.
fn load_state(disk: &dyn Disk) -> io::Result<Option<Keyed>> {
    match disk.load_state() {
        Err(error) if disk::is_full(&error) && disk.remove(RESERVE).is_ok() => disk.load_state(),
        result => result,
    }
}

/// Lists the segments, and deletes the leftovers of an interrupted compaction.
fn current_segments(disk: &dyn Disk) -> io::Result<BTreeMap<SegmentName, u64>> {
    // A killed process may leave renames only in the page cache. They must be durable before the files that they
    // replace are deleted.
    disk.sync_folder()?;
    let mut found = Vec::new();
    for (name, size) in disk.list()? {
        if name.ends_with(".tmp") {
            disk.remove(&name)?;
        }
        found.extend(SegmentName::parse(&name).map(|name| (name, size)));
    }
    found.sort_by_key(|(name, _)| (name.first, std::cmp::Reverse(name.generation)));
    let mut current = BTreeMap::new();
    for (name, size) in found {
        match current.last_key_value() {
            Some((latest, _)) if SegmentName::replaces(latest, &name) => disk.remove(&name.to_string())?,
            _ => drop(current.insert(name, size)),
        }
    }
    Ok(current)
}

fn forget_missing(index: &mut Index, files: &BTreeMap<SegmentName, u64>) {
    let missing = index.segments.values().filter(|segment| !files.contains_key(&segment.name));
    let missing: BTreeSet<u32> = missing.map(|segment| segment.name.first).collect();
    missing.iter().for_each(|first| index.remove_segment(*first));
    for lane in index.queues.values_mut().flat_map(|queue| &mut queue.lanes) {
        lane.spans.retain(|_, span| !missing.contains(&span.segment));
    }
}

/// Returns the segment's length. A torn tail is truncated in the newest segment, and is damage in any other.
fn read_segment(
    disk: &dyn Disk,
    index: &mut Index,
    name: SegmentName,
    bytes: std::ops::Range<u64>,
    counted: bool,
    newest: bool,
) -> io::Result<u64> {
    let file = disk.open(&name.to_string())?;
    let mut len = bytes.end.max(bytes.start);
    let (mut at, mut gap) = (bytes.start, false);
    let mut damage = segment::scan(&*file, name, bytes, |extent, record| {
        gap = (gap || extent.start != at) && !record.opens_write;
        at = extent.end;
        if counted {
            index.locate(name.first, extent, record);
        } else {
            index.replay(name.first, extent, record, gap);
        }
        ControlFlow::Continue(())
    })?;
    if let Some(tail) = damage.pop_if(|extent| extent.end == len && newest && name.generation == 0) {
        // A record starts with its marker, so a zero is the start of space that was written ahead.
        let mut first = [0];
        if file.read_at(&mut first, tail.start).is_ok() && first != [0] {
            tracing::info!("journal/{name}: cut {} bytes of a write that did not finish", tail.end - tail.start);
        }
        len = tail.start;
        file.truncate(len)?;
    }
    save_damaged(disk, &*file, name, &damage);
    // After a kill these records may be in the page cache alone, and the checkpoint must not get ahead of them.
    file.sync()?;
    Ok(len)
}

/// Keeps `queued` exact: a message whose segment is missing is counted as lost at recovery, not when it is read.
fn drop_unlocated(index: &mut Index) {
    let unlocated = index.lanes().map(|(name, priority, lane)| {
        let mut lost = lane.pending.clone();
        lane.spans.values().for_each(|span| _ = lost.remove(span.ordinals.clone()));
        (name.clone(), priority, lost)
    });
    for (name, priority, lost) in unlocated.collect::<Vec<(QueueName, Priority, RangeSet)>>() {
        index.lose(name.stored(), priority, &lost);
    }
}
