//! HTTP/1.1.

use anyhow::{anyhow, ensure};
use async_trait::async_trait;
use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use http::{Method, Request, header, request::Builder};
use http_body_util::{BodyExt, Full, Limited};
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper_util::rt::TokioIo;
use url::Position;
use waystation_adapters::common::secrets::quote;

use super::{Device, Endpoint, MAX_ANSWER, patiently};

pub struct Http {
    to: Endpoint,
    path: String,
    keep_alive: bool,
    connection: Option<SendRequest<Full<Bytes>>>,
}

/// A request with the host, and the login if the URL has one.
pub fn request_to(to: &Endpoint) -> Builder {
    let request = Request::builder().header(header::HOST, &to.site.url[Position::BeforeHost..Position::AfterPort]);
    to.site.login().into_iter().fold(request, |request, (user, password)| {
        request.header(header::AUTHORIZATION, format!("Basic {}", BASE64_STANDARD.encode(format!("{user}:{password}"))))
    })
}

impl Http {
    pub fn new(to: &Endpoint, topic: &str, keep_alive: bool) -> Self {
        Self { path: to.path_or(&format!("/topics/{topic}")).into(), to: to.clone(), keep_alive, connection: None }
    }

    /// Keeps its connection alive, and ignores the URL's own path.
    pub fn at(to: &Endpoint, path: &str) -> Self {
        Self { to: to.clone(), path: path.into(), keep_alive: true, connection: None }
    }

    pub async fn post(&mut self, body: Bytes) -> anyhow::Result<Bytes> {
        patiently(self.exchange(Method::POST, body)).await
    }

    pub async fn get(to: &Endpoint, path: &str) -> anyhow::Result<Bytes> {
        let mut client = Self { to: to.clone(), path: path.into(), keep_alive: false, connection: None };
        patiently(client.exchange(Method::GET, Bytes::new())).await
    }

    async fn exchange(&mut self, method: Method, body: Bytes) -> anyhow::Result<Bytes> {
        let mut sender = match self.connection.take().filter(|sender| !sender.is_closed()) {
            Some(sender) => sender,
            None => {
                let (sender, connection) = handshake(TokioIo::new(self.to.connect().await?)).await?;
                tokio::spawn(connection);
                sender
            }
        };
        let mut request = request_to(&self.to).method(method).uri(&self.path);
        if !self.keep_alive {
            request = request.header(header::CONNECTION, "close");
        }
        sender.ready().await?;
        let (head, body) = sender.send_request(request.body(body.into())?).await?.into_parts();
        let body = Limited::new(body, MAX_ANSWER).collect().await.map_err(|error| anyhow!(error))?.to_bytes();
        ensure!(head.status.is_success(), "HTTP {} {}", head.status, quote(&body));
        self.connection = self.keep_alive.then_some(sender);
        Ok(body)
    }
}

#[async_trait]
impl Device for Http {
    async fn send(&mut self, payload: &Bytes) -> anyhow::Result<()> {
        self.exchange(Method::POST, payload.clone()).await.map(drop)
    }
}
