//! Custody never bars a path to a far end, and nothing waits where nobody looks.

use super::*;
use crate::support::{Mode, Proxy, http, mqtt::Hello, readings, without_repeats};

fn offline_train(port: u16) -> Gateway {
    Gateway::start(&train(port, &format!("uplinks: {{ up: {} }}\nroutes: [{{ match: '#', to: up }}]", down())))
}

#[test]
fn trains_that_hold_each_others_messages_send_them_when_the_hub_is_back() {
    let (web, ports) = (free_port(), [free_port(), free_port()]);
    let trains = [0, 1].map(|at| {
        Gateway::start(&format!(
            "node: train-{at}\nlisteners: {{ {MQTT}, peer: {{ {} }} }}\n\
             uplinks: {{ up: {{ paths: [{{ {} }}, {{ {} }}] }} }}\nroutes: [{{ match: '#', to: up }}]",
            handover(ports[at]),
            posting(web),
            handover(ports[1 - at])
        ))
    });
    trains.iter().for_each(|train| publish(train, "t", &readings(0..50)));
    // Its own messages come back to each, and it then hands those over once more.
    let given = |at: usize| count(&trains[at], &format!("/uplinks/up/handover/custody/train-{}/messages", 1 - at));
    wait_until("each to have the other's", || given(0).min(given(1)) >= 100);
    let gateway = Gateway::start(&hub(web, "", "[{ match: '#', to: out }]"));
    trains.iter().for_each(|train| train.wait_for("/uplinks/up/queued", 0));
    assert_eq!((gateway.events().len(), arrived(&gateway)), (100, 100));
}

#[test]
fn fibre_sends_what_a_lost_train_took() {
    let (port, cloud) = (free_port(), http::Server::start(|_| "200 OK"));
    let (mut lost, fibre) = (offline_train(port), Proxy::to(cloud.port));
    fibre.set(Mode::Down);
    let station = Gateway::start(&format!(
        "uplinks: {{ up: {{ paths: [{{ {} }}, {{ {} }}] }} }}\nroutes: [{{ match: '#', to: up }}]",
        posting(fibre.port),
        handover(port)
    ));
    publish(&station, "t", &readings(0..50));
    station.wait_for("/uplinks/up/handover/custody/train/messages", 50);
    lost.kill();
    fibre.set(Mode::Pass);
    station.wait_for("/uplinks/up/delivered", 50);
    assert_eq!(without_repeats(&cloud.messages()), readings(0..50));
    station.wait_for("/uplinks/up/handover/custody", json!({}));
}

#[test]
fn alarm_takes_the_modem_though_an_offline_train_is_in_range() {
    for release in ["on_receipt", "on_custody"] {
        let (port, modem) = (free_port(), http::Server::start(|_| "200 OK"));
        let train = offline_train(port);
        let station = Gateway::start(&format!(
            "uplinks: {{ up: {{ paths: [{{ name: trains, {}, release: {release} }}, {{ {}, min_priority: high }}] }} }}\n\
             routes: [{{ match: '#', to: up }}, {{ match: alarm, priority: high, to: up }}]",
            handover(port),
            posting(modem.port)
        ));
        station.wait_for("/uplinks/up/path", "trains");
        station.wait_for("/uplinks/up/paths/1/state", "online");
        for n in 0..20 {
            publish(&station, "t", &readings(n..n + 1));
            publish(&station, "alarm", &readings(n..n + 1));
        }
        wait_until("the alarms", || modem.messages().len() == 20);
        train.wait_for("/uplinks/up/queued", 20);
    }
}

#[test]
fn path_before_the_handover_carries_everything_while_it_works() {
    let (port, cloud) = (free_port(), http::Server::start(|_| "200 OK"));
    let train = offline_train(port);
    let station = Gateway::start(&format!(
        "uplinks: {{ up: {{ paths: [{{ {} }}, {{ {} }}] }} }}\nroutes: [{{ match: '#', to: up }}]",
        posting(cloud.port),
        handover(port)
    ));
    (0..2).for_each(|path| station.wait_for(&format!("/uplinks/up/paths/{path}/state"), "online"));
    publish(&station, "t", &readings(0..2000));
    station.wait_for("/uplinks/up/delivered", 2000);
    assert_eq!(
        (count(&train, "/listeners/stations/accepted"), &station.status()["uplinks"]["up"]["path"]),
        (0, &json!("1"))
    );
}

#[test]
fn commands_outlive_the_name_of_their_listener() {
    let port = free_port();
    let config = |name: &str| {
        format!(
            "listeners: {{ {MQTT}, {name}: {{ {} }} }}\nroutes: [{{ match: commands/#, to: {name} }}]",
            handover(port)
        )
    };
    let mut train = Gateway::start(&config("old"));
    publish(&train, "commands/station/gate", &["open".into()]);
    reconfigure(&mut train, "");
    assert!(train.ask("status").contains("old:station") && train.log().contains("commands wait"), "{}", train.log());
    reconfigure(&mut train, &config("new"));
    publish(&train, "commands/station/gate", &["close".into()]);
    train.wait_for("/listeners/new/handover/commands/station/waiting", 2);

    let (mut station, gate) =
        (Gateway::start("node: station"), Hello { id: "gate", persistent: true, ..Hello::default() });
    Client::connect(station.port("mqtt"), &gate).subscribe("commands/#", 1);
    reconfigure(&mut station, &format!("node: station\nuplinks: {{ up: {{ {} }} }}", handover(port)));
    train.wait_for("/listeners/new/handover/commands/station/delivered", 2);
    let mut gate = Client::connect(station.port("mqtt"), &gate);
    assert_eq!([gate.take(), gate.take()], ["open", "close"]);
}

#[test]
fn purged_commands_are_counted() {
    let train = Gateway::start(&format!(
        "listeners: {{ {MQTT}, stations: {{ {} }} }}\nroutes: [{{ match: commands/#, to: stations }}]",
        handover(0)
    ));
    publish(&train, "commands/km-1/gate", &readings(0..3));
    train.ask("purge --yes stations:km-1");
    assert_eq!(count(&train, "/listeners/stations/handover/commands/km-1/purged"), 3);
    let metrics = crate::support::text(&http::get(train.port("admin"), "/metrics").1);
    assert!(metrics.contains(r#"waystation_exits_total{queues="commands",reason="purged"} 3"#), "{metrics}");
}
