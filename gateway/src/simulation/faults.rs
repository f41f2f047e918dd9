//! Random events on the line: sensor traffic, operator actions and failures.

use std::{rc::Rc, sync::atomic::Ordering};

use serde_json::json;
use waystation_adapters::{
    api::{Draft, Verdict, events::Event},
    engine::broker::{Broker, ConnectOptions, SubscribeOptions},
};
use waystation_store::{Hints, QueueKind, disk::SimDisk};

use super::{
    line::Line,
    model::{self, Content, Item, READINGS_PER_SENSOR},
    node::{Machine, finish},
    setup::{Setup, TOPICS},
};

impl Line {
    /// May inject a random event before a step.
    pub fn act(&mut self) {
        let count = self.nodes.len();
        let (at, other) = (self.rng.usize(..count), self.rng.usize(..count));
        match self.rng.u8(..200) {
            0..50 => self.send_readings(at.min(other), None),
            50..56 => self.send_readings(at.min(other), Some(["ann", "bob"][other % 2])),
            56..68 => self.toggle((at.min(other), (at != other).then_some(at.max(other)))),
            68..72 => self.toggle((at, None)),
            72..78 => {
                let disk = &self.nodes[at].machine.disk;
                disk.lose_power_at(disk.operations() + self.rng.u64(..8));
            }
            78 => self.lose(at),
            79..84 => self.purge(at),
            84..89 => self.retry(at),
            89..92 => self.reload(at),
            92 => {
                let error = [-400 * 86_400_000, -5000, 0, 3_600_000][self.rng.usize(..4)];
                self.checker.note(None, format!("the clock of g{at} is {error} ms off"));
                self.is_hub_on_time &= !self.nodes[at].machine.is_hub;
                self.nodes[at].machine.clock_error.store(error, Ordering::Relaxed);
            }
            93..96 => _ = self.submit(at, &format!("c/{}/lamp", self.nodes[other].machine.name), 10, false),
            96 => self.fill_store(at),
            97..100 => self.clear_retained(at),
            _ => {}
        }
    }

    /// Every link is up from now on, and no power fails.
    pub fn stop_faults(&mut self) {
        self.checker.note(None, "the faults stop".into());
        self.nodes.iter().for_each(|node| node.machine.disk.lose_power_at(u64::MAX));
        self.cut.clear();
        self.has_faults = false;
    }

    /// Sends readings to a gateway. With `user`, they are posted as CloudEvents with ids that look like a gateway's.
    fn send_readings(&mut self, at: usize, user: Option<&str>) {
        let origin = user.map_or_else(|| self.nodes[at].machine.name.clone(), String::from);
        let (sensor, client) =
            (self.rng.usize(..TOPICS), self.nodes[at].client(user.map_or("sensors", |_| "users"), &origin));
        let (topic, sent) = (format!("t/{sensor}"), self.sent.entry((origin.clone(), sensor)).or_default());
        let numbers = *sent..READINGS_PER_SENSOR.min(*sent + self.rng.u64(1..5));
        *sent = numbers.end;
        let (mut items, mut drafts) = (Vec::new(), Vec::new());
        for number in numbers {
            let level = self.rng.u64(..3);
            let payload = model::payload(level, number, [0, 0, 600, 2500][self.rng.usize(..4)]);
            items.push(Item {
                origin: origin.clone(),
                topic: topic.clone(),
                content: Content::Value(level * 1000 + number),
            });
            drafts.push(if user.is_some() {
                let id = format!("00000000000000ab-{}", sensor as u64 * READINGS_PER_SENSOR + number);
                let event = json!({ "specversion": "1.0", "type": "t", "id": id, "source": origin, "data": payload });
                Event::structured(event.to_string().as_bytes())
                    .unwrap()
                    .into_draft(&client, Some(&topic), false)
                    .unwrap()
            } else {
                Draft::new(topic.as_str().into(), payload.to_string().into(), Hints { qos: 1, ..Hints::default() })
            });
        }
        let mut acknowledgement = client.submit(drafts);
        self.settle(at);
        let taken = items.into_iter().zip(acknowledgement.try_take().unwrap()).filter(|(_, verdict)| verdict.is_ok());
        taken.for_each(|(item, _)| self.checker.acknowledged(at, item));
    }

    fn submit(&mut self, at: usize, topic: &str, size: usize, retain: bool) -> Verdict {
        let draft = Draft::new(topic.into(), vec![b'h'; size].into(), Hints { qos: 1, retain, ..Hints::default() });
        let mut acknowledgement = self.nodes[at].client("sensors", "office").submit(vec![draft]);
        self.settle(at);
        acknowledgement.try_take().unwrap()[0]
    }

    fn toggle(&mut self, link: (usize, Option<usize>)) {
        let is_cut = self.cut.insert(link) || !self.cut.remove(&link);
        self.checker.note(None, format!("link {link:?} is {}", if is_cut { "cut" } else { "up" }));
    }

    /// Loses a gateway for good. A replacement starts under the same name or a new one.
    fn lose(&mut self, at: usize) {
        self.settle(at);
        self.checker.note(None, format!("g{at} is lost"));
        let (hub, name) = (self.nodes.last().unwrap(), &self.nodes[at].machine.name);
        let is_known = hub.fleet.with_hub(|desk| desk.detail(name).is_ok()) == Some(true);
        self.checker.disk_lost(at, is_known);
        let machine = &self.nodes[at].machine;
        let name = machine.name.clone() + ["", "b"][self.rng.usize(..2)];
        self.checker.configured(at, &machine.setup);
        self.restart(at, Machine { name, disk: SimDisk::default(), ..machine.clone() });
    }

    fn purge(&mut self, at: usize) {
        let store = self.nodes[at].store().clone();
        let names =
            store.queues().into_iter().filter(|name| matches!(name.kind(), QueueKind::Uplink | QueueKind::Dead));
        if let Some(name) = self.rng.choice(names.collect::<Vec<_>>()) {
            self.checker.note(None, format!("g{at} {name} is purged"));
            let queue = store.queue(name.kind(), name.owner());
            queue.purge().unwrap();
            self.settle(at);
        }
    }

    fn retry(&mut self, at: usize) {
        let broker = self.nodes[at].broker.clone();
        for name in broker.store.queues().into_iter().filter(|name| name.kind() == QueueKind::Dead) {
            self.checker.note(None, format!("g{at} {name} is retried"));
            let queue = broker.store.queue(name.kind(), name.owner());
            let mut lease = queue.try_lease(100, 1 << 20).unwrap();
            if Broker::reroutes(name.owner()) {
                _ = finish(&broker.store, broker.reroute(&mut lease));
            } else {
                _ = finish(&broker.store, lease.requeue());
            }
            self.checker.is_retrying = true;
            self.settle(at);
            self.checker.is_retrying = false;
        }
    }

    /// Reloads a gateway with new routes, new uplinks, or a whole new setup.
    fn reload(&mut self, at: usize) {
        let (old, new) =
            (Setup::clone(&self.nodes[at].machine.setup), Setup::draw(&mut self.rng, at, self.nodes.len()));
        let setup = Rc::new(match self.rng.u8(..3) {
            0 => Setup { uplinks: old.uplinks, ..new },
            1 => Setup { uplinks: new.uplinks, ..old },
            _ => new,
        });
        self.settle(at);
        self.checker.configured(at, &setup);
        self.nodes[at].reload(setup, &self.clock);
        self.settle(at);
    }

    /// Tries to fill a small store with retained messages, or with messages for sessions that never reconnect.
    fn fill_store(&mut self, at: usize) {
        let retain = self.rng.bool();
        self.checker.note(None, format!("g{at} is flooded for {}", if retain { "retaining" } else { "sessions" }));
        for session in (0..5).filter(|_| !retain) {
            let client = self.nodes[at].client("sensors", &format!("session-{session}"));
            let terms = ConnectOptions { clean_start: false, expiry: u32::MAX, will: None, window: 1 };
            let options = SubscribeOptions {
                qos: 1,
                retain_handling: waystation_adapters::engine::broker::RetainHandling::Never,
                ..SubscribeOptions::default()
            };
            drop(
                self.nodes[at]
                    .broker
                    .connect(&client, terms)
                    .unwrap()
                    .0
                    .subscribe(vec![(format!("h/{session}/+"), options)]),
            );
        }
        (0..40).for_each(|number| _ = self.submit(at, &format!("h/{}/{number}", number % 5), 2000, retain));
    }

    fn clear_retained(&mut self, at: usize) {
        let Some(message) = self.nodes[at].broker.topics(1, |_| true).pop() else { return };
        let usage = self.nodes[at].store().usage();
        if self.submit(at, &message.topic, 0, true).is_err() && self.nodes[at].machine.disk.has_power() {
            self.checker.fail(None, format!("g{at} refuses to delete a retained message: {usage:?}"));
        }
    }

    /// Dead letters can fill a store or a quota, and stay until the operator purges them.
    pub fn purge_dead_letters(&mut self) {
        for at in 0..self.nodes.len() {
            let store = self.nodes[at].store().clone();
            let names = store.queues().into_iter().filter(|name| name.kind() == QueueKind::Dead);
            names.for_each(|name| _ = store.queue(name.kind(), name.owner()).purge().unwrap());
            self.settle(at);
        }
    }

    /// Checks that a gateway accepts messages once its uplink queues and dead letters are empty.
    pub fn check_room(&mut self, at: usize) {
        if let Err(refused) = self.submit(at, "c/nobody/lamp", 3000, false) {
            self.checker.fail(None, format!("g{at} stays full: {refused}"));
        }
    }
}
