//! The MQTT uplink: a bridge to another broker, at QoS 1.
//!
//! `dial` logs in, `link` drives one connection, and `session` is its protocol state with no socket. `mapping` turns
//! messages into packets and back, and `commands` decides which incoming messages are new commands. `link::trial` finds
//! out whether a message is why the broker keeps closing the connection. `azure` has IoT Hub's tokens and property bags.

mod azure;
mod commands;
mod dial;
mod link;
mod mapping;
mod reasons;
mod resend;
mod session;
mod settings;
mod websocket;

pub use settings::UplinkConfig;
