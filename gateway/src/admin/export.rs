//! The lines of an export, and where an import puts them.
//!
//! An envelope has no place for a message's priority, QoS, retain flag or other properties. So a line has them in one
//! more extension, which only an import reads.

use std::{sync::Arc, time::Duration};

use base64::{Engine, prelude::BASE64_STANDARD as BASE64};
use bytes::Bytes;
use serde::Deserialize;
use serde_json::value::RawValue;
use tokio::sync::oneshot;
use waystation_adapters::{
    api::{Accepted, Verdict, events::Event},
    common::topic,
};
use waystation_store::{
    Entry, Fields, Hints, Item, Outcome, Owner, Priority, Queue, QueueKind, QueueName, Refusal, Store, Target,
    wire::{Malformed, Put, Reader},
};

const EXTENSION: &str = "waystationstate";

/// A message from an export.
pub struct Line {
    /// Its hints say its priority.
    pub fields: Fields,
    /// The uplink that it waited for.
    pub uplink: Option<String>,
    pub ttl: Option<Duration>,
}

#[derive(Deserialize)]
struct DeadLetter<'a> {
    #[serde(borrow)]
    event: &'a RawValue,
}

/// The extension's value.
pub fn state_of(queue: &Queue, item: &Item) -> String {
    let mut state = Vec::new();
    state.blob(if let Owner::Uplink(name) = queue.name().parsed_owner() { name } else { "" });
    state.varint(queue.remaining(item).map_or(0, |left| left.as_millis() as u64 + 1));
    item.message.at_priority(item.slot.priority).hints.encode(&mut state);
    BASE64.encode(state)
}

pub fn with_state(envelope: &str, state: &str) -> String {
    format!("{},\"{EXTENSION}\":\"{state}\"}}", envelope.strip_suffix('}').unwrap_or(envelope))
}

/// Parses a line of an export, of `dead list`, or of a file uplink.
pub fn read_line(line: &str) -> Result<Line, String> {
    let read = |json: &str| {
        Event::structured(json.as_bytes())?.into_fields(None, true, || jiff::Timestamp::now().as_millisecond())
    };
    let fields = read(line).or_else(|fault| {
        serde_json::from_str::<DeadLetter<'_>>(line).map_or(Err(fault), |letter| read(letter.event.get()))
    });
    let fields = fields.map_err(|fault| fault.to_string())?;
    topic::check_topic(&fields.topic).map_err(|fault| fault.to_string())?;
    let Some((_, state)) = fields.hints.headers.iter().find(|(name, _)| name == EXTENSION) else {
        return Ok(Line { fields, uplink: None, ttl: None });
    };
    let state = BASE64.decode(state.as_bytes()).map_err(|_| Malformed).map(Bytes::from);
    state.and_then(|state| restore(fields, &state)).map_err(|_| format!("its {EXTENSION} is damaged"))
}

fn restore(fields: Fields, state: &Bytes) -> Result<Line, Malformed> {
    let input = &mut Reader(state);
    let uplink = Some(input.text()?.to_owned()).filter(|name| !name.is_empty());
    let ttl = input.varint()?.checked_sub(1).map(Duration::from_millis);
    Ok(Line { fields: Fields { hints: Hints::decode(input, state)?, ..fields }, uplink, ttl })
}

/// Puts each message in an uplink's queue, whatever the routes say.
pub async fn enqueue(store: &Store, messages: Vec<(String, Line)>) -> Vec<Verdict> {
    let entry = |(uplink, Line { mut fields, ttl, .. }): (String, Line)| {
        let target = Target { ttl, ..Target::new(QueueName::new(QueueKind::Uplink, &uplink), fields.hints.priority()) };
        fields.hints.set_priority(Priority::Normal);
        Entry::new(fields.into(), Arc::from([target])).tracked(true)
    };
    let (count, (tell, told)) = (messages.len(), oneshot::channel());
    let submitted =
        store.submit(messages.into_iter().map(entry).collect(), move |report| _ = tell.send(report.outcomes));
    let refusal = submitted.err().unwrap_or(Refusal::Closed);
    let verdict = |outcome| match outcome {
        Outcome::Stored => Ok(Accepted::Routed),
        Outcome::Duplicate => Ok(Accepted::Duplicate),
        Outcome::Refused(refusal) => Err(refusal.into()),
    };
    told.await.unwrap_or_else(|_| vec![Outcome::Refused(refusal); count]).into_iter().map(verdict).collect()
}
