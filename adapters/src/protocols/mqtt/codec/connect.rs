//! Decodes CONNECT. rumqttd's decoder accepts neither MQTT 3.1 nor a password that is not UTF-8.

use waystation_store::{Fields, Hints, wire::Reader};

use super::{
    Frame, Version, Violation, expect_end,
    properties::{Place, Properties},
    read_binary, read_text, reason,
};
use crate::api::sessions::{ConnectOptions, Will};

pub(super) const CLEAN: u8 = 0x02;
pub(super) const WILL: u8 = 0x04;
pub(super) const WILL_RETAIN: u8 = 0x20;
pub(super) const PASSWORD: u8 = 0x40;
pub(super) const USER: u8 = 0x80;
/// The user property by which our own uplink makes itself known.
pub(super) const GATEWAY: &str = "waystation";

#[derive(Debug)]
pub struct Connect {
    pub client_id: String,
    pub user: Option<String>,
    pub password: Option<Vec<u8>>,
    pub keep_alive: u16,
    pub terms: ConnectOptions,
    pub alias_maximum: u16,
    pub max_packet: Option<u32>,
    /// The client asks for MQTT 5's enhanced authentication.
    pub wants_auth: bool,
    /// The client is a Mosquitto bridge, which must not be sent its own messages back.
    pub bridge: bool,
    /// The client is another gateway's uplink, whose messages carry their id, origin and time.
    pub gateway: bool,
}

impl Connect {
    /// The version that a CONNECT asks for, which decides how any refusal of it is written.
    pub fn version(frame: &Frame) -> Result<Version, Violation> {
        Self::start(frame, &mut frame.body()).map(|(version, _)| version)
    }

    fn start(frame: &Frame, body: &mut Reader<'_>) -> Result<(Version, bool), Violation> {
        let (name, level) = (read_binary(body, &frame.bytes)?, body.byte()?);
        let version = match (&name[..], level & 0x7f) {
            (b"MQIsdp", 3) => Version::V31,
            (b"MQTT", 4) => Version::V311,
            (b"MQTT", 5) => Version::V5,
            (b"MQIsdp" | b"MQTT", _) => {
                return Err(Violation { code: reason::BAD_VERSION, what: "an unknown version of MQTT" });
            }
            _ => return Err(Violation::malformed("a malformed CONNECT: the protocol's name is not MQTT")),
        };
        if frame.first_byte() != 0x10 && version != Version::V31 {
            return Err(Violation::malformed("a malformed CONNECT: its reserved flags are set"));
        }
        Ok((version, level & 0x80 != 0))
    }

    pub fn decode(frame: &Frame) -> Result<Self, Violation> {
        let (body, whole) = (&mut frame.body(), &frame.bytes);
        let (version, bridge) = Self::start(frame, body)?;
        let (flags, keep_alive) = (body.byte()?, body.short()?);
        let (has, will_qos) = (|flag: u8| flags & flag != 0, flags >> 3 & 3);
        let stray_will_flags = !has(WILL) && (will_qos > 0 || has(WILL_RETAIN)) && version != Version::V31;
        if has(1) || will_qos == 3 || stray_will_flags || (has(PASSWORD) && !has(USER) && version != Version::V5) {
            return Err(Violation::malformed("a malformed CONNECT: its flags contradict each other"));
        }
        let properties = |body: &mut Reader<'_>, place| match version {
            Version::V5 => Properties::decode(body, whole, place),
            Version::V31 | Version::V311 => Ok(Properties::default()),
        };
        let (own, client_id) = (properties(body, Place::Connect)?, read_text(body, whole)?.to_string());
        let mut will = None;
        if has(WILL) {
            let Properties { hints, will_delay, .. } = properties(body, Place::Will)?;
            let (topic, payload) = (read_text(body, whole)?, read_binary(body, whole)?);
            let hints = Hints { qos: will_qos, retain: has(WILL_RETAIN), ..hints };
            will = Some(Will { message: Fields { topic, payload, hints, ..Fields::default() }, delay: will_delay });
        }
        // MQTT 3.1 lets a flag be set and its field be missing.
        let given = |flag: u8, body: &Reader<'_>| has(flag) && !(version == Version::V31 && body.is_empty());
        let user = given(USER, body).then(|| read_text(body, whole)).transpose()?.map(|user| user.to_string());
        let password = given(PASSWORD, body).then(|| read_binary(body, whole)).transpose()?.map(Vec::from);
        expect_end(*body)?;

        let for_ever = if version == Version::V5 || has(CLEAN) { 0 } else { u32::MAX };
        let window = own.receive_maximum.unwrap_or(u16::MAX).into();
        let terms =
            ConnectOptions { clean_start: has(CLEAN), expiry: own.session_expiry.unwrap_or(for_ever), will, window };
        let gateway = own.hints.headers.iter().any(|(name, _)| name == GATEWAY);
        let Properties { alias_maximum, max_packet, wants_auth, .. } = own;
        Ok(Self {
            client_id,
            user,
            password,
            keep_alive,
            terms,
            alias_maximum,
            max_packet,
            wants_auth,
            bridge,
            gateway,
        })
    }
}
