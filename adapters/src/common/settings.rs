//! What all adapters' settings are made of. An adapter owns its settings struct and never sees the YAML.

use std::{
    fmt,
    net::{SocketAddr, ToSocketAddrs},
    path::{Path, PathBuf},
    time::Duration,
};

use percent_encoding::percent_decode_str;
use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, de::Error};
use url::{Host, Url};
use waystation_store::Priority;

/// A setting that cannot work. The gateway finds `key` in the file and points at it.
#[derive(Debug, thiserror::Error)]
#[error("{key}: {message}")]
pub struct SettingError {
    /// Levels are joined with dots, as in `tls.ca`.
    pub key: &'static str,
    pub message: String,
}

impl SettingError {
    pub fn new(key: &'static str, message: impl fmt::Display) -> Self {
        Self { key, message: message.to_string() }
    }

    /// Rejects the first key that is set but has no effect. Each item is the key, whether it has no effect, and when.
    pub fn if_idle<'a>(keys: impl IntoIterator<Item = (&'static str, bool, &'a str)>) -> Result<(), Self> {
        match keys.into_iter().find(|(_, idle, _)| *idle) {
            Some((key, _, when)) => Err(Self::new(key, format!("it has no effect {when}"))),
            None => Ok(()),
        }
    }
}

/// One listener or uplink, as the file names it.
#[derive(Debug, Clone)]
pub struct Site {
    pub name: String,
    pub url: Url,
    /// The URL as it was written, since parsing makes a relative `file:` path absolute.
    pub written_url: String,
    /// Where relative paths start.
    pub folder: PathBuf,
}

impl Site {
    /// Without the brackets of an IPv6 address.
    pub fn host(&self) -> Result<String, SettingError> {
        match self.url.host() {
            Some(Host::Ipv6(address)) => Ok(address.to_string()),
            Some(host) => Ok(host.to_string()),
            None => Err(SettingError::new("url", format!("it has no host; write {}://HOST:PORT", self.url.scheme()))),
        }
    }

    /// The user name and password in the URL, decoded.
    pub fn login(&self) -> Option<(String, String)> {
        let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let (user, password) = (self.url.username(), self.url.password());
        (!user.is_empty() || password.is_some()).then(|| (decode(user), decode(password.unwrap_or_default())))
    }

    /// Whether the scheme is the TLS or DTLS variant, such as `mqtts` or `wss`.
    pub fn is_secure(&self) -> bool {
        self.url.scheme().ends_with('s') && !self.url.scheme().ends_with("ws")
    }

    /// Refuses a path or a query, for a protocol that has no use for one.
    pub fn without_path(&self, instead: &str) -> Result<(), SettingError> {
        let has_path = !matches!(self.url.path(), "" | "/") || self.url.query().is_some();
        SettingError::if_idle([("url", has_path, &*format!("with a path or a query; set {instead}"))])
    }

    /// The address that a listener binds.
    pub fn listen_address(&self, default_port: u16) -> Result<SocketAddr, SettingError> {
        if self.login().is_some() || !matches!(self.url.path(), "" | "/") || self.url.query().is_some() {
            return Err(SettingError::new("url", "a listener's URL holds only an address and a port"));
        }
        let host = self.host()?;
        let found = (host.as_str(), self.url.port().unwrap_or(default_port)).to_socket_addrs();
        found.ok().and_then(|addresses| addresses.min_by_key(SocketAddr::is_ipv6)).ok_or_else(|| {
            SettingError::new("url", format!("{host:?} is not an address; 0.0.0.0 listens on every network"))
        })
    }

    pub fn read(&self, key: &'static str, path: &Path) -> Result<Vec<u8>, SettingError> {
        let path = self.folder.join(path);
        std::fs::read(&path).map_err(|error| SettingError::new(key, format!("cannot read {}: {error}", path.display())))
    }

    /// Reads a text file in whichever Unicode encoding an editor saved it.
    pub fn read_text(&self, key: &'static str, path: &Path) -> Result<String, SettingError> {
        crate::common::text::decode(&self.read(key, path)?)
            .map_err(|error| SettingError::new(key, format!("{}: {error}", path.display())))
    }
}

/// A number of bytes, written like `512KiB` or `2GiB`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, JsonSchema)]
pub struct Size(#[schemars(with = "String")] pub u64);

impl Size {
    pub fn bytes(self) -> usize {
        usize::try_from(self.0).unwrap_or(usize::MAX)
    }
}

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        let size = text.parse::<bytesize::ByteSize>().map(|size| Self(size.as_u64()));
        size.map_err(|_| D::Error::custom(format!("{text:?} is not a size; write it like 512KiB, 64MiB or 2GiB")))
    }
}

/// A time longer than zero, written like `500ms`, `30s` or `7d`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, JsonSchema)]
pub struct Period(#[schemars(with = "String")] pub Duration);

impl Period {
    /// Far enough to mean never, and near enough that no sum of times overflows.
    const MAX: Duration = Duration::from_secs(100 * 365 * 86_400);
}

impl<'de> Deserialize<'de> for Period {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        match humantime::parse_duration(&text) {
            Ok(period) if !period.is_zero() => Ok(Self(period.min(Self::MAX))),
            _ => Err(D::Error::custom(format!("{text:?} is not a time above zero; write it like 500ms, 30s or 7d"))),
        }
    }
}

/// A [`Priority`] as it is written.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    High,
    Normal,
    Low,
}

impl From<Level> for Priority {
    fn from(level: Level) -> Self {
        match level {
            Level::High => Self::High,
            Level::Normal => Self::Normal,
            Level::Low => Self::Low,
        }
    }
}

/// The `limits` section: bounds on what peers can make the gateway hold.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    /// One message's payload.
    pub message_size: Size,
    pub connections: usize,
    /// Connections that have not logged in, and DTLS handshakes under way, on each listener.
    pub handshakes: usize,
    /// The time that a new connection has to log in.
    pub connect_time: Period,
    /// For each client.
    pub subscriptions: usize,
    /// The filters of all clients together.
    pub subscription_bytes: Size,
    /// Persistent ones.
    pub sessions: usize,
    /// What may wait on disk for one persistent session.
    pub session_bytes: Size,
    /// The longest that a session outlives its connection, whatever the client asks.
    pub session_expiry: Option<Period>,
    pub retained_bytes: Size,
    /// What may wait in memory for one subscriber. All of them together may have four times as much.
    pub subscriber_bytes: Size,
    /// Half-done CoAP block transfers on each listener.
    pub transfers: usize,
}

impl Limits {
    /// A key that is 0, and under which no client could then work.
    pub fn zero(&self) -> Option<&'static str> {
        let keys = [
            ("message_size", self.message_size.0 == 0),
            ("connections", self.connections == 0),
            ("handshakes", self.handshakes == 0),
            ("connect_time", self.connect_time.0.is_zero()),
        ];
        keys.into_iter().find_map(|(key, is_zero)| is_zero.then_some(key))
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            message_size: Size(4 << 20),
            connections: 20_000,
            handshakes: 1024,
            connect_time: Period(Duration::from_secs(10)),
            subscriptions: 10_000,
            subscription_bytes: Size(64 << 20),
            sessions: 20_000,
            session_bytes: Size(64 << 20),
            session_expiry: None,
            retained_bytes: Size(64 << 20),
            subscriber_bytes: Size(16 << 20),
            transfers: 1024,
        }
    }
}

/// Whether URLs of this scheme name a place on this machine's disk.
pub fn is_path_scheme(scheme: &str) -> bool {
    ["file", "folder"].iter().any(|known| scheme.eq_ignore_ascii_case(known))
}

/// The path in a `file:` or `folder:` URL as it was written, since parsing makes a relative one absolute.
pub fn written_path(url: &str) -> String {
    let written = url.split_once(':').map_or("", |(_, rest)| rest);
    percent_decode_str(written.strip_prefix("//").unwrap_or(written)).decode_utf8_lossy().into()
}
