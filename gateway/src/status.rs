//! What `/api/status` says, and where it is read from.

use std::{collections::BTreeMap, sync::Arc};

use parking_lot::RwLock;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, oneshot};
use waystation_adapters::{
    Ingress,
    broker::{Broker, BrokerStats},
    handover::{HandoverStatus, Logbook},
    uplink::State,
};
use waystation_store::{Exit, Queue, QueueKind};

use crate::{
    routes::{RouteStatus, Routes},
    uplink::RunningUplink,
};

/// The running parts, for those who report on them.
pub struct Registry {
    pub broker: Arc<Broker>,
    pub routes: RwLock<Arc<Routes>>,
    pub ask_reload: mpsc::Sender<ReloadRequest>,
    pub listeners: RwLock<BTreeMap<String, ListenerEntry>>,
    pub uplinks: RwLock<BTreeMap<String, RunningUplink>>,
}

/// Takes a reload's warnings, or why it changed nothing.
pub type ReloadRequest = oneshot::Sender<Result<Vec<String>, String>>;

pub struct ListenerEntry {
    pub url: String,
    pub ingress: Ingress,
    pub logbook: Option<Arc<Logbook>>,
}

/// Counts are since the start, except for what is held: `queued` and `dead`.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct Status {
    pub node: String,
    pub version: String,
    pub uptime_s: u64,
    /// For seeing a leak: about one for each connection.
    #[serde(default)]
    pub tasks: usize,
    pub store: StoreStatus,
    pub listeners: BTreeMap<String, ListenerStatus>,
    pub uplinks: BTreeMap<String, UplinkStatus>,
    #[serde(default)]
    pub routes: Vec<RouteStatus>,
    /// Messages that no route, subscriber or retained topic wanted.
    pub unrouted: u64,
    pub broker: BrokerStats,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct StoreStatus {
    pub used_bytes: u64,
    pub max_bytes: u64,
    /// Why it takes no messages, if it takes none.
    pub refusing: Option<String>,
    /// By group of queues, and by way out: how many messages have left.
    #[serde(default)]
    pub exits: BTreeMap<String, BTreeMap<String, u64>>,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct ListenerStatus {
    pub url: String,
    pub clients: u64,
    pub accepted: u64,
    pub refused: u64,
    pub refused_by_reason: BTreeMap<String, u64>,
    /// From other gateways, and kept by nothing else.
    pub dead: u64,
    /// Those dead letters that have left without being sent again, by each way.
    #[serde(default)]
    pub dead_removed: BTreeMap<String, u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub handover: Option<HandoverStatus>,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct UplinkStatus {
    pub url: String,
    pub state: State,
    pub last_error: Option<String>,
    pub queued: u64,
    pub delivered: u64,
    pub dead: u64,
    pub oldest_age_s: Option<u64>,
    /// The other ways out of the queue.
    pub expired: u64,
    pub evicted: u64,
    pub released: u64,
    pub purged: u64,
    pub damaged: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub handover: Option<HandoverStatus>,
    #[serde(default)]
    pub commands: CommandStatus,
    /// With `paths`: the one in use, and why.
    pub path: Option<String>,
    pub path_reason: Option<String>,
    #[serde(default)]
    pub paths: Vec<PathStatus>,
}

/// What has come down an uplink.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
pub struct CommandStatus {
    pub accepted: u64,
    /// Kept as dead letters, for their topic or their size.
    pub dead: u64,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct PathStatus {
    pub name: String,
    pub url: String,
    pub state: State,
    pub last_error: Option<String>,
    pub min_priority: String,
    /// Since the last reload. A handover has its contacts instead.
    pub delivered: Option<u64>,
    /// Measured when it last carried traffic.
    pub confirm_ms: Option<f64>,
    pub bytes_per_s: Option<u64>,
}

impl UplinkStatus {
    /// How many have left unconfirmed, by each way.
    pub fn removed(&self) -> [(&'static str, u64); 5] {
        [
            ("expired", self.expired),
            ("evicted", self.evicted),
            ("released", self.released),
            ("purged", self.purged),
            ("damaged", self.damaged),
        ]
    }
}

impl Registry {
    /// It reads each queue's oldest message from the disk.
    pub fn status(&self) -> Status {
        let (store, broker) = (&self.broker.store, self.broker.stats());
        let usage = store.usage();
        let mut uplinks: BTreeMap<String, Option<RunningUplink>> = BTreeMap::new();
        let held =
            store.queues().into_iter().filter(|queue| matches!(queue.kind(), QueueKind::Uplink | QueueKind::Dead));
        uplinks.extend(
            held.filter(|queue| !queue.owner().contains(':') || self.broker.mailbags.is_stranded(queue.owner()))
                .map(|queue| (queue.owner().into(), None)),
        );
        uplinks.extend(self.uplinks.read().iter().map(|(name, entry)| (name.clone(), Some(entry.clone()))));
        let mut exits = BTreeMap::<String, BTreeMap<String, u64>>::new();
        for (group, exit, count) in store.exits() {
            exits.entry(group.into()).or_default().insert(exit.name().into(), count);
        }
        Status {
            node: self.broker.node.name.to_string(),
            version: env!("CARGO_PKG_VERSION").into(),
            uptime_s: store.uptime().as_secs(),
            tasks: tokio::runtime::Handle::try_current().map_or(0, |runtime| runtime.metrics().num_alive_tasks()),
            store: StoreStatus {
                used_bytes: usage.used_bytes,
                max_bytes: usage.max_bytes,
                refusing: usage.refusing.map(|cause| store.explain(cause)),
                exits,
            },
            listeners: self.listeners.read().iter().map(|(name, entry)| (name.clone(), self.listener(entry))).collect(),
            uplinks: uplinks.into_iter().map(|(name, entry)| (name.clone(), self.uplink(&name, entry))).collect(),
            routes: Arc::clone(&self.routes.read()).status(store),
            unrouted: broker.unrouted,
            broker,
        }
    }

    fn listener(&self, ListenerEntry { url, ingress, logbook }: &ListenerEntry) -> ListenerStatus {
        let stats = ingress.stats();
        let dead = self.broker.store.queue(QueueKind::Dead, &ingress.dead_letter_owner()).stats();
        ListenerStatus {
            url: url.clone(),
            clients: stats.clients,
            handover: logbook.as_ref().map(|logbook| HandoverStatus {
                commands: self.broker.mailbags.status(&self.broker.store, ingress.name()),
                ..logbook.status()
            }),
            accepted: stats.accepted,
            refused: stats.refused.iter().map(|(_, count)| count).sum(),
            refused_by_reason: stats.refused.into_iter().map(|(reason, count)| (reason.into(), count)).collect(),
            dead: dead.held,
            dead_removed: [Exit::Evicted, Exit::Purged, Exit::Damaged]
                .map(|exit| (exit.name().into(), dead.left(exit)))
                .into(),
        }
    }

    fn uplink(&self, name: &str, entry: Option<RunningUplink>) -> UplinkStatus {
        let store = &self.broker.store;
        let (queue, dead) = (store.queue(QueueKind::Uplink, name), store.queue(QueueKind::Dead, name).stats());
        let (stats, (state, last_error)) =
            (queue.stats(), entry.as_ref().map_or((State::Removed, None), RunningUplink::health));
        let logbook = entry.as_ref().and_then(|entry| entry.logbook.as_ref());
        let (path, path_reason) = entry.as_ref().and_then(RunningUplink::path).unzip();
        UplinkStatus {
            handover: logbook.map(|logbook| HandoverStatus { waiting: stats.held - stats.parked, ..logbook.status() }),
            url: entry.as_ref().map(RunningUplink::url).unwrap_or_default(),
            commands: CommandStatus {
                accepted: entry.as_ref().map_or(0, |entry| entry.home.stats().accepted),
                dead: store.queue(QueueKind::Dead, &format!("commands:{name}")).stats().held,
            },
            path,
            path_reason,
            paths: entry.as_ref().map(RunningUplink::paths).unwrap_or_default(),
            state,
            last_error,
            queued: stats.held,
            delivered: stats.left(Exit::Confirmed),
            dead: dead.held,
            oldest_age_s: self.oldest_age(&queue),
            expired: stats.left(Exit::Expired),
            evicted: stats.left(Exit::Evicted) + dead.left(Exit::Evicted),
            released: stats.left(Exit::Released),
            purged: stats.left(Exit::Purged) + dead.left(Exit::Purged),
            damaged: stats.left(Exit::Damaged) + dead.left(Exit::Damaged),
        }
    }

    /// The store's clock cannot be set wrong, but it misses the time for which the gateway was off. So for a
    /// message from an earlier run, its own time counts if that makes it older.
    fn oldest_age(&self, queue: &Queue) -> Option<u64> {
        let (oldest, node) = (queue.peek(1).ok()?.pop()?, &self.broker.node);
        let by_date = u64::try_from((node.wall_clock)().saturating_sub(oldest.message.time) / 1000).unwrap_or(0);
        Some(queue.age(&oldest).as_secs().max(if node.run.issued(oldest.message.id) { 0 } else { by_date }))
    }
}
