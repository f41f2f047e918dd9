//! The gateways, and the links between them.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::SocketAddr,
    rc::Rc,
    sync::Arc,
};

use fastrand::Rng;
use futures_util::FutureExt;
use waystation_adapters::{api::events::Event, common::envelope, protocols::handover::Destination};
use waystation_store::{Lease, Priorities, QueueKind, WhenFull, disk::SimDisk};

use super::{
    checker::Checker,
    model::{Content, Item},
    node::{Clock, Direct, Machine, Node, Running, finish},
    setup::{Path, Setup, UPLINKS},
};

const STEP: u64 = 250;

/// A link between two gateways, or with `None` between a gateway and the far ends.
pub type Link = (usize, Option<usize>);

struct Datagram {
    /// The station's gateway, and the train's.
    link: (usize, usize),
    station: SocketAddr,
    is_to_train: bool,
    bytes: Vec<u8>,
}

pub struct Line {
    pub rng: Rng,
    pub clock: Clock,
    pub nodes: Vec<Node>,
    pub checker: Checker,
    pub cut: BTreeSet<Link>,
    /// While set, links lose some traffic and far ends reject a few messages.
    pub has_faults: bool,
    /// How many readings each origin has sent on each topic.
    pub sent: BTreeMap<(String, usize), u64>,
    /// The hub's clock, by which `complete_until` is given, has always been right.
    pub is_hub_on_time: bool,
    in_the_air: Vec<Datagram>,
}

fn train_address(at: usize) -> SocketAddr {
    ([127, 0, 2, at as u8], 5690).into()
}

impl Line {
    pub fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(!seed);
        let count = 2 + rng.usize(..7).min(rng.usize(..7));
        let mut line = Self {
            rng,
            clock: Clock::new(),
            nodes: Vec::new(),
            checker: Checker::new(count),
            cut: BTreeSet::new(),
            has_faults: true,
            sent: BTreeMap::new(),
            is_hub_on_time: true,
            in_the_air: Vec::new(),
        };
        for at in 0..count {
            let machine = Machine {
                name: format!("g{at}"),
                disk: SimDisk::default(),
                max_size: [64 << 10, 96 << 10, 1 << 20][line.rng.usize(..3)],
                when_full: if line.rng.bool() { WhenFull::Refuse } else { WhenFull::DropOldest },
                setup: Rc::new(Setup::draw(&mut line.rng, at, count)),
                clock_error: Arc::default(),
                is_watched: line.rng.bool(),
                is_hub: at == count - 1,
            };
            line.checker.configured(at, &machine.setup);
            line.checker.named(at, &machine.name);
            line.nodes.push(Node::start(machine, &line.clock));
            line.cut.extend((line.rng.u8(..3) > 0).then_some((at, None)));
        }
        line
    }

    /// Lets the disk finish what a gateway has begun, and shows the checker the result.
    pub fn settle(&mut self, at: usize) {
        let node = &self.nodes[at];
        node.store().commit();
        std::mem::take(&mut *node.routed.lock()).into_iter().for_each(|(item, via)| self.checker.routed(at, item, via));
        self.checker.observe(at, node.store(), false);
    }

    /// Restarts a gateway from what its disk has kept.
    pub fn restart(&mut self, at: usize, machine: Machine) {
        self.checker.named(at, &machine.name);
        self.nodes[at] = Node::start(machine, &self.clock);
        self.checker.observe(at, self.nodes[at].store(), true);
    }

    pub fn step(&mut self) -> Result<(), String> {
        self.clock.advance(STEP);
        self.checker.now = self.clock.millis();
        std::mem::take(&mut self.in_the_air).into_iter().for_each(|datagram| self.deliver(datagram));
        for at in 0..self.nodes.len() {
            for uplink in 0..UPLINKS.len() {
                (0..self.nodes[at].parts.uplinks[uplink].paths.len()).for_each(|path| self.run_path(at, uplink, path));
            }
            self.run_train(at);
            if self.clock.millis().is_multiple_of(1000) {
                self.nodes[at].broker.tick();
                self.tick_fleet(at);
                self.settle(at);
                self.nodes[at].store().tend();
                self.settle(at);
            }
            if !self.nodes[at].machine.disk.has_power() {
                self.checker.note(None, format!("the power fails at g{at}"));
                let machine = &self.nodes[at].machine;
                let machine = Machine { disk: machine.disk.after_power_cut(self.rng.u64(..)), ..machine.clone() };
                self.restart(at, machine);
            }
        }
        self.checker.result()
    }

    fn is_up(&self, at: usize, other: Option<usize>) -> bool {
        !self.cut.contains(&other.map_or((at, None), |other| (at.min(other), Some(at.max(other)))))
    }

    fn loses(&mut self) -> bool {
        self.has_faults && self.rng.u8(..25) == 0
    }

    fn deliver(&mut self, Datagram { link: (station_at, train_at), station: from, is_to_train, bytes }: Datagram) {
        if !self.is_up(station_at, Some(train_at)) || self.loses() {
            return;
        }
        let now = self.clock.now();
        if is_to_train {
            self.nodes[train_at].parts.train.receive(from, &bytes, now);
            // The checker would never see a message that is stored and evicted in one sync.
            if self.nodes[train_at].machine.when_full == WhenFull::DropOldest {
                self.settle(train_at);
            }
            return;
        }
        for uplink in 0..UPLINKS.len() {
            let uplink = &mut self.nodes[station_at].parts.uplinks[uplink];
            let before = uplink.queue.stats();
            for path in &mut uplink.paths {
                match path {
                    Running::Handover { station, address, .. } if *address == from => {
                        station.receive(train_address(train_at), &bytes, now)
                    }
                    _ => {}
                }
            }
            let after = uplink.queue.stats();
            if after != before {
                self.checker.observe(station_at, self.nodes[station_at].store(), false);
                self.settle(station_at);
            }
        }
    }

    fn run_train(&mut self, at: usize) {
        while self.nodes[at].parts.train.is_storing() {
            self.settle(at);
            let train = &mut self.nodes[at].parts.train;
            let stored = train.stored().now_or_never().unwrap();
            train.confirm(stored);
        }
        self.nodes[at].parts.train.tick(self.clock.now());
        while let Some((to, bytes)) = self.nodes[at].parts.train.poll_transmit() {
            let has_it = |node: &Node| {
                let mut paths = node.parts.uplinks.iter().flat_map(|uplink| &uplink.paths);
                paths.any(|path| matches!(path, Running::Handover { address, .. } if *address == to))
            };
            let station = self.nodes.iter().position(has_it);
            self.in_the_air.extend(station.map(|station| Datagram {
                link: (station, at),
                station: to,
                is_to_train: false,
                bytes,
            }));
        }
    }

    fn run_path(&mut self, at: usize, number: usize, place: usize) {
        let uplink = &mut self.nodes[at].parts.uplinks[number];
        let held = uplink.queue.stats().held;
        match &mut uplink.paths[place] {
            Running::Direct(direct) => {
                let mut direct = std::mem::take(direct);
                self.forward(at, number, place, &mut direct);
                self.nodes[at].parts.uplinks[number].paths[place] = Running::Direct(direct);
            }
            Running::Handover { station, address, trains } => {
                station.allow(uplink.selector.tell_of_handover(place, station.path_state()));
                station.advance(self.clock.now());
                uplink.selector.tell_of_handover(place, station.path_state());
                while let Some((destination, bytes)) = station.poll_transmit() {
                    let hears = |train: &&usize| {
                        [Destination::Discovery, Destination::Train(train_address(**train))].contains(&destination)
                    };
                    let datagram = |train: &usize| Datagram {
                        link: (at, *train),
                        station: *address,
                        is_to_train: true,
                        bytes: bytes.clone(),
                    };
                    self.in_the_air.extend(trains.iter().filter(hears).map(datagram));
                }
            }
        }
        if self.nodes[at].parts.uplinks[number].queue.stats().held != held {
            self.settle(at);
        }
    }

    /// Forwards one batch at a time, in three steps: the batch is read, reaches the other end, and is answered.
    fn forward(&mut self, at: usize, number: usize, place: usize, direct: &mut Direct) {
        let (now, uplink) = (self.clock.millis(), &self.nodes[at].parts.uplinks[number]);
        let (queue, selector) = (uplink.queue.clone(), Arc::clone(&uplink.selector));
        let path = self.nodes[at].machine.setup.uplinks[number][place].clone();
        let peer = if let Path::Http(peer) = path { Some(peer) } else { None };
        let mut has_failed = !self.is_up(at, peer) || (direct.flight.is_some() && self.loses());
        match direct.flight.take().filter(|_| !has_failed) {
            Some((lease, None)) => {
                let taken = match peer {
                    Some(peer) => self.post(peer, &lease),
                    None => {
                        lease.iter().map(|item| self.offer_to_far_end(at, number, Item::of(&item.message))).collect()
                    }
                };
                direct.flight = Some((lease, Some(taken)));
            }
            Some((mut lease, Some(taken))) => {
                let mut each = taken.into_iter();
                lease.take(|_| each.next() == Some(true)).confirmed_by(peer.is_some());
                self.settle(at);
                has_failed = peer.is_some() && !lease.is_empty();
                direct.halvings =
                    if has_failed { (direct.halvings + 1).min(5) } else { direct.halvings.saturating_sub(1) };
                if peer.is_none() && !lease.is_empty() {
                    drop(finish(self.nodes[at].store(), lease.reject("the far end rejects it")));
                }
            }
            None => {}
        }
        if has_failed || now < direct.retry_at {
            direct.retry_at = if has_failed { now + 1000 } else { direct.retry_at };
            direct.connected_since = None;
            return selector.tell(|choice, _| {
                choice.holds(place, Priorities::NONE);
                choice.failed(place);
            });
        }
        let since = *direct.connected_since.get_or_insert_with(|| {
            selector.tell(|choice, now| choice.connected(place, now));
            now
        });
        if let (0, Some(peer)) = (number, peer) {
            self.exchange(at, peer, direct);
        }
        if let (Path::FarEnd { least }, true) = (path, now.is_multiple_of(5000)) {
            self.checker.far_end_is_up(at, number, least, since);
        }
        if direct.flight.is_none() {
            let offer = selector.tell(|choice, now| {
                choice.update(now);
                choice.offer(place)
            });
            let priority = direct.turns.next(queue.offered(offer));
            selector.tell(|choice, _| choice.holds(place, Priorities::of(|other| priority == Some(other))));
            let lease = priority
                .map(|priority| queue.try_lease_offered(offer, priority, 32 >> direct.halvings, 1 << 20).unwrap());
            direct.flight = lease.filter(|lease| !lease.is_empty()).map(|lease| (lease, None));
        }
    }

    fn offer_to_far_end(&mut self, at: usize, uplink: usize, item: Item) -> bool {
        let is_taken = !(self.has_faults && item.content == Content::Value(1007));
        if is_taken {
            self.checker.arrived(at, uplink, item);
        }
        is_taken
    }

    /// Posts a batch as the HTTP uplink and listener do: as envelopes, with the batch's highest hop count. If one
    /// message is refused, all are.
    fn post(&mut self, peer: usize, lease: &Lease) -> Vec<bool> {
        let (client, hops) =
            (self.nodes[peer].client("web", "gateway"), lease.iter().map(|item| item.message.hops()).max());
        let drafts = lease.iter().map(|item| {
            let mut json = Vec::new();
            envelope::write(&item.message, false, &mut json);
            Event::structured(&json).unwrap().into_relayed(&client, None, false, hops).unwrap()
        });
        let mut acknowledgement = client.submit(drafts.collect());
        self.settle(peer);
        vec![acknowledgement.try_take().unwrap().iter().all(Result::is_ok); lease.len()]
    }

    pub fn is_drained(&self) -> bool {
        self.checker.waiting().is_none() && self.stranded_commands().is_none()
    }

    /// A train that has commands for a station which hands over to it.
    fn stranded_commands(&self) -> Option<usize> {
        (0..self.nodes.len()).find(|train| {
            let mut queues =
                self.nodes[*train].store().queues().into_iter().filter(|name| name.kind() == QueueKind::Uplink);
            queues.any(|name| {
                let station = name
                    .owner()
                    .split_once(':')
                    .and_then(|(_, station)| self.nodes.iter().find(|node| node.machine.name == station));
                let mut paths = station.into_iter().flat_map(|station| station.machine.setup.uplinks.iter().flatten());
                paths.any(|path| matches!(path, Path::Handover { trains, .. } if trains.contains(train)))
            })
        })
    }

    pub fn finish(mut self) -> Result<u64, String> {
        for (at, node) in self.nodes.iter().enumerate() {
            let (store, usage) = (node.store(), node.store().usage());
            let held: Vec<String> = store
                .queues()
                .iter()
                .map(|name| format!("{name} {}", store.queue(name.kind(), name.owner()).held_bytes()))
                .collect();
            self.checker.note(None, format!("g{at} ends with {usage:?} and {held:?}"));
        }
        self.checker.check_progress();
        if let Some(train) = self.stranded_commands() {
            self.checker.fail(None, format!("commands never leave g{train}"));
        }
        self.purge_dead_letters();
        (0..self.nodes.len()).for_each(|at| self.check_room(at));
        self.checker.verdict()
    }
}
