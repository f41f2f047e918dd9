use std::{collections::BTreeMap, io, net::SocketAddr, sync::Arc};

use base64::{Engine, prelude::BASE64_STANDARD as BASE64};
use http::{HeaderMap, HeaderName, HeaderValue, header};
use serde::Deserialize;
use tokio_util::sync::CancellationToken;
use url::Position;

use super::uplink::{Endpoint, HttpUplink};
use crate::{
    Ingress,
    access::Guard,
    listener::{Bound, Listener, ListenerSettings},
    settings::{SettingError, Site},
    tls::TlsSettings,
    uplink::{Remote, Uplink, UplinkSettings},
};

const MAX_BATCH: usize = 100_000;
const MAX_CONNECTIONS: usize = 64;

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct UplinkConfig {
    /// Sends a JSON array of up to this many envelopes, instead of one POST for each message.
    batch: Option<usize>,
    /// Without `batch`: topics are spread over this many connections, and each keeps its order.
    connections: Option<usize>,
    compress: Option<Compression>,
    headers: BTreeMap<String, String>,
    tls: Option<TlsSettings>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Compression {
    Gzip,
    Zstd,
}

impl UplinkSettings for UplinkConfig {
    fn build(self, site: &Site) -> Result<Arc<dyn Uplink>, SettingError> {
        for (key, value, max) in [("batch", self.batch, MAX_BATCH), ("connections", self.connections, MAX_CONNECTIONS)]
        {
            if value.is_some_and(|value| !(1..=max).contains(&value)) {
                return Err(SettingError::new(key, format!("give a number from 1 to {max}")));
            }
        }
        if self.batch.is_some() && self.connections.is_some() {
            return Err(SettingError::new(
                "connections",
                "it has no effect with batch: batches go one at a time, in order",
            ));
        }
        let endpoint = Endpoint {
            path: site.url[Position::BeforePath..Position::AfterQuery]
                .parse()
                .map_err(|error| SettingError::new("url", error))?,
            headers: headers(site, self.headers)?,
            compress: self.compress,
            remote: Remote::new(site, self.tls, (80, 443))?,
        };
        Ok(Arc::new(HttpUplink {
            endpoint: Arc::new(endpoint),
            batch: self.batch,
            connections: self.connections.unwrap_or(1),
        }))
    }
}

fn headers(site: &Site, given: BTreeMap<String, String>) -> Result<HeaderMap, SettingError> {
    let login = site.login().map(|(user, password)| format!("Basic {}", BASE64.encode(format!("{user}:{password}"))));
    let own = [
        ("host", Some(site.url[Position::BeforeHost..Position::AfterPort].to_owned())),
        ("user-agent", Some(concat!("waystation/", env!("CARGO_PKG_VERSION")).to_owned())),
        ("authorization", login),
    ];
    let mut headers = HeaderMap::new();
    for (name, value) in own.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?))).chain(given) {
        let bad = |fault: &str| SettingError::new("headers", format!("{name:?} {fault}"));
        let parsed = HeaderName::try_from(&name).map_err(|_| bad("is not a header's name"))?;
        if [header::CONTENT_LENGTH, header::TRANSFER_ENCODING, header::CONTENT_ENCODING].contains(&parsed) {
            return Err(bad("follows from the body, and cannot be set"));
        }
        headers.insert(
            parsed,
            HeaderValue::try_from(value).map_err(|_| bad("has a line break or a control character in its value"))?,
        );
    }
    Ok(headers)
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ListenerConfig {
    /// Web origins whose pages may use the listener, or `*`.
    origins: Vec<String>,
}

struct HttpListener {
    address: SocketAddr,
    origins: Arc<[String]>,
}

impl ListenerSettings for ListenerConfig {
    fn build(self, site: &Site) -> Result<Box<dyn Listener>, SettingError> {
        let as_browsers_write_it = |origin: String| match origin.parse::<url::Url>().map(|url| url.origin()) {
            Ok(parsed) if parsed.is_tuple() => Ok(parsed.ascii_serialization()),
            _ if origin == "*" => Ok(origin),
            _ => Err(SettingError::new(
                "origins",
                format!("{origin:?} is not an origin; write it like https://panel.example.org"),
            )),
        };
        let origins = self.origins.into_iter().map(as_browsers_write_it).collect::<Result<_, _>>()?;
        Ok(Box::new(HttpListener {
            address: site.listen_address(if site.url.scheme() == "https" { 443 } else { 80 })?,
            origins,
        }))
    }
}

impl Listener for HttpListener {
    fn address(&self) -> SocketAddr {
        self.address
    }

    fn guard(&self) -> Guard {
        Guard { keys: &["anonymous", "passwords", "acl", "tokens", "trusted", "tls"], alpn: &[b"h2", b"http/1.1"] }
    }

    fn bind(&self, ingress: Ingress, stop: CancellationToken) -> io::Result<Bound> {
        super::listener::bind(self.address, Arc::clone(&self.origins), ingress, stop)
    }
}
