//! HTTP, with CloudEvents both ways, and WebSocket.
//!
//! `listener` has the connections and the login, `listener::topics` and `listener::websocket` the handlers, and
//! `uplink` and `endpoint` the client.

mod binary_mode;
mod body;
mod confirm;
pub(super) mod endpoint;
mod failure;
mod fleet_line;
mod listener;
mod session;
mod settings;
mod uplink;

pub use settings::{ListenerConfig, UplinkConfig};
