//! The commands that ask a running gateway, over its admin address.

use std::{
    net::{Ipv4Addr, SocketAddr},
    time::Duration,
};

use anyhow::{Context, anyhow, bail};
use bytes::Bytes;
use clap::Args;
use http::{HeaderValue, Method, Request, StatusCode, header};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use serde::de::DeserializeOwned;
use waystation_adapters::{
    common::text::{describe, printable},
    engine::broker::DeviceStatus,
};

use super::{ConfigFile, say};
use crate::{
    admin::{self, summary},
    config::DEFAULT_ADMIN,
};

const PATIENCE: Duration = Duration::from_secs(10);
/// Not a flag, since any user of the machine can read a command line.
const TOKEN_VARIABLE: &str = "WAYSTATION_ADMIN_TOKEN";

#[derive(Args)]
pub struct Remote {
    #[command(flatten)]
    pub file: ConfigFile,
    /// The gateway's admin address [default: the file's, or 127.0.0.1:8780]
    #[arg(long, value_name = "HOST:PORT", global = true)]
    admin: Option<String>,
}

#[derive(Args)]
pub struct ShowDevices {
    #[command(flatten)]
    remote: Remote,
    /// Print what /api/devices says
    #[arg(long)]
    json: bool,
}

/// Encodes a name for a path or a query.
pub fn in_path(name: &str) -> String {
    url::form_urlencoded::byte_serialize(name.as_bytes()).collect::<String>().replace('+', "%20")
}

impl Remote {
    /// The admin address and the token to send. The configuration's token is sent only to the configuration's address.
    fn destination(&self) -> anyhow::Result<(String, Option<String>)> {
        let from_file = self.file.source().and_then(|source| source.admin()).map(|(address, token)| match address {
            Some(address) if address.ip().is_unspecified() => {
                (SocketAddr::from((Ipv4Addr::LOCALHOST, address.port())).to_string(), token)
            }
            _ => (address.map_or(DEFAULT_ADMIN.into(), |address| address.to_string()), token),
        });
        let (address, token) =
            match self.admin.as_ref().map(|url| url.trim_start_matches("http://").trim_end_matches('/')) {
                Some(given) => from_file.ok().filter(|(address, _)| address == given).unwrap_or((given.into(), None)),
                None => from_file?,
            };
        Ok((address, std::env::var(TOKEN_VARIABLE).into_iter().chain(token).find(|token| !token.is_empty())))
    }

    /// Sends a request with no time limit, and returns the body of a successful response as a stream.
    pub async fn open(&self, method: Method, path: &str, body: Bytes) -> anyhow::Result<Incoming> {
        let (address, token) = self.destination()?;
        let stream = tokio::net::TcpStream::connect(&address).await.map_err(|error| {
            let advice = "is it running? Name its file with -c, or its address with --admin";
            anyhow!("no gateway answers at {address}: {}; {advice}", describe(&error))
        })?;
        let path = url::Url::parse("http://admin")?.join(path)?;
        let mut request = Request::builder().method(method).uri(&path[url::Position::BeforePath..]);
        request = request.header(header::HOST, stream.peer_addr()?.to_string()).header(admin::INTENT, "1");
        if let Some(token) = token {
            let shown = HeaderValue::try_from(format!("Bearer {}", token.trim()));
            request =
                request.header(header::AUTHORIZATION, shown.context("the admin token holds a control character")?);
        }
        let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        let (head, body) = sender.send_request(request.body(Full::new(body))?).await?.into_parts();
        if head.status.is_success() {
            return Ok(body);
        }
        let said = body.collect().await?.to_bytes();
        let said: Vec<String> = String::from_utf8_lossy(&said).trim().lines().map(printable).collect();
        match head.status {
            StatusCode::UNAUTHORIZED => bail!("{}; set {TOKEN_VARIABLE}, or name its file with -c", said.concat()),
            status => bail!("{} ({status})", said.join("\n")),
        }
    }

    pub async fn request(&self, method: Method, path: &str) -> anyhow::Result<Bytes> {
        // Only GET requests time out: a slow change should not be left half done.
        let patience = if method == Method::GET { PATIENCE } else { Duration::MAX };
        let exchange = async { Ok(self.open(method, path, Bytes::new()).await?.collect().await?.to_bytes()) };
        match tokio::time::timeout(patience, exchange).await {
            Ok(answer) => answer,
            Err(_) => bail!("the gateway at {} does not answer", self.destination()?.0),
        }
    }

    pub async fn ask<T: DeserializeOwned>(&self, method: Method, path: &str) -> anyhow::Result<T> {
        serde_json::from_slice(&self.request(method, path).await?)
            .context("the answer is not a Waystation's of this version")
    }

    pub async fn show_json(&self, path: &str) -> anyhow::Result<()> {
        say(&format!("{:#}\n", self.ask::<serde_json::Value>(Method::GET, path).await?))
    }
}

impl ShowDevices {
    pub async fn run(self) -> anyhow::Result<()> {
        if self.json {
            return self.remote.show_json("/api/devices").await;
        }
        let devices: Vec<DeviceStatus> = self.remote.ask(Method::GET, "/api/devices").await?;
        let rows = devices.into_iter().map(|device| {
            let [accepted, refused, sent] =
                [device.accepted, device.refused, device.sent].map(|count| count.to_string());
            let state = match (&device.shared_by[..], device.online) {
                ([one, other], _) => format!("one id at {one} and {other}"),
                (_, true) if device.silent => "online, silent".into(),
                (_, false) if device.silent => "offline, silent".into(),
                (_, true) => "online".into(),
                (_, false) => "offline".into(),
            };
            [device.name, device.protocol, device.address, state, device.last_seen, accepted, refused, sent]
        });
        let table = summary::table(
            ["DEVICE", "PROTOCOL", "ADDRESS", "STATE", "LAST SEEN", "ACCEPTED", "REFUSED", "SENT"],
            rows.collect(),
        );
        say(if table.is_empty() { "no device has been seen\n" } else { table.trim_start() })
    }
}

#[derive(Args)]
pub struct Reload {
    #[command(flatten)]
    remote: Remote,
}

impl Reload {
    pub async fn run(self) -> anyhow::Result<()> {
        let admin::reload::Reloaded { warnings } = self.remote.ask(Method::POST, "/api/reload").await?;
        warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
        say("the configuration is reloaded\n")
    }
}
