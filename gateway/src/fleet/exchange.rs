//! The asking side: what a node tells the next gateway towards the hub, and what it does with the answers.

use std::{collections::HashMap, sync::Arc};

use waystation_adapters::api::fleet::{FleetExchange, MAX_FLEET_REQUEST};
use waystation_store::IdSet;

use super::{
    Fleet, State,
    carrier::Ticket,
    saved, time,
    wire::{Answer, Carried, Cursor, Note, Request, Stamp},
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
}

impl Exchange {
    pub fn new(fleet: Arc<Fleet>, kind: Kind) -> Self {
        let (after, out, outcomes) = Default::default();
        Self { fleet, kind, echo: None, is_due: true, after, out, report: 0, outcomes, arrivals_at: 0 }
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
        let carried =
            state.carrier.waiting().map(|(ticket, note)| (Sent::Carried(ticket, IdSet::default()), note.clone()));
        let now = time::stamp(broker).1;
        let arrivals = (now >= self.arrivals_at && state.is_sure()).then(|| state.carrier.arrivals(&broker.store));
        let arrivals =
            arrivals.into_iter().flatten().map(|(ticket, note)| (Sent::Carried(ticket, note.arrived.0.clone()), note));

        let (mut notes, mut room) = (Vec::new(), MAX_FLEET_REQUEST - 16 - saved::encode(request).len());
        let mut is_full = false;
        for (sent, mut note) in report.chain(outcomes).chain(carried).chain(arrivals) {
            // The other end's clock showed at least `theirs` when ours showed `ours`.
            note.report.iter_mut().for_each(|own| own.at = own.at.map(|at| theirs + time::at_least(at - ours)));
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

    fn take_orders(&self, state: &mut State, answer: &Answer) {
        let (broker, mut changes) = (&self.fleet.broker, Vec::new());
        // Another exchange may have moved the cursor back meanwhile, and a train that has met no hub has no log.
        let is_continuous = self.after.0 != answer.through.0 || self.after.1 <= state.log.through.1;
        if answer.through.0 == 0 || !is_continuous {
            return;
        }
        if answer.through.0 != state.log.through.0 {
            state.log.restart(answer.through.0, &mut changes);
        }
        let known = state.log.through.1;
        for order in answer.orders.iter().filter(|order| order.serial > known) {
            if *order.node == *broker.node.name {
                state.inbox.take(&broker.store, order, &mut changes);
            } else if state.carries {
                state.log.add(order.clone(), &mut changes);
            }
        }
        state.log.advance(Cursor(answer.through.0, answer.through.1.max(known)), &mut changes);
        saved::write(&broker.store, changes);
    }

    /// Notes whether messages that this peer confirms may still be lost before the hub.
    fn judge_peer(&self, state: &mut State, answer: &Answer) {
        // What is given away to a train stays in the reports until it has arrived.
        let is_sure =
            if self.kind == Kind::Train { answer.is_sure || state.settings.gives_away } else { answer.is_hub };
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
        };
        self.out.clear();
        if let Some(echo) = self.echo.filter(|_| self.kind != Kind::Listening) {
            self.fill(&state, &mut request, echo);
        }
        (polls || self.is_due || !request.notes.is_empty()).then(|| saved::encode(&request))
    }

    fn answered(&mut self, answer: &[u8]) -> Result<(), String> {
        let answer: Answer = saved::decode(answer).ok_or("its answer is not that of a Waystation with `fleet`")?;
        let fleet = Arc::clone(&self.fleet);
        let (broker, state) = (&fleet.broker, &mut *fleet.state.lock());
        self.echo = Some((answer.stamp, time::stamp(broker).1));
        state.least.learn(broker, &answer);
        self.judge_peer(state, &answer);
        for sent in std::mem::take(&mut self.out).into_iter().filter(|_| answer.took) {
            match sent {
                Sent::Report(number) => (self.report, state.reported) = (number, Some(broker.store.uptime())),
                Sent::Outcome(id, version) => _ = self.outcomes.insert(id, version),
                Sent::Carried(ticket, arrived) => state.carrier.sent(&broker.store, &ticket, &arrived),
            }
        }
        self.outcomes.retain(|id, _| state.inbox.outcomes().any(|outcome| outcome.id == *id));
        state.given.settle(&broker.store, &answer.arrived.0);
        self.take_orders(state, &answer);
        // The next request tells the hub that the orders are carried, and asks for more.
        self.is_due = !answer.orders.is_empty();
        if self.is_due {
            fleet.tick_soon.notify_one();
            fleet.changed.notify_waiters();
        }
        Ok(())
    }
}
