//! A plain client for each protocol, as a device would have it: a payload, a topic, and no more.

pub mod amqp;
mod coap;
pub mod http;
pub mod influx;
pub mod mqtt;
pub mod mqtt_sn;
pub mod postgres;
mod stomp;
mod websocket;
mod xmpp;

use std::{
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, anyhow, bail, ensure};
use async_trait::async_trait;
use bytes::Bytes;
use tokio::net::UdpSocket;
use url::Url;
use waystation_adapters::{
    api::{settings::Site, uplink::Fault},
    net::{Remote, Stream, tls::TlsSettings},
};

/// How long to wait for an outstanding answer while the server is silent.
pub const PATIENCE: Duration = Duration::from_secs(30);
/// No answer that a client waits for is larger.
const MAX_ANSWER: usize = 1 << 20;

/// Each protocol's scheme, and its default ports without and with encryption.
const PROTOCOLS: [(&str, (u16, u16)); 10] = [
    ("http", (80, 443)),
    ("coap", (5683, 5684)),
    ("mqtt", (1883, 8883)),
    ("ws", (80, 443)),
    ("amqp", (5672, 5671)),
    ("xmpp", (5222, 5223)),
    ("mqtt-sn", (1884, 1884)),
    ("stomp", (61613, 61614)),
    ("postgresql", (5432, 5432)),
    ("influx", (8086, 8086)),
];

/// One address of a server.
#[derive(Clone)]
pub struct Endpoint {
    pub site: Site,
    /// Where to connect, which may be a relay.
    pub remote: Remote,
    pub ca: Option<PathBuf>,
}

impl Endpoint {
    pub fn new(url: &Url, ca: Option<&Path>) -> anyhow::Result<Self> {
        let site = Site { name: String::new(), url: url.clone(), written_url: String::new(), folder: ".".into() };
        let plain = if site.is_secure() { &url.scheme()[..url.scheme().len() - 1] } else { url.scheme() };
        let has_client = !matches!(url.scheme(), "mqtt-sns" | "postgresqls");
        let Some((_, ports)) = PROTOCOLS.iter().find(|(known, _)| *known == plain && has_client) else {
            let known = PROTOCOLS.map(|(scheme, _)| scheme).join(", ");
            bail!("there is no client for {}://; give one of {known}, with an s for TLS or DTLS", url.scheme());
        };
        let ca = ca.filter(|_| site.is_secure()).map(std::path::absolute).transpose()?;
        let tls = ca.clone().map(|ca| TlsSettings { ca: Some(ca), ..TlsSettings::default() });
        Ok(Self { remote: Remote::new(&site, tls, *ports)?, site, ca })
    }

    /// The scheme in its plain form.
    pub fn protocol(&self) -> &str {
        let scheme = self.site.url.scheme();
        &scheme[..scheme.len() - usize::from(self.site.is_secure())]
    }

    pub fn is_udp(&self) -> bool {
        matches!(self.protocol(), "coap" | "mqtt-sn")
    }

    pub fn by_way_of(&self, relay: SocketAddr) -> Self {
        let remote = Remote { host: relay.ip().to_string(), port: relay.port(), tls: self.remote.tls.clone() };
        Self { remote, ..self.clone() }
    }

    pub async fn address(&self) -> anyhow::Result<SocketAddr> {
        let found = self.remote.addresses().await.map_err(failure)?.into_iter().min_by_key(SocketAddr::is_ipv6);
        found.with_context(|| format!("{} has no address", self.remote.host))
    }

    async fn connect(&self) -> anyhow::Result<Box<dyn Stream>> {
        let socket = self.remote.dial().await.map_err(failure)?;
        self.remote.secure(socket, &self.site.host()?).await.map_err(failure)
    }

    /// The URL's path, or else this one.
    fn path_or<'a>(&'a self, default: &'a str) -> &'a str {
        Some(self.site.url.path()).filter(|path| path.len() > 1).unwrap_or(default)
    }
}

pub async fn connect_udp(server: SocketAddr) -> std::io::Result<UdpSocket> {
    let any: SocketAddr =
        if server.is_ipv4() { (Ipv4Addr::UNSPECIFIED, 0).into() } else { (Ipv6Addr::UNSPECIFIED, 0).into() };
    let socket = UdpSocket::bind(if server.ip().is_loopback() { SocketAddr::new(server.ip(), 0) } else { any }).await?;
    socket.connect(server).await.map(|()| socket)
}

fn failure(fault: Fault) -> anyhow::Error {
    anyhow!("{fault}")
}

fn lost(error: std::io::Error) -> anyhow::Error {
    failure(Remote::fault(&error))
}

pub async fn patiently<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    tokio::time::timeout(PATIENCE, work).await.map_err(|_| anyhow!("no answer within {} s", PATIENCE.as_secs()))?
}

/// A random client id or topic name. It fits the 23 bytes that every MQTT broker allows for a client id.
pub fn unique_name() -> String {
    format!("bench{:012x}", fastrand::u64(..1 << 48))
}

/// JSON of exactly `len` bytes that holds `id`.
pub fn reading(id: u32, len: usize) -> Bytes {
    let start = format!("{{\"id\":{id},\"fill\":\"");
    format!("{start}{}\"}}", "7".repeat(len.saturating_sub(start.len() + 2))).into()
}

/// How a device uses a protocol.
#[derive(Clone, Copy)]
pub struct Style {
    pub name: &'static str,
    pub protocol: &'static str,
    /// MQTT's QoS. Zero is also CoAP's NON, and HTTP without keep-alive.
    level: u8,
}

impl Style {
    pub const ALL: [Self; 14] = [
        Self::new("HTTP keep-alive", "http", 1),
        Self::new("HTTP no keep-alive", "http", 0),
        Self::new("CoAP CON", "coap", 1),
        Self::new("CoAP NON", "coap", 0),
        Self::new("MQTT QoS 0", "mqtt", 0),
        Self::new("MQTT QoS 1", "mqtt", 1),
        Self::new("MQTT QoS 2", "mqtt", 2),
        Self::new("WebSocket", "ws", 1),
        Self::new("AMQP", "amqp", 1),
        Self::new("XMPP", "xmpp", 1),
        Self::new("MQTT-SN QoS 0", "mqtt-sn", 0),
        Self::new("MQTT-SN QoS 1", "mqtt-sn", 1),
        Self::new("MQTT-SN QoS 2", "mqtt-sn", 2),
        Self::new("STOMP", "stomp", 1),
    ];

    const fn new(name: &'static str, protocol: &'static str, level: u8) -> Self {
        Self { name, protocol, level }
    }

    /// Whether the sender learns that its message has arrived, and sends it again if not.
    pub fn is_reliable(self) -> bool {
        self.level > 0 || self.protocol == "http"
    }

    pub async fn connect(self, to: &Endpoint, topic: &str) -> anyhow::Result<Box<dyn Device>> {
        Ok(match self.protocol {
            "http" => Box::new(http::Http::new(to, topic, self.level > 0)),
            "coap" => Box::new(coap::Coap::connect(to, topic, self.level > 0).await?),
            "mqtt" => Box::new(mqtt::Mqtt::connect(to).await?.publishing(topic, self.level)),
            "ws" => Box::new(websocket::WebSocket::connect(to, topic).await?),
            "amqp" => Box::new(amqp::Amqp::to_queue(to, "waystation-bench").await?),
            "xmpp" => Box::new(xmpp::Xmpp::connect(to, topic).await?),
            "mqtt-sn" => Box::new(mqtt_sn::MqttSn::connect(to).await?.publishing(topic, self.level).await?),
            _ => Box::new(stomp::Stomp::connect(to, "/queue/waystation-bench-stomp").await?),
        })
    }
}

#[async_trait]
pub trait Device: Send {
    /// Sends one message, and returns when it is acknowledged. At QoS 0, the reply to a following ping is used instead.
    async fn send(&mut self, payload: &Bytes) -> anyhow::Result<()>;
}

/// A device that subscribes to its own messages.
#[async_trait]
pub trait Echo: Device {
    async fn receive(&mut self) -> anyhow::Result<Bytes>;
}

pub async fn echo(to: &Endpoint) -> anyhow::Result<Box<dyn Echo>> {
    let topic = unique_name();
    Ok(match to.protocol() {
        "amqp" => Box::new(amqp::Amqp::to_itself(to).await?),
        "stomp" => Box::new(stomp::Stomp::connect(to, &format!("/topic/{topic}")).await?.subscribed().await?),
        protocol => {
            ensure!(protocol == "mqtt", "{protocol} has no subscriptions here");
            Box::new(mqtt::Mqtt::connect(to).await?.publishing(&topic, 1).subscribed(&topic, 1).await?)
        }
    })
}
