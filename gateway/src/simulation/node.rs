//! One running gateway, put together as the daemon does, but with no sockets, tasks or threads.

use std::{
    any::Any,
    net::SocketAddr,
    path::Path as Folder,
    pin::pin,
    rc::Rc,
    sync::{
        Arc,
        atomic::{AtomicI64, AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};

use futures_util::FutureExt;
use parking_lot::Mutex;
use waystation_adapters::{
    api::{
        Client, Ingress,
        access::{Identity, Proof},
        uplink::{Health, UplinkContext},
    },
    engine::{
        broker::{self, Broker, Feed},
        contacts::ContactLog,
        router::{Effects, Route, RouteContext, Router},
        routes::Routes,
    },
    protocols::handover::{Handover, Station, TimeSource, Train},
};
use waystation_store::{Fields, Lease, Options, Queue, Run, Store, Turns, WhenFull, disk::SimDisk};

use super::{
    model::Item,
    setup::{Path, Setup},
};
use crate::{
    config::{Carrier, Config, Files},
    fleet::{Exchange, Fleet},
    forwarder::PathSelector,
};

/// 2027-01-01, in milliseconds since 1970.
pub const EPOCH: i64 = 1_798_761_600_000;

/// What a gateway keeps across a restart.
#[derive(Clone)]
pub struct Machine {
    pub name: String,
    pub disk: SimDisk,
    pub max_size: u64,
    pub when_full: WhenFull,
    pub setup: Rc<Setup>,
    pub clock_error: Arc<AtomicI64>,
    /// A subscriber with a clean session follows every topic.
    pub is_watched: bool,
    pub is_hub: bool,
}

/// Virtual time.
#[derive(Clone)]
pub struct Clock {
    start: Instant,
    millis: Arc<AtomicU64>,
}

pub struct Node {
    pub machine: Machine,
    pub broker: Arc<Broker>,
    routes: Arc<Routes>,
    /// What has been given to the routes, and from which listener.
    pub routed: Arc<Mutex<Vec<(Item, String)>>>,
    pub parts: Parts,
    pub fleet: Arc<Fleet>,
    _watcher: Option<Feed>,
}

/// What a reload replaces.
pub struct Parts {
    listeners: Vec<Ingress>,
    pub train: Train,
    pub uplinks: Vec<Uplink>,
}

pub struct Uplink {
    pub queue: Queue,
    pub selector: Arc<PathSelector>,
    pub paths: Vec<Running>,
}

pub enum Running {
    Direct(Direct),
    Handover { station: Box<Station>, address: SocketAddr, trains: Vec<usize> },
}

/// Stands in for a forwarder and its link.
#[derive(Default)]
pub struct Direct {
    pub connected_since: Option<u64>,
    pub retry_at: u64,
    pub turns: Turns,
    pub exchange: Option<Box<Exchange>>,
    /// How many times the batch size is halved because a gateway asked for recent batches to be retried.
    pub halvings: u32,
    /// The batch in flight and, once it has reached the other end, whether each message was accepted.
    pub flight: Option<(Lease, Option<Vec<bool>>)>,
}

/// Tells the checker what the routes are given.
struct Spy {
    routes: Arc<Routes>,
    routed: Arc<Mutex<Vec<(Item, String)>>>,
}

impl Router for Spy {
    fn route(&self, message: &Fields, context: &RouteContext<'_>, effects: &mut Effects) -> Route {
        if !message.topic.starts_with(['c', 'h']) && context.only.is_none() {
            self.routed.lock().push((Item::of(message), context.sender.via.into()));
        }
        self.routes.route(message, context, effects)
    }

    fn has_effects(&self) -> bool {
        self.routes.has_effects()
    }

    fn remembers(&self, topic: &str) -> bool {
        self.routes.remembers(topic)
    }

    fn due(&self, blank: &Fields, now: Duration) -> Vec<Effects> {
        self.routes.due(blank, now)
    }
}

impl Clock {
    pub fn new() -> Self {
        Self { start: Instant::now(), millis: Arc::default() }
    }

    pub fn millis(&self) -> u64 {
        self.millis.load(Ordering::Relaxed)
    }

    pub fn now(&self) -> Instant {
        self.start + Duration::from_millis(self.millis())
    }

    pub fn advance(&self, millis: u64) {
        self.millis.fetch_add(millis, Ordering::Relaxed);
    }
}

impl Machine {
    fn config(&self) -> Config {
        let yaml = self.setup.yaml(&self.name);
        Files::new("simulation", &yaml, Folder::new("/")).load().unwrap_or_else(|error| panic!("{error:#}"))
    }
}

/// Runs a future to completion. The future must wait only on the store.
pub fn finish<T>(store: &Store, work: impl Future<Output = T>) -> T {
    let mut work = pin!(work);
    (0..100).find_map(|_| work.as_mut().now_or_never().ok_or_else(|| store.commit()).ok()).unwrap()
}

impl Node {
    pub fn start(machine: Machine, clock: &Clock) -> Self {
        let (booted, uptime, wall, error) =
            (clock.millis(), clock.clone(), clock.clone(), Arc::clone(&machine.clock_error));
        let uptime = Arc::new(move || Duration::from_millis(uptime.millis() - booted));
        let options = Options { max_size: machine.max_size, when_full: machine.when_full, uptime };
        let store = Store::by_hand(machine.disk.clone(), options).unwrap();
        let wall_clock = Box::new(move || EPOCH + wall.millis() as i64 + error.load(Ordering::Relaxed));
        let node = broker::Node { name: machine.name.as_str().into(), run: Run::new(fastrand::u64(..)), wall_clock };

        let mut config = machine.config();
        let mut routes = std::mem::replace(&mut config.routes, Routes::new(Vec::new()));
        routes.resume(&store, None);
        let (routes, routed) = (Arc::new(routes), Arc::default());
        let spy = Arc::new(Spy { routes: Arc::clone(&routes), routed: Arc::clone(&routed) });
        let broker = Broker::open(node, store, config.core.limits.clone(), spy).unwrap();
        finish(&broker.store, routes.sweep(&broker.store, &machine.name));
        let parts = Parts::start(config, &machine.setup, &broker, clock);
        let fleet = Fleet::open(&broker, super::fleet::settings(&machine));
        let mut node = Self { machine, broker, routes, routed, parts, fleet, _watcher: None };
        node._watcher = node.machine.is_watched.then(|| Feed::new(&node.client("sensors", "watcher")));
        node._watcher.iter_mut().for_each(|feed| feed.subscribe("#", false).unwrap());
        node
    }

    pub fn reload(&mut self, setup: Rc<Setup>, clock: &Clock) {
        self.machine.setup = setup;
        let (mut config, store) = (self.machine.config(), &self.broker.store);
        let mut routes = std::mem::replace(&mut config.routes, Routes::new(Vec::new()));
        routes.resume(store, Some(&self.routes));
        self.routes = Arc::new(routes);
        self.broker.set_router(Arc::new(Spy { routes: Arc::clone(&self.routes), routed: Arc::clone(&self.routed) }));
        finish(store, self.routes.sweep(store, &self.machine.name));
        self.fleet.configure(super::fleet::settings(&self.machine));
        self.parts.uplinks.clear();
        self.parts = Parts::start(config, &self.machine.setup, &self.broker, clock);
    }

    pub fn store(&self) -> &Store {
        &self.broker.store
    }

    pub fn client(&self, listener: &str, user: &str) -> Arc<Client> {
        let ingress = self.parts.listeners.iter().find(|ingress| ingress.name() == listener).unwrap();
        let identity = Identity { user: Some(user.into()), proof: Proof::Transport };
        ingress.client("simulation", None, identity, ([127, 0, 0, 1], 1).into())
    }
}

impl Parts {
    fn start(config: Config, setup: &Setup, broker: &Arc<Broker>, clock: &Clock) -> Self {
        broker.command_queues().set_listeners(&[setup.listener]);
        let listeners: Vec<Ingress> = config
            .listeners
            .into_iter()
            .map(|listener| Ingress::new(Arc::clone(broker), &listener.name, listener.access))
            .collect();
        let ingress = listeners.iter().find(|ingress| ingress.name() == setup.listener).unwrap().clone();
        let train = Train::new(vec!["77".repeat(32).parse().unwrap()], TimeSource::Always, ingress);
        let uplinks = config.uplinks.iter().zip(&setup.uplinks).map(|(uplink, paths)| {
            let context = UplinkContext::new(broker, &uplink.name, Health::new(&uplink.name));
            let paths = uplink.paths.iter().zip(paths).map(|(config, path)| match (&config.carrier, path) {
                (Carrier::Handover(handover), Path::Handover { trains, .. }) => Running::Handover {
                    station: Box::new((&**handover as &dyn Any).downcast_ref::<Handover>().unwrap().station(
                        context.clone(),
                        ContactLog::open(&broker.store, &uplink.name),
                        clock.now(),
                    )),
                    address: (fastrand::u32(..).to_be_bytes(), 1).into(),
                    trains: trains.clone(),
                },
                _ => Running::Direct(Direct::default()),
            });
            Uplink { paths: paths.collect(), selector: PathSelector::new(&broker.store, uplink), queue: context.queue }
        });
        Self { uplinks: uplinks.collect(), listeners, train }
    }
}
