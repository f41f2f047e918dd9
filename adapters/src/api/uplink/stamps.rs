//! A message's origin, topic and time as a broker's headers, the same in AMQP and STOMP, and back again.

use std::borrow::Cow;

use bytes::Bytes;
use waystation_store::{Fields, Hints, Scope};

use super::Command;
use crate::common::envelope;

const OWN: [&str; 6] = ["origin", "topic", "time", "time_quality", "id_scope", "message_id"];

/// The metadata headers, then those of the message's own headers that pass `is_inert` and that no broker acts on.
pub fn headers(message: &Fields, is_inert: impl Fn(&str) -> bool) -> impl Iterator<Item = (&str, Cow<'_, str>)> {
    let stamps = [
        Some(Cow::from(&*message.origin)),
        Some(Cow::from(&*message.topic)),
        Some(envelope::format_time(message.time).into()),
        envelope::time_quality(message).map(Cow::from),
        Scope::to_state(message).map(|scope| scope.name().into()),
    ];
    // RabbitMQ acts on these header names, and a device must not be able to control the broker.
    let own = message.hints.headers.iter().filter(move |(name, _)| {
        !matches!(&**name, "" | "CC" | "BCC")
            && !name.starts_with("x-")
            && !OWN.contains(&&**name)
            && name.len() <= 255
            && is_inert(name)
    });
    let stamps = OWN.into_iter().zip(stamps).filter_map(|(name, value)| Some((name, value?)));
    stamps.chain(own.map(|(name, value)| (&**name, Cow::from(&**value))))
}

/// Builds a command. Its topic is the `topic` header, or else the routing key with each `.` replaced by `/`.
pub fn command(routing_key: &str, payload: Bytes, headers: impl IntoIterator<Item = (String, String)>) -> Command {
    let (topic, hints) = (routing_key.replace('.', "/").into(), Hints { qos: 1, ..Hints::default() });
    let mut command = Command { topic, payload, hints, ..Command::default() };
    for (name, value) in headers {
        match name.as_str() {
            "topic" => command.topic = value.into(),
            "origin" => command.origin = Some(value),
            "message_id" => command.id = Some(value),
            "id_scope" => command.scope = Scope::from_name(&value),
            "time" => command.time = envelope::parse_time(&value),
            _ if name.starts_with("x-") => {}
            _ => command.hints.headers.push((name.into(), value.into())),
        }
    }
    command
}

/// A broker's time to live, which is in milliseconds, as an expiry in seconds.
pub fn expiry(milliseconds: &str) -> Option<u32> {
    milliseconds.parse::<u64>().ok().map(|time| u32::try_from(time.div_ceil(1000)).unwrap_or(u32::MAX))
}
