//! The last hour's counts, in memory, for the page's charts and for how long the store will last.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
};

use axum::{Extension, Json, extract::Query};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use waystation_adapters::api::uplink::State;
use waystation_store::{Exit, QueueKind, WhenFull};

use super::Recorder;
use crate::status::Registry;

const HOUR: u64 = 3600;
const POINTS: u64 = 120;
/// The intake rate is the higher of the mean over the last hour and over this many seconds, so a surge shows quickly.
const RECENT: u64 = 300;

/// Counts, keyed by the second of uptime at which they were sampled. A second with no change has no entry.
#[derive(Default)]
pub struct History(VecDeque<(u64, Counts)>);

#[derive(Default, PartialEq)]
pub struct Counts {
    used_bytes: u64,
    /// The sum of all increases in `used_bytes`.
    written_bytes: u64,
    accepted: u64,
    refused: u64,
    uplinks: Vec<UplinkCounts>,
}

#[derive(PartialEq)]
struct UplinkCounts {
    name: String,
    queued: u64,
    delivered: u64,
    online: bool,
}

#[derive(Deserialize)]
pub struct Span {
    seconds: Option<u64>,
}

/// Each list has one value per step, oldest first, going back no further than startup.
#[derive(Serialize, JsonSchema)]
pub struct Charts {
    step_s: u64,
    /// Messages a second.
    accepted: Vec<f64>,
    refused: Vec<f64>,
    used_bytes: Vec<u64>,
    uplinks: BTreeMap<String, UplinkCharts>,
    /// What the store may still take: the rest of `max_size`, or the disk's free space if that is less.
    room_bytes: u64,
    /// Seconds until that room is used up, if intake continues at its rate and nothing leaves. Null without intake.
    full_in_s: Option<u64>,
    /// Whether a full store deletes its oldest messages, instead of refusing new ones.
    drops_oldest: bool,
}

#[derive(Serialize, JsonSchema)]
struct UplinkCharts {
    /// The maximum within the step.
    queued: Vec<u64>,
    /// Messages a second.
    delivered: Vec<f64>,
    /// Whether the uplink was online at any time within the step.
    online: Vec<bool>,
}

impl Counts {
    /// Samples the counts without reading the disk.
    pub fn take(registry: &Registry) -> Self {
        let store = &registry.broker.store;
        let uplinks = registry.uplinks.read();
        let uplinks = uplinks.iter().map(|(name, uplink)| {
            let (stats, online) = (store.queue(QueueKind::Uplink, name).stats(), uplink.health().0 == State::Online);
            UplinkCounts { name: name.clone(), queued: stats.held, delivered: stats.left(Exit::Confirmed), online }
        });
        let mut counts = Self { used_bytes: store.usage().used_bytes, uplinks: uplinks.collect(), ..Self::default() };
        let (listeners, sources) = (registry.listeners.read(), registry.sources.read());
        let of_sources = sources.values().map(|source| source.ingress.stats());
        for stats in listeners.values().map(|listener| listener.ingress.stats()).chain(of_sources) {
            counts.accepted += stats.accepted;
            counts.refused += stats.refused.iter().map(|(_, count)| count).sum::<u64>();
        }
        counts
    }

    fn uplink(&self, name: &str) -> Option<&UplinkCounts> {
        self.uplinks.iter().find(|uplink| uplink.name == name)
    }
}

impl History {
    pub fn record(&mut self, now: u64, mut counts: Counts) {
        if let Some((_, last)) = self.0.back() {
            counts.written_bytes = last.written_bytes + counts.used_bytes.saturating_sub(last.used_bytes);
            if *last == counts {
                return;
            }
        }
        self.0.push_back((now, counts));
        // Keep one entry older than an hour, as the state at the start of the hour.
        while self.0.get(1).is_some_and(|(at, _)| at + HOUR <= now) {
            self.0.pop_front();
        }
    }

    /// The counts as they were at `from`, and then each change up to `to`.
    fn between(&self, from: u64, to: u64) -> Vec<&Counts> {
        let after = |time: u64| self.0.partition_point(|(at, _)| *at <= time).max(1).min(self.0.len());
        self.0.range(after(from).saturating_sub(1)..after(to)).map(|(_, counts)| counts).collect()
    }

    fn full_in(&self, now: u64, room: u64) -> Option<u64> {
        let at_rate_of = |span: u64| {
            let (span, counts) = (span.min(now), self.between(now.saturating_sub(span), now));
            room.saturating_mul(span.max(1)).checked_div(rise(&counts, |counts| Some(counts.written_bytes)))
        };
        [RECENT, HOUR].into_iter().filter_map(at_rate_of).min()
    }

    fn charts(&self, now: u64, seconds: u64, room_bytes: u64, drops_oldest: bool) -> Charts {
        let step_s = seconds.clamp(1, HOUR).div_ceil(POINTS);
        // Align to whole steps, so that a chart scrolls without changing shape.
        let last = now / step_s;
        let steps: Vec<Vec<&Counts>> = (last.saturating_sub(seconds.min(HOUR) / step_s)..last)
            .map(|step| self.between(step * step_s, (step + 1) * step_s))
            .collect();
        let rates = |read: &dyn Fn(&Counts) -> Option<u64>| {
            steps.iter().map(|step| (rise(step, read) as f64 / step_s as f64 * 1e3).round() / 1e3).collect()
        };
        let peaks = |read: &dyn Fn(&Counts) -> Option<u64>| -> Vec<u64> {
            let peak =
                |step: &Vec<&Counts>| step.iter().skip(usize::from(step.len() > 1)).filter_map(|c| read(c)).max();
            steps.iter().map(|step| peak(step).unwrap_or(0)).collect()
        };
        let uplink = |UplinkCounts { name, .. }: &UplinkCounts| {
            let online = peaks(&|counts| Some(counts.uplink(name)?.online.into()));
            let charts = UplinkCharts {
                queued: peaks(&|counts| Some(counts.uplink(name)?.queued)),
                delivered: rates(&|counts| Some(counts.uplink(name)?.delivered)),
                online: online.into_iter().map(|online| online > 0).collect(),
            };
            (name.clone(), charts)
        };
        Charts {
            step_s,
            accepted: rates(&|counts| Some(counts.accepted)),
            refused: rates(&|counts| Some(counts.refused)),
            used_bytes: peaks(&|counts| Some(counts.used_bytes)),
            uplinks: self.0.back().into_iter().flat_map(|(_, counts)| &counts.uplinks).map(uplink).collect(),
            room_bytes,
            full_in_s: self.full_in(now, room_bytes),
            drops_oldest,
        }
    }
}

/// The total increase of a counter. A reload may reset the counter, and that drop counts as zero.
fn rise(counts: &[&Counts], read: impl Fn(&Counts) -> Option<u64>) -> u64 {
    counts.iter().zip(counts.iter().skip(1)).filter_map(|(a, b)| Some(read(b)?.saturating_sub(read(a)?))).sum()
}

pub async fn show(Extension(recorder): Extension<Arc<Recorder>>, Query(span): Query<Span>) -> Json<Charts> {
    let store = &recorder.registry.broker.store;
    let (usage, disk) = (store.usage(), rustix::fs::statvfs(&recorder.store_path));
    let free = disk.map_or(u64::MAX, |disk| disk.f_bavail.saturating_mul(disk.f_frsize));
    let room = usage.max_bytes.saturating_sub(usage.used_bytes).min(free);
    let (now, drops_oldest) = (store.uptime().as_secs(), recorder.when_full == WhenFull::DropOldest);
    Json(recorder.history.lock().charts(now, span.seconds.unwrap_or(HOUR), room, drops_oldest))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Ten messages of 100 bytes a second, and a train that empties the store every ten minutes.
    fn busy(seconds: u64) -> History {
        let mut history = History::default();
        for now in 0..=seconds {
            history.record(now, Counts { used_bytes: now % 600 * 1000, accepted: now * 10, ..Counts::default() });
        }
        history
    }

    #[test]
    fn a_day_leaves_an_hour_and_idle_seconds_leave_nothing() {
        let (history, mut idle) = (busy(86_400), History::default());
        assert_eq!(history.0.len() as u64, HOUR + 1);
        assert_eq!(history.charts(86_400, u64::MAX, 0, false).accepted, [10.0; POINTS as usize]);
        (0..5000).for_each(|now| idle.record(now, Counts::default()));
        assert_eq!((idle.0.len(), idle.full_in(5000, 1000)), (1, None));
    }

    #[test]
    fn time_until_full_does_not_count_on_the_next_train() {
        assert_eq!(busy(4100).full_in(4100, 1_000_000), Some(1000));
    }
}
