//! For a source that goes and reads its devices: when to read, where the readings go, and commands for the devices.

mod commands;
mod publisher;
mod schedule;

use bytes::Bytes;

pub use self::{
    commands::{Command, Commands},
    publisher::Publisher,
    schedule::Schedule,
};
use crate::common::{settings::SettingError, topic};
pub use crate::engine::source_health::{Problem, SourceHealth, SourceReport, SourceState};

/// The command that lets the packaged service open serial ports.
pub const ALLOW_DEVICES: &str = crate::net::ALLOW_DEVICES;

/// What one reading by `waystation poll` has found.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Polled {
    /// The topics and payloads that the source would publish.
    pub messages: Vec<(String, Bytes)>,
    /// More for an installer to read, such as raw registers.
    pub details: String,
    pub problems: Vec<Problem>,
}

/// Checks the topic that a source is to publish to.
pub fn check_topic(key: &'static str, text: &str) -> Result<(), SettingError> {
    if text.contains("{{") {
        return Err(SettingError::new(key, format!("{text:?} has a placeholder that this source does not fill")));
    }
    topic::check_topic(text).map_err(|error| SettingError::new(key, format!("{text:?}: {error}")))
}
