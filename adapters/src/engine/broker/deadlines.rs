//! Commands with a deadline, and the true time by which they are judged.
//!
//! A time to live runs on the store's clock, which stands still while the gateway is off. A deadline is a date, so it
//! needs the true time, and a station has none until a train brings it.

use parking_lot::Mutex;
use waystation_store::{Hints, Hold, Lease};

use super::Broker;
use crate::common::{
    clock::{EARLIEST_TIME, is_synchronized},
    envelope::parse_time,
};

/// The CloudEvents extension, or MQTT 5 user property, with a command's deadline in RFC 3339.
pub const DEADLINE: &str = "expirytime";
/// How far a good clock may be behind, in milliseconds.
const TOLERANCE: i64 = 2000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Timeliness {
    NoDeadline,
    SecondsLeft(u32),
    Expired,
    /// The true time is not known.
    Unknown,
}

#[derive(Debug, Clone, Copy)]
pub enum TimeFrom {
    /// The hub's clock, through gateways that have run ever since they read it.
    Hub,
    Train,
    /// It is this time or later.
    AtLeast,
}

#[derive(Default)]
pub(super) struct Deadlines(Mutex<State>);

#[derive(Default)]
struct State {
    /// By [`TimeFrom`]: the true time at which this run's monotonic clock was zero.
    starts: [Option<i64>; 3],
    /// The system clock counts only once it has been synchronised.
    relies_on_trains: bool,
    /// Commands in sessions' queues that wait for the time.
    waiting: Vec<Hold>,
}

impl Broker {
    pub fn learn_time(&self, from: TimeFrom, now: i64) {
        let start = now.saturating_sub(self.store.uptime().as_millis() as i64);
        self.deadlines.0.lock().starts[from as usize] = Some(start);
    }

    /// The present time by one source, in milliseconds since 1970.
    pub fn time_from(&self, from: TimeFrom) -> Option<i64> {
        let start = self.deadlines.0.lock().starts[from as usize];
        start.map(|start| start.saturating_add(self.store.uptime().as_millis() as i64))
    }

    pub fn set_relies_on_trains(&self, relies: bool) {
        self.deadlines.0.lock().relies_on_trains = relies;
    }

    /// By the best source that is not known to be behind.
    pub fn true_time(&self) -> Option<i64> {
        let least = self.time_from(TimeFrom::AtLeast).unwrap_or(0).max(EARLIEST_TIME) - TOLERANCE;
        let is_good = |time: &i64| *time >= least;
        let own = || (!self.deadlines.0.lock().relies_on_trains || is_synchronized()).then(&self.node.wall_clock);
        let told = self.time_from(TimeFrom::Hub).filter(is_good).or(self.time_from(TimeFrom::Train).filter(is_good));
        told.or_else(|| own().filter(is_good))
    }

    /// A deadline that cannot be read counts as passed.
    pub fn timeliness(&self, hints: &Hints) -> Timeliness {
        match hints.headers.iter().find(|(name, _)| name == DEADLINE) {
            Some((_, deadline)) => parse_time(deadline).map_or(Timeliness::Expired, |time| self.timeliness_of(time)),
            None => Timeliness::NoDeadline,
        }
    }

    pub fn timeliness_of(&self, deadline: i64) -> Timeliness {
        let now = self.true_time();
        match now {
            _ if now.or(self.time_from(TimeFrom::AtLeast)).is_some_and(|now| now >= deadline) => Timeliness::Expired,
            Some(now) => Timeliness::SecondsLeft(((deadline - now) / 1000).try_into().unwrap_or(u32::MAX)),
            None => Timeliness::Unknown,
        }
    }

    /// Keeps a queued command from being read until the true time is known.
    pub(super) fn wait_for_time(&self, lease: Lease) {
        self.deadlines.0.lock().waiting.push(lease.into_hold());
    }

    pub(super) fn release_waiting(&self) {
        let is_waiting = !self.deadlines.0.lock().waiting.is_empty();
        if is_waiting && self.true_time().is_some() {
            let waiting = std::mem::take(&mut self.deadlines.0.lock().waiting);
            drop(waiting);
        }
    }
}
