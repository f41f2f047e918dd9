//! Reclaims space. A drained segment is deleted. A segment with at most 50% live data is compacted together with its
//! small neighbours, so that a stuck uplink's few messages do not pin whole segments.

use std::{
    collections::{BTreeMap, HashMap},
    io,
    ops::ControlFlow,
};

use super::Maintenance;
use crate::{
    Priority, QueueName, RangeSet,
    index::{Index, Segment, Span},
    journal::{
        record::Record,
        segment::{self, HEADER_LEN, SegmentName},
    },
    room::wanted_bytes,
    shared::{Shared, save_damaged},
};

/// The most compactions in one pass, so that checkpoints are not delayed.
const MAX_REWRITES: usize = 16;
const MAX_MERGED: usize = 64;
const WRITE_CHUNK: usize = 256 << 10;

type Spans = BTreeMap<(QueueName, Priority), Span>;

/// A segment is compacted at 50% live data or less, or at 87.5% or less when space is short.
pub(super) fn worth_compacting(segment: &Segment, wanted: u64, urgent: bool) -> bool {
    let len = segment.len.saturating_sub(HEADER_LEN);
    if urgent { wanted * 8 <= len * 7 } else { wanted * 2 <= len }
}

/// The work of one pass, fixed before its checkpoint: only data that the checkpoint shows as removed may be deleted.
#[derive(Default)]
pub(super) struct Plan {
    drained: Vec<Segment>,
    rewrites: Vec<Compaction>,
}

/// Neighbouring segments, and the ordinals that each lane has in them.
struct Compaction {
    segments: Vec<Segment>,
    kept: HashMap<QueueName, [RangeSet; 3]>,
}

impl Plan {
    /// `thinned` is a segment that messages were evicted from. It is compacted however little that frees.
    fn new(index: &Index, segment_size: u64, urgent: bool, thinned: Option<u32>) -> Self {
        let wanted = wanted_bytes(index.lanes().map(|(.., lane)| (lane, true)));
        let (mut plan, mut group, mut group_bytes, mut gains) = (Self::default(), Vec::new(), 0, false);
        for segment in index.segments.values().filter(|segment| segment.sealed) {
            let Some(&bytes) = wanted.get(&segment.name.first) else {
                plan.drained.push(*segment);
                continue;
            };
            let sparse = thinned == Some(segment.name.first)
                || (worth_compacting(segment, bytes, urgent) && (urgent || !is_draining(index, segment)));
            // Only segments up to a size limit are merged, so a message is copied a bounded number of times.
            let joins = sparse || segment.len <= (segment_size / 16).max(2048);
            if !joins || group_bytes + bytes > segment_size || group.len() == MAX_MERGED {
                plan.add(index, std::mem::take(&mut group), gains);
                (group_bytes, gains) = (0, false);
            }
            if joins {
                group.push(*segment);
                (group_bytes, gains) = (group_bytes + bytes, gains || sparse);
            }
        }
        plan.add(index, group, gains);
        plan
    }

    fn add(&mut self, index: &Index, segments: Vec<Segment>, gains: bool) {
        if !(gains || segments.len() >= 8) || self.rewrites.len() == MAX_REWRITES {
            return;
        }
        let mut kept: HashMap<QueueName, [RangeSet; 3]> = HashMap::new();
        for (name, priority, lane) in index.lanes() {
            for span in lane.spans.values().filter(|span| segments.iter().any(|s| s.name.first == span.segment)) {
                kept.entry(name.clone()).or_default()[priority as usize]
                    .merge(&lane.pending.slice(span.ordinals.clone()));
            }
        }
        self.rewrites.push(Compaction { segments, kept });
    }

    pub(super) fn is_empty(&self) -> bool {
        self.drained.is_empty() && self.rewrites.is_empty()
    }
}

/// Whether a reader is partway through the segment, so that it will probably drain without compaction.
fn is_draining(index: &Index, segment: &Segment) -> bool {
    index.lanes().any(|(_, _, lane)| {
        let first = lane.pending.first().filter(|first| !lane.ready.contains(*first) && !lane.parked.contains(*first));
        first.and_then(|first| lane.span_of(first)).is_some_and(|span| span.segment == segment.name.first)
    })
}

impl Maintenance {
    /// Saves a checkpoint and reclaims the space that it frees.
    pub(super) fn reclaim(&mut self, shared: &Shared, urgent: bool) {
        let plan = Self::plan(shared, urgent, None);
        self.carry_out(shared, plan);
    }

    pub(super) fn plan(shared: &Shared, urgent: bool, thinned: Option<u32>) -> Plan {
        Plan::new(&shared.index.lock(), shared.limits.segment, urgent, thinned)
    }

    pub(super) fn carry_out(&mut self, shared: &Shared, plan: Plan) {
        self.save_checkpoint(shared);
        // If the save failed, segments covered by an earlier checkpoint can still be deleted, so a full disk can drain.
        for segment in plan.drained.iter().filter(|segment| self.saved || segment.saved).copied().collect::<Vec<_>>() {
            let removed = remove_file(shared, segment.name);
            if removed.is_ok() {
                let mut index = shared.index.lock();
                index.remove_segment(segment.name.first);
                index.checkpoint_due = true;
            }
            self.note(shared, removed);
        }
        for rewrite in plan.rewrites {
            if self.saved {
                let rewritten = rewrite.run(shared);
                self.note(shared, rewritten);
            }
        }
    }
}

fn remove_file(shared: &Shared, name: SegmentName) -> io::Result<()> {
    match shared.disk.remove(&name.to_string()) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        result => result,
    }
}

impl Compaction {
    fn run(mut self, shared: &Shared) -> io::Result<()> {
        let (Some(first), Some(last)) = (self.segments.first(), self.segments.last()) else { return Ok(()) };
        let generation = self.segments.iter().map(|segment| segment.name.generation).max().unwrap_or(0) + 1;
        let name = SegmentName::new(first.name.first, last.name.last, generation);
        let draft = format!("{name}.tmp");
        let (len, spans) = self.copy(shared, name, &draft).inspect_err(|_| drop(shared.disk.remove(&draft)))?;
        // From the rename on, recovery prefers the new file, so the index must too, even if the sync fails.
        shared.disk.rename(&draft, &name.to_string()).inspect_err(|_| drop(shared.disk.remove(&draft)))?;
        let durable = shared.disk.sync_folder();

        let mut index = shared.index.lock();
        self.segments.iter().for_each(|segment| index.remove_segment(segment.name.first));
        index.set_segment(name, len, true);
        for (queue, unfound) in &self.kept {
            for (priority, unfound) in Priority::ALL.into_iter().zip(unfound) {
                index.lose(queue.stored(), priority, unfound);
                index.change_queue(queue.stored(), |state| {
                    let lane = &mut state.lanes[priority as usize];
                    lane.spans.retain(|_, span| !(name.first..=name.last).contains(&span.segment));
                    lane.spans.extend(spans.get(&(queue.clone(), priority)).map(|s| (s.ordinals.start, s.clone())));
                });
            }
        }
        drop(index);
        durable?;
        self.segments.iter().try_for_each(|segment| remove_file(shared, segment.name))
    }

    /// Writes the live records to `draft`, and removes each from `kept`.
    fn copy(&mut self, shared: &Shared, name: SegmentName, draft: &str) -> io::Result<(u64, Spans)> {
        let out = shared.disk.create(draft)?;
        let (mut buffer, mut written, mut targets, mut spans) = (segment::header(), 0, Vec::new(), BTreeMap::new());
        for source in &self.segments {
            let (file, mut result) = (shared.disk.open(&source.name.to_string())?, Ok(()));
            let damage = segment::scan(&*file, source.name, HEADER_LEN..source.len, |_, record| {
                targets.clear();
                for placement in record.placements() {
                    let (lanes, slot) = (self.kept.get_mut(placement.queue), placement.slot);
                    if lanes
                        .is_some_and(|lanes| lanes[slot.priority as usize].remove(slot.ordinal..slot.ordinal + 1) > 0)
                    {
                        placement.encode(&mut targets);
                    }
                }
                if targets.is_empty() {
                    return ControlFlow::Continue(());
                }
                let (tracked, start) = (record.tag().is_some_and(|tag| tag.is_followed()), buffer.len());
                let record = Record { targets: &targets, changes: &[], ..record };
                record.encode(name.marker(), &mut buffer, |_| {});
                let extent = written + start as u64..written + buffer.len() as u64;
                for placement in record.placements() {
                    spans
                        .entry((QueueName::from_stored(placement.queue), placement.slot.priority))
                        .or_insert(Span::new(name.first, placement.slot.ordinal, extent.start))
                        .grow(&extent, &placement, 1, tracked);
                }
                if buffer.len() >= WRITE_CHUNK {
                    result = out.write_at(&buffer, written);
                    written += buffer.len() as u64;
                    buffer.clear();
                }
                if result.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
            })?;
            result?;
            save_damaged(&*shared.disk, &*file, source.name, &damage);
        }
        out.write_at(&buffer, written)?;
        out.sync()?;
        Ok((written + buffer.len() as u64, spans))
    }
}
