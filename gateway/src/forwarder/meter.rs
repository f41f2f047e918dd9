//! The bytes that an uplink's paths have used, and their budgets, over all starts.
//!
//! They are saved with checkpoints that the queue needs anyway, and otherwise every few minutes, so that pings alone
//! do not wear the card.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use waystation_adapters::{common::clock, engine::broker::Broker, net::Traffic};
use waystation_store::Store;

use super::budget::{Budget, Period};
use crate::config::Plan;

const SAVE_EVERY: Duration = Duration::from_secs(300);
const SAVE_AFTER_BYTES: u64 = 16 << 10;

/// One path's count, or with several paths the budget that they share.
pub struct Meter {
    key: Vec<u8>,
    traffic: Vec<Traffic>,
    before: [u64; 2],
    pub budget: Option<Arc<Budget>>,
    /// When it was last saved, its total then, and how many messages had been delivered.
    saved: Mutex<(Duration, u64, u64)>,
}

#[derive(Default, Serialize, Deserialize)]
struct Saved {
    bytes: [u64; 2],
    period: Option<Period>,
}

impl Meter {
    /// `name` is `UPLINK` or `UPLINK/PATH`. It reads the disk.
    pub fn open(store: &Store, name: &str, traffic: Vec<Traffic>, plan: Option<Plan>) -> Self {
        let key = format!("traffic/{name}").into_bytes();
        let saved: Saved =
            store.table(&key).get(&key).and_then(|json| serde_json::from_slice(json).ok()).unwrap_or_default();
        let budget = plan.map(|plan| Arc::new(Budget::new(plan, traffic.clone(), saved.period, store.clock())));
        let total = saved.bytes.iter().sum();
        Self { key, traffic, before: saved.bytes, budget, saved: Mutex::new((store.clock(), total, 0)) }
    }

    /// Sent and received.
    pub fn bytes(&self) -> [u64; 2] {
        self.traffic
            .iter()
            .map(Traffic::get)
            .fold(self.before, |[sent, received], more| [sent + more[0], received + more[1]])
    }

    pub fn tick(&self, broker: &Broker, delivered: u64, is_last: bool) {
        let (now, bytes) = (broker.store.clock(), self.bytes());
        let true_time = || clock::is_synchronized().then(&broker.node.wall_clock);
        let period = self.budget.as_ref().map(|budget| budget.tick(now, true_time()));
        let (mut saved, total) = (self.saved.lock(), bytes.iter().sum::<u64>());
        let is_due =
            is_last || delivered != saved.2 || now >= saved.0 + SAVE_EVERY || total >= saved.1 + SAVE_AFTER_BYTES;
        if is_due && (total != saved.1 || period.is_some()) {
            *saved = (now, total, delivered);
            broker.store.set_with_confirmations(self.key.clone(), serde_json::to_vec(&Saved { bytes, period }).ok());
        }
    }
}
