//! Priorities, alarms and summaries with readings that come late, or come twice.

use super::*;
use crate::support::readings;

fn dated(id: u32, source: &str, time: &str, value: u32) -> Value {
    let mut event = event(id, source, value);
    event["time"] = time.into();
    event
}

fn states(gateway: &Gateway) -> Vec<Value> {
    gateway.events().iter().map(|event| event["data"]["state"].clone()).collect()
}

#[test]
fn late_reading_does_not_clear_a_live_alarm() {
    let port = free_port();
    let routes = "[{ name: hot, match: track/+, alarm: { above: 55, clear: 50 }, to: out }]";
    let mut hub = Gateway::start(&hub(port, "", routes));
    assert_eq!(post(port, "", [dated(1, "km-1", "2020-01-02T00:00:00Z", 60)]).0, 200);
    hub.wait_for("/uplinks/out/delivered", 1);
    hub.stop();
    hub.restart();
    post(port, "", [dated(2, "km-1", "2020-01-01T00:00:00Z", 20)]);
    assert_eq!(hub.status()["alarms"][0]["value"], 60.0);
    post(port, "", [dated(3, "km-1", "2020-01-03T00:00:00Z", 21)]);
    hub.wait_for("/uplinks/out/delivered", 1);
    assert_eq!(
        (states(&hub), &hub.events()[1]["data"]["value"]),
        (vec!["raised".into(), "cleared".into()], &21.0.into())
    );
}

#[test]
fn reading_that_overtook_the_others_stays_the_newest() {
    let (stop, port) = (free_port(), free_port());
    let station = Gateway::start(&format!(
        "node: station\nuplinks: {{ up: {{ {} }} }}\n\
         routes: [{{ match: '#', to: up }}, {{ match: '#', when: payload > 55, priority: high, to: up }}]",
        handover(stop)
    ));
    publish(&station, "track/7", &["20".into(), "40".into(), "60".into()]);
    let hub =
        Gateway::start(&hub(port, "", "[{ name: hot, match: track/+, alarm: { above: 55, clear: 50 }, to: out }]"));
    let _train = Gateway::start(&train(
        stop,
        &format!("uplinks: {{ up: {{ {} }} }}\nroutes: [{{ match: '#', to: up }}]", posting(port)),
    ));
    station.wait_for("/uplinks/up/queued", 0);
    assert_eq!(states(&hub), ["raised"]);
}

#[test]
fn priority_travels_over_each_kind_of_link() {
    for scheme in ["handover", "http", "ws", "mqtt"] {
        let port = free_port();
        let (listener, uplink) = match scheme {
            "handover" => (handover(port), handover(port)),
            "http" => (format!("url: 'http://127.0.0.1:{port}'"), posting(port)),
            "ws" => (format!("url: 'http://127.0.0.1:{port}'"), format!("url: 'ws://127.0.0.1:{port}/ws'")),
            _ => (format!("url: 'mqtt://127.0.0.1:{port}', trusted: ['*']"), format!("url: 'mqtt://127.0.0.1:{port}'")),
        };
        let next = Gateway::start(&format!(
            "node: train\nlisteners: {{ in: {{ {listener} }} }}\nuplinks: {{ out: {} }}\n\
             routes: [{{ match: [bulk, alarm], to: out }}, {{ match: chatter, priority: low, to: out }}]",
            down()
        ));
        let station = Gateway::start(&format!(
            "node: station\nuplinks: {{ up: {{ {uplink} }} }}\n\
             routes: [{{ match: bulk, to: up }}, {{ match: [alarm, chatter], priority: high, to: up }}]"
        ));
        publish(&station, "chatter", &readings(0..1));
        publish(&station, "bulk", &readings(0..100));
        next.wait_for("/uplinks/out/queued", 101);
        publish(&station, "alarm", &readings(0..1));
        next.wait_for("/uplinks/out/queued", 102);
        let queue = next.ask("queue peek out -n 200");
        let (first, last) = (queue.lines().next().unwrap(), queue.lines().last().unwrap());
        assert!(
            first.contains(r#""subject":"alarm""#) && last.contains(r#""subject":"chatter""#),
            "{scheme}: {first} {last}"
        );
    }
}

#[test]
fn one_station_s_sensor_does_not_hide_another_s_silence() {
    let port = free_port();
    let hub = Gateway::start(&hub(port, "", "[{ name: lost, match: track/+, alarm: { silence: 2s }, to: out }]"));
    post(port, "", [event(0, "km-1", 1), event(0, "km-2", 1)]);
    let mut id = 0;
    wait_until("the alarm", || {
        id += 1;
        post(port, "", [event(id, "km-2", 1)]);
        hub.status()["alarms"][0]["origin"] == "km-1"
    });
}

#[test]
fn summary_counts_the_readings_of_refused_bundles_once() {
    let port = free_port();
    let config = |bulk: &str| {
        let rest = format!(
            "store: {{ max_size: 1MiB }}\nuplinks: {{ out: {FILE}, bulk: {bulk} }}\n\
             routes: [{{ match: '#', to: bulk }}, {{ name: sum, match: '#', summary: {{ every: 1s, value: payload.n }}, to: out }}]"
        );
        train(port, &rest)
    };
    let (station, mut train) = (station(port), Gateway::start(&config(&down())));
    let padded = |n: usize| json!({ "n": n, "pad": "x".repeat(400) }).to_string().into_bytes();
    publish(&station, "t", &(0..4000).map(padded).collect::<Vec<_>>());
    wait_until("a refusal", || count(&train, "/listeners/stations/refused") > 0);
    holds_for(3, || assert!(count(&train, "/uplinks/bulk/queued") < 4000));
    reconfigure(&mut train, &config("{ url: 'file:bulk.jsonl' }"));
    station.wait_for("/uplinks/up/queued", 0);
    assert_eq!(train.events().iter().map(|event| event["data"]["count"].as_u64().unwrap()).sum::<u64>(), 4000);
}

#[test]
fn check_warns_of_a_route_that_remembers_on_a_train() {
    let gateway = Gateway::prepare();
    let routes = "routes: [{ name: hot, match: '#', alarm: { above: 55 }, to: out }]";
    gateway.configure(&train(0, &format!("uplinks: {{ out: {FILE} }}\n{routes}")));
    let said = crate::support::output(&mut gateway.command("check -c waystation.yaml"), b"");
    assert!(crate::support::text(&[said.stdout, said.stderr].concat()).contains("put it on the station or the hub"));
}
