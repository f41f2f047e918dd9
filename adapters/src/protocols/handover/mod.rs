//! The handover: a station gives its backlog to a passing train, over CoAP in DTLS. `docs/handover.md` is
//! the specification.
//!
//! `station` and `train` are the two ends, with no socket and no clock; `uplink` and `listener` connect them to
//! sockets. `wire` and `bundle` are the encodings, and `flow` decides how much is in flight. Commands go from train to
//! station, and `commands` is the train's side of that.

pub(crate) mod bundle;
mod commands;
mod fleet;
mod flow;
mod listener;
mod numbers;
mod options;
mod settings;
mod signed;
mod station;
#[cfg(test)]
mod tests;
mod train;
mod uplink;
pub(crate) mod wire;

pub use options::{Key, TimeSource};
pub use settings::{ListenerConfig, UplinkConfig};
#[doc(hidden)]
pub use signed::SignedBundle;
pub use uplink::Handover;
/// The two ends with no socket, for a simulation.
#[cfg(feature = "sim")]
pub use {
    station::{Destination, Station},
    train::Train,
};
