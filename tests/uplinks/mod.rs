//! Each uplink against its real server: the contract suite over TLS, and what is its own.

mod all_at_once;
mod clouds;
pub mod coap;
pub mod folder;
mod influx;
mod mqtt;
mod postgres;
mod rabbit;
mod refusals;
mod stomp;
mod web;
mod xmpp;

use crate::support::{Gateway, output, text};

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

#[test]
fn database_keys_that_cannot_work_are_refused() {
    let folder = Gateway::prepare();
    for (keys, words) in [
        ("url: 'postgres://localhost/line'", "names no user"),
        ("url: 'postgres://u@localhost/line?sslmode=prefer'", "either on or off"),
        ("url: 'postgres://u@localhost/line?sslrootcert=a'", "takes only sslmode"),
        ("url: 'postgres://u@localhost/line', table: 'plant.'", "cannot be a name"),
        ("url: 'postgres://u@localhost/line', columns: { id: payload.id }", "holds the message's id"),
        ("url: 'postgres://u@localhost/line', columns: { who: client }", "not stored"),
        ("url: 'postgres://u@localhost/line', columns: { a: payload.a }, types: { a: text }", "without declare"),
        ("url: 'influx://localhost'", "database, or org and bucket"),
        ("url: 'influx://localhost', database: a, bucket: b", "database, or org and bucket"),
        ("url: 'influx://localhost', database: a, compress: zstd", "write gzip"),
        ("url: 'influx://localhost', database: a, tls: {}", "influxs://"),
    ] {
        folder.write("bad.yaml", format!("uplinks: {{ up: {{ {keys} }} }}"));
        let said = text(&output(&mut folder.command("check -c bad.yaml"), b"").stderr);
        assert!(said.contains(words), "{keys}: {said}");
    }
}
