//! The state shared by the writer, the maintenance thread and the readers.
//!
//! Locks are taken in the order maintenance, index. The index lock is never held across file access.

use std::{
    io,
    ops::{ControlFlow, Range},
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use crate::{
    Exit, Priority, QueueKind, QueueName, RangeSet,
    disk::{Disk, File},
    fate::{Leaving, Tag},
    index::Index,
    journal::{
        inbox::Inbox,
        record::{Placement, Record},
        segment::{self, SegmentName},
    },
    maintenance::Maintenance,
};

/// The file that reserves space for draining a full disk.
pub const RESERVE: &str = "reserve";
const MAX_DAMAGED_FILES: usize = 32;
const MAX_DAMAGED_BYTES: u64 = 1 << 20;
const MAX_MARKS: usize = 64;
/// The most tagged messages that are removed while the index lock is held once.
const TAGS_AT_ONCE: usize = 1024;

#[derive(Clone)]
pub struct Options {
    /// The most that the journal may take, in bytes.
    pub max_size: u64,
    pub when_full: WhenFull,
    /// A monotonic clock that starts at zero with the run.
    pub uptime: Arc<dyn Fn() -> Duration + Send + Sync>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum WhenFull {
    #[default]
    Refuse,
    /// Dead letters go first, then the oldest messages of the lowest priority.
    DropOldest,
}

impl Options {
    pub const MIN_SIZE: u64 = 64 << 10;

    pub fn new(max_size: u64, when_full: WhenFull) -> Self {
        let started = Instant::now();
        Self { max_size, when_full, uptime: Arc::new(move || started.elapsed()) }
    }
}

/// Sizes that follow from `max_size`.
#[derive(Debug, Clone, Copy)]
pub struct Limits {
    pub max: u64,
    pub segment: u64,
    /// New messages are refused beyond this. The rest is for compacting a segment, and for dead letters.
    pub intake: u64,
    /// The largest entry that an empty store takes.
    pub largest: u64,
}

impl Limits {
    pub fn new(max_size: u64) -> Self {
        let max = max_size.max(Options::MIN_SIZE);
        let segment = (max / 32).clamp(4 << 10, 8 << 20);
        Self { max, segment, intake: max - 2 * segment, largest: max - 5 * segment }
    }
}

pub struct Shared {
    pub disk: Box<dyn Disk>,
    pub options: Options,
    pub limits: Limits,
    /// The store's clock when this run began.
    pub epoch: u64,
    pub inbox: Inbox,
    pub maintenance: Mutex<Maintenance>,
    pub index: Mutex<Index>,
}

impl Shared {
    /// The store's clock: milliseconds of running time over all runs. Setting the date does not move it.
    pub fn now(&self) -> u64 {
        self.epoch + (self.options.uptime)().as_millis() as u64
    }

    /// The disk is full: new messages are refused, and the reserve is given up so that draining goes on.
    pub fn release_reserve(&self) {
        if !std::mem::replace(&mut self.index.lock().disk_full, true) {
            tracing::warn!("the disk is full; new messages are refused until uplinks or an operator make room");
        }
        let _ = self.disk.remove(RESERVE);
    }

    /// Visits the records of `ordinals` in order, and returns those not reached because `visit` stopped.
    /// Any that the lane holds and the disk does not are counted as damaged.
    pub fn read(
        &self,
        queue: &QueueName,
        priority: Priority,
        mut ordinals: RangeSet,
        mut visit: impl FnMut(Placement<'_>, Record<'_>) -> ControlFlow<()>,
    ) -> io::Result<RangeSet> {
        let mut stopped = false;
        while let Some(first) = ordinals.first().filter(|_| !stopped) {
            let Some((name, extent, end)) = self.find(queue, priority, first) else {
                // If the lane still holds any of these, nothing says where they are.
                let unplaced = first..self.next_held(queue, priority, first);
                self.index.lock().lose(queue.stored(), priority, &ordinals.slice(unplaced.clone()));
                ordinals.remove(unplaced);
                continue;
            };
            let file = match self.disk.open(&name.to_string()) {
                Ok(file) => Some(file),
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
                // The segment was compacted since it was looked up.
                Err(_) if self.index.lock().segments.get(&name.first).is_none_or(|s| s.name != name) => continue,
                Err(_) => None,
            };
            let (mut found, mut reached, mut mark) = (RangeSet::default(), end, None);
            let last = ordinals.slice(first..end).hull().map_or(end, |range| range.end) - 1;
            if let Some(file) = file {
                let damage = segment::scan(&*file, name, extent, |extent, record| {
                    let ours = |p: &Placement<'_>| p.slot.priority == priority && p.queue == queue.stored();
                    let Some(placement) = record.placements().find(ours) else { return ControlFlow::Continue(()) };
                    let ordinal = placement.slot.ordinal;
                    if ordinals.contains(ordinal) {
                        found.add(ordinal);
                        stopped = visit(placement, record).is_break();
                    }
                    if !stopped && ordinal < last {
                        return ControlFlow::Continue(());
                    }
                    (reached, mark) = (ordinal + 1, Some((ordinal + 1, (name, extent.end))));
                    ControlFlow::Break(())
                })?;
                save_damaged(&*self.disk, &*file, name, &damage);
            }
            let mut missing = ordinals.slice(first..reached);
            missing.subtract(&found);
            ordinals.remove(first..reached);

            let mut index = self.index.lock();
            index.lose(queue.stored(), priority, &missing);
            if let Some(lane) = index.lane_mut(queue.stored(), priority) {
                lane.marks.extend(mark);
                if lane.marks.len() > MAX_MARKS {
                    // Keep the mark just made, whichever end it is at: it is where the next read starts.
                    let is_lowest = lane.marks.keys().next() == Some(&reached);
                    let _ = if is_lowest { lane.marks.pop_last() } else { lane.marks.pop_first() };
                }
            }
        }
        Ok(ordinals)
    }

    /// The segment and bytes to scan for `ordinal`, and the first ordinal that lies beyond them.
    fn find(&self, queue: &QueueName, priority: Priority, ordinal: u64) -> Option<(SegmentName, Range<u64>, u64)> {
        let index = self.index.lock();
        let lane = index.lane(queue.stored(), priority)?;
        let span = lane.span_of(ordinal)?;
        let name = index.segments.get(&span.segment)?.name;
        let mark = lane.marks.range(..=ordinal).next_back().filter(|(_, (marked, _))| *marked == name);
        let start = mark.map_or(0, |(_, (_, offset))| *offset).max(span.extent.start);
        Some((name, start..span.extent.end, span.ordinals.end))
    }

    /// The start of the first span after `ordinal`.
    fn next_held(&self, queue: &QueueName, priority: Priority, ordinal: u64) -> u64 {
        let index = self.index.lock();
        let next = index.lane(queue.stored(), priority).and_then(|lane| lane.spans.range(ordinal + 1..).next());
        next.map_or(u64::MAX, |(first, _)| *first)
    }

    /// Takes `ordinals` out of a queue, and returns how many it still held.
    pub fn discard(&self, queue: &QueueName, priority: Priority, ordinals: &RangeSet, exit: Exit) -> io::Result<u64> {
        self.remove_copies(queue, priority, ordinals, Leaving::By(exit), u32::MAX)
    }

    /// Like [`Self::discard`], but keeps copies that have made more than `hops`. Only spans with tags are read from
    /// disk.
    pub fn remove_copies(
        &self,
        queue: &QueueName,
        priority: Priority,
        ordinals: &RangeSet,
        leaving: Leaving,
        hops: u32,
    ) -> io::Result<u64> {
        let mut tracked = RangeSet::default();
        // Nothing is owed for a retained message.
        if let Some(lane) =
            self.index.lock().lane(queue.stored(), priority).filter(|_| queue.kind() != QueueKind::Retained)
        {
            let spans = lane.spans.values().filter(|span| span.tracked);
            spans.for_each(|span| tracked.merge(&ordinals.slice(span.ordinals.clone()).intersection(&lane.pending)));
        }
        let (mut rest, mut removed) = (ordinals.clone(), 0);
        while !tracked.is_empty() {
            let mut tags: Vec<(u64, Tag)> = Vec::new();
            tracked = self.read(queue, priority, tracked, |placement, record| {
                tags.extend(record.tag_of_copy().map(|tag| (placement.slot.ordinal, tag)));
                if tags.len() < TAGS_AT_ONCE { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
            })?;
            rest.subtract(&tags.iter().map(|(ordinal, _)| *ordinal).collect());
            let mut index = self.index.lock();
            tags.retain(|(_, tag)| index.fates.hops(tag) <= hops);
            let ordinals = tags.iter().map(|(ordinal, _)| *ordinal).collect();
            removed += index.remove_copies(
                queue.stored(),
                priority,
                &ordinals,
                tags.iter().map(|(at, tag)| (*at, tag)),
                leaving,
            );
        }
        Ok(removed + self.index.lock().remove_copies(queue.stored(), priority, &rest, std::iter::empty(), leaving))
    }
}

/// Copies each damaged extent to a `.damaged` file, once, for later inspection.
pub fn save_damaged(disk: &dyn Disk, file: &dyn File, name: SegmentName, damage: &[Range<u64>]) {
    for extent in damage {
        let aside = format!("{name}.{}.damaged", extent.start);
        let kept: Vec<(String, u64)> = disk.list().unwrap_or_default();
        if kept.iter().any(|(kept, _)| *kept == aside) {
            continue;
        }
        let copy = || {
            if kept.iter().filter(|(kept, _)| kept.ends_with(".damaged")).count() >= MAX_DAMAGED_FILES {
                return Err(io::Error::other("too many are kept already"));
            }
            let mut bytes = vec![0; (extent.end - extent.start).min(MAX_DAMAGED_BYTES) as usize];
            let read = file.read_at(&mut bytes, extent.start)?;
            disk.create(&aside)?.write_at(&bytes[..read], 0)
        };
        let place = format!(
            "journal/{name}: {} damaged bytes at offset {} are skipped",
            extent.end - extent.start,
            extent.start
        );
        match copy() {
            Ok(()) => tracing::error!("{place}, and kept as journal/{aside}"),
            Err(error) => tracing::error!("{place}, and not kept: {error}"),
        }
    }
}
