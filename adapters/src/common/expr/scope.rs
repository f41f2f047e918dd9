//! What an expression can ask of a message. Each value is worked out when it is asked for, and the payload once.

use std::sync::{Arc, OnceLock};

use minijinja::{Value, value::Object};
use waystation_store::Fields;

use crate::common::envelope;

pub const VARIABLES: [&str; 16] = [
    "payload",
    "text",
    "size",
    "content_type",
    "topic",
    "levels",
    "headers",
    "qos",
    "retain",
    "origin",
    "client",
    "user",
    "via",
    "time",
    "timestamp",
    "hour",
];

/// Known only while a message is routed.
pub const SENDER_VARIABLES: [&str; 3] = ["client", "user", "via"];
pub const MISSING: &str = "a value that it needs is missing";

/// Who a message came from. It is known while the message is routed, and is not stored. What is not known is empty.
#[derive(Debug, Clone, Copy, Default)]
pub struct Sender<'a> {
    /// The listener's or uplink's name.
    pub via: &'a str,
    pub client: &'a str,
    pub user: Option<&'a str>,
}

#[derive(Clone)]
pub struct Scope(Arc<Variables>);

#[derive(Debug)]
struct Variables {
    message: Fields,
    /// As in [`Sender`].
    sender: [Value; 3],
    payload: OnceLock<Result<Value, &'static str>>,
}

impl Scope {
    pub fn new(message: &Fields, Sender { via, client, user }: Sender<'_>) -> Self {
        let known = |name: &str| if name.is_empty() { Value::UNDEFINED } else { name.into() };
        let sender = [known(via), known(client), user.into()];
        Self(Arc::new(Variables { message: message.clone(), sender, payload: OnceLock::new() }))
    }

    pub fn message(&self) -> &Fields {
        &self.0.message
    }

    /// Whether any expression has looked into the payload.
    #[cfg(test)]
    pub fn has_decoded(&self) -> bool {
        self.0.payload.get().is_some()
    }

    pub(super) fn value(&self) -> Value {
        Value::from_dyn_object(Arc::clone(&self.0))
    }

    /// Why a value is not there.
    pub(super) fn missing(&self) -> String {
        match self.0.payload.get() {
            Some(Err(cause)) => format!("the payload cannot be read: {cause}"),
            _ => MISSING.into(),
        }
    }
}

impl Object for Variables {
    fn get_value(self: &Arc<Self>, key: &Value) -> Option<Value> {
        let (message, [via, client, user]) = (&self.message, &self.sender);
        Some(match key.as_str()? {
            "payload" => self.payload.get_or_init(|| super::decode(message)).clone().ok()?,
            "text" => super::decode::text(&message.payload)?.into(),
            "size" => message.payload.len().into(),
            "content_type" => message.hints.content_type.as_deref().into(),
            // `topic` and `levels` are marked safe, so that a template keeps their level separators.
            "topic" => Value::from_safe_string(message.topic.to_string()),
            "levels" => message.topic.split('/').map(|level| Value::from_safe_string(level.into())).collect(),
            "headers" => message.hints.senders_headers().map(|(name, value)| (&**name, &**value)).collect(),
            // Never a foreign id's own text, which two sources may share.
            "id" => message.id.to_string().into(),
            "qos" => message.hints.qos.into(),
            "retain" => message.hints.retain.into(),
            "origin" => (*message.origin).into(),
            "client" => client.clone(),
            "user" => user.clone(),
            "via" => via.clone(),
            "time" => (message.time as f64 / 1000.0).into(),
            "timestamp" => envelope::format_time(message.time).into(),
            "hour" => message.time.div_euclid(3_600_000).rem_euclid(24).into(),
            _ => return None,
        })
    }
}
