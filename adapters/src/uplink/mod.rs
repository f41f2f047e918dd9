//! What an uplink is: connect, send batches, answer for each message. Backoff, time-outs, dead letters and
//! counts live once, in the forwarder.

mod duplex;
mod framed;
mod home;
mod inbox;
mod outbox;
mod proxy;
mod remote;
pub mod secrets;
pub mod stamps;
pub mod web;

use std::{
    fmt,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use async_trait::async_trait;
use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use waystation_store::Message;

pub use self::{
    duplex::Duplex,
    framed::Framed,
    home::{Command, Home},
    inbox::Inbox,
    outbox::{Outbox, Ticket},
    proxy::Proxy,
    remote::{Plug, Remote},
};
use crate::{
    settings::{SettingError, Site},
    throttle::Throttle,
};

/// An adapter's own keys under `uplinks`.
pub trait UplinkSettings: DeserializeOwned + JsonSchema {
    /// Checks the settings and reads the files that they name. It makes no connection.
    fn build(self, site: &Site) -> Result<Arc<dyn Uplink>, SettingError>;
}

#[async_trait]
pub trait Uplink: Send + Sync {
    fn window(&self) -> Window;
    /// Returns once the far end has let us in. The forwarder bounds the time that this takes.
    async fn connect(&self, home: &Home) -> Result<Box<dyn Link>, Fault>;

    /// Whether it brings commands, so that it has a use even if no route leads to it.
    fn subscribes(&self) -> bool {
        false
    }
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

    /// Why the far end is holding us up on purpose, if it is. The forwarder does not time a blocked link out.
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
    /// Not now, through no fault of the message.
    Retry(Outage),
    /// Never, because of what the message is.
    Rejected(String),
}

/// The uplink's own trouble: messages are kept, and sent again later.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Outage {
    pub cause: String,
    /// How long the far end asked us to stay away.
    pub retry_after: Option<Duration>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Fault {
    Outage(Outage),
    /// Some unanswered message will never be taken, and the far end did not say which.
    Rejected(String),
}

impl Outage {
    pub fn new(cause: impl fmt::Display) -> Self {
        Self { cause: cause.to_string(), retry_after: None }
    }
}

impl Fault {
    pub fn outage(cause: impl fmt::Display) -> Self {
        Self::Outage(Outage::new(cause))
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self::Outage(Outage { cause, .. }) | Self::Rejected(cause)) = self;
        f.write_str(cause)
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum State {
    Online,
    #[default]
    Offline,
    /// Connected, and held up on purpose by the far end.
    Blocked,
    /// It has left the configuration, and its backlog has not been purged.
    Removed,
}

impl State {
    pub fn name(self) -> &'static str {
        ["online", "offline", "blocked", "removed"][self as usize]
    }
}

/// How an uplink, or one of its paths, is doing. Changes are logged, and a fault that repeats once, with a count.
pub struct Health {
    name: String,
    current: Mutex<(State, Option<String>)>,
    delivered: AtomicU64,
    log: Throttle,
}

impl Health {
    pub fn new(name: &str) -> Arc<Self> {
        Arc::new(Self {
            name: name.into(),
            current: Mutex::default(),
            delivered: AtomicU64::default(),
            log: Throttle::default(),
        })
    }

    /// The state, and its cause if it is not online.
    pub fn get(&self) -> (State, Option<String>) {
        self.current.lock().clone()
    }

    pub fn delivered(&self) -> u64 {
        self.delivered.load(Ordering::Relaxed)
    }

    pub fn count_delivered(&self, count: u64) {
        self.delivered.fetch_add(count, Ordering::Relaxed);
    }

    pub fn online(&self) {
        if std::mem::replace(&mut *self.current.lock(), (State::Online, None)).0 != State::Online {
            tracing::info!("uplink {:?} is online", self.name);
        }
    }

    pub fn down(&self, state: State, cause: &str) {
        *self.current.lock() = (state, Some(cause.into()));
        self.warn(cause);
    }

    /// Offline, as it is expected to be for most of the time.
    pub fn waiting(&self, cause: &str) {
        *self.current.lock() = (State::Offline, Some(cause.into()));
    }

    pub fn warn(&self, fault: &str) {
        self.log.warn(&format!("uplink {:?}: {fault}", self.name));
    }
}

/// An error with its sources, in the lower case of our own messages and without the system's number.
pub fn describe(error: &(dyn std::error::Error + 'static)) -> String {
    let mut text = String::new();
    for cause in std::iter::successors(Some(error), |error| error.source()) {
        let cause = cause.to_string();
        let cause = cause.split_once(" (os error").map_or(cause.clone(), |(words, _)| words.to_lowercase());
        if !text.contains(&cause) {
            text += if text.is_empty() { "" } else { ": " };
            text += &cause;
        }
    }
    text
}

/// A peer's words, cut short, on one line, and without our secrets.
pub fn quote(said: &[u8]) -> String {
    let words = secrets::hide(&String::from_utf8_lossy(&said[..said.len().min(8000)]));
    words.trim().chars().take(200).map(|letter| if letter.is_control() { ' ' } else { letter }).collect()
}
