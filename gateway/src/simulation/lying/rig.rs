//! One gateway of the line with a lying train.

use std::{any::Any, path::Path, sync::Arc, time::Duration};

use futures_util::FutureExt;
use waystation_adapters::{
    api::{
        Client, Ingress,
        access::{Access, Identity, Proof},
        uplink::{Health, UplinkContext},
    },
    engine::{
        broker::{self, Broker, Feed},
        contacts::ContactLog,
    },
    protocols::handover::{Handover, Station, TimeSource, Train},
};
use waystation_store::{Options, Queue, QueueKind, Run, Store, WhenFull, disk::SimDisk};

use crate::{
    config::{Carrier, Files, SecretKey},
    fleet::{Exchange, Fleet, report::Condition},
    simulation::node::{Clock, EPOCH},
};

pub const LINE_KEY: &str = "7777777777777777777777777777777777777777777777777777777777777777";

pub struct Rig {
    pub yaml: String,
    pub disk: SimDisk,
    pub broker: Arc<Broker>,
    pub fleet: Arc<Fleet>,
    /// The queue of its only uplink.
    pub queue: Queue,
    pub station: Option<Station>,
    pub train: Train,
    pub ingress: Ingress,
    /// A device that follows `gate`.
    pub gate: Feed,
    pub exchange: Option<Exchange>,
}

pub fn hub_key() -> SecretKey {
    SecretKey::from_seed([1; 32])
}

impl Rig {
    pub fn start(yaml: String, disk: SimDisk, clock: &Clock) -> Self {
        let mut config =
            Files::new("simulation", &yaml, Path::new("/")).load().unwrap_or_else(|error| panic!("{error:#}"));
        let (booted, uptime, wall) = (clock.millis(), clock.clone(), clock.clone());
        let uptime = Arc::new(move || Duration::from_millis(uptime.millis() - booted));
        let store =
            Store::by_hand(disk.clone(), Options { max_size: 8 << 20, when_full: WhenFull::Refuse, uptime }).unwrap();
        let wall_clock = Box::new(move || EPOCH + wall.millis() as i64);
        let node =
            broker::Node { name: config.core.node.as_str().into(), run: Run::new(fastrand::u64(..)), wall_clock };
        let broker = Broker::open(node, store, config.core.limits.clone(), Arc::new(config.routes)).unwrap();
        let mut settings = config.fleet.take().unwrap();
        settings.key = settings.collect.then(hub_key);
        let (fleet, context) = (Fleet::open(&broker, settings), UplinkContext::new(&broker, "up", Health::new("up")));
        broker.store.commit();
        broker.command_queues().set_listeners(&["in"]);
        let station = match &config.uplinks[0].paths[0].carrier {
            Carrier::Handover(path) => (&**path as &dyn Any).downcast_ref::<Handover>(),
            Carrier::Forwarder(_) => None,
        };
        let station = station.map(|path| path.station(context, ContactLog::open(&broker.store, "up"), clock.now()));
        let ingress = config.listeners.pop().map_or_else(Access::open, |listener| listener.access);
        let ingress = Ingress::new(Arc::clone(&broker), "in", ingress);
        let mut gate = Feed::new(&ingress.local_client());
        gate.subscribe("gate/#", false).unwrap();
        let train = Train::new(vec![LINE_KEY.parse().unwrap()], TimeSource::Always, ingress.clone());
        let queue = broker.store.queue(QueueKind::Uplink, "up");
        Self { yaml, disk, broker, fleet, queue, station, train, ingress, gate, exchange: None }
    }

    pub fn client(&self) -> Arc<Client> {
        let identity = Identity { user: Some("trains".into()), proof: Proof::Transport };
        self.ingress.client("simulation", None, identity, ([127, 0, 0, 1], 1).into())
    }

    pub fn tick(&mut self, clock: &Clock) {
        self.fleet.tick();
        let due = self.fleet.report_due();
        self.broker.store.commit();
        due.into_iter().for_each(|moment| self.fleet.report(moment, Condition::default()).unwrap());
        while self.train.is_storing() {
            self.broker.store.commit();
            let stored = self.train.stored().now_or_never().unwrap();
            self.train.confirm(stored);
        }
        self.train.tick(clock.now());
        if clock.millis().is_multiple_of(2000) {
            self.broker.tick();
            self.broker.store.tend();
        }
    }
}
