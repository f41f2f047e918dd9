//! The STOMP 1.2 uplink. Messages are persistent, and count as delivered when their receipt has come.

pub mod codec;
mod encode;
mod settings;
mod uplink;

pub use settings::Settings;
