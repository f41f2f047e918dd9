use std::{collections::BTreeMap, io, net::SocketAddr, sync::Arc};

use schemars::JsonSchema;
use serde::Deserialize;
use tokio_util::sync::CancellationToken;
use url::Position;

use super::{
    endpoint::{Compression, Endpoint, Version},
    uplink::HttpUplink,
};
use crate::{
    api::{
        Ingress, Running, Source, SourceSettings,
        access::Guard,
        settings::{SettingError, Site},
        uplink::{Uplink, UplinkSettings},
    },
    common::expr::{Place, Template},
    net::{Proxy, Remote, tls::UplinkTls, web},
};

const MAX_BATCH: usize = 100_000;
const MAX_CONNECTIONS: usize = 64;

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct UplinkConfig {
    /// Sends a JSON array of up to this many envelopes, instead of one POST for each message.
    batch: Option<usize>,
    /// Without `batch`: topics are spread over this many connections, and each keeps its order.
    connections: Option<usize>,
    compress: Option<Compression>,
    /// Which answers confirm. If not given, any 2xx that is no web page.
    confirm: super::confirm::Confirm,
    headers: BTreeMap<String, String>,
    /// If not given: 2 where the server offers it during the TLS handshake, and otherwise 1.1.
    version: Option<Version>,
    /// An HTTP proxy's URL.
    proxy: Option<String>,
    tls: Option<UplinkTls>,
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
        self.confirm.check().map_err(|fault| SettingError::new("confirm", fault))?;
        let path = path(site)?;
        SettingError::if_idle([(
            "batch",
            self.batch.is_some() && path.fixed().is_none(),
            "with a template in the URL, which is for one message",
        )])?;
        let mut remote = Remote::of_uplink(site, self.tls, (80, 443))?;
        if let Some(tls) = remote.tls.as_mut().filter(|tls| tls.alpn_protocols.is_empty()) {
            let offers = [(&b"h2"[..], Version::One), (b"http/1.1", Version::Two)];
            Arc::make_mut(tls).alpn_protocols = offers
                .iter()
                .filter(|(_, unless)| self.version != Some(*unless))
                .map(|(name, _)| name.to_vec())
                .collect();
        }
        let endpoint = Endpoint {
            is_gateway: false.into(),
            origin: format!("{}://{}", site.url.scheme(), &site.url[Position::BeforeHost..Position::AfterPort]),
            headers: web::headers(site, self.headers)?,
            proxy: self.proxy.map(|url| Proxy::new(&url, site)).transpose()?,
            compress: self.compress,
            confirm: self.confirm,
            version: self.version,
            path,
            remote,
        };
        Ok(Arc::new(HttpUplink {
            endpoint: Arc::new(endpoint),
            batch: self.batch,
            connections: self.connections.unwrap_or(1),
        }))
    }
}

/// The path and query. A template is taken as it was written, since parsing has percent-encoded its braces.
fn path(site: &Site) -> Result<Template, SettingError> {
    let written = site.written_url.splitn(4, '/').nth(3).filter(|path| path.contains("{{"));
    let path =
        written.map_or_else(|| site.url[Position::BeforePath..Position::AfterQuery].into(), |path| format!("/{path}"));
    let template = Template::for_uplink(&path, Place::UrlPath).map_err(|fault| SettingError::new("url", fault))?;
    template.fixed().map(str::parse::<http::Uri>).transpose().map_err(|error| SettingError::new("url", error))?;
    Ok(template)
}

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct ListenerConfig {
    /// Web origins whose pages may use the listener, or `*`.
    origins: Vec<String>,
    /// Serves MQTT over WebSocket on every path, and nothing else.
    mqtt_only: bool,
}

struct HttpListener {
    address: SocketAddr,
    origins: Arc<[String]>,
    mqtt_only: bool,
}

impl SourceSettings for ListenerConfig {
    fn build(self, site: &Site) -> Result<Box<dyn Source>, SettingError> {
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
            mqtt_only: self.mqtt_only,
        }))
    }
}

impl Source for HttpListener {
    fn address(&self) -> Option<SocketAddr> {
        Some(self.address)
    }

    fn guard(&self) -> Guard {
        Guard { keys: &["anonymous", "passwords", "acl", "tokens", "trusted", "tls"], alpn: &[b"h2", b"http/1.1"] }
    }

    fn start(&self, ingress: Ingress, stop: CancellationToken) -> io::Result<Running> {
        super::listener::bind(self.address, Arc::clone(&self.origins), self.mqtt_only, ingress, stop)
    }
}
