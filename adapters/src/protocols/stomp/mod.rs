//! The STOMP 1.2 uplink. Messages are persistent, and count as delivered when their RECEIPT frame arrives.

pub mod codec;
mod encode;
mod errors;
mod settings;
mod uplink;

pub use settings::UplinkConfig;
