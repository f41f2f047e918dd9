//! Interprets an ERROR frame. STOMP has no error codes, so this goes by the words of RabbitMQ, ActiveMQ and Artemis.

use super::codec::Frame;
use crate::{
    api::uplink::{Fault, Outage},
    common::secrets::quote,
};

const SIZE: [&str; 3] = ["message size", "frame size", "maximum data length"];
const PERMISSION: [&str; 5] =
    ["access to topic", "access to queue", "access to exchange", "not authorized to", "does not have permission"];
const MISSING: [&str; 1] = ["no exchange"];

/// The broker's own words.
pub fn words(error: &Frame) -> String {
    format!("{}: {}", quote(error.header("message").unwrap_or("ERROR").as_bytes()), quote(&error.body))
}

/// For an error while messages are being sent. Only if the destination `varies` can other messages pass where one is
/// refused. A refusal leaves out the broker's words, since they name the destination.
pub fn fault(error: &Frame, varies: bool) -> Fault {
    let said = words(error);
    let has = |known: &[&str]| known.iter().any(|words| said.to_lowercase().contains(words));
    let refusal = |cause| Fault::Outage(Outage::refusal(cause));
    match () {
        () if varies && has(&PERMISSION) => {
            refusal("the broker refuses access to the destination; let this user write there in its permissions")
        }
        () if varies && has(&MISSING) => refusal("the broker has no exchange for the destination; create it"),
        () if has(&SIZE) => Fault::Rejected(said),
        () => Fault::outage(format!("the broker says {said}")),
    }
}
