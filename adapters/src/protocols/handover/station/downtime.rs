//! How long the station has been off since a handover. Custody is timed on the store's clock, which stands still while
//! the station is off, so each run that meets a train saves what the date was at one reading of that clock.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{api::handover::Broker, common::clock::EARLIEST_TIME};

const MAX_RUNS: usize = 64;

/// In milliseconds.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Anchor {
    run: u32,
    /// On the store's clock.
    clock: i64,
    /// By the train's clock where it gave the time.
    date: i64,
    /// How far the system clock was ahead of `date`.
    error: i64,
}

pub struct Downtime {
    key: Vec<u8>,
    /// Oldest first.
    anchors: Vec<Anchor>,
}

impl Downtime {
    pub fn restore(broker: &Broker, uplink: &str) -> Self {
        let key = format!("dates/{uplink}/").into_bytes();
        let anchors = broker.store.table(&key).get(&key).and_then(|json| serde_json::from_slice(json).ok());
        Self { key, anchors: anchors.unwrap_or_default() }
    }

    /// Call at the start of a contact, with the train's time if it gave one.
    pub fn note_contact(&mut self, broker: &Broker, time: Option<i64>) {
        let (run, system) = (broker.node.run.tag(), (broker.node.wall_clock)());
        let date = time.unwrap_or(system);
        if date < EARLIEST_TIME || self.anchors.last().is_some_and(|last| last.run == run) {
            return;
        }
        self.anchors.drain(..self.anchors.len().saturating_sub(MAX_RUNS - 1));
        let clock = broker.store.clock().as_millis() as i64;
        self.anchors.push(Anchor { run, clock, date, error: system.saturating_sub(date) });
        broker.store.set_lazily(self.key.clone(), serde_json::to_vec(&self.anchors).ok());
    }

    /// The time off since `then` on the store's clock. Until a train has come in this run, it rests on the system
    /// clock, and is too short if that stood still too.
    pub fn since(&self, broker: &Broker, then: Duration) -> Duration {
        let earlier = self.anchors.iter().rfind(|anchor| anchor.clock <= then.as_millis() as i64);
        let (Some(from), Some(last)) = (earlier.or(self.anchors.first()), self.anchors.last()) else {
            return Duration::ZERO;
        };
        let (clock, date) = match last.run == broker.node.run.tag() {
            true => (last.clock, last.date),
            false => {
                (broker.store.clock().as_millis() as i64, (broker.node.wall_clock)().saturating_sub(last.error.max(0)))
            }
        };
        let off = date.saturating_sub(from.date).saturating_sub(clock.saturating_sub(from.clock));
        Duration::from_millis(off.try_into().unwrap_or(0))
    }
}
