//! A route's `time`: the reading's own time.

use crate::common::{
    clock::EARLIEST_TIME,
    envelope,
    expr::{Value, as_number},
};

/// A time zone that is taken for UTC is off by less than this, in milliseconds.
const MAX_AHEAD: i64 = 86_400_000;
/// As seconds this is the year 5138, and as milliseconds 1973.
const LEAST_MILLIS: f64 = 1e11;
/// The year 2000. A device whose clock was never set counts from 1970.
const EARLIEST_READING: i64 = 946_684_800_000;

/// In milliseconds since 1970. `today` is this gateway's clock, which may not be set.
pub fn read(value: &Value, today: i64) -> Result<i64, String> {
    let text = value.as_str().map(str::trim);
    let number = as_number(value).or_else(|| text?.parse::<f64>().ok().filter(|number| number.is_finite()));
    let time = match number {
        Some(number) => Some((if number < LEAST_MILLIS { number * 1000.0 } else { number }).round() as i64),
        None => text.and_then(|text| envelope::parse_time(text).or_else(|| envelope::parse_time(&format!("{text}Z")))),
    };
    match time.filter(|time| jiff::Timestamp::from_millisecond(*time).is_ok()) {
        None => Err("it is neither RFC 3339 nor seconds or milliseconds since 1970".into()),
        Some(..EARLIEST_READING) => Err("it is before 2000, so the device's clock is not set".into()),
        Some(time) if today >= EARLIEST_TIME && time > today + MAX_AHEAD => Err("it is more than a day ahead".into()),
        Some(time) => Ok(time),
    }
}
