//! A connection as the broker's packets.

use std::{
    io::ErrorKind,
    ops::{Deref, DerefMut},
};

use super::reasons::Ending;
use crate::{
    listener::Stream,
    mqtt::codec::client::{Decoder, Reply},
    uplink::{Duplex, Remote},
};

pub struct Wire {
    pub bytes: Duplex,
    decoder: Decoder,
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
    pub fn new(stream: Box<dyn Stream>, decoder: Decoder) -> Self {
        Self { bytes: Duplex::new(stream), decoder }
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
