//! CoAP, in blocks above 1,024 bytes. Nothing is sent twice: the relay loses nothing, and on a crowded link the
//! standard's timer would only add to the queue.

use std::time::Instant;

use anyhow::{Context, ensure};
use async_trait::async_trait;
use bytes::Bytes;
use coap_lite::{CoapOption, MessageClass, MessageType, Packet, RequestType};
use tokio::net::UdpSocket;
use waystation_adapters::{
    common::secrets::quote,
    net::dtls::Session,
    protocols::coap::packet::{self, Block},
};

use super::{Device, Endpoint, connect_udp};

pub struct Coap {
    socket: UdpSocket,
    session: Option<Session>,
    /// What all requests have in common.
    request: Packet,
    next_id: u16,
    buffer: Vec<u8>,
}

impl Coap {
    pub async fn connect(to: &Endpoint, topic: &str, confirmable: bool) -> anyhow::Result<Self> {
        let (mut request, mut session) = (Packet::new(), None);
        request.header.code = MessageClass::Request(RequestType::Post);
        request.header.set_type(if confirmable { MessageType::Confirmable } else { MessageType::NonConfirmable });
        request.set_option(
            CoapOption::UriPath,
            to.path_or(topic).trim_start_matches('/').split('/').map(Vec::from).collect(),
        );
        if to.site.is_secure() {
            let login = to.site.login().and_then(|(identity, key)| Some((identity, hex::decode(key).ok()?)));
            let (identity, key) = login.context("DTLS needs a key; write coaps://IDENTITY:HEXKEY@HOST")?;
            session = Some(Session::client(identity.as_bytes(), &key, Instant::now())?);
        } else if let Some((user, password)) = to.site.login() {
            request
                .set_option(CoapOption::UriQuery, [format!("u={user}").into(), format!("p={password}").into()].into());
        }
        let socket = connect_udp(to.address().await?).await?;
        let mut client = Self { socket, session, request, next_id: fastrand::u16(..), buffer: vec![0; 4096] };
        while client.session.as_ref().is_some_and(|session| !session.is_established()) {
            client.flush().await?;
            client.read().await?;
        }
        Ok(client)
    }

    async fn write(&mut self, datagram: &[u8]) -> anyhow::Result<()> {
        match &mut self.session {
            Some(session) => session.send(datagram)?,
            None => _ = self.socket.send(datagram).await?,
        }
        self.flush().await
    }

    async fn flush(&mut self) -> anyhow::Result<()> {
        while let Some(datagram) = self.session.as_mut().and_then(Session::poll_transmit) {
            self.socket.send(&datagram).await?;
        }
        Ok(())
    }

    async fn read(&mut self) -> anyhow::Result<Vec<Vec<u8>>> {
        let len = self.socket.recv(&mut self.buffer).await?;
        Ok(match &mut self.session {
            Some(session) => session.receive(&self.buffer[..len], Instant::now())?,
            None => vec![self.buffer[..len].into()],
        })
    }

    async fn exchange(&mut self, mut request: Packet) -> anyhow::Result<Packet> {
        self.next_id = self.next_id.wrapping_add(1);
        request.header.message_id = self.next_id;
        request.set_token(self.next_id.to_be_bytes().into());
        self.write(&packet::encode(&request)).await?;
        loop {
            for answer in self.read().await?.iter().filter_map(|bytes| Packet::from_bytes(bytes).ok()) {
                if answer.header.get_type() == MessageType::Confirmable {
                    self.write(&packet::empty(MessageType::Acknowledgement, answer.header.message_id)).await?;
                }
                if answer.get_token() == request.get_token() {
                    return Ok(answer);
                }
            }
        }
    }
}

#[async_trait]
impl Device for Coap {
    async fn send(&mut self, payload: &Bytes) -> anyhow::Result<()> {
        let (size, blocks) = (Block::MAX_SIZE, payload.len().div_ceil(Block::MAX_SIZE));
        for (number, block) in payload.chunks(size).enumerate() {
            let mut request = self.request.clone();
            request.payload = block.into();
            if blocks > 1 {
                Block { number, more: number + 1 < blocks, size }.put(&mut request, CoapOption::Block1);
            }
            let answer = self.exchange(request).await?;
            ensure!(u8::from(answer.header.code) >> 5 == 2, "CoAP {} {}", answer.header.code, quote(&answer.payload));
        }
        Ok(())
    }
}
