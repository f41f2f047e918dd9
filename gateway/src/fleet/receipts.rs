//! A station's signed bundles, until the hub's receipts come. A power cut may take the newest records, and their
//! messages then go again after `resend_after`.

use std::collections::BTreeMap;

use ring::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};
use waystation_store::{Exit, Lease, Priority, Queue, RangeSet, Store, wire::Put};

use super::saved;

pub const SIGNED_AS: &str = "bundle";
pub const DIGEST_BYTES: usize = 16;
const MAX_RECORDS: usize = 40_000;

pub type Digest = [u8; DIGEST_BYTES];

/// What is signed, and what a receipt names.
pub fn signed_bytes(station: &str, bundle: &[u8]) -> (Vec<u8>, Digest) {
    let mut bytes = Vec::new();
    bytes.blob(station);
    bytes.extend_from_slice(bundle);
    let hash = digest(&SHA256, &bytes);
    (bytes, std::array::from_fn(|at| hash.as_ref()[at]))
}

#[derive(Serialize, Deserialize)]
struct Record {
    uplink: String,
    priority: u8,
    ordinals: Vec<(u64, u64)>,
    /// On the store's clock.
    made: u64,
}

/// By digest, in hex.
pub struct Awaited(BTreeMap<String, Record>);

impl Record {
    fn place(&self, store: &Store) -> (Queue, Priority, RangeSet) {
        let queue = store.queue(waystation_store::QueueKind::Uplink, &self.uplink);
        (
            queue,
            self.priority.try_into().unwrap_or_default(),
            self.ordinals.iter().map(|(start, end)| *start..*end).collect(),
        )
    }
}

impl Awaited {
    pub fn restore(store: &Store) -> Self {
        Self(saved::all(store, "signed/").into_iter().collect())
    }

    pub fn add(&mut self, store: &Store, digest: Digest, lease: &Lease) {
        if self.0.len() >= MAX_RECORDS {
            let oldest = self.0.iter().min_by_key(|(_, record)| record.made).map(|(name, _)| name.clone());
            oldest.into_iter().for_each(|name| drop(self.remove(store, &name)));
        }
        let (name, ordinals) =
            (hex::encode(digest), lease.ordinals().ranges().map(|range| (range.start, range.end)).collect());
        let made = store.clock().as_millis() as u64;
        let record = Record { uplink: lease.queue().owner().into(), priority: lease.priority() as u8, ordinals, made };
        saved::write_lazily(store, [saved::put(&format!("signed/{name}"), &record)]);
        self.0.insert(name, record);
    }

    fn remove(&mut self, store: &Store, name: &str) -> Option<Record> {
        self.0.remove(name).inspect(|_| saved::write_lazily(store, [saved::delete(&format!("signed/{name}"))]))
    }

    /// Deletes the messages of the bundles that the hub has.
    pub fn settle(&mut self, store: &Store, receipts: &[u8]) {
        for digest in receipts.chunks(DIGEST_BYTES) {
            let Some(record) = self.remove(store, &hex::encode(digest)) else { continue };
            let (queue, priority, ordinals) = record.place(store);
            if let Err(error) = queue.remove(priority, &ordinals, Exit::Confirmed) {
                tracing::warn!("fleet: a receipt cannot be applied, since the queue cannot be read: {error}");
            }
        }
    }

    /// Forgets the bundles whose messages have all left, by another bundle's receipt or in any other way.
    pub fn prune(&mut self, store: &Store) {
        let mut held = BTreeMap::<(&str, u8), RangeSet>::new();
        let is_over = |(name, record): (&String, _)| {
            let record: &Record = record;
            let (queue, priority, ordinals) = record.place(store);
            let held = held.entry((&record.uplink, record.priority)).or_insert_with(|| queue.held(priority));
            ordinals.intersection(held).is_empty().then(|| name.clone())
        };
        let over: Vec<String> = self.0.iter().filter_map(is_over).collect();
        over.iter().for_each(|name| drop(self.remove(store, name)));
    }
}
