//! Each uplink against its real server: the contract suite over TLS, and what is its own.

mod all_at_once;
mod clouds;
pub mod coap;
mod mqtt;
mod rabbit;
mod refusals;
mod stomp;
mod web;
mod xmpp;

use crate::support::Gateway;

/// A gateway that sends everything to the uplink `up`.
pub fn forwarding(keys: &str) -> Gateway {
    Gateway::start(&format!(
        "node: km-142\nuplinks: {{ up: {{ {keys}, max_backoff: 100ms }} }}\nroutes: [{{ match: '#', to: up }}]"
    ))
}

/// Every byte, and text that would end a frame, a header or an element.
pub fn awkward_payloads() -> Vec<Vec<u8>> {
    let texts = ["", "\"]]></body></message><a>&amp;\"", "\"\u{ffff}\"", "{\r\n}", "\0\nDISCONNECT\n\n\0"];
    texts.map(Vec::from).into_iter().chain([(0..=255).cycle().take(1500).collect()]).collect()
}
