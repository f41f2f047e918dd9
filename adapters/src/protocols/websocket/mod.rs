//! The WebSocket uplink: JSON arrays of envelopes, which the peer acknowledges by id.
//!
//! The listener's side, `/ws`, is part of [`crate::protocols::http`].

mod settings;
mod uplink;

pub use settings::UplinkConfig;
