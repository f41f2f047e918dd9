//! MQTT 5 properties (section 2.2.2).

use bytes::{BufMut, Bytes};
use bytestring::ByteString;
use waystation_store::{Hints, wire::Reader};

use super::{Violation, read_binary, read_length, read_text, write_binary, write_length};
use crate::common::topic;

const PAYLOAD_FORMAT: u8 = 0x01;
const MESSAGE_EXPIRY: u8 = 0x02;
const CONTENT_TYPE: u8 = 0x03;
const RESPONSE_TOPIC: u8 = 0x08;
const CORRELATION: u8 = 0x09;
const SUBSCRIPTION_ID: u8 = 0x0b;
pub const SESSION_EXPIRY: u8 = 0x11;
const ASSIGNED_ID: u8 = 0x12;
const SERVER_KEEP_ALIVE: u8 = 0x13;
const AUTH_METHOD: u8 = 0x15;
const AUTH_DATA: u8 = 0x16;
const WANTS_PROBLEMS: u8 = 0x17;
const WILL_DELAY: u8 = 0x18;
const WANTS_RESPONSE: u8 = 0x19;
const RESPONSE_INFORMATION: u8 = 0x1a;
const SERVER_REFERENCE: u8 = 0x1c;
const REASON_STRING: u8 = 0x1f;
pub const RECEIVE_MAXIMUM: u8 = 0x21;
const ALIAS_MAXIMUM: u8 = 0x22;
const TOPIC_ALIAS: u8 = 0x23;
const MAX_QOS: u8 = 0x24;
const RETAIN_AVAILABLE: u8 = 0x25;
const USER_PROPERTY: u8 = 0x26;
pub const MAX_PACKET: u8 = 0x27;
const WILDCARDS_AVAILABLE: u8 = 0x28;
const IDS_AVAILABLE: u8 = 0x29;
const SHARES_AVAILABLE: u8 = 0x2a;

/// The note for a payload format indicator of 0, which is passed on unaltered [MQTT-3.3.2-4].
const FORMAT_0: &str = "format 0";

/// Bounds memory use: a decoded user property is larger than the five bytes that it can take on the wire.
const MAX_USER_PROPERTIES: usize = 4096;

/// The packet or field that a property list belongs to, which decides the properties allowed in it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Place {
    Connect,
    Connack,
    Will,
    Publish,
    Ack,
    Disconnect,
}

#[derive(Debug, Default)]
pub struct Properties {
    pub hints: Hints,
    pub alias: Option<u16>,
    pub session_expiry: Option<u32>,
    pub will_delay: u32,
    pub receive_maximum: Option<u16>,
    pub alias_maximum: u16,
    pub max_packet: Option<u32>,
    pub wants_auth: bool,
    pub keep_alive: Option<u16>,
    pub only_qos_0: bool,
    pub no_retain: bool,
    pub reason: Option<ByteString>,
}

impl Properties {
    pub fn decode(input: &mut Reader<'_>, whole: &Bytes, place: Place) -> Result<Self, Violation> {
        use Place::{Ack, Connack, Connect, Disconnect, Publish, Will};
        let len = read_length(input)?;
        let (input, mut found, mut seen) = (&mut Reader(input.take(len)?), Self::default(), 0u64);
        let long = |input: &mut Reader<'_>| input.array().map(u32::from_be_bytes);
        let out_of_range = Violation::protocol("a property with a value that it may not have");
        let flag = |input: &mut Reader<'_>| {
            Some(input.byte()?).filter(|byte| *byte < 2).map(|byte| byte == 1).ok_or(out_of_range)
        };
        while !input.is_empty() {
            let id = input.byte()?;
            match (id, place) {
                (USER_PROPERTY, _) if found.hints.headers.len() < MAX_USER_PROPERTIES => {
                    found.hints.headers.push((read_text(input, whole)?, read_text(input, whole)?));
                    continue;
                }
                (USER_PROPERTY, _) => {
                    return Err(Violation { code: super::reason::TOO_LARGE, what: "too many user properties" });
                }
                (PAYLOAD_FORMAT, Publish | Will) => match flag(input)? {
                    true => found.hints.utf8 = true,
                    false => found.hints.add_note(FORMAT_0),
                },
                // As in Mosquitto, zero is no expiry.
                (MESSAGE_EXPIRY, Publish | Will) => {
                    found.hints.expiry = Some(long(input)?).filter(|seconds| *seconds > 0)
                }
                (CONTENT_TYPE, Publish | Will) => found.hints.content_type = Some(read_text(input, whole)?),
                (RESPONSE_TOPIC, Publish | Will) => {
                    let topic = Some(read_text(input, whole)?).filter(|topic| !topic::has_wildcard(topic));
                    found.hints.response_topic = Some(topic.ok_or(out_of_range)?);
                }
                (CORRELATION, Publish | Will) => found.hints.correlation = Some(read_binary(input, whole)?),
                (TOPIC_ALIAS, Publish) => found.alias = Some(input.short()?),
                (SUBSCRIPTION_ID, Publish) => {
                    return Err(Violation::protocol("a subscription identifier in a client's PUBLISH"));
                }
                (WILL_DELAY, Will) => found.will_delay = long(input)?,
                (SESSION_EXPIRY, Connect | Connack | Disconnect) => found.session_expiry = Some(long(input)?),
                (RECEIVE_MAXIMUM, Connect | Connack) => {
                    found.receive_maximum = Some(Some(input.short()?).filter(|n| *n > 0).ok_or(out_of_range)?)
                }
                (MAX_PACKET, Connect | Connack) => {
                    found.max_packet = Some(Some(long(input)?).filter(|n| *n > 0).ok_or(out_of_range)?)
                }
                (ALIAS_MAXIMUM, Connect | Connack) => found.alias_maximum = input.short()?,
                (WANTS_PROBLEMS | WANTS_RESPONSE, Connect) => _ = flag(input)?,
                (AUTH_METHOD | AUTH_DATA, Connect) => found.wants_auth = read_binary(input, whole).map(|_| true)?,
                (SERVER_KEEP_ALIVE, Connack) => found.keep_alive = Some(input.short()?),
                (MAX_QOS, Connack) => found.only_qos_0 = input.byte()? == 0,
                (RETAIN_AVAILABLE, Connack) => found.no_retain = !flag(input)?,
                (WILDCARDS_AVAILABLE | IDS_AVAILABLE | SHARES_AVAILABLE, Connack) => _ = flag(input)?,
                (REASON_STRING, Connack | Ack | Disconnect) => found.reason = Some(read_text(input, whole)?),
                (SERVER_REFERENCE, Connack | Disconnect) | (ASSIGNED_ID | RESPONSE_INFORMATION, Connack) => {
                    drop(read_text(input, whole)?)
                }
                _ => return Err(Violation::malformed("a malformed packet: a property that does not belong in it")),
            }
            if seen & 1 << id != 0 {
                return Err(Violation::protocol("a property given twice"));
            }
            seen |= 1 << id;
        }
        Ok(found)
    }
}

/// The properties of a PUBLISH, without their length.
pub fn encode(
    hints: &Hints,
    expiry: Option<u32>,
    alias: Option<u16>,
    subscription_ids: &[u32],
    stamps: &[(&str, Option<&str>)],
) -> Vec<u8> {
    let mut out = Vec::with_capacity(48 * stamps.len());
    if hints.utf8 || hints.has_note(FORMAT_0) {
        out.put_slice(&[PAYLOAD_FORMAT, hints.utf8.into()]);
    }
    if let Some(expiry) = expiry {
        out.put_u8(MESSAGE_EXPIRY);
        out.put_u32(expiry);
    }
    if let Some(alias) = alias {
        out.put_u8(TOPIC_ALIAS);
        out.put_u16(alias);
    }
    // Text from other protocols may hold NUL, for which a subscriber would have to close its connection.
    let allowed = |text: &&ByteString| !text.contains('\0');
    let fields = [
        (CONTENT_TYPE, hints.content_type.as_ref().filter(allowed).map(|text| text.as_bytes())),
        (RESPONSE_TOPIC, hints.response_topic.as_ref().filter(allowed).map(|text| text.as_bytes())),
        (CORRELATION, hints.correlation.as_ref()),
    ];
    for (id, bytes) in fields.into_iter().filter_map(|(id, bytes)| Some((id, bytes?))) {
        out.put_u8(id);
        write_binary(&mut out, bytes);
    }
    for id in subscription_ids {
        out.put_u8(SUBSCRIPTION_ID);
        write_length(&mut out, *id as usize);
    }
    for (name, value) in hints.headers.iter().filter(|(name, value)| allowed(&name) && allowed(&value)) {
        if stamps.iter().all(|(stamp, _)| name != stamp) {
            write_user_property(&mut out, name, value);
        }
    }
    for (name, value) in stamps.iter().filter_map(|(name, value)| Some((name, (*value)?))) {
        write_user_property(&mut out, name, value);
    }
    out
}

pub fn write_user_property(out: &mut Vec<u8>, name: &str, value: &str) {
    out.put_u8(USER_PROPERTY);
    write_binary(out, name.as_bytes());
    write_binary(out, value.as_bytes());
}
