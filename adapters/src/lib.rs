//! Listeners and uplinks: one folder for each protocol, and what they share.
//!
//! A listener holds an [`Ingress`], lets a peer in as a [`Client`], submits [`Draft`]s and waits for a
//! [`Receipt`] before it acknowledges. An uplink implements [`uplink::Uplink`], and the gateway's forwarder
//! does the rest. No adapter knows another's insides, or the YAML file.

pub mod amqp;
pub mod amqp10;
pub mod coap;
pub mod file;
pub mod handover;
pub mod http;
pub mod mqtt;
pub mod mqtt_sn;
pub mod stomp;
pub mod websocket;
pub mod xmpp;

pub mod access;
pub mod broker;
mod budget;
mod credit;
pub mod dtls;
pub mod envelope;
pub mod expr;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
mod ingress;
pub mod listener;
mod meter;
pub mod settings;
pub mod text;
pub mod throttle;
pub mod tls;
pub mod topic;
pub mod uplink;

pub use ingress::{Accepted, Client, Draft, Ingress, ListenerStats, Presence, Receipt, Refused, Verdict};

/// Bytes from the system's generator, fit for keys and ids.
///
/// # Panics
///
/// If the kernel gives no randomness, without which no id would be unique.
pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    ring::rand::SecureRandom::fill(&ring::rand::SystemRandom::new(), &mut bytes)
        .expect("the kernel gives random bytes");
    bytes
}
