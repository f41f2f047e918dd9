//! A message as AMQP sees it. The body is the payload, untouched.

use lapin::{
    BasicProperties,
    types::{AMQPValue, FieldTable, ShortString},
};
use waystation_store::Fields;

use crate::envelope;

const PERSISTENT: u8 = 2;

pub fn text(value: &str) -> AMQPValue {
    AMQPValue::LongString(value.into())
}

/// The default routing key, or why the message can have none.
pub fn routing_key(message: &Fields) -> Result<ShortString, String> {
    ShortString::try_new(message.topic.replace('/', "."))
        .map_err(|_| "the topic is longer than the 255 bytes of an AMQP routing key; set routing_key".into())
}

pub fn properties(message: &Fields) -> BasicProperties {
    let mut headers = FieldTable::default();
    // RabbitMQ acts on these names, and a sensor's text must stay text.
    let inert = |name: &str| !matches!(name, "CC" | "BCC" | "time_quality") && !name.starts_with("x-");
    for (name, value) in message.hints.headers.iter().filter(|(name, _)| inert(name)) {
        if let Ok(name) = ShortString::try_new(&**name) {
            headers.insert(name, text(value));
        }
    }
    headers.insert("origin".into(), text(&message.origin));
    headers.insert("topic".into(), text(&message.topic));
    headers.insert("time".into(), text(&envelope::format_time(message.time)));
    if let Some(quality) = envelope::time_quality(message) {
        headers.insert("time_quality".into(), text(quality));
    }
    let id = ShortString::try_new(message.id_text()).unwrap_or_else(|_| message.id.to_string().into());
    let properties = BasicProperties::default()
        .with_delivery_mode(PERSISTENT)
        .with_message_id(id)
        .with_timestamp(u64::try_from(message.time / 1000).unwrap_or(0))
        .with_headers(headers);
    match message.hints.content_type.as_deref().map(ShortString::try_new) {
        Some(Ok(content_type)) => properties.with_content_type(content_type),
        _ => properties,
    }
}
