//! The responses of `/api/fleet`.

use std::{collections::BTreeMap, time::Duration};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use waystation_adapters::common::envelope::format_time;

use super::{commands::CommandView, node::Node};
use crate::fleet::{
    release::ReleaseView,
    report::{Condition, NodeState, Problem},
};

/// A loss is a problem for this long, in milliseconds.
const LOSS_IS_NEWS: i64 = 86_400_000;
const MAX_LOSSES: usize = 8;
const WAYS_OUT: [&str; 6] = ["expired", "evicted", "released", "purged", "damaged", "dead"];

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct FleetView {
    /// The hub's time.
    pub now: String,
    /// The worst of the nodes' states.
    pub state: NodeState,
    pub nodes: BTreeMap<String, NodeView>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct NodeView {
    pub state: NodeState,
    #[serde(flatten)]
    pub condition: Condition,
    /// When its latest report was made, or else when it came.
    pub reported_at: String,
    pub heard_at: String,
    /// When the first report that the hub has was made.
    pub known_since: String,
    /// The gateway that brought the report. Null if the node did.
    pub carried_by: Option<String>,
    pub restarts: u64,
    /// Its public key, if it signs its reports.
    pub key: Option<String>,
    pub pinned: bool,
    /// It is a train whose credential was revoked.
    pub revoked: bool,
    /// All that it queued for `via` before this time has arrived, or is in `lost`.
    pub complete_until: Option<String>,
    /// Why `complete_until` is null, or stands still.
    pub unknown: Option<String>,
    /// Messages that it has reported as queued, and that have neither arrived nor been lost.
    pub missing: u64,
    /// Those that will not come, by the way that they left.
    pub lost: BTreeMap<String, u64>,
    /// The latest losses, each with the time in which its messages may have been queued.
    pub losses: Vec<Loss>,
    /// The newest release that was pushed to it.
    pub release: Option<ReleaseView>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Loss {
    pub from: String,
    pub to: String,
    pub messages: u64,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct NodeDetail {
    #[serde(flatten)]
    pub node: NodeView,
    /// Oldest first.
    pub history: Vec<HistoryPoint>,
    /// Newest first.
    pub commands: Vec<CommandView>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct HistoryPoint {
    pub time: String,
    pub state: NodeState,
    pub queued: u64,
    pub missing: u64,
    pub lost: u64,
    pub used_bytes: u64,
}

fn length(millis: i64) -> humantime::FormattedDuration {
    let seconds = millis.max(0) as u64 / 1000;
    let unit = [86_400 * 3, 3600 * 3, 180].into_iter().zip([86_400, 3600, 60]).find(|(least, _)| seconds >= *least);
    humantime::format_duration(Duration::from_secs(unit.map_or(seconds, |(_, unit)| seconds / unit * unit)))
}

pub fn state_of(problems: &[Problem]) -> NodeState {
    problems.iter().map(|problem| problem.level).max().unwrap_or_default()
}

impl Node {
    /// From, to and how many, oldest first.
    fn losses(&self) -> Vec<(i64, i64, u64)> {
        let mut before = 0;
        let grown = self.history.iter().filter_map(|sample| {
            let (from, lost) =
                (sample.lost_after.unwrap_or(self.record.first_heard), std::mem::replace(&mut before, sample.lost));
            (sample.lost > lost).then(|| (from, sample.time, sample.lost - lost))
        });
        grown.collect()
    }

    /// The hub's findings and the node's own, worst first.
    pub(super) fn problems(&self, name: &str, now: i64, silent_after: Duration) -> Vec<Problem> {
        let (record, limit, mut problems) = (&self.record, silent_after.as_millis() as i64, Vec::new());
        let (quiet, missing) = (now.saturating_sub(record.heard), self.missing());
        let behind = now.saturating_sub(self.complete_until().unwrap_or(record.first_heard));
        if quiet > limit {
            let advice = match &*self.report.condition.role {
                "train" => "check its power and its uplink; if it has been taken out of service, forget it",
                _ => "if trains have passed it, check its power and its Wi-Fi; if it has been removed, forget it",
            };
            problems.push(Problem::new(NodeState::Silent, format!("no report for {}", length(quiet)), advice));
        } else if missing > 0 && behind > limit && record.replaced.is_none() && !record.is_blind {
            let what = format!("messages have not arrived: {missing}, the oldest for {}", length(behind));
            let advice =
                "a train may be lost or offline, or stops too short; the station sends again after resend_after";
            problems.push(Problem::new(NodeState::Warning, what, advice));
        }
        let forget = format!("`waystation fleet forget {name}`");
        problems.extend(record.replaced.map(|replaced| match replaced.are_twins {
            true => Problem::new(
                NodeState::Critical,
                "two machines report under this name",
                format!("give one of them another `node`, and then run {forget}"),
            ),
            false => Problem::new(
                NodeState::Warning,
                "its card was replaced, or two machines report under this name",
                format!("what the earlier card held is unknown; import it if you can, and then run {forget}"),
            ),
        }));
        if record.forged.is_some_and(|at| now.saturating_sub(at) < LOSS_IS_NEWS) {
            let advice =
                format!("if its card was replaced, run {forget} and pin it again; otherwise a train is forging");
            problems.push(Problem::new(
                NodeState::Critical,
                "something came in its name that its pinned key has not signed",
                advice,
            ));
        }
        let recent = self.losses().into_iter().filter(|(_, to, _)| now.saturating_sub(*to) < LOSS_IS_NEWS);
        let recent = recent.fold(0, |sum: u64, (.., count)| sum.saturating_add(count)).min(self.lost());
        if recent > 0 {
            let advice =
                "`lost` says how: evicted needs more store or more trains, expired a longer ttl, damaged a new card";
            problems.push(Problem::new(
                NodeState::Warning,
                format!("messages were lost in the last day: {recent}"),
                advice,
            ));
        }
        // Only the hub can say that a node is silent.
        let own = self.report.condition.problems.iter().cloned();
        problems.extend(own.map(|problem| Problem { level: problem.level.min(NodeState::Critical), ..problem }));
        problems.sort_by_key(|problem| std::cmp::Reverse(problem.level));
        problems
    }

    pub(super) fn view(&self, name: &str, now: i64, silent_after: Duration, trains: &super::Trains) -> NodeView {
        let (record, problems, until) = (&self.record, self.problems(name, now, silent_after), self.complete_until());
        let unknown = match until {
            _ if record.replaced.is_some() => Some("another store has reported under its name"),
            Some(_) => None,
            None if record.is_blind => Some("its messages pass a gateway that takes them for good, and is not the hub"),
            None if record.made.is_none() => Some("the train was restarted, and cannot say when it took the report"),
            None => Some("messages are missing from a start whose time is not known"),
        };
        let losses = self.losses().into_iter().rev().take(MAX_LOSSES).rev();
        let none = WAYS_OUT.map(|way| (way.to_owned(), 0));
        NodeView {
            state: state_of(&problems),
            condition: Condition { problems, ..self.report.condition.clone() },
            reported_at: format_time(record.made.unwrap_or(record.heard)),
            heard_at: format_time(record.heard),
            known_since: format_time(record.first_heard),
            carried_by: record.carried_by.clone(),
            key: self.key().map(|key| key.to_string()),
            pinned: record.pinned.is_some(),
            revoked: trains.is_revoked(name),
            restarts: self.report.starts.saturating_sub(1),
            complete_until: until.map(format_time),
            unknown: unknown.map(String::from),
            missing: self.missing(),
            release: None,
            lost: none.into_iter().chain(self.report.lost.clone()).collect(),
            losses: losses
                .map(|(from, to, messages)| Loss { from: format_time(from), to: format_time(to), messages })
                .collect(),
        }
    }

    pub(super) fn history(&self) -> Vec<HistoryPoint> {
        let points = self.history.iter().map(|sample| HistoryPoint {
            time: format_time(sample.time),
            state: sample.state,
            queued: sample.queued,
            missing: sample.missing,
            lost: sample.lost,
            used_bytes: sample.used_bytes,
        });
        points.collect()
    }
}
