//! MQTT 3.1.1. Packets are parsed in place, since the client must be cheaper than the fastest broker.

use std::collections::VecDeque;

use anyhow::{Context, bail, ensure};
use async_trait::async_trait;
use bytes::{Buf, Bytes};
use waystation_adapters::{
    net::Duplex,
    protocols::mqtt::{
        client::{Wire, packet_id},
        codec::{
            Ack, PublishOut, Version,
            client::{self, Hello},
            write_ack,
        },
    },
};
use waystation_store::{Hints, wire::Reader};

use super::{Device, Echo, Endpoint, MAX_ANSWER, lost, unique_name};

const KEEP_ALIVE: u16 = 7200;
const MAX_ECHOES: usize = 64;

pub struct Mqtt {
    pub wire: Duplex,
    topic: String,
    hints: Hints,
    pub sent: u64,
    /// Acknowledged QoS 1 and 2 messages. Acknowledgements come in order [MQTT-4.6.0-2], and each id is checked.
    pub acknowledged: u64,
    /// CONNACK, SUBACK and PINGRESP.
    answers: u64,
    echoes: VecDeque<Bytes>,
}

/// The first byte and the body of the first packet, if all of it is there.
fn split<'a>(input: &mut &'a [u8]) -> anyhow::Result<Option<(u8, &'a [u8])>> {
    let mut len = 0;
    for (at, byte) in input.iter().enumerate().skip(1) {
        len |= usize::from(byte & 0x7f) << (7 * (at - 1));
        ensure!(len <= MAX_ANSWER && at < 4, "the server does not speak MQTT, or sends a packet above 1 MiB");
        if *byte < 0x80 {
            let (first, Some((body, rest))) = (input[0], input[at + 1..].split_at_checked(len)) else { break };
            *input = rest;
            return Ok(Some((first, body)));
        }
    }
    Ok(None)
}

/// Connects, and leaves a CONNECT to be written.
pub async fn greet(to: &Endpoint, version: Version) -> anyhow::Result<Wire> {
    let login = to.site.login();
    let hello = Hello::clean(version, login.as_ref(), KEEP_ALIVE, MAX_ANSWER as u32);
    Ok(Wire::open(to.connect().await?, &Hello { client_id: &unique_name(), ..hello }))
}

impl Mqtt {
    pub async fn connect(to: &Endpoint) -> anyhow::Result<Self> {
        let wire = greet(to, Version::V311).await?.bytes;
        let (topic, hints, echoes) = Default::default();
        let mut client = Self { wire, topic, hints, sent: 0, acknowledged: 0, answers: 0, echoes };
        client.answer().await.map(|()| client)
    }

    pub fn publishing(self, topic: &str, qos: u8) -> Self {
        Self { topic: topic.into(), hints: Hints { qos, ..Hints::default() }, ..self }
    }

    pub async fn subscribed(mut self, filter: &str, qos: u8) -> anyhow::Result<Self> {
        client::write_subscribe(&mut self.wire.output, Version::V311, u16::MAX, filter, qos);
        self.answer().await.map(|()| self)
    }

    /// Buffers a PUBLISH, which the next [`Self::turn`] or [`Self::flush`] writes.
    pub fn publish(&mut self, payload: &[u8]) {
        let publish = PublishOut::new(&self.topic, payload, &self.hints, packet_id(self.sent));
        publish.write(&mut self.wire.output, Version::V311, usize::MAX);
        self.sent += 1;
    }

    pub fn unacknowledged(&self) -> u64 {
        if self.hints.qos == 0 { 0 } else { self.sent - self.acknowledged }
    }

    pub async fn flush(&mut self) -> anyhow::Result<()> {
        while !self.wire.output.is_empty() {
            self.wire.turn(false).await.map_err(lost)?;
        }
        Ok(())
    }

    /// Writes, and handles what one read brings. It is safe to cancel.
    pub async fn turn(&mut self, mut receive: impl FnMut(&[u8])) -> anyhow::Result<()> {
        self.wire.turn(self.wire.output.len() < 16 * MAX_ANSWER).await.map_err(lost)?;
        let (mut input, out) = (&self.wire.input[..], &mut self.wire.output);
        while let Some((first, body)) = split(&mut input)? {
            match (first, body) {
                (0x30..=0x3f, _) => {
                    let mut body = Reader(body);
                    let topic = body.short().and_then(|len| body.take(len.into()));
                    topic.ok().context("the server has sent a malformed PUBLISH")?;
                    if first & 6 != 0 {
                        write_ack(out, Version::V311, Ack::PubAck, body.short().unwrap_or(0), 0);
                    }
                    receive(body.rest());
                }
                (0x40 | 0x70, &[high, low]) => {
                    let expected =
                        self.acknowledged < self.sent && packet_id(self.acknowledged).to_be_bytes() == [high, low];
                    ensure!(expected, "the server has passed over a message, or acknowledges out of order");
                    self.acknowledged += 1;
                }
                (0x50, &[high, low]) => write_ack(out, Version::V311, Ack::PubRel, u16::from_be_bytes([high, low]), 0),
                (0x20, [_, 0]) | (0x90, [_, _, 0..=2]) | (0xd0, []) => self.answers += 1,
                (0x20, [_, 4 | 5]) => bail!("not authorized; put USER:PASSWORD@ in the URL"),
                (0x20, _) => bail!("the server refuses the connection"),
                (0x90, _) => bail!("the server refuses the subscription"),
                _ => bail!("the server does not speak MQTT 3.1.1"),
            }
        }
        let handled = self.wire.input.len() - input.len();
        self.wire.input.advance(handled);
        Ok(())
    }

    pub async fn ping(&mut self) -> anyhow::Result<()> {
        self.wire.output.extend_from_slice(&client::PING);
        self.answer().await
    }

    /// Sends DISCONNECT, if the socket has room for it.
    pub fn leave(mut self) {
        self.wire.output.extend_from_slice(&client::DISCONNECT);
        let _ = futures_util::FutureExt::now_or_never(tokio::task::unconstrained(self.flush()));
    }

    async fn turn_keeping_echoes(&mut self) -> anyhow::Result<()> {
        let mut echoes = std::mem::take(&mut self.echoes);
        self.turn(|payload| echoes.extend((echoes.len() < MAX_ECHOES).then(|| Bytes::copy_from_slice(payload))))
            .await?;
        self.echoes = echoes;
        Ok(())
    }

    async fn answer(&mut self) -> anyhow::Result<()> {
        let before = self.answers;
        while self.answers == before {
            self.turn_keeping_echoes().await?;
        }
        Ok(())
    }
}

#[async_trait]
impl Device for Mqtt {
    async fn send(&mut self, payload: &Bytes) -> anyhow::Result<()> {
        self.publish(payload);
        if self.hints.qos == 0 {
            return self.ping().await;
        }
        while self.unacknowledged() > 0 {
            self.turn_keeping_echoes().await?;
        }
        Ok(())
    }
}

#[async_trait]
impl Echo for Mqtt {
    async fn receive(&mut self) -> anyhow::Result<Bytes> {
        loop {
            match self.echoes.pop_front() {
                Some(payload) => return Ok(payload),
                None => self.turn_keeping_echoes().await?,
            }
        }
    }
}
