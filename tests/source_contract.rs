//! What every source must do, whatever its protocol. `contract.rs` is the same for uplinks.

use std::time::{Duration, Instant};

use serde_json::Value;

use crate::need;
use crate::support::{
    Gateway, TO_FILE, devices, devices::Publish, free_port, mqtt::Client, run, wait_until, waystation,
};

const KEY: &str = "key: '7777777777777777777777777777777777777777777777777777777777777777'";

/// A station that deletes a message when a train has it is a handover listener's device.
fn station(port: u16, payload: &[u8]) -> Option<bool> {
    let up = format!("up: {{ url: 'handover://127.0.0.1:{port}', {KEY}, release: on_custody }}");
    let station = Gateway::start(&format!("uplinks: {{ {up} }}\nroutes: [{{ match: '#', to: up }}]"));
    Client::v3(station.port("mqtt")).publish("track/handover", payload);
    let deadline = Instant::now() + Duration::from_secs(2);
    while station.status()["uplinks"]["up"]["delivered"] == 0 && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(20));
    }
    Some(station.status()["uplinks"]["up"]["delivered"] == 1)
}

struct Source {
    scheme: &'static str,
    device: Publish,
    port: u16,
}

impl Source {
    fn yaml(&self, rest: &str) -> String {
        let Self { scheme, port, .. } = self;
        let key = if *scheme == "handover" { KEY } else { "" };
        let listeners =
            format!("in: {{ url: '{scheme}://127.0.0.1:{port}', {key} }}, fill: {{ url: 'mqtt://127.0.0.1:0' }}");
        format!("listeners: {{ {listeners} }}\n{rest}")
    }

    fn offline(&self, store: &str) -> Gateway {
        let uplinks = format!("uplinks: {{ out: {{ url: 'http://127.0.0.1:{}' }} }}", free_port());
        Gateway::start(&self.yaml(&format!("{store}\n{uplinks}\nroutes: [{{ match: '#', to: out }}]")))
    }

    fn is_acknowledged(&self, payload: &str) -> bool {
        (self.device)(self.port, payload.as_bytes()) == Some(true)
    }

    fn publish(&self, payload: &str) {
        wait_until("an acknowledgement", || self.is_acknowledged(payload));
    }

    fn acknowledged_messages_outlive_a_kill_in_order_and_unchanged(&self) {
        let mut gateway = self.offline("");
        let sent = ["21.50", "\"Süd\"", "{\"b\": 1,  \"a\": null}"];
        sent.iter().for_each(|payload| self.publish(payload));
        gateway.kill();
        let held = gateway.run(&self.yaml(TO_FILE));
        held.wait_for("/uplinks/out/queued", 0);
        let mut arrived = held.payloads();
        // A device that missed an acknowledgement has sent again.
        arrived.dedup();
        assert_eq!(arrived, sent.map(str::as_bytes));
    }

    fn nothing_is_acknowledged_without_a_sync(&self) {
        need!("root", "strace");
        let gateway = self.offline("");
        self.publish("1");
        let _failing = gateway.tamper("fdatasync", "error=EIO");
        assert!(!self.is_acknowledged("2"));
        gateway.wait_for_log("refused");
    }

    fn full_store_refuses_and_takes_messages_again_once_it_has_drained(&self) {
        let mut gateway = self.offline("store: { max_size: 64KiB }");
        wait_until("a full store", || devices::mqtt(gateway.port("fill"), &[b'7'; 2000]) != Some(true));
        wait_until("a refusal", || {
            let is_acknowledged = self.is_acknowledged(&"7".repeat(200));
            !is_acknowledged && gateway.status()["listeners"]["in"]["refused_by_reason"]["full"] != 0
        });
        gateway.configure(&self.yaml(&format!("store: {{ max_size: 64KiB }}\n{TO_FILE}")));
        gateway.reload();
        self.publish("8");
        wait_until("its delivery", || gateway.payloads().last().is_some_and(|last| last == b"8"));
    }

    fn removal_closes_its_port_and_a_reload_can_open_it_again(&self) {
        let mut gateway = Gateway::start(&self.yaml(TO_FILE));
        self.publish("1");
        gateway.configure(TO_FILE);
        gateway.reload();
        assert!(!self.is_acknowledged("2"));
        gateway.configure(&self.yaml(TO_FILE));
        gateway.reload();
        self.publish("3");
        gateway.stop();
    }
}

macro_rules! contract {
    ($($name:ident: $scheme:literal, $device:path;)*) => {
        const SCHEMES: &[&str] = &[$($scheme),*];

        $(mod $name {
            use super::*;

            contract!(
                $scheme, $device:
                acknowledged_messages_outlive_a_kill_in_order_and_unchanged,
                nothing_is_acknowledged_without_a_sync,
                full_store_refuses_and_takes_messages_again_once_it_has_drained,
                removal_closes_its_port_and_a_reload_can_open_it_again
            );
        })*
    };
    ($scheme:literal, $device:path: $($test:ident),*) => {
        $(#[test]
        fn $test() {
            Source { scheme: $scheme, device: $device, port: free_port() }.$test();
        })*
    };
}

contract! {
    mqtt: "mqtt", devices::mqtt;
    mqtt_sn: "mqtt-sn", devices::mqtt_sn;
    coap: "coap", devices::coap;
    http: "http", devices::http;
    websocket: "http", devices::websocket;
    handover: "handover", station;
}

#[test]
fn every_registered_source_is_under_the_contract() {
    let schema: Value = serde_json::from_str(&run(&mut waystation("schema"))).unwrap();
    let urls = schema.pointer("/properties/listeners/additionalProperties/properties/url/examples").unwrap();
    let schemes = urls.as_array().unwrap().iter().map(|url| url.as_str().unwrap().trim_end_matches("://"));
    // A scheme with TLS is the same source.
    let untested: Vec<&str> = schemes.filter(|scheme| !SCHEMES.contains(&scheme.trim_end_matches('s'))).collect();
    assert_eq!(untested, [""; 0]);
}
