//! What the hub knows of one node, and how complete its readings are.

use std::collections::VecDeque;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use waystation_store::{Change, Id, IdSet, Store};

use crate::config::PublicKey;
use crate::fleet::{
    report::{Ids, NodeState, Report},
    saved,
    time::at_least,
};

const MAX_HISTORY: usize = 64;
/// Reports that come more often than this, in milliseconds, replace each other in the history unless something changed.
const HISTORY_STEP: i64 = 900_000;
const MAX_ANCHORS: usize = 16;
const MAX_ARRIVED_RANGES: usize = 64;
/// A reading is stamped this long before it is queued, at most, in milliseconds.
const INTAKE_TIME: i64 = 1000;

/// Times are in milliseconds since 1970, on the hub's clock.
#[derive(Serialize, Deserialize)]
pub struct Record {
    pub bytes: Bytes,
    /// The report was made at this time or later.
    pub made: Option<i64>,
    pub heard: i64,
    pub first_heard: i64,
    pub carried_by: Option<String>,
    pub is_blind: bool,
    /// The ids in the report that have arrived.
    arrived: Ids,
    anchors: Vec<Anchor>,
    /// `complete_until` by the report before.
    before: Option<i64>,
    /// Set once another store has reported under this name.
    pub replaced: Option<Replaced>,
    /// The state that was last published.
    pub state: Option<NodeState>,
    /// Only what this key has signed is taken in the node's name.
    pub pinned: Option<PublicKey>,
    /// When something else last came.
    pub forged: Option<i64>,
}

/// The store's clock of a node at a known time. It dates all that was queued after `start`, when that run began.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Anchor {
    start: u64,
    clock: u64,
    time: i64,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Replaced {
    /// What the earlier store held after this is not known.
    pub complete_until: Option<i64>,
    /// The store and the start that reported before, and when the hub learned of another.
    machine: u32,
    run: u32,
    pub at: i64,
    /// Both have reported since.
    pub are_twins: bool,
}

/// A hub keeps many, so they are saved without their members' names.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(from = "SavedSample", into = "SavedSample")]
pub struct Sample {
    pub time: i64,
    pub state: NodeState,
    pub queued: u64,
    pub missing: u64,
    pub lost: u64,
    pub used_bytes: u64,
    /// What this report counts as newly lost was queued after this.
    pub lost_after: Option<i64>,
}

type SavedSample = (i64, NodeState, [u64; 4], Option<i64>);

impl From<SavedSample> for Sample {
    fn from((time, state, [queued, missing, lost, used_bytes], lost_after): SavedSample) -> Self {
        Self { time, state, queued, missing, lost, used_bytes, lost_after }
    }
}

impl From<Sample> for SavedSample {
    fn from(own: Sample) -> Self {
        (own.time, own.state, [own.queued, own.missing, own.lost, own.used_bytes], own.lost_after)
    }
}

pub struct Node {
    pub record: Record,
    pub report: Report,
    pub history: VecDeque<Sample>,
}

/// A report, with what the hub knows of its way.
pub struct Arrival {
    pub report: Report,
    pub bytes: Bytes,
    pub made: Option<i64>,
    pub now: i64,
    pub carried_by: Option<String>,
    pub is_blind: bool,
}

pub fn key(name: &str) -> String {
    format!("node/{name}")
}

/// A node's history is one record, since sled takes far more memory for many small ones.
fn history_key(name: &str) -> String {
    format!("history/{name}")
}

pub fn deletions(name: &str) -> Vec<Change> {
    vec![saved::delete(&history_key(name)), saved::delete(&key(name))]
}

impl Node {
    pub fn new(arrival: Arrival) -> Self {
        let record = Record {
            bytes: Bytes::new(),
            made: None,
            heard: arrival.now,
            first_heard: arrival.made.unwrap_or(arrival.now),
            carried_by: None,
            is_blind: false,
            arrived: Ids::default(),
            anchors: Vec::new(),
            before: None,
            replaced: None,
            state: None,
            pinned: None,
            forged: None,
        };
        let mut node = Self { record, report: arrival.report.clone(), history: VecDeque::new() };
        node.adopt(arrival);
        node
    }

    /// Returns whether the report has replaced the one before.
    pub fn take(&mut self, arrival: Arrival) -> bool {
        let (new, known) = (&arrival.report, &self.report);
        if !new.follows(known) {
            // A train says when a report was made, so it could pass an old one off as new.
            let is_newer = self.record.pinned.is_none() && arrival.made.is_some_and(|made| made > self.record.heard);
            let is_same_store =
                new.machine == known.machine && (new.run == known.run || (known.follows(new) && !is_newer));
            if is_same_store || !self.meet_other_store(&arrival) {
                return false;
            }
            self.record.anchors.clear();
        }
        self.record.before = self.complete_until();
        self.adopt(arrival);
        true
    }

    /// A card was replaced, restored or cloned, or two machines share a name. Returns whether the report is the newer one.
    fn meet_other_store(&mut self, Arrival { report, made, now, .. }: &Arrival) -> bool {
        let (known, earlier) = (&self.report, self.record.replaced);
        let is_former = |former: &Replaced| {
            former.machine == report.machine && (former.run == report.run || report.machine != known.machine)
        };
        let former = earlier.filter(is_former);
        let is_newer = match former {
            Some(former) => made.is_some_and(|made| made > former.at),
            None => made.is_none() || *made >= self.record.made,
        };
        if is_newer || former.is_none() {
            let (other, own) = if is_newer { (known, self.complete_until()) } else { (report, None) };
            let are_twins = former.is_some() || earlier.is_some_and(|earlier| earlier.are_twins);
            self.record.replaced =
                Some(Replaced { complete_until: own, machine: other.machine, run: other.run, at: *now, are_twins });
        }
        is_newer
    }

    fn adopt(&mut self, Arrival { report, bytes, made, now, carried_by, is_blind }: Arrival) {
        let record = &mut self.record;
        if let Some(time) = made {
            let new = Anchor { start: report.clock.saturating_sub(report.uptime), clock: report.clock, time };
            // Of one run's anchors, the one that gives the latest time is the nearest to the truth.
            let same_run =
                record.anchors.pop_if(|last| last.start.abs_diff(new.start) < 10 && report.run == self.report.run);
            record.anchors.push(same_run.filter(|last| last.date(report.clock) > time).unwrap_or(new));
            if record.anchors.len() > MAX_ANCHORS {
                record.anchors.remove(1);
            }
        }
        record.arrived = Ids(report.ids().intersection(&record.arrived.0));
        (record.bytes, record.heard, record.carried_by, record.is_blind) = (bytes, now, carried_by, is_blind);
        self.report = report;
        self.record.made = self.date(self.report.clock).max(made);
    }

    /// Returns whether any of them is new.
    pub fn note_arrived(&mut self, ids: &IdSet) -> bool {
        let before = self.record.arrived.0.len();
        self.record.arrived.0.merge(&self.report.ids().intersection(ids));
        self.record.arrived = self.record.arrived.cut(MAX_ARRIVED_RANGES);
        self.record.arrived.0.len() != before
    }

    pub fn key(&self) -> Option<PublicKey> {
        self.record.pinned.or(self.report.signer.map(|signer| signer.key))
    }

    pub fn signs_readings(&self) -> bool {
        self.report.signer.is_some_and(|signer| signer.signs_readings)
    }

    /// Asks the hub's own store which of the reported ids it has taken. `secret` is that of [`super::bundles`].
    pub fn look_for_arrivals(&mut self, store: &Store, secret: &str) -> bool {
        if self.missing() == 0 {
            return false;
        }
        let scope = self.key().filter(|_| self.signs_readings()).map(|key| format!("{secret}{key}"));
        let mut arrived = IdSet::default();
        for (run, counters) in self.report.ids().runs() {
            let (here, mut asked) =
                (scope.as_ref().map_or(run, |scope| Id { run, counter: 0 }.derived(scope).run), IdSet::default());
            asked.insert(here, counters.ranges());
            let standing = store.standing(&asked);
            let taken = [&standing.held, &standing.confirmed, &standing.rejected]
                .into_iter()
                .filter_map(|ids| ids.counters(here));
            taken.for_each(|counters| arrived.insert(run, counters.ranges()));
        }
        self.note_arrived(&arrived)
    }

    pub fn missing(&self) -> u64 {
        self.report.backlog.iter().fold(0, |sum: u64, span| sum.saturating_add(span.missing(&self.record.arrived.0)))
    }

    pub fn lost(&self) -> u64 {
        self.report.lost.values().fold(0, |sum: u64, count| sum.saturating_add(*count))
    }

    /// The earliest time at which the node's store can have shown `clock`.
    fn date(&self, clock: u64) -> Option<i64> {
        self.record.anchors.iter().filter(|anchor| anchor.start < clock).map(|anchor| anchor.date(clock)).max()
    }

    pub fn complete_until(&self) -> Option<i64> {
        if let Some(replaced) = self.record.replaced {
            return replaced.complete_until;
        }
        let made = self.record.made.filter(|_| !self.record.is_blind)?;
        let mut open = self.report.backlog.iter().filter(|span| span.missing(&self.record.arrived.0) > 0);
        let with_margin =
            |queued: i64| queued.saturating_sub(INTAKE_TIME).max(self.record.before.unwrap_or(0).min(queued));
        open.try_fold(made, |until, span| Some(until.min(with_margin(self.date(span.since)?))))
    }

    /// Adds the latest report to the history.
    pub fn sample(&mut self, name: &str, state: NodeState, changes: &mut Vec<Change>) {
        let (time, condition) = (self.record.made.unwrap_or(self.record.heard), &self.report.condition);
        let (queued, used_bytes, missing, lost) = (condition.queued, condition.used_bytes, self.missing(), self.lost());
        let mut newest = self.history.iter().rev();
        let replaces = newest.next().zip(newest.next()).is_some_and(|(last, before)| {
            last.time.saturating_sub(before.time) < HISTORY_STEP
                && [last, before].iter().all(|old| (old.state, old.lost) == (state, lost))
        });
        if replaces {
            self.history.pop_back();
        } else if self.history.len() >= MAX_HISTORY {
            self.history.pop_front();
        }
        self.history.push_back(Sample {
            time,
            state,
            queued,
            missing,
            lost,
            used_bytes,
            lost_after: self.record.before,
        });
        changes.push(saved::put(&history_key(name), &self.history));
    }
}

impl Anchor {
    fn date(&self, clock: u64) -> i64 {
        self.time.saturating_add(at_least(clock.wrapping_sub(self.clock) as i64))
    }
}
