//! The latest message on each topic and the numeric values of earlier ones, kept in memory for the page's device view.

use std::{
    collections::{HashMap, HashSet, VecDeque},
    sync::Arc,
};

use axum::{Extension, Json};
use bytes::Bytes;
use minijinja::value::ValueKind;
use schemars::JsonSchema;
use serde::Serialize;
use waystation_adapters::{
    common::{
        envelope::format_time,
        expr::{self, Value},
    },
    engine::broker::TapMessage,
};

use super::{Recorder, image};

/// Beyond these limits, the least recently updated topics are dropped.
const MAX_TOPICS: usize = 500;
const MAX_IMAGE_BYTES: usize = 4 << 20;
/// For one topic.
const MAX_SERIES: usize = 6;
const MAX_POINTS: usize = 60;
/// In characters.
const MAX_TEXT: usize = 200;
const MAX_NAME: usize = 60;
/// A larger payload is not searched for numbers.
const MAX_DECODED: usize = 2048;

#[derive(Default)]
pub struct Readings {
    topics: HashMap<String, Reading>,
    rounds: u64,
}

#[derive(Clone, Default, Serialize, JsonSchema)]
pub struct Reading {
    topic: String,
    /// The device that sent the message, as `PROTOCOL/NAME`.
    device: Option<String>,
    origin: String,
    id: String,
    time: String,
    bytes: usize,
    /// The start of the payload, if it is text.
    text: Option<String>,
    /// The payload's media type, if it is an image that `/api/image` can serve.
    image: Option<&'static str>,
    series: Vec<Series>,
    #[serde(skip)]
    image_bytes: Bytes,
    #[serde(skip)]
    round: u64,
}

#[derive(Clone, Serialize, JsonSchema)]
struct Series {
    /// Empty for a payload that is a bare number.
    name: String,
    /// Oldest first, and at most one from each second.
    points: VecDeque<f64>,
}

fn shortened(text: &str, limit: usize) -> String {
    text.chars().take(limit).chain(text.chars().nth(limit).map(|_| '…')).collect()
}

/// Collects the first numbers in a JSON value, each keyed by its path. A SenML record's number is keyed by its name.
fn numbers(path: &str, value: &Value, found: &mut Vec<(String, f64)>) {
    let join = |name: &str| shortened(format!("{path}.{name}").trim_start_matches('.'), MAX_NAME);
    let member = |value: &Value, name: &str| value.get_attr(name).unwrap_or_default();
    match value.kind() {
        ValueKind::Number if found.len() < MAX_SERIES => {
            let number = f64::try_from(value.clone()).ok().filter(|number| number.is_finite());
            found.extend(number.map(|number| (path.into(), number)));
        }
        ValueKind::Map => value.try_iter().into_iter().flatten().for_each(|key| {
            numbers(&join(&key.to_string()), &value.get_item(&key).unwrap_or_default(), found);
        }),
        ValueKind::Seq => value.try_iter().into_iter().flatten().for_each(|record| {
            if let Some(name) = member(&record, "n").as_str() {
                found.retain(|(known, _)| *known != join(name));
                numbers(&join(name), &member(&record, "v"), found);
            }
        }),
        _ => {}
    }
}

impl Reading {
    fn new(tapped: &TapMessage, mut earlier: Vec<Series>, round: u64) -> Self {
        let (message, mut found) = (&tapped.message, Vec::new());
        let payload = &message.payload;
        let image = image::media_type(payload).filter(|_| payload.len() <= MAX_IMAGE_BYTES / 2);
        if image.is_none() && payload.len() <= MAX_DECODED {
            numbers("", &expr::decode(message).unwrap_or_default(), &mut found);
        }
        let continued = |(name, number): (String, f64)| {
            let known = earlier.iter_mut().find(|series| series.name == name);
            let mut points = known.map(|series| std::mem::take(&mut series.points)).unwrap_or_default();
            if points.len() == MAX_POINTS {
                points.pop_front();
            }
            points.push_back(number);
            Series { name, points }
        };
        Self {
            topic: message.topic.to_string(),
            device: tapped.device().map(String::from),
            origin: shortened(&message.origin, MAX_TEXT),
            id: shortened(&message.id_text(), MAX_TEXT),
            time: format_time(message.time),
            bytes: payload.len(),
            text: str::from_utf8(payload).ok().filter(|_| image.is_none()).map(|text| shortened(text, MAX_TEXT)),
            series: found.into_iter().map(continued).collect(),
            image_bytes: if image.is_some() { payload.clone() } else { Bytes::new() },
            image,
            round,
        }
    }
}

impl Readings {
    /// Records the last message of each topic in `sample`.
    pub fn record(&mut self, sample: &[TapMessage]) {
        self.rounds += 1;
        let mut seen = HashSet::new();
        for tapped in sample.iter().rev().filter(|tapped| seen.insert(&*tapped.message.topic)).take(MAX_TOPICS) {
            let earlier = self.topics.remove(&*tapped.message.topic).map(|reading| reading.series);
            let reading = Reading::new(tapped, earlier.unwrap_or_default(), self.rounds);
            self.topics.insert(reading.topic.clone(), reading);
        }
        let mut by_age: Vec<&mut Reading> = self.topics.values_mut().collect();
        by_age.sort_unstable_by_key(|reading| std::cmp::Reverse(reading.round));
        let mut image_bytes = 0;
        for (place, reading) in by_age.into_iter().enumerate() {
            image_bytes += reading.image_bytes.len();
            if place >= MAX_TOPICS || (reading.image.is_some() && image_bytes > MAX_IMAGE_BYTES) {
                reading.round = 0;
            }
        }
        self.topics.retain(|_, reading| reading.round > 0);
    }

    pub fn image(&self, topic: &str) -> Option<(&'static str, Bytes)> {
        self.topics.get(topic).and_then(|reading| Some((reading.image?, reading.image_bytes.clone())))
    }
}

pub async fn list(Extension(recorder): Extension<Arc<Recorder>>) -> Json<Vec<Reading>> {
    let mut readings: Vec<Reading> = recorder.readings.lock().topics.values().cloned().collect();
    readings.sort_unstable_by(|a, b| a.topic.cmp(&b.topic));
    Json(readings)
}
