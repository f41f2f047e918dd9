//! The CoAP listener (RFC 7252, 7641, 7959), and in `uplink` the client. The path is the topic.
//!
//! `listener` moves datagrams, `exchange` is the message layer with no socket and no clock, and `resources`
//! answers requests, with `blocks` and `observers` beside it. Packets are coap-lite's.

mod blocks;
pub(crate) mod exchange;
mod formats;
mod listener;
mod observers;
pub mod packet;
mod poll;
pub(crate) mod resources;
mod retransmission;
mod settings;
mod uplink;

pub use settings::ListenerConfig;
pub use uplink::UplinkConfig;
