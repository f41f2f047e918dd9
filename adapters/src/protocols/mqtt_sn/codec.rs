//! MQTT-SN 1.2 packets (section 5).

use bytes::Bytes;
use waystation_store::wire::{Malformed, Reader};

pub const ADVERTISE: u8 = 0x00;
const SEARCHGW: u8 = 0x01;
pub const GWINFO: u8 = 0x02;
pub const CONNECT: u8 = 0x04;
pub const CONNACK: u8 = 0x05;
pub const WILLTOPICREQ: u8 = 0x06;
const WILLTOPIC: u8 = 0x07;
pub const WILLMSGREQ: u8 = 0x08;
const WILLMSG: u8 = 0x09;
pub const REGISTER: u8 = 0x0a;
pub const REGACK: u8 = 0x0b;
pub const PUBLISH: u8 = 0x0c;
pub const PUBACK: u8 = 0x0d;
pub const PUBCOMP: u8 = 0x0e;
pub const PUBREC: u8 = 0x0f;
pub const PUBREL: u8 = 0x10;
pub const SUBSCRIBE: u8 = 0x12;
pub const SUBACK: u8 = 0x13;
const UNSUBSCRIBE: u8 = 0x14;
pub const UNSUBACK: u8 = 0x15;
pub const PINGREQ: u8 = 0x16;
pub const PINGRESP: u8 = 0x17;
pub const DISCONNECT: u8 = 0x18;
const WILLTOPICUPD: u8 = 0x1a;
pub const WILLTOPICRESP: u8 = 0x1b;
const WILLMSGUPD: u8 = 0x1c;
pub const WILLMSGRESP: u8 = 0x1d;

pub const ACCEPTED: u8 = 0;
pub const CONGESTION: u8 = 1;
pub const INVALID_TOPIC: u8 = 2;
pub const NOT_SUPPORTED: u8 = 3;

/// The most that a PUBLISH can carry in one UDP datagram.
pub const MAX_PAYLOAD: usize = 65_507 - 9;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Flags(pub u8);

impl Flags {
    pub const DUP: u8 = 0x80;
    pub const RETAIN: u8 = 0x10;
    pub const WILL: u8 = 0x08;
    pub const CLEAN: u8 = 0x04;

    pub fn has(self, flag: u8) -> bool {
        self.0 & flag != 0
    }

    /// `None` is QoS -1.
    pub fn qos(self) -> Option<u8> {
        Some(self.0 >> 5 & 3).filter(|qos| *qos < 3)
    }
}

/// How a packet names its topic. The variants are in the order of their TopicIdType values.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Topic {
    Registered(u16),
    Predefined(u16),
    Short([u8; 2]),
    /// Only in SUBSCRIBE and UNSUBSCRIBE.
    Name(String),
}

impl Topic {
    /// The topic's TopicIdType bits for the flags, and its two-byte TopicId field.
    pub fn field(&self) -> (u8, [u8; 2]) {
        match self {
            Self::Registered(id) => (0, id.to_be_bytes()),
            Self::Predefined(id) => (1, id.to_be_bytes()),
            Self::Short(name) => (2, *name),
            Self::Name(_) => (0, [0; 2]),
        }
    }

    fn decode(flags: Flags, input: &mut Reader<'_>) -> Result<Self, Malformed> {
        match flags.0 & 3 {
            0 => input.short().map(Self::Registered),
            1 => input.short().map(Self::Predefined),
            2 => input.array().map(Self::Short),
            _ => Err(Malformed),
        }
    }

    fn decode_filter(flags: Flags, input: &mut Reader<'_>) -> Result<Self, Malformed> {
        if flags.0 & 3 == 0 { text(input).map(Self::Name) } else { Self::decode(flags, input) }
    }
}

/// What a client may send.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Packet {
    Search,
    Connect {
        flags: Flags,
        protocol: u8,
        keep_alive: u16,
        client: String,
    },
    /// `update` is for a connection that is already open. No topic removes the will.
    WillTopic {
        update: bool,
        flags: Flags,
        topic: String,
    },
    WillMessage {
        update: bool,
        payload: Bytes,
    },
    Register {
        id: u16,
        name: String,
    },
    RegAck {
        id: u16,
        code: u8,
    },
    Publish {
        flags: Flags,
        topic: Topic,
        id: u16,
        payload: Bytes,
    },
    PubAck {
        topic: u16,
        id: u16,
        code: u8,
    },
    PubRec(u16),
    PubRel(u16),
    PubComp(u16),
    Subscribe {
        flags: Flags,
        id: u16,
        filter: Topic,
    },
    Unsubscribe {
        id: u16,
        filter: Topic,
    },
    /// A sleeping client gives its name.
    Ping(Option<String>),
    /// With a duration, the client goes to sleep.
    Disconnect(Option<u16>),
    /// Well formed, and nothing for a gateway to act on.
    Other,
}

/// Firmware in C often sends a string's closing NUL along.
fn text(input: &mut Reader<'_>) -> Result<String, Malformed> {
    std::str::from_utf8(input.rest()).map(|text| text.trim_end_matches('\0').into()).map_err(|_| Malformed)
}

impl Packet {
    pub fn decode(datagram: &[u8]) -> Result<Self, Malformed> {
        let mut head = Reader(datagram);
        let len = match head.byte()? {
            1 => head.short()?.checked_sub(3),
            len => u16::from(len).checked_sub(1),
        };
        let input = &mut Reader(head.take(len.ok_or(Malformed)?.into())?);
        let flags = |input: &mut Reader<'_>| input.byte().map(Flags);
        Ok(match input.byte()? {
            SEARCHGW => input.byte().map(|_radius| Self::Search)?,
            CONNECT => Self::Connect {
                flags: flags(input)?,
                protocol: input.byte()?,
                keep_alive: input.short()?,
                client: text(input)?,
            },
            kind @ (WILLTOPIC | WILLTOPICUPD) => Self::WillTopic {
                update: kind != WILLTOPIC,
                flags: flags(input).unwrap_or_default(),
                topic: text(input)?,
            },
            kind @ (WILLMSG | WILLMSGUPD) => {
                Self::WillMessage { update: kind != WILLMSG, payload: Bytes::copy_from_slice(input.rest()) }
            }
            REGISTER => Self::Register { id: input.short().and_then(|_topic| input.short())?, name: text(input)? },
            REGACK => Self::RegAck { id: input.short().and_then(|_topic| input.short())?, code: input.byte()? },
            PUBLISH => {
                let flags = flags(input)?;
                Self::Publish {
                    flags,
                    topic: Topic::decode(flags, input)?,
                    id: input.short()?,
                    payload: Bytes::copy_from_slice(input.rest()),
                }
            }
            PUBACK => Self::PubAck { topic: input.short()?, id: input.short()?, code: input.byte()? },
            PUBREC => Self::PubRec(input.short()?),
            PUBREL => Self::PubRel(input.short()?),
            PUBCOMP => Self::PubComp(input.short()?),
            kind @ (SUBSCRIBE | UNSUBSCRIBE) => {
                let (flags, id) = (flags(input)?, input.short()?);
                let filter = Topic::decode_filter(flags, input)?;
                if kind == SUBSCRIBE { Self::Subscribe { flags, id, filter } } else { Self::Unsubscribe { id, filter } }
            }
            PINGREQ => Self::Ping(Some(text(input)?).filter(|client| !client.is_empty())),
            DISCONNECT => Self::Disconnect(input.short().ok().filter(|seconds| *seconds > 0)),
            ADVERTISE | GWINFO | CONNACK | WILLTOPICREQ | WILLMSGREQ | SUBACK | UNSUBACK | PINGRESP | WILLTOPICRESP
            | WILLMSGRESP => Self::Other,
            _ => return Err(Malformed),
        })
    }
}

pub fn encode(kind: u8, fields: &[&[u8]]) -> Vec<u8> {
    let len = 2 + fields.iter().map(|field| field.len()).sum::<usize>();
    let mut packet =
        u8::try_from(len).map_or_else(|_| [&[1][..], &(len as u16 + 2).to_be_bytes()].concat(), |len| vec![len]);
    packet.push(kind);
    fields.iter().for_each(|field| packet.extend_from_slice(field));
    packet
}

/// Sets the DUP flag if the packet is a PUBLISH.
pub fn mark_duplicate(packet: &mut [u8]) {
    if let [1, _, _, PUBLISH, flags, ..] | [2..=255, PUBLISH, flags, ..] = packet {
        *flags |= Flags::DUP;
    }
}
