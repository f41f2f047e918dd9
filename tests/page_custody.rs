//! What a station shows of a train that does not come back.

use crate::{
    need,
    page::{FITS, open},
    support::{Gateway, TO_FILE, command, free_port, http, mqtt::Client, readings, run, text},
};

const KEY: &str = "5555555555555555555555555555555555555555555555555555555555555555";

fn train(node: &str, port: u16, rest: &str) -> Gateway {
    Gateway::start(&format!(
        "node: {node}\nlisteners: {{ stations: {{ url: 'handover://127.0.0.1:{port}', key: {KEY} }} }}\n{rest}"
    ))
}

/// A station, once `train-1` has taken 12 messages from it and gone.
fn station_of_a_lost_train(port: u16, resend_after: &str) -> Gateway {
    let station = Gateway::start(&format!(
        "uplinks: {{ up: {{ url: 'handover://127.0.0.1:{port}', key: {KEY}, resend_after: {resend_after} }} }}\n\
         routes: [{{ match: '#', to: up }}]"
    ));
    let offline = format!(
        "uplinks: {{ out: {{ url: 'http://127.0.0.1:{}' }} }}\nroutes: [{{ match: '#', to: out }}]",
        free_port()
    );
    let _train = train("train-1", port, &offline);
    Client::v3(station.port("mqtt")).publish_all("t", &readings(0..12));
    station.wait_for("/uplinks/up/handover/custody/train-1/messages", 12);
    station
}

fn metrics(gateway: &Gateway) -> String {
    text(&http::get(gateway.port("admin"), "/metrics").1)
}

#[test]
fn overdue_custody_is_marked_and_its_resend_stays_on_the_page() {
    need!("chromium");
    let port = free_port();
    let mut station = station_of_a_lost_train(port, "2s");
    let mut page = open(&station);
    page.sees("#trains td", "With train-1 12 overdue");
    page.sees("#verdict h2", "a receipt is overdue");
    page.screenshot("overdue");
    assert!(metrics(&station).contains("waystation_custody_overdue{uplink=\"up\"} 12\n"));

    let _next = train("train-2", port, TO_FILE);
    station.wait_for("/uplinks/up/delivered", 12);
    station.wait_for_log("12 messages are sent again: train \\\"train-1\\\" has brought no receipt");
    assert!(station.ask("status").contains("12 messages were sent again"));
    station.stop();
    station.restart();
    station.wait_for("/uplinks/up/handover/resends/0/cause", "overdue");
    assert!(metrics(&station).contains("waystation_resent_total{uplink=\"up\"} 12\n"));
    page.open(&format!("http://127.0.0.1:{}/", station.port("admin")));
    page.sees("#trains .resends", "Was with train-1: no receipt in time");
    page.sees("#trains .resends", "12 messages sent again in all");
    page.screenshot("resent");
    page.resize(360, 740);
    page.wait_until(&format!("innerWidth == 360 && {FITS}"));
    assert_eq!(page.faults, [""; 0]);
}

#[test]
fn train_that_comes_back_empty_is_counted_as_having_lost_its_load() {
    let port = free_port();
    let station = station_of_a_lost_train(port, "24h");
    let _wiped = train("train-1", port, TO_FILE);
    station.wait_for("/uplinks/up/handover/resent", 12);
    station.wait_for("/uplinks/up/handover/resends/0/cause", "lost");
}

#[test]
fn age_of_custody_includes_the_time_that_the_station_was_off() {
    need!("chromium", "faketime");
    let mut station = station_of_a_lost_train(free_port(), "1h");
    station.stop();
    let library = run(&mut command("faketime -f +0 printenv LD_PRELOAD"));
    station.wrapper = Some(format!("env LD_PRELOAD={} FAKETIME=+3h DONT_FAKE_MONOTONIC=1", library.trim()));
    station.restart();
    let mut page = open(&station);
    page.sees("#trains tr", "3 h ago");
    station.wait_for("/uplinks/up/handover/custody/train-1/overdue", 0);
}
