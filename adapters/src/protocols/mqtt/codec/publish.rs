//! PUBLISH, in both directions.

use bytes::{BufMut, Bytes, BytesMut};
use bytestring::ByteString;
use waystation_store::Hints;

use super::{
    Frame, Version, Violation,
    properties::{self, Place, Properties},
    read_id, read_text, write_binary, write_length,
};

/// A received PUBLISH. Its fields are slices of the read buffer.
#[derive(Debug, PartialEq, Eq)]
pub struct Publish {
    /// Zero at QoS 0.
    pub id: u16,
    /// Empty where `alias` stands for it.
    pub topic: ByteString,
    pub alias: Option<u16>,
    pub hints: Hints,
    pub payload: Bytes,
}

impl Publish {
    pub(super) fn decode(frame: &Frame, version: Version) -> Result<Self, Violation> {
        let (flags, mut body) = (frame.first_byte(), frame.body());
        let (qos, retain) = (flags >> 1 & 3, flags & 1 != 0);
        if qos == 3 {
            return Err(Violation::malformed("a malformed packet: PUBLISH at QoS 3"));
        }
        let topic = read_text(&mut body, &frame.bytes)?;
        let id = if qos > 0 { read_id(&mut body)? } else { 0 };
        let Properties { hints, alias, .. } = match version {
            Version::V5 => Properties::decode(&mut body, &frame.bytes, Place::Publish)?,
            Version::V31 | Version::V311 => Properties::default(),
        };
        Ok(Self {
            id,
            topic,
            alias,
            hints: Hints { qos, retain, ..hints },
            payload: frame.bytes.slice_ref(body.rest()),
        })
    }
}

/// A PUBLISH to be written. QoS, the retain flag and the expiry are this packet's, and not those in `hints`.
#[derive(Debug, Clone, Copy)]
pub struct PublishOut<'a> {
    pub topic: &'a str,
    pub payload: &'a [u8],
    pub hints: &'a Hints,
    pub id: u16,
    pub qos: u8,
    pub retain: bool,
    pub duplicate: bool,
    pub expiry: Option<u32>,
    pub alias: Option<u16>,
    pub subscription_ids: &'a [u32],
    /// User properties that replace those of the same name in `hints`. A `None` value removes the property.
    pub stamps: &'a [(&'a str, Option<&'a str>)],
}

impl<'a> PublishOut<'a> {
    /// A PUBLISH with the QoS, retain flag and expiry that the original sender gave it.
    pub fn new(topic: &'a str, payload: &'a [u8], hints: &'a Hints, id: u16) -> Self {
        let Hints { qos, retain, expiry, .. } = *hints;
        Self {
            topic,
            payload,
            hints,
            id,
            qos,
            retain,
            duplicate: false,
            expiry,
            alias: None,
            subscription_ids: &[],
            stamps: &[],
        }
    }

    /// Returns false, and writes nothing, if the packet would be longer than `max_len`.
    pub fn write(&self, out: &mut BytesMut, version: Version, max_len: usize) -> bool {
        let properties = (version == Version::V5)
            .then(|| properties::encode(self.hints, self.expiry, self.alias, self.subscription_ids, self.stamps));
        let with_length = |len: usize| len + 1 + len.max(1).ilog2() as usize / 7;
        let id_len = if self.qos > 0 { 2 } else { 0 };
        let len = 2
            + self.topic.len()
            + id_len
            + properties.as_ref().map_or(0, |list| with_length(list.len()))
            + self.payload.len();
        if 1 + with_length(len) > max_len {
            return false;
        }
        out.reserve(len + 5);
        out.put_u8(0x30 | u8::from(self.duplicate) << 3 | self.qos << 1 | u8::from(self.retain));
        write_length(out, len);
        write_binary(out, self.topic.as_bytes());
        if self.qos > 0 {
            out.put_u16(self.id);
        }
        if let Some(properties) = properties {
            write_length(out, properties.len());
            out.put_slice(&properties);
        }
        out.put_slice(self.payload);
        true
    }
}

/// Writes an MQTT 3 PUBLISH at QoS 0 for each payload. Neighbours of one length have the same header, which is made once.
pub fn write_burst<'a>(out: &mut BytesMut, topic: &str, retain: bool, payloads: impl Iterator<Item = &'a [u8]>) {
    let (mut header, mut made_for) = (Vec::with_capacity(7 + topic.len()), None);
    for payload in payloads {
        if made_for.replace(payload.len()) != Some(payload.len()) {
            header.clear();
            header.put_u8(0x30 | u8::from(retain));
            write_length(&mut header, 2 + topic.len() + payload.len());
            write_binary(&mut header, topic.as_bytes());
        }
        out.extend_from_slice(&header);
        out.extend_from_slice(payload);
    }
}
