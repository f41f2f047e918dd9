use std::{fmt, io, net::SocketAddr, path::Path, str::FromStr, time::Duration};

use ring::hmac;
use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, de::Error};
use tokio_util::sync::CancellationToken;

use super::{Handover, uplink::Lookout, wire};
use crate::{
    Ingress,
    access::Guard,
    listener::{Bound, Listener, ListenerSettings},
    settings::{Period, SettingError, Site},
};

/// The line's pre-shared key.
#[derive(Clone, PartialEq, Eq, JsonSchema)]
pub struct Key(#[schemars(with = "String")] pub(super) [u8; 32]);

impl Key {
    pub fn random() -> Self {
        Self(crate::random())
    }

    /// The DTLS identity, which tells a train with several keys which one is meant, and nobody what it is.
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

/// When a station lets go of a message.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Release {
    /// When a train brings word that the cloud has confirmed it.
    #[default]
    OnReceipt,
    /// When a train has it on disk.
    OnCustody,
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
        self == Self::Always
            || (self == Self::WhenSynchronized && Path::new("/run/systemd/timesync/synchronized").exists())
    }
}

/// A station's keys.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct UplinkConfig {
    key: Key,
    #[serde(default)]
    release: Release,
    #[serde(default)]
    resend_after: Option<Period>,
    /// With `auto`: the one network interface on which to look.
    #[serde(default)]
    interface: Option<String>,
}

#[derive(Clone)]
pub struct Terms {
    pub key: Key,
    pub release: Release,
    pub resend_after: Duration,
}

impl UplinkConfig {
    pub fn build(self, site: &Site) -> Result<Handover, SettingError> {
        if self.release == Release::OnCustody && self.resend_after.is_some() {
            return Err(SettingError::new(
                "resend_after",
                "it has no effect with release: on_custody, which keeps no copy; remove it",
            ));
        }
        if site.login().is_some() || !matches!(site.url.path(), "" | "/") {
            return Err(SettingError::new(
                "url",
                "it holds more than an address; write handover://auto or handover://HOST:PORT",
            ));
        }
        let port = site.url.port().unwrap_or(wire::PORT);
        let lookout = match (site.host()?, self.interface) {
            (host, interface) if host == "auto" => Lookout::Multicast { port, interface },
            (host, None) => Lookout::Fixed { host, port },
            (_, Some(_)) => {
                return Err(SettingError::new(
                    "interface",
                    "it has no effect with a fixed address; use handover://auto",
                ));
            }
        };
        // With on_custody it is only for what an earlier configuration has left in custody.
        let usual = if self.release == Release::OnCustody { Duration::ZERO } else { Duration::from_secs(24 * 3600) };
        let resend_after = self.resend_after.map_or(usual, |period| period.0);
        Ok(Handover { lookout, terms: Terms { key: self.key, release: self.release, resend_after } })
    }
}

/// A train's keys.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ListenerConfig {
    /// One, or several while the line's key is being changed.
    key: Vec<Key>,
    #[serde(default)]
    give_time: TimeSource,
}

pub struct HandoverListener {
    pub address: SocketAddr,
    pub keys: Vec<Key>,
    pub time: TimeSource,
}

impl ListenerSettings for ListenerConfig {
    fn build(self, site: &Site) -> Result<Box<dyn Listener>, SettingError> {
        if self.key.is_empty() {
            return Err(SettingError::new("key", "it is empty; give the line's key, 64 hex digits"));
        }
        Ok(Box::new(HandoverListener {
            address: site.listen_address(wire::PORT)?,
            keys: self.key,
            time: self.give_time,
        }))
    }
}

impl Listener for HandoverListener {
    fn address(&self) -> SocketAddr {
        self.address
    }

    fn guard(&self) -> Guard {
        Guard { keys: &[], alpn: &[] }
    }

    fn bind(&self, ingress: Ingress, stop: CancellationToken) -> io::Result<Bound> {
        super::listener::bind(self, ingress, stop)
    }
}
