//! A bundle that its station has signed for the hub. A train cannot change it, and passes it on whole as one message.

use waystation_store::{
    Fields, Priority,
    wire::{Malformed, Put, Reader},
};

use super::bundle;
use crate::api::{fleet::SIGNED_BUNDLE, handover::Broker};

/// A plain bundle starts with zstd's 0x28.
const MARK: u8 = b'S';
const SIGNATURE_BYTES: usize = 64;

pub struct SignedBundle<'a> {
    pub station: &'a str,
    pub signature: &'a [u8],
    pub bundle: &'a [u8],
}

pub(super) fn wrap(priority: Priority, signature: &[u8], bundle: &[u8]) -> Vec<u8> {
    [&[MARK, priority as u8], signature, bundle].concat()
}

/// The message that carries these bytes to the hub, if they are a signed bundle.
pub(super) fn as_message(broker: &Broker, station: &str, bytes: &[u8]) -> Option<Fields> {
    let [MARK, priority, signed @ ..] = bytes else { return None };
    let mut payload = Vec::new();
    payload.blob(station);
    payload.extend_from_slice(signed);
    let mut message = Fields {
        // Under an id of this gateway's own, it would be taken for a message that has come round in a ring.
        id: broker.node.run.next(u8::MAX - 1).derived(SIGNED_BUNDLE),
        origin: broker.node.name.clone(),
        topic: SIGNED_BUNDLE.into(),
        time: (broker.node.wall_clock)(),
        payload: payload.into(),
        ..Fields::default()
    };
    message.hints.set_priority(Priority::try_from(*priority).ok()?);
    Some(message)
}

impl<'a> SignedBundle<'a> {
    pub fn read(payload: &'a [u8]) -> Result<Self, Malformed> {
        let input = &mut Reader(payload);
        Ok(Self { station: input.text()?, signature: input.take(SIGNATURE_BYTES)?, bundle: input.rest() })
    }

    /// Its messages, and the most hops that any has made.
    pub fn unpack(&self, broker: &Broker) -> Result<(Vec<Fields>, u32), String> {
        bundle::unpack_with_hops(self.bundle, bundle::max_weight(broker)).map_err(|error| error.to_string())
    }
}
