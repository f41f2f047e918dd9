//! The gateway inside another program.

use std::{io, process::Command, time::Duration};

use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::json;
use tempfile::TempDir;
use waystation::{
    Accepted, Builder, CancellationToken, Gateway, Hints, Refused,
    api::{
        Draft, Ingress, Running, Source, SourceSettings,
        settings::{SettingError, Site},
    },
};

use crate::support::{free_port, http, mqtt::Client, run};

/// A source with no port, which counts up to a number.
#[derive(Clone, Copy, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Counter {
    to: u32,
    /// Its work ends without being told to.
    #[serde(default)]
    quits: bool,
}

impl SourceSettings for Counter {
    fn build(self, _: &Site) -> Result<Box<dyn Source>, SettingError> {
        if self.to == 0 { Err(SettingError::new("to", "it is 0; count to 1 at least")) } else { Ok(Box::new(self)) }
    }
}

impl Source for Counter {
    fn start(&self, ingress: Ingress, stop: CancellationToken) -> io::Result<Running> {
        let (client, Self { to, quits }) = (ingress.local_client(), *self);
        Ok(Running::new(async move {
            let hints = Hints { qos: 1, ..Hints::default() };
            let drafts = (1..=to).map(|n| Draft::new("count".into(), n.to_string().into(), hints.clone()));
            assert!(client.submit(drafts.collect()).await.iter().all(Result::is_ok));
            if !quits {
                stop.cancelled().await;
            }
        }))
    }
}

fn builder(folder: &TempDir) -> Builder {
    Gateway::builder().folder(folder.path()).register_source::<Counter>(&["counter"])
}

fn offline(folder: &TempDir) -> Builder {
    builder(folder).uplink("up", format!("http://127.0.0.1:{}", free_port())).route(json!({ "match": "#", "to": "up" }))
}

async fn soon<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(30), work).await.unwrap()
}

async fn reaches(gateway: &Gateway, pointer: &str, count: u64) {
    soon(async {
        while gateway.status().pointer(pointer) != Some(&json!(count)) {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn program_and_devices_see_each_others_messages() {
    let folder = TempDir::new().unwrap();
    let gateway = builder(&folder).yaml("listeners: { in: { url: 'mqtt://127.0.0.1:0' } }").node("km-142");
    let gateway = gateway.start().await.unwrap();
    let mut device = Client::v3(gateway.address("in").unwrap().port());
    device.subscribe("gate", 1);
    let readings = gateway.subscribe("track/+").unwrap();

    assert_eq!(gateway.publish("gate", "open").await, Ok(Accepted::Routed));
    assert_eq!(device.take(), "open");
    device.publish("track/7", "21.5");
    let reading = soon(readings.next()).await;
    assert_eq!((&*reading.origin, &*reading.topic, &*reading.payload), ("km-142", "track/7", &b"21.5"[..]));

    assert_eq!(gateway.publish("nobody", "1").await, Ok(Accepted::Unrouted));
    assert!(matches!(gateway.publish("track/#", "1").await, Err(Refused::Topic(_))));
    assert!(gateway.subscribe("track/#/7").is_err() && gateway.admin_address().is_none());
    gateway.stop().await;
}

#[tokio::test]
async fn stop_frees_the_ports_and_the_store_and_keeps_the_backlog() {
    let (folder, url) = (TempDir::new().unwrap(), format!("mqtt://127.0.0.1:{}", free_port()));
    for queued in 1..=2 {
        let gateway = offline(&folder).listener("in", &*url).start().await.unwrap();
        gateway.publish("track/7", "21.5").await.unwrap();
        assert_eq!(gateway.status()["uplinks"]["up"]["queued"], queued);
        assert!(offline(&folder).start().await.is_err(), "two gateways share a store");
        gateway.stop().await;
    }
}

#[tokio::test]
async fn dropped_gateway_stops_by_itself() {
    let folder = TempDir::new().unwrap();
    drop(offline(&folder).start().await.unwrap());
    soon(async { while offline(&folder).start().await.is_err() {} }).await;
}

#[tokio::test]
async fn own_source_is_configured_routed_and_counted_like_any_listener() {
    let folder = TempDir::new().unwrap();
    let gateway = builder(&folder)
        .listener("numbers", json!({ "url": "counter:", "to": 5 }))
        .uplink("out", "file:out.jsonl")
        .route(json!({ "match": "#", "from": "numbers", "when": "payload > 2", "to": "out" }));
    let gateway = gateway.start().await.unwrap();
    reaches(&gateway, "/uplinks/out/delivered", 3).await;
    assert_eq!(gateway.reload().await, Ok(Vec::new()));
    assert_eq!(gateway.status()["listeners"]["numbers"]["accepted"], 5);
    gateway.stop().await;
}

#[tokio::test]
async fn source_that_ends_by_itself_is_reported() {
    let folder = TempDir::new().unwrap();
    let gateway = builder(&folder).listener("numbers", json!({ "url": "counter:", "to": 1, "quits": true }));
    let gateway = gateway.start().await.unwrap();
    soon(gateway.failed()).await;
    gateway.stop().await;
}

#[tokio::test]
async fn mistake_in_a_value_names_the_key_and_what_to_do() {
    let folder = TempDir::new().unwrap();
    for (mistaken, words) in [
        (builder(&folder).listener("a", json!({ "url": "counter:", "to": 0 })), "help: count to 1 at least"),
        (builder(&folder).listener("a", "countr:"), "did you mean \"counter\"?"),
        (builder(&folder).set("store.max_sise", "1MiB"), "the value of store.max_sise"),
        (builder(&folder).yaml("node: a").node("b"), "\"node\" is given twice"),
        (builder(&folder).file(folder.path().join("none.yaml")), "cannot read"),
    ] {
        let error = mistaken.start().await.err().unwrap().to_string();
        assert!(error.contains(words), "{error}");
    }
}

#[tokio::test]
async fn text_in_a_value_stays_text() {
    let folder = TempDir::new().unwrap();
    for name in ["${HOME}", "a${b", "$${c} # d: {e}", "\"null\" Süd \\n", "null", "007"] {
        let gateway = builder(&folder).node(name).start().await.unwrap();
        assert_eq!(gateway.node(), name);
        gateway.stop().await;
    }
}

#[tokio::test]
async fn gateway_starts_again_while_a_subscription_of_the_last_one_is_held() {
    let folder = TempDir::new().unwrap();
    let first = builder(&folder).start().await.unwrap();
    let _held = first.subscribe("a").unwrap();
    first.stop().await;
    builder(&folder).start().await.unwrap().stop().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn reload_reads_the_file_again_and_keeps_the_values() {
    let folder = TempDir::new().unwrap();
    let file = folder.path().join("gateway.yaml");
    std::fs::write(&file, "").unwrap();
    let gateway = Gateway::builder().file(&file).set("admin.listen", "127.0.0.1:0").uplink("out", "file:out.jsonl");
    let gateway = gateway.start().await.unwrap();
    assert_eq!(gateway.publish("a", "1").await, Ok(Accepted::Unrouted));

    std::fs::write(&file, "routes: [{ match: a, to: out }]").unwrap();
    gateway.reload().await.unwrap();
    std::fs::write(&file, "routes: [{ match: a, to: nowhere }]").unwrap();
    assert!(gateway.reload().await.unwrap_err().to_string().contains("nowhere"));
    assert_eq!(gateway.publish("a", "1").await, Ok(Accepted::Routed));
    assert_eq!(http::get(gateway.admin_address().unwrap().port(), "/healthz").1, b"ok\n");
    gateway.stop().await;
}

/// `cargo test` builds the examples beside the binary.
fn example(name: &str) -> String {
    let binary = std::path::Path::new(env!("CARGO_BIN_EXE_waystation"));
    run(&mut Command::new(binary.with_file_name("examples").join(name)))
}

#[test]
fn example_of_an_embedded_gateway_runs() {
    let said = example("embedded");
    assert!(said.ends_with("km-142 track/7/temperature {\"celsius\":21.5}\n"), "{said}");
}

#[test]
fn example_of_an_own_uplink_runs() {
    assert_eq!(example("own_uplink"), "> gate \"open\"\ndelivered: 1, dead letters: 1\n");
}
