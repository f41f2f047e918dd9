//! Giving space back. A drained segment is removed. A mostly drained one is rewritten with what is left,
//! together with its small neighbours, so that a stuck uplink's few messages pin nothing else.

use std::{
    collections::{BTreeMap, HashMap},
    io,
    ops::ControlFlow,
};

use super::Keeper;
use crate::{
    Priority, QueueName, RangeSet,
    index::{Index, Segment, Span},
    journal::{
        record::Record,
        segment::{self, HEADER_LEN, SegmentName},
    },
    room::wanted_bytes,
    shared::{Shared, keep_aside},
};

/// Rewrites in one round, so that checkpoints keep their pace.
const MAX_REWRITES: usize = 16;
const MAX_MERGED: usize = 64;
const WRITE_CHUNK: usize = 256 << 10;

type Spans = BTreeMap<(QueueName, Priority), Span>;

/// When space is short, an eighth of a segment is worth a rewrite.
pub(super) fn worth_rewriting(segment: &Segment, wanted: u64, urgent: bool) -> bool {
    let len = segment.len.saturating_sub(HEADER_LEN);
    if urgent { wanted * 8 <= len * 7 } else { wanted * 2 <= len }
}

/// What one round will do, fixed before its checkpoint: only what that checkpoint shows as gone may go.
#[derive(Default)]
pub(super) struct Plan {
    drained: Vec<Segment>,
    rewrites: Vec<Rewrite>,
}

/// Neighbouring segments, and the ordinals that each lane has in them.
struct Rewrite {
    segments: Vec<Segment>,
    kept: HashMap<QueueName, [RangeSet; 3]>,
}

impl Plan {
    /// `thinned` is a segment that messages were evicted from, which is rewritten however little that gains.
    fn new(index: &Index, segment_size: u64, urgent: bool, thinned: Option<u32>) -> Self {
        let wanted = wanted_bytes(index.lanes().map(|(.., lane)| (lane, true)));
        let (mut plan, mut group, mut group_bytes, mut gains) = (Self::default(), Vec::new(), 0, false);
        for segment in index.segments.values().filter(|segment| segment.sealed) {
            let Some(&bytes) = wanted.get(&segment.name.first) else {
                plan.drained.push(*segment);
                continue;
            };
            let sparse = thinned == Some(segment.name.first)
                || (worth_rewriting(segment, bytes, urgent) && (urgent || !is_draining(index, segment)));
            // A small segment joins a rewrite only up to a size, so a message is copied a bounded number of times.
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
        self.rewrites.push(Rewrite { segments, kept });
    }

    pub(super) fn is_empty(&self) -> bool {
        self.drained.is_empty() && self.rewrites.is_empty()
    }
}

/// A reader is in the middle of it, so it is likely to empty by itself.
fn is_draining(index: &Index, segment: &Segment) -> bool {
    index.lanes().any(|(_, _, lane)| {
        let first = lane.pending.first().filter(|first| !lane.ready.contains(*first) && !lane.parked.contains(*first));
        first.and_then(|first| lane.span_of(first)).is_some_and(|span| span.segment == segment.name.first)
    })
}

impl Keeper {
    /// Saves a checkpoint and gives back the space that it frees.
    pub(super) fn reclaim(&mut self, shared: &Shared, urgent: bool) {
        let plan = Self::plan(shared, urgent, None);
        self.carry_out(shared, plan);
    }

    pub(super) fn plan(shared: &Shared, urgent: bool, thinned: Option<u32>) -> Plan {
        Plan::new(&shared.index.lock(), shared.limits.segment, urgent, thinned)
    }

    pub(super) fn carry_out(&mut self, shared: &Shared, plan: Plan) {
        self.save_checkpoint(shared);
        // If that failed, segments that an earlier checkpoint covers can still go: a full disk drains unwritten.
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

impl Rewrite {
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

    /// Writes the wanted records to `draft`, and strikes each from `kept`.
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
                        .grow(&extent, &placement, tracked);
                }
                if buffer.len() >= WRITE_CHUNK {
                    result = out.write_at(&buffer, written);
                    written += buffer.len() as u64;
                    buffer.clear();
                }
                if result.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
            })?;
            result?;
            keep_aside(&*shared.disk, &*file, source.name, &damage);
        }
        out.write_at(&buffer, written)?;
        out.sync()?;
        Ok((written + buffer.len() as u64, spans))
    }
}
