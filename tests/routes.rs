//! Routes in a running gateway: what they keep across a crash, and a reload.

use std::{
    sync::atomic::{AtomicBool, Ordering},
    time::Duration,
};

use serde_json::{Value, json};

use crate::support::{
    Gateway, TO_FILE, free_port, http,
    mqtt::{Client, Hello},
    output, readings, run, text, wait_until, without_repeats,
};

fn to_file(routes: &str) -> String {
    format!("uplinks: {{ out: {{ url: 'file:out.jsonl' }} }}\nroutes:\n{routes}")
}

fn publish(gateway: &Gateway, topic: &str, payloads: &[&str]) {
    Client::v3(gateway.port("mqtt"))
        .publish_all(topic, &payloads.iter().map(|payload| payload.as_bytes().into()).collect::<Vec<_>>());
}

fn data(gateway: &Gateway, member: &str) -> Vec<Value> {
    gateway.events().iter().map(|event| event["data"][member].clone()).collect()
}

#[test]
fn acknowledged_readings_reach_their_summary_through_a_crash_and_a_reload() {
    let route = |every: &str| to_file(&format!("- {{ name: sum, match: t, to: out, summary: {{ every: {every} }} }}"));
    let mut gateway = Gateway::start(&route("1000d"));
    publish(&gateway, "t", &["1", "2.5"]);
    gateway.restart();
    publish(&gateway, "t", &["nan", "8.5"]);
    gateway.configure(&route("1s"));
    gateway.reload();
    gateway.wait_for("/uplinks/out/delivered", 1);
    gateway.stop();
    gateway.configure(&route("1000d"));
    gateway.restart();
    let summary = &gateway.events()[0];
    assert_eq!(
        ["count", "min", "max", "mean"].map(|figure| summary["data"][figure].as_f64().unwrap()),
        [3.0, 1.0, 8.5, 4.0]
    );
    assert_eq!(summary["subject"], "t/summary");

    publish(&gateway, "t", &["7"]);
    gateway.configure(TO_FILE);
    gateway.reload();
    wait_until("the open window", || {
        text(&http::get(gateway.port("admin"), "/api/dead/route:sum").1).contains(r#""count":1,"min":7.0"#)
    });
}

#[test]
fn summary_that_is_renamed_under_load_keeps_every_reading() {
    let route =
        |name: usize| to_file(&format!("- {{ name: s{name}, match: t, to: out, summary: {{ every: 1000d }} }}"));
    let (gateway, done) = (Gateway::start(&route(0)), AtomicBool::new(false));
    let mut sensor = Client::v3(gateway.port("mqtt"));
    let sent = std::thread::scope(|scope| {
        let load = scope.spawn(|| {
            (0..5000)
                .take_while(|_| !done.load(Ordering::Relaxed))
                .map(|_| sensor.publish_all("t", &vec![vec![b'1']; 10]))
                .count()
                * 10
        });
        for name in 1..=8 {
            gateway.configure(&route(name));
            gateway.ask("reload");
        }
        done.store(true, Ordering::Relaxed);
        load.join().unwrap()
    });
    gateway.configure(TO_FILE);
    gateway.ask("reload");
    let letters = |name| {
        serde_json::from_slice::<Vec<Value>>(&http::get(gateway.port("admin"), &format!("/api/dead/route:s{name}")).1)
    };
    let counts = (0..=8)
        .flat_map(|name| letters(name).unwrap_or_default())
        .map(|letter| letter["event"]["data"]["count"].as_u64().unwrap());
    assert_eq!(counts.sum::<u64>(), sent as u64);
}

#[test]
fn alarm_switches_a_sleeping_actuator_and_is_still_raised_after_a_crash() {
    let mut gateway = Gateway::start(&to_file(
        "- { name: hot, match: t/+, alarm: { above: 55, clear: 50 }, to: out, publish: true }\n\
         - { match: alarms/hot/#, publish: true, set: { topic: 'fan/{{ levels[3] }}', payload: \"{{ 'ON' if payload.state == 'raised' else 'OFF' }}\" } }",
    ));
    let fan = Hello { id: "fan", persistent: true, ..Hello::default() };
    Client::connect(gateway.port("mqtt"), &fan).subscribe("fan/7", 1);
    publish(&gateway, "t/7", &["54", "56", "57"]);
    gateway.wait_for("/uplinks/out/delivered", 1);
    gateway.stop();
    gateway.restart();
    publish(&gateway, "t/7", &["58", "52", "50"]);
    let mut fan = Client::connect(gateway.port("mqtt"), &fan);
    assert_eq!([fan.take(), fan.take()], ["ON", "OFF"]);
    assert_eq!(data(&gateway, "value"), [56.0, 50.0]);
}

#[test]
fn sensor_that_falls_silent_during_a_restart_is_noticed() {
    let route =
        |after: &str| to_file(&format!("- {{ name: lost, match: t/+, alarm: {{ silence: {after} }}, to: out }}"));
    let mut gateway = Gateway::start(&route("1h"));
    publish(&gateway, "t/7", &["1"]);
    gateway.configure(&route("2s"));
    gateway.restart();
    gateway.wait_for("/uplinks/out/delivered", 1);
    publish(&gateway, "t/7", &["1"]);
    assert_eq!(data(&gateway, "state")[..2], ["raised", "cleared"]);
}

#[test]
fn what_a_route_cannot_evaluate_is_counted_and_what_it_cannot_reshape_is_kept() {
    let routes = |field: &str| {
        to_file(&format!(
            "- {{ name: hot, match: t, when: payload.c > 55, to: out }}\n\
             - {{ name: shape, match: s, to: out, set: {{ payload: {{ c: '{{{{ payload.{field} }}}}' }} }} }}"
        ))
    };
    let mut gateway = Gateway::start(&routes("c"));
    publish(&gateway, "t", &["{'c': 60}\0", r#"{"c":"error"}"#]);
    publish(&gateway, "s", &[r#"{"celsius":7}"#]);
    let status = gateway.status();
    assert_eq!(
        status["routes"][0]["last_error"],
        json!({ "cause": "when: it needs a number, and has a value of kind string", "topic": "t", "payload": r#"{"c":"error"}"# })
    );
    assert!(
        status["routes"][0]["errors"] == 1
            && status["routes"][1]["dead"] == 1
            && gateway.ask("status").contains("route hot: 1 errors")
    );
    assert!(gateway.ask("dead list route:shape").contains(r#""data":{"celsius":7}"#));
    gateway.configure(&routes("celsius"));
    gateway.reload();
    gateway.ask("dead retry route:shape");
    assert_eq!(gateway.payloads(), [&b"{'c': 60}\0"[..], br#"{"c":7}"#]);
    assert_eq!(gateway.status()["routes"][1]["dead"], 0);
}

#[test]
fn station_gets_its_receipt_only_when_the_trains_reshaped_copy_is_confirmed() {
    let (key, cloud) = ("7".repeat(64), http::Server::start(|_| "200 OK"));
    let config = |port: u16, listen: u16| {
        format!(
            "listeners: {{ stations: {{ url: 'handover://127.0.0.1:{listen}', key: {key} }} }}\nuplinks: {{ cloud: {{ url: 'http://127.0.0.1:{port}' }} }}\n\
             routes: [{{ match: '#', to: cloud, on_change: true, set: {{ payload: {{ v: '{{{{ payload }}}}' }} }} }}]"
        )
    };
    let listen = free_port();
    let mut train = Gateway::start(&config(free_port(), listen));
    let station = Gateway::start(&format!(
        "uplinks: {{ up: {{ url: 'handover://127.0.0.1:{listen}', key: {key} }} }}\nroutes: [{{ match: '#', to: up }}]"
    ));
    publish(&station, "t", &["1", "1", "2"]);
    station.wait_for("/uplinks/up/delivered", 1);
    assert_eq!(station.status()["uplinks"]["up"]["queued"], 2, "only the one that was held back is settled");
    train.configure(&config(cloud.port, listen));
    train.reload();
    station.wait_for("/uplinks/up/delivered", 3);
    assert_eq!(without_repeats(&cloud.messages()), [br#"{"v":1}"#, br#"{"v":2}"#]);
}

#[test]
fn alarm_overtakes_a_backlog_and_low_priority_is_not_starved_and_ttl_is_counted() {
    let server = http::Server::start(|_| "200 OK");
    let config = |port: u16| {
        format!(
            "uplinks: {{ up: {{ url: 'http://127.0.0.1:{port}', batch: 10 }} }}\nroutes: [{{ match: bulk, to: up }}, \
             {{ match: alarm, priority: high, to: up }}, {{ match: log, priority: low, to: up }}, {{ match: stale, ttl: 1ms, to: up }}]"
        )
    };
    let mut gateway = Gateway::start(&config(free_port()));
    publish(&gateway, "stale", &["0"]);
    Client::v3(gateway.port("mqtt")).publish_all("bulk", &readings(0..1000));
    publish(&gateway, "log", &["1"]);
    publish(&gateway, "alarm", &["2"]);
    gateway.configure(&config(server.port));
    gateway.reload();
    gateway.wait_for("/uplinks/up/delivered", 1002);
    let place = |payload: &[u8]| server.messages().iter().position(|(_, found)| found == payload).unwrap();
    assert!(place(b"2") == 0 && place(b"1") < 200 && gateway.status()["uplinks"]["up"]["expired"] == 1);
}

#[test]
fn reloads_under_load_keep_the_client_and_lose_nothing_and_a_bad_one_changes_nothing() {
    let server = http::Server::start(|_| "200 OK");
    let config = |batch: usize, more: &str| {
        format!(
            "listeners: {{ mqtt: {{ url: 'mqtt://127.0.0.1:0' }}{more} }}\n\
             uplinks: {{ up: {{ url: 'http://127.0.0.1:{}', batch: {batch} }} }}\nroutes: [{{ name: r{batch}, match: '#', to: up }}]",
            server.port
        )
    };
    let (gateway, done) = (Gateway::start(&config(1, "")), AtomicBool::new(false));
    let mut sensor = Client::v3(gateway.port("mqtt"));
    let sent = std::thread::scope(|scope| {
        let load = scope.spawn(|| {
            let send = |round: &usize| {
                sensor.publish_all("t", &readings(round * 20..round * 20 + 20));
                std::thread::sleep(Duration::from_millis(5));
                done.load(Ordering::Relaxed) || *round == 2000
            };
            (0..).find(send).unwrap() * 20 + 20
        });
        for batch in 2..10 {
            gateway.configure(&config(batch, &format!(", extra: {{ url: 'coap://127.0.0.1:{}' }}", free_port())));
            assert_eq!(gateway.ask("reload"), "the configuration is reloaded\n");
        }
        let taken = format!(", extra: {{ url: 'mqtt://127.0.0.1:{}' }}", server.port);
        for (yaml, words) in [(config(0, ""), "waystation.yaml:3:"), (config(50, &taken), "cannot listen")] {
            gateway.configure(&yaml);
            let failed =
                output(&mut gateway.command(&format!("reload --admin 127.0.0.1:{}", gateway.port("admin"))), b"");
            assert!(!failed.status.success() && text(&failed.stderr).contains(words), "{}", text(&failed.stderr));
        }
        done.store(true, Ordering::Relaxed);
        load.join().unwrap()
    });
    gateway.wait_for("/uplinks/up/queued", 0);
    assert!(without_repeats(&server.messages()) == readings(0..sent) && gateway.status()["routes"][0]["name"] == "r9");
}

#[test]
fn route_explains_each_route_and_check_runs_the_tests() {
    let gateway = Gateway::prepare();
    let routes = "- { name: hot, match: t/+, when: payload > 55, priority: high, to: out, set: { topic: 'hot/{{ levels[1] }}' } }\n\
                  - { name: cold, match: t/+, when: payload < 0, to: out }\n- { name: other, match: u, to: out }\n\
                  - { name: radio, match: '#', from: coap, to: out }\n- { name: sum, match: t/+, summary: { every: 1h }, to: out }\n";
    gateway.configure(&to_file(routes));
    let said = run(&mut gateway.command("route -c waystation.yaml t/7 60"));
    for words in
        ["to out (high): hot/7  60", "`when` is false", "does not match u", "only what comes from coap", "t/7/summary"]
    {
        assert!(said.contains(words), "{said}");
    }
    gateway.configure(&to_file(&format!("{routes}tests: [{{ topic: t/7, payload: 60, expect: [] }}]")));
    let failed = output(&mut gateway.command("check -c waystation.yaml"), b"");
    assert!(!failed.status.success() && text(&failed.stderr).contains("1 of 1 tests fail"));
}
