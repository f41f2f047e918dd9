//! Maps messages to the remote broker's PUBLISH packets, and its PUBLISH packets to commands. Payloads are unchanged.

use std::borrow::Cow;

use bytes::BytesMut;
use bytestring::ByteString;
use waystation_store::{Hints, Message};

use super::{azure, dial::Negotiated};
use crate::{
    api::uplink::{Command, unsendable},
    common::{expr::Template, topic},
    protocols::mqtt::{
        codec::{Publish, PublishOut, Version},
        stamps::{self, Stamps},
        strings::is_plain,
    },
};

pub struct Mapping {
    /// Takes the place of the message's topic.
    pub topic: Option<Template>,
    pub property_bag: bool,
    pub remote_prefix: String,
    pub local_prefix: String,
    pub command_prefix: String,
    pub filters: Vec<String>,
}

/// A filter without its `$share/GROUP/`.
pub fn unshared(filter: &str) -> &str {
    filter.strip_prefix("$share/").map_or(filter, |rest| rest.split_once('/').map_or("", |(_, filter)| filter))
}

/// The hints without any text that fails [`is_plain`].
fn plain_hints(hints: &Hints) -> Cow<'_, Hints> {
    let is_good = |header: &(ByteString, ByteString)| {
        (is_plain(&header.0) && is_plain(&header.1)) || Hints::as_note(header).is_some()
    };
    let texts = [&hints.content_type, &hints.response_topic];
    if hints.headers.iter().all(is_good) && texts.into_iter().flatten().all(|text| is_plain(text)) {
        return Cow::Borrowed(hints);
    }
    let [content_type, response_topic] = texts.map(|text| text.clone().filter(|text| is_plain(text)));
    let headers = hints.headers.iter().filter(|header| is_good(header)).cloned().collect();
    Cow::Owned(Hints { content_type, response_topic, headers, ..hints.clone() })
}

impl Mapping {
    pub fn remote_topic<'a>(&'a self, message: &'a Message) -> Result<Cow<'a, str>, String> {
        let local = &*message.topic;
        let mut remote = match &self.topic {
            Some(template) => Cow::from(template.address("topic", message)?),
            None => local.strip_prefix(&self.local_prefix).filter(|rest| !rest.is_empty()).unwrap_or(local).into(),
        };
        if !self.remote_prefix.is_empty() {
            remote = [&*self.remote_prefix, &*remote].concat().into();
        }
        if self.property_bag {
            remote = format!("{}/{}", remote.trim_end_matches('/'), azure::bag(message)).into();
        }
        let is_made = self.topic.is_some() || self.property_bag;
        if is_made && (!(1..=u16::MAX.into()).contains(&remote.len()) || topic::has_wildcard(&remote)) {
            return Err("its topic on the broker would be empty, too long, or hold a wildcard".into());
        }
        Ok(remote)
    }

    pub fn is_subscribed(&self, remote: &str) -> bool {
        self.filters.iter().any(|filter| topic::matches(unshared(filter), remote))
    }

    /// Appends a message's PUBLISH, or says why this broker can never be sent it.
    pub fn write(&self, message: &Message, id: u16, negotiated: &Negotiated, out: &mut BytesMut) -> Result<(), String> {
        let topic = self.remote_topic(message).map_err(unsendable)?;
        if !is_plain(&topic) {
            return Err(unsendable("its topic holds a control character or a noncharacter, which brokers hang up on"));
        }
        let bare = PublishOut {
            qos: 1,
            retain: message.hints.retain && negotiated.retain,
            ..PublishOut::new(&topic, &message.payload, &message.hints, id)
        };
        let written = if negotiated.version == Version::V5 {
            let stamps = if negotiated.is_gateway { Stamps::onward(message) } else { Stamps::of(message, 0) };
            let hints = plain_hints(&message.hints);
            PublishOut { hints: &hints, stamps: &stamps.pairs(), ..bare }.write(
                out,
                negotiated.version,
                negotiated.max_packet,
            )
        } else {
            bare.write(out, negotiated.version, negotiated.max_packet)
        };
        let too_large = || {
            unsendable(format!("it is too large for the broker's maximum packet size, {} bytes", negotiated.max_packet))
        };
        written.then_some(()).ok_or_else(too_large)
    }

    pub fn command(&self, Publish { topic, mut hints, payload, .. }: Publish) -> Command {
        let topic = if self.property_bag { azure::unpack(&topic, &mut hints) } else { topic };
        let topic = match topic.strip_prefix(&self.command_prefix).filter(|rest| !rest.is_empty()) {
            Some(rest) => [&self.local_prefix, rest].concat().into(),
            None => topic,
        };
        stamps::command(topic, payload, hints)
    }
}
