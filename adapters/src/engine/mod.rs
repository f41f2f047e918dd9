//! The gateway's core. It knows no wire format and opens no socket.
//!
//! The `broker` takes messages in, and keeps subscribers, sessions and retained messages. It asks a `router` where a
//! message goes, and `routes` is the router that the configuration describes. `access` says who may do what.

pub mod access;
pub mod broker;
pub mod contacts;
pub mod router;
pub mod routes;
pub mod source_health;
