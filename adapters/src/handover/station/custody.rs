//! Which train has which messages. They stay in the queue, parked, until a receipt comes.
//!
//! A record is saved with the next checkpoint. If a crash loses it, its messages are simply sent again.

use std::{collections::BTreeMap, io, time::Duration};

use waystation_store::{
    Exit, IdSet, Lease, Priority, Queue, RangeSet, Store,
    wire::{Malformed, Put, Reader},
};

use crate::handover::{Logbook, wire::SyncAnswer};

/// Past this the oldest record's messages are sent again.
const MAX_RECORDS: usize = 20_000;
/// Bundles join the record before them while it is this small, so that it is quick to read and to save.
const JOIN_BYTES: u64 = 512 << 10;
const JOIN_RANGES: usize = 32;

struct Record {
    train: String,
    priority: Priority,
    /// On the store's clock.
    since: Duration,
    bytes: u64,
    ordinals: RangeSet,
    ids: IdSet,
    /// Of its last change. A question asked before that says nothing about it.
    serial: u64,
}

pub struct Custody {
    store: Store,
    queue: Queue,
    prefix: Vec<u8>,
    records: BTreeMap<u64, Record>,
    serial: u64,
    /// The last report's serial, and how many were parked then.
    reported: Option<(u64, u64)>,
}

impl Record {
    fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        out.blob(&self.train);
        out.push(self.priority as u8);
        out.varint(self.since.as_millis() as u64);
        out.varint(self.bytes);
        self.ordinals.encode(&mut out);
        self.ids.encode(&mut out);
        out
    }

    fn decode(input: &mut Reader<'_>) -> Result<Self, Malformed> {
        Ok(Self {
            train: input.text()?.into(),
            priority: input.byte()?.try_into()?,
            since: Duration::from_millis(input.varint()?),
            bytes: input.varint()?,
            ordinals: RangeSet::decode(input)?,
            ids: IdSet::decode(input)?,
            serial: 0,
        })
    }

    fn ranges(&self) -> usize {
        self.ordinals.ranges().len() + self.ids.runs().map(|(_, counters)| counters.ranges().len()).sum::<usize>()
    }
}

impl Drop for Custody {
    /// Parking lasts only as long as its owner, so that a queue whose uplink changes kind is sent in full.
    fn drop(&mut self) {
        self.records.values().for_each(|record| self.queue.unpark(record.priority, &record.ordinals));
    }
}

impl Custody {
    pub fn restore(store: &Store, queue: &Queue, logbook: &Logbook) -> Self {
        let prefix = format!("custody/{}/", queue.name().owner()).into_bytes();
        let mut custody = Self {
            store: store.clone(),
            queue: queue.clone(),
            prefix,
            records: BTreeMap::new(),
            serial: 0,
            reported: None,
        };
        for (key, value) in store.table(&custody.prefix) {
            if let (Ok(number), Ok(record)) =
                (Reader(&key[custody.prefix.len()..]).fixed(), Record::decode(&mut Reader(&value)))
            {
                queue.park(record.priority, &record.ordinals);
                custody.records.insert(number, record);
            }
        }
        custody.report(logbook);
        custody
    }

    pub fn serial(&self) -> u64 {
        self.serial
    }

    pub fn ids(&self) -> IdSet {
        let mut ids = IdSet::default();
        self.records.values().for_each(|record| ids.merge(&record.ids));
        ids
    }

    /// The train has confirmed that it holds these.
    pub fn take(&mut self, train: &str, lease: Lease, resend_after: Duration) {
        // A record has one time, so what joins it is sent again that much too early.
        let (priority, now, join_within) = (lease.priority(), self.store.clock(), resend_after / 100);
        let bytes: u64 = lease.iter().map(|item| item.message.weight() as u64).sum();
        let latest =
            self.records.iter().rev().take(8).find(|(_, record)| record.train == train && record.priority == priority);
        let joined = latest.filter(|(_, record)| {
            record.bytes + bytes <= JOIN_BYTES && record.ranges() < JOIN_RANGES && now < record.since + join_within
        });
        let number =
            joined.map_or_else(|| self.records.last_key_value().map_or(0, |(last, _)| last + 1), |(number, _)| *number);
        let (ordinals, ids) = Default::default();
        let record = self.records.entry(number).or_insert(Record {
            train: train.into(),
            priority,
            since: now,
            bytes: 0,
            ordinals,
            ids,
            serial: 0,
        });
        self.serial += 1;
        (record.serial, record.bytes) = (self.serial, record.bytes + bytes);
        record.ordinals.extend(lease.ordinals().ranges());
        lease.iter().for_each(|item| record.ids.add(item.message.id));
        lease.park();
        self.save(number);
        if self.records.len() > MAX_RECORDS
            && let Some((oldest, record)) = self.records.pop_first()
        {
            self.queue.unpark(record.priority, &record.ordinals);
            self.save(oldest);
        }
    }

    /// Acts on a train's answer to a question that was asked at `serial`, and returns how many messages its
    /// receipts released. Any train's receipt counts, but only the custodian can show that it has lost one.
    pub fn settle(&mut self, answer: &SyncAnswer, serial: u64, resend_after: Duration) -> io::Result<u64> {
        let (now, standing, mut released) = (self.store.clock(), &answer.standing, 0);
        for number in self.records.keys().copied().collect::<Vec<u64>>() {
            let Some(record) = self.records.get_mut(&number) else { continue };
            let (current, custodian) = (record.serial <= serial, record.train == answer.train);
            let confirmed = record.ids.intersection(&standing.confirmed);
            let rejected =
                if current && custodian { record.ids.intersection(&standing.rejected) } else { IdSet::default() };
            let mut again = IdSet::default();
            if current && (custodian || now >= record.since + resend_after) {
                again = record.ids.intersection(&answer.covered);
                // What this very train still holds is not sent to it again, however long the cloud takes.
                [&standing.held, &confirmed, &rejected].into_iter().for_each(|known| again.subtract(known));
            }
            if confirmed.is_empty() && rejected.is_empty() && again.is_empty() {
                continue;
            }
            if confirmed == record.ids {
                released +=
                    self.queue.remove(record.priority, &std::mem::take(&mut record.ordinals), Exit::Confirmed)?;
            } else if again == record.ids {
                self.queue.unpark(record.priority, &std::mem::take(&mut record.ordinals));
            } else {
                // Only the messages themselves tell which ordinal has which id.
                let mut lease = self.queue.lease_parked(record.priority, &record.ordinals, usize::MAX)?;
                let delivered = lease.take(|item| confirmed.contains(item.message.id));
                released += delivered.len() as u64;
                delivered.confirm();
                let dead = lease.take(|item| rejected.contains(item.message.id));
                if !dead.is_empty() {
                    drop(dead.reject(&format!(
                        "train {:?} could not deliver it; its dead letters have the reason",
                        answer.train
                    )));
                }
                drop(lease.take(|item| again.contains(item.message.id)));
                (record.ordinals, record.ids) = (lease.ordinals(), lease.iter().map(|item| item.message.id).collect());
                lease.park();
            }
            if record.ordinals.is_empty() {
                self.records.remove(&number);
            }
            self.reported = None;
            self.save(number);
        }
        Ok(released)
    }

    /// Forgets messages that have left the queue by other ways, and tells the logbook what each train has.
    pub fn report(&mut self, logbook: &Logbook) {
        let state = Some((self.serial, self.queue.stats().parked));
        if std::mem::replace(&mut self.reported, state) == state {
            return;
        }
        let (held, mut trains, mut emptied) = (
            Priority::ALL.map(|priority| self.queue.held(priority)),
            BTreeMap::<String, (u64, u64)>::new(),
            Vec::new(),
        );
        for (number, record) in &self.records {
            match record.ordinals.intersection(&held[record.priority as usize]).len() {
                0 => emptied.push(*number),
                count => {
                    let (messages, since) = trains.entry(record.train.clone()).or_insert((0, u64::MAX));
                    (*messages, *since) = (*messages + count, (*since).min(record.since.as_secs()));
                }
            }
        }
        for number in emptied {
            self.records.remove(&number);
            self.save(number);
        }
        logbook.set_custody(trains);
    }

    fn save(&self, number: u64) {
        self.store.set_lazily(
            [&self.prefix[..], &number.to_be_bytes()].concat(),
            self.records.get(&number).map(Record::encode),
        );
    }
}
