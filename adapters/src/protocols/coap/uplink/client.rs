//! Confirmable exchanges with one server (RFC 7252, sections 4 and 5.2).
//!
//! The coap crate's client does not suit an uplink: it ignores an empty ACK, cannot change its block size, and reports
//! a 4.13 for a block as its own failure.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use coap_lite::{MessageClass, MessageType, Packet};
use tokio::{
    net::UdpSocket,
    time::{Instant, timeout_at},
};

use crate::{
    api::uplink::Fault,
    common::text::describe,
    net::{
        Remote, Traffic,
        dtls::{self, Session},
    },
    protocols::coap::{
        packet,
        retransmission::{ACK_TIMEOUT, Retransmission},
    },
};

/// A server remembers a message id for minutes, so the client moves to a new port before its ids repeat.
const IDS_FOR_ONE_PORT: u32 = 30_000;

pub struct Client {
    socket: UdpSocket,
    session: Option<Session>,
    next_id: u16,
    ids_used: u32,
    buffer: Vec<u8>,
}

fn secure_fault(error: dtls::Error) -> Fault {
    // A server with a different key cannot decrypt our last DTLS handshake flight, and does not reply.
    let advice = if matches!(error, dtls::Error::Closed) { "" } else { "; check psk" };
    Fault::outage(format!("{error}{advice}"))
}

impl Client {
    pub async fn open(remote: &Remote, psk: Option<&(Vec<u8>, Vec<u8>)>) -> Result<Self, Fault> {
        let address = remote.addresses().await?.into_iter().min_by_key(SocketAddr::is_ipv6);
        let address = address.ok_or_else(|| Fault::outage(format!("{} has no address", remote.host)))?;
        let any: SocketAddr =
            if address.is_ipv4() { (Ipv4Addr::UNSPECIFIED, 0).into() } else { (Ipv6Addr::UNSPECIFIED, 0).into() };
        let socket = UdpSocket::bind(any).await.map_err(|error| Fault::outage(describe(&error)))?;
        socket.connect(address).await.map_err(|error| Fault::outage(describe(&error)))?;
        let session = psk.map(|(identity, key)| Session::client(identity, key, Instant::now().into_std())).transpose();
        let session = session.map_err(secure_fault)?;
        let mut client =
            Self { socket, session, next_id: fastrand::u16(..), ids_used: 0, buffer: vec![0; 2 * dtls::MAX_PLAINTEXT] };
        while let Some(due) = client.session.as_ref().and_then(Session::next_timeout) {
            client.flush().await?;
            if timeout_at(due.into(), client.receive()).await.ok().transpose()?.is_none() {
                client
                    .session
                    .iter_mut()
                    .try_for_each(|session| session.on_timeout(Instant::now().into_std()))
                    .map_err(secure_fault)?;
            }
        }
        if client.session.is_none() {
            // A ping detects a closed port at once. Silence proves nothing, since not every server answers a ping.
            let id = client.take_id();
            client.send(&packet::empty(MessageType::Confirmable, id)).await?;
            timeout_at(Instant::now() + ACK_TIMEOUT / 2, client.receive()).await.ok().transpose()?;
        }
        Ok(client)
    }

    pub fn is_spent(&self) -> bool {
        self.ids_used >= IDS_FOR_ONE_PORT
    }

    /// Sends a request and returns the response. After an empty ACK, only the forwarder's time-out ends the wait.
    pub async fn exchange(&mut self, mut request: Packet) -> Result<Packet, Fault> {
        let (id, token) = (self.take_id(), crate::common::random::<8>());
        request.header.set_type(MessageType::Confirmable);
        request.header.message_id = id;
        request.set_token(token.into());
        let datagram = packet::encode(&request);
        let mut waits = Retransmission::default();
        let mut due = Some(Instant::now());
        loop {
            let packets = match due {
                Some(at) => timeout_at(at, self.receive()).await.ok().transpose()?,
                None => Some(self.receive().await?),
            };
            let Some(packets) = packets else {
                let wait = waits.next().ok_or_else(|| Fault::outage("timed out: the server acknowledges nothing"))?;
                self.send(&datagram).await?;
                due = Some(Instant::now() + wait);
                continue;
            };
            for answer in packets {
                let (kind, is_ours) = (answer.header.get_type(), answer.header.message_id == id);
                if kind == MessageType::Confirmable {
                    self.send(&packet::empty(MessageType::Acknowledgement, answer.header.message_id)).await?;
                }
                match (kind, answer.header.code) {
                    (MessageType::Reset, _) if is_ours => return Err(Fault::outage("the server has reset a request")),
                    (MessageType::Acknowledgement, MessageClass::Empty) if is_ours => due = None,
                    (_, code) if u8::from(code) >= 0x40 && answer.get_token() == token => return Ok(answer),
                    _ => {}
                }
            }
        }
    }

    pub async fn close(mut self) {
        self.session.iter_mut().for_each(Session::close);
        let _ = self.flush().await;
    }

    fn take_id(&mut self) -> u16 {
        (self.next_id, self.ids_used) = (self.next_id.wrapping_add(1), self.ids_used + 1);
        self.next_id
    }

    async fn send(&mut self, datagram: &[u8]) -> Result<(), Fault> {
        match &mut self.session {
            Some(session) => session.send(datagram).map_err(secure_fault)?,
            None => self.transmit(datagram).await?,
        }
        self.flush().await
    }

    async fn transmit(&mut self, datagram: &[u8]) -> Result<(), Fault> {
        let sent = self.socket.send(datagram).await.map_err(|error| Fault::outage(describe(&error)))?;
        Traffic::current().add_sent(sent);
        Ok(())
    }

    async fn flush(&mut self) -> Result<(), Fault> {
        while let Some(datagram) = self.session.as_mut().and_then(Session::poll_transmit) {
            self.transmit(&datagram).await?;
        }
        Ok(())
    }

    /// Returns the packets in the next datagram. Safe to cancel.
    async fn receive(&mut self) -> Result<Vec<Packet>, Fault> {
        // A closed port shows as an error, which does not make the socket readable.
        let interest = tokio::io::Interest::READABLE | tokio::io::Interest::ERROR;
        let read = self.socket.async_io(interest, || {
            self.socket.take_error()?.map_or_else(|| self.socket.try_recv(&mut self.buffer), Err)
        });
        let len = read.await.map_err(|error| Fault::outage(describe(&error)))?;
        Traffic::current().add_received(len);
        let plain = match &mut self.session {
            Some(session) => session.receive(&self.buffer[..len], Instant::now().into_std()).map_err(secure_fault)?,
            None => vec![self.buffer[..len].to_vec()],
        };
        Ok(plain.iter().filter_map(|bytes| Packet::from_bytes(bytes).ok()).collect())
    }
}
