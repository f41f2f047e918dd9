//! The asking side: what a node tells the next gateway towards the hub, and what it does with the answers.

use std::{collections::HashMap, sync::Arc};

use bytes::Bytes;
use waystation_adapters::api::fleet::{FleetExchange, MAX_FLEET_REQUEST, Permit};
use waystation_store::{Change, IdSet, Store};

use super::{
    Fleet, State,
    carrier::Ticket,
    release::Fetch,
    saved, time,
    wire::{Answer, Carried, Content, Cursor, Note, Order, PROOF, Request, Stamp, proof_bytes},
};

/// Trains' words on what has arrived go no more often than this, in milliseconds.
const ARRIVALS_EVERY: i64 = 1000;
const MAX_UNSURE: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Train,
    /// Over HTTP, where the other end's acknowledgement deletes a message here.
    Direct,
    /// Like `Direct`, but it only waits for orders.
    Listening,
}

enum Sent {
    Report(u64),
    Outcome(u64, u32),
    Word(u8),
    Carried(Ticket, IdSet),
}

pub struct Exchange {
    fleet: Arc<Fleet>,
    kind: Kind,
    /// The other end's last stamp, and our own clock when it came.
    echo: Option<(Stamp, i64)>,
    is_due: bool,
    after: Cursor,
    out: Vec<Sent>,
    /// What the other end has taken: the number of our report, and the versions of our outcomes.
    report: u64,
    outcomes: HashMap<u64, u32>,
    arrivals_at: i64,
    challenge: u64,
    fetch: Fetch,
    has_fetched: bool,
    /// The other end's name, and its signature of the challenge.
    peer: Option<(String, Option<Bytes>)>,
}

impl Exchange {
    pub fn new(fleet: Arc<Fleet>, kind: Kind) -> Self {
        let ((after, out, outcomes), challenge) =
            (Default::default(), u64::from_be_bytes(waystation_adapters::common::random()));
        Self {
            fleet,
            kind,
            echo: None,
            is_due: true,
            after,
            out,
            report: 0,
            outcomes,
            arrivals_at: 0,
            challenge,
            peer: None,
            fetch: Fetch::default(),
            has_fetched: false,
        }
    }

    /// As many notes as fit, each time that there is something to say.
    fn fill(&mut self, state: &State, request: &mut Request, (Stamp(_, theirs), ours): (Stamp, i64)) {
        let (broker, own) = (&self.fleet.broker, || Note { node: request.from.clone(), ..Note::default() });
        let report = state.latest.iter().filter(|(number, _)| *number > self.report).map(|(number, carried)| {
            let report = Some(Carried { is_blind: !state.unsure.is_empty(), ..carried.clone() });
            (Sent::Report(*number), Note { report, ..own() })
        });
        let outcomes =
            state.inbox.outcomes().filter(|outcome| self.outcomes.get(&outcome.id) != Some(&outcome.version));
        let outcomes =
            outcomes.map(|new| (Sent::Outcome(new.id, new.version), Note { outcome: Some(new.clone()), ..own() }));
        let words = self.fetch.untold(&state.releases).into_iter();
        let words = words.map(|word| (Sent::Word(word.slot), Note { word: Some(word), ..own() }));
        let carried =
            state.carrier.waiting().map(|(ticket, note)| (Sent::Carried(ticket, IdSet::default()), note.clone()));
        let now = time::stamp(broker).1;
        let arrivals = (now >= self.arrivals_at && state.is_sure()).then(|| state.carrier.arrivals(&broker.store));
        let arrivals =
            arrivals.into_iter().flatten().map(|(ticket, note)| (Sent::Carried(ticket, note.arrived.0.clone()), note));

        let (mut notes, mut room) = (Vec::new(), MAX_FLEET_REQUEST - 16 - saved::encode(request).len());
        let mut is_full = false;
        for (sent, mut note) in report.chain(outcomes).chain(words).chain(carried).chain(arrivals) {
            // The other end's clock showed at least `theirs` when ours showed `ours`.
            note.report.iter_mut().for_each(|own| own.at = own.at.map(|at| theirs + time::at_least(at - ours)));
            if state.settings.signs_reports && !matches!(sent, Sent::Carried(..) | Sent::Word(_)) {
                note.signature = Some(self.fleet.key.sign(Note::SIGNED_AS, &note.signed_bytes()).into());
            }
            let Some(left) = room.checked_sub(saved::encode(&note).len()) else {
                is_full = true;
                break;
            };
            room = left;
            notes.push(note);
            self.out.push(sent);
        }
        if !is_full && now >= self.arrivals_at {
            self.arrivals_at = now + ARRIVALS_EVERY;
        }
        request.notes = notes;
    }

    /// Leaves in the answer only what the hub has signed, so that a train can neither give orders nor move the cursor
    /// past them.
    fn keep_signed(&self, state: &State, answer: &mut Answer) {
        let (Some(hub), log) = (state.settings.hub, answer.through.0) else { return };
        let is_signed = |order: &Order| {
            order
                .signature
                .as_ref()
                .is_some_and(|signature| hub.verifies(Order::SIGNED_AS, &order.signed_bytes(log), signature))
        };
        let count = answer.orders.len();
        answer.orders.retain(is_signed);
        if answer.orders.len() < count {
            self.fleet
                .log
                .warn("fleet: a train has brought orders that `fleet.hub` has not signed, and they are ignored");
        }
        let newest = answer.orders.iter().map(|order| order.serial).max();
        answer.through = newest.map_or_else(Cursor::default, |serial| Cursor(log, serial));
        answer.least = None;
    }

    /// Returns whether any is new.
    fn take_orders(&self, state: &mut State, answer: &Answer) -> bool {
        let (broker, mut changes) = (&self.fleet.broker, Vec::new());
        // Another exchange may have moved the cursor back meanwhile, and a train that has met no hub has no log.
        let is_continuous = self.after.0 != answer.through.0 || self.after.1 <= state.log.through.1;
        if answer.through.0 == 0 || !is_continuous {
            return !is_continuous;
        }
        if answer.through.0 != state.log.through.0 {
            state.log.restart(answer.through.0, &mut changes);
        }
        let known = state.log.through.1;
        for order in answer.orders.iter().filter(|order| order.serial > known) {
            let is_own = *order.node == *broker.node.name;
            if is_own || order.node.is_empty() {
                state.obey(&broker.store, order.id, saved::decode(&order.content).unwrap_or_default(), &mut changes);
            }
            if state.carries && !is_own {
                state.log.add(order.clone(), &mut changes);
            }
        }
        state.log.advance(Cursor(answer.through.0, answer.through.1.max(known)), &mut changes);
        saved::write(&broker.store, changes);
        answer.orders.iter().any(|order| self.after.0 != answer.through.0 || order.serial > self.after.1)
    }

    fn judge_train(&self, state: &State) -> Permit {
        let (roster, own) = (&state.roster, &self.fleet.broker.node.name);
        let Some((train, proof)) = self.peer.as_ref().filter(|_| !roster.revoked.is_empty()) else {
            return if roster.revoked.is_empty() { Permit::Yes } else { Permit::NotYet };
        };
        let proven = roster.enrolled.get(train).zip(proof.as_ref());
        let is_proven =
            proven.is_some_and(|(key, proof)| key.verifies(PROOF, &proof_bytes(self.challenge, own, train), proof));
        match is_proven || !(roster.is_strict || roster.revoked.contains(train)) {
            true => Permit::Yes,
            // It may be bringing the roster that enrols it.
            false if self.is_due => Permit::NotYet,
            false if roster.revoked.contains(train) => Permit::No(format!("train {train:?} is revoked")),
            false => Permit::No(format!("train {train:?} has no credential from `waystation fleet enrol`")),
        }
    }

    /// Notes whether messages that this peer confirms may still be lost before the hub.
    fn judge_peer(&self, state: &mut State, answer: &Answer) {
        // What is given away to a train stays in the reports until it has arrived.
        let is_sure = if self.kind == Kind::Train {
            answer.is_sure || state.settings.gives_away || state.settings.signs_readings
        } else {
            answer.is_hub
        };
        let has_changed = match is_sure {
            true => state.unsure.remove(&answer.from),
            false => state.unsure.len() < MAX_UNSURE && state.unsure.insert(answer.from.clone()),
        };
        if has_changed {
            saved::write(&self.fleet.broker.store, vec![saved::put(State::UNSURE, &state.unsure)]);
        }
    }
}

impl FleetExchange for Exchange {
    fn request(&mut self, polls: bool) -> Option<Vec<u8>> {
        let fleet = Arc::clone(&self.fleet);
        let state = fleet.state.lock();
        self.after = state.log.through;
        let mut request = Request {
            from: fleet.broker.node.name.to_string(),
            echo: self.echo.map(|(stamp, _)| stamp),
            after: self.after,
            carries: state.carries,
            waits: self.kind == Kind::Listening && self.echo.is_some(),
            notes: Vec::new(),
            wants: self.fetch.wants(&state, self.kind),
            challenge: (self.kind == Kind::Train && self.peer.is_none() && state.settings.hub.is_some())
                .then_some(self.challenge),
        };
        self.out.clear();
        if let Some(echo) = self.echo.filter(|_| self.kind != Kind::Listening) {
            self.fill(&state, &mut request, echo);
        }
        (polls || self.is_due || self.has_fetched || self.fetch.is_pulling() || !request.notes.is_empty())
            .then(|| saved::encode(&request))
    }

    fn answered(&mut self, answer: &[u8]) -> Result<(), String> {
        let mut answer: Answer = saved::decode(answer).ok_or("its answer is not that of a Waystation with `fleet`")?;
        let fleet = Arc::clone(&self.fleet);
        let (broker, state) = (&fleet.broker, &mut *fleet.state.lock());
        self.echo = Some((answer.stamp, time::stamp(broker).1));
        self.peer.get_or_insert_with(|| (answer.from.clone(), answer.proof.take()));
        self.keep_signed(state, &mut answer);
        state.least.learn(broker, &answer);
        self.judge_peer(state, &answer);
        for sent in std::mem::take(&mut self.out).into_iter().filter(|_| answer.took) {
            match sent {
                Sent::Report(number) => (self.report, state.reported) = (number, Some(broker.store.uptime())),
                Sent::Outcome(id, version) => _ = self.outcomes.insert(id, version),
                Sent::Word(slot) => self.fetch.told(slot),
                Sent::Carried(ticket, arrived) => state.carrier.sent(&broker.store, &ticket, &arrived),
            }
        }
        self.outcomes.retain(|id, _| state.inbox.outcomes().any(|outcome| outcome.id == *id));
        state.given.settle(&broker.store, &answer.arrived.0);
        // The next request tells the hub that the orders are carried, and asks for more.
        self.is_due = self.take_orders(state, &answer);
        self.has_fetched = self.fetch.take(broker, state, answer.supply.as_ref(), answer.is_hub);
        if self.is_due || self.has_fetched {
            fleet.tick_soon.notify_one();
            fleet.changed.notify_waiters();
        }
        Ok(())
    }

    fn permit(&self) -> Permit {
        self.judge_train(&self.fleet.state.lock())
    }
}

impl State {
    fn obey(
        &mut self,
        store: &Store,
        id: u64,
        Content { command, heard, receipts, roster }: Content,
        changes: &mut Vec<Change>,
    ) {
        if command.is_some() || heard.is_some() {
            self.inbox.take(store, id, command, heard.unwrap_or(0), changes);
        }
        if self.settings.hub.is_some() {
            self.awaited.settle(store, &receipts);
            if let Some(roster) = roster.filter(|roster| roster.version > self.roster.version) {
                changes.push(saved::put(Self::ROSTER, &roster));
                self.roster = roster;
            }
        }
    }
}
