//! The CoAP uplink: one confirmable request for each message, and one at a time, as a plain server expects.
//!
//! `client` is one exchange, over DTLS or not, and `link` makes a message of one or more exchanges.

mod client;
mod link;
mod settings;

pub use settings::UplinkConfig;
