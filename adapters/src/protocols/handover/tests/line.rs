//! A railway line in virtual time: real stores on simulated disks, real DTLS, and a radio that misbehaves.

use std::{
    collections::{BTreeMap, HashMap},
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};

use futures_util::FutureExt;
use waystation_store::{
    Fields, Hints, Message, Options, Priority, Queue, QueueKind, QueueName, Run, Store, Target, WhenFull, disk::SimDisk,
};

use crate::{
    api::uplink::{Health, UplinkContext},
    common::settings::Limits,
    engine::{
        access::{Access, Identity},
        broker::{Broker, Draft, Ingress, Node},
        contacts::ContactLog,
        router::{Route, Router},
    },
    protocols::handover::{
        Key,
        options::{Release, StationOptions, TimeSource},
        station::{Destination, Station},
        train::Train,
    },
};

/// The true time when a simulation starts.
pub const EPOCH: i64 = 1_800_000_000_000;
pub const KEY: Key = Key([7; 32]);
const STEP: u64 = 10;
const WIRE_OVERHEAD: usize = 42;

/// Topics that start with `urgent` have high priority, and those with `nowhere` no route. Those with `commands`
/// go to the stations, and at a station to the queue `applied`.
struct ByName {
    is_train: bool,
}

impl Router for ByName {
    fn route(
        &self,
        message: &Fields,
        _: &crate::engine::router::RouteContext<'_>,
        _: &mut crate::engine::router::Effects,
    ) -> Route {
        if message.topic.starts_with("commands") {
            let to = |owner| vec![Target::new(QueueName::new(QueueKind::Uplink, owner), Priority::Normal)];
            return if self.is_train {
                Route { commands: to("in"), ..Route::default() }
            } else {
                Route { targets: [to("applied"), to("up")].concat().into(), ..Route::default() }
            };
        }
        let priority = if message.topic.starts_with("urgent") { Priority::High } else { Priority::Normal };
        let target = Target::new(QueueName::new(QueueKind::Uplink, "up"), priority);
        Route {
            targets: Some(target).filter(|_| !message.topic.starts_with("nowhere")).into_iter().collect(),
            series: priority as u8,
            commands: Vec::new(),
        }
    }
}

/// What a station or a train keeps across a restart.
#[derive(Clone)]
pub struct Machine {
    pub name: String,
    pub disk: SimDisk,
    pub max_size: u64,
    pub clock_error: i64,
    pub options: StationOptions,
}

pub struct Host<T> {
    pub machine: Machine,
    pub ingress: Ingress,
    pub queue: Queue,
    pub health: Arc<Health>,
    pub contact_log: Arc<ContactLog>,
    pub end: T,
    address: SocketAddr,
}

impl<T> Host<T> {
    pub fn store(&self) -> &Store {
        &self.ingress.broker().store
    }
}

#[derive(Clone, Copy)]
pub struct Radio {
    pub loss: f64,
    pub duplicates: f64,
    /// One way, and the most that is added to it, in milliseconds.
    pub delay: u64,
    pub jitter: u64,
    pub bytes_per_second: u64,
    /// What may wait to be sent, in milliseconds.
    pub buffer: u64,
}

impl Radio {
    pub const GOOD: Self =
        Self { loss: 0.0, duplicates: 0.0, delay: 5, jitter: 0, bytes_per_second: 250_000, buffer: 200 };
    pub const THIN: Self = Self { bytes_per_second: 2500, buffer: 4000, ..Self::GOOD };
}

#[derive(Clone)]
pub struct Datagram {
    pub station: usize,
    pub train: usize,
    pub upward: bool,
    pub bytes: Vec<u8>,
}

pub struct Line {
    pub rng: fastrand::Rng,
    pub stations: Vec<Host<Station>>,
    pub trains: Vec<Host<Train>>,
    pub radio: Radio,
    /// Which station hears which train, and for how many more datagrams.
    pub in_range: BTreeMap<(usize, usize), usize>,
    /// All that was ever sent while in range.
    pub overheard: Vec<Datagram>,
    pub overflowed: usize,
    /// What stations have acknowledged, and what the cloud has confirmed.
    pub acknowledged: Vec<Vec<u8>>,
    pub cloud: Vec<Message>,
    start: Instant,
    millis: Arc<AtomicU64>,
    in_the_air: BTreeMap<(u64, usize), Datagram>,
    /// When each direction of each link is free again, in microseconds.
    busy_until: HashMap<(usize, usize, bool), u64>,
}

impl Line {
    pub fn new(seed: u64, stations: usize, trains: usize) -> Self {
        let mut line = Self {
            rng: fastrand::Rng::with_seed(seed),
            stations: Vec::new(),
            trains: Vec::new(),
            radio: Radio::GOOD,
            in_range: BTreeMap::new(),
            overheard: Vec::new(),
            overflowed: 0,
            acknowledged: Vec::new(),
            cloud: Vec::new(),
            start: Instant::now(),
            millis: Arc::default(),
            in_the_air: BTreeMap::new(),
            busy_until: HashMap::new(),
        };
        line.stations =
            (0..stations).map(|at| line.boot_station(at, Self::machine(&format!("station-{at}")))).collect();
        line.trains = (0..trains).map(|at| line.boot_train(at, Self::machine(&format!("train-{at}")))).collect();
        line
    }

    pub fn machine(name: &str) -> Machine {
        let options = StationOptions { key: KEY, release: Release::OnReceipt, resend_after: Duration::from_secs(60) };
        Machine { name: name.into(), disk: SimDisk::default(), max_size: 4 << 20, clock_error: 0, options }
    }

    pub fn millis(&self) -> u64 {
        self.millis.load(Ordering::Relaxed)
    }

    fn now(&self) -> Instant {
        self.start + Duration::from_millis(self.millis())
    }

    fn boot(&mut self, machine: &Machine) -> (Ingress, Queue, Arc<Health>) {
        let (booted, uptime, wall, error) =
            (self.millis(), Arc::clone(&self.millis), Arc::clone(&self.millis), machine.clock_error);
        let uptime = Arc::new(move || Duration::from_millis(uptime.load(Ordering::Relaxed) - booted));
        let store = Store::by_hand(
            machine.disk.clone(),
            Options { max_size: machine.max_size, when_full: WhenFull::Refuse, uptime },
        )
        .unwrap();
        let wall_clock = Box::new(move || EPOCH + wall.load(Ordering::Relaxed) as i64 + error);
        let node = Node { name: machine.name.as_str().into(), run: Run::new(self.rng.u64(..)), wall_clock };
        let queue = store.queue(QueueKind::Uplink, "up");
        let broker = Broker::open(
            node,
            store,
            Limits::default(),
            Arc::new(ByName { is_train: machine.name.starts_with("train") }),
        )
        .unwrap();
        (Ingress::new(broker, "in", Access::open()), queue, Health::new("up"))
    }

    fn boot_station(&mut self, at: usize, machine: Machine) -> Host<Station> {
        let (ingress, queue, health) = self.boot(&machine);
        let (context, contact_log) = (
            UplinkContext::new(ingress.broker(), "up", Arc::clone(&health)),
            ContactLog::open(&ingress.broker().store, "up"),
        );
        let end = Station::new(machine.options.clone(), false, context, Arc::clone(&contact_log), self.now());
        Host {
            machine,
            ingress,
            queue,
            health,
            contact_log,
            end,
            address: SocketAddr::from(([127, 0, 1, at as u8], self.rng.u16(1024..))),
        }
    }

    fn boot_train(&mut self, at: usize, machine: Machine) -> Host<Train> {
        let (ingress, queue, health) = self.boot(&machine);
        let end = Train::new(vec![Key([9; 32]), machine.options.key.clone()], TimeSource::Always, ingress.clone());
        Host {
            machine,
            ingress,
            queue,
            health,
            contact_log: Arc::clone(&end.contact_log),
            end,
            address: SocketAddr::from(([127, 0, 2, at as u8], 5690)),
        }
    }

    /// Cuts the power, lets `change` at the machine, and starts it again.
    pub fn restart_station(&mut self, at: usize, change: impl FnOnce(&mut Machine)) {
        let machine = self.after_cut(self.stations[at].machine.clone(), change);
        self.stations[at] = self.boot_station(at, machine);
    }

    pub fn restart_train(&mut self, at: usize, change: impl FnOnce(&mut Machine)) {
        let machine = self.after_cut(self.trains[at].machine.clone(), change);
        self.trains[at] = self.boot_train(at, machine);
    }

    fn after_cut(&mut self, mut machine: Machine, change: impl FnOnce(&mut Machine)) -> Machine {
        machine.disk = machine.disk.after_power_cut(self.rng.u64(..));
        change(&mut machine);
        machine
    }

    /// Returns how many the station has acknowledged.
    pub fn publish(&mut self, station: usize, topic: &str, payloads: Vec<Vec<u8>>) -> usize {
        let (host, before) = (&self.stations[station], self.acknowledged.len());
        let drafts =
            payloads.iter().map(|payload| Draft::new(topic.into(), payload.clone().into(), Hints::default())).collect();
        let mut receipt = host.ingress.client("mqtt", None, Identity::default(), host.address).submit(drafts);
        host.store().commit();
        self.acknowledged.extend(
            payloads
                .into_iter()
                .zip(receipt.try_take().unwrap())
                .filter(|(_, verdict)| verdict.is_ok())
                .map(|(payload, _)| payload),
        );
        self.acknowledged.len() - before
    }

    /// The train's uplink confirms up to `count` messages.
    pub fn upload(&mut self, train: usize, mut count: usize) {
        while count > 0 && self.trains[train].queue.stats().ready > 0 {
            let lease = self.trains[train].queue.try_lease(count, 1 << 20).unwrap();
            self.cloud.extend(lease.iter().map(|item| item.message.clone()));
            count -= lease.len();
            lease.confirm();
        }
    }

    pub fn arrive(&mut self, station: usize, train: usize) {
        self.in_range.insert((station, train), usize::MAX);
    }

    /// A whole stop, and the time that the station takes to notice that it is over.
    pub fn station(&mut self, station: usize, train: usize, millis: u64) {
        self.arrive(station, train);
        self.run(millis);
        self.in_range.clear();
        self.run(8000);
    }

    pub fn run(&mut self, millis: u64) {
        (0..millis / STEP).for_each(|_| self.step());
    }

    /// Returns how long it took.
    #[track_caller]
    pub fn run_until(&mut self, limit: u64, done: impl Fn(&Self) -> bool) -> u64 {
        let began = self.millis();
        while !done(self) {
            assert!(self.millis() - began < limit, "not done after {limit} ms");
            self.step();
        }
        self.millis() - began
    }

    fn step(&mut self) {
        let (millis, now) = (self.millis.fetch_add(STEP, Ordering::Relaxed) + STEP, self.now());
        while let Some(arrived) = self.in_the_air.first_entry().filter(|entry| entry.key().0 <= millis) {
            let datagram = arrived.remove();
            if self.in_range.contains_key(&(datagram.station, datagram.train)) {
                self.deliver(&datagram);
            }
        }
        for station in 0..self.stations.len() {
            self.stations[station].end.advance(now);
            self.stations[station].store().commit();
            while let Some((destination, bytes)) = self.stations[station].end.poll_transmit() {
                for train in 0..self.trains.len() {
                    if destination == Destination::Discovery
                        || destination == Destination::Train(self.trains[train].address)
                    {
                        self.transmit(Datagram { station, train, upward: true, bytes: bytes.clone() });
                    }
                }
            }
        }
        for train in 0..self.trains.len() {
            let host = &mut self.trains[train];
            // The disk takes a few steps, so that a crash can fall between a bundle's arrival and its sync.
            if self.rng.u8(..3) == 0 {
                host.store().commit();
            }
            while let Some(stored) = host.end.stored().now_or_never() {
                host.end.confirm(stored);
            }
            host.end.tick(now);
            while let Some((to, bytes)) = self.trains[train].end.poll_transmit() {
                if let Some(station) = self.stations.iter().position(|station| station.address == to) {
                    self.transmit(Datagram { station, train, upward: false, bytes });
                }
            }
        }
        if millis % 1000 == 0 {
            self.stations.iter().map(Host::store).chain(self.trains.iter().map(Host::store)).for_each(Store::tend);
        }
    }

    pub fn deliver(&mut self, datagram: &Datagram) {
        let now = self.now();
        let (station, train) = (&mut self.stations[datagram.station], &mut self.trains[datagram.train]);
        if datagram.upward {
            train.end.receive(station.address, &datagram.bytes, now)
        } else {
            station.end.receive(train.address, &datagram.bytes, now)
        }
    }

    fn transmit(&mut self, datagram: Datagram) {
        assert!(datagram.bytes.len() <= 1232, "{} bytes would be fragmented", datagram.bytes.len());
        let (link, radio, now) = ((datagram.station, datagram.train), self.radio, self.millis() * 1000);
        match self.in_range.get_mut(&link) {
            Some(0) => return self.in_range.retain(|other, _| *other != link),
            Some(left) => *left -= 1,
            None => return,
        }
        self.overheard.push(datagram.clone());
        let free = self.busy_until.entry((link.0, link.1, datagram.upward)).or_default();
        if *free > now + radio.buffer * 1000 {
            self.overflowed += 1;
            return;
        }
        *free = now.max(*free) + (datagram.bytes.len() + WIRE_OVERHEAD) as u64 * 1_000_000 / radio.bytes_per_second;
        for copy in 0..1 + usize::from(self.rng.f64() < radio.duplicates) {
            if self.rng.f64() >= radio.loss {
                let arrival = *free / 1000 + radio.delay + self.rng.u64(..=radio.jitter);
                self.in_the_air.insert((arrival, 2 * self.overheard.len() + copy), datagram.clone());
            }
        }
    }
}
