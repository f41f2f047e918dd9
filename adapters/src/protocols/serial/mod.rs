//! The `serial` source: each line or frame from a serial port is a message.

mod settings;
mod source;

pub use settings::SourceConfig;
