//! The fleet's records in the store's keyed state, as CBOR under `fleet/`.

use serde::{Serialize, de::DeserializeOwned};
use waystation_store::{Change, Entry, Store};

const PREFIX: &str = "fleet/";

pub fn encode(value: &impl Serialize) -> Vec<u8> {
    let mut out = Vec::new();
    // Writing to memory cannot fail.
    let _ = ciborium::into_writer(value, &mut out);
    out
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    ciborium::de::from_reader_with_recursion_limit(bytes, 16).ok()
}

pub fn put(key: &str, value: &impl Serialize) -> Change {
    Change::Put { key: [PREFIX, key].concat().into(), value: encode(value) }
}

pub fn delete(key: &str) -> Change {
    Change::Delete { key: [PREFIX, key].concat().into() }
}

/// The records whose keys start with `prefix`, in order, with the rest of each key.
pub fn all<T: DeserializeOwned>(store: &Store, prefix: &str) -> Vec<(String, T)> {
    let prefix = [PREFIX, prefix].concat();
    let read =
        |(key, value): (Vec<u8>, Vec<u8>)| Some((String::from_utf8(key[prefix.len()..].into()).ok()?, decode(&value)?));
    store.table(prefix.as_bytes()).into_iter().filter_map(read).collect()
}

pub fn one<T: DeserializeOwned>(store: &Store, key: &str) -> Option<T> {
    all(store, key).into_iter().find(|(rest, _)| rest.is_empty()).map(|(_, value)| value)
}

/// Writes changes as one journal record. A store that takes no more saves them with its next checkpoint.
pub fn write(store: &Store, changes: Vec<Change>) {
    if store.usage().refusing.is_some() {
        write_lazily(store, changes);
    } else if !changes.is_empty() {
        let (own, entry) = (store.clone(), Entry::changes(changes.clone()));
        let _ = store.submit(vec![entry], move |report| {
            if report.result().is_err() {
                write_lazily(&own, changes);
            }
        });
    }
}

/// For what a power cut may take.
pub fn write_lazily(store: &Store, changes: impl IntoIterator<Item = Change>) {
    for change in changes {
        match change {
            Change::Put { key, value } => store.set_lazily(key, Some(value)),
            Change::Delete { key } => store.set_lazily(key, None),
            Change::Settle { .. } => {}
        }
    }
}
