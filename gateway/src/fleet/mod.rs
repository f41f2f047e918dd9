//! The fleet: reports go to the hub, and commands come from it. `docs/fleet.md` is its reference.
//!
//! This traffic has a way of its own beside the queues, so no route sees it and a full store does not stop it. It owns no
//! socket: the handover and HTTP carry its requests.
//!
//! | File | |
//! |---|---|
//! | `report`, `backlog` | What a node says of itself, and of the messages that it has not seen arrive |
//! | `exchange`, `serve`, `wire` | The two ends of a request towards the hub |
//! | `carrier`, `orders` | What a train holds for the hub, and for the stations |
//! | `inbox` | A node's own commands |
//! | `receipts` | A station's signed bundles |
//! | `release` | Releases, keys and asks on their way to a node |
//! | `hub` | What the hub knows of each node, and of each command |

mod backlog;
mod carrier;
mod exchange;
pub mod hub;
mod inbox;
mod orders;
mod receipts;
pub mod release;
pub mod report;
mod saved;
mod serve;
#[cfg(test)]
#[cfg(feature = "default")]
mod tests;
mod time;
mod wire;

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    sync::{Arc, Weak},
    time::Duration,
};

use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use waystation_adapters::{
    api::{Client, Ingress, fleet},
    common::throttle::Throttle,
    engine::broker::Broker,
};
use waystation_store::{QueueKind, QueueName, Store};

pub use self::exchange::{Exchange, Kind};
use self::{
    backlog::{GivenAway, Survey},
    carrier::Carrier,
    hub::Hub,
    inbox::Inbox,
    orders::Log,
    receipts::Awaited,
    report::{Condition, Report, Signer},
    time::Least,
    wire::{Carried, Roster},
};
use crate::config::{FleetConfig, SecretKey};

/// No more reports are made than this, however many trains come.
const MIN_REPORT_GAP: Duration = Duration::from_millis(500);

pub struct Fleet {
    broker: Arc<Broker>,
    identity: Identity,
    /// This node's own, made at its first start.
    key: SecretKey,
    state: Mutex<State>,
    /// It has its own lock, since a survey reads the disk.
    survey: Mutex<Survey>,
    log: Throttle,
    /// There may be something new to send, in either direction.
    pub changed: Notify,
    pub tick_soon: Notify,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Identity {
    machine: u32,
    starts: u64,
}

struct State {
    settings: FleetConfig,
    /// It publishes this node's commands, and the hub's changes of state.
    client: Arc<Client>,
    /// The newest report, with its number.
    latest: Option<(u64, Carried)>,
    wants_report: bool,
    /// Since the start: when a report was last made, and when one was last taken by the next gateway.
    made: Option<Duration>,
    reported: Option<Duration>,
    given: GivenAway,
    awaited: Awaited,
    /// As the hub has last signed it.
    roster: Roster,
    /// The gateways whose confirmations do not show that a message has arrived.
    unsure: BTreeSet<String>,
    least: Least,
    inbox: Inbox,
    /// Other nodes report through this one, so it keeps their orders.
    carries: bool,
    carrier: Carrier,
    log: Log,
    releases: release::Releases,
    hub: Option<Hub>,
    refused: u64,
    /// Why the last request over HTTP has failed.
    last_error: Option<String>,
}

/// This gateway's own part in the fleet.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct FleetStatus {
    pub via: Option<String>,
    pub collect: bool,
    /// Since the next gateway last took this one's report. Null if none has since the start.
    pub reported_s_ago: Option<u64>,
    pub last_error: Option<String>,
    /// Other nodes' reports and outcomes that wait here.
    pub carried_reports: u64,
    pub carried_commands: u64,
    /// Reports and signed bundles that are malformed, oversized or forged.
    pub refused: u64,
    /// This node's public key, for `waystation fleet pin`.
    pub key: String,
    /// Which configuration runs, unless it is the local file alone.
    #[serde(default)]
    pub configuration: Option<String>,
}

/// The instant that a report describes: the store's clock, the time since the start, and the system clock.
#[derive(Clone, Copy)]
pub struct Moment(Duration, Duration, i64);

fn client(broker: &Arc<Broker>, settings: &FleetConfig) -> Arc<Client> {
    Ingress::of_uplink(Arc::clone(broker), settings.via.as_deref().unwrap_or("$fleet")).local_client()
}

impl Fleet {
    /// Reads the disk.
    pub fn open(broker: &Arc<Broker>, settings: FleetConfig) -> Arc<Self> {
        let store = &broker.store;
        let new = || Identity { machine: fastrand::u32(1..), starts: 0 };
        let mut identity = saved::one::<Identity>(store, "self").unwrap_or_else(new);
        identity.starts += 1;
        let key =
            saved::one::<String>(store, "key").and_then(|text| text.parse().ok()).unwrap_or_else(SecretKey::random);
        saved::write(store, vec![saved::put("self", &identity), saved::put("key", &key.reveal())]);
        let mut state = State {
            client: client(broker, &settings),
            latest: None,
            wants_report: true,
            made: None,
            reported: None,
            given: GivenAway::restore(store),
            awaited: Awaited::restore(store),
            roster: saved::one(store, State::ROSTER).unwrap_or_default(),
            unsure: saved::one(store, State::UNSURE).unwrap_or_default(),
            least: Least::restore(broker),
            inbox: Inbox::restore(broker),
            carries: saved::one(store, State::CARRIES).unwrap_or_default(),
            carrier: Carrier::restore(store),
            log: Log::restore(store),
            releases: release::Releases::restore(store),
            hub: None,
            refused: 0,
            last_error: None,
            settings: settings.clone(),
        };
        state.configure(broker, (identity, &key), settings);
        let (survey, log, changed, tick_soon) = Default::default();
        let fleet = Arc::new(Self {
            broker: Arc::clone(broker),
            identity,
            key,
            state: Mutex::new(state),
            survey,
            log,
            changed,
            tick_soon,
        });
        broker.set_fleet(Some(Arc::downgrade(&fleet) as Weak<dyn fleet::Fleet>));
        fleet
    }

    pub fn configure(&self, settings: FleetConfig) {
        *self.survey.lock() = Survey::default();
        self.state.lock().configure(&self.broker, (self.identity, &self.key), settings);
    }

    pub fn via(&self) -> Option<String> {
        self.state.lock().settings.via.clone()
    }

    pub fn is_train(&self) -> bool {
        self.state.lock().settings.is_train
    }

    /// Publishes the commands that are due, and on the hub the nodes' changes of state. Returns whether it awaits the disk.
    pub fn tick(&self) -> bool {
        let state = &mut *self.state.lock();
        state.inbox.tick(&state.client);
        if state.hub.as_mut().is_some_and(|hub| hub.tick(&state.client, &mut state.log))
            || state.inbox.outcomes().next().is_some()
        {
            self.changed.notify_waiters();
        }
        state.inbox.is_busy() || state.hub.as_ref().is_some_and(|hub| hub.bundles.is_busy())
    }

    /// If a report is due, the instant that it will describe. Pass that to [`Self::report`] once all that was submitted to
    /// the store by then is on disk.
    pub fn report_due(&self) -> Option<Moment> {
        let (store, is_behind) = (&self.broker.store, self.survey.lock().is_behind);
        let (state, moment) =
            (&mut *self.state.lock(), Moment(store.clock(), store.uptime(), (self.broker.node.wall_clock)()));
        let gap = if state.wants_report || is_behind { MIN_REPORT_GAP } else { state.settings.report_every };
        let is_due = state.settings.via.is_some() && state.made.is_none_or(|made| moment.1 >= made + gap);
        is_due.then(|| (state.made, state.wants_report) = (Some(moment.1), false)).map(|()| moment)
    }

    /// Reads the disk. Whatever leaves the queue meanwhile is in the counts, since those are read last.
    pub fn report(&self, Moment(clock, uptime, wall): Moment, condition: Condition) -> io::Result<()> {
        let (store, Some(via)) = (&self.broker.store, self.via()) else { return Ok(()) };
        let mut backlog = self.survey.lock().take(store, &store.queue(QueueKind::Uplink, &via))?;
        let state = &mut *self.state.lock();
        backlog.extend(state.given.spans.iter().cloned());
        let others =
            [("dead", store.queue(QueueKind::Dead, &via).stats().held), ("unconfirmed", state.given.unconfirmed)];
        let lost = store.losses(&via).into_iter().map(|(exit, count)| (exit.name(), count)).chain(others);
        let lost: BTreeMap<String, u64> =
            lost.filter(|(_, count)| *count > 0).map(|(way, count)| (way.into(), count)).collect();
        let (Identity { machine, starts }, number) =
            (self.identity, state.latest.as_ref().map_or(1, |(last, _)| last + 1));
        let (run, [clock, uptime]) = (self.broker.node.run.tag(), [clock, uptime].map(|time| time.as_millis() as u64));
        state.awaited.prune(store);
        let (signs_readings, cursor, roster) =
            (state.settings.signs_readings, state.log.through.1, state.roster.version);
        let signer =
            state.settings.signs_reports.then(|| Signer { key: self.key.public(), signs_readings, cursor, roster });
        let report = Report { machine, starts, run, number, clock, uptime, wall, backlog, lost, signer, condition };
        let mut carried =
            Carried { bytes: report.clone().pack(), at: Some(uptime as i64), least: None, is_blind: false };
        state.least.date(&self.broker, &mut carried, &report);
        state.latest = Some((number, carried));
        self.changed.notify_waiters();
        Ok(())
    }

    /// Logs a fault. One that repeats is logged once, with a count.
    pub fn warn(&self, fault: &str) {
        self.log.warn(fault);
    }

    pub fn note_link(&self, error: Option<String>) {
        let before = std::mem::replace(&mut self.state.lock().last_error, error.clone());
        if let Some(cause) = error.filter(|cause| before.as_ref() != Some(cause)) {
            self.log.warn(&format!("fleet: no report reaches the hub: {cause}"));
        }
    }

    pub fn status(&self) -> FleetStatus {
        let state = self.state.lock();
        FleetStatus {
            via: state.settings.via.clone(),
            collect: state.hub.is_some(),
            key: self.key.public().to_string(),
            configuration: state.releases.description(),
            reported_s_ago: state.reported.map(|at| self.broker.store.uptime().saturating_sub(at).as_secs()),
            last_error: state.last_error.clone(),
            carried_reports: state.carrier.waiting().count() as u64,
            carried_commands: state.log.all().filter(|order| order.is_command()).count() as u64,
            refused: state.refused + state.hub.as_ref().map_or(0, |hub| hub.bundles.refused),
        }
    }

    /// `None` unless this gateway collects.
    pub fn with_hub<T>(&self, work: impl FnOnce(hub::Desk<'_>) -> T) -> Option<T> {
        let State { hub, log, .. } = &mut *self.state.lock();
        let before = log.through;
        let result = work(hub::Desk { broker: &self.broker, hub: hub.as_mut()?, log });
        if log.through != before {
            self.changed.notify_waiters();
        }
        Some(result)
    }
}

impl State {
    const UNSURE: &str = "unsure";
    const ROSTER: &str = "roster";
    const CARRIES: &str = "carries";

    fn configure(&mut self, broker: &Arc<Broker>, (identity, key): (Identity, &SecretKey), settings: FleetConfig) {
        let known = self.hub.take();
        self.hub = settings.collect.then(|| known.unwrap_or_else(|| Hub::restore(&broker.store, key)));
        if let Some(hub) = &mut self.hub {
            (hub.silent_after, self.log.signer) = (settings.silent_after, settings.key.clone());
            hub.tell_intake(broker);
            if self.log.through.0 != identity.machine {
                let mut changes = Vec::new();
                self.log.restart(identity.machine, &mut changes);
                saved::write(&broker.store, changes);
            }
        }
        if let Some(via) = &settings.via {
            broker.set_signing(fleet::Signing {
                queue: Some(QueueName::new(QueueKind::Uplink, via)),
                ..Default::default()
            });
        }
        if settings.hub.is_none() {
            self.roster = Roster::default();
        }
        if settings.is_train {
            self.begin_carrying(&broker.store);
        }
        (self.client, self.wants_report, self.last_error) = (client(broker, &settings), true, None);
        self.settings = settings;
    }

    /// It has skipped other nodes' orders so far, so it reads the log again.
    fn begin_carrying(&mut self, store: &Store) {
        if self.hub.is_none() && !std::mem::replace(&mut self.carries, true) {
            let mut changes = vec![saved::put(Self::CARRIES, &true)];
            self.log.restart(0, &mut changes);
            saved::write(store, changes);
        }
    }

    /// Whether what this gateway calls confirmed has reached the hub or a far end.
    fn is_sure(&self) -> bool {
        self.hub.is_some() || (self.unsure.is_empty() && !self.settings.gives_away)
    }
}
