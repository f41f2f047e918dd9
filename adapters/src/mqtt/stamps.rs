//! A message's id, origin and time as MQTT 5 user properties, under the names that they have in AMQP.

use bytes::Bytes;
use bytestring::ByteString;
use waystation_store::{Fields, Hints, Id, TimeQuality};

use crate::Draft;

pub const ID: &str = "message_id";
pub const ORIGIN: &str = "origin";
pub const TIME: &str = "time";
pub const TIME_QUALITY: &str = "time_quality";

const MAX_NAME: usize = 1024;

pub fn find<'a>(hints: &'a Hints, stamp: &str) -> Option<&'a ByteString> {
    let found = hints.headers.iter().rfind(|(name, _)| name == stamp);
    found.map(|(_, value)| value).filter(|value| (1..=MAX_NAME).contains(&value.len()))
}

/// In milliseconds since 1970.
pub fn time(hints: &Hints) -> Option<i64> {
    Some(find(hints, TIME)?.parse::<jiff::Timestamp>().ok()?.as_millisecond())
}

/// A message from a trusted gateway. It keeps its id, origin and time if it has all three.
pub fn draft(topic: ByteString, payload: Bytes, mut hints: Hints) -> Draft {
    let (Some(id), Some(origin), Some(time)) = (find(&hints, ID).cloned(), find(&hints, ORIGIN).cloned(), time(&hints))
    else {
        return Draft::new(topic, payload, hints);
    };
    let time_quality = match find(&hints, TIME_QUALITY).map(|quality| &**quality) {
        Some("corrected") => TimeQuality::Corrected,
        Some("uncertain") => TimeQuality::Uncertain,
        _ => TimeQuality::Local,
    };
    let id = id.parse().unwrap_or_else(|_| {
        hints.foreign_id = Some(id.clone());
        Id::of_foreign(&origin, &id)
    });
    hints.headers.retain(|(name, _)| ![ID, ORIGIN, TIME, TIME_QUALITY].contains(&&**name));
    Draft::relayed(Fields { id, origin, topic, time, time_quality, offset: 0, hints, payload })
}
