//! What an operator is shown of the messages that pass: a sample for the page, and taps.
//!
//! It runs on the journal's threads, so it never waits for a reader and its work in a second is bounded.
//! Unlike a subscriber, it does not make a message count as wanted.

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
};

use parking_lot::Mutex;
use waystation_store::Message;

use super::Device;
use crate::{common::topic, engine::broker::Client};

/// What the sample and each tap hold between two readings.
const MAX_MESSAGES: usize = 1000;
const MAX_BYTES: usize = 1 << 20;
/// Once the sample is full, it still keeps the last message of up to this many devices, if the message is small.
const MAX_LATECOMERS: usize = 256;
const SMALL: usize = 16 << 10;
pub const MAX_TAPS: usize = 16;

#[derive(Default)]
pub struct Taps(Mutex<Inner>);

#[derive(Default)]
struct Inner {
    sample: Vec<TapMessage>,
    sample_bytes: usize,
    /// Keyed by the address of the `Device`.
    last_per_device: HashMap<usize, TapMessage>,
    taps: Vec<Weak<Tap>>,
}

pub struct TapMessage {
    pub message: Message,
    device: Option<Arc<Device>>,
}

/// Collects the messages that match a filter, for as long as it is held.
pub struct Tap {
    filter: String,
    limit: usize,
    caught: Mutex<Caught>,
}

#[derive(Default)]
pub struct Caught {
    pub messages: Vec<Message>,
    /// How many later messages were dropped because the tap was full.
    pub missed: u64,
    bytes: usize,
}

/// A small message is copied, or it would keep the whole buffer that it was read into.
fn keep(message: &Message) -> Message {
    if message.payload.len() <= SMALL { message.detached() } else { message.clone() }
}

impl Taps {
    pub(super) fn see<'a>(
        &self,
        client: Option<&Client>,
        mut stored: impl DoubleEndedIterator<Item = &'a Message> + Clone,
    ) {
        let (mut inner, device) = (self.0.lock(), client.map(|client| &client.device));
        inner.taps.retain(|tap| tap.upgrade().inspect(|tap| tap.offer(stored.clone())).is_some());
        while inner.sample.len() < MAX_MESSAGES && inner.sample_bytes < MAX_BYTES {
            let Some(message) = stored.next() else { return };
            inner.sample_bytes += message.weight();
            inner.sample.push(TapMessage { message: keep(message), device: device.cloned() });
        }
        let place = device.map_or(0, |device| Arc::as_ptr(device).addr());
        let has_room = inner.last_per_device.len() < MAX_LATECOMERS || inner.last_per_device.contains_key(&place);
        if let Some(last) = stored.next_back().filter(|last| has_room && last.payload.len() <= SMALL) {
            inner.last_per_device.insert(place, TapMessage { message: last.clone(), device: device.cloned() });
        }
    }

    /// What has been seen since the last call, oldest first.
    pub fn sample(&self) -> Vec<TapMessage> {
        let mut inner = self.0.lock();
        inner.sample_bytes = 0;
        let (sample, last_per_device) = (std::mem::take(&mut inner.sample), std::mem::take(&mut inner.last_per_device));
        drop(inner);
        sample.into_iter().chain(last_per_device.into_values()).collect()
    }

    /// It keeps up to `limit` messages between two readings. `None` if there are too many taps.
    pub fn tap(&self, filter: &str, limit: usize) -> Option<Arc<Tap>> {
        let mut inner = self.0.lock();
        inner.taps.retain(|tap| tap.strong_count() > 0);
        (inner.taps.len() < MAX_TAPS).then(|| {
            let tap = Arc::new(Tap { filter: filter.into(), limit: limit.min(MAX_MESSAGES), caught: Mutex::default() });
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
        let mut caught = self.caught.lock();
        for message in stored.filter(|message| topic::matches(&self.filter, &message.topic)) {
            if caught.messages.len() < self.limit && caught.bytes < MAX_BYTES {
                caught.bytes += message.weight();
                caught.messages.push(keep(message));
            } else {
                caught.missed += 1;
            }
        }
    }

    pub fn take(&self) -> Caught {
        std::mem::take(&mut self.caught.lock())
    }
}
