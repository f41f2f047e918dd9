//! The station's end. It takes datagrams and the time, and owns no socket.
//!
//! This file finds trains. A `contact` talks to one, a `transfer` is the bundles on their way to it, `bundler`
//! makes bundles from the queue, and an `inquiry` asks about what the store's [`Custody`] has with trains.
//! `commands` fetches what a train has brought.

mod bundler;
mod clock;
mod commands;
mod contact;
mod downtime;
mod inquiry;
mod transfer;

use std::{
    collections::{BTreeMap, VecDeque},
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use waystation_store::{Custody, Priorities, Queue, Resend};

use self::{
    bundler::Bundler,
    clock::Clock,
    contact::{Contact, Ended},
    downtime::Downtime,
};
use super::{options::StationOptions, wire};
use crate::api::{
    handover::{Broker, ContactLog, Holding, PathState, ResendCause, ResendStatus},
    uplink::{Health, State, UplinkContext},
};

/// A probe is about 80 bytes on the air: 6% of a 20 kbit/s link at this rate, and half that during a contact.
const PROBE_EVERY: Duration = Duration::from_millis(450);
/// Includes handshakes. Anyone can answer a probe, so at this limit a new contact evicts the oldest handshake.
const MAX_CONTACTS: usize = 16;
/// How long a train with a different key or protocol version is ignored.
const SHUN_FOR: Duration = Duration::from_secs(10);
const MAX_SHUNNED: usize = 256;
/// An online train brings a receipt within this time. A message that waits longer is overdue.
const RECEIPT_TIME: Duration = Duration::from_secs(6);
const NO_TRAIN: &str = "no train is in range";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Destination {
    /// Wherever trains are looked for: the configured address, or the multicast group.
    Discovery,
    Train(SocketAddr),
}

/// The state that all contacts share.
pub struct StationState {
    context: UplinkContext,
    broker: Arc<Broker>,
    queue: Queue,
    options: StationOptions,
    health: Arc<Health>,
    contact_log: Arc<ContactLog>,
    bundler: Bundler,
    clock: Clock,
    custody: Custody,
    downtime: Downtime,
}

impl StationState {
    /// Counts and logs what a train's answer has queued again. `time` is when the contact started.
    fn report_resends(&mut self, time: &str) {
        for Resend { train, is_lost, messages } in self.custody.take_resends() {
            let (cause, what) = match is_lost {
                true => (ResendCause::Lost, "has come back without them; check its store and its log"),
                false => (ResendCause::Overdue, "has brought no receipt within resend_after"),
            };
            self.health.warn(&format!("{messages} messages are sent again: train {train:?} {what}"));
            self.contact_log.note_resend(ResendStatus { train, cause, messages, time: time.into() });
        }
    }
}

pub struct Station {
    shared: StationState,
    /// The train's address is fixed, so only one train can answer and probing pauses during a contact.
    fixed: bool,
    token: [u8; 4],
    probes: u16,
    overdue: Priorities,
    /// The last answer of [`Custody::by_train`].
    by_train: BTreeMap<String, (u64, Duration)>,
    next_probe: Instant,
    contacts: BTreeMap<SocketAddr, Contact>,
    ignored: BTreeMap<SocketAddr, Instant>,
    outbox: VecDeque<(Destination, Vec<u8>)>,
}

impl Station {
    pub fn new(
        options: StationOptions,
        fixed: bool,
        context: UplinkContext,
        contact_log: Arc<ContactLog>,
        now: Instant,
    ) -> Self {
        let (broker, queue, health) =
            (Arc::clone(context.client.ingress.broker()), context.queue.clone(), Arc::clone(&context.health));
        health.waiting(NO_TRAIN);
        let custody = Custody::restore(&broker.store, &queue, options.resend_after);
        let mut station = Self {
            shared: StationState {
                bundler: Bundler::default(),
                clock: Clock::default(),
                custody,
                downtime: Downtime::restore(&broker, queue.name().owner()),
                context,
                broker,
                queue,
                options,
                health,
                contact_log,
            },
            fixed,
            token: crate::common::random(),
            probes: 0,
            overdue: Priorities::NONE,
            by_train: BTreeMap::new(),
            next_probe: now,
            contacts: BTreeMap::new(),
            ignored: BTreeMap::new(),
            outbox: VecDeque::new(),
        };
        station.review_custody();
        station
    }

    pub fn path_state(&self) -> PathState {
        PathState {
            is_up: self.contacts.values().any(Contact::is_taking) && !self.shared.custody.is_full(),
            in_flight: Priorities::of(|priority| self.contacts.values().any(|contact| contact.carries(priority))),
            overdue: self.overdue,
        }
    }

    /// Restricts new bundles to these priorities.
    pub fn allow(&mut self, allowed: Priorities) {
        self.shared.bundler.allowed = allowed;
    }

    fn review_custody(&mut self) {
        let StationState { custody, contact_log, downtime, broker, .. } = &mut self.shared;
        if let Some(changed) = custody.by_train() {
            self.by_train = changed;
        }
        let overdue = custody.overdue();
        let holding = |(train, &(messages, since)): (&String, &(u64, Duration))| {
            let overdue = overdue.get(train.as_str()).copied().unwrap_or(0);
            (train.clone(), Holding { messages, overdue, since, off: downtime.since(broker, since) })
        };
        contact_log.set_custody(self.by_train.iter().map(holding).collect());
        self.overdue =
            Priorities::of(|priority| custody.longest_wait(priority).is_some_and(|wait| wait > RECEIPT_TIME));
    }

    /// Handles one datagram. Call [`Self::advance`] after one or more calls.
    pub fn receive(&mut self, from: SocketAddr, datagram: &[u8], now: Instant) {
        if wire::is_plain(datagram) {
            return wire::read_probe_answer(datagram, self.token)
                .into_iter()
                .for_each(|instance| self.sighted(from, instance, now));
        }
        let Some(contact) = self.contacts.get_mut(&from) else { return };
        let (instance, received) = (contact.instance, contact.receive(&mut self.shared, datagram, now));
        // Late answers to a failed handshake would fail the next, and its answers the one after. So the next begins
        // only on the answer to a new probe, which comes behind them.
        if matches!(received, Err(Ended::Gone)) && !contact.is_open() {
            self.token = crate::common::random();
        }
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
        self.ignored.retain(|_, until| *until > now);
        // A gateway that also takes handovers hears its own probes.
        let is_self = instance == self.shared.broker.node.run.tag();
        match self.contacts.get(&address) {
            _ if is_self || self.ignored.contains_key(&address) || self.is_served_elsewhere(address, instance, now) => {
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
        match Contact::new(&self.shared.options.key, address, instance, now) {
            Ok(contact) => drop(self.contacts.insert(address, contact)),
            Err(error) => self.shared.health.down(State::Offline, &error.to_string()),
        }
    }

    /// Runs the timers that are due, and fills every contact's send window. Reads the queue from disk.
    pub fn advance(&mut self, now: Instant) {
        let ended = self
            .contacts
            .iter_mut()
            .filter_map(|(address, contact)| Some((*address, contact.advance(&mut self.shared, now).err()?)));
        for (address, ended) in ended.collect::<Vec<(SocketAddr, Ended)>>() {
            self.end(address, ended, now);
        }
        if now >= self.next_probe {
            let engaged = self.contacts.values().any(|contact| contact.is_lively(now));
            self.next_probe = now + if engaged && !self.fixed { 2 * PROBE_EVERY } else { PROBE_EVERY };
            if !(engaged && self.fixed) {
                self.probes = self.probes.wrapping_add(1);
                self.outbox.push_back((Destination::Discovery, wire::probe(self.token, self.probes)));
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
        let has_room = self.contacts.values().any(Contact::wants_bundle) && !self.shared.custody.is_full();
        if has_room { self.shared.bundler.allowed } else { Priorities::NONE }
    }

    /// Whether a bundle is unanswered.
    pub fn is_busy(&self) -> bool {
        self.contacts.values().any(Contact::is_busy)
    }

    /// Starts no more bundles, so that those in flight can finish before shutdown.
    pub fn wind_down(&mut self) {
        self.shared.bundler.closed = true;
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
        self.outbox.extend(
            contact.finish(&mut self.shared).into_iter().map(|datagram| (Destination::Train(address), datagram)),
        );
        let alone = !self.contacts.values().any(Contact::is_open);
        match ended {
            Ended::Gone if was_open && alone => self.shared.health.waiting(NO_TRAIN),
            Ended::Gone => {}
            Ended::Unfit(cause) => {
                let cause = format!("the train at {}: {cause}", address.ip());
                if alone {
                    self.shared.health.down(State::Offline, &cause)
                } else {
                    self.shared.health.warn(&cause)
                }
                if self.ignored.len() < MAX_SHUNNED {
                    self.ignored.insert(address, now + SHUN_FOR);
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
