//! Interprets a broker's reason codes: whether the message or the broker is at fault, and how to fix it.

use std::fmt;

use crate::{
    api::uplink::{Answer, Fault, Outage},
    protocols::mqtt::{
        client::Ending,
        codec::{client::Reason, reason},
    },
};

pub const HANGS_UP_ON_SIZE: &str = "the broker hangs up every time on a packet of its size; raise the broker's limit";

impl Ending {
    /// After the broker's DISCONNECT.
    pub fn told(why: Reason) -> Self {
        match why.code {
            reason::UNSPECIFIED..=reason::IMPLEMENTATION
            | reason::NOT_AUTHORIZED
            | reason::BAD_TOPIC
            | reason::TOO_LARGE
            | reason::BAD_PAYLOAD => Self::HungUp(Some(why)),
            _ => Self::outage(format!("the broker closed the connection: {why}{}", advice(&why))),
        }
    }
}

pub fn refused_login(why: &Reason) -> Fault {
    Fault::outage(format!("the broker refuses the connection: {why}{}", advice(why)))
}

pub fn refused_token(why: &Reason, now: jiff::Timestamp) -> Fault {
    Fault::outage(format!(
        "the broker refuses the SAS token: {why}; check sas.key, client_id, and this machine's clock, which shows {}",
        now.strftime("%Y-%m-%d %H:%M UTC")
    ))
}

pub fn refused_filter(filter: &str, why: &Reason) -> Fault {
    Fault::outage(format!(
        "the broker refuses the subscription to {filter:?}: {why}; let this user read it in its ACL, \
         or change subscribe"
    ))
}

/// Interprets a PUBACK.
pub fn answer(why: &Reason) -> Answer {
    match why.code {
        reason::SUCCESS | reason::NO_SUBSCRIBERS => Answer::Confirmed,
        // The standard does not list 0x95 for a PUBACK, but Mosquitto's message_size_limit gives it.
        reason::BAD_TOPIC | reason::BAD_PAYLOAD | reason::TOO_LARGE => {
            Answer::Rejected(format!("the broker refuses it: {why}"))
        }
        // Without the broker's words, which may name the topic.
        reason::NOT_AUTHORIZED => Answer::Retry(Outage::refusal(
            "the broker refuses it: not authorized (0x87); let this user write to its topic in the ACL",
        )),
        _ => Answer::Retry(Outage::new(format!("the broker refuses a message: {why}"))),
    }
}

fn advice(why: &Reason) -> &'static str {
    match why.code {
        reason::BAD_LOGIN | reason::NOT_AUTHORIZED => {
            "; check the user name and password in the URL, the certificate, and the broker's ACL"
        }
        reason::BAD_VERSION => "; change version, or leave it out",
        reason::BAD_CLIENT_ID => "; set a client_id that it takes, such as one of at most 23 letters and digits",
        reason::TAKEN_OVER => "; another client has the same id, so set a client_id of this uplink's own",
        reason::NO_RETAIN => "; set retain: false",
        reason::BAD_QOS => "; it must allow QoS 1",
        reason::RECEIVE_MAXIMUM => "; lower max_inflight",
        _ => "",
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.code {
            reason::MALFORMED => "malformed packet",
            reason::PROTOCOL_ERROR => "protocol error",
            reason::BAD_VERSION => "unsupported version of MQTT",
            reason::BAD_CLIENT_ID => "client id not valid",
            reason::BAD_LOGIN => "bad user name or password",
            reason::NOT_AUTHORIZED => "not authorized",
            reason::UNAVAILABLE => "server unavailable",
            reason::BUSY => "server busy",
            0x8a => "banned",
            reason::SHUTTING_DOWN => "shutting down",
            reason::KEEP_ALIVE => "keep-alive timed out",
            reason::TAKEN_OVER => "session taken over",
            0x8f => "filter not valid",
            reason::BAD_TOPIC => "topic not valid",
            reason::RECEIVE_MAXIMUM => "receive maximum exceeded",
            reason::TOO_LARGE => "packet too large",
            0x96 | 0x9f => "rate too high",
            reason::QUOTA => "quota exceeded",
            0x98 => "administrative action",
            reason::BAD_PAYLOAD => "payload format not valid",
            reason::NO_RETAIN => "retain not supported",
            reason::BAD_QOS => "QoS not supported",
            0x9c | 0x9d => "use another server",
            0x9e => "shared subscriptions not supported",
            0xa2 => "wildcards not supported",
            _ => "no cause named",
        })?;
        write!(f, " ({:#04x})", self.code)?;
        self.words.iter().try_for_each(|words| write!(f, ", {:?}", crate::common::secrets::quote(words.as_bytes())))
    }
}
