//! The parcels that a gateway holds, whole or in part: the newest for each node and lane.

use std::collections::BTreeMap;

use bytes::Bytes;
use waystation_store::{Change, Store};

use super::{
    parcel::{Lane, MAX_PARCEL},
    wire::{Offer, Seen, Supply, WantedPiece, Wants},
};
use crate::fleet::{saved, wire::is_name};

/// Pieces are multiples of this. One takes under a second at 20 kbit/s.
pub const CHUNK: usize = 2048;
pub const MAX_CHUNKS: usize = 4;
pub const MAX_BYTES: usize = 32 << 20;
const MAX_ITEMS: usize = 30_000;
pub const OFFERS_IN_AN_ANSWER: usize = 20;

pub type Key = (String, Lane);

pub struct Item {
    pub offer: Offer,
    pub bytes: Vec<u8>,
    /// When it last changed, as [`Seen`] counts.
    serial: u64,
}

#[derive(Default)]
pub struct Shelf {
    pub items: BTreeMap<Key, Item>,
    serial: u64,
}

pub fn record((node, lane): &Key) -> String {
    format!("{node}\n{}", lane.name())
}

fn chunk_record(key: &Key, index: usize) -> String {
    format!("chunk/{}\n{index:04}", record(key))
}

impl Offer {
    pub fn key(&self) -> Key {
        (self.node.clone(), self.lane)
    }

    pub fn is_well_formed(&self) -> bool {
        is_name(&self.node) && self.digest.len() == 32 && self.len <= MAX_PARCEL && self.answer.len() <= 64
    }
}

impl Item {
    pub fn is_whole(&self) -> bool {
        self.bytes.len() == self.offer.len
    }
}

impl Shelf {
    pub fn restore(store: &Store) -> Self {
        let mut chunks: BTreeMap<String, Bytes> = saved::all(store, "chunk/").into_iter().collect();
        let mut shelf = Self::default();
        for (_, offer) in saved::all::<Offer>(store, "offer/") {
            let key = offer.key();
            let own = (0..).map_while(|index| chunks.remove(&chunk_record(&key, index)["chunk/".len()..]));
            let bytes = own.flatten().take(offer.len).collect();
            shelf.serial += 1;
            shelf.items.insert(key, Item { offer, bytes, serial: shelf.serial });
        }
        shelf
    }

    pub fn bytes(&self) -> usize {
        self.items.values().map(|item| item.bytes.len()).sum()
    }

    /// Adds or changes an offer. What has come of the same parcel stays.
    pub fn put(&mut self, offer: Offer, changes: &mut Vec<Change>) {
        let key = offer.key();
        let bytes = match self.items.get_mut(&key) {
            Some(held) if held.offer == offer => return,
            Some(held) if (&held.offer.digest, held.offer.len) == (&offer.digest, offer.len) => {
                std::mem::take(&mut held.bytes)
            }
            _ => {
                self.remove(&key, changes);
                Vec::new()
            }
        };
        if self.items.len() < MAX_ITEMS || self.items.contains_key(&key) {
            self.serial += 1;
            changes.push(saved::put(&format!("offer/{}", record(&key)), &offer));
            self.items.insert(key, Item { offer, bytes, serial: self.serial });
        }
    }

    pub fn remove(&mut self, key: &Key, changes: &mut Vec<Change>) -> Option<Item> {
        let item = self.items.remove(key)?;
        changes.push(saved::delete(&format!("offer/{}", record(key))));
        changes.extend((0..item.bytes.len().div_ceil(CHUNK)).map(|index| saved::delete(&chunk_record(key, index))));
        Some(item)
    }

    /// Returns whether the piece fits at the end of what has come.
    pub fn append(&mut self, key: &Key, piece: &[u8], changes: &mut Vec<Change>) -> bool {
        let Some(item) = self.items.get_mut(key) else { return false };
        let (first, end) = (item.bytes.len() / CHUNK, item.bytes.len() + piece.len());
        if piece.is_empty() || end > item.offer.len || (end < item.offer.len && !end.is_multiple_of(CHUNK)) {
            return false;
        }
        let put = |(index, chunk)| saved::put(&chunk_record(key, index), &Bytes::copy_from_slice(chunk));
        changes.extend((first..).zip(piece.chunks(CHUNK)).map(put));
        item.bytes.extend_from_slice(piece);
        self.touch(key);
        true
    }

    /// Has it offered again to those who have seen it.
    pub fn touch(&mut self, key: &Key) {
        self.serial += 1;
        self.items.get_mut(key).into_iter().for_each(|item| item.serial = self.serial);
    }

    /// Answers with the whole parcels that `is_for_asker`.
    pub fn supply(&self, run: u32, wants: &Wants, is_for_asker: impl Fn(&Key) -> bool) -> Supply {
        let after = if wants.seen.0 == run { wants.seen.1 } else { 0 };
        let new = self.items.iter().filter(|(key, item)| item.serial > after && item.is_whole() && is_for_asker(key));
        let mut new: Vec<&Item> = new.map(|(_, item)| item).collect();
        new.sort_by_key(|item| item.serial);
        new.truncate(OFFERS_IN_AN_ANSWER);
        let seen: Seen = (run, new.last().map_or(after, |last| last.serial));
        let piece = wants.piece.as_ref().and_then(|WantedPiece { node, lane, digest, offset, chunks }| {
            let key = (node.clone(), *lane);
            let item = self.items.get(&key).filter(|item| item.offer.digest == digest && is_for_asker(&key))?;
            let rest = item.bytes.get(*offset..)?;
            Some(Bytes::copy_from_slice(&rest[..rest.len().min(CHUNK * MAX_CHUNKS.min(*chunks))]))
        });
        Supply {
            seen,
            offers: new.into_iter().map(|item| item.offer.clone()).collect(),
            piece: piece.unwrap_or_default(),
        }
    }
}
