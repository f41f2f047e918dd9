//! HTTP, with CloudEvents both ways, and WebSocket.
//!
//! `listener` has the connections and the login, `topics` and `websocket` the handlers, and `uplink` and
//! `endpoint` the client.

mod binary_mode;
mod body;
mod endpoint;
mod events;
mod failure;
mod listener;
mod mailbox;
mod settings;
mod topics;
mod uplink;
mod websocket;

pub use events::Event;
pub use settings::{ListenerConfig, UplinkConfig};
