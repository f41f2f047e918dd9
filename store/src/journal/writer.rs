//! Group commit: whatever arrived during one sync goes into the next.

use std::{
    collections::BTreeMap,
    io,
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};

use super::{
    admission::{Group, Taken},
    inbox::{Callback, Submission},
    record::{FRAME_LEN, Placement, Record, StoredChange},
    reporter::{Reporter, Reports},
    segment::{self, SegmentName},
};
use crate::{
    Admission, Entry, Outcome, Priority, Refusal, Report, Slot,
    disk::{self, File},
    fate::{Role, Tag},
    index::Index,
    shared::Shared,
};

/// Bounds the write buffer, and the time for which one commit keeps the next waiting.
const MAX_COMMIT: u64 = 1 << 20;
/// After a sync that took this long, the next waits for the senders that were just answered.
const SLOW_SYNC: Duration = Duration::from_millis(1);
const BLOCK: u64 = 4096;
/// Zeros double what a commit writes. Below this size, that is no more than the file system's own writes which they save.
const SMALL_COMMIT: u64 = 16 << 10;
/// After this many small commits, less those that were not small, the file is filled with zeros ahead of the records.
const TRICKLE: u32 = 8;
const MAX_AHEAD: u64 = 256 << 10;

pub struct Writer {
    shared: Arc<Shared>,
    /// The segment that the next record goes to. Its file is made when there is something to write.
    name: SegmentName,
    file: Option<Box<dyn File>>,
    len: u64,
    /// The length of the file, if it has zeros after `len`.
    zeroed: u64,
    small_commits: u32,
    last_sync: Duration,
    /// Above every ordinal ever given out: see [`Index::next_ordinal`].
    ordinal_floor: u64,
    buffer: Vec<u8>,
    records: Vec<Records>,
    targets: Vec<u8>,
    tag: Vec<u8>,
    changes: Vec<u8>,
}

/// Neighbouring records in the buffer, which the index can take in one step.
struct Records {
    first: Range<usize>,
    end: usize,
    count: u64,
    /// The address of their entries' targets, if more of the same can join.
    plain_targets: Option<usize>,
}

impl Writer {
    pub fn new(shared: Arc<Shared>) -> Self {
        let number = shared.index.lock().next_segment;
        Self {
            shared,
            name: SegmentName::new(number, number, 0),
            file: None,
            len: 0,
            zeroed: 0,
            small_commits: 0,
            last_sync: Duration::ZERO,
            ordinal_floor: u64::from(number) << 32,
            buffer: Vec::new(),
            records: Vec::new(),
            targets: Vec::new(),
            tag: Vec::new(),
            changes: Vec::new(),
        }
    }

    /// Commits until the inbox is closed and empty.
    ///
    /// Senders that wait for their acknowledgements come back just after the next sync has begun, so they would form two
    /// groups that each use every other sync. On a slow disk they therefore get a quarter of a sync's time to come back.
    pub fn run(mut self, reporter: &Reporter) {
        let shared = Arc::clone(&self.shared);
        while shared.inbox.wait()
            && let Some(reports) = self.commit()
        {
            let (waiting, sync) = (shared.inbox.entries(), std::mem::take(&mut self.last_sync));
            let expected = waiting + reports.0.iter().map(|(report, _)| report.entries.len()).sum::<usize>();
            if reporter.report(reports, waiting > 0).is_err() {
                return;
            }
            if sync >= SLOW_SYNC && !shared.inbox.holds(shared.limits.segment.min(MAX_COMMIT)) {
                shared.inbox.gather(expected, sync / 4);
            }
        }
    }

    /// Writes and syncs one batch from the inbox, if there is one.
    pub fn commit(&mut self) -> Option<Reports> {
        let batch = self.shared.inbox.take(self.shared.limits.segment.min(MAX_COMMIT));
        if batch.is_empty() {
            return None;
        }
        self.make_room(&batch);
        let mut reports = self.stage(batch);
        if !self.records.is_empty() {
            match self.write() {
                Ok(()) => self.publish(&mut reports),
                Err(error) => self.abandon(&error, &mut reports),
            }
        }
        Some(Reports(reports))
    }

    fn make_room(&self, batch: &[Submission]) {
        let limits = &self.shared.limits;
        if self.shared.index.lock().has_room(batch.iter().map(|submission| submission.weight).sum(), limits) {
            return;
        }
        // Bytes needed, by the highest priority that may be evicted for them. Groups that will not be written do not
        // count.
        let mut needed = BTreeMap::<Option<Priority>, u64>::new();
        let (index, mut taken) = (self.shared.index.lock(), Taken::default());
        for group in batch.iter().flat_map(|submission| Group::all(&submission.entries)) {
            if taken.judge(group, &index, limits).is_none() {
                taken.add(group);
                *needed.entry(group.displaces()).or_default() += group.weight;
            }
        }
        drop(index);
        let mut bytes = 0;
        for (displaced, more) in needed.into_iter().rev() {
            bytes += more;
            self.shared.maintenance.lock().make_room(&self.shared, bytes.min(limits.largest), displaced);
        }
    }

    /// Decides on each entry, and encodes those to be written.
    fn stage(&mut self, batch: Vec<Submission>) -> Vec<(Report, Callback)> {
        self.buffer.clear();
        self.buffer.shrink_to(2 * MAX_COMMIT as usize);
        self.records.clear();
        if self.file.is_none() {
            self.buffer.extend(segment::header());
        }
        let shared = Arc::clone(&self.shared);
        let (mut index, now) = (shared.index.lock(), shared.now());
        let mut taken = Taken::default();
        let stage = |Submission { entries, done, .. }| {
            let (mut outcomes, mut ordinals) = (Vec::with_capacity(entries.len()), Vec::with_capacity(entries.len()));
            for group in Group::all(&entries) {
                let outcome = taken.judge(group, &index, &shared.limits).unwrap_or_else(|| self.fit(&mut index, group));
                if outcome == Outcome::Stored {
                    taken.add(group);
                }
                let start = self.buffer.len();
                for entry in group.entries {
                    let is_written = outcome == Outcome::Stored && !entry.is_blank();
                    let chained = self.buffer.len() > start;
                    ordinals.push(if is_written { self.encode(&mut index, entry, group, chained, now) } else { 0 });
                    outcomes.push(outcome);
                }
            }
            (Report { entries, outcomes, ordinals }, done)
        };
        batch.into_iter().map(stage).collect()
    }

    /// Whether there is room.
    fn fit(&self, index: &mut Index, group: Group<'_>) -> Outcome {
        let limits = &self.shared.limits;
        if group.is_housekeeping() {
            // Housekeeping may use the headroom that new messages cannot: refusing it would stop the queues draining.
            let fits = index.used < limits.max + if group.deletes_retained() { limits.segment } else { 0 };
            index.full |= !fits;
            return if fits { Outcome::Stored } else { Outcome::Refused(Refusal::Full) };
        }
        if index.disk_full {
            return Outcome::Refused(Refusal::DiskFull);
        }
        index.full = !index.has_room(self.buffer.len() as u64 + group.weight, limits);
        if index.full { Outcome::Refused(Refusal::Full) } else { Outcome::Stored }
    }

    /// Returns the entry's ordinal in its last target.
    fn encode(&mut self, index: &mut Index, entry: &Entry, group: Group<'_>, chained: bool, now: u64) -> u64 {
        let mut ordinal = 0;
        self.targets.clear();
        for target in entry.targets.iter() {
            ordinal = index.next_ordinal(&target.queue, target.priority, self.ordinal_floor);
            Placement {
                queue: target.queue.stored(),
                slot: Slot { priority: target.priority, ordinal },
                expires: target.ttl.map(|ttl| now.saturating_add(ttl.as_millis() as u64)),
                note: &target.note,
            }
            .encode(&mut self.targets);
        }
        self.ordinal_floor += 1;
        self.changes.clear();
        entry.changes.iter().for_each(|change| StoredChange::encode(change, &mut self.changes));

        self.tag.clear();
        match entry.tag.as_deref() {
            Some(tag) if matches!(tag.role, Role::Take | Role::Retry) => {
                Tag { dead_letters: group.dead_letters(), ..tag.clone() }.encode(entry.keeps_message(), &mut self.tag)
            }
            Some(tag) => tag.encode(entry.keeps_message(), &mut self.tag),
            None => {}
        }

        let start = self.buffer.len();
        let record = Record {
            opens_write: self.records.is_empty(),
            chained,
            stored_at: now,
            targets: &self.targets,
            tag: &self.tag,
            changes: &self.changes,
            ..Record::default()
        };
        let message = entry.message().filter(|_| entry.keeps_message());
        record.encode(self.name.marker(), &mut self.buffer, |out| message.iter().for_each(|m| m.encode(out)));
        let end = self.buffer.len();
        let plain_targets = entry.is_plain().then(|| entry.targets.as_ptr().addr());
        match self.records.last_mut().filter(|last| plain_targets.is_some() && last.plain_targets == plain_targets) {
            Some(last) => (last.end, last.count) = (end, last.count + 1),
            None => self.records.push(Records { first: start..end, end, count: 1, plain_targets }),
        }
        ordinal
    }

    /// Where zeros should end, if the file needs more. Syncing a file that has grown also commits its size to the file
    /// system's journal, which costs three times as much wear as a small record's own block.
    ///
    /// Zeros never reach the length at which a segment is closed, so only the newest has any, and recovery cuts them off.
    fn zeros_wanted(&mut self, end: u64) -> Option<u64> {
        let is_small = (self.buffer.len() as u64) < SMALL_COMMIT;
        self.small_commits =
            if is_small { (self.small_commits + 1).min(2 * TRICKLE) } else { self.small_commits.saturating_sub(1) };
        let limits = &self.shared.limits;
        let until = (end + (end / 4).min(MAX_AHEAD)).next_multiple_of(BLOCK).min(limits.segment);
        let is_wanted = self.small_commits >= TRICKLE && end > self.zeroed && until > end;
        (is_wanted && self.shared.index.lock().has_room(until - self.len + limits.segment, limits)).then_some(until)
    }

    fn write(&mut self) -> io::Result<()> {
        let end = self.len + self.buffer.len() as u64;
        let zeros_until = self.zeros_wanted(end);
        let file = match &mut self.file {
            Some(file) => file,
            vacant => vacant.insert(self.shared.disk.create(&self.name.to_string())?),
        };
        file.write_at(&self.buffer, self.len)?;
        if let Some(until) = zeros_until {
            // Block by block, so that the page cache keeps them apart and a later record rewrites only its own.
            let mut blocks = (end / BLOCK..until.div_ceil(BLOCK))
                .map(|block| end.max(block * BLOCK)..until.min((block + 1) * BLOCK));
            blocks
                .try_for_each(|own| file.write_at(&[0; BLOCK as usize][..(own.end - own.start) as usize], own.start))?;
            self.zeroed = until;
        }
        let started = Instant::now();
        file.sync()?;
        self.last_sync = started.elapsed();
        if self.len == 0 { self.shared.disk.sync_folder() } else { Ok(()) }
    }

    /// Shows the synced records to readers, by the same code that replays them after a crash.
    fn publish(&mut self, reports: &mut [(Report, Callback)]) {
        let mut index = self.shared.index.lock();
        for Records { first, end, count, .. } in &self.records {
            if let Ok(record) = Record::decode(&self.buffer[first.start + FRAME_LEN..first.end]) {
                let extent = self.len + first.start as u64..self.len + *end as u64;
                index.replay_alike(self.name.first, extent, record, *count, false);
            }
        }
        reports.iter_mut().for_each(|(report, _)| check_returns(&index, report));
        self.len += self.buffer.len() as u64;
        index.set_segment(self.name, self.len, false);
        index.failing = false;
        index.wake_readers();
        drop(index);
        if self.len >= self.shared.limits.segment {
            self.seal();
        }
    }

    /// After a failed sync the kernel may have dropped the pages and marked them clean, so a second sync
    /// would report a success that means nothing. The batch is refused, and the file is never written again.
    fn abandon(&mut self, error: &io::Error, reports: &mut [(Report, Callback)]) {
        let refusal = if disk::is_full(error) { Refusal::DiskFull } else { Refusal::DiskFailed };
        for (report, _) in reports {
            let groups = Group::all(&report.entries).flat_map(|group| group.entries.iter().map(move |_| group));
            for (group, outcome) in groups.zip(&mut report.outcomes) {
                // A duplicate's first copy may have been in this very batch.
                if !group.is_blank() && !matches!(outcome, Outcome::Refused(_)) {
                    *outcome = Outcome::Refused(refusal);
                }
            }
        }
        // Best effort: if the refused records outlive this, the cost is a repeat.
        let _ = match &self.file {
            Some(file) if self.len > 0 => file.truncate(self.len),
            _ => self.shared.disk.remove(&self.name.to_string()),
        };
        self.seal();
        if refusal == Refusal::DiskFull {
            self.shared.release_reserve();
        } else if !std::mem::replace(&mut self.shared.index.lock().failing, true) {
            tracing::error!("the journal cannot be written: {error}; messages are refused until it can");
        }
    }

    /// A segment that never held a record keeps its name for the next try, which makes its file anew. So a dead
    /// disk uses up no numbers, and no two files have the same one.
    fn seal(&mut self) {
        if self.len > 0 {
            self.shared.index.lock().set_segment(self.name, self.len, true);
            self.name = SegmentName::new(self.name.first + 1, self.name.first + 1, 0);
        }
        (self.file, self.len, self.zeroed) = (None, 0, 0);
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        if let Some(file) = self.file.as_ref().filter(|_| self.zeroed > self.len) {
            let _ = file.truncate(self.len);
        }
    }
}

/// While a returned copy was being written, another uplink may have passed our own copy on. The returned copy is then
/// refused, so that its sender keeps it and retries.
fn check_returns(index: &Index, report: &mut Report) {
    for (entry, outcome) in report.entries.iter().zip(&mut report.outcomes) {
        if let Some(tag) = entry.tag.as_deref().filter(|tag| matches!(tag.role, Role::Return | Role::Repeat))
            && tag.own_id().is_some_and(|id| matches!(index.fates.admit(id, tag.hops), Admission::Returned(..)))
        {
            *outcome = Outcome::Refused(Refusal::Busy);
        }
    }
}
