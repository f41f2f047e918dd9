//! A message as a SEND frame, and a MESSAGE frame as a command. The body is the payload, untouched.

use std::borrow::Cow;

use bytes::BytesMut;
use waystation_store::Fields;

use super::codec::{self, Frame};
use crate::api::uplink::{Command, Ticket, stamps};

/// Headers that STOMP, RabbitMQ or ActiveMQ interprets. A sensor's own headers must not be able to set them.
const ACTIVE: &str = "ack amqp-message-id app-id auto-delete content-encoding content-length content-type correlation-id \
                      destination destination-type durable exclusive expiration expires id message-id persistent \
                      prefetch-count priority receipt redelivered reply-to subscription timestamp transaction \
                      transformation type user-id";

fn is_inert(name: &str) -> bool {
    let name = name.trim().to_ascii_lowercase();
    !ACTIVE.split(' ').any(|active| active == name)
        && !["amq", "_amq", "jms"].iter().any(|start| name.starts_with(start))
}

pub fn send(out: &mut BytesMut, destination: &str, ticket: Ticket, message: &Fields) {
    let id = Some(message.id_text()).filter(|id| id.len() <= 255).unwrap_or_else(|| message.id.to_string());
    let own = [
        ("destination", Cow::from(destination)),
        ("receipt", ticket.to_string().into()),
        ("persistent", "true".into()),
        // A broker sets `message-id` itself. RabbitMQ makes the second of these AMQP's `message_id`.
        ("message_id", id.as_str().into()),
        ("amqp-message-id", id.as_str().into()),
    ];
    let content_type = message
        .hints
        .content_type
        .as_deref()
        .filter(|kind| kind.len() <= 255)
        .map(|kind| ("content-type", kind.into()));
    codec::write(
        out,
        "SEND",
        own.into_iter().chain(content_type).chain(stamps::headers(message, is_inert)),
        &message.payload,
    );
}

pub fn command(frame: &Frame) -> Command {
    let key = frame.header("destination").and_then(|destination| destination.rsplit('/').next()).unwrap_or_default();
    if frame.is_cut {
        return Command::spoiled(&format!("a command to {key:?} is far larger than limits.message_size"), b"");
    }
    let headers = frame.headers.iter().filter(|(name, _)| is_inert(name)).cloned();
    let mut command = stamps::command(key, frame.body.clone(), headers);
    command.id = command.id.or_else(|| frame.header("amqp-message-id").map(String::from));
    command.hints.content_type = frame.header("content-type").map(Into::into);
    command.hints.expiry = frame.header("expiration").and_then(stamps::expiry);
    command
}
