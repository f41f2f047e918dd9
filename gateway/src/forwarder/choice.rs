//! Decides which of an uplink's paths carries each priority. This module uses no socket and no clock.
//!
//! A priority is on one path at a time, and moves only when that path has no message of that priority in flight.
//! Switching paths therefore preserves message order.
//!
//! A handover is one of the paths, and is up while a train accepts messages. A train may be offline for hours, so the
//! best other path that is up also sends high priority, and the messages that have waited in a train's custody.

use std::time::Duration;

use waystation_adapters::api::handover::PathState;
use waystation_store::{Offer, Priorities, Priority};

use crate::config::Select;

/// At the start, a better path has this long to connect before a worse one is used.
const HEAD_START: Duration = Duration::from_secs(2);
/// A path that has failed must stay connected for this long before it takes over from a working path. The time doubles
/// with each failure, until the path has carried traffic for [`FAILURES_RESET_AFTER`] without failing.
const HOLD_OFF: Duration = Duration::from_secs(2);
const MAX_HOLD_OFF: Duration = Duration::from_secs(120);
const FAILURES_RESET_AFTER: Duration = Duration::from_secs(60);
/// A path is measured over this long.
const SAMPLE_TIME: Duration = Duration::from_secs(1);
/// A path becomes the leader when its cost is below this fraction of the leader's in two consecutive samples.
const MARGIN: f64 = 0.7;
/// Added to the busy time whenever a path starts from idle, so that tiny latency differences do not switch paths.
const NOISE: Duration = Duration::from_millis(5);

/// A path's performance in its last sample.
#[derive(Debug, Clone, Copy, Default)]
pub struct Measure {
    pub confirm_time: Duration,
    /// Throughput over the time in which the path had messages in flight.
    pub bytes_per_s: f64,
    /// Seconds of waiting per byte. This reflects confirmation time under light load, and throughput under heavy load.
    cost: f64,
}

#[derive(Default)]
struct Sample {
    began: Option<Duration>,
    /// The start of the in-flight time that has not yet been added to `busy`.
    busy_since: Option<Duration>,
    busy: Duration,
    starts: u32,
    bytes: usize,
    batches: u32,
    confirm_times: Duration,
}

#[derive(Default)]
pub struct Path {
    pub name: String,
    least: Priority,
    /// `None` until its first connection has succeeded or failed.
    up: Option<bool>,
    failures: u32,
    /// The earliest time at which this path may take over from a working path.
    hold_off_until: Duration,
    carrying_since: Option<Duration>,
    sample: Sample,
    pub measure: Option<Measure>,
    probe_at: Duration,
    wins: u32,
}

pub struct Choice {
    select: Select,
    probe_every: Duration,
    pub paths: Vec<Path>,
    /// By priority: the path that should carry it (`chosen`), and the path with its messages in flight (`holder`).
    chosen: [Option<usize>; 3],
    holder: [Option<usize>; 3],
    /// Which path is the handover, and the priorities whose receipts are overdue.
    handover: Option<usize>,
    overdue: Priorities,
    /// By priority: the best path other than the handover.
    direct: [Option<usize>; 3],
    /// Under [`Select::Fastest`]: the best path so far, and the path being measured against it.
    leader: usize,
    probing: Option<usize>,
    /// The path that the bulk of the traffic takes, and why.
    pub in_use: Option<(usize, String)>,
}

impl Choice {
    /// `paths` gives each path's name and minimum priority. All times are measured from this call.
    pub fn new(select: Select, probe_every: Duration, paths: impl IntoIterator<Item = (String, Priority)>) -> Self {
        let paths = paths.into_iter().map(|(name, least)| Path { name, least, ..Path::default() }).collect();
        Self {
            select,
            probe_every,
            paths,
            chosen: [None; 3],
            holder: [None; 3],
            handover: None,
            overdue: Priorities::NONE,
            direct: [None; 3],
            leader: 0,
            probing: None,
            in_use: None,
        }
    }

    /// Marks the handover path. It starts as down, so that other paths do not wait for a train at startup.
    pub fn with_handover(mut self, handover: Option<usize>) -> Self {
        handover.inspect(|at| self.paths[*at].up = Some(false));
        Self { handover, ..self }
    }

    /// Updates the handover's state. A train leaving is not a failure, so a handover has no hold-off.
    pub fn handover_is(&mut self, state: PathState) {
        if let Some(at) = self.handover {
            self.paths[at].up = Some(state.is_up);
            self.overdue = state.overdue;
            self.holds(at, state.in_flight);
        }
    }

    /// What a path may take from the queue now, in custody or not.
    pub fn offer(&self, at: usize) -> Offer {
        let parked = Priorities::of(|priority| {
            let awaits_receipt = self.is_handed_over(priority) && !self.overdue.contains(priority);
            self.handover.is_some() && self.direct[priority as usize] == Some(at) && !awaits_receipt
        });
        Offer { ready: self.allowed(at), parked }
    }

    fn is_handed_over(&self, priority: Priority) -> bool {
        self.handover.is_some() && self.chosen[priority as usize] == self.handover
    }

    /// What a path may take of the messages that are in nobody's custody.
    pub fn allowed(&self, at: usize) -> Priorities {
        Priorities::of(|priority| {
            // High priority is never sent on a path that is being probed.
            let probe = self.probing.filter(|probe| priority < Priority::High && self.paths[*probe].least <= priority);
            probe.or(self.chosen[priority as usize]) == Some(at)
                && self.holder[priority as usize].is_none_or(|holder| holder == at)
        })
    }

    /// Limits a path to this priority and above.
    pub fn set_least(&mut self, at: usize, least: Priority) {
        self.paths[at].least = least;
    }

    /// Whether another path is up and could take this path's messages.
    pub fn has_fallback(&self, at: usize) -> bool {
        self.paths.iter().enumerate().any(|(other, path)| other != at && path.up == Some(true))
    }

    pub fn connected(&mut self, at: usize, now: Duration) {
        let path = &mut self.paths[at];
        let hold_off = path.failures.checked_sub(1).map(|more| (HOLD_OFF * (1 << more.min(8))).min(MAX_HOLD_OFF));
        if path.up.replace(true) != Some(true) {
            path.hold_off_until = now + hold_off.unwrap_or_default();
        }
    }

    /// Records a failure. A lost connection and the failed reconnects after it count as one failure.
    pub fn failed(&mut self, at: usize) {
        let path = &mut self.paths[at];
        path.failures += u32::from(path.up.replace(false) != Some(false));
        (path.carrying_since, path.sample, path.wins) = (None, Sample::default(), 0);
        self.probing.take_if(|probe| *probe == at);
    }

    /// Records the priorities for which a path holds leases.
    pub fn holds(&mut self, at: usize, held: Priorities) {
        for priority in Priority::ALL {
            // A direct path that resends messages in custody does not block the handover.
            let takes_it = !self.is_handed_over(priority) || self.handover == Some(at);
            let holder = &mut self.holder[priority as usize];
            if !held.contains(priority) {
                holder.take_if(|holder| *holder == at);
            } else if takes_it {
                holder.get_or_insert(at);
            }
        }
    }

    pub fn sent(&mut self, at: usize, now: Duration) {
        let sample = &mut self.paths[at].sample;
        sample.began.get_or_insert(now);
        sample.starts += u32::from(sample.busy_since.is_none());
        sample.busy_since.get_or_insert(now);
    }

    pub fn confirmed(&mut self, at: usize, bytes: usize, took: Duration, is_idle: bool, now: Duration) {
        let path = &mut self.paths[at];
        if now - *path.carrying_since.get_or_insert(now) >= FAILURES_RESET_AFTER {
            path.failures = 0;
        }
        let sample = &mut path.sample;
        sample.busy += now - std::mem::replace(&mut sample.busy_since, (!is_idle).then_some(now)).unwrap_or(now);
        (sample.bytes, sample.batches, sample.confirm_times) =
            (sample.bytes + bytes, sample.batches + 1, sample.confirm_times + took);
        if sample.began.is_some_and(|began| now - began >= SAMPLE_TIME) {
            self.end_sample(at, now);
        }
    }

    fn end_sample(&mut self, at: usize, now: Duration) {
        let path = &mut self.paths[at];
        let next = Sample { busy_since: path.sample.busy_since, ..Sample::default() };
        let Sample { busy, starts, bytes, batches, confirm_times, .. } = std::mem::replace(&mut path.sample, next);
        let measure = Measure {
            confirm_time: confirm_times / batches.max(1),
            bytes_per_s: bytes as f64 / busy.as_secs_f64().max(1e-6),
            cost: (busy + NOISE * starts).as_secs_f64() / bytes.max(1) as f64 * f64::from(1 + path.failures),
        };
        path.measure = Some(measure);
        if self.probing.take_if(|probe| *probe == at).is_some() {
            let has_won = self.paths[self.leader].measure.is_some_and(|leader| measure.cost < leader.cost * MARGIN);
            let path = &mut self.paths[at];
            (path.wins, path.probe_at) = if has_won { (path.wins + 1, now) } else { (0, now + self.probe_every) };
            // Each probe cancels one failure. Otherwise a path that is only probed would keep its penalty forever.
            path.failures = path.failures.saturating_sub(1);
            if path.wins == 2 {
                self.paths[self.leader].probe_at = now + self.probe_every;
                self.paths.iter_mut().for_each(|path| path.wins = 0);
                self.leader = at;
            }
            self.paths[self.leader].sample = Sample::default();
        } else if self.select == Select::Fastest && at == self.leader && self.probing.is_none() {
            // Probe right after the leader's sample, so that both paths are measured under the same load.
            let is_due = |path: &Path| {
                path.up == Some(true) && path.least < Priority::High && path.probe_at.max(path.hold_off_until) <= now
            };
            let others = self
                .paths
                .iter()
                .enumerate()
                .filter(|(other, path)| *other != at && Some(*other) != self.handover && is_due(path));
            self.probing = others.min_by_key(|(_, path)| path.probe_at).map(|(other, _)| other);
            self.probing.inspect(|probe| self.paths[*probe].sample = Sample::default());
        }
    }

    /// Recomputes the choice of paths, and returns when to call this again if no event occurs first.
    pub fn update(&mut self, now: Duration) -> Option<Duration> {
        let mut ranking: Vec<usize> = (0..self.paths.len()).collect();
        if self.select == Select::Fastest {
            let cost = |at: &usize| {
                if *at == self.leader { 0.0 } else { self.paths[*at].measure.map_or(f64::MAX, |measure| measure.cost) }
            };
            ranking.sort_by(|one, other| cost(one).total_cmp(&cost(other)));
            // The handover ranks last, since receipts take longer than any direct path's confirmations.
            ranking.sort_by_key(|at| Some(*at) == self.handover);
        }
        for priority in Priority::ALL {
            let (place, direct) = (priority as usize, ranking.iter().copied().filter(|at| Some(*at) != self.handover));
            self.direct[place] = self.best(priority, direct, self.direct[place], now);
            let urgent = self.direct[place].filter(|_| priority == Priority::High);
            self.chosen[place] = urgent.or(self.best(priority, ranking.iter().copied(), self.chosen[place], now));
        }
        let carrier =
            [Priority::Normal, Priority::High].into_iter().find_map(|priority| self.chosen[priority as usize]);
        if carrier != self.in_use.as_ref().map(|(at, _)| *at) {
            self.in_use = carrier.map(|at| (at, self.reason(at, &ranking)));
        }
        // A leader that has failed becomes leader again only by winning probes.
        self.leader = carrier.unwrap_or(self.leader);
        self.probing.take_if(|probe| *probe == self.leader);
        let times = self.paths.iter().map(|path| if path.up.is_some() { path.hold_off_until } else { HEAD_START });
        times.filter(|time| *time > now).min()
    }

    /// The first path in `ranking` that is up and accepts the priority. A path in its hold-off is chosen only if it is
    /// `in_use` or no other path qualifies.
    fn best(
        &self,
        priority: Priority,
        ranking: impl Iterator<Item = usize> + Clone,
        in_use: Option<usize>,
        now: Duration,
    ) -> Option<usize> {
        let is_up = |at: &usize| self.paths[*at].up == Some(true);
        let is_awaited = |at: &usize| self.paths[*at].up.is_none() && now < HEAD_START;
        let mut fit = ranking.filter(|at| self.paths[*at].least <= priority && (is_up(at) || is_awaited(at)));
        let trusted = fit.clone().find(|at| Some(*at) == in_use || self.paths[*at].hold_off_until <= now);
        trusted.or_else(|| fit.next()).filter(is_up)
    }

    fn reason(&self, at: usize, ranking: &[usize]) -> String {
        let (path, before) = (&self.paths[at], self.in_use.as_ref().map(|(before, _)| &self.paths[*before]));
        let passed = ranking.iter().take_while(|other| **other != at).map(|other| &self.paths[*other]);
        let excuse = |other: &Path| match other.up {
            _ if other.least > path.least => {
                format!("{:?} takes only {} priority and above", other.name, other.least.name())
            }
            Some(true) => format!("{:?} has failed lately", other.name),
            _ => format!("{:?} is down", other.name),
        };
        let excuses: Vec<String> = passed.map(excuse).collect();
        let figures = |measure: Measure| {
            format!("{:.0} ms and {:.0} B/s", measure.confirm_time.as_secs_f64() * 1e3, measure.bytes_per_s)
        };
        match (self.select, path.measure, before.and_then(|before| Some((&before.name, before.measure?)))) {
            _ if !excuses.is_empty() => excuses.join(", "),
            _ if self.handover == Some(at) => "a train is in contact".into(),
            (Select::Fastest, Some(own), Some((name, other))) => {
                format!("it is faster: {}, against {} on {name:?}", figures(own), figures(other))
            }
            (Select::Fastest, ..) => "it is the first, and no other has been measured as faster".into(),
            (Select::Order, ..) => "it is the preferred path".into(),
        }
    }
}

#[cfg(test)]
mod tests;
