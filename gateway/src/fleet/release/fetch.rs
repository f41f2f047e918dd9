//! The asking side of one contact: it learns the peer's offers, pulls one piece at a time, and tells its own outcomes.

use std::collections::BTreeSet;

use bytes::Bytes;
use waystation_adapters::engine::broker::Broker;

use super::{
    Releases, parcel,
    shelf::{MAX_BYTES, MAX_CHUNKS, OFFERS_IN_AN_ANSWER},
    wire::{Offer, Seen, Supply, WantedPiece, Wants, Word},
};
use crate::fleet::{State, exchange::Kind, saved};

const MAX_REMEMBERED: usize = 32_768;

#[derive(Default)]
pub struct Fetch {
    seen: Seen,
    asked: Option<WantedPiece>,
    /// The digests of parcels that the peer has not supplied, and of this node's own whose outcome the hub has.
    lacking: BTreeSet<Bytes>,
    ended: BTreeSet<Bytes>,
    /// The slots that the peer has taken, of this version of the words.
    told: (u64, BTreeSet<u8>),
}

fn remember(set: &mut BTreeSet<Bytes>, digest: &Bytes) {
    if set.len() < MAX_REMEMBERED {
        set.insert(digest.clone());
    }
}

impl Fetch {
    pub(in crate::fleet) fn wants(&mut self, state: &State, kind: Kind) -> Option<Wants> {
        if !state.carries && state.settings.releases.trust.is_empty() {
            return None;
        }
        let shelf = &state.releases.shelf;
        let mut open =
            shelf.items.values().filter(|item| !item.is_whole() && !self.lacking.contains(&item.offer.digest));
        let next = open.next().filter(|_| kind != Kind::Listening && shelf.bytes() < MAX_BYTES);
        self.asked = next.map(|item| WantedPiece {
            node: item.offer.node.clone(),
            lane: item.offer.lane,
            digest: item.offer.digest.clone(),
            offset: item.bytes.len(),
            chunks: if kind == Kind::Train { 1 } else { MAX_CHUNKS },
        });
        if self.told.0 != state.releases.version {
            self.told = (state.releases.version, BTreeSet::new());
        }
        Some(Wants { seen: self.seen, piece: self.asked.clone() })
    }

    pub fn is_pulling(&self) -> bool {
        self.asked.is_some()
    }

    pub(in crate::fleet) fn untold(&self, releases: &Releases) -> Vec<Word> {
        let is_new =
            |(digest, word): &&(Bytes, Word)| !self.ended.contains(digest) && !self.told.1.contains(&word.slot);
        releases.words.iter().filter(is_new).map(|(_, word)| word.clone()).collect()
    }

    pub fn told(&mut self, slot: u8) {
        self.told.1.insert(slot);
    }

    /// Returns whether anything has come.
    pub(in crate::fleet) fn take(
        &mut self,
        broker: &Broker,
        state: &mut State,
        supply: Option<&Supply>,
        is_hub: bool,
    ) -> bool {
        let (Releases { shelf, standing, .. }, mut changes) = (&mut state.releases, Vec::new());
        if let Some(WantedPiece { node, lane, digest, offset, .. }) = self.asked.take() {
            let (is_own, key) = (*node == *broker.node.name, (node, lane));
            let is_next =
                shelf.items.get(&key).is_some_and(|item| item.offer.digest == digest && item.bytes.len() == offset);
            if is_next && !supply.is_some_and(|supply| shelf.append(&key, &supply.piece, &mut changes)) {
                remember(&mut self.lacking, &digest);
            }
            // A node judges its own parcel, so that the hub hears what was wrong with it.
            let whole = shelf.items.get(&key).filter(|item| is_next && !is_own && item.is_whole());
            if whole.is_some_and(|item| parcel::digest(&item.bytes) != digest) {
                shelf.remove(&key, &mut changes);
            }
        }
        let offers = supply.iter().flat_map(|supply| supply.offers.iter().take(OFFERS_IN_AN_ANSWER));
        for offer in offers.filter(|offer| offer.is_well_formed()) {
            self.lacking.remove(&offer.digest);
            let held = shelf.items.get(&offer.key()).map(|item| &item.offer);
            if *offer.node == *broker.node.name {
                if offer.len == 0 {
                    remember(&mut self.ended, &offer.digest);
                }
                // No number is believed before its signature is checked, so only what is judged or ended must give way.
                // A refusal holds for one lane, or a train could have a good parcel skipped by offering it in another.
                let has_outcome =
                    standing.outcomes.iter().any(|own| (own.lane, &own.digest) == (offer.lane, &offer.digest));
                let is_settled = offer.len == 0 || has_outcome || standing.judged.contains(&offer.digest);
                let is_held = held.is_some_and(|held| held.digest == offer.digest);
                if !is_settled {
                    shelf.put(offer.clone(), &mut changes);
                } else if !offer.answer.is_empty() || (is_held && offer.len == 0) {
                    shelf.put(Offer { len: 0, ..offer.clone() }, &mut changes);
                }
            } else if state.carries {
                let progress = |offer: &Offer| (offer.number, offer.len == 0, !offer.answer.is_empty());
                if is_hub || held.is_none_or(|held| progress(held) < progress(offer)) {
                    shelf.put(offer.clone(), &mut changes);
                }
            }
        }
        saved::write(&broker.store, changes);
        supply.inspect(|supply| self.seen = supply.seen).is_some()
    }
}
