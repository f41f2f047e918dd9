//! A running uplink: its paths and their health.

use std::{sync::Arc, time::Duration};

use futures_util::{FutureExt, future::BoxFuture};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;
use waystation_adapters::{
    api::uplink::{Health, State, UplinkContext},
    engine::{broker::Broker, contacts::ContactLog},
    net::Traffic,
};
use waystation_store::{Exit, Priority};

use crate::{
    config::{Carrier, UplinkConfig},
    forwarder::{Aside, Budget, BudgetStatus, Forwarder, Meter, PathSelector, RefusedStatus},
    status::PathStatus,
};

#[derive(Clone)]
pub struct RunningUplink {
    pub context: UplinkContext,
    pub contact_log: Option<Arc<ContactLog>>,
    paths: Vec<Path>,
    selector: Arc<PathSelector>,
    /// For all paths together.
    meter: Arc<Meter>,
}

#[derive(Clone)]
struct Path {
    name: Option<String>,
    url: String,
    least: Priority,
    health: Arc<Health>,
    is_handover: bool,
    /// Without `paths`, the uplink's own.
    meter: Arc<Meter>,
    budgets: Vec<Arc<Budget>>,
    aside: Arc<Mutex<Aside>>,
}

impl Path {
    /// A budget that holds messages back outweighs a connection that works.
    fn state(&self) -> (State, Option<String>) {
        let held_back = self.budgets.iter().find_map(|budget| budget.cause());
        held_back.map_or_else(|| self.health.get(), |cause| (State::Blocked, Some(cause)))
    }
}

impl RunningUplink {
    /// Returns the uplink and a future for each path, which runs until `stop` is cancelled.
    pub fn start(
        broker: &Arc<Broker>,
        config: UplinkConfig,
        stop: &CancellationToken,
    ) -> (Self, Vec<BoxFuture<'static, ()>>) {
        let selector = PathSelector::new(&broker.store, &config);
        let UplinkConfig { name: uplink, paths, budget, .. } = config;
        let context = UplinkContext::new(broker, &uplink, Health::new(&uplink));
        let named = |name: &String| context.for_path(name, Health::new(&format!("{uplink}/{name}")));
        let contexts: Vec<UplinkContext> =
            paths.iter().map(|path| path.name.as_ref().map_or_else(|| context.clone(), named)).collect();
        let traffic = contexts.iter().map(|context| context.health.traffic.clone()).collect();
        let budget = budget.or(paths.iter().find(|path| path.name.is_none()).and_then(|path| path.budget));
        let meter = Arc::new(Meter::open(&broker.store, &uplink, traffic, budget));
        let (mut running, mut work) =
            (Self { context, contact_log: None, paths: Vec::new(), selector, meter }, Vec::new());
        for (place, (config, context)) in paths.into_iter().zip(contexts).enumerate() {
            tracing::info!(uplink, path = config.name, url = config.url, queued = context.backlog(), "forwarding");
            let own_meter = config.name.as_ref().map(|name| {
                let traffic = vec![context.health.traffic.clone()];
                Arc::new(Meter::open(&broker.store, &format!("{uplink}/{name}"), traffic, config.budget))
            });
            let mut path = Path {
                name: config.name.clone(),
                url: config.url.clone(),
                least: config.least,
                health: Arc::clone(&context.health),
                is_handover: matches!(config.carrier, Carrier::Handover(_)),
                budgets: own_meter.iter().chain([&running.meter]).filter_map(|meter| meter.budget.clone()).collect(),
                meter: own_meter.unwrap_or_else(|| Arc::clone(&running.meter)),
                aside: Arc::default(),
            };
            let selector = Arc::clone(&running.selector);
            work.push(match &config.carrier {
                Carrier::Forwarder(carrier) => {
                    let forwarder =
                        Forwarder::new(Arc::clone(carrier), context, (selector, place), &config, path.budgets.clone());
                    path.aside = Arc::clone(&forwarder.aside);
                    forwarder.run(stop.clone()).boxed()
                }
                Carrier::Handover(handover) => {
                    let contact_log = Arc::clone(running.contact_log.insert(ContactLog::open(&broker.store, &uplink)));
                    let choose = Box::new(move |state| selector.tell_of_handover(place, state));
                    handover.run(context, contact_log, choose, stop.clone())
                }
            });
            running.paths.push(path);
        }
        (running, work)
    }

    /// Renews budgets and saves byte counts when either is due. `is_last` saves them in any case.
    pub fn tick(&self, broker: &Broker, is_last: bool) {
        let delivered = self.context.queue.stats().left(Exit::Confirmed);
        let of_paths = self.paths.iter().filter(|path| path.name.is_some()).map(|path| &path.meter);
        of_paths.chain([&self.meter]).for_each(|meter| meter.tick(broker, delivered, is_last));
    }

    pub fn bytes(&self) -> [u64; 2] {
        self.meter.bytes()
    }

    /// `now` is on the store's clock.
    pub fn budget(&self, now: Duration) -> Option<BudgetStatus> {
        self.meter.budget.as_ref().map(|budget| budget.status(now))
    }

    /// A path's count of bytes, and the budgets that apply to it.
    pub fn metering(&self, place: usize) -> Option<(Traffic, Vec<Arc<Budget>>)> {
        self.paths.get(place).map(|path| (path.health.traffic.clone(), path.budgets.clone()))
    }

    pub fn unheard(&self) -> u64 {
        self.paths.iter().map(|path| path.health.unheard()).sum()
    }

    pub fn refused(&self) -> Vec<RefusedStatus> {
        self.paths.iter().flat_map(|path| path.aside.lock().status()).collect()
    }

    /// The URL of the path in use, or else of the first path.
    pub fn url(&self) -> String {
        self.in_use().map(|(path, _)| path).or(self.paths.first()).map(|path| path.url.clone()).unwrap_or_default()
    }

    /// The best state among its paths, and the causes if none is online.
    pub fn health(&self) -> (State, Option<String>) {
        let healths: Vec<(State, Option<String>)> = self.paths.iter().map(Path::state).collect();
        let state =
            [State::Online, State::Blocked].into_iter().find(|state| healths.iter().any(|(found, _)| found == state));
        let causes = self.paths.iter().zip(healths).filter_map(|(path, (_, cause))| match &path.name {
            Some(name) => Some(format!("path {name}: {}", cause?)),
            None => cause,
        });
        let causes = causes.reduce(|all, cause| format!("{all}; {cause}")).filter(|_| state != Some(State::Online));
        (state.unwrap_or(State::Offline), causes)
    }

    /// The name of the path in use and the reason for it, if the uplink has `paths`.
    pub fn path(&self) -> Option<(String, String)> {
        self.in_use().and_then(|(path, reason)| Some((path.name.clone()?, reason)))
    }

    fn in_use(&self) -> Option<(&Path, String)> {
        let (place, reason) = self.selector.choice().in_use.clone()?;
        Some((self.paths.get(place)?, reason))
    }

    pub fn paths(&self, now: Duration) -> Vec<PathStatus> {
        let describe = |(place, path): (usize, &Path)| {
            let (measure, (state, last_error)) = (self.selector.choice().paths[place].measure, path.state());
            let [sent_bytes, received_bytes] = path.meter.bytes();
            Some(PathStatus {
                name: path.name.clone()?,
                url: path.url.clone(),
                state,
                last_error,
                min_priority: path.least.name().into(),
                delivered: (!path.is_handover).then(|| path.health.delivered()),
                confirm_ms: measure.map(|measure| (measure.confirm_time.as_secs_f64() * 1e4).round() / 10.0),
                bytes_per_s: measure.map(|measure| measure.bytes_per_s as u64),
                sent_bytes,
                received_bytes,
                budget: path.meter.budget.as_ref().map(|budget| budget.status(now)),
            })
        };
        self.paths.iter().enumerate().filter_map(describe).collect()
    }
}
