//! What an operator is shown of the messages that pass: a sample for the page, and taps.
//!
//! It runs on the journal's threads, so it never waits for a reader, and all that it holds is bounded.
//! Unlike a subscriber, it does not make a message count as wanted.

use std::{
    collections::VecDeque,
    sync::{Arc, Weak},
};

use bytestring::ByteString;
use parking_lot::Mutex;
use waystation_store::Message;

use super::Device;
use crate::{common::topic, engine::broker::Client};

/// What each tap holds between two readings.
const MAX_MESSAGES: usize = 1000;
const MAX_BYTES: usize = 1 << 20;
/// What the sample holds between two readings. Large messages have a bound of their own, and crowd out no small ones.
const MAX_SAMPLED: usize = 16_000;
const MAX_SAMPLED_BYTES: usize = 4 << 20;
const SMALL: usize = 16 << 10;
/// After this many messages, the sample looks only at the last of each submission until it is read.
const MAX_LOOKS: usize = 30_000;
pub const MAX_TAPS: usize = 16;

#[derive(Default)]
pub struct Taps(Mutex<Inner>);

#[derive(Default)]
struct Inner {
    sample: Sample,
    unsampled: u64,
    taps: Vec<Weak<Tap>>,
}

/// The last message of each sender on each topic.
#[derive(Default)]
struct Sample {
    /// By the address of the `Device`, the origin and the topic. Each has the number of its look.
    latest: foldhash::HashMap<(usize, ByteString, ByteString), (usize, TapMessage)>,
    looks: usize,
    /// Of small messages, and of large ones.
    bytes: [usize; 2],
}

pub struct TapMessage {
    pub message: Message,
    device: Option<Arc<Device>>,
}

/// Collects the messages that match a filter, for as long as it is held.
pub struct Tap {
    filter: String,
    limit: usize,
    held: Mutex<Held>,
}

#[derive(Default)]
struct Held {
    messages: VecDeque<Message>,
    missed: u64,
    bytes: usize,
}

#[derive(Default)]
pub struct Caught {
    pub messages: Vec<Message>,
    /// How many earlier messages were dropped to make room for these.
    pub missed: u64,
}

/// A small message is copied, or it would keep the whole buffer that it was read into.
fn keep(message: &Message) -> Message {
    if message.payload.len() <= SMALL { message.detached() } else { message.clone() }
}

impl Sample {
    /// Returns whether there was room.
    fn add(&mut self, message: &Message, device: Option<&Arc<Device>>) -> bool {
        let class = |message: &Message| usize::from(message.weight() > SMALL);
        let sender = device.map_or(0, |device| Arc::as_ptr(device).addr());
        let key = |message: &Message| (sender, message.origin.clone(), message.topic.clone());
        self.looks += 1;
        if let Some((_, replaced)) = self.latest.remove(&key(message)) {
            self.bytes[class(&replaced.message)] -= replaced.message.weight();
        }
        let has_room = self.latest.len() < MAX_SAMPLED && self.bytes[class(message)] < MAX_SAMPLED_BYTES;
        if has_room {
            let message = keep(message);
            self.bytes[class(&message)] += message.weight();
            self.latest.insert(key(&message), (self.looks, TapMessage { message, device: device.cloned() }));
        }
        has_room
    }
}

impl Taps {
    pub(super) fn see<'a>(
        &self,
        client: Option<&Client>,
        mut stored: impl DoubleEndedIterator<Item = &'a Message> + Clone,
    ) {
        let (mut inner, device) = (self.0.lock(), client.map(|client| &client.device));
        inner.taps.retain(|tap| tap.upgrade().inspect(|tap| tap.offer(stored.clone())).is_some());
        let mut next = if inner.sample.looks < MAX_LOOKS { stored.next() } else { None };
        while let Some(message) = next {
            next = if inner.sample.looks < MAX_LOOKS { stored.next() } else { None };
            let is_replaced = next.is_some_and(|next| next.topic == message.topic && next.origin == message.origin);
            if is_replaced {
                inner.sample.looks += 1;
            } else if !inner.sample.add(message, device) {
                inner.unsampled += 1;
            }
        }
        if stored.next_back().is_some_and(|last| !inner.sample.add(last, device)) {
            inner.unsampled += 1;
        }
    }

    /// The last message of each sender on each topic since the last call, oldest first.
    pub fn sample(&self) -> Vec<TapMessage> {
        let sample = std::mem::take(&mut self.0.lock().sample);
        let mut latest: Vec<(usize, TapMessage)> = sample.latest.into_values().collect();
        latest.sort_unstable_by_key(|(look, _)| *look);
        latest.into_iter().map(|(_, tapped)| tapped).collect()
    }

    /// How many messages have found the sample full, since the start.
    pub fn unsampled(&self) -> u64 {
        self.0.lock().unsampled
    }

    /// It keeps the newest `limit` messages between two readings. `None` if there are too many taps.
    pub fn tap(&self, filter: &str, limit: usize) -> Option<Arc<Tap>> {
        let mut inner = self.0.lock();
        inner.taps.retain(|tap| tap.strong_count() > 0);
        (inner.taps.len() < MAX_TAPS).then(|| {
            let tap = Arc::new(Tap { filter: filter.into(), limit: limit.min(MAX_MESSAGES), held: Mutex::default() });
            inner.taps.push(Arc::downgrade(&tap));
            tap
        })
    }
}

impl TapMessage {
    /// As `PROTOCOL/NAME`. A will and a command have none.
    pub fn device(&self) -> Option<&str> {
        self.device.as_deref().map(Device::key).filter(|key| !key.is_empty())
    }
}

impl Tap {
    fn offer<'a>(&self, stored: impl Iterator<Item = &'a Message>) {
        let mut held = self.held.lock();
        for message in stored.filter(|message| topic::matches(&self.filter, &message.topic)) {
            held.bytes += message.weight();
            held.messages.push_back(keep(message));
            while held.messages.len() > self.limit || (held.bytes > MAX_BYTES && held.messages.len() > 1) {
                held.bytes -= held.messages.pop_front().map_or(0, |oldest| oldest.weight());
                held.missed += 1;
            }
        }
    }

    pub fn take(&self) -> Caught {
        let Held { messages, missed, .. } = std::mem::take(&mut *self.held.lock());
        Caught { messages: messages.into(), missed }
    }
}
