//! CloudEvents in: binary, structured and batched, keeping id, source and time.

use std::collections::BTreeMap;

use bytes::Bytes;
use http::HeaderMap;
use percent_encoding::percent_decode;
use serde::{
    Deserializer,
    de::{SeqAccess, Visitor},
};
use serde_json::value::RawValue;
use waystation_store::{Claim, Fields, Hints, Scope};

use crate::{
    common::{
        envelope::{self, EVENT_TYPE, Envelope, ID_SCOPE, TIME_QUALITY},
        topic,
    },
    engine::broker::{Client, Draft, Refused},
};

const MAX_NAME: usize = 1024;
pub const MAX_EVENTS: usize = 100_000;

#[derive(Debug, thiserror::Error)]
pub enum EventError {
    #[error("this is not a CloudEvent: {0}")]
    Invalid(String),
    #[error(transparent)]
    Refused(#[from] Refused),
}

fn invalid(fault: impl ToString) -> EventError {
    EventError::Invalid(fault.to_string())
}

/// A header's value without the quotes and backslashes of a quoted string (HTTP binding, section 3.1.3.2).
fn unquote(value: &[u8]) -> Vec<u8> {
    let [b'"', inner @ .., b'"'] = value else { return value.into() };
    let mut bytes = inner.iter().copied();
    std::iter::from_fn(|| bytes.next().and_then(|byte| if byte == b'\\' { bytes.next() } else { Some(byte) })).collect()
}

/// Reads an array's items, and keeps none once there are too many.
struct Batch;

impl<'de> Visitor<'de> for Batch {
    type Value = Option<Vec<&'de RawValue>>;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("an array of events")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Self::Value, A::Error> {
        let mut events = Some(Vec::new());
        while let Some(event) = items.next_element()? {
            events.take_if(|events| events.len() == MAX_EVENTS);
            events.iter_mut().for_each(|events| events.push(event));
        }
        Ok(events)
    }
}

pub struct Event(Envelope);

impl Event {
    /// The attributes are `ce-` headers, and the body is the payload.
    pub fn binary(headers: &HeaderMap, content_type: Option<&str>, body: Bytes) -> Result<Self, EventError> {
        let mut attributes: BTreeMap<String, String> =
            content_type.map(|text| ("datacontenttype".into(), text.into())).into_iter().collect();
        for (name, value) in
            headers.iter().filter_map(|(name, value)| Some((name.as_str().strip_prefix("ce-")?, value)))
        {
            let unquoted = unquote(value.as_bytes());
            let text =
                percent_decode(&unquoted).decode_utf8().map_err(|_| invalid(format!("ce-{name} is not UTF-8")))?;
            attributes.insert(name.into(), text.into());
        }
        Ok(Self(Envelope { attributes, payload: body, notes: Vec::new() }))
    }

    pub fn structured(json: &[u8]) -> Result<Self, EventError> {
        envelope::read_exactly(json).map(Self).map_err(invalid)
    }

    /// The events of a JSON array, not yet read.
    pub fn batch(json: &[u8]) -> Result<Vec<&RawValue>, EventError> {
        let mut reader = serde_json::Deserializer::from_slice(json);
        let events = reader.deserialize_seq(Batch).and_then(|events| reader.end().map(|()| events)).map_err(invalid)?;
        events.ok_or(Refused::TooLarge.into())
    }

    pub fn id(&self) -> Option<&str> {
        self.0.attributes.get("id").map(String::as_str)
    }

    /// Converts the event to a draft. The topic is the event's subject, or `fallback` if it has none.
    pub fn into_draft(self, client: &Client, fallback: Option<&str>, retain: bool) -> Result<Draft, EventError> {
        self.into_relayed(client, fallback, retain, None)
    }

    /// Like [`Self::into_draft`], with the hop count that the sender states if it is a gateway.
    pub fn into_relayed(
        self,
        client: &Client,
        fallback: Option<&str>,
        retain: bool,
        hops: Option<u32>,
    ) -> Result<Draft, EventError> {
        let trusted = client.is_trusted();
        let mut fields = self.into_fields(fallback, trusted, &client.ingress.broker().node.wall_clock)?;
        let own = client.identity.verified() == Some(&*fields.origin);
        let checked = topic::check_topic(&fields.topic)
            .map_err(Refused::from)
            .and((trusted || own).then_some(()).ok_or(Refused::NotTrusted));
        checked.inspect_err(|refused| client.refuse(*refused, &fields.topic))?;
        fields.hints.retain = retain;
        let is_gateways = hops.is_some() || fields.hints.foreign_id.is_none();
        let draft = if is_gateways { Draft::from_gateway(fields) } else { Draft::relayed(fields) };
        Ok(draft.after_hops(hops.filter(|_| trusted).unwrap_or(0)))
    }

    /// The message, with its topic unchecked. `now` gives its time if it has none.
    pub fn into_fields(
        self,
        fallback: Option<&str>,
        trusted: bool,
        now: impl FnOnce() -> i64,
    ) -> Result<Fields, EventError> {
        let Envelope { attributes, payload, notes } = self.0;
        let get = |name: &str| attributes.get(name).map(String::as_str).filter(|value| !value.is_empty());
        let need = |name: &str| {
            get(name)
                .filter(|value| value.len() <= MAX_NAME)
                .ok_or_else(|| invalid(format!("{name} is missing, or longer than {MAX_NAME} bytes")))
        };
        let (version, id, source, kind) = (need("specversion")?, need("id")?, need("source")?, need("type")?);
        if version != "1.0" {
            return Err(invalid("specversion is not 1.0"));
        }
        let topic = get("subject")
            .or(fallback)
            .ok_or_else(|| invalid("it has no subject to be its topic; give it one, or post to /topics/TOPIC"))?;

        let scope = get(ID_SCOPE).and_then(Scope::from_name);
        let (own_id, is_foreign) = Claim { id, source: Some(source), topic, is_trusted: trusted, scope }.read();
        let time = get("time")
            .map(|time| envelope::parse_time(time).ok_or_else(|| invalid("time is not in RFC 3339's form")))
            .transpose()?;
        let extensions = attributes.iter().filter(|(name, _)| !envelope::is_reserved(name));
        let mut fields = Fields {
            id: own_id,
            origin: source.into(),
            topic: topic.into(),
            time: time.unwrap_or_else(now),
            time_quality: envelope::read_time_quality(get(TIME_QUALITY)),
            offset: 0,
            hints: Hints {
                qos: 1,
                content_type: get("datacontenttype").map(Into::into),
                foreign_id: is_foreign.then(|| id.into()),
                event_type: (kind != EVENT_TYPE).then(|| kind.into()),
                headers: extensions.map(|(name, value)| (name.as_str().into(), value.as_str().into())).collect(),
                ..Hints::default()
            },
            payload,
        };
        notes.iter().for_each(|note| fields.hints.add_note(note));
        Ok(fields)
    }
}
