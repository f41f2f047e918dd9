//! The station's end. It takes datagrams and the time, and owns no socket.
//!
//! This file finds trains. A `contact` talks to one, a `transfer` is the bundles on their way to it, `cargo`
//! makes bundles from the queue, and an `inquiry` asks about what the store's [`Custody`] has with trains.
//! `commands` fetches what a train has brought.

mod cargo;
mod clock;
mod commands;
mod contact;
mod inquiry;
mod transfer;

use std::{
    collections::{BTreeMap, VecDeque},
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use waystation_store::{Custody, Priorities, Queue};

use self::{
    cargo::Cargo,
    clock::Clock,
    contact::{Contact, Ended},
};
use super::{Logbook, settings::Terms, wire};
use crate::{
    broker::Broker,
    uplink::{Health, Home, State},
};

/// A probe is some 80 bytes on the air: 6% of a 20 kbit/s link at this pace, and half that during a contact.
const PROBE_EVERY: Duration = Duration::from_millis(450);
/// Handshakes included. Anyone can answer a probe, so past this a new one pushes out the oldest handshake.
const MAX_CONTACTS: usize = 16;
/// How long a train with another key, or another version, is left alone.
const SHUN_FOR: Duration = Duration::from_secs(10);
const MAX_SHUNNED: usize = 256;
/// A train that is online has brought a receipt by then.
const RECEIPT_TIME: Duration = Duration::from_secs(6);
const NO_TRAIN: &str = "no train is in range";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Destination {
    /// Wherever trains are looked for: the configured address, or the multicast group.
    Lookout,
    Train(SocketAddr),
}

/// What the choice among an uplink's paths needs to know of its handover.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct PathState {
    /// A train is in contact and takes messages.
    pub is_up: bool,
    pub in_flight: Priorities,
    /// Those of which a message has been in custody for longer than a train that is online needs.
    pub overdue: Priorities,
}

/// What all contacts work on.
pub struct Yard {
    home: Home,
    broker: Arc<Broker>,
    queue: Queue,
    terms: Terms,
    health: Arc<Health>,
    logbook: Arc<Logbook>,
    cargo: Cargo,
    clock: Clock,
    custody: Custody,
}

pub struct Station {
    yard: Yard,
    /// Only one train can answer, so there is no need to look for more during a contact.
    fixed: bool,
    token: [u8; 4],
    probes: u16,
    overdue: Priorities,
    next_probe: Instant,
    contacts: BTreeMap<SocketAddr, Contact>,
    shunned: BTreeMap<SocketAddr, Instant>,
    outbox: VecDeque<(Destination, Vec<u8>)>,
}

impl Station {
    pub fn new(terms: Terms, fixed: bool, home: Home, logbook: Arc<Logbook>, now: Instant) -> Self {
        let (broker, queue, health) =
            (Arc::clone(home.client.ingress.broker()), home.queue.clone(), Arc::clone(&home.health));
        health.waiting(NO_TRAIN);
        let custody = Custody::restore(&broker.store, &queue, terms.resend_after);
        let mut station = Self {
            yard: Yard {
                cargo: Cargo::default(),
                clock: Clock::default(),
                custody,
                home,
                broker,
                queue,
                terms,
                health,
                logbook,
            },
            fixed,
            token: crate::random(),
            probes: 0,
            overdue: Priorities::NONE,
            next_probe: now,
            contacts: BTreeMap::new(),
            shunned: BTreeMap::new(),
            outbox: VecDeque::new(),
        };
        station.review_custody();
        station
    }

    pub fn path_state(&self) -> PathState {
        PathState {
            is_up: self.contacts.values().any(Contact::is_taking) && !self.yard.custody.is_full(),
            in_flight: Priorities::of(|priority| self.contacts.values().any(|contact| contact.carries(priority))),
            overdue: self.overdue,
        }
    }

    /// Bundles are made only of these priorities from now on.
    pub fn allow(&mut self, allowed: Priorities) {
        self.yard.cargo.allowed = allowed;
    }

    fn review_custody(&mut self) {
        let Yard { custody, logbook, .. } = &mut self.yard;
        custody.by_train().into_iter().for_each(|trains| logbook.set_custody(trains));
        self.overdue =
            Priorities::of(|priority| custody.longest_wait(priority).is_some_and(|wait| wait > RECEIPT_TIME));
    }

    /// Call [`Self::advance`] after one or more of these.
    pub fn receive(&mut self, from: SocketAddr, datagram: &[u8], now: Instant) {
        if wire::is_plain(datagram) {
            return wire::read_probe_answer(datagram, self.token)
                .into_iter()
                .for_each(|instance| self.sighted(from, instance, now));
        }
        let Some(contact) = self.contacts.get_mut(&from) else { return };
        let (instance, received) = (contact.instance, contact.receive(&mut self.yard, datagram, now));
        if let Some(ended) = received.err().or(self.is_served_elsewhere(from, instance, now).then_some(Ended::Gone)) {
            self.end(from, ended, now);
        }
    }

    /// A train with two addresses gets one contact, since two would store its bundles out of order.
    fn is_served_elsewhere(&self, address: SocketAddr, instance: u32, now: Instant) -> bool {
        self.contacts
            .iter()
            .any(|(other, contact)| *other != address && contact.instance == instance && contact.is_lively(now))
    }

    fn sighted(&mut self, address: SocketAddr, instance: u32, now: Instant) {
        self.shunned.retain(|_, until| *until > now);
        // A gateway that also takes handovers hears its own probes.
        let is_self = instance == self.yard.broker.node.run.tag();
        match self.contacts.get(&address) {
            _ if is_self || self.shunned.contains_key(&address) || self.is_served_elsewhere(address, instance, now) => {
                return;
            }
            Some(contact) if !contact.is_superseded(instance, now) => return,
            Some(_) => self.end(address, Ended::Gone, now),
            None => {}
        }
        if self.contacts.len() >= MAX_CONTACTS {
            let shaking = self.contacts.iter().filter(|(_, contact)| !contact.is_open());
            let Some(oldest) = shaking.min_by_key(|(_, contact)| contact.heard).map(|(address, _)| *address) else {
                return;
            };
            self.contacts.remove(&oldest);
        }
        match Contact::new(&self.yard.terms.key, address, instance, now) {
            Ok(contact) => drop(self.contacts.insert(address, contact)),
            Err(error) => self.yard.health.down(State::Offline, &error.to_string()),
        }
    }

    /// Does what is due, and fills every window. It reads the queue from the disk.
    pub fn advance(&mut self, now: Instant) {
        let ended = self
            .contacts
            .iter_mut()
            .filter_map(|(address, contact)| Some((*address, contact.advance(&mut self.yard, now).err()?)));
        for (address, ended) in ended.collect::<Vec<(SocketAddr, Ended)>>() {
            self.end(address, ended, now);
        }
        if now >= self.next_probe {
            let engaged = self.contacts.values().any(|contact| contact.is_lively(now));
            self.next_probe = now + if engaged && !self.fixed { 2 * PROBE_EVERY } else { PROBE_EVERY };
            if !(engaged && self.fixed) {
                self.probes = self.probes.wrapping_add(1);
                self.outbox.push_back((Destination::Lookout, wire::probe(self.token, self.probes)));
            }
            self.review_custody();
        }
    }

    /// When [`Self::advance`] is due, if no datagram and no message comes first.
    pub fn deadline(&self) -> Instant {
        self.contacts.values().filter_map(Contact::deadline).fold(self.next_probe, Instant::min)
    }

    /// The priorities at which a new message in the queue could be sent at once.
    pub fn wanted(&self) -> Priorities {
        let has_room = self.contacts.values().any(Contact::is_hungry) && !self.yard.custody.is_full();
        if has_room { self.yard.cargo.allowed } else { Priorities::NONE }
    }

    /// Whether a bundle is unanswered.
    pub fn is_busy(&self) -> bool {
        self.contacts.values().any(Contact::is_busy)
    }

    /// No more bundles are begun, so that those under way can finish before a stop.
    pub fn wind_down(&mut self) {
        self.yard.cargo.closed = true;
    }

    pub fn close(&mut self, now: Instant) {
        self.contacts
            .keys()
            .copied()
            .collect::<Vec<SocketAddr>>()
            .into_iter()
            .for_each(|address| self.end(address, Ended::Gone, now));
    }

    fn end(&mut self, address: SocketAddr, ended: Ended, now: Instant) {
        let Some(contact) = self.contacts.remove(&address) else { return };
        let was_open = contact.is_open();
        self.outbox
            .extend(contact.finish(&mut self.yard).into_iter().map(|datagram| (Destination::Train(address), datagram)));
        let alone = !self.contacts.values().any(Contact::is_open);
        match ended {
            Ended::Gone if was_open && alone => self.yard.health.waiting(NO_TRAIN),
            Ended::Gone => {}
            Ended::Unfit(cause) => {
                let cause = format!("the train at {}: {cause}", address.ip());
                if alone {
                    self.yard.health.down(State::Offline, &cause)
                } else {
                    self.yard.health.warn(&cause)
                }
                if self.shunned.len() < MAX_SHUNNED {
                    self.shunned.insert(address, now + SHUN_FOR);
                }
            }
        }
        self.review_custody();
    }

    pub fn poll_transmit(&mut self) -> Option<(Destination, Vec<u8>)> {
        let from_contacts = || {
            self.contacts
                .iter_mut()
                .find_map(|(address, contact)| Some((Destination::Train(*address), contact.poll_transmit()?)))
        };
        self.outbox.pop_front().or_else(from_contacts)
    }
}
