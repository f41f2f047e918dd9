//! What status shows of a handover: the last contacts, what is in whose custody, and what was sent again.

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
const MAX_RESENDS: usize = 20;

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
    /// Since the oldest of them was handed over, including the time that the station was off.
    pub oldest_age_s: u64,
    /// Those that have had no receipt for `resend_after` of running time, and go to the next other train.
    #[serde(default)]
    pub overdue: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum ResendCause {
    /// No receipt came within `resend_after`.
    Overdue,
    /// The train came back without them.
    Lost,
}

/// Messages that a station took out of a train's custody in one contact, and queued again.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct ResendStatus {
    /// The train that had them.
    pub train: String,
    pub cause: ResendCause,
    pub messages: u64,
    /// When that contact started.
    pub time: String,
}

/// What one train has in custody.
#[derive(Debug, Clone, Copy, Default)]
pub struct Holding {
    pub messages: u64,
    pub overdue: u64,
    /// When the oldest was handed over, on the store's clock.
    pub since: Duration,
    /// How long the station has been off since then.
    pub off: Duration,
}

#[derive(Default, Serialize, Deserialize)]
struct Resends {
    total: u64,
    /// Newest first.
    latest: VecDeque<ResendStatus>,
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
    /// On a station: messages that were taken out of a train's custody and queued again, over all starts.
    #[serde(default)]
    pub resent: u64,
    /// On a station: the last 20 times that this happened, newest first.
    #[serde(default)]
    pub resends: Vec<ResendStatus>,
    /// On a train: by station.
    #[serde(default)]
    pub commands: BTreeMap<String, CommandQueueStatus>,
}

pub struct ContactLog {
    store: Store,
    key: Vec<u8>,
    resends_key: Vec<u8>,
    entries: Mutex<Entries>,
}

#[derive(Default)]
struct Entries {
    /// Newest first, each under its number.
    contacts: VecDeque<(u64, ContactStatus)>,
    next: u64,
    /// By train.
    custody: BTreeMap<String, Holding>,
    resends: Resends,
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
        let resends_key = format!("resends/{owner}/").into_bytes();
        let saved = store.table(&resends_key).get(&resends_key).and_then(|json| serde_json::from_slice(json).ok());
        entries.resends = saved.unwrap_or_default();
        Arc::new(Self { store: store.clone(), key, resends_key, entries: Mutex::new(entries) })
    }

    /// `waiting` and `commands` are for the caller to fill in.
    pub fn status(&self) -> HandoverStatus {
        let (entries, now) = (self.entries.lock(), self.store.clock());
        let custody = |(train, &Holding { messages, overdue, since, off }): (&String, &Holding)| {
            let oldest_age_s = (now.saturating_sub(since) + off).as_secs();
            (train.clone(), CustodyStatus { messages, oldest_age_s, overdue })
        };
        HandoverStatus {
            contacts: entries.contacts.iter().map(|(_, contact)| contact.clone()).collect(),
            custody: entries.custody.iter().map(custody).collect(),
            waiting: 0,
            resent: entries.resends.total,
            resends: entries.resends.latest.iter().cloned().collect(),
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

    pub(crate) fn set_custody(&self, custody: BTreeMap<String, Holding>) {
        self.entries.lock().custody = custody;
    }

    /// Resends of one contact, train and cause are added up.
    pub(crate) fn note_resend(&self, resend: ResendStatus) {
        let resends = &mut self.entries.lock().resends;
        resends.total += resend.messages;
        let is_same = |known: &&mut ResendStatus| {
            known.time == resend.time && known.train == resend.train && known.cause == resend.cause
        };
        match resends.latest.iter_mut().find(is_same) {
            Some(known) => known.messages += resend.messages,
            None => resends.latest.push_front(resend),
        }
        resends.latest.truncate(MAX_RESENDS);
        self.store.set_lazily(self.resends_key.clone(), serde_json::to_vec(resends).ok());
    }

    pub(crate) fn set_clock_error(&self, seconds: f64) {
        self.entries.lock().clock_error_s = Some(seconds);
    }

    fn save(&self, number: u64, contact: Option<&ContactStatus>) {
        let key = [&self.key[..], format!("{number:020}").as_bytes()].concat();
        self.store.set_lazily(key, contact.and_then(|contact| serde_json::to_vec(contact).ok()));
    }
}
