//! Modbus against devices that are silent, late or awkward, and commands that must write nothing.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use serde_json::Value;

use super::{
    arrived, at_least, count, fault,
    mock::{Answer, Asked, Mock},
    yaml,
};
use crate::support::{
    Gateway, http,
    mqtt::{Client, field},
    run, text, wait_until,
};

const SCHEMES: [&str; 2] = ["modbus", "modbus-rtu+tcp"];
const TWO_REQUESTS: &str = "devices: [{ topic: m, points: { a: { holding: 1 }, b: { holding: 100 } } }]";
const WRITABLE: &str =
    "devices: [{ topic: m, points: { a: { holding: 1, write: true, max: 100 }, b: { holding: 2 } } }]";

fn start(mock: &Mock, keys: &str) -> Gateway {
    Gateway::start(&yaml(&format!("url: '{}', {keys}", mock.url)))
}

fn results(count: usize, gateway: &Gateway) -> Vec<Value> {
    at_least(count, gateway, "m/result").iter().map(|result| serde_json::from_str(result).unwrap()).collect()
}

#[test]
fn unit_that_never_answers_costs_the_others_no_polls_and_is_found_when_it_does() {
    for scheme in SCHEMES {
        let is_dead = Arc::new(AtomicBool::new(true));
        let dead = Arc::clone(&is_dead);
        let mock = Mock::start(
            scheme,
            move |asked| {
                if asked.unit == 1 && dead.load(Relaxed) { Answer::Never } else { Answer::Now }
            },
        );
        let device = |unit| format!("{{ unit: {unit}, topic: u{unit}, points: {{ a: {{ input: 7 }} }} }}");
        // One wait of this length would outlast the test.
        let gateway = start(&mock, &format!("every: 300ms, timeout: 10m, devices: [{}, {}]", device(1), device(2)));
        at_least(6, &gateway, "u2");
        assert_eq!(fault(&gateway, "unit 1: no answer")["state"], "degraded");
        assert_eq!(gateway.log().matches("unit 1: no answer").count(), 1);
        is_dead.store(false, Relaxed);
        assert_eq!(at_least(1, &gateway, "u1")[0], r#"{"a":7}"#);
        gateway.wait_for("/sources/it/state", "online");
    }
}

#[test]
fn late_reply_is_never_taken_for_the_next_request() {
    for scheme in SCHEMES {
        let requests = AtomicU32::new(0);
        let mock = Mock::start(scheme, move |_| match requests.fetch_add(1, Relaxed) {
            2 | 9 => Answer::After(Duration::from_millis(450)),
            _ => Answer::After(Duration::from_millis(10)),
        });
        let gateway = start(&mock, &format!("every: 50ms, timeout: 300ms, {TWO_REQUESTS}"));
        let allowed = [r#"{"a":1,"b":100}"#, r#"{"a":1,"b":null}"#, r#"{"a":null,"b":100}"#];
        let readings = at_least(12, &gateway, "m");
        assert!(readings.iter().all(|reading| allowed.contains(&&**reading)), "{scheme}: {readings:?}");
        assert!(count(&gateway, "errors") >= 2 && count(&gateway, "missed") >= 2);
    }
}

#[test]
fn answer_behind_a_stray_frame_or_before_a_hang_up_is_read_without_an_error() {
    let stray = Mock::start("modbus-rtu+tcp", |_| Answer::BehindStray);
    for mock in [stray, Mock::start("modbus", |_| Answer::ThenHangUp)] {
        let gateway = start(&mock, &format!("every: 50ms, timeout: 30s, {TWO_REQUESTS}"));
        assert_eq!(at_least(3, &gateway, "m")[..3], [r#"{"a":1,"b":100}"#; 3]);
        assert_eq!(count(&gateway, "errors"), 0);
    }
}

#[test]
fn range_with_a_gap_is_split_once() {
    let mock = Mock::start("modbus", |asked| if asked.count > 2 { Answer::Exception(2) } else { Answer::Now });
    let points = "a: { holding: 1 }, b: { holding: 2 }, c: { holding: 9 }";
    let gateway =
        start(&mock, &format!("every: 50ms, timeout: 30s, devices: [{{ topic: m, points: {{ {points} }} }}]"));
    assert_eq!(at_least(3, &gateway, "m")[0], r#"{"a":1,"b":2,"c":9}"#);
    let ranges: Vec<(u16, u16)> = mock.asked().iter().map(|asked| (asked.address, asked.count)).collect();
    assert_eq!(ranges[..5], [(1, 9), (1, 2), (9, 1), (1, 2), (9, 1)]);
    assert_eq!(count(&gateway, "errors"), 0);
}

#[test]
fn request_that_is_ignored_leaves_only_its_own_points_null() {
    let mock = Mock::start("modbus-rtu+tcp", |asked| if asked.address == 1 { Answer::Never } else { Answer::Now });
    let gateway = start(&mock, &format!("every: 50ms, timeout: 200ms, {TWO_REQUESTS}"));
    assert_eq!(at_least(2, &gateway, "m")[..2], [r#"{"a":null,"b":100}"#; 2]);
}

#[test]
fn awkward_device_gets_its_pauses_small_requests_and_function_16() {
    let times = Arc::new(Mutex::new(Vec::new()));
    let noted = Arc::clone(&times);
    let mock = Mock::start("modbus", move |_| {
        noted.lock().push(Instant::now());
        Answer::Now
    });
    let devices = WRITABLE.replace("topic: m", "topic: m, write_multiple: true");
    let gateway =
        start(&mock, &format!("every: 1h, timeout: 30s, pause: 100ms, max_registers: 1, keep_open: false, {devices}"));
    at_least(1, &gateway, "m");
    Client::v3(gateway.port("mqtt")).publish("m/set", r#"{"a": 5}"#);
    assert_eq!(results(1, &gateway)[0]["ok"], true);
    let asked: Vec<(u8, u16)> = mock.asked().iter().map(|asked| (asked.function, asked.count)).collect();
    assert_eq!(asked, [(3, 1), (3, 1), (16, 1)]);
    assert!(times.lock().windows(2).all(|pair| pair[1] - pair[0] >= Duration::from_millis(100)));
}

#[test]
fn command_that_is_wrong_retained_or_expired_writes_nothing() {
    let mock = Mock::start("modbus", |asked| if asked.count == 13 { Answer::Exception(4) } else { Answer::Now });
    let mut gateway = start(&mock, &format!("every: 1h, timeout: 30s, {WRITABLE}"));
    let mut client = Client::v5(gateway.port("mqtt"));
    let expiry = |time: &str| [vec![0x26], field("expirytime"), field(time)].concat();
    // The broker drops these before the source sees them.
    for time in ["2020-01-01T00:00:00Z", "soon"] {
        client.publish_with(2, "m/set", &expiry(time), r#"{"a": 1}"#);
    }
    let cases = [
        (2, vec![], r#"{"a": 101}"#, "above its max"),
        (2, vec![], r#"{"a": -1}"#, "does not fit"),
        (2, vec![], r#"{"a": 1.5}"#, "does not fit"),
        (2, vec![], r#"{"a": 1, "b": 1}"#, "write: true"),
        (2, vec![], r#"{"a": 1, "z": 1}"#, "no point"),
        (2, vec![], r#"{"a": 1, "a": 2}"#, "twice"),
        (2, vec![], "on", "JSON object"),
        (3, vec![], r#"{"a": 1}"#, "retained"),
        (2, expiry("2200-01-01T00:00:00Z"), r#"{"a": 13}"#, "exception 4"),
    ];
    cases
        .iter()
        .for_each(|(flags, properties, payload, _)| _ = client.publish_with(*flags, "m/set", properties, payload));
    let results = results(cases.len(), &gateway);
    let commands = gateway.events().into_iter().filter(|event| event["subject"] == "m/set").skip(2);
    for ((result, command), (.., words)) in results.iter().zip(commands).zip(&cases) {
        assert!(result["ok"] == false && result["error"].as_str().unwrap().contains(words), "{words}: {result}");
        assert_eq!(result["id"], command["id"]);
    }
    gateway.stop();
    gateway.restart();
    Client::v3(gateway.port("mqtt")).publish("m/set", r#"{"a": 100}"#);
    wait_until("the write", || mock.writes().len() > 1);
    assert_eq!(mock.writes().iter().map(|asked| asked.count).collect::<Vec<u16>>(), [13, 100]);
}

#[test]
fn command_is_held_until_its_outcome_and_one_that_expires_behind_it_is_not_written() {
    let writes = AtomicU32::new(0);
    let is_first_write = move |asked: Asked| asked.function == 6 && writes.fetch_add(1, Relaxed) == 0;
    let mock = Mock::start("modbus", move |asked| if is_first_write(asked) { Answer::Never } else { Answer::Now });
    let mut gateway = start(&mock, &format!("every: 1h, timeout: 10m, {WRITABLE}"));
    let mut client = Client::v5(gateway.port("mqtt"));
    client.publish("m/set", r#"{"a": 1}"#);
    client.publish_with(2, "m/set", &[2, 0, 0, 0, 1], r#"{"a": 2}"#);
    let expired = Instant::now() + Duration::from_secs(1);
    client.publish("m/set", r#"{"a": 3}"#);
    wait_until("the first write", || !mock.writes().is_empty());
    assert_eq!(arrived(&gateway, "m/result"), [""; 0]);
    gateway.kill();
    wait_until("the expiry", || Instant::now() > expired);
    gateway.restart();
    assert_eq!(results(1, &gateway)[0]["written"][0], "a");
    wait_until("the last write", || mock.writes().len() >= 3);
    assert_eq!(mock.writes().iter().map(|asked| asked.count).collect::<Vec<u16>>(), [1, 1, 3]);
}

#[test]
fn outcome_of_a_write_is_the_fleet_commands_outcome() {
    let mut hub = Gateway::prepare();
    run(&mut hub.command("passwd users.passwd km-7 open-sesame"));
    hub = hub.run(
        "node: hub\nfleet: { collect: true }\n\
         listeners: { http: { url: 'http://127.0.0.1:0', passwords: users.passwd, trusted: [km-7] } }",
    );
    let mock = Mock::start("modbus", |_| Answer::Now);
    let _node = Gateway::start(&format!(
        "node: km-7\nfleet: {{ via: hub, report_every: 1s }}\n\
         uplinks: {{ hub: {{ url: 'http://km-7:open-sesame@127.0.0.1:{}/events' }} }}\n\
         sources: {{ it: {{ url: '{}', every: 1h, timeout: 30s, {WRITABLE} }} }}",
        hub.port("http"),
        mock.url
    ));
    wait_until("its report", || hub.ask("fleet --json").contains("km-7"));
    for (value, words) in [(101, ["refused", "above its max"]), (5, ["delivered", "m/set"])] {
        let id = hub.ask(&format!(r#"fleet send km-7 m/set {{"a":{value}}} --deadline 1h"#));
        let shown = || text(&http::get(hub.port("admin"), &format!("/api/fleet/commands/{}", id.trim())).1);
        wait_until(words[0], || words.iter().all(|word| shown().contains(word)));
    }
    assert_eq!(mock.writes().iter().map(|asked| asked.count).collect::<Vec<u16>>(), [5]);
}
