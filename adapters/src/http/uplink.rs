//! POSTs over kept-alive HTTP/1.1 connections. Each carries one request at a time, because a server may
//! handle pipelined or multiplexed requests in any order.

use std::{
    hash::{BuildHasher, RandomState},
    io::Write,
    sync::Arc,
    time::{Duration, SystemTime},
};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, future::BoxFuture, stream::FuturesOrdered};
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode, Uri, header};
use http_body_util::{BodyExt, Full, Limited};
use hyper::{body::Incoming, client::conn::http1};
use hyper_util::rt::TokioIo;
use tokio::sync::Mutex;
use tokio_util::task::AbortOnDropHandle;
use waystation_store::Message;

use super::{binary_mode, settings::Compression};
use crate::{
    envelope,
    uplink::{Answer, Fault, Home, Link, Outage, Remote, Uplink, Window, describe},
};

/// The statuses that blame the message. Any other failure is the uplink's.
const REJECTIONS: [u16; 4] = [400, 413, 415, 422];
const MAX_RESPONSE: usize = 64 << 10;
/// How long an answer's body may follow its status. Without it the connection is not used again.
const BODY_TIME: Duration = Duration::from_secs(2);
const MAX_RETRY_AFTER: Duration = Duration::from_secs(3600);

pub struct HttpUplink {
    pub endpoint: Arc<Endpoint>,
    pub batch: Option<usize>,
    pub connections: usize,
}

pub struct Endpoint {
    pub remote: Remote,
    pub path: Uri,
    pub headers: HeaderMap,
    pub compress: Option<Compression>,
}

struct Connection {
    sender: http1::SendRequest<Full<Bytes>>,
    _driver: AbortOnDropHandle<hyper::Result<()>>,
}

/// Requests that must keep their order. Its lock is fair, so they go in the order in which they wait.
#[derive(Default)]
struct Lane {
    connection: Option<Connection>,
    /// Once one has failed, those behind it must not overtake it.
    failed: Option<Outage>,
}

struct HttpLink {
    endpoint: Arc<Endpoint>,
    batched: bool,
    lanes: Vec<Arc<Mutex<Lane>>>,
    hasher: RandomState,
    pending: FuturesOrdered<BoxFuture<'static, Result<Vec<Answer>, Fault>>>,
}

#[async_trait]
impl Uplink for HttpUplink {
    fn window(&self) -> Window {
        self.batch.map_or(Window { batch: 1, batches: 16 * self.connections }, |batch| Window { batch, batches: 1 })
    }

    async fn connect(&self, _: &Home) -> Result<Box<dyn Link>, Fault> {
        let mut first = Some(self.endpoint.connect().await?);
        let lane = |_| Arc::new(Mutex::new(Lane { connection: first.take(), failed: None }));
        Ok(Box::new(HttpLink {
            endpoint: Arc::clone(&self.endpoint),
            batched: self.batch.is_some(),
            lanes: (0..self.connections).map(lane).collect(),
            hasher: RandomState::new(),
            pending: FuturesOrdered::new(),
        }))
    }
}

#[async_trait]
impl Link for HttpLink {
    fn send(&mut self, batch: Vec<Message>) {
        let Some(first) = batch.first().cloned() else { return };
        let lane = Arc::clone(&self.lanes[self.hasher.hash_one(&first.topic) as usize % self.lanes.len()]);
        let (endpoint, batched) = (Arc::clone(&self.endpoint), self.batched);
        let exchange = async move {
            let mut lane = lane.lock().await;
            if let Some(outage) = &lane.failed {
                return Ok(vec![Answer::Retry(outage.clone()); batch.len()]);
            }
            let (headers, body) = if batched {
                let kind = HeaderValue::from_static("application/cloudevents-batch+json");
                (
                    HeaderMap::from_iter([(header::CONTENT_TYPE, kind)]),
                    envelope::write_all(batch.iter().map(|m| &**m)).into(),
                )
            } else {
                (binary_mode::headers(&first), first.payload.clone())
            };
            match endpoint.post(&mut lane.connection, headers, body).await {
                Ok(()) => Ok(vec![Answer::Confirmed; batch.len()]),
                Err(Fault::Rejected(reason)) if batch.len() == 1 => Ok(vec![Answer::Rejected(reason)]),
                Err(Fault::Outage(outage)) => Ok(vec![Answer::Retry(lane.failed.insert(outage).clone()); batch.len()]),
                Err(rejected) => Err(rejected),
            }
        };
        // Unconstrained, or a poll that has used up the task's budget would give its place in the lane to the next.
        self.pending.push_back(tokio::task::unconstrained(exchange).boxed());
    }

    async fn answer(&mut self) -> Result<Vec<Answer>, Fault> {
        match self.pending.next().await {
            Some(answers) => answers,
            // A server may close an idle connection. That is no fault: the next request opens another.
            None => std::future::pending().await,
        }
    }

    fn survives_rejection(&self) -> bool {
        self.pending.is_empty()
    }
}

impl Endpoint {
    async fn connect(&self) -> Result<Connection, Fault> {
        let handshake =
            http1::Builder::new().title_case_headers(true).handshake(TokioIo::new(self.remote.connect().await?)).await;
        let (sender, driver) = handshake.map_err(|error| Fault::outage(describe(&error)))?;
        Ok(Connection { sender, _driver: AbortOnDropHandle::new(tokio::spawn(driver)) })
    }

    async fn post(&self, kept: &mut Option<Connection>, mut headers: HeaderMap, body: Bytes) -> Result<(), Fault> {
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
        let mut request = Request::post(self.path.clone()).body(Full::new(body)).map_err(Fault::outage)?;
        *request.headers_mut() = headers;

        // The server may have closed a kept connection just now, so a failure on one earns a second try.
        let mut reused = None;
        if let Some(mut connection) = kept.take() {
            reused = connection.send(request.clone()).await.ok().map(|response| (connection, response));
        }
        let (connection, response) = match reused {
            Some(reused) => reused,
            None => {
                let mut connection = self.connect().await?;
                let response = connection.send(request).await.map_err(|error| Fault::outage(describe(&error)))?;
                (connection, response)
            }
        };
        let (head, body) = response.into_parts();
        let body = tokio::time::timeout(BODY_TIME, Limited::new(body, MAX_RESPONSE).collect()).await;
        let body = body.ok().and_then(Result::ok).map(|body| body.to_bytes());
        *kept = body.is_some().then_some(connection);
        judge(head.status, &head.headers, &body.unwrap_or_default())
    }
}

impl Connection {
    async fn send(&mut self, request: Request<Full<Bytes>>) -> hyper::Result<Response<Incoming>> {
        self.sender.ready().await?;
        self.sender.send_request(request).await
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
    let printable = |letter: char| if letter.is_control() { ' ' } else { letter };
    let said: String = String::from_utf8_lossy(body).trim().chars().take(200).map(printable).collect();
    let cause = if said.is_empty() { format!("HTTP {status}") } else { format!("HTTP {status}: {said}") };
    if REJECTIONS.contains(&status.as_u16()) {
        return Err(Fault::Rejected(cause));
    }
    let advice = match status.as_u16() {
        401 | 403 => "; check the credentials in the URL or in headers",
        404 | 405 => "; check the URL's path",
        300..=399 => "; redirects are not followed, so set the URL to where it leads",
        _ => "",
    };
    let retry_after = headers.get(header::RETRY_AFTER).and_then(|value| retry_after(value.to_str().ok()?, headers));
    Err(Fault::Outage(Outage { cause: cause + advice, retry_after }))
}

/// A date is measured against the server's own `Date`, since our clock may be anywhere.
fn retry_after(value: &str, headers: &HeaderMap) -> Option<Duration> {
    let date = |text: &str| httpdate::parse_http_date(text).ok();
    let now = headers.get(header::DATE).and_then(|now| date(now.to_str().ok()?)).unwrap_or_else(SystemTime::now);
    let wait = value.trim().parse().ok().map(Duration::from_secs).or_else(|| date(value)?.duration_since(now).ok());
    wait.map(|wait| wait.min(MAX_RETRY_AFTER))
}
