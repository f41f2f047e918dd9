//! Commands from the hub, and their outcomes.

use super::{
    fleet::{Fleet, api, node_when},
    *,
};
use crate::support::{mqtt::Hello, output, text};

const GATE: Hello =
    Hello { id: "gate", persistent: true, v5: false, keep_alive: 0, properties: &[], will: None, login: None };

/// A hub that knows the station, and the train that has told it.
fn line(fleet: &Fleet) -> [Gateway; 3] {
    let gateways = [fleet.hub(""), fleet.train("train-1"), Gateway::start(&fleet.station_config(""))];
    node_when(&gateways[0], "km-1", Value::is_object);
    Client::connect(gateways[2].port("mqtt"), &GATE).subscribe("gate/#", 1);
    gateways
}

fn send(hub: &Gateway, arguments: &str) -> String {
    hub.ask(&format!("fleet send km-1 {arguments}")).trim().into()
}

#[track_caller]
fn wait_for_state(hub: &Gateway, id: &str, state: &str) {
    wait_until(state, || api(hub, &format!("/api/fleet/commands/{id}"))["state"] == state);
}

fn refusal(hub: &Gateway, arguments: &str) -> String {
    let said = output(&mut hub.command(&format!("fleet {arguments} --admin 127.0.0.1:{}", hub.port("admin"))), b"");
    assert!(!said.status.success());
    text(&said.stderr)
}

/// What waits for the gate, up to a marker that is published now.
fn waiting_for_gate(station: &Gateway) -> Vec<String> {
    publish(station, "gate/1", &["end".into()]);
    let mut gate = Client::connect(station.port("mqtt"), &GATE);
    std::iter::repeat_with(|| gate.take()).take_while(|payload| payload != "end").collect()
}

#[test]
fn command_goes_through_each_state_and_two_trains_deliver_it_once() {
    let fleet = Fleet::new();
    let [mut hub, mut first, mut station] = line(&fleet);
    station.stop();
    first.stop();
    let long = "x".repeat(9000);
    let (id, unheard) = (send(&hub, &format!("gate/1 {long} --deadline 2h")), send(&hub, "nobody open"));
    hub.restart();
    wait_for_state(&hub, &id, "waiting");
    let mut second = fleet.train("train-2");
    wait_for_state(&hub, &unheard, "carried");
    second.stop();
    first.restart();
    station.restart();
    wait_for_state(&hub, &id, "stored");
    wait_for_state(&hub, &unheard, "unheard");
    assert!(refusal(&hub, &format!("cancel {id}")).contains("too late"));

    hub.stop();
    first.stop();
    station.restart();
    second.restart();
    wait_for_syncs(&station);
    assert_eq!(waiting_for_gate(&station), [long]);
    hub.restart();
    wait_for_state(&hub, &id, "delivered");
    second.wait_for("/fleet/carried_commands", 0);
}

#[test]
fn command_is_not_delivered_past_its_deadline_though_train_and_station_were_off() {
    let fleet = Fleet::new();
    let [mut hub, mut train, mut station] = line(&fleet);
    let stored = send(&hub, "gate/1 stored --deadline 6s");
    wait_for_state(&hub, &stored, "stored");
    station.stop();
    let (carried, lasting) = (send(&hub, "gate/1 carried --deadline 3s"), send(&hub, "gate/1 lasting --deadline 1h"));
    wait_for_state(&hub, &lasting, "carried");
    train.stop();
    hub.stop();
    holds_for(6, || {});
    station.restart();
    assert!(waiting_for_gate(&station).is_empty());
    train.restart();
    wait_for_syncs(&station);
    assert_eq!(waiting_for_gate(&station), ["lasting"]);
    hub.restart();
    [stored, carried].iter().for_each(|id| wait_for_state(&hub, id, "expired"));
}

#[test]
fn station_that_cannot_know_the_time_holds_a_command_until_it_can() {
    let fleet = Fleet::new();
    let [hub, mut train, mut station] = line(&fleet);
    let id = send(&hub, "gate/1 open --deadline 1h");
    wait_for_state(&hub, &id, "stored");
    train.stop();
    station.restart();
    if !waystation_adapters::common::clock::is_synchronized() {
        assert!(waiting_for_gate(&station).is_empty());
    }
    let mut gate = Client::connect(station.port("mqtt"), &GATE);
    train.restart();
    while gate.take() != "open" {}
    wait_for_state(&hub, &id, "delivered");
}

#[test]
fn cancelled_command_never_comes_and_an_unknown_node_is_refused() {
    let fleet = Fleet::new();
    let [hub, train, mut station] = line(&fleet);
    assert!(refusal(&hub, "send km-2 gate/1 open").contains("knows no node"));
    assert!(refusal(&hub, "send km-1 gate/+ open").contains("400"));
    station.stop();
    let id = send(&hub, "gate/1 open");
    wait_for_state(&hub, &id, "carried");
    hub.ask(&format!("fleet cancel {id}"));
    train.wait_for("/fleet/carried_commands", 0);
    station.restart();
    wait_for_syncs(&station);
    assert!(waiting_for_gate(&station).is_empty());
    wait_for_state(&hub, &id, "cancelled");
}

#[test]
fn expirytime_counts_on_a_command_that_comes_another_way() {
    let port = free_port();
    let gateway = Gateway::start(&hub(port, "", "[]"));
    Client::connect(gateway.port("mqtt"), &GATE).subscribe("track/#", 1);
    let until = |id: u32, time: &str| {
        let mut event = event(id, "office", id);
        event["expirytime"] = time.into();
        event
    };
    post(port, "", [until(1, "2020-01-01T00:00:00Z"), until(2, "soon"), until(3, "2199-01-01T00:00:00Z")]);
    assert_eq!(Client::connect(gateway.port("mqtt"), &GATE).take(), "3");
}
