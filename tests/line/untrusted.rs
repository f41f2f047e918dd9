//! Stations that believe only the hub, with the real binaries. `gateway/src/simulation/lying` has the train that lies.

use std::os::unix::fs::PermissionsExt;

use super::{
    fleet::{Fleet, api, node_when},
    *,
};
use crate::support::{mqtt::Hello, output, readings, run, text};

/// A hub with a key, whose listener has these keys, and the hub's public key.
fn signing_hub(fleet: &Fleet, keys: &str) -> (Gateway, String) {
    let gateway = Gateway::prepare();
    let public = run(&mut gateway.command("fleet keygen hub.key")).trim().to_owned();
    assert_eq!(gateway.path("hub.key").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let config =
        hub(fleet.port, keys, "[{ match: '#', from: web, to: out }]") + "\nfleet: { collect: true, key: hub.key }";
    (gateway.run(&config), public)
}

fn wary_station(fleet: &Fleet, hub_key: &str, keys: &str) -> Gateway {
    let config = fleet.station_config(&format!("release: on_hub_receipt, {keys}"));
    Gateway::start(&config.replace("via: up,", &format!("via: up, hub: '{hub_key}', commands: signed,")))
}

#[test]
fn station_deletes_only_on_the_hub_s_receipt() {
    let fleet = Fleet::new();
    let (mut hub, key) = signing_hub(&fleet, "");
    hub.stop();
    // Its own routes would confirm everything at once.
    let config = fleet.train_config("train-1", &format!("out: {FILE}"), "[{ match: '#', to: out }]");
    let (station, train) = (wary_station(&fleet, &key, ""), Gateway::start(&config));
    publish(&station, "track/7", &readings(0..500));
    let first: Value = serde_json::from_str(&station.ask("queue peek up -n 1")).unwrap();
    station.wait_for("/uplinks/up/handover/custody/train-1/messages", 500);
    wait_for_syncs(&station);
    assert_eq!((count(&station, "/uplinks/up/queued"), train.lines().len()), (500, 0));

    hub.restart();
    station.wait_for("/uplinks/up/delivered", 500);
    wait_until("the readings", || hub.lines().len() == 500);
    assert_eq!(hub.payloads(), readings(0..500));
    assert_eq!([&hub.events()[0]["id"], &hub.events()[0]["source"]], [&first["id"], &first["source"]]);
    node_when(&hub, "km-1", |node| node["missing"] == 0);
}

#[test]
fn another_hub_s_receipts_and_commands_count_for_nothing() {
    let fleet = Fleet::new();
    let (hub, _) = signing_hub(&fleet, "");
    let real_key = run(&mut hub.command("fleet keygen real.key"));
    let station = wary_station(&fleet, real_key.trim(), "");
    let routes = "[{ match: gate/+, to: stations }]";
    let train = Gateway::start(
        &fleet.train_config("train-1", "", routes).replace("listeners: {", &format!("listeners: {{ {MQTT},")),
    );
    let gate = Hello { id: "gate", persistent: true, ..Hello::default() };
    Client::connect(station.port("mqtt"), &gate).subscribe("gate/#", 1);
    publish(&station, "track/7", &readings(0..5));
    node_when(&hub, "km-1", Value::is_object);
    hub.ask("fleet send km-1 gate/1 open");
    publish(&train, "gate/km-1", &["open".into()]);
    wait_until("the readings", || hub.lines().len() == 5);
    station.wait_for_log("has not signed");
    wait_for_syncs(&station);
    publish(&station, "gate/1", &["end".into()]);
    assert_eq!(Client::connect(station.port("mqtt"), &gate).take(), "end");
    assert_eq!(count(&station, "/uplinks/up/queued"), 5);
}

#[test]
fn hub_refuses_what_a_pinned_station_has_not_signed() {
    let fleet = Fleet::new();
    let (hub, key) = signing_hub(&fleet, "");
    let (mut station, _train) = (wary_station(&fleet, &key, ""), fleet.train("train-1"));
    node_when(&hub, "km-1", Value::is_object);
    let own = station.status()["fleet"]["key"].as_str().unwrap().to_owned();
    assert_eq!(hub.ask(&format!("fleet pin km-1 {own}")).trim(), own);
    assert_eq!(post(fleet.port, "", [event(1, "km-1", "forged")]).0, 403);
    publish(&station, "track/7", &readings(0..3));
    station.wait_for("/uplinks/up/delivered", 3);
    let id = hub.ask("fleet send km-1 nobody open");
    wait_until("the outcome", || api(&hub, &format!("/api/fleet/commands/{}", id.trim()))["state"] == "unheard");
    station.stop();

    let impostor = wary_station(&fleet, &key, "");
    publish(&impostor, "track/7", &["forged".into()]);
    hub.wait_for_log("a bundle from");
    assert_eq!(node_when(&hub, "km-1", |node| node["state"] == "critical")["key"], own);
    assert_eq!((hub.payloads(), count(&impostor, "/uplinks/up/queued")), (readings(0..3), 1));
}

#[test]
fn revoked_train_is_shut_out_at_the_hub_and_then_at_the_station_under_any_name() {
    let fleet = Fleet::new();
    let (hub, key) = signing_hub(&fleet, "tokens: { office: 0123456789abcdef }");
    let [stolen, honest] = ["train-1", "train-2"].map(|name| hub.ask(&format!("fleet enrol {name}")).trim().to_owned());
    let train = |name: &str, credential: &str| {
        let config =
            fleet.train_config(name, "", "[]").replace("via: hub", &format!("via: hub, credential: {credential}"));
        Gateway::start(
            &config.replace("batch: 500", &format!("batch: 500, headers: {{ Authorization: Bearer {credential} }}")),
        )
    };
    let (station, mut first) = (wary_station(&fleet, &key, "resend_after: 1s"), train("train-1", &stolen));
    publish(&station, "track/7", &readings(0..3));
    station.wait_for("/uplinks/up/delivered", 3);
    first.stop();

    hub.ask("fleet revoke train-1");
    assert_eq!(post(fleet.port, &stolen, [event(1, "km-9", 1)]).0, 401);
    let mut second = train("train-2", &honest);
    publish(&station, "track/7", &readings(3..6));
    station.wait_for("/uplinks/up/delivered", 6);
    second.stop();
    publish(&station, "track/7", &readings(6..9));
    let thief = train("train-2", &stolen);
    station.wait_for_error("up", "has no credential");
    assert_eq!(count(&thief, "/listeners/stations/accepted"), 0);
}

#[test]
fn check_says_what_a_station_that_waits_for_the_hub_lacks() {
    let gateway = Gateway::prepare();
    gateway.configure(&Fleet::new().station_config("release: on_hub_receipt"));
    assert!(
        text(&output(&mut gateway.command("check -c waystation.yaml"), b"").stderr).contains("needs the hub's key")
    );
}
