//! Sockets, whatever is spoken over them: accepting, dialling, TLS and DTLS.

pub mod accept;
mod dial;
#[cfg(feature = "dtls")]
pub mod dtls;
mod duplex;
mod fault;
mod framed;
pub(crate) mod meter;
mod proxy;
mod running;
#[cfg(feature = "serial-port")]
pub(crate) mod serial;
mod stream;
mod timer;
pub mod tls;
mod traffic;
#[cfg(feature = "mqtt")]
pub(crate) mod wake_filter;
pub mod web;

pub use self::{
    dial::{Remote, SocketGuard},
    duplex::Duplex,
    fault::{Fault, Outage},
    framed::Framed,
    proxy::Proxy,
    running::Running,
    stream::Stream,
    timer::Timer,
    traffic::{Counted, Traffic},
};

/// The command that lets the packaged service open serial ports.
pub(crate) const ALLOW_DEVICES: &str = "sudo /usr/share/waystation/allow-devices";
