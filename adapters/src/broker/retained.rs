//! Retained messages. They are a queue in the store, from which each is removed when the next on its topic
//! is on disk; so they need no index of their own, and outlive damage to sled.

use std::{collections::BTreeMap, io, ops::Bound, time::Duration};

use bytestring::ByteString;
use waystation_store::{Exit, Fields, Message, Queue, QueueKind, RangeSet, Slot, Store};

use super::is_expired;
use crate::topic;

/// What a retained message costs in memory beside its own bytes.
const ENTRY_BYTES: usize = 400;
const SWEEP_EVERY: Duration = Duration::from_secs(60);

pub struct Retained {
    queue: Queue,
    topics: BTreeMap<ByteString, Kept>,
    bytes: usize,
    swept: Duration,
}

struct Kept {
    message: Message,
    /// `None` for the gateway's own values, which are not on disk and count toward no limit.
    slot: Option<Slot>,
    stored: Duration,
}

fn cost(message: &Fields) -> usize {
    if message.payload.is_empty() { 0 } else { message.weight() + ENTRY_BYTES }
}

impl Retained {
    pub fn restore(store: &Store) -> io::Result<Self> {
        let (queue, now) = (store.queue(QueueKind::Retained, ""), store.clock());
        let mut retained = Self { queue: queue.clone(), topics: BTreeMap::new(), bytes: 0, swept: now };
        let mut held = Vec::new();
        while queue.stats().ready > 0 {
            let lease = queue.try_lease(1024, 1 << 20)?;
            for item in lease.iter() {
                retained.set(item.message.clone(), Some(item.slot), now.saturating_sub(queue.age(item)));
            }
            held.push(lease.into_hold());
        }
        Ok(retained)
    }

    pub fn len(&self) -> usize {
        self.topics.len()
    }

    /// The bytes held now, and how many more retaining `message` would take.
    pub fn growth(&self, message: &Fields) -> (usize, usize) {
        (
            self.bytes,
            cost(message).saturating_sub(self.topics.get(&message.topic).map_or(0, |kept| cost(&kept.message))),
        )
    }

    /// An empty message clears its topic [MQTT-3.3.1-6].
    pub fn set(&mut self, message: Message, slot: Option<Slot>, stored: Duration) {
        // The older one goes first: a checkpoint between the two must not find it without its successor.
        self.clear(&message.topic);
        if message.payload.is_empty() {
            self.release(slot);
        } else {
            self.bytes += slot.map_or(0, |_| cost(&message));
            self.topics.insert(message.topic.clone(), Kept { message, slot, stored });
        }
    }

    pub fn get(&self, topic: &str, now: Duration) -> Option<Message> {
        self.topics
            .get(topic)
            .filter(|kept| !is_expired(&kept.message, kept.stored, now))
            .map(|kept| kept.message.clone())
    }

    pub fn messages(&self) -> impl Iterator<Item = &Message> {
        self.topics.values().map(|kept| &kept.message)
    }

    /// Each with the time at which it was stored. Only topics that share the filter's literal start are tried.
    pub fn matching<'a>(&'a self, filter: &'a str, now: Duration) -> impl Iterator<Item = (&'a Message, Duration)> {
        let literal = filter.find(['+', '#']).map(|wildcard| &filter[..wildcard]);
        let parent = literal.map_or(Some(filter), |literal| literal.strip_suffix('/'));
        let below = literal.into_iter().flat_map(|literal| {
            let from = self.topics.range::<str, _>((Bound::Included(literal), Bound::Unbounded));
            from.take_while(move |(topic, _)| topic.starts_with(literal)).map(|(_, kept)| kept)
        });
        let candidates = parent.and_then(|parent| self.topics.get(parent)).into_iter().chain(below);
        candidates
            .filter(move |kept| {
                topic::matches(filter, &kept.message.topic) && !is_expired(&kept.message, kept.stored, now)
            })
            .map(|kept| (&kept.message, kept.stored))
    }

    pub fn expire(&mut self, now: Duration) {
        if now >= self.swept + SWEEP_EVERY {
            self.swept = now;
            let expired = self.topics.values().filter(|kept| is_expired(&kept.message, kept.stored, now));
            for topic in expired.map(|kept| kept.message.topic.clone()).collect::<Vec<ByteString>>() {
                self.clear(&topic);
            }
        }
    }

    fn clear(&mut self, topic: &str) {
        if let Some(old) = self.topics.remove(topic) {
            self.bytes -= old.slot.map_or(0, |_| cost(&old.message));
            self.release(old.slot);
        }
    }

    fn release(&self, slot: Option<Slot>) {
        if let Some(Slot { priority, ordinal }) = slot {
            // Only an uplink's queue reads the disk to remove a message, so this cannot fail.
            let _ = self.queue.remove(priority, &RangeSet::from_iter([ordinal]), Exit::Purged);
        }
    }
}
