//! Notices that a release on trial has stopped the readings.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::{IpAddr, SocketAddr},
};

use serde::{Deserialize, Serialize};

use crate::status::Registry;

const MAX_DEVICES: usize = 4096;
/// Where some messages were unrouted before, their share must grow by this much, over at least this many.
const MORE_UNROUTED: (f64, u64) = (0.1, 10);

/// How the readings came before a release.
#[derive(Clone, Serialize, Deserialize)]
pub struct Baseline {
    /// Devices that were heard and never refused, and the addresses from which no login was refused.
    devices: BTreeSet<String>,
    addresses: BTreeSet<IpAddr>,
    unrouted_share: f64,
    /// The longest usual time between one device's messages.
    pub slowest_ms: u64,
}

/// The counters when the watch began. They start at zero with the gateway.
#[derive(Default)]
pub struct Watch {
    received: u64,
    unrouted: u64,
    denied: BTreeMap<IpAddr, u64>,
}

fn denied(registry: &Registry) -> BTreeMap<IpAddr, u64> {
    let mut all = BTreeMap::new();
    for (address, count) in registry.listeners.read().values().flat_map(|entry| entry.ingress.denied()) {
        *all.entry(address).or_default() += count;
    }
    all
}

impl Baseline {
    pub fn take(registry: &Registry) -> Self {
        let (stats, denied, mut heard) = (registry.broker.stats(), denied(registry), registry.broker.devices());
        heard.retain(|device| device.accepted > 0);
        heard.truncate(MAX_DEVICES);
        let address = |text: &str| text.parse().ok().or(text.parse::<SocketAddr>().ok().map(|both| both.ip()));
        let addresses = heard.iter().filter_map(|device| address(&device.address)).map(|ip| ip.to_canonical());
        Self {
            devices: heard.iter().filter(|device| device.refused == 0).map(|device| device.name.clone()).collect(),
            addresses: addresses.filter(|address| !denied.contains_key(address)).collect(),
            unrouted_share: registry.broker.unrouted_readings() as f64 / stats.received.max(1) as f64,
            slowest_ms: heard.iter().filter_map(|device| device.usual_interval_ms).max().unwrap_or(0),
        }
    }
}

impl Watch {
    pub fn begin(registry: &Registry) -> Self {
        let broker = &registry.broker;
        Self { received: broker.stats().received, unrouted: broker.unrouted_readings(), denied: denied(registry) }
    }

    pub fn harm(&self, registry: &Registry, before: &Baseline) -> Option<String> {
        let received = registry.broker.stats().received.saturating_sub(self.received);
        let unrouted = registry.broker.unrouted_readings().saturating_sub(self.unrouted);
        let has_grown = unrouted >= MORE_UNROUTED.1
            && unrouted as f64 / received.max(1) as f64 > before.unrouted_share + MORE_UNROUTED.0;
        if has_grown || (unrouted > 0 && before.unrouted_share == 0.0 && self.was_heard(before)) {
            return Some(format!("{unrouted} of {received} messages match no route"));
        }
        let is_new = |(address, count): &(IpAddr, u64)| {
            before.addresses.contains(address) && self.denied.get(address) < Some(count)
        };
        if let Some((address, _)) = denied(registry).into_iter().find(is_new) {
            return Some(format!("the login of a device at {address} is refused"));
        }
        // A full store refuses everybody, under any release.
        let devices =
            if registry.broker.store.usage().refusing.is_some() { Vec::new() } else { registry.broker.devices() };
        let refused = devices.into_iter().find(|device| device.refused > 0 && before.devices.contains(&device.name));
        refused.map(|device| format!("the messages of {:?} are refused", device.name))
    }

    fn was_heard(&self, before: &Baseline) -> bool {
        self.received > 0 || !before.addresses.is_empty()
    }
}
