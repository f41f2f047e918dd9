//! Encodes a message for AMQP. The body is the payload, unchanged.

use lapin::{
    BasicProperties,
    types::{AMQPValue, FieldTable, ShortString},
};
use waystation_store::Fields;

use crate::{api::uplink::stamps, common::expr::Template};

const PERSISTENT: u8 = 2;

pub fn text(value: &str) -> AMQPValue {
    AMQPValue::LongString(value.into())
}

/// A message's routing key, or why it can have none.
pub fn routing_key(template: Option<&Template>, message: &Fields) -> Result<ShortString, String> {
    let key =
        template.map_or_else(|| Ok(message.topic.replace('/', ".")), |key| key.address("routing_key", message))?;
    ShortString::try_new(key)
        .map_err(|_| "its key is longer than the 255 bytes of an AMQP routing key; set a shorter routing_key".into())
}

pub fn properties(message: &Fields) -> BasicProperties {
    let mut headers = FieldTable::default();
    for (name, value) in stamps::headers(message, |_| true) {
        headers.insert(name.into(), text(&value));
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
