//! STOMP 1.2, with a `RECEIPT` frame as the acknowledgement of each message.

use anyhow::{anyhow, bail};
use async_trait::async_trait;
use bytes::Bytes;
use waystation_adapters::{
    common::secrets::quote,
    net::Duplex,
    protocols::stomp::codec::{self, Decoder},
};

use super::{Device, Echo, Endpoint, MAX_ANSWER, lost};

pub struct Stomp {
    wire: Duplex,
    decoder: Decoder,
    destination: String,
    sent: u64,
    /// The last message that has come, if it has not been taken.
    echo: Option<Bytes>,
}

impl Stomp {
    pub async fn connect(to: &Endpoint, destination: &str) -> anyhow::Result<Self> {
        let (wire, decoder, login) = (Duplex::new(to.connect().await?), Decoder::new(MAX_ANSWER), to.site.login());
        let mut client = Self { wire, decoder, destination: destination.into(), sent: 0, echo: None };
        let login = login.iter().flat_map(|(user, password)| [("login", user.as_str()), ("passcode", password)]);
        let headers = [("accept-version", "1.2"), ("host", "/")].into_iter().chain(login);
        codec::write(&mut client.wire.output, "CONNECT", headers, b"");
        client.expect("CONNECTED").await.map(|()| client)
    }

    pub async fn subscribed(mut self) -> anyhow::Result<Self> {
        let headers = [("id", "0"), ("destination", &self.destination), ("receipt", "0")];
        codec::write(&mut self.wire.output, "SUBSCRIBE", headers, b"");
        self.expect("RECEIPT").await.map(|()| self)
    }

    async fn expect(&mut self, command: &str) -> anyhow::Result<()> {
        loop {
            let next = self.decoder.next(&mut self.wire.input).map_err(|what| anyhow!("the server has sent {what}"))?;
            let Some(frame) = next else {
                self.wire.turn(true).await.map_err(lost)?;
                continue;
            };
            match frame.command.as_str() {
                "ERROR" => bail!("the server says: {}", quote(frame.header("message").unwrap_or_default().as_bytes())),
                "MESSAGE" => self.echo = Some(frame.body),
                _ => {}
            }
            if frame.command == command {
                return Ok(());
            }
        }
    }
}

#[async_trait]
impl Device for Stomp {
    async fn send(&mut self, payload: &Bytes) -> anyhow::Result<()> {
        self.sent += 1;
        let headers =
            [("destination", &*self.destination), ("persistent", "true"), ("receipt", &self.sent.to_string())];
        codec::write(&mut self.wire.output, "SEND", headers, payload);
        self.expect("RECEIPT").await
    }
}

#[async_trait]
impl Echo for Stomp {
    async fn receive(&mut self) -> anyhow::Result<Bytes> {
        if self.echo.is_none() {
            self.expect("MESSAGE").await?;
        }
        Ok(self.echo.take().unwrap_or_default())
    }
}
