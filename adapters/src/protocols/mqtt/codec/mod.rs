//! MQTT packets.
//!
//! PUBLISH and its acknowledgements are the hot path, and are sliced straight from the read buffer.
//! CONNECT and DISCONNECT are ours because rumqttd gets them wrong. The rest is rumqttd's, behind `guard`.
//! `client` has the other side of each exchange, for the uplink.

pub mod client;
mod connect;
mod guard;
mod properties;
mod publish;

use bytes::{BufMut, Bytes, BytesMut};
use bytestring::ByteString;
use waystation_store::wire::{Malformed, Reader};

use self::properties::{Place, Properties};
pub use self::{
    connect::Connect,
    guard::{Welcome, write_connack, write_suback, write_unsuback},
    publish::{Publish, PublishOut, write_burst},
};
use crate::api::sessions::SubscribeOptions;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Version {
    V31,
    V311,
    V5,
}

/// MQTT 5 reason codes (section 2.4).
pub mod reason {
    pub const SUCCESS: u8 = 0x00;
    pub const NO_SUBSCRIBERS: u8 = 0x10;
    pub const UNSPECIFIED: u8 = 0x80;
    pub const MALFORMED: u8 = 0x81;
    pub const PROTOCOL_ERROR: u8 = 0x82;
    pub const IMPLEMENTATION: u8 = 0x83;
    pub const BAD_VERSION: u8 = 0x84;
    pub const BAD_CLIENT_ID: u8 = 0x85;
    pub const BAD_LOGIN: u8 = 0x86;
    pub const NOT_AUTHORIZED: u8 = 0x87;
    pub const UNAVAILABLE: u8 = 0x88;
    pub const BUSY: u8 = 0x89;
    pub const SHUTTING_DOWN: u8 = 0x8b;
    pub const BAD_AUTH_METHOD: u8 = 0x8c;
    pub const KEEP_ALIVE: u8 = 0x8d;
    pub const TAKEN_OVER: u8 = 0x8e;
    pub const BAD_TOPIC: u8 = 0x90;
    pub const ID_NOT_FOUND: u8 = 0x92;
    pub const RECEIVE_MAXIMUM: u8 = 0x93;
    pub const BAD_ALIAS: u8 = 0x94;
    pub const TOO_LARGE: u8 = 0x95;
    pub const QUOTA: u8 = 0x97;
    pub const BAD_PAYLOAD: u8 = 0x99;
    pub const NO_RETAIN: u8 = 0x9a;
    pub const BAD_QOS: u8 = 0x9b;
}

/// Why a client loses its connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("{what}")]
pub struct Violation {
    pub code: u8,
    pub what: &'static str,
}

impl Violation {
    pub const fn malformed(what: &'static str) -> Self {
        Self { code: reason::MALFORMED, what }
    }

    pub const fn protocol(what: &'static str) -> Self {
        Self { code: reason::PROTOCOL_ERROR, what }
    }
}

impl From<Malformed> for Violation {
    fn from(_: Malformed) -> Self {
        Self::malformed("a malformed packet: it ends before its fields do")
    }
}

/// The first bytes of the packets that carry only an id and a reason.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ack {
    PubAck = 0x40,
    PubRec = 0x50,
    PubRel = 0x62,
    PubComp = 0x70,
}

/// What a client may send after CONNECT.
#[derive(Debug, PartialEq, Eq)]
#[expect(clippy::large_enum_variant, reason = "PUBLISH is the common one, and a box would cost each an allocation")]
pub enum Packet {
    Publish(Publish),
    Ack { kind: Ack, id: u16, code: u8 },
    Subscribe { id: u16, filters: Vec<(String, SubscribeOptions)> },
    Unsubscribe { id: u16, filters: Vec<String> },
    Ping,
    Disconnect { code: u8, expiry: Option<u32> },
}

/// One whole packet, not yet decoded.
pub struct Frame {
    bytes: Bytes,
    header_len: usize,
}

impl Frame {
    /// Takes the first packet off `input`, if all of it is there. An oversized one is refused by its header.
    pub fn split(input: &mut BytesMut, max_len: usize) -> Result<Option<Self>, Violation> {
        let mut rest = Reader(input.get(1..).unwrap_or_default());
        if rest.0.len() < 4 && rest.0.iter().all(|byte| byte & 0x80 != 0) {
            return Ok(None);
        }
        let body_len = read_length(&mut rest)?;
        let header_len = input.len() - rest.0.len();
        if header_len + body_len > max_len {
            return Err(Violation { code: reason::TOO_LARGE, what: "a packet too large for limits.message_size" });
        }
        let whole = rest.0.len() >= body_len;
        Ok(whole.then(|| Self { bytes: input.split_to(header_len + body_len).freeze(), header_len }))
    }

    pub fn first_byte(&self) -> u8 {
        self.bytes[0]
    }

    pub fn body(&self) -> Reader<'_> {
        Reader(&self.bytes[self.header_len..])
    }

    pub fn decode(&self, version: Version) -> Result<Packet, Violation> {
        // MQTT 3.1 calls the flags of all but PUBLISH unused, or allows DUP in them, and old clients set them.
        let first = match self.first_byte() & 0xf0 {
            kind @ (0x60 | 0x80 | 0xa0) if version == Version::V31 => kind | 2,
            kind if version == Version::V31 => kind,
            _ => self.first_byte(),
        };
        match first {
            0x30..=0x3f => Publish::decode(self, version).map(Packet::Publish),
            0x40 => self.ack(Ack::PubAck, version),
            0x50 => self.ack(Ack::PubRec, version),
            0x62 => self.ack(Ack::PubRel, version),
            0x70 => self.ack(Ack::PubComp, version),
            0x82 | 0xa2 => guard::read_subscription(&self.bytes, version),
            0xc0 if self.body().is_empty() => Ok(Packet::Ping),
            0xe0 => {
                let (code, properties) = self.reason(self.body(), version, Place::Disconnect)?;
                Ok(Packet::Disconnect { code, expiry: properties.session_expiry })
            }
            0x10 => Err(Violation::protocol("a second CONNECT")),
            0xf0 if version == Version::V5 => Err(Violation::protocol("AUTH, though no method was agreed")),
            _ => Err(Violation::malformed("a malformed packet: no client may send this type with these flags")),
        }
    }

    fn ack(&self, kind: Ack, version: Version) -> Result<Packet, Violation> {
        let mut body = self.body();
        Ok(Packet::Ack { kind, id: read_id(&mut body)?, code: self.reason(body, version, Place::Ack)?.0 })
    }

    /// MQTT 5 may leave out the properties, or the reason too.
    fn reason(&self, mut body: Reader<'_>, version: Version, place: Place) -> Result<(u8, Properties), Violation> {
        let present = |body: &Reader<'_>| version == Version::V5 && !body.is_empty();
        let code = if present(&body) { body.byte()? } else { reason::SUCCESS };
        let properties =
            if present(&body) { Properties::decode(&mut body, &self.bytes, place)? } else { Properties::default() };
        expect_end(body).map(|()| (code, properties))
    }
}

pub fn starts_with_publish(input: &[u8]) -> bool {
    matches!(input, [0x30..=0x3f, ..])
}

pub fn write_ack(out: &mut BytesMut, version: Version, kind: Ack, id: u16, code: u8) {
    let [high, low] = id.to_be_bytes();
    if version == Version::V5 && code != reason::SUCCESS {
        out.put_slice(&[kind as u8, 3, high, low, code]);
    } else {
        out.put_slice(&[kind as u8, 2, high, low]);
    }
}

/// Before MQTT 5 a server can only close the connection.
pub fn write_disconnect(out: &mut BytesMut, version: Version, code: u8) {
    if version == Version::V5 {
        out.put_slice(&[0xe0, 2, code, 0]);
    }
}

pub fn write_pong(out: &mut BytesMut) {
    out.put_slice(&[0xd0, 0]);
}

/// A variable byte integer.
fn read_length(input: &mut Reader<'_>) -> Result<usize, Violation> {
    let mut value = 0;
    for shift in [0, 7, 14, 21] {
        let byte = input.byte()?;
        value |= usize::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Ok(value);
        }
    }
    Err(Violation::malformed("a malformed packet: a length of more than four bytes"))
}

fn write_length(out: &mut impl BufMut, mut value: usize) {
    while value >= 0x80 {
        out.put_u8(value as u8 | 0x80);
        value >>= 7;
    }
    out.put_u8(value as u8);
}

fn read_id(input: &mut Reader<'_>) -> Result<u16, Violation> {
    Some(input.short()?).filter(|id| *id != 0).ok_or(Violation::protocol("packet id 0"))
}

fn read_binary(input: &mut Reader<'_>, whole: &Bytes) -> Result<Bytes, Violation> {
    let len = input.short()?;
    Ok(whole.slice_ref(input.take(len.into())?))
}

fn read_text(input: &mut Reader<'_>, whole: &Bytes) -> Result<ByteString, Violation> {
    let text = ByteString::try_from(read_binary(input, whole)?).ok().filter(|text| !text.contains('\0'));
    text.ok_or(Violation::malformed("a malformed packet: a string that is not UTF-8, or holds NUL"))
}

fn write_binary(out: &mut impl BufMut, bytes: &[u8]) {
    let len = u16::try_from(bytes.len()).unwrap_or(u16::MAX);
    out.put_u16(len);
    out.put_slice(&bytes[..len.into()]);
}

fn expect_end(input: Reader<'_>) -> Result<(), Violation> {
    if input.is_empty() { Ok(()) } else { Err(Violation::malformed("a malformed packet: bytes after its last field")) }
}

#[cfg(test)]
mod tests;
