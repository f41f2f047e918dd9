//! Connects and logs in to a broker, falling back to the protocol version and features that it accepts.

use jiff::Timestamp;
use tokio::time::Instant;

use super::{azure::Sas, reasons, websocket};
use crate::{
    api::{
        MAX_PROPERTIES,
        uplink::{Fault, UplinkContext},
    },
    net::Remote,
    protocols::mqtt::{
        client::{Ending, Wire},
        codec::{
            Version,
            client::{Granted, Hello},
            reason,
        },
    },
};

/// How many commands the broker may have in flight.
const RECEIVE_MAXIMUM: u16 = 256;
/// The state topic's payloads are those of a Mosquitto bridge.
pub const ONLINE: &[u8] = b"1";
const OFFLINE: &[u8] = b"0";

pub struct Dialer {
    pub remote: Remote,
    pub websocket: Option<http::Uri>,
    pub version: Option<Version>,
    pub bridge_flag: bool,
    pub client_id: Option<String>,
    pub login: Option<(String, String)>,
    /// Makes the password anew for each connection.
    pub sas: Option<Sas>,
    /// The limit that the configuration states for the broker.
    pub max_packet: usize,
    pub keep_alive: u16,
    pub persistent: bool,
    pub state_topic: Option<String>,
    pub retain: bool,
}

/// The limits and features negotiated for one connection.
#[derive(Debug, Clone, Copy)]
pub struct Negotiated {
    pub version: Version,
    /// The broker sends our own messages back where they match a filter.
    pub echoes: bool,
    pub session_present: bool,
    /// In seconds, if the broker keeps the session for less than we asked.
    pub session_expiry: Option<u32>,
    pub receive_maximum: u16,
    pub max_packet: usize,
    pub keep_alive: u16,
    pub retain: bool,
    /// The broker is another gateway.
    pub is_gateway: bool,
    /// When to connect again with a new token.
    pub renew_at: Option<Instant>,
}

impl Dialer {
    /// Earlier refusals are not remembered, so an upgraded broker's features are used from the next connection on.
    pub async fn dial(&self, context: &UplinkContext) -> Result<(Wire, Negotiated), Fault> {
        let named = context.client_name();
        let now = Timestamp::now();
        let renew_at = self.sas.as_ref().map(|sas| Instant::now() + sas.renew_after());
        let signed = self.sas.as_ref().zip(self.login.as_ref()).map(|(sas, (user, _))| (user.clone(), sas.token(now)));
        let mut hello = Hello {
            version: self.version.unwrap_or(Version::V5),
            bridge: self.bridge_flag,
            client_id: self.client_id.as_deref().unwrap_or(&named),
            login: signed.as_ref().or(self.login.as_ref()),
            keep_alive: self.keep_alive,
            // A session that has gone shows that the broker has lost our retained messages too.
            persistent: self.persistent || (self.retain && !context.retained_messages(1).is_empty()),
            will: self.state_topic.as_deref().map(|topic| (topic, OFFLINE)),
            retain_will: self.retain,
            receive_maximum: RECEIVE_MAXIMUM,
            // Well past the limit, so that a command which is over it can be kept as a dead letter.
            max_packet: u32::try_from(2 * (context.message_size() + MAX_PROPERTIES)).unwrap_or(u32::MAX),
        };
        let mut hang_ups = 0;
        loop {
            let (mut wire, v5) = (self.open(&hello).await?, hello.version == Version::V5);
            match wire.log_in().await {
                Ok(Ok(granted)) => {
                    return Ok((wire, Negotiated { renew_at, ..Negotiated::agree(&hello, granted, self.max_packet)? }));
                }
                Ok(Err(why)) => match why.code {
                    // Downgrade only on an explicit refusal: a lost link must not cost MQTT 5's ids and reason codes.
                    reason::BAD_VERSION if v5 && self.version.is_none() => hello.version = Version::V311,
                    reason::BAD_VERSION if !v5 && hello.bridge => hello.bridge = false,
                    reason::NO_RETAIN if hello.retain_will => hello.retain_will = false,
                    reason::BAD_LOGIN | reason::NOT_AUTHORIZED if signed.is_some() => {
                        return Err(reasons::refused_token(&why, now));
                    }
                    _ => return Err(reasons::refused_login(&why)),
                },
                // Some brokers refuse the bridge flag by closing. Require two closes, to rule out a lost link.
                Err(Ending::HungUp(_)) if !v5 && hello.bridge => {
                    hang_ups += 1;
                    hello.bridge = hang_ups < 2;
                }
                Err(Ending::HungUp(_)) => {
                    let hint = if v5 { ", and set version: 3.1.1 if it lacks MQTT 5" } else { "" };
                    return Err(Fault::outage(format!(
                        "the connection was closed before the login; if that goes on, check the scheme, \
                         port and tls{hint}"
                    )));
                }
                Err(Ending::Fault(fault)) => return Err(fault),
            }
        }
    }

    async fn open(&self, hello: &Hello<'_>) -> Result<Wire, Fault> {
        let mut stream = self.remote.connect().await?;
        if let Some(url) = &self.websocket {
            stream = websocket::upgrade(stream, url).await?;
        }
        Ok(Wire::open(stream, hello))
    }
}

impl Negotiated {
    fn agree(hello: &Hello<'_>, granted: Granted, max_packet: usize) -> Result<Self, Fault> {
        if !granted.qos_1 {
            return Err(Fault::outage("the broker allows only QoS 0, which confirms nothing; it must allow QoS 1"));
        }
        Ok(Self {
            version: hello.version,
            echoes: hello.version != Version::V5 && !hello.bridge,
            session_present: granted.session_present,
            session_expiry: granted.session_expiry.filter(|seconds| *seconds < u32::MAX),
            receive_maximum: granted.receive_maximum,
            max_packet: granted.max_packet.min(max_packet),
            // A Server Keep Alive of zero is ignored, since pings are also how a dead broker is detected.
            keep_alive: granted.keep_alive.filter(|seconds| *seconds > 0).unwrap_or(hello.keep_alive),
            retain: granted.retain && hello.retain_will,
            is_gateway: granted.is_gateway,
            renew_at: None,
        })
    }
}
