//! What every source in the `sources` section must do. `source_contract.rs` is the same for listeners.

use std::io::Write;

use serde_json::Value;

use super::{
    at_least, cable, count, fault,
    mock::{Answer, Mock},
    serial::device,
    yaml,
};
use crate::{
    need,
    support::{Gateway, Process, TO_FILE, devices, free_port, run, wait_until, waystation},
};

const READING: &str = r#"{"a":7}"#;

/// A source that gives [`READING`] every 50 ms.
struct Rig {
    gateway: Gateway,
    keys: String,
    _cable: Option<Process>,
}

impl Rig {
    fn new(scheme: &str) -> Self {
        let (gateway, mut held) = (Gateway::prepare(), None);
        gateway.write("reading", READING);
        let own = match scheme {
            "modbus" => {
                let url = Mock::start(scheme, |_| Answer::Now).url;
                format!("url: '{url}', devices: [{{ topic: t, points: {{ a: {{ input: 7 }} }} }}]")
            }
            "serial" => {
                held = Some(cable(gateway.folder()));
                let mut device = device(&gateway);
                std::thread::spawn(move || {
                    while device.write_all(format!("{READING}\n").as_bytes()).is_ok() {
                        std::thread::sleep(std::time::Duration::from_millis(50));
                    }
                });
                format!("url: 'serial://{}', topic: t", gateway.path("ours").display())
            }
            "file" => "url: 'file:reading', topic: t".into(),
            _ => "url: 'exec:cat', args: [reading], topic: t".into(),
        };
        Self { gateway, keys: own + if held.is_some() { "" } else { ", every: 50ms" }, _cable: held }
    }

    fn start_offline(&mut self, store: &str) {
        let uplinks = format!("uplinks: {{ out: {{ url: 'http://127.0.0.1:{}' }} }}", free_port());
        let sources = format!("sources: {{ it: {{ {} }} }}", self.keys);
        self.gateway.configure(&format!("{store}\n{sources}\n{uplinks}\nroutes: [{{ match: '#', to: out }}]"));
        self.gateway.restart();
        wait_until("three readings", || count(&self.gateway, "accepted") >= 3);
    }

    fn accepted_readings_outlive_a_kill(mut self) {
        self.start_offline("");
        let accepted = count(&self.gateway, "accepted") as usize;
        self.gateway.kill();
        let held = self.gateway.run(TO_FILE).payloads();
        assert!(held.len() >= accepted && held.iter().all(|payload| payload == READING.as_bytes()), "{held:?}");
    }

    fn reading_without_a_sync_is_missed(mut self) {
        need!("root", "strace");
        self.start_offline("");
        let _failing = self.gateway.tamper("fdatasync", "error=EIO");
        let before = fault(&self.gateway, "not stored");
        wait_until("more misses", || count(&self.gateway, "missed") > before["missed"].as_u64().unwrap() + 1);
        assert_eq!(before["accepted"], count(&self.gateway, "accepted"));
    }

    fn full_store_misses_readings_until_it_has_drained(mut self) {
        let store = "store: { max_size: 64KiB }";
        self.start_offline(store);
        for size in [2000, 100, 1] {
            wait_until("a full store", || devices::mqtt(self.gateway.port("mqtt"), &vec![b'7'; size]) != Some(true));
        }
        assert_ne!(fault(&self.gateway, "not stored")["missed"], 0);
        self.gateway.configure(&format!("{store}\n{}", yaml(&self.keys)));
        self.gateway.reload();
        self.gateway.wait_for("/sources/it/state", "online");
    }

    fn removal_stops_it_and_a_reload_can_start_it_again(self) {
        let mut gateway = self.gateway.run(&yaml(&self.keys));
        at_least(1, &gateway, "t");
        gateway.configure(TO_FILE);
        gateway.reload();
        assert_eq!(gateway.status()["sources"], serde_json::json!({}));
        gateway.configure(&yaml(&self.keys));
        gateway.reload();
        wait_until("a reading", || count(&gateway, "accepted") > 0);
        gateway.stop();
    }
}

macro_rules! contract {
    ($($scheme:ident),*) => {
        const SCHEMES: &[&str] = &[$(stringify!($scheme)),*];

        $(mod $scheme {
            contract!(
                $scheme:
                accepted_readings_outlive_a_kill,
                reading_without_a_sync_is_missed,
                full_store_misses_readings_until_it_has_drained,
                removal_stops_it_and_a_reload_can_start_it_again
            );
        })*
    };
    ($scheme:ident: $($test:ident),*) => {
        $(#[test]
        fn $test() {
            crate::need!("socat");
            super::Rig::new(stringify!($scheme)).$test();
        })*
    };
}

contract!(modbus, serial, file, exec);

#[test]
fn every_registered_source_is_under_the_contract() {
    let schema: Value = serde_json::from_str(&run(&mut waystation("schema"))).unwrap();
    let urls = schema.pointer("/properties/sources/additionalProperties/properties/url/examples").unwrap();
    // Modbus is one source over each of its transports.
    let schemes = urls.as_array().unwrap().iter().map(|url| url.as_str().unwrap().split([':', '-']).next().unwrap());
    assert_eq!(schemes.filter(|scheme| !SCHEMES.contains(scheme)).collect::<Vec<&str>>(), [""; 0]);
}
