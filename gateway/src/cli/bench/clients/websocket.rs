//! The gateway's JSON WebSocket. From another server, any frame in answer counts as the acknowledgement.

use anyhow::{Context, ensure};
use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{SinkExt, StreamExt};
use tokio_tungstenite::{
    WebSocketStream, client_async,
    tungstenite::{Message, client::IntoClientRequest},
};
use waystation_adapters::{common::secrets::quote, net::Stream};

use super::{Device, Endpoint, http::request_to};

pub struct WebSocket {
    socket: WebSocketStream<Box<dyn Stream>>,
    topic: String,
    sent: u64,
}

impl WebSocket {
    pub async fn connect(to: &Endpoint, topic: &str) -> anyhow::Result<Self> {
        let mut request = format!("ws://host{}", to.path_or("/ws")).into_client_request()?;
        request.headers_mut().extend(request_to(to).body(())?.into_parts().0.headers);
        Ok(Self { socket: client_async(request, to.connect().await?).await?.0, topic: topic.into(), sent: 0 })
    }
}

#[async_trait]
impl Device for WebSocket {
    async fn send(&mut self, payload: &Bytes) -> anyhow::Result<()> {
        self.sent += 1;
        let frame = format!(r#"{{"id":{},"publish":"{}","data":{}}}"#, self.sent, self.topic, str::from_utf8(payload)?);
        self.socket.send(Message::text(frame)).await?;
        loop {
            let answer = self.socket.next().await.context("the server has closed the connection")??;
            if answer.is_text() || answer.is_binary() {
                let answer = answer.into_data();
                ensure!(!answer.starts_with(br#"{"nack""#), "the server refuses a message: {}", quote(&answer));
                return Ok(());
            }
        }
    }
}
