//! Reads the status from the running parts.

use std::{collections::BTreeMap, net::SocketAddr, sync::Arc};

use parking_lot::RwLock;
use tokio::sync::{mpsc, oneshot};
use waystation_adapters::{
    api::{Ingress, uplink::State},
    engine::{
        broker::Broker,
        contacts::{ContactLog, HandoverStatus},
        routes::{Routes, stage::RaisedAlarm},
    },
};
use waystation_store::{Exit, Owner, Queue, QueueKind};

use super::{CommandStatus, ListenerStatus, RunningUplink, SourceEntry, Status, StoreStatus, UplinkStatus};
use crate::fleet::{Fleet, hub::bundles};

const MAX_ALARMS: usize = 100;

/// Handles to the gateway's running parts, for status reporting.
pub struct Registry {
    pub broker: Arc<Broker>,
    pub routes: RwLock<Arc<Routes>>,
    pub fleet: RwLock<Option<Arc<Fleet>>>,
    pub ask_reload: mpsc::Sender<ReloadRequest>,
    pub listeners: RwLock<BTreeMap<String, ListenerEntry>>,
    pub sources: RwLock<BTreeMap<String, SourceEntry>>,
    pub uplinks: RwLock<BTreeMap<String, RunningUplink>>,
}

/// The reply channel of a reload: its warnings, or the reason why nothing was changed.
pub type ReloadRequest = oneshot::Sender<Result<Vec<String>, String>>;

pub struct ListenerEntry {
    pub url: String,
    pub address: Option<SocketAddr>,
    pub ingress: Ingress,
    pub contact_log: Option<Arc<ContactLog>>,
}

impl Registry {
    /// Builds the status. This reads each queue's oldest message from disk.
    pub fn status(&self) -> Status {
        let (store, broker) = (&self.broker.store, self.broker.stats());
        let usage = store.usage();
        let mut uplinks: BTreeMap<String, Option<RunningUplink>> = BTreeMap::new();
        let held =
            store.queues().into_iter().filter(|queue| matches!(queue.kind(), QueueKind::Uplink | QueueKind::Dead));
        uplinks.extend(
            held.filter(|queue| {
                queue.parsed_owner().station().is_none() || self.broker.command_queues().is_stranded(queue.owner())
            })
            .map(|queue| (queue.owner().into(), None)),
        );
        uplinks.remove(bundles::QUEUE);
        uplinks.extend(self.uplinks.read().iter().map(|(name, entry)| (name.clone(), Some(entry.clone()))));
        let mut exits = BTreeMap::<String, BTreeMap<String, u64>>::new();
        for (group, exit, count) in store.exits() {
            exits.entry(group.into()).or_default().insert(exit.name().into(), count);
        }
        let (mut alarms, mut alarms_raised) = (self.alarms(), BTreeMap::new());
        alarms.iter().for_each(|raised| *alarms_raised.entry(raised.alarm.clone()).or_default() += 1);
        alarms.truncate(MAX_ALARMS);
        Status {
            alarms,
            alarms_raised,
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
            sources: self.sources.read().iter().map(|(name, entry)| (name.clone(), entry.status())).collect(),
            uplinks: uplinks.into_iter().map(|(name, entry)| (name.clone(), self.uplink(&name, entry))).collect(),
            routes: Arc::clone(&self.routes.read()).status(store),
            fleet: self.fleet.read().as_ref().map(|fleet| fleet.status()),
            unrouted: broker.unrouted,
            broker,
            devices: self.broker.devices_status(),
        }
    }

    pub fn alarms(&self) -> Vec<RaisedAlarm> {
        Arc::clone(&self.routes.read()).alarms(&self.broker.node.name)
    }

    /// See [`RunningUplink::tick`].
    pub fn tick_uplinks(&self, is_last: bool) {
        self.uplinks.read().values().for_each(|uplink| uplink.tick(&self.broker, is_last));
    }

    fn listener(&self, ListenerEntry { url, ingress, contact_log, .. }: &ListenerEntry) -> ListenerStatus {
        let stats = ingress.stats();
        let dead = self.broker.store.queue(QueueKind::Dead, &ingress.dead_letter_owner()).stats();
        ListenerStatus {
            url: url.clone(),
            clients: stats.clients,
            handover: contact_log.as_ref().map(|contact_log| HandoverStatus {
                commands: self.broker.command_queues().status(&self.broker.store, ingress.name()),
                ..contact_log.status()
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
        let contact_log = entry.as_ref().and_then(|entry| entry.contact_log.as_ref());
        let (path, path_reason) = entry.as_ref().and_then(RunningUplink::path).unzip();
        let [sent_bytes, received_bytes] = entry.as_ref().map(RunningUplink::bytes).unwrap_or_default();
        UplinkStatus {
            handover: contact_log
                .map(|contact_log| HandoverStatus { waiting: stats.held - stats.parked, ..contact_log.status() }),
            url: entry.as_ref().map(RunningUplink::url).unwrap_or_default(),
            commands: CommandStatus {
                accepted: entry.as_ref().map_or(0, |entry| entry.context.stats().accepted),
                dead: store.queue(QueueKind::Dead, &Owner::CommandsFrom(name).to_string()).stats().held,
            },
            path,
            path_reason,
            paths: entry.as_ref().map(|entry| entry.paths(store.clock())).unwrap_or_default(),
            sent_bytes,
            received_bytes,
            budget: entry.as_ref().and_then(|entry| entry.budget(store.clock())),
            unheard: entry.as_ref().map_or(0, RunningUplink::unheard),
            refused: entry.as_ref().map(RunningUplink::refused).unwrap_or_default(),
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

    /// The age of a queue's oldest message. The store's clock is immune to wall-clock errors, but does not advance
    /// while the gateway is off. So a message from an earlier run uses its own timestamp if that gives a greater age.
    fn oldest_age(&self, queue: &Queue) -> Option<u64> {
        let (oldest, node) = (queue.peek(1).ok()?.pop()?, &self.broker.node);
        let by_date = u64::try_from((node.wall_clock)().saturating_sub(oldest.message.time) / 1000).unwrap_or(0);
        Some(queue.age(&oldest).as_secs().max(if node.run.issued(oldest.message.id) { 0 } else { by_date }))
    }
}
