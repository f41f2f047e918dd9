//! Carries releases, keys and asks from the hub to a node, and their outcomes back. `docs/releases.md` is its reference.
//! `runtime::releases` applies them.
//!
//! | File | |
//! |---|---|
//! | `parcel` | What the operator signs and seals |
//! | `wire`, `fetch` | How a gateway pulls parcels from the next one towards the hub |
//! | `shelf` | The parcels that a gateway holds |
//! | `rollout` | What the hub knows of each |

mod fetch;
pub mod parcel;
mod rollout;
mod shelf;
#[cfg(test)]
mod tests;
mod wire;

use std::collections::BTreeMap;

use bytes::Bytes;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use waystation_store::Store;

pub use self::{
    fetch::Fetch,
    rollout::{NewParcel, ReleaseView},
    wire::{MAX_ANSWER, Outcome, ReleaseState, Supply, Wants, Word},
};
use self::{parcel::Lane, rollout::Rollouts, shelf::Shelf, wire::ANSWER_SIGNED_AS};
use super::{Fleet, State, saved, wire::Request};
use crate::config::SecretKey;

/// By node and lane.
pub type ReleaseViews = BTreeMap<String, BTreeMap<Lane, ReleaseView>>;

pub(super) struct Releases {
    shelf: Shelf,
    rollouts: Rollouts,
    standing: Standing,
    /// The outcomes in `standing`, signed, each with its parcel's digest.
    words: Vec<(Bytes, Word)>,
    /// Counts the changes of `words`.
    version: u64,
}

/// What this node has made of its own parcels.
#[derive(Default)]
pub struct Standing {
    pub outcomes: Vec<Outcome>,
    /// The digests of parcels that need not be fetched again.
    pub judged: Vec<Bytes>,
    pub running: u64,
    pub numbers: BTreeMap<Lane, u64>,
    /// Which configuration runs, if not the local one.
    pub description: Option<String>,
}

/// In the report of a node that has `trust`.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct TakesReleases {
    /// The public key to which its releases are sealed.
    pub sealing: String,
    /// The number of the release that runs, or 0 for the local file.
    pub running: u64,
    /// The highest number that it has taken in each lane.
    pub numbers: BTreeMap<Lane, u64>,
}

impl Releases {
    pub fn restore(store: &Store) -> Self {
        let (standing, words) = Default::default();
        Self { shelf: Shelf::restore(store), rollouts: Rollouts::restore(store), standing, words, version: 0 }
    }

    pub fn description(&self) -> Option<String> {
        self.standing.description.clone()
    }

    fn supply(&self, run: u32, request: &Request) -> Option<Supply> {
        let is_for_asker = |key: &shelf::Key| {
            (request.carries || key.0 == request.from) && self.rollouts.view(key).is_none_or(|view| !view.held)
        };
        Some(self.shelf.supply(run, request.wants.as_ref()?, is_for_asker))
    }

    pub fn has_news(&self, run: u32, request: &Request) -> bool {
        self.supply(run, request).is_some_and(|supply| !supply.offers.is_empty())
    }

    pub fn serve(&mut self, store: &Store, run: u32, request: &Request) -> Option<Supply> {
        let supply = self.supply(run, request)?;
        if let Some(wanted) = request.wants.as_ref()?.piece.as_ref().filter(|_| !supply.piece.is_empty()) {
            let (key, mut changes) = ((wanted.node.clone(), wanted.lane), Vec::new());
            if self.shelf.items.get(&key).is_some_and(|item| wanted.offset + supply.piece.len() == item.offer.len) {
                self.rollouts.note_carried(&key, &mut changes);
            }
            saved::write(store, changes);
        }
        (!supply.offers.is_empty() || !supply.piece.is_empty()).then_some(supply)
    }

    /// On the hub.
    pub fn take_word(&mut self, store: &Store, key: &SecretKey, node: &str, word: &Word) {
        let mut changes = Vec::new();
        self.rollouts.take(node, word, key, &mut self.shelf, &mut changes);
        saved::write(store, changes);
    }
}

/// The hub's side.
impl Fleet {
    pub fn leave_parcels(&self, parcels: Vec<NewParcel>) -> Result<(), String> {
        let (Releases { shelf, rollouts, .. }, mut changes) = (&mut self.state.lock().releases, Vec::new());
        rollouts.add(parcels, shelf, &mut changes)?;
        saved::write(&self.broker.store, changes);
        self.changed.notify_waiters();
        Ok(())
    }

    pub fn release_views(&self) -> ReleaseViews {
        let mut views = ReleaseViews::new();
        for ((node, lane), view) in self.state.lock().releases.rollouts.views() {
            views.entry(node.clone()).or_default().insert(*lane, view.clone());
        }
        views
    }

    pub fn release_of(&self, node: &str) -> Option<ReleaseView> {
        self.state.lock().releases.rollouts.view(&(node.into(), Lane::Release)).cloned()
    }

    pub fn forget_parcels(&self, node: &str) {
        if self.state.lock().hub.is_none() {
            return;
        }
        let (Releases { shelf, rollouts, .. }, mut changes) = (&mut self.state.lock().releases, Vec::new());
        for key in Lane::ALL.map(|lane| (node.to_owned(), lane)) {
            shelf.remove(&key, &mut changes);
            rollouts.forget(&key, shelf, &mut changes);
        }
        saved::write(&self.broker.store, changes);
    }
}

/// A node's own side.
impl Fleet {
    pub fn takes_releases(&self) -> Option<TakesReleases> {
        let state = self.state.lock();
        let Standing { running, numbers, .. } = &state.releases.standing;
        let own =
            || TakesReleases { sealing: parcel::sealing_key(&self.key), running: *running, numbers: numbers.clone() };
        (!state.settings.releases.trust.is_empty()).then(own)
    }

    /// A parcel for this node that has come whole, with the number under which it was offered.
    pub fn own_parcel(&self, lane: Lane) -> Option<(u64, Vec<u8>)> {
        let state = self.state.lock();
        let item = state.releases.shelf.items.get(&(self.broker.node.name.to_string(), lane))?;
        (item.is_whole() && item.offer.len > 0).then(|| (item.offer.number, item.bytes.clone()))
    }

    /// Drops this node's parcel, unless another has taken its place.
    pub fn drop_own_parcel(&self, lane: Lane, bytes: &[u8]) {
        let (shelf, mut changes) = (&mut self.state.lock().releases.shelf, Vec::new());
        let key = (self.broker.node.name.to_string(), lane);
        if shelf.items.get(&key).is_some_and(|item| item.bytes == bytes) {
            shelf.remove(&key, &mut changes);
        }
        saved::write(&self.broker.store, changes);
    }

    pub fn open_parcel(&self, parcel: &parcel::Verified) -> Result<parcel::Content, String> {
        parcel.open(&self.key)
    }

    /// Whether the hub's answer to a trial has come. With `fleet.hub`, it must bear the hub's signature.
    pub fn is_answered(&self, lane: Lane, digest: &[u8]) -> bool {
        let State { releases, settings, .. } = &*self.state.lock();
        releases.shelf.items.get(&(self.broker.node.name.to_string(), lane)).is_some_and(|item| {
            let is_signed = settings.hub.is_none_or(|hub| hub.verifies(ANSWER_SIGNED_AS, digest, &item.offer.answer));
            item.offer.digest == digest && !item.offer.answer.is_empty() && is_signed
        })
    }

    pub fn set_standing(&self, standing: Standing) {
        let mut words = Vec::new();
        for (outcome, slot) in standing.outcomes.iter().zip((0..u8::MAX - 16).step_by(16)) {
            words.extend(outcome.words(&self.key, slot).into_iter().map(|word| (outcome.digest.clone(), word)));
        }
        let state = &mut *self.state.lock();
        (state.releases.standing, state.releases.words, state.wants_report) = (standing, words, true);
        state.releases.version += 1;
        self.tick_soon.notify_one();
        self.changed.notify_waiters();
    }
}
