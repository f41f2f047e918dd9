//! A client's side of the packets: what the uplink writes, and what a broker answers.

use bytes::{Buf, BufMut, BytesMut};
use bytestring::ByteString;
use waystation_store::wire::Reader;

use super::{
    Frame, Publish, Version, Violation,
    connect::{CLEAN, GATEWAY, PASSWORD, USER, WILL, WILL_RETAIN},
    properties::{self, Place, Properties},
    read_id, read_length, reason, write_binary, write_length,
};

pub const PING: [u8; 2] = [0xc0, 0];
pub const DISCONNECT: [u8; 2] = [0xe0, 0];
/// Subscription options. All but the first are MQTT 5's.
pub const QOS_1: u8 = 0x01;
pub const NO_LOCAL: u8 = 0x04;
pub const RETAIN_AS_PUBLISHED: u8 = 0x08;
pub const RETAINED_IF_NEW: u8 = 0x10;

/// A CONNECT to be written.
#[derive(Clone, Copy)]
pub struct Hello<'a> {
    pub version: Version,
    /// Sets Mosquitto's bridge flag, which gives MQTT 3.1.1 the No Local and Retain As Published options.
    pub bridge: bool,
    pub client_id: &'a str,
    pub login: Option<&'a (String, String)>,
    pub keep_alive: u16,
    /// The session never expires.
    pub persistent: bool,
    /// The will's topic and payload. The will has QoS 1.
    pub will: Option<(&'a str, &'a [u8])>,
    pub retain_will: bool,
    pub receive_maximum: u16,
    pub max_packet: u32,
}

/// The negotiated limits in a CONNACK, with the standard's defaults for those that it omits.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Granted {
    pub session_present: bool,
    pub receive_maximum: u16,
    pub max_packet: usize,
    pub keep_alive: Option<u16>,
    /// In seconds, if the broker does not grant the one that was asked for.
    pub session_expiry: Option<u32>,
    pub qos_1: bool,
    pub retain: bool,
    /// The broker has said that it is another gateway.
    pub is_gateway: bool,
}

/// An MQTT 5 reason code, to which MQTT 3 return codes are translated, and the broker's reason string.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Reason {
    pub code: u8,
    pub words: Option<ByteString>,
}

/// What a broker may send to a client that keeps to QoS 1.
#[derive(Debug, PartialEq, Eq)]
#[expect(clippy::large_enum_variant, reason = "each is handled as soon as it is read")]
pub enum Reply {
    Connack(Result<Granted, Reason>),
    Publish(Publish),
    /// A PUBLISH that cannot be accepted. `id` is zero at QoS 0.
    Unreadable {
        id: u16,
        topic: String,
        cause: &'static str,
    },
    PubAck {
        id: u16,
        reason: Reason,
    },
    /// For a SUBSCRIBE with one filter.
    SubAck {
        id: u16,
        code: u8,
    },
    UnsubAck,
    Pong,
    Disconnect(Reason),
}

/// Decodes packets from a stream, and skips an oversized PUBLISH without buffering it.
pub struct Decoder {
    version: Version,
    max_len: usize,
    /// The bytes of an oversized PUBLISH that are still to be skipped.
    skipping: usize,
}

impl Hello<'_> {
    pub fn write(&self, out: &mut BytesMut) {
        let (v5, mut body) = (self.version == Version::V5, Vec::new());
        let (user, password) = self.login.map(|(user, password)| (user.as_bytes(), password.as_bytes())).unzip();
        let password = password.filter(|password| !password.is_empty());
        let bit = |set: bool, flag: u8| if set { flag } else { 0 };
        let flags = bit(!self.persistent, CLEAN)
            | bit(self.will.is_some(), WILL | QOS_1 << 3 | bit(self.retain_will, WILL_RETAIN))
            | bit(user.is_some(), USER)
            | bit(password.is_some(), PASSWORD);
        write_binary(&mut body, b"MQTT");
        body.put_slice(&[if v5 { 5 } else { 4 | bit(self.bridge, 0x80) }, flags]);
        body.put_u16(self.keep_alive);
        if v5 {
            let mut list = vec![properties::SESSION_EXPIRY];
            list.put_u32(if self.persistent { u32::MAX } else { 0 });
            list.put_u8(properties::RECEIVE_MAXIMUM);
            list.put_u16(self.receive_maximum);
            list.put_u8(properties::MAX_PACKET);
            list.put_u32(self.max_packet);
            properties::write_user_property(&mut list, GATEWAY, env!("CARGO_PKG_VERSION"));
            write_length(&mut body, list.len());
            body.put_slice(&list);
        }
        write_binary(&mut body, self.client_id.as_bytes());
        if let Some((topic, payload)) = self.will {
            body.extend(v5.then_some(0));
            write_binary(&mut body, topic.as_bytes());
            write_binary(&mut body, payload);
        }
        [user, password].into_iter().flatten().for_each(|field| write_binary(&mut body, field));
        write_packet(out, 0x10, &body);
    }
}

pub fn write_subscribe(out: &mut BytesMut, version: Version, id: u16, filter: &str, options: u8) {
    let mut body = start(version, id);
    write_binary(&mut body, filter.as_bytes());
    body.put_u8(if version == Version::V5 { options } else { options & 3 });
    write_packet(out, 0x82, &body);
}

pub fn write_unsubscribe(out: &mut BytesMut, version: Version, id: u16, filters: impl IntoIterator<Item: AsRef<str>>) {
    let mut body = start(version, id);
    filters.into_iter().for_each(|filter| write_binary(&mut body, filter.as_ref().as_bytes()));
    write_packet(out, 0xa2, &body);
}

/// A packet id, and no properties.
fn start(version: Version, id: u16) -> Vec<u8> {
    id.to_be_bytes().into_iter().chain((version == Version::V5).then_some(0)).collect()
}

fn write_packet(out: &mut BytesMut, first: u8, body: &[u8]) {
    out.put_u8(first);
    write_length(out, body.len());
    out.put_slice(body);
}

impl Decoder {
    pub fn new(version: Version, max_len: usize) -> Self {
        Self { version, max_len, skipping: 0 }
    }

    /// The first packet of `input`, if enough of it is there.
    pub fn next(&mut self, input: &mut BytesMut) -> Result<Option<Reply>, Violation> {
        let skipped = self.skipping.min(input.len());
        input.advance(skipped);
        self.skipping -= skipped;
        match Frame::split(input, self.max_len) {
            Ok(frame) => frame.map(|frame| self.decode(&frame)).transpose(),
            Err(Violation { code: reason::TOO_LARGE, .. }) if super::starts_with_publish(input) => {
                let mut rest = Reader(input);
                let (first, body_len) = (rest.byte()?, read_length(&mut rest)?);
                let Ok(reply) = unreadable(first, rest, "it is far larger than limits.message_size") else {
                    return Ok(None);
                };
                self.skipping = input.len() - rest.0.len() + body_len;
                Ok(Some(reply))
            }
            Err(violation) => Err(violation),
        }
    }

    fn decode(&self, frame: &Frame) -> Result<Reply, Violation> {
        let (first, mut body, version) = (frame.first_byte(), frame.body(), self.version);
        let reason = |body, place| {
            frame.reason(body, version, place).map(|(code, properties)| Reason { code, words: properties.reason })
        };
        match first {
            0x20 => self.connack(frame).map(Reply::Connack),
            0x30..=0x33 | 0x38..=0x3b => {
                Publish::decode(frame, version).map(Reply::Publish).or_else(|fault| unreadable(first, body, fault.what))
            }
            0x40 => Ok(Reply::PubAck { id: read_id(&mut body)?, reason: reason(body, Place::Ack)? }),
            0x90 => {
                let id = read_id(&mut body)?;
                if version == Version::V5 {
                    Properties::decode(&mut body, &frame.bytes, Place::Ack)?;
                }
                Ok(Reply::SubAck { id, code: body.byte()? })
            }
            0xb0 => Ok(Reply::UnsubAck),
            0xd0 => Ok(Reply::Pong),
            0xe0 => reason(body, Place::Disconnect).map(Reply::Disconnect),
            _ => Err(Violation::protocol("a packet that it may not send to this client")),
        }
    }

    fn connack(&self, frame: &Frame) -> Result<Result<Granted, Reason>, Violation> {
        let mut body = frame.body();
        let (flags, code) = (body.byte()?, body.byte()?);
        // A broker without MQTT 5 refuses with an MQTT 3 CONNACK, which has no properties.
        let stated = if self.version == Version::V5 && !body.is_empty() {
            Properties::decode(&mut body, &frame.bytes, Place::Connack)?
        } else {
            Properties::default()
        };
        let code = match code {
            reason::SUCCESS => {
                return Ok(Ok(Granted {
                    session_present: flags & 1 != 0,
                    receive_maximum: stated.receive_maximum.unwrap_or(u16::MAX),
                    max_packet: stated.max_packet.map_or(usize::MAX, |max| max as usize),
                    keep_alive: stated.keep_alive,
                    session_expiry: stated.session_expiry,
                    qos_1: !stated.only_qos_0,
                    retain: !stated.no_retain,
                    is_gateway: stated.hints.headers.iter().any(|(name, _)| name == GATEWAY),
                }));
            }
            1 => reason::BAD_VERSION,
            2 => reason::BAD_CLIENT_ID,
            3 => reason::UNAVAILABLE,
            4 => reason::BAD_LOGIN,
            5 => reason::NOT_AUTHORIZED,
            code => code,
        };
        Ok(Err(Reason { code, words: stated.reason }))
    }
}

fn unreadable(first: u8, mut body: Reader<'_>, cause: &'static str) -> Result<Reply, Violation> {
    let len = body.short()?;
    let topic = String::from_utf8_lossy(body.take(len.into())?).chars().take(200).collect();
    Ok(Reply::Unreadable { id: if first & 6 == 0 { 0 } else { body.short()? }, topic, cause })
}
