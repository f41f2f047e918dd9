//! One sender's latest message on one topic, with the numbers of its earlier ones.

use std::collections::VecDeque;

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

pub const TIFF: &str = "image/tiff";
const MAX_IMAGE: usize = 2 << 20;
/// A larger payload is not searched for values, and only this much of it is kept.
const MAX_PAYLOAD: usize = 2048;
const MAX_HEX: usize = 256;
const MAX_SERIES: usize = 6;
const MAX_LABELS: usize = 6;
const MAX_POINTS: usize = 60;
/// In characters.
const MAX_ID: usize = 200;
const MAX_NAME: usize = 60;
/// A float holds every integer up to this exactly.
const MAX_EXACT: f64 = ((1u64 << 53) - 1) as f64;
/// About what the allocator adds to each allocation.
const OVERHEAD: usize = 24;

#[derive(Clone, Serialize, JsonSchema)]
pub struct Reading {
    pub topic: String,
    /// Tells readings on one topic apart: the origin if that is not this gateway, and otherwise the device.
    pub sender: String,
    /// The device that sent the message, as `PROTOCOL/NAME`.
    pub device: Option<String>,
    origin: String,
    id: String,
    time: String,
    bytes: usize,
    /// The first 2 KiB of the payload, if it is text.
    text: Option<String>,
    /// The first 256 bytes of a payload that is neither text nor an image.
    hex: Option<String>,
    /// The payload's media type, if it is an image that `/api/image` can serve.
    pub image: Option<&'static str>,
    /// The payload is an image that was too large to keep, or was dropped to make room for newer ones.
    image_dropped: bool,
    series: Vec<Series>,
    /// The payload's first values that are not numbers, or are integers too long for a float.
    labels: Vec<Label>,
    /// How many of its values are in neither `series` nor `labels`.
    more_values: usize,
    #[serde(skip)]
    pub image_bytes: Bytes,
}

#[derive(Clone, Serialize, JsonSchema)]
struct Series {
    /// Empty for a payload that is a bare number.
    name: String,
    /// Oldest first, and at most one from each second.
    points: VecDeque<f64>,
    /// The latest message does not have this number.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    #[schemars(default)]
    stale: bool,
}

#[derive(Clone, Serialize, JsonSchema)]
struct Label {
    name: String,
    text: String,
}

/// The first values of a payload, each under its path. A SenML record's value is under its name.
#[derive(Default)]
struct Values {
    numbers: Vec<(String, f64)>,
    labels: Vec<Label>,
    more: usize,
}

fn shortened(text: &str, limit: usize) -> String {
    let short: String = text.chars().take(limit).chain(text.chars().nth(limit).map(|_| '…')).collect();
    short.into_boxed_str().into()
}

/// Detects the type from the first bytes, ignoring the declared type. SVG is excluded, since it can contain scripts.
fn media_type(payload: &[u8]) -> Option<&'static str> {
    match payload {
        [b'I', b'I', 42, 0, ..] | [b'M', b'M', 0, 42, ..] => Some(TIFF),
        [0x89, b'P', b'N', b'G', ..] => Some("image/png"),
        [0xff, 0xd8, 0xff, ..] => Some("image/jpeg"),
        [b'G', b'I', b'F', b'8', b'7' | b'9', b'a', ..] => Some("image/gif"),
        [b'R', b'I', b'F', b'F', _, _, _, _, b'W', b'E', b'B', b'P', ..] => Some("image/webp"),
        _ => None,
    }
}

impl Values {
    fn collect(&mut self, path: &str, value: &Value) {
        let join = |name: &str| shortened(format!("{path}.{name}").trim_start_matches('.'), MAX_NAME);
        let member = |value: &Value, name: &str| value.get_attr(name).unwrap_or_default();
        let is_exact = |number: &f64| number.is_finite() && !(value.is_integer() && number.abs() > MAX_EXACT);
        match value.kind() {
            ValueKind::Map => value.try_iter().into_iter().flatten().for_each(|key| {
                self.collect(&join(&key.to_string()), &value.get_item(&key).unwrap_or_default());
            }),
            ValueKind::Seq => value.try_iter().into_iter().flatten().enumerate().for_each(|(at, item)| {
                let own = ["v", "vs", "vb"].map(|key| member(&item, key)).into_iter().find(|own| !own.is_undefined());
                let Some((name, own)) = member(&item, "n").as_str().map(join).zip(own) else {
                    return self.collect(&join(&at.to_string()), &item);
                };
                self.numbers.retain(|(known, _)| *known != name);
                self.labels.retain(|known| known.name != name);
                self.collect(&name, &own);
            }),
            ValueKind::Number => match f64::try_from(value.clone()).ok().filter(is_exact) {
                Some(number) if self.numbers.len() < MAX_SERIES => self.numbers.push((path.into(), number)),
                Some(_) => self.more += 1,
                None => self.label(path, &value.to_string()),
            },
            ValueKind::Bool => self.label(path, &value.is_true().to_string()),
            ValueKind::None if !path.is_empty() => self.label(path, "null"),
            ValueKind::String if !path.is_empty() => self.label(path, &value.to_string()),
            _ => self.more += usize::from(!path.is_empty()),
        }
    }

    fn label(&mut self, name: &str, text: &str) {
        match self.labels.len() < MAX_LABELS {
            true => self.labels.push(Label { name: name.into(), text: shortened(text, MAX_NAME) }),
            false => self.more += 1,
        }
    }
}

/// Adds each number to its series. A series that gets none stays, as stale, until a new one needs its place.
fn extend(series: &mut Vec<Series>, numbers: Vec<(String, f64)>) {
    series.iter_mut().for_each(|own| own.stale = numbers.iter().all(|(name, _)| *name != own.name));
    for (name, number) in numbers {
        if let Some(Series { points, .. }) = series.iter_mut().find(|own| own.name == name) {
            points.drain(..points.len().saturating_sub(MAX_POINTS - 1));
            points.push_back(number);
            continue;
        }
        if let Some(stale) = series.iter().rposition(|own| own.stale).filter(|_| series.len() == MAX_SERIES) {
            series.remove(stale);
        }
        series.reserve_exact(1);
        series.push(Series { name, points: [number].into(), stale: false });
    }
}

impl Reading {
    /// See [`Self::sender`]. Messages of one station are one trend, whichever train brought them.
    pub fn sender_of(tapped: &TapMessage, node: &str) -> String {
        match &*tapped.message.origin {
            origin if origin == node => tapped.device().unwrap_or_default().into(),
            origin => shortened(origin, MAX_ID),
        }
    }

    pub fn new(tapped: &TapMessage, sender: String, earlier: Option<Self>) -> Self {
        let (message, mut values) = (&tapped.message, Values::default());
        let payload = &message.payload;
        let is_image = media_type(payload).is_some();
        let image = media_type(payload).filter(|_| payload.len() <= MAX_IMAGE);
        if !is_image && payload.len() <= MAX_PAYLOAD {
            values.collect("", &expr::decode(message).unwrap_or_default());
        }
        let mut series = earlier.map(|earlier| earlier.series).unwrap_or_default();
        extend(&mut series, values.numbers);
        let text = str::from_utf8(payload)
            .ok()
            .filter(|_| !is_image)
            .map(|text| shortened(text, text.char_indices().take_while(|(at, _)| *at < MAX_PAYLOAD).count()));
        Self {
            topic: message.topic.to_string(),
            sender,
            device: tapped.device().map(String::from),
            origin: shortened(&message.origin, MAX_ID),
            id: shortened(&message.id_text(), MAX_ID),
            time: format_time(message.time),
            bytes: payload.len(),
            hex: (text.is_none() && !is_image).then(|| hex::encode(&payload[..payload.len().min(MAX_HEX)])),
            text,
            image,
            image_dropped: is_image && image.is_none(),
            series,
            labels: values.labels,
            more_values: values.more,
            image_bytes: if image.is_some() { Bytes::copy_from_slice(payload) } else { Bytes::new() },
        }
    }

    pub fn drop_image(&mut self) {
        (self.image, self.image_bytes, self.image_dropped) = (None, Bytes::new(), true);
    }

    /// About the bytes that it has allocated, without its image.
    pub fn weight(&self) -> usize {
        let own = [&self.topic, &self.sender, &self.origin, &self.id, &self.time].into_iter();
        let optional = [&self.device, &self.text, &self.hex].into_iter().flatten();
        let labels = self.labels.iter().flat_map(|label| [&label.name, &label.text]);
        let texts = own.chain(optional).chain(labels).chain(self.series.iter().map(|series| &series.name));
        let points = self.series.iter().map(|series| series.points.capacity() * size_of::<f64>());
        let lists = [self.series.capacity() * size_of::<Series>(), self.labels.capacity() * size_of::<Label>()];
        texts.map(String::capacity).chain(points).chain(lists).map(|bytes| bytes + OVERHEAD).sum()
    }
}
