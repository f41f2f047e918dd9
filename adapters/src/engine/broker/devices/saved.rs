//! The device list in the store. The store holds all its keys in memory, so devices share a bounded number of them.
//!
//! ```text
//! devices/  bucket (2)      for each device: blob(key)  blob(listener)  blob(address)  last seen  last message
//!                           usual interval  accepted  refused  sent
//! device/  PROTOCOL/NAME    JSON. Format 1 wrote these, and they are read once and deleted.
//! ```

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use parking_lot::Mutex;
use waystation_store::{
    Id, Store,
    wire::{Malformed, Put, Reader},
};

use super::{Cadence, Device, DeviceStatus, Devices, Listed, Table};
use crate::common::envelope::parse_time;

const PREFIX: &[u8] = b"devices/";
const FORMAT_1_PREFIX: &[u8] = b"device/";
const BUCKETS: u64 = 1024;
/// sled takes about 10 kB of memory for each key of one checkpoint.
const BUCKETS_AT_ONCE: usize = 128;
const SAVE_EVERY: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct Saving {
    /// When changes were last looked for, on the store's clock.
    looked: Duration,
    /// Buckets that differ from the store's.
    unsaved: BTreeSet<u16>,
}

impl Saving {
    pub fn note_change(&mut self, device: &Device) {
        self.unsaved.insert(bucket_of(device));
    }
}

fn bucket_of(device: &Device) -> u16 {
    (Id::of_foreign("", &device.key).run % BUCKETS) as u16
}

impl Device {
    fn encode(&self, out: &mut Vec<u8>) {
        let (listener, address) = self.place();
        [&*self.key, &listener, &address].into_iter().for_each(|text| out.blob(text));
        [&self.last_seen, &self.last_message].into_iter().for_each(|time| out.signed(time.load(Relaxed)));
        out.varint(self.usual_interval_ms().unwrap_or(0));
        [&self.accepted, &self.refused, &self.sent].into_iter().for_each(|count| out.varint(count.load(Relaxed)));
    }

    fn decode(input: &mut Reader<'_>, now: Duration) -> Result<Self, Malformed> {
        Ok(Self {
            key: input.text()?.into(),
            place: Some(input.text()?.into()).zip(input.text()?.parse().ok()).into(),
            last_seen: input.signed()?.into(),
            last_message: input.signed()?.into(),
            cadence: Some(Duration::from_millis(input.varint()?))
                .filter(|usual| !usual.is_zero())
                .map(|usual| Box::new(Cadence::restored(usual, now)))
                .into(),
            accepted: input.varint()?.into(),
            refused: input.varint()?.into(),
            sent: input.varint()?.into(),
            ..Self::default()
        })
    }

    fn of_format_1(json: &[u8]) -> Option<Self> {
        let status: DeviceStatus = serde_json::from_slice(json).ok()?;
        Some(Self {
            key: [status.protocol, status.name].join("/").into(),
            place: Some(status.listener.into()).zip(status.address.parse().ok()).into(),
            last_seen: parse_time(&status.last_seen).unwrap_or(0).into(),
            accepted: status.accepted.into(),
            refused: status.refused.into(),
            sent: status.sent.into(),
            changed: true.into(),
            ..Self::default()
        })
    }
}

impl Devices {
    pub fn restore(store: &Store) -> Self {
        let (now, former) = (store.clock(), store.table(FORMAT_1_PREFIX));
        let mut table = Table { saving: Saving { looked: now, ..Saving::default() }, ..Table::default() };
        let mut add = |device: Device| _ = table.devices.insert(Listed(Arc::new(device)));
        for bucket in store.table(PREFIX).into_values() {
            let mut input = Reader(&bucket);
            std::iter::from_fn(|| Device::decode(&mut input, now).ok()).for_each(&mut add);
        }
        former.values().filter_map(|json| Device::of_format_1(json)).for_each(add);
        let devices = Self(Mutex::new(table));
        devices.save(store, now, true);
        former.into_keys().for_each(|key| store.set_lazily(key, None));
        devices
    }

    /// Hands changes to the store's next checkpoint. Unless forced, it looks for them once a minute, and spreads many
    /// over several calls.
    pub fn save(&self, store: &Store, now: Duration, force: bool) {
        let Table { devices, saving, .. } = &mut *self.0.lock();
        let devices = || devices.iter().map(|listed| &listed.0);
        if force || now >= saving.looked + SAVE_EVERY {
            saving.looked = now;
            devices()
                .filter(|device| device.changed.swap(false, Relaxed))
                .for_each(|device| saving.note_change(device));
        }
        let due =
            std::iter::from_fn(|| saving.unsaved.pop_first()).take(if force { usize::MAX } else { BUCKETS_AT_ONCE });
        let mut buckets: BTreeMap<u16, Vec<u8>> = due.map(|bucket| (bucket, Vec::new())).collect();
        if buckets.is_empty() {
            return;
        }
        for device in devices() {
            buckets.entry(bucket_of(device)).and_modify(|bytes| device.encode(bytes));
        }
        for (bucket, bytes) in buckets {
            store.set_lazily([PREFIX, &bucket.to_be_bytes()].concat(), (!bytes.is_empty()).then_some(bytes));
        }
    }
}

#[cfg(test)]
mod tests {
    use waystation_store::{Options, WhenFull};

    use super::*;

    fn store(folder: &tempfile::TempDir) -> Store {
        Store::open(folder.path(), Options::new(8 << 20, WhenFull::Refuse)).unwrap()
    }

    #[test]
    fn many_devices_share_few_keys_and_all_come_back() {
        let folder = tempfile::tempdir().unwrap();
        let (first, devices) = (store(&folder), Devices::default());
        for number in 0..5000 {
            let device = devices.seen("mqtt", &format!("d{number}"), &"in".into(), ([10, 0, 0, 1], number).into());
            device.count(number.into(), 1, Duration::ZERO);
        }
        devices.save(&first, SAVE_EVERY, false);
        assert_eq!(first.table(PREFIX).len(), BUCKETS_AT_ONCE);
        (0..7).for_each(|_| devices.save(&first, SAVE_EVERY, false));
        drop(first);
        assert_eq!(Devices::restore(&store(&folder)).list(Duration::ZERO), devices.list(Duration::ZERO));
    }

    #[test]
    fn list_of_format_1_is_carried_over() {
        let folder = tempfile::tempdir().unwrap();
        let json = br#"{"name":"a/b","protocol":"mqtt","listener":"in","address":"[::1]:7",
            "last_seen":"2026-01-02T03:04:05.006Z","online":true,"accepted":3,"refused":2,"sent":1}"#;
        store(&folder).set_lazily(b"device/mqtt/a/b".into(), Some(json.into()));
        drop(Devices::restore(&store(&folder)));
        let store = store(&folder);
        assert!(store.table(FORMAT_1_PREFIX).is_empty());
        let expected = DeviceStatus { online: false, ..serde_json::from_slice(json).unwrap() };
        assert_eq!(Devices::restore(&store).list(Duration::ZERO), [expected]);
    }
}
