//! The hub's end: what has become of each parcel, and which ones wait for the canaries.

use std::collections::BTreeMap;

use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use waystation_store::{Change, Store};

use super::{
    parcel::{self, Lane},
    shelf::{self, Key, MAX_BYTES, Shelf},
    wire::{ANSWER_SIGNED_AS, Offer, ReleaseState, Word},
};
use crate::{
    config::{PublicKey, SecretKey},
    fleet::saved,
};

const MAX_ANSWER_TEXT: usize = 64 << 10;

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewParcel {
    pub node: String,
    /// The node's public key. Only outcomes that it has signed are believed.
    #[schemars(with = "String")]
    pub node_key: PublicKey,
    pub lane: Lane,
    pub number: u64,
    /// The other parcels of this request wait until every canary has committed.
    #[serde(default)]
    pub canary: bool,
    /// In base64. The hub cannot read it.
    pub parcel: String,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct ReleaseView {
    pub number: u64,
    pub state: ReleaseState,
    pub error: Option<String>,
    /// The same for all that were pushed together.
    pub rollout: u64,
    pub canary: bool,
    /// It stays at the hub until the canaries have committed.
    pub held: bool,
    /// What the node has answered to an ask.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub answer: Option<String>,
}

#[derive(Serialize, Deserialize)]
struct Entry {
    key: Key,
    node_key: PublicKey,
    view: ReleaseView,
    /// How many canaries its roll-out has.
    canaries: usize,
    parts: BTreeMap<usize, Bytes>,
}

#[derive(Default)]
pub struct Rollouts(BTreeMap<Key, Entry>);

impl Entry {
    fn save(&self, changes: &mut Vec<Change>) {
        changes.push(saved::put(&format!("rollout/{}", shelf::record(&self.key)), self));
    }

    /// Saves it, and tells the trains that its parcel needs no more carrying.
    fn end(&mut self, state: ReleaseState, error: Option<String>, shelf: &mut Shelf, changes: &mut Vec<Change>) {
        (self.view.state, self.view.error, self.view.held) = (state, error, false);
        if let Some(offer) = shelf.items.get(&self.key).map(|item| item.offer.clone()) {
            shelf.put(Offer { len: 0, answer: Bytes::new(), ..offer }, changes);
        }
        self.save(changes);
    }
}

impl Rollouts {
    pub fn restore(store: &Store) -> Self {
        Self(saved::all::<Entry>(store, "rollout/").into_iter().map(|(_, entry)| (entry.key.clone(), entry)).collect())
    }

    pub fn views(&self) -> impl Iterator<Item = (&Key, &ReleaseView)> {
        self.0.iter().map(|(key, entry)| (key, &entry.view))
    }

    pub fn view(&self, key: &Key) -> Option<&ReleaseView> {
        self.0.get(key).map(|entry| &entry.view)
    }

    /// A roll-out stops if that takes away a canary of a release, or its last canary.
    pub fn forget(&mut self, key: &Key, shelf: &mut Shelf, changes: &mut Vec<Change>) {
        let Some(Entry { view: gone, canaries, .. }) = self.0.remove(key) else { return };
        changes.push(saved::delete(&format!("rollout/{}", shelf::record(key))));
        if !gone.canary {
            return;
        }
        let stops = gone.state.is_open() && (key.1 == Lane::Release || canaries == 1);
        for entry in self.0.values_mut().filter(|entry| entry.view.rollout == gone.rollout && canaries > 1) {
            entry.canaries = canaries - 1;
            entry.save(changes);
        }
        self.advance(gone.rollout, stops.then(|| format!("{} is forgotten or revoked", key.0)), shelf, changes);
    }

    /// Takes all of them, or none.
    pub fn add(&mut self, new: Vec<NewParcel>, shelf: &mut Shelf, changes: &mut Vec<Change>) -> Result<(), String> {
        let read = |new: NewParcel| {
            let bytes = BASE64_STANDARD.decode(&new.parcel).map_err(|_| "a parcel is not in base64")?;
            let (digest, len) = (parcel::digest(&bytes), bytes.len());
            let offer =
                Offer { node: new.node.clone(), lane: new.lane, number: new.number, digest, len, answer: Bytes::new() };
            (offer.is_well_formed() && len > 0).then_some((new, offer, bytes)).ok_or("a parcel has 1 byte to 256 KiB")
        };
        let new: Vec<_> = new.into_iter().map(read).collect::<Result<_, _>>()?;
        if shelf.bytes() + new.iter().map(|(_, offer, _)| offer.len).sum::<usize>() > MAX_BYTES {
            return Err("the hub holds up to 32 MiB of open releases; push to fewer stations at a time".into());
        }
        let rollout = self.0.values().map(|entry| entry.view.rollout).max().unwrap_or(0) + 1;
        let canaries = new.iter().filter(|(new, ..)| new.canary).count();
        for (NewParcel { node_key, number, canary, .. }, offer, bytes) in new {
            let (key, held) = (offer.key(), canaries > 0 && !canary);
            shelf.remove(&key, changes);
            shelf.put(offer, changes);
            shelf.append(&key, &bytes, changes);
            let view =
                ReleaseView { number, state: ReleaseState::Waiting, error: None, rollout, canary, held, answer: None };
            let entry = Entry { key: key.clone(), node_key, view, canaries, parts: BTreeMap::new() };
            entry.save(changes);
            self.0.insert(key, entry);
        }
        Ok(())
    }

    pub fn note_carried(&mut self, key: &Key, changes: &mut Vec<Change>) {
        if let Some(entry) = self.0.get_mut(key).filter(|entry| entry.view.state == ReleaseState::Waiting) {
            entry.view.state = ReleaseState::Carried;
            entry.save(changes);
        }
    }

    /// A word that the node has not signed, or that is about an earlier parcel, changes nothing.
    pub fn take(&mut self, node: &str, word: &Word, hub: &SecretKey, shelf: &mut Shelf, changes: &mut Vec<Change>) {
        let Some((outcome, part, parts)) = word.read() else { return };
        let key = (node.to_owned(), outcome.lane);
        let entry = self.0.get_mut(&key).filter(|entry| entry.view.state.is_open() && word.is_from(&entry.node_key));
        let Some((entry, offer)) = entry.zip(shelf.items.get(&key).map(|item| item.offer.clone())) else { return };
        if outcome.digest != offer.digest {
            if (outcome.number, outcome.state) == (offer.number, ReleaseState::Refused)
                && entry.view.state < ReleaseState::Trial
            {
                entry.view.error = outcome.error.map(|cause| format!("a train's copy was refused: {cause}"));
                entry.save(changes);
            }
            return;
        }
        if outcome.state.is_open() {
            (entry.view.state, entry.view.error) = (ReleaseState::Trial, None);
            shelf.put(Offer { answer: hub.sign(ANSWER_SIGNED_AS, &offer.digest).into(), ..offer }, changes);
            return entry.save(changes);
        }
        entry.parts.insert(part, outcome.answer);
        if entry.parts.len() < parts {
            return entry.save(changes);
        }
        let packed: Vec<u8> = std::mem::take(&mut entry.parts).into_values().flatten().collect();
        let answer = parcel::inflate(&packed, MAX_ANSWER_TEXT).filter(|_| !packed.is_empty());
        entry.view.answer = answer.map(|text| String::from_utf8_lossy(&text).into());
        entry.end(outcome.state, outcome.error, shelf, changes);
        let rollout = entry.view.rollout;
        let failure = (outcome.state != ReleaseState::Committed).then(|| format!("{node} is {}", outcome.state.name()));
        self.advance(rollout, failure, shelf, changes);
    }

    /// One of the roll-out's parcels has ended.
    fn advance(&mut self, rollout: u64, failure: Option<String>, shelf: &mut Shelf, changes: &mut Vec<Change>) {
        let own = self.0.values_mut().filter(|entry| entry.view.rollout == rollout && entry.canaries > 0);
        let own: Vec<&mut Entry> = own.collect();
        let passed =
            own.iter().filter(|entry| entry.view.canary && entry.view.state == ReleaseState::Committed).count();
        for entry in own.into_iter().filter(|entry| entry.view.state == ReleaseState::Waiting) {
            // Once the trains have a new key, one station's failure is no reason to keep it from the others.
            if let Some(failure) = failure.as_ref().filter(|_| entry.view.held || entry.key.1 == Lane::Release) {
                let error = format!("the roll-out has stopped, since {failure}");
                entry.end(ReleaseState::Refused, Some(error), shelf, changes);
            } else if entry.view.held && passed >= entry.canaries {
                entry.view.held = false;
                shelf.touch(&entry.key);
                entry.save(changes);
            }
        }
    }
}
