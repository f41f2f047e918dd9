//! The XMPP uplink, on tokio-xmpp's stream and login.
//!
//! `dial` logs in, `uplink` drives one connection, `stanzas` builds and parses stanzas, and `shortener` and `bounded`
//! limit the size of the input. Stream management (XEP-0198) is counted here: tokio-xmpp's `StanzaStream` acknowledges
//! a stanza as it arrives, and a command may be acknowledged only once it is on disk.

mod bounded;
mod dial;
mod settings;
mod shortener;
mod stanzas;
mod uplink;

pub use settings::UplinkConfig;
