//! What an operator sees of sources: mistakes in their keys, faults, and what a reload leaves alone.

use super::{at_least, count, fault, printed, yaml};
use crate::{
    need,
    support::{Gateway, TO_FILE, browser::Browser, free_port, http, output, text, wait_until},
};

#[test]
fn mistakes_are_refused_with_their_cause() {
    let point =
        |keys: &str| format!("url: 'modbus://127.0.0.1', devices: [{{ topic: t, points: {{ a: {{ {keys} }} }} }}]");
    let cases = [
        (point("holding: 1, input: 1"), "exactly one of"),
        (point("holding: 65535, type: f32"), "past address 65535"),
        (point("holding: 400001"), "not an address"),
        (point("input: 1, write: true"), "can be written"),
        (point("holding: 1, bit: 16"), "no such bit"),
        (point("holding: 1, scale: 0"), "must not be 0"),
        (point("holding: 1, type: text"), "needs `length`"),
        (point("holding: 1, min: 0"), "no effect"),
        (point("holding: 1, order: ACBD"), "ABCD"),
        (point("coil: 1") + ", baud: 9600", "no effect over TCP"),
        (point("coil: 1") + ", every: 1ms", "below 10ms"),
        ("url: 'serial://dev/ttyUSB0', topic: t".into(), "three slashes"),
        ("url: 'serial:///dev/ttyUSB0', topic: t, request: R".into(), "no interval"),
        ("url: 'file:a', topic: 'p/{{ match }}'".into(), "needs a wildcard"),
        ("url: 'file:*', topic: 'p/{{ name }}'".into(), "placeholder"),
        ("url: 'exec:true', topic: 'a/#'".into(), "only a filter"),
        ("url: 'mqtt://127.0.0.1'".into(), "under `listeners`"),
    ];
    let gateway = Gateway::prepare();
    for (keys, words) in cases {
        gateway.configure(&yaml(&keys));
        let (is_ok, said) = printed(&gateway, "check");
        assert!(!is_ok && said.contains(words), "{keys}: {said}");
    }
}

fn unreachable() -> String {
    yaml(&format!(
        "url: 'modbus://127.0.0.1:{}', devices: [{{ topic: t, points: {{ a: {{ coil: 0 }} }} }}]",
        free_port()
    ))
}

#[test]
fn fault_shows_in_the_status_the_metrics_and_doctor() {
    let mut gateway = Gateway::start(&unreachable());
    assert_eq!(fault(&gateway, "connection refused")["state"], "offline");
    assert!(gateway.ask("status").contains("it: cannot connect"));
    let metrics = text(&http::get(gateway.port("admin"), "/metrics").1);
    assert!(
        metrics.contains("source_online{source=\"it\"} 0\n") && metrics.contains("source_missed_total{source=\"it\"}")
    );
    let asked = printed(&gateway, &format!("doctor --admin 127.0.0.1:{}", gateway.port("admin")));
    gateway.stop();
    for (is_ok, said) in [asked, printed(&gateway, "doctor")] {
        assert!(
            !is_ok && said.contains("FAIL  source it: cannot connect") && said.contains("→ check the device's"),
            "{said}"
        );
    }
}

#[test]
fn fault_shows_on_the_page() {
    need!("chromium");
    let (gateway, mut browser) = (Gateway::start(&unreachable()), Browser::start());
    browser.open(&format!("http://127.0.0.1:{}/", gateway.port("admin")));
    ["offline", "connection refused", "power, address and port"]
        .iter()
        .for_each(|words| browser.sees("#sources", words));
    browser.sees("#verdict", "Some readings are missing");
}

#[test]
fn reload_restarts_only_the_sources_that_changed() {
    let source =
        |name: &str, word: &str| format!("{name}: {{ url: 'exec:echo', args: {word}, every: 1h, topic: {name} }}");
    let with = |other: &str| format!("sources: {{ {}, {other} }}\n{TO_FILE}", source("it", "same"));
    let mut gateway = Gateway::start(&with(&source("other", "old")));
    at_least(1, &gateway, "other");
    gateway.configure(&with(&source("other", "new")));
    gateway.reload();
    assert_eq!(at_least(2, &gateway, "other"), ["old", "new"]);
    wait_until("its reading", || count(&gateway, "accepted") == 1);
    assert_eq!(gateway.log().matches("\"source\":\"it\"").count(), 1);
}

#[test]
fn route_takes_messages_from_a_named_source() {
    let routes = "uplinks: { out: { url: 'file:out.jsonl' } }\nroutes: [{ match: '#', from: it, to: out }]";
    let gateway =
        Gateway::start(&format!("sources: {{ it: {{ url: 'exec:echo', args: 1, every: 1h, topic: t }} }}\n{routes}"));
    assert_eq!(at_least(1, &gateway, "t"), ["1"]);
    let unknown = output(&mut gateway.command("poll its -c waystation.yaml"), b"");
    assert!(text(&unknown.stderr).contains("there are: it"));
}
