//! All that a protocol may use of the gateway.
//!
//! A [`Source`] holds an [`Ingress`], lets a peer in as a [`Client`], submits [`Draft`]s, and waits for the
//! [`Acknowledgement`] before it answers its peer. An [`Uplink`](uplink::Uplink) connects, sends batches and answers for
//! each message, and the gateway's forwarder does the rest.

pub mod access;
#[doc(hidden)]
pub mod events;
#[doc(hidden)]
pub mod handover;
pub mod polling;
mod source;
pub mod uplink;

pub use self::source::{Source, SourceSettings};
#[cfg(feature = "mqtt")]
pub(crate) use crate::engine::broker::MAX_PROPERTIES;
pub use crate::{
    engine::broker::{Accepted, Acknowledgement, Client, Draft, Ingress, ListenerStats, Presence, Refused, Verdict},
    net::Running,
};

/// The types that a protocol's settings are built from.
pub mod settings {
    #[doc(hidden)]
    pub use crate::common::settings::written_path;
    pub use crate::common::settings::{Level, Limits, Period, SettingError, Site, Size};
}

/// The fleet's traffic, for the protocols that carry it.
#[doc(hidden)]
pub mod fleet {
    pub use crate::engine::broker::{
        Fleet, FleetExchange, MAX_FLEET_ANSWER, MAX_FLEET_REQUEST, Permit, SIGNED_BUNDLE, Signing, TimeFrom,
    };
}

/// Subscriptions and persistent sessions, for a source whose peers also read.
pub mod sessions {
    pub use crate::engine::broker::{
        Attachment, Burst, ConnectError, ConnectOptions, Delivery, Ending, Feed, Grant, Outgoing, RetainHandling,
        SubscribeError, SubscribeOptions, Will,
    };
}
