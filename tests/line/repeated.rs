//! Nothing is repeated without end.

use super::*;
use crate::{
    need,
    support::{mqtt::field, text},
};

#[test]
fn command_that_trains_post_back_to_the_hub_reaches_its_device_once() {
    let web = free_port();
    let gateway = Gateway::start(&hub(web, "", "[{ match: track/#, to: out }]"));
    let ports = [free_port(), free_port()];
    let trains = [0, 1].map(|at| {
        Gateway::start(&format!(
            "node: train-{at}\nlisteners: {{ stations: {{ {} }} }}\n\
             uplinks: {{ up: {{ {} }}, orders: {{ url: 'mqtt://127.0.0.1:{}', subscribe: commands/# }} }}\n\
             routes: [{{ match: '#', to: up }}, {{ match: commands/#, to: stations }}]",
            handover(ports[at]),
            posting(web),
            gateway.port("mqtt")
        ))
    });
    let station = Gateway::start(&format!(
        "node: station\nuplinks: {{ a: {{ {} }}, b: {{ {} }} }}",
        handover(ports[0]),
        handover(ports[1])
    ));
    let (mut device, mut office) = (Client::v3(station.port("mqtt")), Client::v3(gateway.port("mqtt")));
    device.subscribe("commands/#", 1);
    gateway.wait_for("/broker/subscriptions", 2);
    for (sent, command) in (1..).zip(["toggle", "last"]) {
        office.publish("commands/station/lamp", command);
        assert_eq!(device.take(), command);
        for train in &trains {
            train.wait_for("/listeners/stations/handover/commands/station/delivered", sent);
            train.wait_for("/uplinks/up/delivered", sent);
        }
    }
    assert_eq!([count(&station, "/broker/sent"), count(&gateway, "/listeners/web/dead")], [2, 0]);
}

#[test]
fn mqtt_5_subscriber_gets_the_id_origin_and_time_of_what_came_from_another_gateway() {
    need!("curl");
    let web = free_port();
    let gateway = Gateway::start(&hub(web, "", "[{ match: '#', to: out }]"));
    let mut subscriber = Client::v5(gateway.port("mqtt"));
    subscriber.subscribe("#", 0);
    let mut relayed = event("00000000000000ab-7", "km-1", 1);
    relayed["time"] = "2026-02-03T04:05:06.789Z".into();
    post(web, "", [relayed]);
    let properties = subscriber.receive().properties;
    for (name, value) in
        [("message_id", "00000000000000ab-7"), ("origin", "km-1"), ("time", "2026-02-03T04:05:06.789Z")]
    {
        assert!(text(&properties).contains(&text(&[field(name), field(value)].concat())), "{}", text(&properties));
    }
    publish(&gateway, "local", &["1".into()]);
    assert!(subscriber.receive().properties.is_empty());
}

#[test]
fn full_train_refuses_more_instead_of_evicting_what_it_has_in_custody() {
    let port = free_port();
    let config = |out: &str| {
        let rest = format!("store: {{ max_size: 1MiB, when_full: drop_oldest }}\nuplinks: {{ out: {out} }}");
        train(port, &format!("{rest}\nroutes: [{{ match: '#', to: out }}]"))
    };
    let station = station(port);
    publish(&station, "t", &vec![vec![b'1'; 200]; 8000]);
    let mut train = Gateway::start(&config(&down()));
    wait_until("a full train", || {
        count(&train, "/uplinks/out/evicted") + count(&train, "/listeners/stations/refused") > 0
    });
    assert_eq!(count(&train, "/uplinks/out/evicted"), 0);
    reconfigure(&mut train, &config(FILE));
    station.wait_for("/uplinks/up/delivered", 8000);
    assert_eq!(arrived(&train), 8000);
}
