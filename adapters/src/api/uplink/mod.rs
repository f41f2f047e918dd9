//! What an uplink is: connect, send batches, answer for each message. Backoff, time-outs, dead letters and
//! counts live once, in the forwarder.

mod context;
mod health;
mod inbox;
mod outbox;
#[doc(hidden)]
pub mod stamps;

use std::sync::Arc;

use async_trait::async_trait;
use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use waystation_store::Message;

pub use self::{
    context::{Command, UplinkContext},
    health::{Health, State},
    inbox::Inbox,
    outbox::{Outbox, Ticket},
};
use crate::common::settings::{SettingError, Site};
pub use crate::net::{Fault, Outage};

/// An adapter's own keys under `uplinks`.
pub trait UplinkSettings: DeserializeOwned + JsonSchema {
    /// Checks the settings and reads the files that they name. It makes no connection.
    fn build(self, site: &Site) -> Result<Arc<dyn Uplink>, SettingError>;
}

#[async_trait]
pub trait Uplink: Send + Sync {
    fn window(&self) -> Window;
    /// Returns once the far end has let us in. The forwarder bounds the time that this takes.
    async fn connect(&self, context: &UplinkContext) -> Result<Box<dyn Link>, Fault>;

    /// Whether it brings commands, so that it has a use even if no route leads to it.
    fn subscribes(&self) -> bool {
        false
    }

    /// What is valid about its settings and can lose messages, for `check` and the log.
    fn warnings(&self) -> Vec<String> {
        Vec::new()
    }

    /// A connection of its own for the fleet's traffic, if its far end may be a hub.
    #[doc(hidden)]
    fn fleet_line(&self) -> Option<Box<dyn FleetLine>> {
        None
    }
}

#[doc(hidden)]
#[async_trait]
pub trait FleetLine: Send {
    /// Connects if it must, and returns the answer.
    async fn ask(&mut self, request: Vec<u8>) -> Result<bytes::Bytes, String>;
}

/// How much a link takes at once.
#[derive(Debug, Clone, Copy)]
pub struct Window {
    /// Messages in one batch.
    pub batch: usize,
    /// Batches sent and not yet answered.
    pub batches: usize,
}

/// One connection. Dropping it closes it.
#[async_trait]
pub trait Link: Send {
    /// Starts sending a batch, behind those before it.
    fn send(&mut self, batch: Vec<Message>);

    /// The answer for each message of the oldest unanswered batch. With none unanswered it returns only if
    /// the connection is lost. It must be safe to cancel.
    async fn answer(&mut self) -> Result<Vec<Answer>, Fault>;

    /// Why the far end is deliberately blocking us, if it is. The forwarder does not time out a blocked link.
    fn blocked(&self) -> Option<String> {
        None
    }

    /// A count that grows whenever the far end answers a part of a message, which shows that it is not silent.
    fn progress(&self) -> u64 {
        0
    }

    /// Whether the far end is another gateway, which may hand a message back. It must then be told each message's
    /// [`Message::hops`]. This is asked after each answer.
    fn is_gateway(&self) -> bool {
        false
    }

    /// Whether it can go on after a [`Fault::Rejected`].
    fn survives_rejection(&self) -> bool {
        false
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Answer {
    Confirmed,
    /// A temporary failure that the message did not cause.
    Retry(Outage),
    /// A permanent failure caused by the message itself. It becomes a dead letter once the far end has shown that it
    /// takes others, or at once if the reason comes from [`unsendable`].
    Rejected(String),
}

const UNSENDABLE: &str = "it cannot be sent: ";

/// The reason for rejecting a message without the far end's word: it cannot be encoded, or is past a limit that the far
/// end has stated. [`Answer`] and [`Fault`] cannot gain a variant, so the reason's first words mark it.
pub fn unsendable(reason: impl std::fmt::Display) -> String {
    format!("{UNSENDABLE}{reason}")
}

/// The reason that was given to [`unsendable`], if this is one of its results.
pub fn as_unsendable(reason: &str) -> Option<&str> {
    reason.strip_prefix(UNSENDABLE)
}
