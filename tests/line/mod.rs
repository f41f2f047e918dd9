//! The promise along a line of real gateways. `gateway/src/simulation` tries the same in virtual time, with faults.

mod cost;
mod fleet;
mod fleet_commands;
mod full;
mod late;
mod lost;
mod releases;
mod repeated;
mod stranded;
mod untrusted;

use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::support::{Gateway, curl, free_port, mqtt::Client, wait_until};

const KEY: &str = "7777777777777777777777777777777777777777777777777777777777777777";
const MQTT: &str = "mqtt: { url: 'mqtt://127.0.0.1:0' }";
const FILE: &str = "{ url: 'file:out.jsonl' }";

/// A handover listener's or uplink's keys, without their braces.
fn handover(port: u16) -> String {
    format!("url: 'handover://127.0.0.1:{port}', key: {KEY}")
}

/// An HTTP uplink's keys, without their braces.
fn posting(port: u16) -> String {
    format!("url: 'http://127.0.0.1:{port}/events', batch: 500, max_backoff: 200ms")
}

/// An uplink whose far end is down.
fn down() -> String {
    format!("{{ {} }}", posting(free_port()))
}

fn station(train: u16) -> Gateway {
    Gateway::start(&format!(
        "node: station\nuplinks: {{ up: {{ {} }} }}\nroutes: [{{ match: '#', to: up }}]",
        handover(train)
    ))
}

fn train(port: u16, rest: &str) -> String {
    format!("node: train\nlisteners: {{ stations: {{ {} }} }}\n{rest}", handover(port))
}

/// Its listener `web` takes `keys`. It has an uplink `out` to a file.
fn hub(port: u16, keys: &str, routes: &str) -> String {
    format!(
        "node: hub\nlisteners: {{ {MQTT}, web: {{ url: 'http://127.0.0.1:{port}', {keys} }} }}\n\
         uplinks: {{ out: {FILE} }}\nroutes: {routes}"
    )
}

fn publish(gateway: &Gateway, topic: &str, payloads: &[Vec<u8>]) {
    Client::v3(gateway.port("mqtt")).publish_all(topic, payloads);
}

fn count(gateway: &Gateway, pointer: &str) -> u64 {
    gateway.status().pointer(pointer).and_then(Value::as_u64).unwrap_or(0)
}

fn reconfigure(gateway: &mut Gateway, yaml: &str) {
    gateway.configure(yaml);
    gateway.reload();
}

/// Waits until a station's contact has lasted for three more syncs, which bring any receipt that there is.
fn wait_for_syncs(station: &Gateway) {
    let lasted = || station.status().pointer("/uplinks/up/handover/contacts/0/seconds").and_then(Value::as_f64);
    let before = lasted().unwrap_or(0.0);
    wait_until("three syncs", || lasted().is_some_and(|seconds| seconds > before + 3.0));
}

/// For what must not happen, where no event says that it no longer can.
#[track_caller]
fn holds_for(seconds: u64, mut check: impl FnMut()) {
    let end = Instant::now() + Duration::from_secs(seconds);
    wait_until("the time to pass", || {
        check();
        Instant::now() >= end
    });
}

fn event(id: impl ToString, source: &str, data: impl Into<Value>) -> Value {
    json!({ "specversion": "1.0", "type": "t", "id": id.to_string(), "source": source, "subject": "track/7", "data": data.into() })
}

/// Returns the status and the body.
fn post(port: u16, token: &str, events: impl IntoIterator<Item = Value>) -> (u16, String) {
    let login = if token.is_empty() { String::new() } else { format!("--oauth2-bearer {token}") };
    curl(
        &format!("--data-binary @- {login} http://127.0.0.1:{port}/events"),
        Value::from_iter(events).to_string().as_bytes(),
    )
}

/// How many different messages the file holds.
fn arrived(gateway: &Gateway) -> usize {
    let name = |line: &String| {
        let event: Value = serde_json::from_str(line).unwrap();
        (event["source"].to_string(), event["id"].to_string())
    };
    gateway.lines().iter().map(name).collect::<std::collections::HashSet<_>>().len()
}
