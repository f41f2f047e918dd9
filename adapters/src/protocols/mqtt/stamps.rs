//! A message's id, origin and time as MQTT 5 user properties, under the names that they have in AMQP.

use bytes::Bytes;
use bytestring::ByteString;
use waystation_store::{Claim, Fields, Hints, Id, Message, Priority, Scope};

use super::strings::is_plain;
use crate::{
    api::{Draft, uplink::Command},
    common::envelope,
};

pub const ID: &str = "message_id";
const ORIGIN: &str = "origin";
const TIME: &str = "time";
const TIME_QUALITY: &str = "time_quality";
const ID_SCOPE: &str = "id_scope";
/// The hop count. Sent only to a gateway, and only if it is not zero.
const HOPS: &str = "waystation_hops";
/// Sent only to a gateway, and only if it is not normal.
const PRIORITY: &str = "waystation_priority";
const ALL: [&str; 7] = [ID, ORIGIN, TIME, TIME_QUALITY, ID_SCOPE, HOPS, PRIORITY];
/// The reading's own time, from `waystation replay`.
pub const OWN_TIME: &str = "waystation_time";

const MAX_NAME: usize = 1024;

/// The values to write, in the order of [`ALL`].
pub struct Stamps([Option<String>; 7]);

impl Stamps {
    pub fn of(message: &Fields, hops: u32) -> Self {
        Self([
            Some(message.id_text()).filter(|id| message.hints.foreign_id.is_none() || is_plain(id)),
            Some(message.origin.to_string()).filter(|origin| is_plain(origin)),
            Some(envelope::format_time(message.time)),
            envelope::time_quality(message).map(String::from),
            Scope::to_state(message).map(|scope| scope.name().into()),
            (hops > 0).then(|| hops.to_string()),
            None,
        ])
    }

    /// For the next gateway on a message's way.
    pub fn onward(message: &Message) -> Self {
        let Self([stamps @ .., _]) = Self::of(message, message.hops());
        let priority = Some(message.hints.priority()).filter(|priority| *priority != Priority::Normal);
        let mut all = stamps.into_iter().chain([priority.map(|priority| priority.name().into())]);
        Self(std::array::from_fn(|_| all.next().flatten()))
    }

    /// The stamps for a subscribing gateway, on a message that originated here. An id given by the sender is kept, so
    /// that the gateway can detect the sender's duplicates, but is scoped so that it cannot pass for one of our ids.
    pub fn for_gateway(message: &Fields) -> Self {
        let given = |stamp| find(&message.hints, stamp).map(ToString::to_string);
        let Some(id) = given(ID) else { return Self::of(message, 0) };
        let scope = if given(ORIGIN).is_some() { Scope::Source } else { Scope::Topic };
        let scope = id.parse::<Id>().is_ok().then(|| scope.name().into());
        Self([Some(id), given(ORIGIN), given(TIME), given(TIME_QUALITY), scope, None, None])
    }

    pub fn pairs(&self) -> [(&str, Option<&str>); 7] {
        std::array::from_fn(|at| (ALL[at], self.0[at].as_deref()))
    }
}

fn find<'a>(hints: &'a Hints, stamp: &str) -> Option<&'a str> {
    let found = hints.headers.iter().rfind(|(name, _)| name == stamp);
    found.map(|(_, value)| &**value).filter(|value| (1..=MAX_NAME).contains(&value.len()))
}

/// Builds a command with whichever stamps `hints` holds. If id, origin and time are all present, the stamps are removed
/// from the command's headers.
pub fn command(topic: ByteString, payload: Bytes, hints: Hints) -> Command {
    let stamp = |name| find(&hints, name);
    let mut command = Command {
        topic,
        payload,
        id: stamp(ID).map(String::from),
        origin: stamp(ORIGIN).map(String::from),
        scope: stamp(ID_SCOPE).and_then(Scope::from_name),
        time: stamp(TIME).and_then(envelope::parse_time),
        time_quality: envelope::read_time_quality(stamp(TIME_QUALITY)),
        ..Command::default()
    };
    command.hints = hints;
    if command.id.is_some() && command.origin.is_some() && command.time.is_some() {
        command.hints.headers.retain(|(name, _)| !ALL.contains(&&**name));
    }
    command
}

/// A message from one of our own clients. From a trusted gateway it keeps its id, origin and time if it has all three.
pub fn draft(topic: ByteString, payload: Bytes, mut hints: Hints, is_trusted: bool) -> Draft {
    if let Some(time) = find(&hints, OWN_TIME).and_then(envelope::parse_time) {
        hints.headers.retain(|(name, _)| name != OWN_TIME);
        let mut draft = Draft::new(topic, payload, hints);
        draft.message.fields_mut().set_own_time(time);
        return draft;
    }
    if !is_trusted {
        return Draft::new(topic, payload, hints);
    }
    let priority = find(&hints, PRIORITY).and_then(Priority::from_name).unwrap_or_default();
    let hops = find(&hints, HOPS).and_then(|hops| hops.parse().ok()).unwrap_or(0);
    let Command { topic, payload, mut hints, id, origin, scope, time, time_quality, .. } =
        command(topic, payload, hints);
    let (Some(text), Some(origin), Some(time)) = (id, origin, time) else { return Draft::new(topic, payload, hints) };
    let (id, is_foreign) = Claim { id: &text, source: Some(&origin), topic: &topic, is_trusted: true, scope }.read();
    hints.foreign_id = is_foreign.then(|| text.into());
    let fields = Fields { id, origin: origin.into(), topic, time, time_quality, offset: 0, hints, payload };
    Draft::from_gateway(fields).after_hops(hops).at_priority(priority)
}
