//! The MQTT listener: 3.1, 3.1.1 and 5 on one port.
//!
//! `listener` moves bytes, `login` and `connection` are the protocol with no socket, and `codec` is the
//! packets. Sessions belong to the [`crate::broker`].

pub mod codec;
mod connection;
mod listener;
mod login;
mod settings;

pub use listener::serve;
pub use settings::Settings;
