//! Commands that come down an uplink, and ride the train.

use lapin::BasicProperties;

use crate::{
    need,
    support::{
        Gateway, free_port,
        mqtt::{Client, Hello, field},
        prosody,
        rabbit::{self, Rabbit},
        server::Server,
        wait_until,
        websocket::Socket,
    },
};

const SLEEPER: Hello =
    Hello { v5: false, id: "gate", persistent: true, keep_alive: 0, properties: &[], will: None, login: None };

/// Everything is routed to the uplink, its own commands too, and a device that wants them is asleep.
fn subscribing(keys: &str) -> Gateway {
    let uplinks = format!("uplinks: {{ up: {{ {keys}, max_backoff: 100ms }}, out: {{ url: 'file:out.jsonl' }} }}");
    let gateway = Gateway::start(&format!(
        "node: {}\n{uplinks}\nroutes: [{{ match: '#', to: [up, out] }}]",
        rabbit::unique("km-")
    ));
    Client::connect(gateway.port("mqtt"), &SLEEPER).subscribe("commands/#", 1);
    gateway.wait_for("/uplinks/up/state", "online");
    gateway
}

/// One command comes while the gateway is on, and one while it is off. Then a device publishes on the same topic.
fn exercise(mut gateway: Gateway, send: impl Fn(&str)) {
    send("open");
    gateway.wait_for("/uplinks/up/commands/accepted", 1);
    gateway.wait_for("/uplinks/out/delivered", 1);
    gateway.stop();
    send("close");
    gateway.restart();
    gateway.wait_for("/uplinks/out/delivered", 1);
    Client::v3(gateway.port("mqtt")).publish("commands/7/gate", "local");
    gateway.wait_for("/uplinks/up/queued", 0);
    send("last");
    let mut device = Client::connect(gateway.port("mqtt"), &SLEEPER);
    assert_eq!([(); 4].map(|()| device.take()), ["open", "close", "local", "last"]);
    assert!(gateway.events().iter().all(|event| event["subject"] == "commands/7/gate"));
    assert_eq!(gateway.status()["uplinks"]["up"]["delivered"], 1, "only the device's message goes up");
}

#[test]
fn amqp_and_stomp_commands_wait_for_the_gateway_and_the_device_and_nothing_loops() {
    need!(rabbit::SERVER);
    let rabbit = Rabbit::shared();
    for stomp in [false, true] {
        let name = rabbit::unique("commands");
        rabbit.declare_exchange(&name);
        let gateway = subscribing(&match stomp {
            false => format!("url: 'amqp://127.0.0.1:{}', exchange: {name}, subscribe: commands/+/gate", rabbit.port),
            true => format!(
                "url: 'stomp://guest:guest@127.0.0.1:{}', destination: '/exchange/{name}/{{{{ topic }}}}', subscribe: '/exchange/{name}/commands.#'",
                rabbit.stomp_port
            ),
        });
        exercise(gateway, |command| {
            rabbit.publish(&name, "commands.7.gate", command.as_bytes(), BasicProperties::default())
        });
    }
}

#[test]
fn mqtt_commands_wait_for_the_gateway_and_the_device_and_nothing_loops() {
    need!("mosquitto");
    for keys in ["version: 5", "version: 3.1.1", "version: 3.1.1, bridge_flag: false"] {
        let server = Server::mosquitto("mqtt", "");
        let gateway =
            subscribing(&format!("url: 'mqtt://127.0.0.1:{}', subscribe: commands/#, {keys}", server.ports[0]));
        exercise(gateway, |command| _ = Client::v3(server.ports[0]).publish("commands/7/gate", command));
    }
}

fn hub() -> Gateway {
    Gateway::start(
        "listeners: { web: { url: 'http://127.0.0.1:0', tokens: { t: '0123456789abcdef' }, trusted: t }, mqtt: { url: 'mqtt://127.0.0.1:0' } }",
    )
}

fn to_hub(hub: &Gateway) -> String {
    format!(
        "url: 'ws://127.0.0.1:{}/ws', headers: {{ Authorization: Bearer 0123456789abcdef }}, subscribe: commands/#",
        hub.port("web")
    )
}

#[test]
fn websocket_commands_wait_for_the_gateway_and_the_device_and_nothing_loops() {
    let hub = hub();
    let gateway = subscribing(&to_hub(&hub));
    hub.wait_for("/broker/subscriptions", 1);
    exercise(gateway, |command| _ = Client::v3(hub.port("mqtt")).publish("commands/7/gate", command));
}

#[test]
fn xmpp_takes_commands_only_from_listed_jids_and_gives_a_receipt() {
    need!("prosody");
    let server = prosody::start();
    let keys = format!("url: 'xmpp://127.0.0.1:{}', to: cloud@localhost, subscribe: cloud@localhost", server.ports[0]);
    let mut cloud = prosody::Client::log_in(&server, "cloud");
    let gateway = subscribing(&format!("{keys}, {}", prosody::login(&server)));
    cloud.ask("", "queued</status>");
    let message = |body: &str, more: &str| {
        format!("<message to='gateway@localhost' type='chat' id='1'><body>{body}</body>{more}</message>")
    };
    let deep = format!(
        "<{0} {0}1='{1}' {0}2=''/>{2}{3}",
        "n".repeat(9000),
        "é&amp;".repeat(3000),
        "<a>".repeat(5000),
        "</a>".repeat(5000)
    );
    prosody::Client::log_in(&server, "stranger").ask(&message("commands/7/gate evil", &deep), "<forbidden");
    cloud.ask(&message("{broken", ""), "<bad-request");
    let cloud = std::cell::RefCell::new(cloud);
    exercise(gateway, |command| match command {
        "open" => {
            _ = cloud
                .borrow_mut()
                .ask(&message("commands/7/gate open", "<request xmlns='urn:xmpp:receipts'/>"), "<received")
        }
        _ => {
            let envelope =
                serde_json::json!({ "subject": "commands/7/gate", "datacontenttype": "text/plain", "data": command });
            cloud.borrow_mut().ask(
                &(message(&envelope.to_string(), "") + "<iq type='get' id='done'><ping xmlns='urn:xmpp:ping'/></iq>"),
                "done",
            );
        }
    });
}

#[test]
fn command_is_not_acknowledged_upstream_while_the_store_is_full() {
    need!(rabbit::SERVER);
    let (rabbit, name) = (Rabbit::shared(), rabbit::unique("full"));
    rabbit.declare_exchange(&name);
    rabbit.bind(&name, "#");
    let uplinks = format!(
        "up: {{ url: 'amqp://127.0.0.1:{}', command_queue: {name} }}, away: {{ url: 'http://127.0.0.1:{}' }}",
        rabbit.port,
        free_port()
    );
    let mut gateway = Gateway::start(&format!(
        "store: {{ max_size: 256KiB }}\nuplinks: {{ {uplinks} }}\nroutes: [{{ match: '#', to: away }}]"
    ));
    (0..20).for_each(|_| rabbit.publish(&name, "commands.7", &[b'x'; 20_000], BasicProperties::default()));
    gateway.wait_for_log("messages are refused");
    gateway.stop();
    let left = std::cell::Cell::new(0);
    gateway.configure("");
    gateway.restart();
    let stored = gateway.status()["uplinks"]["away"]["queued"].as_u64().unwrap() as usize;
    wait_until("the rest to be back in the broker's queue", || {
        left.replace(left.get() + rabbit.drain(&name).len()) + stored >= 20
    });
    assert!((1..20).contains(&stored));
}

#[test]
fn command_that_cannot_be_taken_in_is_a_dead_letter_and_holds_up_no_other() {
    need!(rabbit::SERVER);
    let (rabbit, name, hub) = (Rabbit::shared(), rabbit::unique("spoiled"), hub());
    rabbit.declare_exchange(&name);
    rabbit.bind(&name, "#");
    let uplinks =
        format!("up: {{ url: 'amqp://127.0.0.1:{}', command_queue: {name} }}, ws: {{ {} }}", rabbit.port, to_hub(&hub));
    let gateway = Gateway::start(&format!("node: km-7\nstore: {{ max_size: 64KiB }}\nuplinks: {{ {uplinks} }}"));
    hub.wait_for("/broker/subscriptions", 1);
    let (mut device, mut office) = (Client::v3(gateway.port("mqtt")), Client::v5(hub.port("mqtt")));
    device.subscribe("commands/#", 0);
    [&[b'x'; 90_000][..], b"amqp"]
        .iter()
        .for_each(|body| rabbit.publish(&name, "commands.7", body, BasicProperties::default()));
    assert_eq!(device.take(), "amqp");
    let bad_ttl = [vec![0x26], field("ttl"), field("5m")].concat();
    (0..70).for_each(|_| _ = office.publish_with(2, "commands/7", &bad_ttl, "bad"));
    office.publish("commands/7", "ws");
    assert_eq!(device.take(), "ws");
    assert!(
        gateway.ask("dead list commands:up").contains("larger than the store")
            && gateway.status()["uplinks"]["ws"]["commands"]["dead"] == 70
    );
    assert_eq!(gateway.status()["unrouted"], 0);
    assert_eq!(gateway.ask("dead retry commands:up"), "0 messages are queued again\n");
}

#[test]
fn command_rides_two_trains_to_its_station_once_and_a_stale_one_is_dropped() {
    let (hub, key) = (hub(), "7".repeat(64));
    let trains = ["a", "b"].map(|name| {
        let listener = format!("listeners: {{ stations: {{ url: 'handover://127.0.0.1:0', key: {key} }} }}");
        let routes = "routes: [{ match: track/#, to: cloud }, { match: commands/#, to: stations }]";
        Gateway::start(&format!(
            "node: train-{name}\n{listener}\nuplinks: {{ cloud: {{ {} }} }}\n{routes}",
            to_hub(&hub)
        ))
    });
    hub.wait_for("/broker/subscriptions", 2);
    let mut office = Socket::open(hub.port("web"), "/ws", &[("Authorization", "Bearer 0123456789abcdef")]).unwrap();
    for (station, text, ttl) in [("km-142", "stale", 2), ("km-9", "other", 600), ("km-142", "open", 600)] {
        office.ask(serde_json::json!({ "publish": format!("commands/{station}/gate"), "text": text, "ttl": ttl }));
    }
    trains.iter().for_each(|train| train.wait_for("/uplinks/cloud/commands/accepted", 3));
    std::thread::sleep(std::time::Duration::from_secs(2));

    let mut station = Gateway::start("node: km-142");
    Client::connect(station.port("mqtt"), &SLEEPER).subscribe("commands/#", 1);
    for train in &trains {
        station.configure(&format!(
            "node: km-142\nuplinks: {{ trains: {{ url: 'handover://127.0.0.1:{}', key: {key} }} }}",
            train.port("stations")
        ));
        station.restart();
        train.wait_for("/listeners/stations/handover/commands/km-142/delivered", 1);
        let commands = &train.status()["listeners"]["stations"]["handover"]["commands"];
        assert!(commands["km-142"]["expired"] == 1 && commands["km-9"]["waiting"] == 1, "{commands}");
    }
    Client::v3(station.port("mqtt")).publish("commands/end", "end");
    let mut device = Client::connect(station.port("mqtt"), &SLEEPER);
    assert_eq!([device.take(), device.take()], ["open", "end"]);
}
