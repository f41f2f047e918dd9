//! The device list: which devices have connected, their message counts, and which are silent or offline.

mod cadence;
mod saved;

use std::{
    borrow::Borrow,
    hash::{Hash, Hasher},
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use self::{cadence::Cadence, saved::Saving};
use crate::common::envelope::format_time;

/// Past this, the tenth that has been silent for longest is forgotten. Connected devices stay.
const MAX_DEVICES: usize = 10_000;
/// A device whose protocol has no connection counts as online for this long after it was heard.
const RECENT_MS: i64 = 5 * 60 * 1000;
/// Takeovers this close together mean two devices. A single one is a device that has lost its link.
const RIVALRY: Duration = Duration::from_secs(300);
const CONNECTIONLESS: [&str; 3] = ["coap", "http", "handover"];
/// A station sends to a train when they meet, which follows no interval of its own.
const NEVER_SILENT: &str = "handover/";
const MAX_NAMED: usize = 50;

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct DeviceStatus {
    pub name: String,
    pub protocol: String,
    pub listener: String,
    pub address: String,
    /// Its last sign of life, which may be a ping.
    pub last_seen: String,
    pub online: bool,
    /// When it last published, whether or not the message was accepted.
    #[serde(default)]
    pub last_message: Option<String>,
    /// The usual time between its messages, once it has sent enough to tell.
    #[serde(default)]
    pub usual_interval_ms: Option<u64>,
    /// It has published nothing for three usual intervals and at least 10 s, whether or not it is online.
    #[serde(default)]
    pub silent: bool,
    /// Messages from it.
    pub accepted: u64,
    pub refused: u64,
    /// Messages to it.
    pub sent: u64,
    /// The addresses of two devices that have this client id, while they keep throwing each other out.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub shared_by: Vec<String>,
}

/// A device that is both silent and offline counts as silent only.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct DevicesStatus {
    pub known: u64,
    pub silent: u64,
    pub offline: u64,
    /// Up to 50, those with the latest message first.
    pub silent_devices: Vec<DeviceStatus>,
    /// Up to 50, those last seen first.
    pub offline_devices: Vec<DeviceStatus>,
}

#[derive(Default)]
pub struct Device {
    /// `PROTOCOL/NAME`.
    key: Box<str>,
    /// Its listener and address.
    place: Mutex<Option<(Arc<str>, SocketAddr)>>,
    last_seen: AtomicI64,
    /// Zero if it has published nothing.
    last_message: AtomicI64,
    /// `None` until it publishes.
    cadence: Mutex<Option<Box<Cadence>>>,
    connections: AtomicI64,
    accepted: AtomicU64,
    refused: AtomicU64,
    sent: AtomicU64,
    changed: AtomicBool,
    takeovers: Mutex<Option<Box<Takeovers>>>,
}

struct Takeovers {
    last: Instant,
    /// How many there were, each within [`RIVALRY`] of the one before.
    count: u32,
    addresses: [String; 2],
}

#[derive(Default)]
pub struct Devices(Mutex<Table>);

#[derive(Default)]
struct Table {
    devices: foldhash::HashSet<Listed>,
    trim_at: usize,
    saving: Saving,
}

/// A device as a member of a set that is searched by key.
struct Listed(Arc<Device>);

impl Borrow<str> for Listed {
    fn borrow(&self) -> &str {
        &self.0.key
    }
}

impl Hash for Listed {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.0.key.hash(hasher);
    }
}

impl PartialEq for Listed {
    fn eq(&self, other: &Self) -> bool {
        self.0.key == other.0.key
    }
}

impl Eq for Listed {}

fn now_ms() -> i64 {
    jiff::Timestamp::now().as_millisecond()
}

impl Device {
    pub fn key(&self) -> &str {
        &self.key
    }

    pub fn touch(&self) {
        self.last_seen.store(now_ms(), Relaxed);
        self.changed.store(true, Relaxed);
    }

    /// `now` is on the store's clock.
    pub fn count(&self, accepted: u64, refused: u64, now: Duration) {
        self.accepted.fetch_add(accepted, Relaxed);
        self.refused.fetch_add(refused, Relaxed);
        self.touch();
        if accepted + refused > 0 {
            self.last_message.store(self.last_seen.load(Relaxed), Relaxed);
            self.cadence.lock().get_or_insert_default().note_message(now);
        }
    }

    pub fn count_sent(&self, count: u64) {
        self.sent.fetch_add(count, Relaxed);
    }

    /// Updates the last-seen time without causing a disk write.
    pub fn heard(&self) {
        self.last_seen.store(now_ms(), Relaxed);
    }

    pub fn connected(&self, connected: bool) {
        self.connections.fetch_add(if connected { 1 } else { -1 }, Relaxed);
        self.changed.store(true, Relaxed);
    }

    /// A live connection from `old` is closed for a newer one. Returns both addresses when this shows two devices.
    pub fn note_takeover(&self, old: SocketAddr) -> Option<[String; 2]> {
        let addresses = [old.to_string(), self.place().1];
        let mut takeovers = self.takeovers.lock();
        let before = takeovers.take().filter(|known| known.last.elapsed() < RIVALRY).map_or(0, |known| known.count);
        *takeovers = Some(Box::new(Takeovers {
            last: Instant::now(),
            count: before.saturating_add(1),
            addresses: addresses.clone(),
        }));
        (before == 1).then_some(addresses)
    }

    /// Its listener and address.
    fn place(&self) -> (String, String) {
        self.place
            .lock()
            .as_ref()
            .map(|(listener, address)| (listener.to_string(), address.to_string()))
            .unwrap_or_default()
    }

    fn shared_by(&self) -> Vec<String> {
        let takeovers = self.takeovers.lock();
        let current = takeovers.as_ref().filter(|known| known.count > 1 && known.last.elapsed() < RIVALRY);
        current.map(|known| known.addresses.to_vec()).unwrap_or_default()
    }

    fn protocol_and_name(&self) -> (&str, &str) {
        self.key.split_once('/').unwrap_or(("", &self.key))
    }

    fn is_online(&self) -> bool {
        let is_recent = || (now_ms() - self.last_seen.load(Relaxed)).abs() < RECENT_MS;
        self.connections.load(Relaxed) > 0 || (CONNECTIONLESS.contains(&self.protocol_and_name().0) && is_recent())
    }

    fn usual_interval_ms(&self) -> Option<u64> {
        Some(self.cadence.lock().as_ref()?.usual()?.as_millis() as u64)
    }

    fn is_silent(&self, now: Duration) -> bool {
        !self.key.starts_with(NEVER_SILENT)
            && self.cadence.lock().as_ref().is_some_and(|cadence| cadence.is_silent(now))
    }

    fn status(&self, now: Duration) -> DeviceStatus {
        let (protocol, name) = self.protocol_and_name();
        let (listener, address) = self.place();
        DeviceStatus {
            name: name.into(),
            protocol: protocol.into(),
            listener,
            address,
            last_seen: format_time(self.last_seen.load(Relaxed)),
            online: self.is_online(),
            last_message: Some(self.last_message.load(Relaxed)).filter(|time| *time != 0).map(format_time),
            usual_interval_ms: self.usual_interval_ms(),
            silent: self.is_silent(now),
            accepted: self.accepted.load(Relaxed),
            refused: self.refused.load(Relaxed),
            sent: self.sent.load(Relaxed),
            shared_by: self.shared_by(),
        }
    }
}

impl Table {
    fn trim(&mut self) {
        let idle = self.devices.iter().map(|listed| &listed.0).filter(|device| device.connections.load(Relaxed) == 0);
        let mut idle: Vec<Arc<Device>> = idle.cloned().collect();
        idle.sort_by_cached_key(|device| device.last_seen.load(Relaxed));
        for device in idle.iter().take(self.devices.len() - MAX_DEVICES * 9 / 10) {
            self.devices.remove(device.key());
            self.saving.note_change(device);
        }
        self.trim_at = self.devices.len() + MAX_DEVICES / 10;
    }
}

impl Devices {
    pub fn seen(&self, protocol: &str, name: &str, listener: &Arc<str>, address: SocketAddr) -> Arc<Device> {
        let (key, mut table) = ([protocol, name].join("/"), self.0.lock());
        if table.devices.len() >= table.trim_at.max(MAX_DEVICES) {
            table.trim();
        }
        let device = table.devices.get(key.as_str()).map(|listed| Arc::clone(&listed.0)).unwrap_or_else(|| {
            let device = Arc::new(Device { key: key.into(), ..Device::default() });
            table.devices.insert(Listed(Arc::clone(&device)));
            device
        });
        *device.place.lock() = Some((Arc::clone(listener), address));
        device.touch();
        device
    }

    fn all(&self) -> Vec<Arc<Device>> {
        self.0.lock().devices.iter().map(|listed| Arc::clone(&listed.0)).collect()
    }

    pub fn status(&self, now: Duration) -> DevicesStatus {
        let mut offline = self.all();
        let known = offline.len() as u64;
        let silent: Vec<Arc<Device>> = offline.extract_if(.., |device| device.is_silent(now)).collect();
        offline.retain(|device| !device.is_online());
        let latest = |mut devices: Vec<Arc<Device>>, time: fn(&Device) -> &AtomicI64| {
            devices.sort_by_cached_key(|device| std::cmp::Reverse(time(device).load(Relaxed)));
            devices.iter().take(MAX_NAMED).map(|device| device.status(now)).collect()
        };
        DevicesStatus {
            known,
            silent: silent.len() as u64,
            offline: offline.len() as u64,
            silent_devices: latest(silent, |device| &device.last_message),
            offline_devices: latest(offline, |device| &device.last_seen),
        }
    }

    pub fn list(&self, now: Duration) -> Vec<DeviceStatus> {
        let mut list: Vec<DeviceStatus> = self.all().iter().map(|device| device.status(now)).collect();
        list.sort_by(|a, b| (&a.name, &a.protocol).cmp(&(&b.name, &b.protocol)));
        list
    }
}
