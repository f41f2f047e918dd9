//! The devices and readings that the page shows at one time. The search runs here, so that the size of an answer does
//! not grow with the station.

use std::{collections::HashMap, sync::Arc};

use axum::{Extension, Json, extract::Query};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use waystation_adapters::engine::broker::DeviceStatus;

use super::{
    Failure, Recorder, blocking,
    reading::Reading,
    readings::{MAX_BYTES, MAX_READINGS},
};

const MAX_CARDS: usize = 24;
const MAX_TILES: usize = 24;

#[derive(Deserialize)]
pub struct Wanted {
    #[serde(default)]
    search: String,
}

#[derive(Serialize, JsonSchema)]
pub struct Cards {
    /// A device with exactly the name that was searched for comes first, then those that have readings.
    cards: Vec<Card>,
    /// How many more match.
    more: usize,
    /// Of all devices.
    online: usize,
    table: Table,
}

#[derive(Serialize, JsonSchema)]
struct Card {
    /// Null for the messages of no known device.
    device: Option<DeviceStatus>,
    readings: Vec<Reading>,
    /// How many more of its readings match.
    more: usize,
}

/// How full the table of readings is. The counts are since the start.
#[derive(Serialize, JsonSchema)]
struct Table {
    readings: usize,
    max_readings: usize,
    bytes: usize,
    max_bytes: usize,
    evicted: u64,
    /// Messages that were not looked at, because one second brought too many topics.
    unsampled: u64,
}

pub async fn show(
    Extension(recorder): Extension<Arc<Recorder>>,
    Query(Wanted { search }): Query<Wanted>,
) -> Result<Json<Cards>, Failure> {
    blocking(move || Ok(Json(find(&recorder, &search.to_lowercase())))).await
}

fn find(recorder: &Recorder, search: &str) -> Cards {
    let broker = &recorder.registry.broker;
    let devices = broker.devices();
    let key = |(at, device): (usize, &DeviceStatus)| (format!("{}/{}", device.protocol, device.name), at);
    let places: HashMap<String, usize> = devices.iter().enumerate().map(key).collect();
    let online = devices.iter().filter(|device| device.online).count();
    let has = |text: &str| search.is_empty() || text.to_lowercase().contains(search);
    let is_named = |device: &Option<DeviceStatus>| device.as_ref().is_some_and(|device| has(&device.name));

    let readings = recorder.readings.lock();
    let unknown = devices.len();
    let mut found: Vec<(Option<DeviceStatus>, Vec<&Reading>)> =
        devices.into_iter().map(Some).chain([None]).map(|device| (device, Vec::new())).collect();
    for reading in readings.all() {
        let (device, own) = &mut found[*reading.device.as_ref().and_then(|key| places.get(key)).unwrap_or(&unknown)];
        own.extend((is_named(device) || has(&reading.topic)).then_some(reading));
    }
    found.retain(|(device, own)| is_named(device) || !own.is_empty());
    found.sort_by_cached_key(|(device, own)| {
        (device.as_ref().is_none_or(|device| device.name.to_lowercase() != search), own.is_empty())
    });
    let card = |(device, own): (Option<DeviceStatus>, Vec<&Reading>)| Card {
        device,
        more: own.len().saturating_sub(MAX_TILES),
        readings: own.into_iter().take(MAX_TILES).cloned().collect(),
    };
    Cards {
        more: found.len().saturating_sub(MAX_CARDS),
        cards: found.into_iter().take(MAX_CARDS).map(card).collect(),
        online,
        table: Table {
            readings: readings.all().len(),
            max_readings: MAX_READINGS,
            bytes: readings.bytes(),
            max_bytes: MAX_BYTES,
            evicted: readings.evicted,
            unsampled: broker.taps().unsampled(),
        },
    }
}
