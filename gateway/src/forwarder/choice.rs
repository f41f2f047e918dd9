//! Which of an uplink's paths carries each priority. It owns no socket and no clock.
//!
//! A priority is on one path at a time, and moves only when that path has nothing of it in flight. So a switch keeps
//! the order.
//!
//! A handover is one of the paths, and is up while a train takes messages. A train may be offline for hours, so the best
//! other path that is up also takes high priority, and whatever has waited in custody.

use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;
use waystation_adapters::handover::PathState;
use waystation_store::{Offer, Priorities, Priority};

/// At the start, a better path has this long to connect before a worse one is used.
const HEAD_START: Duration = Duration::from_secs(2);
/// A path that has failed must stay connected for this long before it takes over from one that works. It doubles
/// with each failure, until the path has carried traffic for [`FORGIVEN_AFTER`] without one.
const HOLD_OFF: Duration = Duration::from_secs(2);
const MAX_HOLD_OFF: Duration = Duration::from_secs(120);
const FORGIVEN_AFTER: Duration = Duration::from_secs(60);
/// A path is measured over this long.
const STINT: Duration = Duration::from_secs(1);
/// A path takes the lead by costing less than this share of the leader's, twice running.
const MARGIN: f64 = 0.7;
/// Added to each confirmation from idle, so that differences too small to matter decide nothing.
const NOISE: Duration = Duration::from_millis(5);

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Select {
    /// The first path that works.
    #[default]
    Order,
    /// The path that confirms fastest.
    Fastest,
}

/// What a path did in its last stint.
#[derive(Debug, Clone, Copy, Default)]
pub struct Measure {
    pub confirm_time: Duration,
    /// While it had something in flight.
    pub bytes_per_s: f64,
    /// Seconds of waiting for each byte. That is the confirmation time under light load, and the throughput under
    /// heavy.
    cost: f64,
}

#[derive(Default)]
struct Stint {
    began: Option<Duration>,
    /// Since when it has had something in flight, as far as `busy` does not cover that.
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
    /// From when it may take over from a path that works.
    trusted_at: Duration,
    carrying_since: Option<Duration>,
    stint: Stint,
    pub measure: Option<Measure>,
    probe_at: Duration,
    wins: u32,
}

pub struct Choice {
    select: Select,
    probe_every: Duration,
    pub paths: Vec<Path>,
    /// By priority: the path that should carry it, and the one that has some of it in flight.
    chosen: [Option<usize>; 3],
    holder: [Option<usize>; 3],
    /// Which path is the handover, and the priorities whose receipts are overdue.
    handover: Option<usize>,
    overdue: Priorities,
    /// By priority: the best path but the handover.
    direct: [Option<usize>; 3],
    /// Under [`Select::Fastest`], the best so far and the one that is being measured against it.
    leader: usize,
    probing: Option<usize>,
    /// The path that the bulk of the traffic takes, and why.
    pub in_use: Option<(usize, String)>,
}

impl Choice {
    /// Each path has its name and its least priority. Times count from now.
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

    /// No train is waited for at the start.
    pub fn with_handover(mut self, handover: Option<usize>) -> Self {
        handover.inspect(|at| self.paths[*at].up = Some(false));
        Self { handover, ..self }
    }

    /// A train that comes and goes is no failure, so a handover is used as soon as it is up.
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
            // An alarm does not wait on an experiment.
            let probe = self.probing.filter(|probe| priority < Priority::High && self.paths[*probe].least <= priority);
            probe.or(self.chosen[priority as usize]) == Some(at)
                && self.holder[priority as usize].is_none_or(|holder| holder == at)
        })
    }

    /// Whether another path could take what this one holds.
    pub fn has_stand_in(&self, at: usize) -> bool {
        self.paths.iter().enumerate().any(|(other, path)| other != at && path.up == Some(true))
    }

    pub fn connected(&mut self, at: usize, now: Duration) {
        let path = &mut self.paths[at];
        let hold_off = path.failures.checked_sub(1).map(|more| (HOLD_OFF * (1 << more.min(8))).min(MAX_HOLD_OFF));
        if path.up.replace(true) != Some(true) {
            path.trusted_at = now + hold_off.unwrap_or_default();
        }
    }

    /// Attempts to connect count as one failure together with the loss of the connection.
    pub fn failed(&mut self, at: usize) {
        let path = &mut self.paths[at];
        path.failures += u32::from(path.up.replace(false) != Some(false));
        (path.carrying_since, path.stint, path.wins) = (None, Stint::default(), 0);
        self.probing.take_if(|probe| *probe == at);
    }

    /// The priorities of which a path has leases.
    pub fn holds(&mut self, at: usize, held: Priorities) {
        for priority in Priority::ALL {
            // A path that sends what is in custody does not hold up the handover.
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
        let stint = &mut self.paths[at].stint;
        stint.began.get_or_insert(now);
        stint.starts += u32::from(stint.busy_since.is_none());
        stint.busy_since.get_or_insert(now);
    }

    pub fn confirmed(&mut self, at: usize, bytes: usize, took: Duration, is_idle: bool, now: Duration) {
        let path = &mut self.paths[at];
        if now - *path.carrying_since.get_or_insert(now) >= FORGIVEN_AFTER {
            path.failures = 0;
        }
        let stint = &mut path.stint;
        stint.busy += now - std::mem::replace(&mut stint.busy_since, (!is_idle).then_some(now)).unwrap_or(now);
        (stint.bytes, stint.batches, stint.confirm_times) =
            (stint.bytes + bytes, stint.batches + 1, stint.confirm_times + took);
        if stint.began.is_some_and(|began| now - began >= STINT) {
            self.end_stint(at, now);
        }
    }

    fn end_stint(&mut self, at: usize, now: Duration) {
        let path = &mut self.paths[at];
        let next = Stint { busy_since: path.stint.busy_since, ..Stint::default() };
        let Stint { busy, starts, bytes, batches, confirm_times, .. } = std::mem::replace(&mut path.stint, next);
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
            // Each failure weighs on one probe less, or a path that is only probed would never be forgiven.
            path.failures = path.failures.saturating_sub(1);
            if path.wins == 2 {
                self.paths[self.leader].probe_at = now + self.probe_every;
                self.paths.iter_mut().for_each(|path| path.wins = 0);
                self.leader = at;
            }
            self.paths[self.leader].stint = Stint::default();
        } else if self.select == Select::Fastest && at == self.leader && self.probing.is_none() {
            // Only now, so that both are measured under the same load.
            let is_due = |path: &Path| {
                path.up == Some(true) && path.least < Priority::High && path.probe_at.max(path.trusted_at) <= now
            };
            let others = self
                .paths
                .iter()
                .enumerate()
                .filter(|(other, path)| *other != at && Some(*other) != self.handover && is_due(path));
            self.probing = others.min_by_key(|(_, path)| path.probe_at).map(|(other, _)| other);
            self.probing.inspect(|probe| self.paths[*probe].stint = Stint::default());
        }
    }

    /// Chooses anew, and returns when that should be done again if nothing else happens.
    pub fn update(&mut self, now: Duration) -> Option<Duration> {
        let mut ranking: Vec<usize> = (0..self.paths.len()).collect();
        if self.select == Select::Fastest {
            let cost = |at: &usize| {
                if *at == self.leader { 0.0 } else { self.paths[*at].measure.map_or(f64::MAX, |measure| measure.cost) }
            };
            ranking.sort_by(|one, other| cost(one).total_cmp(&cost(other)));
            // Its receipts come later than any confirmation.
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
        // A leader that has failed must win its place back.
        self.leader = carrier.unwrap_or(self.leader);
        self.probing.take_if(|probe| *probe == self.leader);
        let times = self.paths.iter().map(|path| if path.up.is_some() { path.trusted_at } else { HEAD_START });
        times.filter(|time| *time > now).min()
    }

    /// The first of `ranking` that is up and takes the priority. One that has failed lately waits, unless it is `in_use`.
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
        let trusted = fit.clone().find(|at| Some(*at) == in_use || self.paths[*at].trusted_at <= now);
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
