//! Two stations that trust only the hub, an honest train, and one that drops, replays, alters and forges.
//!
//! - A station deletes a reading only when the hub has exactly that reading.
//! - Nothing but its own readings arrives in a pinned station's name.
//! - A device gets only the hub's commands, each at most once.
//! - Once the liar has gone, every reading and every command arrives.

mod liar;
mod rig;

use std::{
    collections::{BTreeSet, HashSet},
    net::SocketAddr,
    sync::{Arc, Weak},
};

use waystation_adapters::{
    api::{
        Draft,
        events::Event,
        fleet::{self, Fleet as _, FleetExchange},
    },
    common::envelope,
};
use waystation_store::{Fields, Hints, Priority, disk::SimDisk};

use self::{
    liar::Liar,
    rig::{LINE_KEY, Rig, hub_key},
};
use super::node::Clock;
use crate::fleet::{Exchange, Kind};

const HONEST: usize = 2;
const LIAR: usize = 3;
const HUB: usize = 4;

/// Its origin and its payload.
type Reading = (String, String);

struct Line {
    clock: Clock,
    rigs: Vec<Rig>,
    _liar: Arc<Liar>,
    seen_by_liar: Vec<Fields>,
    /// The train that is at each station, and whether each gateway reaches the hub.
    at_station: [Option<usize>; 2],
    is_online: [bool; 4],
    pinned: [bool; 2],
    acknowledged: BTreeSet<Reading>,
    arrived: HashSet<Reading>,
    commands: HashSet<Reading>,
}

fn address(at: usize) -> SocketAddr {
    ([127, 0, 3, at as u8], 5690).into()
}

fn reading(message: &Fields) -> Reading {
    (message.origin.to_string(), String::from_utf8_lossy(&message.payload).into())
}

fn yaml(at: usize) -> String {
    let (routes, http) = ("routes: [{ match: t, to: up }", "uplinks: { up: { url: 'http://127.0.0.1:9/events' } }");
    match at {
        0 | 1 => format!(
            "node: km-{at}\nfleet: {{ via: up, report_every: 5s, hub: '{}', commands: signed }}\n{routes}]\n\
             uplinks: {{ up: {{ url: 'handover://auto', key: {LINE_KEY}, release: on_hub_receipt, resend_after: 12s }} }}",
            hub_key().public()
        ),
        HUB => format!(
            "node: hub\nfleet: {{ collect: true }}\nlisteners: {{ in: {{ url: 'http://127.0.0.1:0' }} }}\n{http}\n{routes}]"
        ),
        _ => format!(
            "node: train-{at}\nfleet: {{ via: up }}\nlisteners: {{ in: {{ url: 'handover://127.0.0.1:0', key: {LINE_KEY} }} }}\n\
             {http}\n{routes}, {{ match: gate/+, to: in }}]"
        ),
    }
}

pub fn run(seed: u64) -> Result<u64, String> {
    fastrand::seed(seed);
    let mut line = Line::new();
    for station in 0..2 {
        (line.at_station[station], line.is_online[HONEST]) = (Some(HONEST), true);
    }
    (0..12).try_for_each(|_| line.step())?;
    for station in (0..2).filter(|_| fastrand::u8(..4) > 0) {
        line.rigs[HUB]
            .fleet
            .with_hub(|desk| desk.pin(&format!("km-{station}"), None))
            .unwrap()
            .map_err(|error| error.to_string())?;
        line.pinned[station] = true;
    }
    line.rigs[HUB].broker.store.commit();
    for _ in 0..120 {
        line.act();
        line.step()?;
    }
    (line.at_station, line.is_online) = ([Some(HONEST); 2], [false, false, true, false]);
    for _ in 0..600 {
        line.step()?;
        if line.is_drained() {
            return Ok(line.arrived.len() as u64);
        }
    }
    Err(format!(
        "it never drains: {:?} are held, and {:?} are awaited",
        [0, 1].map(|at| line.rigs[at].queue.stats()),
        line.commands
    ))
}

impl Line {
    fn new() -> Self {
        let clock = Clock::new();
        let rigs: Vec<Rig> = (0..=HUB).map(|at| Rig::start(yaml(at), SimDisk::default(), &clock)).collect();
        let liar = Arc::new(Liar { fleet: Arc::clone(&rigs[LIAR].fleet), answers: Default::default() });
        rigs[LIAR].broker.set_fleet(Some(Arc::downgrade(&liar) as Weak<dyn fleet::Fleet>));
        let (seen_by_liar, at_station, is_online, pinned, acknowledged, arrived, commands) = Default::default();
        Self { clock, rigs, _liar: liar, seen_by_liar, at_station, is_online, pinned, acknowledged, arrived, commands }
    }

    fn act(&mut self) {
        let (station, train, number) = (fastrand::usize(..2), fastrand::usize(HONEST..=LIAR), self.clock.millis());
        let name = format!("km-{station}");
        let submit = |rig: &Rig, topic: String, payload: String| {
            let draft = Draft::new(topic.into(), payload.into(), Hints { qos: 1, ..Hints::default() });
            drop(rig.client().submit(vec![draft]));
            rig.broker.store.commit();
        };
        match fastrand::u8(..100) {
            0..40 => {
                submit(&self.rigs[station], "t".into(), number.to_string());
                self.acknowledged.insert((name, number.to_string()));
            }
            40..48 => self.at_station[station] = [None, Some(HONEST), Some(LIAR), Some(LIAR)][fastrand::usize(..4)],
            48..56 => self.is_online[train] ^= true,
            56..61 if self.pinned[station] => {
                let payload = format!("open {number}");
                let sent = self.rigs[HUB]
                    .fleet
                    .with_hub(|desk| desk.send(&name, "gate/1".into(), payload.clone().into(), None));
                self.rigs[HUB].broker.store.commit();
                sent.unwrap().unwrap();
                self.commands.insert((name, payload));
            }
            61..64 => submit(&self.rigs[LIAR], format!("gate/{name}"), "evil".into()),
            64 | 65 => {
                let at = [station, HONEST, HUB][fastrand::usize(..3)];
                let Rig { yaml, disk, broker, .. } = &self.rigs[at];
                broker.store.commit();
                self.rigs[at] = Rig::start(yaml.clone(), disk.after_power_cut(fastrand::u64(..)), &self.clock);
            }
            _ => {}
        }
    }

    fn step(&mut self) -> Result<(), String> {
        self.clock.advance(250);
        (0..2).for_each(|at| self.hand_over(at));
        for train in [HONEST, LIAR] {
            if self.is_online[train] {
                self.forward(train);
            }
        }
        self.rigs.iter_mut().for_each(|rig| rig.tick(&self.clock));
        self.check()
    }

    /// One round trip between a station and the train that is there.
    fn hand_over(&mut self, at: usize) {
        let (now, mut station) = (self.clock.now(), self.rigs[at].station.take().unwrap());
        station.advance(now);
        while let Some((_, datagram)) = station.poll_transmit() {
            self.at_station[at]
                .into_iter()
                .for_each(|train| self.rigs[train].train.receive(address(at), &datagram, now));
        }
        self.rigs[at].station = Some(station);
        for train in [HONEST, LIAR] {
            while let Some((to, datagram)) = self.rigs[train].train.poll_transmit() {
                let hearer = (0..2).find(|at| address(*at) == to && self.at_station[*at] == Some(train));
                hearer
                    .and_then(|at| self.rigs[at].station.as_mut())
                    .into_iter()
                    .for_each(|own| own.receive(address(train), &datagram, now));
            }
        }
    }

    fn forward(&mut self, train: usize) {
        let (own, hub) = (Arc::clone(&self.rigs[train].fleet), Arc::clone(&self.rigs[HUB].fleet));
        let exchange = self.rigs[train].exchange.get_or_insert_with(|| Exchange::new(own, Kind::Direct));
        let request = exchange.request(true).unwrap();
        let answer = hub.serve(&if train == LIAR && fastrand::bool() { liar::tamper(&request) } else { request });
        self.rigs[HUB].broker.store.commit();
        self.rigs[train]
            .exchange
            .iter_mut()
            .zip(answer)
            .for_each(|(exchange, answer)| exchange.answered(&answer).unwrap());

        let (lease, client) = (self.rigs[train].queue.try_lease(8, 1 << 20).unwrap(), self.rigs[HUB].client());
        let sent = lease.iter().flat_map(|item| match train {
            LIAR => liar::in_place_of(&self.rigs[LIAR], &item.message, &mut self.seen_by_liar),
            _ => vec![(*item.message).clone()],
        });
        let drafts = sent.map(|message| {
            let mut json = Vec::new();
            envelope::write(&message, false, &mut json);
            Event::structured(&json).unwrap().into_relayed(&client, None, false, Some(1)).unwrap()
        });
        drop(client.submit(drafts.collect()));
        self.rigs[HUB].broker.store.commit();
        lease.pass_on();
    }

    fn check(&mut self) -> Result<(), String> {
        let lease = self.rigs[HUB].queue.try_lease(usize::MAX, usize::MAX).unwrap();
        for arrival in lease.iter().map(|item| reading(&item.message)) {
            let is_pinned = (0..2).any(|at| self.pinned[at] && arrival.0 == format!("km-{at}"));
            if is_pinned && !self.acknowledged.contains(&arrival) {
                return Err(format!("{arrival:?} is forged, and has arrived"));
            }
            self.arrived.insert(arrival);
        }
        lease.confirm();
        let held =
            self.rigs[..2].iter().flat_map(|rig| rig.queue.browse(Priority::Normal, 0..u64::MAX, usize::MAX).unwrap());
        let held: HashSet<Reading> = held.map(|item| reading(&item.message)).collect();
        if let Some(lost) = self.acknowledged.iter().find(|own| !held.contains(own) && !self.arrived.contains(own)) {
            return Err(format!("{lost:?} is deleted, and has not arrived"));
        }
        for rig in &self.rigs[..2] {
            while let Some(delivery) = rig.gate.try_next() {
                let command = (rig.broker.node.name.to_string(), reading(&delivery.message).1);
                if !self.commands.remove(&command) {
                    return Err(format!("{command:?} is delivered twice, or is not the hub's"));
                }
            }
        }
        Ok(())
    }

    fn is_drained(&self) -> bool {
        self.rigs[..2].iter().all(|rig| rig.queue.stats().held == 0) && self.commands.is_empty()
    }
}
