//! The last message on each topic, in memory, for peers that ask instead of subscribing.

use std::time::Duration;

use bytestring::ByteString;
use waystation_store::Message;

use super::is_expired;

/// When the young generation reaches this, the old one is dropped and the young one takes its place.
const GENERATION_BYTES: usize = 8 << 20;
const ENTRY_BYTES: usize = 400;

type Generation = foldhash::HashMap<ByteString, (Message, Duration)>;

#[derive(Default)]
pub struct Latest {
    enabled: bool,
    young: Generation,
    young_bytes: usize,
    old: Generation,
}

impl Latest {
    pub fn enable(&mut self) {
        self.enabled = true;
    }

    pub fn set(&mut self, message: &Message, now: Duration) {
        if !self.enabled {
            return;
        }
        self.old.remove(&message.topic);
        if let Some((replaced, _)) = self.young.remove(&message.topic) {
            self.young_bytes -= replaced.weight() + ENTRY_BYTES;
        }
        // What clears a retained message clears the topic.
        if message.hints.retain && message.payload.is_empty() {
            return;
        }
        if self.young_bytes >= GENERATION_BYTES {
            (self.old, self.young_bytes) = (std::mem::take(&mut self.young), 0);
        }
        let message = message.detached();
        self.young_bytes += message.weight() + ENTRY_BYTES;
        self.young.insert(message.topic.clone(), (message, now));
    }

    pub fn get(&self, topic: &str, now: Duration) -> Option<Message> {
        let (message, stored) = self.young.get(topic).or_else(|| self.old.get(topic))?;
        (!is_expired(message, *stored, now)).then(|| message.clone())
    }

    pub fn messages(&self) -> impl Iterator<Item = &Message> {
        self.young.values().chain(self.old.values()).map(|(message, _)| message)
    }
}
