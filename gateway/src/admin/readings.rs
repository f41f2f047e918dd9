//! The table of readings: each sender's latest message on each topic, in memory, for the page's device view.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use axum::{Extension, http::header, response::IntoResponse};
use bytes::Bytes;
use tokio::sync::{Semaphore, SemaphorePermit};
use waystation_adapters::engine::broker::TapMessage;

use super::{Failure, Recorder, blocking, reading::Reading};

/// Past either limit, readings are evicted down to 95% of it.
pub const MAX_READINGS: usize = 12_000;
pub const MAX_BYTES: usize = 48 << 20;
const MAX_IMAGE_BYTES: usize = 8 << 20;
/// A reading that has had only one message counts as this much older, so that topics or client ids that are used once
/// do not evict the last values of a sensor that has just stopped.
const HANDICAP: Duration = Duration::from_secs(3600);

/// The whole list is about as large as the table, so only this many answers are held at a time.
static LISTING: Semaphore = Semaphore::const_new(2);

/// The topic and the sender.
type Key = (String, String);

#[derive(Default)]
pub struct Readings {
    entries: BTreeMap<Key, Entry>,
    bytes: usize,
    image_bytes: usize,
    /// The number of the last update.
    updates: u64,
    pub evicted: u64,
}

struct Entry {
    reading: Reading,
    update: u64,
    /// The lowest is evicted first.
    rank: Duration,
}

impl Entry {
    /// With its key, and its place in a tree whose nodes may be half empty.
    fn weight(&self) -> usize {
        self.reading.weight() + self.reading.topic.len() + self.reading.sender.len() + 2 * size_of::<(Key, Self)>()
    }
}

impl Readings {
    /// `node` is this gateway's name, and `now` its uptime.
    pub fn record(&mut self, sample: Vec<TapMessage>, node: &str, now: Duration) {
        for tapped in sample {
            let key = (tapped.message.topic.to_string(), Reading::sender_of(&tapped, node));
            let earlier = self.remove(&key);
            let rank = if earlier.is_some() { now + HANDICAP } else { now };
            self.updates += 1;
            let entry = Entry { reading: Reading::new(&tapped, key.1.clone(), earlier), update: self.updates, rank };
            self.bytes += entry.weight();
            self.image_bytes += entry.reading.image_bytes.len();
            self.entries.insert(key, entry);
            if self.entries.len() > MAX_READINGS || self.bytes > MAX_BYTES {
                self.evict();
            }
        }
        if self.image_bytes > MAX_IMAGE_BYTES {
            self.drop_oldest_images();
        }
    }

    fn remove(&mut self, key: &Key) -> Option<Reading> {
        let entry = self.entries.remove(key)?;
        self.bytes -= entry.weight();
        self.image_bytes -= entry.reading.image_bytes.len();
        Some(entry.reading)
    }

    fn evict(&mut self) {
        let mut ranked: Vec<(&Key, &Entry)> = self.entries.iter().collect();
        ranked.sort_unstable_by_key(|(_, entry)| (entry.rank, entry.update));
        let (mut count, mut bytes) = (ranked.len(), self.bytes);
        let excess = ranked.into_iter().map_while(|(key, entry)| {
            let is_over = count > MAX_READINGS / 20 * 19 || bytes > MAX_BYTES / 20 * 19;
            (count, bytes) = (count - 1, bytes - entry.weight());
            is_over.then(|| key.clone())
        });
        for key in excess.collect::<Vec<Key>>() {
            self.remove(&key);
            self.evicted += 1;
        }
    }

    fn drop_oldest_images(&mut self) {
        let mut images: Vec<&mut Entry> = self.entries.values_mut().filter(|own| own.reading.image.is_some()).collect();
        images.sort_unstable_by_key(|entry| std::cmp::Reverse(entry.update));
        while let Some(oldest) = images.pop().filter(|_| self.image_bytes > MAX_IMAGE_BYTES) {
            self.image_bytes -= oldest.reading.image_bytes.len();
            oldest.reading.drop_image();
        }
    }

    /// By topic.
    pub fn all(&self) -> impl ExactSizeIterator<Item = &Reading> {
        self.entries.values().map(|entry| &entry.reading)
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// The latest image on a topic, from `sender` or else from any.
    pub fn image(&self, topic: &str, sender: Option<&str>) -> Option<(&'static str, Bytes)> {
        let on_topic = self.entries.range((topic.into(), String::new())..).take_while(|(key, _)| key.0 == topic);
        let wanted = on_topic.filter(|(key, _)| sender.is_none_or(|sender| key.1 == sender));
        let (_, Entry { reading, .. }) = wanted.max_by_key(|(_, entry)| entry.update)?;
        Some((reading.image?, reading.image_bytes.clone()))
    }
}

/// An answer, which keeps its turn until it has been sent.
struct Listing {
    json: Vec<u8>,
    _turn: Option<SemaphorePermit<'static>>,
}

impl AsRef<[u8]> for Listing {
    fn as_ref(&self) -> &[u8] {
        &self.json
    }
}

pub async fn list(Extension(recorder): Extension<Arc<Recorder>>) -> Result<impl IntoResponse, Failure> {
    let _turn = LISTING.acquire().await.ok();
    let write = move || Ok(serde_json::to_vec(&recorder.readings.lock().all().collect::<Vec<&Reading>>())?);
    let json = blocking(write).await?;
    Ok(([(header::CONTENT_TYPE, "application/json")], Bytes::from_owner(Listing { json, _turn })))
}
