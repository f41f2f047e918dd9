//! The `exec` source: what a program prints is a message.

mod process;
mod settings;
mod source;

pub use settings::SourceConfig;
