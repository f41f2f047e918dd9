//! Reports and completeness, with the real binaries. A train is in range of a station while it runs.

use super::*;
use crate::support::{disk::Disk, http, output, readings, text};

pub struct Fleet {
    pub stop: u16,
    pub port: u16,
}

impl Fleet {
    pub fn new() -> Self {
        Self { stop: free_port(), port: free_port() }
    }

    pub fn hub(&self, keys: &str) -> Gateway {
        let routes = "[{ match: ['#', '$fleet/+/state'], to: out }]";
        Gateway::start(&format!("{}\nfleet: {{ collect: true, {keys} }}", hub(self.port, "", routes)))
    }

    pub fn station_config(&self, keys: &str) -> String {
        format!(
            "node: km-1\nfleet: {{ via: up, report_every: 1s }}\nuplinks: {{ up: {{ {}, {keys} }} }}\n\
             routes: [{{ match: track/#, to: up }}]\n",
            handover(self.stop)
        )
    }

    pub fn train_config(&self, name: &str, uplinks: &str, routes: &str) -> String {
        let rest = format!(
            "fleet: {{ via: hub }}\nuplinks: {{ hub: {{ {} }}, {uplinks} }}\nroutes: {routes}",
            posting(self.port)
        );
        train(self.stop, &rest).replace("node: train", &format!("node: {name}"))
    }

    pub fn train(&self, name: &str) -> Gateway {
        Gateway::start(&self.train_config(name, "", "[{ match: '#', to: hub }]"))
    }
}

pub fn api(hub: &Gateway, path: &str) -> Value {
    serde_json::from_slice(&http::get(hub.port("admin"), path).1).unwrap_or_default()
}

#[track_caller]
pub fn node_when(hub: &Gateway, name: &str, holds: impl Fn(&Value) -> bool) -> Value {
    let (end, node) = (Instant::now() + Duration::from_secs(30), || api(hub, "/api/fleet")["nodes"][name].take());
    wait_until(name, || holds(&node()) || Instant::now() > end);
    Some(node()).inspect(|node| assert!(holds(node), "{node}")).unwrap()
}

fn now() -> String {
    format!("{:.3}", jiff::Timestamp::now())
}

fn is_complete(node: &Value, time: &str) -> bool {
    node["complete_until"].as_str().is_some_and(|until| until >= time)
}

fn check_complete(hub: &Gateway, time: &str) -> bool {
    output(&mut hub.command(&format!("fleet --complete-until {time} --admin 127.0.0.1:{}", hub.port("admin"))), b"")
        .status
        .success()
}

/// The train takes the station's backlog and a report of it, and leaves.
fn pass(station: &mut Gateway, train: &Gateway, messages: u64) {
    train.wait_for("/listeners/stations/accepted", messages);
    wait_for_syncs(station);
    station.stop();
}

#[test]
fn one_train_brings_the_report_and_the_readings_even_through_a_restart() {
    let fleet = Fleet::new();
    let mut station = Gateway::start(&fleet.station_config(""));
    publish(&station, "track/7", &readings(0..300));
    let (published, mut train) = (now(), fleet.train("train-7"));
    pass(&mut station, &train, 300);
    let left = now();
    train.stop();
    train.restart();
    let mut hub = fleet.hub("");
    let node = node_when(&hub, "km-1", |node| node["missing"] == 0 && is_complete(node, &published));
    assert_eq!([&node["role"], &node["state"], &node["carried_by"]], ["station", "ok", "train-7"]);
    assert_eq!(node_when(&hub, "train-7", Value::is_object)["role"], "train");
    assert!(check_complete(&hub, &published) && !check_complete(&hub, &left));
    assert!(hub.ask("fleet").contains("km-1") && hub.ask("fleet km-1").contains("0 missing"));
    assert!(text(&http::get(hub.port("admin"), "/metrics").1).contains("waystation_fleet_missing{node=\"km-1\"} 0"));

    wait_until("the states", || hub.lines().len() == 302);
    assert_eq!(hub.events().iter().filter(|event| event["subject"] == "track/7").count(), 300);
    train.stop();
    hub.restart();
    assert_eq!(api(&hub, "/api/fleet")["nodes"]["km-1"]["complete_until"], node["complete_until"]);
}

#[test]
fn gap_of_a_lost_train_opens_and_closes() {
    let fleet = Fleet::new();
    let (hub, mut station) = (fleet.hub(""), Gateway::start(&fleet.station_config("")));
    let stuck =
        |name| Gateway::start(&fleet.train_config(name, &format!("cloud: {}", down()), "[{ match: '#', to: cloud }]"));
    let lost = stuck("train-1");
    node_when(&hub, "km-1", |node| node["complete_until"].is_string());
    publish(&station, "track/7", &readings(0..100));
    let published = now();
    station.wait_for("/uplinks/up/handover/custody/train-1/messages", 100);
    drop(lost);

    let _next = fleet.train("train-2");
    publish(&station, "track/7", &readings(100..150));
    wait_until("the later readings", || arrived(&hub) >= 50);
    let later = now();
    let node = node_when(&hub, "km-1", |node| node["reported_at"].as_str() > Some(&later));
    assert!(node["missing"] == 100 && node["complete_until"].is_string() && !is_complete(&node, &published), "{node}");
    reconfigure(&mut station, &fleet.station_config("resend_after: 1s"));
    node_when(&hub, "km-1", |node| node["missing"] == 0 && is_complete(node, &later));
}

#[test]
fn what_was_given_to_a_train_for_good_is_missing_until_it_arrives() {
    let fleet = Fleet::new();
    let (hub, mut station) = (fleet.hub(""), Gateway::start(&fleet.station_config("release: on_custody")));
    let config = |cloud: &str| fleet.train_config("train-1", &format!("cloud: {cloud}"), "[{ match: '#', to: cloud }]");
    let mut train = Gateway::start(&config(&down()));
    node_when(&hub, "km-1", Value::is_object);
    publish(&station, "track/7", &readings(0..100));
    let published = now();
    station.wait_for("/uplinks/up/queued", 0);
    station.stop();
    station.restart();
    let node = node_when(&hub, "km-1", |node| node["restarts"] == 1);
    assert!(node["missing"] == 100 && !is_complete(&node, &published), "{node}");
    reconfigure(&mut train, &config(FILE));
    node_when(&hub, "km-1", |node| node["missing"] == 0 && is_complete(node, &published));
}

#[test]
fn readings_that_a_train_filters_or_reshapes_count_as_arrived() {
    let fleet = Fleet::new();
    let mut station = Gateway::start(&fleet.station_config(""));
    publish(&station, "track/7", &["1".into(), "1".into(), "2".into()]);
    let routes = "[{ match: '#', on_change: true, set: { topic: tidy }, to: hub }]";
    let (published, train) = (now(), Gateway::start(&fleet.train_config("train-1", "", routes)));
    pass(&mut station, &train, 3);
    let hub = fleet.hub("");
    node_when(&hub, "km-1", |node| node["missing"] == 0 && is_complete(node, &published));
}

#[test]
fn full_station_reports_and_its_losses_outlive_a_power_cut() {
    let Some(card) = Disk::new(64) else { return };
    let fleet = Fleet::new();
    let config = |when_full: &str| {
        format!(
            "store: {{ path: {:?}, max_size: 256KiB, when_full: {when_full} }}\n{}",
            card.mount_point.join("store"),
            fleet.station_config("")
        )
    };
    let mut station = Gateway::start(&config("drop_oldest"));
    publish(&station, "track/7", &vec![vec![b'x'; 1000]; 600]);
    card.cut_power(&mut station);
    station.configure(&config("refuse"));
    station.restart();
    let mut sensor = Client::v5(station.port("mqtt"));
    let more = (0..600).take_while(|_| sensor.publish("track/7", [b'x'; 1000]) == Some(0)).count() as u64;

    let hub = fleet.hub("");
    let routes = "[{ match: '#', to: cloud }]";
    let _train = Gateway::start(&format!(
        "store: {{ max_size: 64KiB }}\n{}",
        fleet.train_config("train-1", &format!("cloud: {}", down()), routes)
    ));
    let node = node_when(&hub, "km-1", |node| node["state"] == "critical");
    let lost: u64 = node["lost"].as_object().unwrap().values().map(|count| count.as_u64().unwrap()).sum();
    assert!(node["lost"]["evicted"].as_u64() > Some(300), "{node}");
    assert_eq!(lost + node["missing"].as_u64().unwrap(), 600 + more, "{node}");
}

#[test]
fn silent_node_is_published_and_can_be_forgotten() {
    let fleet = Fleet::new();
    let (hub, mut train) = (fleet.hub("silent_after: 2s"), fleet.train("'<b>\"7\"'"));
    let name = "<b>\"7\"";
    node_when(&hub, name, Value::is_object);
    train.stop();
    node_when(&hub, name, |node| node["state"] == "silent");
    wait_until("the change", || hub.events().last().is_some_and(|event| event["data"]["state"] == "silent"));
    assert_eq!(hub.events().last().unwrap()["subject"], format!("$fleet/{name}/state"));
    assert!(text(&http::get(hub.port("admin"), "/metrics").1).contains(r#"{node="<b>\"7\"",state="silent"} 1"#));
    assert_eq!(curl(&format!("-d x http://127.0.0.1:{}/topics/$fleet/km-1/state", fleet.port), b"").0, 400);
    hub.ask(&format!("fleet forget {name}"));
    assert_eq!(api(&hub, "/api/fleet")["nodes"], json!({}));
}

#[test]
fn hub_says_that_it_cannot_know_behind_a_gateway_that_takes_for_good() {
    let (fleet, port) = (Fleet::new(), free_port());
    let hub = fleet.hub("");
    let uplinks = format!("uplinks: {{ hub: {{ {} }}, cloud: {} }}", posting(fleet.port), down());
    let _relay = Gateway::start(&format!(
        "node: relay\nfleet: {{ via: hub }}\nlisteners: {{ web: {{ url: 'http://127.0.0.1:{port}' }} }}\n{uplinks}\nroutes: [{{ match: '#', to: cloud }}]"
    ));
    let _station =
        Gateway::start(&format!("node: km-1\nfleet: {{ via: up }}\nuplinks: {{ up: {{ {} }} }}", posting(port)));
    let node = node_when(&hub, "km-1", Value::is_object);
    assert!(node["complete_until"].is_null() && node["unknown"].is_string(), "{node}");
    assert!(!check_complete(&hub, "2020-01-01"));
}

#[test]
fn far_end_that_is_no_hub_gets_no_report_and_strangers_may_not_report() {
    let (server, port) = (http::Server::start(|_| "200 OK"), free_port());
    let config = |port| format!("node: km-1\nfleet: {{ via: up }}\nuplinks: {{ up: {{ {} }} }}", posting(port));
    let station = Gateway::start(&config(server.port));
    wait_until("two tries", || server.requests().len() > 1);
    assert!(server.requests().iter().all(|request| request.body.len() < 60));
    assert!(station.status()["fleet"]["last_error"].as_str().unwrap().contains("not that of a Waystation"));

    let hub = Gateway::start(&(hub(port, "trusted: []", "[]") + "\nfleet: { collect: true }"));
    let station = Gateway::start(&config(port));
    wait_until("the refusal", || station.status()["fleet"]["last_error"].to_string().contains("403"));
    assert_eq!(api(&hub, "/api/fleet")["nodes"], json!({}));
}
