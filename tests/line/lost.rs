//! No gateway deletes a message while something is still owed for it.

use super::*;
use crate::{
    need,
    support::{Mode, Proxy, http, mqtt::Hello, readings},
};

fn numbers(count: usize) -> Vec<Vec<u8>> {
    (0..count).map(|n| n.to_string().into()).collect()
}

#[test]
fn receipt_waits_for_the_reshaped_copy_too() {
    let (port, cloud) = (free_port(), http::Server::start(|_| "200 OK"));
    let link = Proxy::to(cloud.port);
    link.set(Mode::Down);
    let train = Gateway::start(&train(
        port,
        &format!(
            "uplinks: {{ out: {FILE}, cloud: {{ {} }} }}\n\
             routes: [{{ match: t, to: out }}, {{ match: t, set: {{ topic: u }}, to: cloud }}]",
            posting(link.port)
        ),
    ));
    let station = station(port);
    publish(&station, "t", &readings(0..20));
    train.wait_for("/uplinks/out/delivered", 20);
    wait_for_syncs(&station);
    assert_eq!(count(&station, "/uplinks/up/queued"), 20);
    link.set(Mode::Pass);
    station.wait_for("/uplinks/up/delivered", 20);
    assert_eq!(cloud.messages().len(), 20);
}

#[test]
fn receipt_waits_for_an_open_summary_and_then_for_its_message() {
    let port = free_port();
    let config = |every: &str, sums: &str| {
        let routes =
            format!("[{{ match: t, to: out }}, {{ name: sum, match: t, summary: {{ every: {every} }}, to: sums }}]");
        train(port, &format!("uplinks: {{ out: {FILE}, sums: {sums} }}\nroutes: {routes}"))
    };
    let (mut train, station) = (Gateway::start(&config("1000d", &down())), station(port));
    publish(&station, "t", &numbers(20));
    train.wait_for("/uplinks/out/delivered", 20);
    wait_for_syncs(&station);
    assert_eq!(count(&station, "/uplinks/up/queued"), 20, "the window is open");
    train.configure(&config("1s", &down()));
    train.restart();
    train.wait_for("/uplinks/sums/queued", 1);
    station.wait_for("/uplinks/up/handover/contacts/1/open", false);
    wait_for_syncs(&station);
    assert_eq!(count(&station, "/uplinks/up/queued"), 20, "the summary has not left");
    reconfigure(&mut train, &config("1s", "{ url: 'file:sums.jsonl' }"));
    station.wait_for("/uplinks/up/delivered", 20);
    assert_eq!(train.lines().len(), 20);
}

#[test]
fn repeat_of_a_purged_message_is_not_held_back_as_unchanged() {
    let port = free_port();
    let config = |out: &str| {
        train(port, &format!("uplinks: {{ out: {out} }}\nroutes: [{{ match: '#', on_change: true, to: out }}]"))
    };
    let (mut train, station) = (Gateway::start(&config(&down())), station(port));
    (0..20).for_each(|n| publish(&station, &format!("t/{n}"), &numbers(1)));
    train.wait_for("/uplinks/out/queued", 20);
    train.ask("purge --yes out");
    train.wait_for("/listeners/stations/accepted", 40);
    reconfigure(&mut train, &config(FILE));
    station.wait_for("/uplinks/up/delivered", 20);
    assert_eq!(train.events().len(), 20);
}

#[test]
fn summary_counts_a_repeat_once_and_counts_it_again_if_the_summary_was_purged() {
    for purged in ["plain", "out"] {
        let port = free_port();
        let config = |every: &str, out: &str| {
            let routes = format!(
                "[{{ match: t, to: plain }}, {{ name: sum, match: t, summary: {{ every: {every} }}, to: out }}]"
            );
            train(port, &format!("uplinks: {{ out: {out}, plain: {} }}\nroutes: {routes}", down()))
        };
        let (mut train, station) = (Gateway::start(&config("1000d", &down())), station(port));
        publish(&station, "t", &numbers(20));
        train.wait_for("/uplinks/plain/queued", 20);
        if purged == "out" {
            reconfigure(&mut train, &config("1s", &down()));
            train.wait_for("/uplinks/out/queued", 1);
        }
        train.ask(&format!("purge --yes {purged}"));
        train.wait_for("/listeners/stations/accepted", 40);
        reconfigure(&mut train, &config("1s", FILE));
        let counted = || train.events().iter().map(|event| event["data"]["count"].as_u64().unwrap()).sum::<u64>();
        wait_until("the summary", || counted() >= 20);
        wait_for_syncs(&station);
        assert_eq!(counted(), 20, "{purged} was purged");
    }
}

/// Two gateways whose only working paths lead to each other. Then the first is given a far end.
fn ring(listener: impl Fn(u16) -> String, path: impl Fn(u16) -> String) {
    let ports = [free_port(), free_port()];
    let config = |at: usize, cloud: &str| {
        format!(
            "node: g{at}\nlisteners: {{ {MQTT}, peer: {{ {} }} }}\nuplinks: {{ out: {{ paths: [{cloud}, {{ {} }}] }} }}\n\
             routes: [{{ match: '#', to: out }}]",
            listener(ports[at]),
            path(ports[1 - at])
        )
    };
    let mut gateways = [0, 1].map(|at| Gateway::start(&config(at, &down())));
    gateways.iter().for_each(|gateway| publish(gateway, "t", &readings(0..50)));
    let taken = || {
        let counts = |gateway| count(gateway, "/listeners/peer/accepted") + count(gateway, "/broker/duplicates");
        gateways.iter().map(counts).sum::<u64>()
    };
    wait_until("a round", || taken() >= 150);
    holds_for(5, || assert!(taken() <= 1000, "they circle at full speed"));
    reconfigure(&mut gateways[0], &config(0, FILE));
    wait_until("every message", || arrived(&gateways[0]) == 100);
    gateways.iter().for_each(|gateway| gateway.wait_for("/uplinks/out/queued", 0));
}

#[test]
fn ring_of_handovers_on_custody_keeps_every_message() {
    ring(handover, |port| format!("{}, release: on_custody", handover(port)));
}

#[test]
fn ring_over_http_keeps_every_message() {
    ring(|port| format!("url: 'http://127.0.0.1:{port}'"), posting);
}

#[test]
fn ring_over_mqtt_keeps_every_message() {
    let url = |port| format!("url: 'mqtt://127.0.0.1:{port}'");
    ring(url, |port| format!("{}, max_backoff: 200ms", url(port)));
}

#[test]
fn ring_over_websocket_keeps_every_message() {
    ring(
        |port| format!("url: 'http://127.0.0.1:{port}'"),
        |port| format!("url: 'ws://127.0.0.1:{port}/ws', max_backoff: 200ms"),
    );
}

#[test]
fn hub_with_a_typo_keeps_dead_letters_though_someone_watches_and_a_route_publishes() {
    let (port, local) = (free_port(), "{ name: hot, match: track/#, alarm: { above: 5 }, publish: true }");
    let mut gateway = Gateway::start(&hub(port, "", &format!("[{{ match: trak/#, to: out }}, {local}]")));
    let mut watcher = Client::v3(gateway.port("mqtt"));
    watcher.subscribe("track/#", 1);
    let uplinks = format!(
        "one: {{ {} }}, other: {{ url: 'mqtt://127.0.0.1:{}' }}, third: {{ url: 'ws://127.0.0.1:{port}/ws' }}",
        posting(port),
        gateway.port("mqtt")
    );
    let routes = "[{ match: track/1, to: one }, { match: track/2, to: other }, { match: track/3, to: third }]";
    let train = Gateway::start(&format!("node: train\nuplinks: {{ {uplinks} }}\nroutes: {routes}"));
    (1..=3).for_each(|n| publish(&train, &format!("track/{n}"), &numbers(10)));
    (0..30).for_each(|_| drop(watcher.take()));
    gateway.wait_for("/listeners/web/dead", 20);
    gateway.wait_for("/listeners/mqtt/dead", 10);
    reconfigure(&mut gateway, &hub(port, "", "[{ match: track/#, to: out }]"));
    ["web", "mqtt"].iter().for_each(|listener| drop(gateway.ask(&format!("dead retry {listener}"))));
    assert_eq!(gateway.events().len(), 30);
}

#[test]
fn unrouted_says_how_much_of_what_nothing_keeps_is_kept() {
    need!("curl");
    let ours = |n: usize| event(format!("00000000000000ab-{n}"), "km-1", "x".repeat(1000));
    for policy in ["", "unrouted: dead", "unrouted: drop"] {
        let port = free_port();
        let gateway = Gateway::start(&format!(
            "store: {{ max_size: 1MiB, when_full: drop_oldest }}\n{}",
            hub(port, policy, "[]")
        ));
        assert_eq!(post(port, "", [event("theirs", "office", 1)]).0, 200);
        let taken =
            (0..40).take_while(|n| post(port, "", (n * 50..n * 50 + 50).map(ours)).0 == 200).count() as u64 * 50;
        let kept = || (count(&gateway, "/listeners/web/dead"), count(&gateway, "/listeners/web/dead_removed/evicted"));
        match policy {
            "" => wait_until("a tenth", || matches!(kept(), (dead @ 50..=105, gone) if dead + gone == 2000)),
            "unrouted: dead" => assert!(matches!(kept(), (dead, 0) if dead >= taken && (500..2000).contains(&taken))),
            _ => assert_eq!((kept(), count(&gateway, "/unrouted")), ((0, 0), 2001)),
        }
    }
}

#[test]
fn persistent_session_that_alone_keeps_a_message_earns_its_receipt() {
    let port = free_port();
    let train = Gateway::start(&format!("listeners: {{ {MQTT}, stations: {{ {} }} }}", handover(port)));
    let office = Hello { id: "office", persistent: true, ..Hello::default() };
    Client::connect(train.port("mqtt"), &office).subscribe("t", 1);
    let station = station(port);
    publish(&station, "t", &numbers(3));
    wait_for_syncs(&station);
    assert_eq!((count(&station, "/uplinks/up/queued"), count(&train, "/listeners/stations/dead")), (3, 0));
    let mut office = Client::connect(train.port("mqtt"), &office);
    assert_eq!([(); 3].map(|()| office.take()), ["0", "1", "2"]);
    station.wait_for("/uplinks/up/delivered", 3);
}

#[test]
fn foreign_ids_that_look_like_ours_stay_apart_through_any_protocol() {
    need!("curl");
    for scheme in ["http", "ws", "mqtt"] {
        let (port, web) = (free_port(), free_port());
        let gateway = Gateway::start(&hub(port, "", "[{ match: '#', to: out }]"));
        let url = match scheme {
            "http" => format!("http://127.0.0.1:{port}/events"),
            "ws" => format!("ws://127.0.0.1:{port}/ws"),
            _ => format!("mqtt://127.0.0.1:{}", gateway.port("mqtt")),
        };
        let train = Gateway::start(&format!(
            "listeners: {{ web: {{ url: 'http://127.0.0.1:{web}', tokens: {{ ann: a, bob: b }} }} }}\n\
             uplinks: {{ up: {{ url: '{url}' }} }}\nroutes: [{{ match: '#', to: up }}]"
        ));
        for (token, user) in [("a", "ann"), ("b", "bob")] {
            assert_eq!(post(web, token, (0..5).map(|n| event(format!("00000000000000ab-{n}"), user, n))).0, 200);
        }
        train.wait_for("/uplinks/up/delivered", 10);
        let events = gateway.events();
        assert!(events.len() == 10 && events[9]["id"] == "00000000000000ab-4", "{scheme}: {events:?}");
    }
}

#[test]
fn reshaped_copy_does_not_stand_in_for_the_reading() {
    let (port, web) = (free_port(), free_port());
    let gateway = Gateway::start(&hub(web, "", "[{ match: '#', to: out }]"));
    let _train = Gateway::start(&train(
        port,
        &format!("uplinks: {{ up: {{ {} }} }}\nroutes: [{{ match: t, set: {{ topic: u }}, to: up }}]", posting(web)),
    ));
    let modem = Proxy::to(web);
    modem.set(Mode::Down);
    let station = Gateway::start(&format!(
        "uplinks: {{ up: {{ {} }}, modem: {{ {} }} }}\nroutes: [{{ match: t, to: [up, modem] }}]",
        handover(port),
        posting(modem.port)
    ));
    publish(&station, "t", &readings(0..10));
    station.wait_for("/uplinks/up/delivered", 10);
    modem.set(Mode::Pass);
    station.wait_for("/uplinks/modem/delivered", 10);
    assert_eq!((gateway.events().len(), arrived(&gateway)), (20, 20));
}

#[test]
fn flood_of_low_priority_leaves_the_alarms_that_a_lost_train_has() {
    let port = free_port();
    let mut lost =
        Gateway::start(&train(port, &format!("uplinks: {{ up: {} }}\nroutes: [{{ match: '#', to: up }}]", down())));
    let station = Gateway::start(&format!(
        "store: {{ max_size: 1MiB }}\nuplinks: {{ up: {{ {} }} }}\n\
         routes: [{{ match: alarm, priority: high, to: up }}, {{ match: log, priority: low, to: up }}]",
        handover(port)
    ));
    publish(&station, "alarm", &vec![vec![b'a'; 500]; 300]);
    station.wait_for("/uplinks/up/handover/custody/train/messages", 300);
    lost.kill();
    let mut logger = Client::v5(station.port("mqtt"));
    let taken = (0..2000).filter(|_| logger.publish("log", [b'l'; 1000]) == Some(0)).count() as u64;
    assert!(taken < 1000);
    assert_eq!([count(&station, "/uplinks/up/released"), count(&station, "/uplinks/up/queued")], [0, 300 + taken]);
}
