//! Turns a CONNECT packet into a session, or into a refusal.

use super::{
    codec::{Connect, Frame, Version, Violation, Welcome, reason},
    connection::{ALIAS_MAXIMUM, Connection, RECEIVE_MAXIMUM, max_packet},
};
use crate::{
    api::{
        Ingress,
        access::{Credentials, Denied},
        sessions::ConnectError,
    },
    net::accept::Peer,
};

const MAX_CLIENT_ID: usize = 512;

/// An error holds the protocol version and reason code for the CONNACK. The refusal is already logged.
pub async fn login(frame: &Frame, peer: &Peer, ingress: &Ingress) -> Result<Connection, (Version, u8)> {
    let refuse = |version, violation: Violation| {
        ingress.warn(format_args!("{} is refused: {violation}", peer.address.ip()));
        (version, violation.code)
    };
    let version = Connect::version(frame).map_err(|violation| refuse(Version::V311, violation))?;
    let mut connect = Connect::decode(frame)
        .and_then(|connect| check(connect, version, ingress))
        .map_err(|fault| refuse(version, fault))?;

    // Some libraries send an empty name where they have none.
    let user = connect.user.take().filter(|user| !user.is_empty());
    let shown = Credentials { proven: peer.certified.clone(), user, password: connect.password.take(), token: None };
    let identity = ingress.admit(peer.address, shown).await.map_err(|denied| match denied {
        Denied::Busy => (version, reason::BUSY),
        // Like Mosquitto, answer "not authorized" for a wrong password too.
        _ => (version, reason::NOT_AUTHORIZED),
    })?;

    let assigned_id =
        connect.client_id.is_empty().then(|| format!("auto-{}", hex::encode(crate::common::random::<8>())));
    let client = match &assigned_id {
        Some(id) => ingress.nameless_client("mqtt", id, identity, peer.address),
        None => ingress.client("mqtt", Some(&connect.client_id), identity, peer.address),
    };
    let (broker, asked) = (ingress.broker(), connect.terms.expiry);
    let welcome = Welcome {
        session_present: false,
        assigned_id,
        session_expiry: Some(broker.allowed_expiry(asked)).filter(|allowed| *allowed != asked),
        receive_maximum: RECEIVE_MAXIMUM,
        alias_maximum: ALIAS_MAXIMUM,
        to_gateway: connect.gateway,
        max_packet: u32::try_from(max_packet(ingress.limits())).unwrap_or(u32::MAX),
    };
    if let Some(most) = connect.max_packet.filter(|most| (*most as usize) < welcome.least_len()) {
        // A refusal takes five bytes under MQTT 5, and this one takes none under MQTT 3.
        let version = if most < 5 { Version::V311 } else { version };
        return Err(refuse(
            version,
            Violation { code: reason::TOO_LARGE, what: "a CONNACK is above its maximum packet size" },
        ));
    }
    let turn = broker.await_turn(&client.name).await;
    let (attachment, session_present, saved) =
        broker.connect(&client, connect.terms.clone()).map_err(|error| match error {
            ConnectError::Connections | ConnectError::Sessions | ConnectError::Wills => (version, reason::QUOTA),
            ConnectError::WillTopic(_) => (version, reason::BAD_TOPIC),
            ConnectError::WillNotAuthorized => (version, reason::NOT_AUTHORIZED),
        })?;
    turn.finish(&attachment);
    let welcome = Welcome { session_present, ..welcome };
    Ok(Connection::new(version, &connect, attachment, welcome, saved))
}

fn check(connect: Connect, version: Version, ingress: &Ingress) -> Result<Connect, Violation> {
    let bad_id = |what| Err(Violation { code: reason::BAD_CLIENT_ID, what });
    let will_size = connect.terms.will.as_ref().map_or(0, |will| will.message.payload.len());
    if connect.wants_auth {
        Err(Violation { code: reason::BAD_AUTH_METHOD, what: "it asks for enhanced authentication; use a password" })
    } else if will_size > ingress.limits().message_size.bytes() {
        Err(Violation { code: reason::QUOTA, what: "its will is larger than limits.message_size" })
    } else if connect.client_id.len() > MAX_CLIENT_ID {
        bad_id("its client id is longer than 512 bytes")
    } else if connect.client_id.is_empty() && !connect.terms.clean_start && version != Version::V5 {
        bad_id("it asks for a persistent session and has no client id; give it one")
    } else {
        Ok(connect)
    }
}
