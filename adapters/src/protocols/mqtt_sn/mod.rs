//! MQTT-SN 1.2 over UDP, as an aggregating gateway: its clients are sessions of the [`crate::api::sessions`].
//!
//! `listener` moves datagrams, `connection` is the protocol with no socket and no clock, `topics` maps ids
//! to names, and `codec` is the packets.

pub mod codec;
mod connection;
mod listener;
mod settings;
mod topics;

pub use settings::ListenerConfig;
