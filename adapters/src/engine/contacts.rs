//! What status shows of a handover: the last contacts, and what is in whose custody.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use waystation_store::Store;

use crate::engine::broker::CommandQueueStatus;

const MAX_CONTACTS: usize = 20;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ContactStatus {
    /// The other end's `node`.
    pub peer: String,
    pub address: String,
    /// By the train's clock where it gave the time.
    pub started: String,
    pub seconds: f64,
    /// What the train took into custody.
    pub messages: u64,
    /// Their size on the link, compressed.
    pub bytes: u64,
    /// On a station: messages that it let go of on this train's receipts.
    pub receipts: u64,
    pub open: bool,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct CustodyStatus {
    pub messages: u64,
    /// Since the oldest of them was handed over, on the store's clock.
    pub oldest_age_s: u64,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct HandoverStatus {
    /// Newest first.
    pub contacts: Vec<ContactStatus>,
    /// On a station: by train.
    pub custody: BTreeMap<String, CustodyStatus>,
    /// On a station: queued, and in no train's custody.
    pub waiting: u64,
    /// On a station: how far its clock is ahead of the last train's.
    pub clock_error_s: Option<f64>,
    /// On a train: by station.
    #[serde(default)]
    pub commands: BTreeMap<String, CommandQueueStatus>,
}

pub struct ContactLog {
    store: Store,
    key: Vec<u8>,
    entries: Mutex<Entries>,
}

#[derive(Default)]
struct Entries {
    /// Newest first, each under its number.
    contacts: VecDeque<(u64, ContactStatus)>,
    next: u64,
    /// For each train: its messages, and when the oldest was handed over.
    custody: BTreeMap<String, (u64, Duration)>,
    clock_error_s: Option<f64>,
}

impl ContactLog {
    /// `owner` is what it is saved under, so that contacts are still shown after a restart.
    pub fn open(store: &Store, owner: &str) -> Arc<Self> {
        let key = format!("contacts/{owner}/").into_bytes();
        let mut entries = Entries::default();
        for (place, json) in store.table(&key) {
            let number = String::from_utf8_lossy(&place[key.len()..]).parse::<u64>();
            if let (Ok(number), Ok(contact)) = (number, serde_json::from_slice::<ContactStatus>(&json)) {
                entries.contacts.push_front((number, ContactStatus { open: false, ..contact }));
                entries.next = number + 1;
            }
        }
        Arc::new(Self { store: store.clone(), key, entries: Mutex::new(entries) })
    }

    /// `waiting` and `commands` are for the caller to fill in.
    pub fn status(&self) -> HandoverStatus {
        let (entries, now) = (self.entries.lock(), self.store.clock());
        let custody = |(train, (messages, since)): (&String, &(u64, Duration))| {
            (train.clone(), CustodyStatus { messages: *messages, oldest_age_s: now.saturating_sub(*since).as_secs() })
        };
        HandoverStatus {
            contacts: entries.contacts.iter().map(|(_, contact)| contact.clone()).collect(),
            custody: entries.custody.iter().map(custody).collect(),
            waiting: 0,
            commands: BTreeMap::new(),
            clock_error_s: entries.clock_error_s,
        }
    }

    /// Returns the contact's number.
    pub(crate) fn begin(&self, contact: &ContactStatus) -> u64 {
        let mut entries = self.entries.lock();
        let number = entries.next;
        entries.next += 1;
        entries.contacts.push_front((number, contact.clone()));
        if entries.contacts.len() > MAX_CONTACTS {
            entries.contacts.pop_back().inspect(|(oldest, _)| self.save(*oldest, None));
        }
        self.save(number, Some(contact));
        number
    }

    /// A change in duration alone is not saved, so a long idle contact writes nothing.
    pub(crate) fn update(&self, number: u64, contact: &ContactStatus) {
        if let Some((_, known)) = self.entries.lock().contacts.iter_mut().find(|(found, _)| *found == number) {
            if (known.messages, known.receipts, known.open) != (contact.messages, contact.receipts, contact.open) {
                self.save(number, Some(contact));
            }
            known.clone_from(contact);
        }
    }

    pub(crate) fn set_custody(&self, custody: BTreeMap<String, (u64, Duration)>) {
        self.entries.lock().custody = custody;
    }

    pub(crate) fn set_clock_error(&self, seconds: f64) {
        self.entries.lock().clock_error_s = Some(seconds);
    }

    fn save(&self, number: u64, contact: Option<&ContactStatus>) {
        let key = [&self.key[..], format!("{number:020}").as_bytes()].concat();
        self.store.set_lazily(key, contact.and_then(|contact| serde_json::to_vec(contact).ok()));
    }
}
