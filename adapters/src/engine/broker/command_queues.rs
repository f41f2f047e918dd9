//! Commands that a train carries: a queue for each handover listener and station.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use waystation_store::{Exit, Fields, Owner, Queue, QueueKind, Store, Target};

/// Stations for which commands may wait at one time.
const MAX_STATIONS: usize = 4096;
const MAX_NAME: usize = 255;

pub struct CommandQueues {
    /// By the queue's owner, `LISTENER:STATION`. Holding a queue keeps its counts.
    queues: Mutex<BTreeMap<String, Queue>>,
    listeners: Mutex<Listeners>,
}

#[derive(Default)]
struct Listeners {
    /// Removed listeners that still have commands queued. Any remaining listener hands those commands over.
    gone: BTreeSet<String>,
    /// The listener whose status shows the commands of the `gone` listeners.
    first: Option<String>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct CommandQueueStatus {
    pub waiting: u64,
    pub delivered: u64,
    pub expired: u64,
    /// Too large for the station.
    pub dead: u64,
    #[serde(default)]
    pub evicted: u64,
    #[serde(default)]
    pub purged: u64,
    #[serde(default)]
    pub damaged: u64,
}

impl CommandQueues {
    pub(super) fn restore(store: &Store) -> Self {
        let names = store
            .queues()
            .into_iter()
            .filter(|name| name.kind() == QueueKind::Uplink && name.parsed_owner().station().is_some());
        let queues = names.map(|name| (name.owner().into(), store.queue(QueueKind::Uplink, name.owner())));
        Self { queues: Mutex::new(queues.collect()), listeners: Mutex::default() }
    }

    /// Sets the names of the configured handover listeners, at startup and at each reload.
    pub fn set_listeners(&self, names: &[&str]) {
        let queues = self.queues.lock();
        let waiting = queues
            .iter()
            .filter(|(_, queue)| queue.stats().held > 0)
            .filter_map(|(owner, _)| Owner::of_backlog(owner).station());
        let gone: BTreeSet<String> =
            waiting.map(|(name, _)| name).filter(|name| !names.contains(name)).map(String::from).collect();
        for old in &gone {
            match names.first() {
                Some(name) => {
                    tracing::info!("listener {name:?} hands over the commands that wait under the name {old:?}")
                }
                None => tracing::warn!(
                    "listener {old:?} is not configured and commands wait for its stations; add a handover listener, \
                     or run `waystation purge {old}:STATION`"
                ),
            }
        }
        *self.listeners.lock() = Listeners { gone, first: names.first().map(|name| name.to_string()) };
    }

    /// Whether this queue holds commands that no listener will hand over.
    pub fn is_stranded(&self, owner: &str) -> bool {
        let listeners = self.listeners.lock();
        listeners.first.is_none()
            && Owner::of_backlog(owner).station().is_some_and(|(name, _)| listeners.gone.contains(name))
    }

    /// Turns a target that names a listener into one for the station that the topic's second level names.
    pub(super) fn address(&self, store: &Store, listener: &Target, command: &Fields) -> Result<Target, &'static str> {
        let station = command.topic.split('/').nth(1).filter(|station| (1..=MAX_NAME).contains(&station.len()));
        let station = station.ok_or("a command's topic must name its station at the second level")?;
        let owner = Owner::Station { listener: listener.queue.owner(), station }.to_string();
        let mut queues = self.queues.lock();
        if queues.len() >= MAX_STATIONS && !queues.contains_key(&owner) {
            queues.retain(|_, queue| queue.stats().held > 0);
            if queues.len() >= MAX_STATIONS {
                return Err("commands already wait for 4096 stations");
            }
        }
        let queue =
            queues.entry(owner).or_insert_with_key(|owner| store.queue(QueueKind::Uplink, owner)).name().clone();
        let expiry = command.hints.expiry.map(|seconds| Duration::from_secs(seconds.into()));
        Ok(Target { ttl: listener.ttl.into_iter().chain(expiry).min(), ..Target::new(queue, listener.priority) })
    }

    /// The queue to hand over from next. What waits under a former name is older, and goes first.
    pub fn get(&self, listener: &str, station: &str) -> Option<Queue> {
        let queues = self.queues.lock();
        let of = |listener: &str| queues.get(&Owner::Station { listener, station }.to_string());
        let former = self.listeners.lock().gone.iter().filter_map(|name| of(name)).find(|queue| queue.stats().held > 0);
        former.or_else(|| of(listener)).cloned()
    }

    /// By station.
    pub fn status(&self, store: &Store, listener: &str) -> BTreeMap<String, CommandQueueStatus> {
        let queues = self.queues.lock().clone();
        let listeners = self.listeners.lock();
        let is_its = |name: &str| {
            name == listener || (listeners.first.as_deref() == Some(listener) && listeners.gone.contains(name))
        };
        let mut stations = BTreeMap::<String, CommandQueueStatus>::new();
        for (owner, queue) in &queues {
            let Some((_, station)) = Owner::of_backlog(owner).station().filter(|(name, _)| is_its(name)) else {
                continue;
            };
            let (status, stats) = (stations.entry(station.into()).or_default(), queue.stats());
            status.waiting += stats.held;
            status.delivered += stats.left(Exit::Confirmed);
            status.expired += stats.left(Exit::Expired);
            status.evicted += stats.left(Exit::Evicted);
            status.purged += stats.left(Exit::Purged);
            status.damaged += stats.left(Exit::Damaged);
            status.dead += store.queue(QueueKind::Dead, owner).stats().held;
        }
        stations
    }
}
