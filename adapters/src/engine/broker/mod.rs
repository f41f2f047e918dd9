//! The topic space that all listeners share: routing into the store, subscribers, retained messages and
//! sessions. It knows no wire format.
//!
//! Locks are taken in the order sessions, one session, subscriptions, turn, and then any of the rest. Whatever
//! must follow a sync runs in the journal writer's callback, which gives all subscribers one order.

mod acknowledge;
mod alike;
mod audience;
mod batch;
mod command_queues;
mod deadlines;
mod devices;
mod draft;
mod fanout;
mod fleet;
mod inflight;
mod ingress;
mod intake;
mod latest;
mod plan;
mod records;
mod retained;
mod runs;
mod session;
mod sessions;
mod subscriber;
mod subscriptions;
mod takeover;
mod taps;
mod verdict;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
    time::Duration,
};

use bytestring::ByteString;
use parking_lot::{Mutex, RwLock};
use schemars::JsonSchema;
use waystation_store::{Fields, Hints, Message, QueueName, Run, Store};

use self::{
    audience::SubscribersShare, batch::Underway, devices::Devices, fanout::Fanout, latest::Latest, retained::Retained,
    sessions::Sessions, subscriptions::Subscriptions, takeover::Takeovers,
};
pub use self::{
    command_queues::{CommandQueueStatus, CommandQueues},
    deadlines::{DEADLINE, TimeFrom, Timeliness},
    devices::{DeviceStatus, DevicesStatus},
    draft::Draft,
    fleet::{Fleet, FleetExchange, MAX_FLEET_ANSWER, MAX_FLEET_REQUEST, Permit, SIGNED_BUNDLE, Signing},
    inflight::Outgoing,
    ingress::{Client, Ingress, ListenerStats, Presence},
    session::{Attachment, Ending, SubscribeError},
    sessions::{ConnectError, ConnectOptions, PurgeError, Will},
    subscriber::{Burst, Delivery, Feed},
    subscriptions::{Grant, RetainHandling, SubscribeOptions},
    taps::{MAX_TAPS, Tap, TapMessage, Taps},
    verdict::{Accepted, Acknowledgement, Refused, Verdict},
};
pub(crate) use self::{devices::Device, plan::MAX_PROPERTIES, session::Claim};

use crate::{
    common::{budget::Budget, settings::Limits, throttle::Throttle},
    engine::router::{Effects, RouteContext, Router, Visit},
};

/// What packets that are only partly read may hold together, beyond a small buffer each.
const PARTIAL_BYTES: usize = 64 << 20;

/// This gateway, as its messages name it.
pub struct Node {
    pub name: ByteString,
    pub run: Run,
    /// The system clock, in milliseconds since 1970.
    pub wall_clock: Box<dyn Fn() -> i64 + Send + Sync>,
}

impl Node {
    pub fn new(name: &str) -> Self {
        let wall_clock = Box::new(|| jiff::Timestamp::now().as_millisecond());
        Self { name: name.into(), run: Run::new(u64::from_be_bytes(crate::common::random())), wall_clock }
    }
}

pub struct Broker {
    pub node: Node,
    pub store: Store,
    pub limits: Limits,
    /// The field keeps this name because it is in the released API. Use [`Self::command_queues`].
    #[doc(hidden)]
    pub mailbags: CommandQueues,
    /// The field keeps this name because it is in the released API. Use [`Self::taps`].
    #[doc(hidden)]
    pub lookout: Taps,
    pub(crate) connections: Arc<Budget>,
    pub(crate) partial_packets: Arc<Budget>,
    pub(crate) devices: Devices,
    takeovers: Takeovers,
    /// One search of the retained messages runs at a time, so that many cannot take every thread.
    searching: tokio::sync::Mutex<()>,
    stopping: AtomicBool,
    /// With no uplink this is a plain broker, where a message that nobody wants is no fault.
    has_uplinks: AtomicBool,
    router: RwLock<Arc<dyn Router>>,
    /// Held from routing to submission by messages that routes remember, so that those changes reach the disk in order.
    turn: Mutex<()>,
    underway: Underway,
    deadlines: deadlines::Deadlines,
    fleet_port: fleet::FleetPort,
    own_runs: runs::OwnRuns,
    subscribers_share: SubscribersShare,
    sessions: Mutex<Sessions>,
    subscriptions: RwLock<Subscriptions>,
    pub(crate) subscription_bytes: Arc<Budget>,
    waiting_bytes: Arc<Budget>,
    will_bytes: Arc<Budget>,
    retained: Mutex<Retained>,
    latest: Mutex<Latest>,
    unrouted_prefixes: Mutex<std::collections::HashSet<String>>,
    counters: Counters,
    log: Throttle,
}

#[derive(Default)]
struct Counters {
    received: AtomicU64,
    received_bytes: AtomicU64,
    sent: AtomicU64,
    sent_bytes: AtomicU64,
    unrouted: AtomicU64,
    unrouted_readings: AtomicU64,
    duplicates: AtomicU64,
    dropped: AtomicU64,
}

/// Counts since the start, and what is held now.
#[derive(Debug, Clone, Copy, Default, serde::Serialize, serde::Deserialize, JsonSchema)]
pub struct BrokerStats {
    pub received: u64,
    pub received_bytes: u64,
    /// To local subscribers.
    pub sent: u64,
    pub sent_bytes: u64,
    pub unrouted: u64,
    pub duplicates: u64,
    /// Not given to a subscriber, because it was too far behind.
    pub dropped: u64,
    pub connections: u64,
    pub offline_sessions: u64,
    pub subscriptions: u64,
    pub retained: u64,
}

impl Broker {
    /// Brings back the retained messages, sessions and devices that the store holds. It reads the disk.
    pub fn open(node: Node, store: Store, limits: Limits, router: Arc<dyn Router>) -> std::io::Result<Arc<Self>> {
        let broker = Arc::new(Self {
            connections: Budget::new(limits.connections),
            partial_packets: Budget::new(PARTIAL_BYTES.max(4 * limits.message_size.bytes())),
            devices: Devices::restore(&store),
            takeovers: Takeovers::default(),
            lookout: Taps::default(),
            mailbags: CommandQueues::restore(&store),
            searching: tokio::sync::Mutex::default(),
            stopping: AtomicBool::new(false),
            has_uplinks: AtomicBool::new(true),
            router: RwLock::new(router),
            turn: Mutex::default(),
            underway: Underway::default(),
            deadlines: Default::default(),
            fleet_port: Default::default(),
            own_runs: runs::OwnRuns::join(&store, &node.run),
            subscribers_share: SubscribersShare::new(&store),
            sessions: Mutex::default(),
            subscriptions: RwLock::default(),
            subscription_bytes: Budget::new(limits.subscription_bytes.bytes()),
            waiting_bytes: Budget::new(limits.subscriber_bytes.bytes().saturating_mul(4)),
            will_bytes: Budget::new(limits.retained_bytes.bytes()),
            retained: Mutex::new(Retained::restore(&store)?),
            latest: Mutex::default(),
            unrouted_prefixes: Mutex::default(),
            counters: Counters::default(),
            log: Throttle::default(),
            node,
            store,
            limits,
        });
        broker.restore_sessions();
        Ok(broker)
    }

    /// Whether this gateway gave out the id, in this start or a recent one.
    pub fn has_issued(&self, id: waystation_store::Id) -> bool {
        self.own_runs.issued(id)
    }

    pub fn command_queues(&self) -> &CommandQueues {
        &self.mailbags
    }

    pub fn taps(&self) -> &Taps {
        &self.lookout
    }

    /// Replaces the router. On return, every state change from the old routes is queued for the journal.
    pub fn set_router(&self, router: Arc<dyn Router>) {
        let _turn = self.turn.lock();
        *self.router.write() = router;
        self.unrouted_prefixes.lock().clear();
    }

    pub fn set_has_uplinks(&self, has_uplinks: bool) {
        self.has_uplinks.store(has_uplinks, Ordering::Relaxed);
    }

    /// Runs the timers that are due: delayed wills, summaries, silence alarms and expiry.
    pub fn tick(self: &Arc<Self>) {
        let now = self.store.clock();
        self.run_timers(now);
        self.publish_due();
        self.release_waiting();
        self.retained.lock().expire(now);
        self.devices.save(&self.store, now, false);
    }

    /// Whether [`Self::tick`] must run several times a second. Otherwise once is enough: session timers use whole
    /// seconds.
    pub fn has_deadlines(&self) -> bool {
        self.router.read().has_effects() || self.sessions.lock().is_due_by(self.store.clock() + Duration::from_secs(1))
    }

    /// From now on, connections that listeners close leave their wills for the next start.
    pub fn begin_stop(&self) {
        self.stopping.store(true, Ordering::Relaxed);
    }

    /// Saves the device list and closes the store. It blocks.
    pub fn close(&self) {
        self.devices.save(&self.store, self.store.clock(), true);
        self.store.close();
    }

    /// Starts keeping each topic's last message, for listeners whose peers can ask for it.
    pub fn keep_latest(&self) {
        self.latest.lock().enable();
    }

    /// The last message on a topic since the start, or else its retained one.
    pub fn latest(&self, topic: &str) -> Option<Message> {
        let now = self.store.clock();
        let latest = self.latest.lock().get(topic, now);
        latest.or_else(|| self.retained.lock().get(topic, now))
    }

    /// Topics that have a value, with its content type, up to `count` of them and in order.
    pub fn topics(&self, count: usize, mut wanted: impl FnMut(&str) -> bool) -> Vec<Message> {
        let mut found = std::collections::BTreeMap::new();
        let mut add = |message: &Message| {
            if !message.topic.starts_with('$') && found.len() < count && wanted(&message.topic) {
                found.entry(message.topic.clone()).or_insert_with(|| message.clone());
            }
            found.len() < count
        };
        let _ = self.latest.lock().messages().all(&mut add) && self.retained.lock().messages().all(&mut add);
        found.into_values().collect()
    }

    /// Publishes one of the gateway's own values, if it has changed. It is retained in memory and not routed.
    pub fn announce(&self, topic: &str, value: &str) {
        let now = self.store.clock();
        if self.retained.lock().get(topic, now).is_some_and(|known| known.payload == value.as_bytes()) {
            return;
        }
        let hints = Hints { retain: true, ..Hints::default() };
        let mut fields = Fields { topic: topic.into(), payload: value.to_owned().into(), hints, ..Fields::default() };
        self.stamp(&mut fields, (self.node.wall_clock)(), self.store.uptime());
        fields.id = self.node.run.next(u8::MAX);
        let message = Message::from(fields);
        self.retained.lock().set(message.clone(), None, now);
        let (recipients, _) = self.subscriptions.read().recipients(&message, None);
        let mut fanout = Fanout::new(self, now);
        fanout.add(&message, Some(recipients.into()));
        fanout.deliver();
    }

    pub(crate) fn retained(&self, topic: &str) -> Option<Message> {
        self.retained.lock().get(topic, self.store.clock())
    }

    /// Up to `count` retained messages that the routes send to `uplink` as they are.
    pub(crate) fn retained_for(&self, uplink: &QueueName, count: usize) -> Vec<Message> {
        let (router, now) = (Arc::clone(&self.router.read()), self.store.clock());
        let context = RouteContext { now, visit: Visit::Returned, ..RouteContext::default() };
        let is_routed = |message: &&Message| {
            router
                .route(message, &context, &mut Effects::default())
                .targets
                .iter()
                .any(|target| target.queue == *uplink)
        };
        self.retained
            .lock()
            .matching("#", now)
            .map(|(message, _)| message)
            .filter(is_routed)
            .take(count)
            .cloned()
            .collect()
    }

    pub fn devices(&self) -> Vec<DeviceStatus> {
        self.devices.list(self.store.clock())
    }

    /// Counts the devices, and names those that are silent or offline.
    pub fn devices_status(&self) -> DevicesStatus {
        self.devices.status(self.store.clock())
    }

    /// Like [`BrokerStats::unrouted`], without commands and wills, which often find nobody listening.
    #[doc(hidden)]
    pub fn unrouted_readings(&self) -> u64 {
        self.counters.unrouted_readings.load(Ordering::Relaxed)
    }

    pub fn stats(&self) -> BrokerStats {
        let (counters, read) = (&self.counters, |counter: &AtomicU64| counter.load(Ordering::Relaxed));
        let offline_sessions = self.sessions.lock().offline() as u64;
        let subscriptions = self.subscriptions.read().len() as u64;
        BrokerStats {
            received: read(&counters.received),
            received_bytes: read(&counters.received_bytes),
            sent: read(&counters.sent),
            sent_bytes: read(&counters.sent_bytes),
            unrouted: read(&counters.unrouted),
            duplicates: read(&counters.duplicates),
            dropped: read(&counters.dropped),
            connections: self.connections.used() as u64,
            offline_sessions,
            subscriptions,
            retained: self.retained.lock().len() as u64,
        }
    }

    fn stamp(&self, fields: &mut Fields, time: i64, uptime: Duration) {
        fields.origin = self.node.name.clone();
        if !fields.hints.has_note(Hints::OWN_TIME) {
            fields.time = time;
        }
        fields.offset = uptime.as_millis() as u64;
    }

    fn count_sent(&self, client: &crate::engine::broker::Client, messages: &[Message]) {
        let bytes: usize = messages.iter().map(|message| message.payload.len()).sum();
        self.counters.sent.fetch_add(messages.len() as u64, Ordering::Relaxed);
        self.counters.sent_bytes.fetch_add(bytes as u64, Ordering::Relaxed);
        client.device.count_sent(messages.len() as u64);
    }
}

/// Whether a message that was stored at `stored` has outlived the expiry that its sender gave it.
fn is_expired(message: &Message, stored: Duration, now: Duration) -> bool {
    message.hints.expiry.is_some_and(|expiry| now.saturating_sub(stored) > Duration::from_secs(expiry.into()))
}
