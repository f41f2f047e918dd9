//! Retained messages. They are stored as a queue, and each is removed once the next on its topic is on disk. So they
//! need no index of their own, and survive damage to sled.

use std::{
    collections::{BTreeMap, btree_map},
    io,
    ops::Bound,
    time::Duration,
};

use bytestring::ByteString;
use waystation_store::{Exit, Fields, Message, Queue, QueueKind, RangeSet, Slot, Store};

use super::is_expired;
use crate::common::topic;

/// What a retained message costs in memory beside its own bytes.
const ENTRY_BYTES: usize = 400;
const SWEEP_EVERY: Duration = Duration::from_secs(60);
/// A search jumps ahead after this many topics in a row that do not match. A jump costs about as much as they do.
const JUMP_AFTER: usize = 8;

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

/// The next topic that could match, given a topic that differs from the filter in a literal level.
fn next_chance(filter: &str, topic: &str) -> Option<String> {
    let mut start = 0;
    for (wanted, level) in filter.split('/').take_while(|wanted| *wanted != "#").zip(topic.split('/')) {
        if wanted != "+" && wanted != level {
            let parent = topic[..start].strip_suffix('/')?;
            // The wanted level, what is below it, and what follows all that is below the parent: `0` comes after `/`.
            let places = [format!("{parent}/{wanted}"), format!("{parent}/{wanted}/"), format!("{parent}0")];
            return places.into_iter().find(|place| place.as_str() > topic);
        }
        start += level.len() + 1;
    }
    None
}

/// The values whose topics start with `literal`, and match the filter.
fn search<'a, V>(
    topics: &'a BTreeMap<ByteString, V>,
    literal: &'a str,
    filter: &'a str,
) -> impl Iterator<Item = &'a V> {
    let mut rest = onward(topics, literal);
    std::iter::from_fn(move || {
        let mut misses = 0;
        loop {
            let (topic, value) = rest.next().filter(|(topic, _)| topic.starts_with(literal))?;
            if topic::matches(filter, topic) {
                return Some(value);
            }
            misses += 1;
            if misses == JUMP_AFTER {
                misses = 0;
                if let Some(place) = next_chance(filter, topic) {
                    rest = onward(topics, &place);
                }
            }
        }
    })
}

fn onward<'a, V>(topics: &'a BTreeMap<ByteString, V>, from: &str) -> btree_map::Range<'a, ByteString, V> {
    topics.range::<str, _>((Bound::Included(from), Bound::Unbounded))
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

    /// Whether `message` replaces a larger retained message.
    pub fn shrinks(&self, message: &Fields) -> bool {
        self.topics.get(&message.topic).is_some_and(|kept| cost(message) < cost(&kept.message))
    }

    /// An empty message clears its topic [MQTT-3.3.1-6].
    pub fn set(&mut self, message: Message, slot: Option<Slot>, stored: Duration) {
        // Remove the older message first: a checkpoint between the two steps must not hold it without its successor.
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

    /// Each with the time at which it was stored. Branches that the filter rules out are passed over.
    pub fn matching<'a>(&'a self, filter: &'a str, now: Duration) -> impl Iterator<Item = (&'a Message, Duration)> {
        let literal = filter.find(['+', '#']).map(|wildcard| &filter[..wildcard]);
        let parent = literal.map_or(Some(filter), |literal| literal.strip_suffix('/'));
        let below = literal.into_iter().flat_map(move |literal| search(&self.topics, literal, filter));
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
            // Nothing is owed for a retained message, so this reads no disk and cannot fail.
            let _ = self.queue.remove(priority, &RangeSet::from_iter([ordinal]), Exit::Purged);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn search_agrees_with_trying_every_topic(
            names in prop::collection::btree_set(r"((a|a-|a0|b|)/){0,3}(a|a-|a0|b|)", 0..300),
            filter in r"\+/((a|a0|b|\+|)/){0,2}(a|a0|b|\+|#|)",
        ) {
            let topics: BTreeMap<ByteString, &String> = names.iter().map(|name| (name.as_str().into(), name)).collect();
            let found: Vec<&String> = search(&topics, "", &filter).copied().collect();
            let expected: Vec<&String> = names.iter().filter(|name| topic::matches(&filter, name)).collect();
            prop_assert_eq!(found, expected);
        }
    }
}
