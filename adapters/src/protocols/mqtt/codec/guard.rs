//! The one place that calls rumqttd's codec, and only with what it handles.
//!
//! Its decoder panics on a CONNACK or UNSUBACK from a client, so it is given SUBSCRIBE and UNSUBSCRIBE alone.
//! Its MQTT 3 encoder panics on properties and on MQTT 5's codes, so it is given neither.

use bytes::{BufMut, BytesMut};
use rumqttd::protocol::{
    self as wire, ConnAck, ConnAckProperties, ConnectReturnCode, Protocol, RetainForwardRule, SubAck,
    SubscribeReasonCode, UnsubAck, UnsubAckReason, v4::V4, v5::V5,
};

use super::{Packet, Version, Violation, connect::GATEWAY, reason};
use crate::api::sessions::{RetainHandling, SubscribeError, SubscribeOptions};

/// The contents of the CONNACK for an accepted client.
#[derive(Debug, Clone, Default)]
pub struct Welcome {
    pub session_present: bool,
    pub assigned_id: Option<String>,
    /// Set only if it differs from the expiry that the client asked for.
    pub session_expiry: Option<u32>,
    pub receive_maximum: u16,
    pub alias_maximum: u16,
    pub max_packet: u32,
    /// The client is a gateway, and is told that we are one too.
    pub to_gateway: bool,
}

pub(super) fn read_subscription(packet: &[u8], version: Version) -> Result<Packet, Violation> {
    let mut input = BytesMut::from(packet);
    let read =
        if version == Version::V5 { V5.read_mut(&mut input, usize::MAX) } else { V4.read_mut(&mut input, usize::MAX) };
    match read {
        Ok(wire::Packet::Subscribe(subscribe, properties)) if subscribe.pkid != 0 => {
            let id = properties.and_then(|properties| properties.id).map(|id| id as u32);
            // rumqttd ignores the reserved bits. Each filter's options are its last byte.
            let (reserved, mut end) = (if version == Version::V5 { 0xc0 } else { 0xfc }, packet.len());
            for filter in subscribe.filters.iter().rev() {
                if end.checked_sub(1).and_then(|last| packet.get(last)).is_none_or(|options| options & reserved != 0) {
                    return Err(Violation::malformed("a malformed SUBSCRIBE: reserved option bits are set"));
                }
                end = end.saturating_sub(filter.path.len() + 3);
            }
            if id == Some(0)
                || subscribe.filters.iter().any(|filter| filter.nolocal && filter.path.starts_with("$share/"))
            {
                return Err(Violation::protocol(
                    "SUBSCRIBE with identifier 0, or with no-local on a shared subscription",
                ));
            }
            let filters = subscribe.filters.into_iter().map(|filter| {
                let retain_handling = match filter.retain_forward_rule {
                    RetainForwardRule::OnEverySubscribe => RetainHandling::Always,
                    RetainForwardRule::OnNewSubscribe => RetainHandling::IfNew,
                    RetainForwardRule::Never => RetainHandling::Never,
                };
                let (qos, no_local, retain_as_published) = (filter.qos as u8, filter.nolocal, filter.preserve_retain);
                (filter.path, SubscribeOptions { qos, no_local, retain_as_published, retain_handling, id })
            });
            Ok(Packet::Subscribe { id: subscribe.pkid, filters: filters.collect() })
        }
        Ok(wire::Packet::Unsubscribe(unsubscribe, _)) if unsubscribe.pkid != 0 && !unsubscribe.filters.is_empty() => {
            Ok(Packet::Unsubscribe { id: unsubscribe.pkid, filters: unsubscribe.filters })
        }
        _ => Err(Violation::malformed("a malformed SUBSCRIBE or UNSUBSCRIBE")),
    }
}

impl Welcome {
    /// The size of an MQTT 5 CONNACK with only the properties that the standard requires here.
    pub(crate) fn least_len(&self) -> usize {
        5 + self.assigned_id.as_ref().map_or(0, |id| 3 + id.len()) + self.session_expiry.map_or(0, |_| 5)
    }

    /// Leaves out our limits if the packet would be longer than `max_len` [MQTT-3.1.2-24].
    pub(crate) fn write(self, out: &mut BytesMut, version: Version, max_len: usize) {
        let start = out.len();
        write_connack(out, version, Ok(self.clone()));
        if out.len() - start > max_len {
            out.truncate(start);
            let properties = ConnAckProperties {
                session_expiry_interval: self.session_expiry,
                assigned_client_identifier: self.assigned_id,
                ..ConnAckProperties::default()
            };
            let connack = ConnAck { session_present: self.session_present, code: ConnectReturnCode::Success };
            write(out, version, wire::Packet::ConnAck(connack, Some(properties)));
        }
    }
}

/// A refusal is an MQTT 5 reason code, which is translated for older clients.
pub fn write_connack(out: &mut BytesMut, version: Version, answer: Result<Welcome, u8>) {
    match (answer, version) {
        (Ok(welcome), _) => {
            let properties = (version == Version::V5).then(|| ConnAckProperties {
                session_expiry_interval: welcome.session_expiry,
                receive_max: Some(welcome.receive_maximum),
                max_packet_size: Some(welcome.max_packet),
                assigned_client_identifier: welcome.assigned_id,
                topic_alias_max: Some(welcome.alias_maximum),
                user_properties: Vec::from_iter(
                    welcome.to_gateway.then(|| (GATEWAY.into(), env!("CARGO_PKG_VERSION").into())),
                ),
                ..ConnAckProperties::default()
            });
            // MQTT 3.1 has no such flag.
            let session_present = welcome.session_present && version != Version::V31;
            write(
                out,
                version,
                wire::Packet::ConnAck(ConnAck { session_present, code: ConnectReturnCode::Success }, properties),
            );
        }
        (Err(code), Version::V5) => out.put_slice(&[0x20, 3, 0, code, 0]),
        // MQTT 3 has no return code for these, so the connection closes without a CONNACK [MQTT-3.1.4-1].
        (Err(reason::MALFORMED | reason::PROTOCOL_ERROR | reason::TOO_LARGE | reason::BAD_TOPIC), _) => {}
        (Err(reason::BAD_VERSION), _) => out.put_slice(&[0x20, 2, 0, 1]),
        (Err(reason::BAD_CLIENT_ID), _) => out.put_slice(&[0x20, 2, 0, 2]),
        (Err(reason::NOT_AUTHORIZED), _) => out.put_slice(&[0x20, 2, 0, 5]),
        (Err(_), _) => out.put_slice(&[0x20, 2, 0, 3]),
    }
}

pub fn write_suback(out: &mut BytesMut, version: Version, id: u16, results: &[Result<u8, SubscribeError>]) {
    let code = |result: &Result<u8, SubscribeError>| match result {
        Ok(qos) => wire::qos(*qos).map_or(SubscribeReasonCode::Failure, SubscribeReasonCode::Success),
        Err(_) if version != Version::V5 => SubscribeReasonCode::Failure,
        Err(SubscribeError::Filter(_)) => SubscribeReasonCode::TopicFilterInvalid,
        Err(SubscribeError::TooMany) => SubscribeReasonCode::QuotaExceeded,
        Err(SubscribeError::NotAuthorized) => SubscribeReasonCode::NotAuthorized,
    };
    write(
        out,
        version,
        wire::Packet::SubAck(SubAck { pkid: id, return_codes: results.iter().map(code).collect() }, None),
    );
}

pub fn write_unsuback(out: &mut BytesMut, version: Version, id: u16, found: &[bool]) {
    let reason = |found: &bool| if *found { UnsubAckReason::Success } else { UnsubAckReason::NoSubscriptionExisted };
    write(
        out,
        version,
        wire::Packet::UnsubAck(UnsubAck { pkid: id, reasons: found.iter().map(reason).collect() }, None),
    );
}

fn write(out: &mut BytesMut, version: Version, packet: wire::Packet) {
    // Encoding fails only for a packet over 256 MiB, and a response is smaller than the accepted request.
    let _ = if version == Version::V5 { V5.write(packet, out) } else { V4.write(packet, out) };
}
