//! The MQTT listener, which takes 3.1, 3.1.1 and 5 on one port, and in `uplink` the bridge to another broker.
//!
//! `listener` moves bytes, `login` and `connection` are the protocol with no socket, and `codec` is the
//! packets. Sessions belong to the [`crate::api::sessions`].

pub mod client;
pub mod codec;
mod connection;
mod listener;
mod login;
mod settings;
mod stamps;
mod strings;
mod uplink;

pub use listener::serve;
pub use settings::ListenerConfig;
pub use stamps::OWN_TIME;
pub use uplink::UplinkConfig;
