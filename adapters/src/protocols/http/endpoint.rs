//! One POST to the server, over HTTP/1.1 or HTTP/2 and optionally a proxy, and the interpretation of its response.

use std::{
    io::Write,
    sync::atomic::{AtomicBool, Ordering},
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use futures_util::FutureExt;
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode, Uri, header};
use http_body_util::{BodyExt, Full, Limited};
use hyper::{
    body::Incoming,
    client::conn::{http1, http2},
};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio_util::task::AbortOnDropHandle;
use waystation_store::Fields;

use crate::{
    api::uplink::{Fault, Outage, unsendable},
    common::{expr::Template, secrets::quote, text::describe},
    net::{Proxy, Remote, SocketGuard, Stream, web},
};
use schemars::JsonSchema;
use serde::Deserialize;

const MAX_RESPONSE: usize = 64 << 10;
/// How long to wait for a response's body after its status. If the body is late, the connection is not reused.
const BODY_TIME: Duration = Duration::from_secs(2);
const MAX_RETRY_AFTER: Duration = Duration::from_secs(3600);

pub struct Endpoint {
    pub remote: Remote,
    pub proxy: Option<Proxy>,
    pub version: Option<Version>,
    /// The scheme, host and port.
    pub origin: String,
    pub path: Template,
    pub headers: HeaderMap,
    pub compress: Option<Compression>,
    pub confirm: super::confirm::Confirm,
    /// A response has identified the server as another gateway.
    pub is_gateway: AtomicBool,
}

pub struct Connection {
    sender: Sender,
    _driver: AbortOnDropHandle<hyper::Result<()>>,
    _plug: SocketGuard,
}

enum Sender {
    One(http1::SendRequest<Full<Bytes>>),
    Two(http2::SendRequest<Full<Bytes>>),
}

impl Endpoint {
    /// The proxy, if requests are forwarded through it in plain HTTP/1.1. Otherwise a proxy is used as a CONNECT
    /// tunnel.
    fn relay(&self) -> Option<&Proxy> {
        self.proxy.as_ref().filter(|_| self.remote.tls.is_none() && self.version != Some(Version::Two))
    }

    pub async fn connect(&self) -> Result<Connection, Fault> {
        let socket = match (self.relay(), &self.proxy) {
            (Some(proxy), _) => proxy.dial().await?,
            (None, Some(proxy)) => proxy.tunnel(&self.remote).await?,
            (None, None) => self.remote.dial().await?,
        };
        let plug = SocketGuard::of(&socket)?;
        let (stream, protocol): (Box<dyn Stream>, _) =
            self.remote.negotiate(crate::net::Counted::new(socket), &self.remote.host).await?;
        let fault = |error: hyper::Error| Fault::outage(describe(&error));
        let (sender, driver) = if protocol == b"h2" || self.version == Some(Version::Two) {
            let (sender, driver) = http2::handshake(TokioExecutor::new(), TokioIo::new(stream)).await.map_err(fault)?;
            (Sender::Two(sender), driver.boxed())
        } else {
            let handshake = http1::Builder::new().title_case_headers(true).handshake(TokioIo::new(stream));
            let (sender, driver) = handshake.await.map_err(fault)?;
            (Sender::One(sender), driver.boxed())
        };
        Ok(Connection { sender, _driver: AbortOnDropHandle::new(tokio::spawn(driver)), _plug: plug })
    }

    async fn send(
        &self,
        connection: &mut Connection,
        mut request: Request<Full<Bytes>>,
    ) -> hyper::Result<Response<Incoming>> {
        match &mut connection.sender {
            Sender::One(sender) => {
                match self.relay() {
                    Some(proxy) => {
                        let login = proxy.login.as_ref().and_then(|login| login.parse().ok());
                        request.headers_mut().extend(login.map(|login| (header::PROXY_AUTHORIZATION, login)));
                    }
                    None => {
                        *request.uri_mut() = request.uri().path_and_query().cloned().map(Uri::from).unwrap_or_default()
                    }
                }
                sender.ready().await?;
                sender.send_request(request).await
            }
            Sender::Two(sender) => {
                request.headers_mut().remove(header::HOST);
                sender.ready().await?;
                sender.send_request(request).await
            }
        }
    }

    pub async fn post(
        &self,
        kept: &mut Option<Connection>,
        first: &Fields,
        headers: HeaderMap,
        body: Bytes,
    ) -> Result<(), Fault> {
        let (status, headers, body) = self.request(kept, first, headers, body).await?;
        self.confirm.judge(status, &headers, &body).unwrap_or_else(|| judge(status, &headers, &body))
    }

    /// Posts `body`, and returns the response's status, headers and body, whatever they say.
    pub async fn request(
        &self,
        kept: &mut Option<Connection>,
        first: &Fields,
        headers: HeaderMap,
        body: Bytes,
    ) -> Result<(StatusCode, HeaderMap, Bytes), Fault> {
        let path = self.path.address("url", first).map_err(|cause| Fault::Rejected(unsendable(cause)))?;
        self.request_at(kept, (&path, BODY_TIME), headers, body).await
    }

    /// The same at another path, and with another time to wait for the response's body.
    pub async fn request_at(
        &self,
        kept: &mut Option<Connection>,
        (path, body_time): (&str, Duration),
        mut headers: HeaderMap,
        body: Bytes,
    ) -> Result<(StatusCode, HeaderMap, Bytes), Fault> {
        headers.extend(self.headers.clone());
        let body = match self.compress {
            Some(method) => {
                let (name, packed) = compress(method, &body).map_err(Fault::outage)?;
                headers.insert(header::CONTENT_ENCODING, HeaderValue::from_static(name));
                packed.into()
            }
            None => body,
        };
        headers.insert(header::CONTENT_LENGTH, body.len().into());
        let mut request = Request::post(self.origin.clone() + path)
            .body(Full::new(body))
            .map_err(|error| Fault::Rejected(unsendable(format!("url: {error}"))))?;
        *request.headers_mut() = headers;

        // The server may have just closed a kept-alive connection, so a failure there is retried on a new one.
        let mut reused = None;
        if let Some(mut connection) = kept.take() {
            reused = self.send(&mut connection, request.clone()).await.ok().map(|response| (connection, response));
        }
        let (connection, response) = match reused {
            Some(reused) => reused,
            None => {
                let mut connection = self.connect().await?;
                let response =
                    self.send(&mut connection, request).await.map_err(|error| Fault::outage(describe(&error)))?;
                (connection, response)
            }
        };
        let (head, body) = response.into_parts();
        self.is_gateway.fetch_or(head.headers.contains_key(web::GATEWAY), Ordering::Relaxed);
        let body = tokio::time::timeout(body_time, Limited::new(body, MAX_RESPONSE).collect()).await;
        let body = body.ok().and_then(Result::ok).map(|body| body.to_bytes());
        *kept = body.is_some().then_some(connection);
        Ok((head.status, head.headers, body.unwrap_or_default()))
    }
}

fn compress(method: Compression, body: &[u8]) -> std::io::Result<(&'static str, Vec<u8>)> {
    match method {
        Compression::Zstd => Ok(("zstd", zstd::bulk::compress(body, 3)?)),
        Compression::Gzip => {
            let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
            encoder.write_all(body)?;
            Ok(("gzip", encoder.finish()?))
        }
    }
}

fn judge(status: StatusCode, headers: &HeaderMap, body: &[u8]) -> Result<(), Fault> {
    if status.is_success() {
        return Ok(());
    }
    let said = quote(body);
    let cause = if said.is_empty() { format!("HTTP {status}") } else { format!("HTTP {status}: {said}") };
    if web::blames_message(status.as_u16()) {
        return Err(Fault::Rejected(cause));
    }
    if web::refuses_message(status.as_u16()) {
        return Err(Fault::Outage(Outage::refusal(cause)));
    }
    let retry_after = headers.get(header::RETRY_AFTER).and_then(|value| retry_after(value.to_str().ok()?, headers));
    Err(Fault::Outage(Outage { cause: cause + web::advice(status.as_u16()), retry_after }))
}

/// A date in Retry-After is compared with the server's `Date` header, since our clock may be wrong.
pub fn retry_after(value: &str, headers: &HeaderMap) -> Option<Duration> {
    let date = |text: &str| httpdate::parse_http_date(text).ok();
    let now = headers.get(header::DATE).and_then(|now| date(now.to_str().ok()?)).unwrap_or_else(SystemTime::now);
    let wait = value.trim().parse().ok().map(Duration::from_secs).or_else(|| date(value)?.duration_since(now).ok());
    wait.filter(|wait| !wait.is_zero()).map(|wait| wait.min(MAX_RETRY_AFTER))
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Compression {
    Gzip,
    Zstd,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, JsonSchema)]
pub enum Version {
    #[serde(rename = "1.1")]
    One,
    #[serde(rename = "2")]
    Two,
}
