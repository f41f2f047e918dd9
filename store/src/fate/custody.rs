//! Tracks which train has custody of which messages, and applies the trains' answers. The messages stay parked in the
//! queue until a receipt arrives or another path delivers them.
//!
//! A record is saved with the next checkpoint. If a crash loses it, its messages are simply sent again.

use std::{
    collections::{BTreeMap, VecDeque},
    io,
    time::Duration,
};

use super::Standing;
use crate::{
    IdSet, Item, Lease, Priority, Queue, RangeSet, Store,
    wire::{Malformed, Put, Reader},
};

/// With this many, nothing more is handed over until receipts come.
const MAX_RECORDS: usize = 20_000;
/// A record is this small, so that it is quick to read and to save.
const MAX_BYTES: u64 = 512 << 10;
const MAX_PIECES: usize = 24;
/// In a saved record's priority byte: it has format 2.
const PACKED: u8 = 0x80;

/// Messages of one priority that one train took at about one time.
#[derive(Default)]
struct Record {
    train: String,
    priority: Priority,
    /// The hop count that the train was told for these messages.
    hops: u32,
    /// On the store's clock.
    since: Duration,
    bytes: u64,
    ordinals: RangeSet,
    ids: IdSet,
    /// The serial of the record's last change. An answer to an earlier question cannot show that the train lost it.
    serial: u64,
}

/// The custody records of one queue.
pub struct Custody {
    store: Store,
    queue: Queue,
    prefix: Vec<u8>,
    resend_after: Duration,
    records: BTreeMap<u64, Record>,
    serial: u64,
    /// The serial, and what the queue held, when [`Self::by_train`] last answered.
    counted: Option<(u64, u64)>,
    /// Since [`Self::take_resends`] was last called: one for each train and cause.
    resends: Vec<Resend>,
}

/// Messages that were taken out of a train's custody, to be sent again.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Resend {
    pub train: String,
    /// The train itself answered that it does not have them. Otherwise their receipt was overdue.
    pub is_lost: bool,
    pub messages: u64,
}

/// Ids to ask a train about. All have made the same number of hops.
#[derive(Debug, Default)]
pub struct Question {
    pub hops: u32,
    /// Those that no answer has covered yet.
    pub ids: IdSet,
    records: Vec<u64>,
}

/// A train's answer to a [`Question`].
#[derive(Debug, Clone, Copy)]
pub struct Receipts<'a> {
    pub train: &'a str,
    /// The ids that `standing` answers for.
    pub covered: &'a IdSet,
    pub standing: &'a Standing,
    /// [`Custody::serial`] when the question was sent.
    pub asked_at: u64,
}

impl Record {
    /// An empty record for more messages of the same handover.
    fn sibling(&self) -> Self {
        Self { train: self.train.clone(), bytes: 0, ordinals: RangeSet::default(), ids: IdSet::default(), ..*self }
    }

    fn is_full(&self) -> bool {
        self.bytes >= MAX_BYTES || self.ordinals.pieces() + self.ids.pieces() >= MAX_PIECES
    }

    fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        out.blob(&self.train);
        out.push(self.priority as u8 | PACKED);
        [self.since.as_millis() as u64, self.bytes, self.hops.into()].into_iter().for_each(|number| out.varint(number));
        out.blob(self.ordinals.pack());
        for (run, counters) in self.ids.runs() {
            out.fixed(run);
            out.blob(counters.pack());
        }
        out
    }

    fn decode(input: &mut Reader<'_>) -> Result<Self, Malformed> {
        let (train, flags) = (input.text()?.into(), input.byte()?);
        let mut record = Self {
            train,
            priority: (flags & !PACKED).try_into()?,
            since: Duration::from_millis(input.varint()?),
            bytes: input.varint()?,
            ..Self::default()
        };
        if flags & PACKED == 0 {
            return Ok(Self { ordinals: RangeSet::decode(input)?, ids: IdSet::decode(input)?, ..record });
        }
        record.hops = input.number()?;
        record.ordinals = RangeSet::unpack(input.blob()?)?;
        while !input.is_empty() {
            record.ids.merge_run(input.fixed()?, &RangeSet::unpack(input.blob()?)?);
        }
        Ok(record)
    }
}

impl Drop for Custody {
    /// Unparks all messages, so that a queue whose uplink changes kind is sent in full.
    fn drop(&mut self) {
        self.records.values().for_each(|record| self.queue.unpark(record.priority, &record.ordinals));
    }
}

impl Custody {
    /// Parks what the saved records name. A message with no receipt after `resend_after` goes to the next other train.
    pub fn restore(store: &Store, queue: &Queue, resend_after: Duration) -> Self {
        let prefix = format!("custody/{}/", queue.name().owner()).into_bytes();
        let mut records = BTreeMap::new();
        for (key, value) in store.table(&prefix) {
            let number = Reader(&key[prefix.len()..]).fixed();
            if let (Ok(number), Ok(record)) = (number, Record::decode(&mut Reader(&value))) {
                queue.park(record.priority, &record.ordinals);
                records.insert(number, record);
            }
        }
        Self {
            store: store.clone(),
            queue: queue.clone(),
            prefix,
            resend_after,
            records,
            serial: 0,
            counted: None,
            resends: Vec::new(),
        }
    }

    /// A counter that grows with each change.
    pub fn serial(&self) -> u64 {
        self.serial
    }

    pub fn is_full(&self) -> bool {
        self.records.len() >= MAX_RECORDS
    }

    /// How long the oldest message of a priority has waited for its receipt.
    pub fn longest_wait(&self, priority: Priority) -> Option<Duration> {
        let oldest = self.records.values().find(|record| record.priority == priority)?;
        Some(self.store.clock().saturating_sub(oldest.since))
    }

    /// Records that `train` has confirmed custody of the leased messages, and parks them.
    pub fn take(&mut self, train: &str, lease: Lease) {
        let hops = lease.iter().map(|item| item.message.hops()).max().unwrap_or(0);
        let (priority, since) = (lease.priority(), self.store.clock());
        // A record has one timestamp, so messages that join it later are resent early by the difference.
        let may_join = |record: &Record| {
            (&*record.train, record.priority, record.hops) == (train, priority, hops)
                && since < record.since + (self.resend_after / 100).min(Duration::from_secs(900))
        };
        let latest = self.records.iter().rev().take(8).find(|(_, record)| may_join(record)).map(|(number, _)| *number);
        let joined = latest.and_then(|number| self.records.remove_entry(&number));
        let (number, record) = joined.unwrap_or_else(|| {
            (self.next_number(), Record { train: train.into(), priority, hops, since, ..Record::default() })
        });
        self.serial += 1;
        self.fill(number, Record { serial: self.serial, ..record }, &lease);
        lease.park();
    }

    /// Questions that together cover all that is in custody, each with at most about `runs` runs.
    pub fn questions(&self, runs: usize) -> VecDeque<Question> {
        let mut by_hops = BTreeMap::<u32, Vec<Question>>::new();
        for (number, record) in &self.records {
            let questions = by_hops.entry(record.hops).or_default();
            let fits = |last: &Question| {
                let new = record.ids.runs().filter(|(run, _)| last.ids.counters(*run).is_none());
                last.ids.runs().count() + new.count() <= runs
            };
            if !questions.last().is_some_and(fits) {
                questions.push(Question { hops: record.hops, ..Question::default() });
            }
            if let Some(last) = questions.last_mut() {
                last.ids.merge(&record.ids);
                last.records.push(*number);
            }
        }
        by_hops.into_values().flatten().collect()
    }

    /// Acts on an answer, and takes what it covers out of `question`. Returns how many messages its receipts deleted.
    pub fn settle(&mut self, question: &mut Question, receipts: Receipts<'_>) -> io::Result<u64> {
        let before = question.ids.len();
        question.ids.subtract(receipts.covered);
        if question.ids.len() == before {
            question.ids = IdSet::default();
        }
        let mut deleted = 0;
        let mut place = 0;
        // Records that are split on the way join the question, which still has to cover the rest of their ids.
        let asked_about = question.records.len();
        while place < asked_about {
            let (number, next) = (question.records[place], self.next_number());
            if self.records.get(&number).is_some_and(|record| record.hops == question.hops) {
                deleted += self.settle_record(number, receipts)?;
                question.records.extend(next..self.next_number());
            }
            place += 1;
        }
        Ok(deleted)
    }

    /// Any train's receipt counts, but only the train with custody can reject a message or show that it was lost.
    fn settle_record(&mut self, number: u64, receipts: Receipts<'_>) -> io::Result<u64> {
        let (record, standing) = (&self.records[&number], receipts.standing);
        let (priority, hops) = (record.priority, record.hops);
        let is_current = record.serial <= receipts.asked_at;
        let is_custodian = is_current && record.train == receipts.train;
        let confirmed = record.ids.intersection(&standing.confirmed);
        let rejected = if is_custodian { record.ids.intersection(&standing.rejected) } else { IdSet::default() };
        let mut again = IdSet::default();
        if is_custodian || (is_current && self.is_overdue(record, self.store.clock())) {
            again = record.ids.intersection(receipts.covered);
            // Messages that this train still holds are not resent to it, however long the cloud takes.
            [&standing.held, &confirmed, &rejected].into_iter().for_each(|known| again.subtract(known));
        }
        if confirmed.is_empty() && rejected.is_empty() && again.is_empty() {
            return Ok(0);
        }

        // Only the messages themselves tell which ordinal has which id.
        let is_alike = confirmed == record.ids || again == record.ids;
        let mut items = if is_alike { Vec::new() } else { self.queue.browse_among(priority, &record.ordinals)? };
        let mut ordinals = |ids: &IdSet| match is_alike && !ids.is_empty() {
            true => record.ordinals.clone(),
            false => items.extract_if(.., |item| ids.contains(item.message.id)).map(|item| item.slot.ordinal).collect(),
        };
        let [confirmed, rejected, again] = [&confirmed, &rejected, &again].map(&mut ordinals);
        let deleted = self.queue.remove_passed_on(priority, &confirmed, hops)?;
        let dead = self.queue.lease_parked(priority, &rejected, usize::MAX)?;
        if !dead.is_empty() {
            let train = receipts.train;
            drop(dead.reject(&format!("train {train:?} could not deliver it; its dead letters have the reason")));
        }
        let resent = if again.is_empty() { 0 } else { self.queue.still_held(priority, &again).len() };
        [confirmed, rejected, again].iter().for_each(|ordinals| self.queue.unpark(priority, ordinals));
        let rest = record.sibling();
        self.note_resend(&rest.train, is_custodian, resent);
        self.counted = None;
        self.fill(number, rest, &items);
        Ok(deleted)
    }

    fn is_overdue(&self, record: &Record, now: Duration) -> bool {
        now >= record.since + self.resend_after
    }

    fn note_resend(&mut self, train: &str, is_lost: bool, messages: u64) {
        match self.resends.iter_mut().find(|known| known.train == train && known.is_lost == is_lost) {
            Some(known) => known.messages += messages,
            None if messages > 0 => self.resends.push(Resend { train: train.into(), is_lost, messages }),
            None => {}
        }
    }

    /// What [`Self::settle`] has queued again since the last call.
    pub fn take_resends(&mut self) -> Vec<Resend> {
        std::mem::take(&mut self.resends)
    }

    /// For each train, how many of its messages have waited for `resend_after`, and go to the next other train.
    pub fn overdue(&self) -> BTreeMap<&str, u64> {
        let now = self.store.clock();
        let mut trains = BTreeMap::new();
        for record in self.records.values().filter(|record| self.is_overdue(record, now)) {
            *trains.entry(&*record.train).or_default() +=
                self.queue.still_held(record.priority, &record.ordinals).len();
        }
        trains
    }

    /// For each train, how many messages it holds and since when, or `None` if nothing changed since the last call.
    /// Messages that left the queue in other ways are forgotten.
    pub fn by_train(&mut self) -> Option<BTreeMap<String, (u64, Duration)>> {
        let state = Some((self.serial, self.queue.stats().held));
        if std::mem::replace(&mut self.counted, state) == state {
            return None;
        }
        let held = Priority::ALL.map(|priority| self.queue.held(priority));
        let mut trains = BTreeMap::<String, (u64, Duration)>::new();
        let mut emptied = Vec::new();
        for (number, record) in &self.records {
            match record.ordinals.intersection(&held[record.priority as usize]).len() {
                0 => emptied.push(*number),
                count => {
                    let (messages, since) = trains.entry(record.train.clone()).or_insert((0, record.since));
                    *messages += count;
                    *since = record.since.min(*since);
                }
            }
        }
        emptied.into_iter().for_each(|number| self.put(number, Record::default()));
        Some(trains)
    }

    fn next_number(&self) -> u64 {
        self.records.last_key_value().map_or(0, |(last, _)| last + 1)
    }

    /// Adds `items` to `record`, and to further records once that is full.
    fn fill(&mut self, mut number: u64, mut record: Record, items: &[Item]) {
        for item in items {
            if record.is_full() {
                let next = record.sibling();
                self.put(number, std::mem::replace(&mut record, next));
                number = self.next_number();
            }
            record.bytes += item.message.weight() as u64;
            record.ordinals.add(item.slot.ordinal);
            record.ids.add(item.message.id);
        }
        self.put(number, record);
    }

    /// An empty record is removed.
    fn put(&mut self, number: u64, record: Record) {
        let record = Some(record).filter(|record| !record.ordinals.is_empty());
        self.store.set_lazily([&self.prefix[..], &number.to_be_bytes()].concat(), record.as_ref().map(Record::encode));
        match record {
            Some(record) => self.records.insert(number, record),
            None => self.records.remove(&number),
        };
    }
}
