//! A client's connection to a broker. The uplink and the commands `pub`, `sub`, `replay` and `bench` all use it.

use std::{
    fmt,
    io::ErrorKind,
    ops::{Deref, DerefMut},
    time::Duration,
};

use super::codec::{
    Version,
    client::{DISCONNECT, Decoder, Granted, Hello, Reason, Reply},
};
use crate::net::{Duplex, Fault, Remote, Stream};

pub struct Wire {
    pub bytes: Duplex,
    decoder: Decoder,
}

/// How a connection ended.
#[derive(Debug, Clone)]
pub enum Ending {
    /// The peer closed it, with no reason or with one that a message may have caused.
    HungUp(Option<Reason>),
    Fault(Fault),
}

impl Ending {
    pub fn outage(cause: impl fmt::Display) -> Self {
        Self::Fault(Fault::outage(cause))
    }

    pub fn into_fault(self) -> Fault {
        match self {
            Self::HungUp(None) => Fault::outage("the broker closed the connection"),
            Self::HungUp(Some(why)) => Fault::outage(format!("the broker closed the connection: {why}")),
            Self::Fault(fault) => fault,
        }
    }
}

impl fmt::Display for Ending {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.clone().into_fault().fmt(f)
    }
}

impl std::error::Error for Ending {}

/// The packet id of a connection's message with this number, counting from 0.
pub fn packet_id(number: u64) -> u16 {
    (number % 65_535) as u16 + 1
}

impl<'a> Hello<'a> {
    /// A clean session with no will and no client id, so the device list shows the client once across reconnects.
    pub fn clean(version: Version, login: Option<&'a (String, String)>, keep_alive: u16, max_packet: u32) -> Self {
        Self {
            version,
            bridge: false,
            client_id: "",
            login,
            keep_alive,
            persistent: false,
            will: None,
            retain_will: false,
            receive_maximum: u16::MAX,
            max_packet,
        }
    }
}

impl Deref for Wire {
    type Target = Duplex;

    fn deref(&self) -> &Duplex {
        &self.bytes
    }
}

impl DerefMut for Wire {
    fn deref_mut(&mut self) -> &mut Duplex {
        &mut self.bytes
    }
}

impl Wire {
    /// The CONNECT is written by the first [`Self::turn`].
    pub fn open(stream: Box<dyn Stream>, hello: &Hello<'_>) -> Self {
        let mut bytes = Duplex::new(stream);
        hello.write(&mut bytes.output);
        Self { bytes, decoder: Decoder::new(hello.version, hello.max_packet as usize) }
    }

    /// Waits for the broker to accept the connection, or to refuse it.
    pub async fn log_in(&mut self) -> Result<Result<Granted, Reason>, Ending> {
        match self.reply().await? {
            Reply::Connack(answer) => Ok(answer),
            Reply::Disconnect(why) => Ok(Err(why)),
            _ => Err(Ending::outage("the far end does not answer as an MQTT broker; check the URL")),
        }
    }

    /// Sends DISCONNECT, and waits up to a second for the broker to close.
    pub async fn disconnect(mut self) {
        self.bytes.output.extend(DISCONNECT);
        let _ = tokio::time::timeout(Duration::from_secs(1), self.bytes.close()).await;
    }

    /// The next packet among those that have been read.
    pub fn take(&mut self) -> Result<Option<Reply>, Ending> {
        self.decoder
            .next(&mut self.bytes.input)
            .map_err(|violation| Ending::outage(format!("the broker sent {violation}")))
    }

    /// See [`Duplex::turn`].
    pub async fn turn(&mut self, reading: bool) -> Result<(), Ending> {
        self.bytes.turn(reading).await.map_err(|error| match error.kind() {
            ErrorKind::ConnectionReset | ErrorKind::BrokenPipe | ErrorKind::UnexpectedEof => Ending::HungUp(None),
            _ => Ending::Fault(Remote::fault(&error)),
        })
    }

    /// Writes, and waits for the next packet. It is safe to cancel.
    pub async fn reply(&mut self) -> Result<Reply, Ending> {
        loop {
            match self.take()? {
                Some(reply) => return Ok(reply),
                None => self.turn(true).await?,
            }
        }
    }
}
