//! The answering side, on a train or the hub.

use std::sync::Arc;

use futures_util::{FutureExt, future::BoxFuture};
use waystation_adapters::{
    api::fleet::{self, FleetExchange, MAX_FLEET_REQUEST, TimeFrom},
    common::text::printable,
};
use waystation_store::Lease;

use super::{
    Fleet, State,
    carrier::RANGES_IN_A_NOTE,
    exchange::{Exchange, Kind},
    receipts,
    report::{Ids, Report},
    saved, time,
    wire::{Answer, Note, PROOF, Request, is_name, proof_bytes},
};
use crate::config::SecretKey;

fn read(request: &[u8]) -> Result<Request, String> {
    if request.len() > MAX_FLEET_REQUEST {
        return Err(format!("the request has more than {MAX_FLEET_REQUEST} bytes"));
    }
    saved::decode::<Request>(request).filter(|request| is_name(&request.from)).ok_or("the request is malformed".into())
}

impl Fleet {
    /// Returns the ids in a report that have arrived.
    fn take(&self, state: &mut State, from: &str, mut note: Note) -> Result<Ids, String> {
        let broker = &self.broker;
        if !is_name(&note.node) {
            return Err("its node's name is not 1 to 64 bytes of plain text".into());
        }
        let report = note.report.as_ref().map(|carried| Report::unpack(&carried.bytes)).transpose()?;
        let asked =
            report.as_ref().filter(|_| note.node == from && state.is_sure()).map(Report::ids).unwrap_or_default();
        if let Some(word) = note.word.as_ref().filter(|_| state.hub.is_some()) {
            state.releases.take_word(&broker.store, state.settings.key.as_ref().unwrap_or(&self.key), &note.node, word);
        }
        match &mut state.hub {
            Some(hub) => hub.take(broker, &mut state.log, from, note, report)?,
            // Our own, back from a ring.
            None if report.as_ref().is_some_and(|report| report.run == broker.node.run.tag()) => {}
            None => {
                note.report
                    .iter_mut()
                    .zip(&report)
                    .for_each(|(carried, report)| state.least.date(broker, carried, report));
                state.carrier.take(&broker.store, note, report)?;
            }
        }
        Ok(Ids(broker.store.standing(&asked).confirmed).cut(RANGES_IN_A_NOTE))
    }

    fn refuse(&self, state: &mut State, cause: &str) {
        state.refused += 1;
        self.log.warn(&format!("fleet: a report is refused: {}", printable(cause)));
    }

    fn has_news(&self, request: &Request) -> bool {
        let state = &mut *self.state.lock();
        state.hub.iter_mut().for_each(|hub| hub.commands.note_carried(&self.broker, &state.log, request));
        state.log.has_news(request) || state.releases.has_news(self.broker.node.run.tag(), request)
    }
}

impl fleet::Fleet for Fleet {
    fn serve(&self, request: &[u8]) -> Result<Vec<u8>, String> {
        let (broker, state) = (&self.broker, &mut *self.state.lock());
        let mut request = read(request).inspect_err(|cause| self.refuse(state, cause))?;
        if state.hub.as_ref().is_some_and(|hub| hub.trains.is_revoked(&request.from)) {
            return Err(format!("train {:?} is revoked", request.from));
        }
        state.begin_carrying(&broker.store);
        let stamp = time::stamp(broker);
        let (took, mut arrived) = (request.echo.is_some_and(|echo| echo.0 == stamp.0), Ids::default());
        let notes = if took { std::mem::take(&mut request.notes) } else { Vec::new() };
        let has_notes = !notes.is_empty();
        for note in notes {
            match self.take(state, &request.from, note) {
                Ok(ids) => arrived.0.merge(&ids.0),
                Err(cause) => self.refuse(state, &format!("from {:?}: {cause}", request.from)),
            }
        }
        state.hub.iter_mut().for_each(|hub| hub.commands.note_carried(broker, &state.log, &request));
        if has_notes {
            self.changed.notify_waiters();
        }
        let (orders, through) = state.log.read(&request);
        let own_time = state.hub.as_ref().map(|_| (broker.node.wall_clock)());
        let credential = state.settings.key.as_ref().zip(request.challenge);
        let proof = credential
            .map(|(key, challenge)| key.sign(PROOF, &proof_bytes(challenge, &request.from, &broker.node.name)));
        Ok(saved::encode(&Answer {
            supply: state.releases.serve(&broker.store, stamp.0, &request),
            proof: proof.map(Into::into),
            from: broker.node.name.to_string(),
            stamp,
            took,
            is_hub: state.hub.is_some(),
            is_sure: state.is_sure(),
            time: own_time.or(broker.time_from(TimeFrom::Hub)),
            least: own_time.or(state.least.now(broker)),
            through,
            orders,
            arrived,
        }))
    }

    fn news(self: Arc<Self>, request: &[u8]) -> BoxFuture<'static, ()> {
        let request = read(request).ok().filter(|request| request.waits);
        let wait = async move {
            loop {
                let changed = self.changed.notified();
                if request.as_ref().is_none_or(|request| self.has_news(request)) {
                    return;
                }
                changed.await;
            }
        };
        wait.boxed()
    }

    fn meet_train(self: Arc<Self>, uplink: &str) -> Option<Box<dyn FleetExchange>> {
        self.via().filter(|via| via == uplink)?;
        self.state.lock().wants_report = true;
        self.tick_soon.notify_one();
        Some(Box::new(Exchange::new(self, Kind::Train)))
    }

    fn sign_bundle(&self, lease: &Lease, bundle: &[u8]) -> Vec<u8> {
        let (bytes, digest) = receipts::signed_bytes(&self.broker.node.name, bundle);
        self.state.lock().awaited.add(&self.broker.store, digest, lease);
        self.key.sign(receipts::SIGNED_AS, &bytes)
    }

    fn takes_any_train(&self) -> bool {
        self.state.lock().roster.revoked.is_empty()
    }

    fn takes_any_command(&self) -> bool {
        !self.state.lock().settings.needs_signed_commands
    }

    fn train_of(&self, token: &str) -> Option<String> {
        let key = token.parse::<SecretKey>().ok()?.public();
        self.state.lock().hub.as_ref()?.trains.name_of(&key)
    }

    fn given_away(&self, lease: &Lease) {
        let state = &mut *self.state.lock();
        if state.settings.via.as_deref() == Some(lease.queue().owner()) {
            state.given.add(&self.broker.store, lease);
        }
    }
}
