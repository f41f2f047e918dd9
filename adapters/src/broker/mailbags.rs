//! Commands that a train carries: a queue for each handover listener and station.

use std::{collections::BTreeMap, time::Duration};

use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use waystation_store::{Exit, Fields, Queue, QueueKind, Store, Target};

/// Stations for which commands may wait at one time.
const MAX_STATIONS: usize = 4096;
const MAX_NAME: usize = 255;

/// By the queue's owner, `LISTENER:STATION`. Holding a queue keeps its counts.
pub struct Mailbags(Mutex<BTreeMap<String, Queue>>);

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct MailbagStatus {
    pub waiting: u64,
    pub delivered: u64,
    pub expired: u64,
    /// Too large for the station.
    pub dead: u64,
}

impl Mailbags {
    pub(super) fn restore(store: &Store) -> Self {
        let names =
            store.queues().into_iter().filter(|name| name.kind() == QueueKind::Uplink && name.owner().contains(':'));
        Self(Mutex::new(
            names.map(|name| (name.owner().into(), store.queue(QueueKind::Uplink, name.owner()))).collect(),
        ))
    }

    /// Turns a target that names a listener into one for the station that the topic's second level names.
    pub(super) fn address(&self, store: &Store, listener: &Target, command: &Fields) -> Result<Target, &'static str> {
        let station = command.topic.split('/').nth(1).filter(|station| (1..=MAX_NAME).contains(&station.len()));
        let station = station.ok_or("a command's topic must name its station at the second level")?;
        let (owner, mut bags) = (format!("{}:{station}", listener.queue.owner()), self.0.lock());
        if bags.len() >= MAX_STATIONS && !bags.contains_key(&owner) {
            bags.retain(|_, queue| queue.stats().held > 0);
            if bags.len() >= MAX_STATIONS {
                return Err("commands already wait for 4096 stations");
            }
        }
        let queue = bags.entry(owner).or_insert_with_key(|owner| store.queue(QueueKind::Uplink, owner)).name().clone();
        let expiry = command.hints.expiry.map(|seconds| Duration::from_secs(seconds.into()));
        Ok(Target { ttl: listener.ttl.into_iter().chain(expiry).min(), ..Target::new(queue, listener.priority) })
    }

    pub fn get(&self, listener: &str, station: &str) -> Option<Queue> {
        self.0.lock().get(&format!("{listener}:{station}")).cloned()
    }

    /// By station.
    pub fn status(&self, store: &Store, listener: &str) -> BTreeMap<String, MailbagStatus> {
        let bags = self.0.lock().clone();
        let describe = |(owner, queue): (&String, &Queue)| {
            let (station, stats) = (owner.strip_prefix(listener)?.strip_prefix(':')?, queue.stats());
            let (delivered, expired) = (stats.left(Exit::Confirmed), stats.left(Exit::Expired));
            let dead = store.queue(QueueKind::Dead, owner).stats().held;
            Some((station.into(), MailbagStatus { waiting: stats.held, delivered, expired, dead }))
        };
        bags.iter().filter_map(describe).collect()
    }
}
