//! The MQTT uplink: a bridge to another broker, at QoS 1.
//!
//! `dial` logs in, `wire` moves bytes, `link` drives one connection, and `session` is its protocol with no socket.
//! `mapping` turns messages into packets and back, and `commands` decides which of those that come down are new.
//! `trial` finds out whether a message is why the broker keeps hanging up.

mod commands;
mod dial;
mod link;
mod mapping;
mod reasons;
mod session;
mod settings;
mod trial;
mod websocket;
mod wire;

pub use settings::UplinkConfig;
