//! How an uplink is doing, for status and the log.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering},
};

use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{common::throttle::Throttle, net::Traffic};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum State {
    Online,
    #[default]
    Offline,
    /// Held up by the far end, or by its budget.
    Blocked,
    /// The uplink was removed from the configuration, and its backlog has not been purged.
    Removed,
}

impl State {
    pub fn name(self) -> &'static str {
        ["online", "offline", "blocked", "removed"][self as usize]
    }
}

/// The state of an uplink or of one of its paths. Changes are logged; a repeating fault is logged once, with a count.
pub struct Health {
    name: String,
    current: Mutex<(State, Option<String>)>,
    delivered: AtomicU64,
    unheard: AtomicU64,
    log: Throttle,
    /// Since this path was started.
    pub traffic: Traffic,
}

impl Health {
    pub fn new(name: &str) -> Arc<Self> {
        Arc::new(Self {
            name: name.into(),
            current: Mutex::default(),
            delivered: AtomicU64::default(),
            unheard: AtomicU64::default(),
            log: Throttle::default(),
            traffic: Traffic::default(),
        })
    }

    /// The state, and its cause if it is not online.
    pub fn get(&self) -> (State, Option<String>) {
        self.current.lock().clone()
    }

    pub fn delivered(&self) -> u64 {
        self.delivered.load(Ordering::Relaxed)
    }

    pub fn count_delivered(&self, count: u64) {
        self.delivered.fetch_add(count, Ordering::Relaxed);
    }

    /// How many of the delivered messages the far end said that nobody receives.
    pub fn unheard(&self) -> u64 {
        self.unheard.load(Ordering::Relaxed)
    }

    pub fn count_unheard(&self) {
        self.unheard.fetch_add(1, Ordering::Relaxed);
    }

    pub fn online(&self) {
        if std::mem::replace(&mut *self.current.lock(), (State::Online, None)).0 != State::Online {
            tracing::info!("uplink {:?} is online", self.name);
        }
    }

    pub fn down(&self, state: State, cause: &str) {
        *self.current.lock() = (state, Some(cause.into()));
        self.warn(cause);
    }

    /// Marks the uplink offline without a warning, for one that is expected to be offline most of the time.
    pub fn waiting(&self, cause: &str) {
        *self.current.lock() = (State::Offline, Some(cause.into()));
    }

    pub fn warn(&self, fault: &str) {
        self.log.warn(&format!("uplink {:?}: {fault}", self.name));
    }
}
