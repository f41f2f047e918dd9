//! The CoAP uplink: one confirmable request for each message, and one at a time, as a plain server expects.
//!
//! `client` performs one exchange, with or without DTLS, and `link` sends a message as one or more exchanges.

mod client;
mod link;
mod settings;

pub use settings::UplinkConfig;
