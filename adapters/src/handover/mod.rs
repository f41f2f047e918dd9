//! The handover: a station gives its backlog to a passing train, over CoAP in DTLS. `docs/handover.md` is
//! the specification.
//!
//! `station` and `train` are the two ends, with no socket and no clock; `uplink` and `listener` put them on
//! the network. `wire` and `bundle` are the bytes, and `flow` decides how much is in flight. Commands go
//! the other way, in a `parcel`.

pub(crate) mod bundle;
mod flow;
mod listener;
mod logbook;
mod parcel;
mod settings;
mod station;
#[cfg(test)]
mod tests;
mod train;
mod uplink;
pub(crate) mod wire;

pub use logbook::{ContactStatus, CustodyStatus, HandoverStatus, Logbook};
pub use settings::{Key, ListenerConfig, TimeSource, UplinkConfig};
pub use station::PathState;
pub use uplink::{Choose, Handover};
pub use wire::EARLIEST_TIME;
/// The two ends with no socket, for a simulation.
#[cfg(feature = "sim")]
pub use {
    station::{Destination, Station},
    train::Train,
};
