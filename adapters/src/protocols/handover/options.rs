//! The option values that the station and the train use.

use ring::hmac;
use schemars::JsonSchema;
use serde::Deserialize;
use serde::Deserializer;
use serde::de::Error;
use std::fmt;
use std::str::FromStr;
use std::time::Duration;

/// The line's pre-shared key.
#[derive(Clone, PartialEq, Eq, JsonSchema)]
pub struct Key(#[schemars(with = "String")] pub(super) [u8; 32]);

impl Key {
    pub fn random() -> Self {
        Self(crate::common::random())
    }

    /// The DTLS PSK identity. It tells a train with several keys which one to use, without revealing the key.
    pub(super) fn identity(&self) -> String {
        hex::encode(
            &hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &self.0), b"waystation handover identity").as_ref()[..4],
        )
    }
}

impl FromStr for Key {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let bytes = hex::decode(text.trim()).ok().and_then(|bytes| bytes.try_into().ok());
        bytes
            .map(Self)
            .ok_or("the key must be 64 hex digits; `waystation init` makes one, and so does `openssl rand -hex 32`")
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

impl<'de> Deserialize<'de> for Key {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(D::Error::custom)
    }
}

/// When a station deletes its copy of a message.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[expect(clippy::enum_variant_names, reason = "they are the configuration's words")]
pub enum Release {
    /// When a train brings a receipt showing that the cloud has confirmed the message.
    #[default]
    OnReceipt,
    /// When a train has stored the message on disk.
    OnCustody,
    /// When a train brings the hub's signed receipt. No word of a train's own counts.
    OnHubReceipt,
}

/// When a train gives stations its time.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum TimeSource {
    #[default]
    Always,
    /// Once systemd-timesyncd has set the clock since the machine started.
    WhenSynchronized,
    Never,
}

impl TimeSource {
    pub fn is_good(self) -> bool {
        self == Self::Always || (self == Self::WhenSynchronized && crate::common::clock::is_synchronized())
    }
}

#[derive(Clone)]
pub struct StationOptions {
    pub key: Key,
    pub release: Release,
    pub resend_after: Duration,
}
