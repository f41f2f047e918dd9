use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use super::source::{Request, SerialSource};
use crate::{
    api::{
        Source, SourceSettings,
        polling::{Schedule, check_topic},
        settings::{Period, SettingError, Site, Size},
    },
    common::frames::Boundary,
    net::serial::{Parity, Port, PortKeys},
};

const MAX_LENGTH: u64 = 32 << 20;

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SourceConfig {
    topic: String,
    /// 9600 if not given.
    baud: Option<u32>,
    parity: Option<Parity>,
    /// 8 if not given.
    data_bits: Option<u8>,
    /// 1 if not given.
    stop_bits: Option<u8>,
    /// The bytes that end a frame, such as "\x03". Without this or `silence`, a frame is a line.
    delimiter: Option<String>,
    /// A pause this long ends a frame.
    silence: Option<Period>,
    /// A longer frame is dropped. 64KiB if not given.
    max_length: Option<Size>,
    /// Bytes to send at each interval, such as "READ\r\n".
    request: Option<String>,
    /// How often to send `request`.
    every: Option<Period>,
    /// How long the answer to `request` may take, or without one, how long the port may be silent.
    timeout: Option<Period>,
    content_type: Option<String>,
}

impl SourceSettings for SourceConfig {
    fn build(self, site: &Site) -> Result<Box<dyn Source>, SettingError> {
        let Self { baud, parity, data_bits, stop_bits, .. } = self;
        check_topic("topic", &self.topic)?;
        SettingError::if_idle([("every", self.every.is_some() && self.request.is_none(), "without `request`")])?;
        let request = match (&self.request, self.every) {
            (Some(text), Some(every)) => {
                Some(Request { bytes: bytes("request", text)?, every: Schedule::period(every)? })
            }
            (Some(_), None) => return Err(SettingError::new("request", "it has no interval; add `every: 10s`")),
            (None, _) => None,
        };
        let boundary = match (&self.delimiter, self.silence) {
            (Some(text), _) => Boundary::Delimiter(bytes("delimiter", text)?),
            (None, Some(_)) => Boundary::None,
            (None, None) => Boundary::Line,
        };
        let max_length = self.max_length.unwrap_or(Size(64 << 10));
        if !(1..=MAX_LENGTH).contains(&max_length.0) {
            return Err(SettingError::new("max_length", "it must be from 1 byte to 32MiB"));
        }
        let for_answer = request.as_ref().map(|request| request.every.min(Duration::from_secs(5)));
        Ok(Box::new(SerialSource {
            port: Port::new(site, &PortKeys { baud, parity, data_bits, stop_bits })?,
            topic: self.topic,
            content_type: self.content_type,
            boundary,
            silence: self.silence.map(|period| period.0),
            max_length: max_length.bytes(),
            timeout: self.timeout.map(|period| period.0).or(for_answer),
            request,
        }))
    }
}

/// Each character is one byte, so that YAML's `"\xff"` can stand for any.
fn bytes(key: &'static str, text: &str) -> Result<Vec<u8>, SettingError> {
    let bytes: Option<Vec<u8>> = text.chars().map(|letter| u8::try_from(letter).ok()).collect();
    bytes.filter(|bytes| (1..=1024).contains(&bytes.len())).ok_or_else(|| {
        SettingError::new(key, r#"it must be 1 to 1024 bytes; write any but ASCII in double quotes, as in "\xff""#)
    })
}
