//! The status, cut down to what a report has room for.

use std::collections::VecDeque;

use waystation_adapters::{api::uplink::State, common::envelope::format_time};

use super::Status;
use crate::fleet::report::{
    Condition,
    NodeState::{Critical, Warning},
    Problem, UplinkCondition,
};

/// In characters.
const MAX_CAUSE: usize = 120;
const TREND_S: u64 = 3600;
const DAY_S: u64 = 86_400;

/// How the store has been filling: its size at each report of the last hour, since it last shrank.
#[derive(Default)]
pub struct Trend(VecDeque<(u64, u64)>);

impl Trend {
    fn full_in_s(&mut self, Status { uptime_s: now, store, .. }: &Status) -> Option<u64> {
        self.0.retain(|(at, used)| at + TREND_S >= *now && *used <= store.used_bytes);
        if self.0.back().is_none_or(|(at, _)| at + 10 <= *now) {
            self.0.push_back((*now, store.used_bytes));
        }
        // The journal grows by blocks, so a few of them show no rate.
        let (since, before) =
            self.0.front().filter(|(at, used)| at + 60 <= *now && used + (16 << 10) < store.used_bytes)?;
        let left = store.max_bytes.saturating_sub(store.used_bytes);
        Some((left as f64 * (now - since) as f64 / (store.used_bytes - before) as f64) as u64)
    }
}

fn short(text: &str) -> String {
    text.chars().take(MAX_CAUSE).collect()
}

impl Status {
    pub fn condition(&self, via: &str, is_train: bool, trend: &mut Trend) -> Condition {
        let uplinks = self.uplinks.iter().filter(|(_, uplink)| uplink.state != State::Removed || uplink.queued > 0);
        let uplinks = uplinks.map(|(name, uplink)| {
            let (budget_bytes, budget_used) = uplink.budget.as_ref().map(|budget| (budget.bytes, budget.used)).unzip();
            let state = serde_json::json!(uplink.state).as_str().unwrap_or_default().into();
            (name.clone(), UplinkCondition { state, queued: uplink.queued, budget_bytes, budget_used })
        });
        let dead = self.uplinks.values().map(|uplink| uplink.dead).sum();
        let mut condition = Condition {
            takes_releases: None,
            role: if is_train { "train" } else { "station" }.into(),
            version: self.version.clone(),
            problems: Vec::new(),
            queued: self.uplinks.get(via).map_or(0, |uplink| uplink.queued),
            dead,
            used_bytes: self.store.used_bytes,
            max_bytes: self.store.max_bytes,
            full_in_s: if self.store.refusing.is_some() { Some(0) } else { trend.full_in_s(self) },
            clock_error_s: None,
            alarms: self.alarms_raised.values().sum(),
            silent_devices: self.devices.silent,
            uplinks: uplinks.collect(),
        };
        condition.problems = self.problems(&condition);
        condition
    }

    fn problems(&self, Condition { dead, full_in_s, alarms, used_bytes, max_bytes, .. }: &Condition) -> Vec<Problem> {
        let (mut problems, more_room) = (Vec::new(), "send more trains, or raise store.max_size");
        match (&self.store.refusing, full_in_s) {
            (Some(cause), _) => {
                problems.push(Problem::new(Critical, format!("it refuses messages: {}", short(cause)), more_room))
            }
            (_, Some(seconds)) if *seconds < DAY_S && *used_bytes > max_bytes / 2 => {
                problems.push(Problem::new(Critical, format!("the store is full in {} min", seconds / 60), more_room));
            }
            _ if *used_bytes > max_bytes / 5 * 4 => {
                problems.push(Problem::new(Warning, "the store is over 80% full", more_room))
            }
            _ => {}
        }
        if self.store.exits.values().any(|exits| exits.get("damaged").is_some_and(|count| *count > 0)) {
            problems.push(Problem::new(Critical, "the card has damaged messages", "replace the card"));
        }
        for (name, uplink) in &self.uplinks {
            let cause = short(uplink.last_error.as_deref().unwrap_or_default());
            match uplink.state {
                State::Blocked => problems.push(Problem::new(
                    Warning,
                    format!("uplink {name} is blocked: {cause}"),
                    "mend its far end, or raise its budget",
                )),
                State::Removed if uplink.queued > 0 => {
                    problems.push(Problem::new(
                        Warning,
                        format!("messages wait for the removed uplink {name}: {}", uplink.queued),
                        "run `waystation queue move` there",
                    ));
                }
                _ => {}
            }
        }
        for (name, source) in &self.sources {
            let advice = short(source.advice.as_deref().unwrap_or_default());
            problems.extend(
                source
                    .last_error
                    .iter()
                    .map(|cause| Problem::new(Warning, format!("source {name}: {}", short(cause)), &advice)),
            );
        }
        if *dead > 0 {
            problems.push(Problem::new(Warning, format!("dead letters: {dead}"), "see `waystation dead list` there"));
        }
        if let Some(first) = self.alarms.first() {
            let what =
                format!("raised alarms: {alarms}, first {}", short(&format!("{} on {}", first.alarm, first.topic)));
            problems.push(Problem::new(Warning, what, "look at that sensor's readings"));
        }
        // A device that has been offline for a week has most likely been removed.
        let week_ago = format_time(jiff::Timestamp::now().as_millisecond() - 7 * DAY_S as i64 * 1000);
        if let Some(first) =
            self.devices.silent_devices.iter().find(|device| device.online || device.last_seen > week_ago)
        {
            let what = format!("silent devices: {}, last {}", self.devices.silent, short(&first.name));
            problems.push(Problem::new(Warning, what, "check its power and its sensor"));
        }
        problems
    }
}
