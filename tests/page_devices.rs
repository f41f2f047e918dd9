//! The page's devices and readings, at the size of a real station.

use std::time::Duration;

use serde_json::{Value, json};

use crate::{
    need,
    page::{FITS, open},
    support::{
        Gateway, TO_FILE, http,
        mqtt::{Client, Hello},
        text, wait_until,
    },
};

fn device(gateway: &Gateway, id: &str) -> Client {
    Client::connect(gateway.port("mqtt"), &Hello { id, ..Hello::default() })
}

fn cards(gateway: &Gateway, search: &str) -> Value {
    serde_json::from_slice(&http::get(gateway.port("admin"), &format!("/api/cards?search={search}")).1).unwrap()
}

/// Waits until the page's table has this payload as the first reading that `search` finds.
#[track_caller]
fn recorded(gateway: &Gateway, search: &str, payload: &str) {
    wait_until(payload, || cards(gateway, search)["cards"][0]["readings"][0]["text"] == payload);
}

/// Publishes on each topic in one write, and waits until the last is recorded.
fn burst(gateway: &Gateway, sensor: &mut Client, topics: &[String], payload: &str) {
    let packets = topics.iter().flat_map(|topic| sensor.publish_bytes(0, 0, topic, &[], payload.as_bytes()));
    sensor.send(&packets.collect::<Vec<u8>>());
    recorded(gateway, topics.last().unwrap(), payload);
}

#[test]
fn ten_thousand_topics_keep_their_trends_and_the_page_says_when_it_is_full() {
    need!("chromium");
    let gateway = Gateway::start("");
    device(&gateway, "camera").publish("cam", include_bytes!("images/group4.tif"));
    let mut stopped = device(&gateway, "stopped");
    for value in ["7", "8"] {
        burst(&gateway, &mut stopped, &["old/level".into()], value);
    }
    let mut sensors: Vec<Client> = (0..250).map(|n| device(&gateway, &format!("sensor-{n:03}"))).collect();
    for round in 0..3 {
        let payload = json!({ "celsius": 20 + round % 2, "volts": 3.3 }).to_string();
        for (n, sensor) in sensors.iter_mut().enumerate() {
            let packet =
                |point| sensor.publish_bytes(0, 0, &format!("track/{n:03}/{point:02}"), &[], payload.as_bytes());
            sensor.send(&(0..40).flat_map(packet).collect::<Vec<u8>>());
        }
        wait_until("every topic's next point", || {
            let all: Vec<Value> = serde_json::from_slice(&http::get(gateway.port("admin"), "/api/readings").1).unwrap();
            all.iter().filter(|reading| reading["series"][1]["points"].get(round).is_some()).count() == 10_000
        });
    }

    let mut page = open(&gateway);
    page.sees("#device-count", "10,002 topics");
    page.wait_until("document.querySelector('.thumbnail img').naturalWidth == 500");
    page.screenshot("station");
    page.fill("#device-search", "track/249/39");
    page.sees(".device", "sensor-249");
    page.wait_until("document.querySelector('.spark polyline').points.length == 3");
    assert_eq!(page.eval("document.querySelector('#device-list .reason')"), Value::Null);

    let once: Vec<String> = (0..3000).map(|n| format!("once/{n:04}")).collect();
    burst(&gateway, &mut sensors[0], &once, "1");
    page.sees("#device-list .reason", "This page keeps 12,000 topics in up to 48 MiB, and has dropped");
    page.fill("#device-search", "stopped");
    page.sees(".tile", "old/level");
    page.wait_until("document.querySelector('.spark polyline').points.length == 2");
    assert!(cards(&gateway, "")["table"]["readings"].as_u64().unwrap() <= 12_000);
    assert_eq!(page.faults, [""; 0]);
}

#[test]
fn long_topics_are_evicted_at_the_bound_in_bytes() {
    let gateway = Gateway::start("");
    let mut sensor = device(&gateway, "sensor");
    let (long, payload) = ("t".repeat(900), "p".repeat(2000));
    for round in 0..12 {
        let topics: Vec<String> = (0..1000).map(|n| format!("{round:02}/{n:03}/{long}")).collect();
        burst(&gateway, &mut sensor, &topics, &payload);
    }
    let table = cards(&gateway, "")["table"].take();
    assert!(table["evicted"].as_u64() > Some(0) && table["bytes"].as_u64() <= Some(48 << 20), "{table}");
}

#[test]
fn sensor_that_only_pings_is_silent_by_its_own_interval() {
    need!("chromium");
    let mut gateway = Gateway::start(TO_FILE);
    let mut page = open(&gateway);
    let [mut stuck, mut steady, mut rare, gone] = ["stuck", "steady", "rare", "gone"].map(|id| device(&gateway, id));
    gone.disconnect();
    rare.publish("door", "shut");
    // The pace of the sensors is what is tested.
    let mut seconds = 0;
    wait_until("a silent device", || {
        steady.publish("rail/2", seconds.to_string());
        if seconds < 5 {
            stuck.publish("rail/1", seconds.to_string());
        }
        stuck.ping();
        seconds += 1;
        std::thread::sleep(Duration::from_secs(1));
        gateway.status()["devices"]["silent"] != 0
    });
    steady.publish("rail/2", "0");
    let devices = gateway.status()["devices"].take();
    let silent = &devices["silent_devices"][0];
    assert_eq!((&devices["silent"], &silent["name"], &silent["online"]), (&json!(1), &json!("stuck"), &json!(true)));
    assert!(text(&http::get(gateway.port("admin"), "/metrics").1).contains("waystation_devices_silent 1\n"));
    assert!(gateway.ask("devices").contains("online, silent"));
    page.sees("#verdict", "1 device stopped sending");
    page.sees("[data-state=silent] li", "stuck");
    page.sees("[data-state=offline] li", "gone");
    page.sees(".device .lamp", "no message for ");
    page.screenshot("silent");
    page.click("[data-state=silent] button");
    page.wait_until("document.querySelectorAll('.device').length == 1");
    page.sees(".tile .number", "4");
    page.resize(360, 2400);
    page.wait_until(&format!("innerWidth == 360 && {FITS}"));
    page.screenshot("silent-phone");

    stuck.publish("rail/1", "5");
    page.sees(".device .lamp.good", "online");
    assert_eq!(page.faults, [""; 0]);
    gateway.stop();
    gateway.restart();
    let restored = cards(&gateway, "stuck")["cards"][0]["device"].take();
    assert!(restored["usual_interval_ms"].is_u64() && restored["last_message"].is_string(), "{restored}");
}

#[test]
fn values_are_shown_as_sent_and_each_device_keeps_its_own_trend() {
    need!("chromium");
    let gateway = Gateway::start(TO_FILE);
    let mut page = open(&gateway);
    let [mut one, mut other] = ["one", "other"].map(|id| device(&gateway, id));
    let fault = r#"{"state":"FAULT","battery":97,"open":true,"serial":12345678901234567890}"#;
    one.publish("clock", "1766630400.25");
    one.publish("pump", fault);
    one.publish("raw", [0xff, 0x00, 0xfe]);
    for shown in ["1766630400.25", "FAULT state", "97 battery", "true open", "12345678901234567890 serial"] {
        page.sees(".tile .value", shown);
    }
    for (topic, payload) in [("pump", fault), ("raw", "ff 00 fe")] {
        let tile =
            format!("[...document.querySelectorAll('.tile')].find(tile => tile.innerText.startsWith('{topic}'))");
        page.wait_until(&format!("{tile}.querySelector('.payload').click() ?? true"));
        page.sees("#viewer pre", payload);
        page.screenshot(&format!("payload-{topic}"));
        page.click("#viewer button");
    }

    for (first, second) in [("1", "100"), ("2", "200"), ("ERR", "300")] {
        one.publish("shared", first);
        other.publish("shared", second);
        wait_until("both values", || {
            let found = cards(&gateway, "shared");
            [first, second] == [0, 1].map(|at| found["cards"][at]["readings"][0]["text"].as_str().unwrap_or_default())
        });
    }
    page.sees(".tile .text", "ERR");
    page.sees(".tile .earlier", "2");
    page.screenshot("values");
    one.publish("shared", "3");
    let ranges = "[...document.querySelectorAll('.spark title')].map(title => title.textContent).join()";
    page.wait_until(&format!("{ranges} == 'The last 3 values: 1 to 3,The last 3 values: 100 to 300'"));
    assert_eq!(page.faults, [""; 0]);
}
