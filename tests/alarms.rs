//! Readings' own times, the life of an alarm, and moving a backlog.

use serde_json::{Value, json};

use crate::support::{Gateway, TO_FILE, disk::Disk, free_port, http, mqtt::Client, readings, text, wait_until};

fn to_file(routes: &str) -> String {
    format!("uplinks: {{ out: {{ url: 'file:out.jsonl' }} }}\nroutes:\n{routes}")
}

fn publish(gateway: &Gateway, topic: &str, payload: &str) {
    Client::v3(gateway.port("mqtt")).publish(topic, payload);
}

/// The first `count` messages that the far end got.
fn arrived(gateway: &Gateway, count: usize) -> Vec<Value> {
    wait_until("the messages", || gateway.lines().len() >= count);
    gateway.events()
}

fn alarms(gateway: &Gateway) -> Value {
    serde_json::from_str(&gateway.ask("alarms --json")).unwrap()
}

#[test]
fn reading_is_dated_by_its_own_time_unless_that_is_unusable() {
    let gateway = Gateway::start(&to_file("- { match: logger/+, time: payload.ts, to: out }"));
    for time in [json!("2020-09-13T14:26:40+02:00"), json!(1_600_000_000), json!(1_600_000_000_000u64)] {
        publish(&gateway, "logger/1", &json!({ "ts": time }).to_string());
    }
    publish(&gateway, "logger/1", r#"{"ts": "soon"}"#);
    publish(&gateway, "logger/1", r#"{"ts": "2199-01-01T00:00:00Z"}"#);
    let time = |event: &Value| event["time"].as_str().unwrap().parse::<jiff::Timestamp>().unwrap().as_second();
    let times: Vec<i64> = arrived(&gateway, 5).iter().map(time).collect();
    assert_eq!(times[..3], [1_600_000_000; 3]);
    assert!(times[3..].iter().all(|time| (jiff::Timestamp::now().as_second() - time).abs() < 120), "{times:?}");
    assert_eq!(gateway.status()["routes"][0]["errors"], 2);
}

#[test]
fn replayed_rows_fall_into_the_windows_of_their_own_times() {
    let gateway =
        Gateway::start(&to_file("- { name: sum, match: log, summary: { every: 1h, value: payload.t }, to: out }"));
    let rows = (0..180).map(|minute| format!("2020-01-01 {:02}:{:02}:00,{}\n", minute / 60, minute % 60, minute / 60));
    gateway.write("log.csv", rows.fold("date,t\n".to_owned(), |all, row| all + &row));
    let to = format!("replay log.csv --topic log --time date --to mqtt://127.0.0.1:{}", gateway.port("mqtt"));
    crate::support::run(crate::support::waystation(&to).current_dir(gateway.folder()));
    let total = || gateway.events().iter().map(|event| event["data"]["count"].as_u64().unwrap()).sum::<u64>();
    wait_until("three hours", || total() == 180);
    for event in gateway.events() {
        let hour = event["data"]["mean"].as_f64().unwrap();
        assert!(event["data"]["from"].as_str().unwrap().starts_with(&format!("2020-01-01T0{hour}:00:00")), "{event}");
    }
}

#[test]
fn raised_alarms_are_listed_and_a_removed_sensor_can_be_forgotten() {
    let mut gateway = Gateway::start(&to_file(
        "- { name: hot, match: t/+, alarm: { above: 55 }, to: out }\n\
         - { name: lost, match: gauge/+, alarm: { silence: 1s }, to: out }",
    ));
    publish(&gateway, "t/1", "60");
    publish(&gateway, "gauge/1", "1");
    let since = arrived(&gateway, 2)[0]["time"].clone();
    let first = &alarms(&gateway)[0];
    assert_eq!(
        [&first["alarm"], &first["topic"], &first["value"], &first["since"]],
        [&"hot".into(), &"t/1".into(), &60.0.into(), &since]
    );
    assert!(
        text(&http::get(gateway.port("admin"), "/metrics").1).contains("waystation_alarms_raised{route=\"lost\"} 1")
    );

    gateway.ask("alarms forget gauge/1");
    assert_eq!(arrived(&gateway, 3)[2]["data"]["state"], "cleared");
    gateway.stop();
    gateway.restart();
    publish(&gateway, "gauge/2", "1");
    assert_eq!(arrived(&gateway, 4)[3]["data"]["topic"], "gauge/2");
    assert_eq!(alarms(&gateway).as_array().unwrap().len(), 2);
}

#[test]
fn no_alarm_stays_raised_when_its_route_or_the_node_is_renamed() {
    let config = |node: &str, name: &str| {
        format!(
            "node: {node}\n{}",
            to_file(&format!("- {{ name: {name}, match: t, alarm: {{ above: 55 }}, to: out }}"))
        )
    };
    let mut gateway = Gateway::start(&config("a", "hot"));
    for (round, (node, name)) in [("a", "warm"), ("b", "warm")].into_iter().enumerate() {
        publish(&gateway, "t", "60");
        arrived(&gateway, round * 2 + 1);
        gateway.stop();
        gateway.configure(&config(node, name));
        gateway.restart();
        let [raised, cleared] = &arrived(&gateway, round * 2 + 2)[round * 2..] else { panic!("{:?}", gateway.lines()) };
        assert_eq!([&cleared["subject"], &cleared["source"]], [&raised["subject"], &raised["source"]]);
        assert_eq!([&cleared["data"]["state"], &cleared["data"]["cause"]], ["cleared", "removed"]);
    }
}

#[test]
fn timers_and_the_held_message_outlive_a_power_cut() {
    let Some(card) = Disk::new(64) else { return };
    let routes = to_file(
        "- { name: hot, match: t, alarm: { above: 55, for: 4s }, to: out }\n\
         - { name: frost, match: air, alarm: { below: 0, invalid: 4s }, to: out }\n\
         - { name: gate, match: gate, at_most_every: 4s, send_last: true, to: out }",
    );
    let mut gateway = Gateway::start(&(card.store_section() + &routes));
    for (topic, payload) in [("gate", "open"), ("t", "60"), ("air", "nan"), ("gate", "closed")] {
        publish(&gateway, topic, payload);
    }
    card.cut_power(&mut gateway);
    gateway.restart();
    for words in ["alarms/hot/t", r#""cause":"invalid""#] {
        wait_until(words, || gateway.lines().concat().contains(words));
    }
    wait_until("the gate's last state", || gateway.payloads().contains(&b"closed".to_vec()));
}

#[test]
fn counter_in_a_topic_leaves_room_for_a_new_sensor() {
    let gateway = Gateway::start(&to_file("- { name: hot, match: t/+, alarm: { above: 55 }, to: out }"));
    publish(&gateway, "t/first", "60");
    let mut device = Client::v3(gateway.port("mqtt"));
    let flood = (0..51_000).flat_map(|count| device.publish_bytes(0, 0, &format!("t/{count}"), &[], b"1"));
    device.send(&flood.collect::<Vec<u8>>());
    device.publish("t/new", "99");
    assert_eq!(arrived(&gateway, 2)[1]["data"]["topic"], "t/new");
    assert_eq!(alarms(&gateway).as_array().unwrap().len(), 2);
}

#[test]
fn deleting_a_retained_message_deletes_its_reshaped_copy() {
    let gateway = Gateway::start(
        "routes: [{ name: tidy, match: raw, when: retain and qos == 1, publish: true,\
         set: { topic: tidy, retain: true, payload: '{{ payload.t / 10 }}' } }]",
    );
    let mut device = Client::v3(gateway.port("mqtt"));
    device.publish_with(3, "raw", &[], r#"{"t": 215}"#);
    assert!(gateway.ask("queue peek retained/").contains("21.5"));
    device.publish_with(3, "raw", &[], "");
    assert!(!gateway.ask("queue list").contains("retained"));
    assert_eq!(gateway.status()["routes"][0]["dead"], 0);
}

fn stranded(uplink: &str) -> String {
    format!(
        "uplinks: {{ {uplink}: {{ url: 'http://127.0.0.1:{}' }} }}\nroutes:\n\
         - {{ match: t, to: {uplink} }}\n\
         - {{ name: hot, match: rail, alarm: {{ above: 55 }}, priority: high, to: {uplink} }}\n",
        free_port()
    )
}

#[test]
fn renamed_uplink_gets_its_backlog_through_a_power_cut() {
    let Some(card) = Disk::new(64) else { return };
    let mut gateway = Gateway::start(&(card.store_section() + &stranded("old")));
    Client::v3(gateway.port("mqtt")).publish_all("t", &readings(0..3000));
    publish(&gateway, "rail", "60");
    gateway.configure(&(card.store_section() + &stranded("out")));
    gateway.stop();
    gateway.restart();
    gateway.wait_for_log("waystation queue move old");
    assert_eq!(gateway.ask("queue move old out"), "3001 messages are moved to out\n");
    card.cut_power(&mut gateway);
    gateway.configure(&(card.store_section() + &stranded("out")));
    gateway.restart();
    assert_eq!(gateway.status()["uplinks"]["out"]["queued"], 3001);
    assert!(gateway.ask("queue peek out -n 1").contains("alarms/hot/rail"));
    gateway.stop();
    let gateway = gateway.run(&(card.store_section() + TO_FILE));
    arrived(&gateway, 3001);
    assert!(gateway.payloads().into_iter().filter(|payload| !text(payload).contains("hot")).eq(readings(0..3000)));
}

#[test]
fn export_and_import_lose_nothing() {
    let (first, second) = (Gateway::start(&stranded("out")), Gateway::start(&stranded("out")));
    let mut device = Client::v5(first.port("mqtt"));
    device.publish_with(3, "t", &[], "retained");
    device.publish("t", "plain");
    device.publish("rail", "60");
    let exported = first.ask("queue export out");
    second.write("stick", &exported);
    assert!(second.ask("queue import stick").starts_with("3 of 3"));
    assert!(exported.lines().next().unwrap().contains("alarms/hot/rail"));
    assert_eq!(second.ask("queue export out"), exported);
}
