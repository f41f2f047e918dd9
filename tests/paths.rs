//! One uplink with several paths, caps, and a least priority.

use std::time::Duration;

use crate::{
    contract::publish,
    need,
    support::{
        Gateway, Mode, Proxy, TO_FILE, free_port, http,
        mqtt::Client,
        rabbit::{self, Rabbit},
        readings, wait_until, without_repeats,
    },
};

fn with_uplink(keys: &str) -> Gateway {
    Gateway::start(&format!(
        "uplinks: {{ up: {{ {keys} }} }}\nroutes: [{{ match: '#', to: up }}, {{ match: alarm, priority: high, to: up }}]"
    ))
}

#[test]
fn order_fails_over_to_another_protocol_and_returns_with_nothing_lost() {
    let server = http::Server::start(|_| "200 OK");
    let proxy = Proxy::to(server.port);
    let fibre = format!("{{ name: fibre, url: 'http://127.0.0.1:{}', batch: 20 }}", proxy.port);
    let gateway = with_uplink(&format!(
        "timeout: 1s, max_backoff: 100ms, paths: [{fibre}, {{ name: stick, url: 'file:out.jsonl' }}]"
    ));
    publish(&gateway, &readings(0..100));
    gateway.wait_for("/uplinks/up/paths/0/delivered", 100);
    proxy.set(Mode::Silent);
    publish(&gateway, &readings(100..200));
    gateway.wait_for("/uplinks/up/paths/1/delivered", 100);
    assert!(gateway.ask("status").contains("up uses path stick: \"fibre\""));
    assert_eq!(gateway.status()["uplinks"]["up"]["state"], "online");
    proxy.set(Mode::Pass);
    gateway.wait_for("/uplinks/up/path", "fibre");
    publish(&gateway, &readings(200..300));
    gateway.wait_for("/uplinks/up/delivered", 300);
    assert_eq!(without_repeats(&server.messages()), [readings(0..100), readings(200..300)].concat());
    assert!(gateway.lines().len() == 100 && gateway.log().contains(r#"uses path \"stick\": \"fibre\" is down"#));
}

#[test]
fn fastest_moves_to_the_path_that_confirms_sooner() {
    let slow = http::Server::start(|_| {
        std::thread::sleep(Duration::from_millis(150));
        "200 OK"
    });
    let quick = http::Server::start(|_| "200 OK");
    let gateway = with_uplink(&format!(
        "select: fastest, paths: ['http://127.0.0.1:{}', 'http://127.0.0.1:{}']",
        slow.port, quick.port
    ));
    let mut sent = 0;
    wait_until("the quicker path", || {
        publish(&gateway, &readings(sent..sent + 1));
        sent += 1;
        gateway.wait_for("/uplinks/up/queued", 0);
        gateway.status()["uplinks"]["up"]["path"] == "2"
    });
    assert!(gateway.status()["uplinks"]["up"]["path_reason"].as_str().unwrap().starts_with("it is faster"));
    assert_eq!(slow.messages().len() + quick.messages().len(), sent);
}

#[test]
fn cap_is_never_exceeded() {
    let server = http::Server::start(|_| "200 OK");
    let gateway = with_uplink(&format!("url: 'http://127.0.0.1:{}', batch: 500, max_bytes_per_s: 4kB", server.port));
    publish(&gateway, &vec![vec![b'1'; 93]; 200]);
    gateway.wait_for("/uplinks/up/delivered", 200);
    let requests = server.requests();
    let seconds = (requests[requests.len() - 1].at - requests[0].at).as_secs_f64();
    println!("{:.0} bytes a second under a cap of 4000", 20_000.0 / seconds);
    assert!(seconds > 4.5, "{seconds}");
}

#[test]
fn modem_carries_only_alarms_while_the_bulk_waits_for_the_train() {
    let (modem, port, key) = (http::Server::start(|_| "200 OK"), free_port(), "7".repeat(64));
    let gateway = with_uplink(&format!(
        "paths: [{{ url: 'handover://127.0.0.1:{port}', key: {key} }}, {{ url: 'http://127.0.0.1:{}', min_priority: high }}]",
        modem.port
    ));
    publish(&gateway, &readings(0..100));
    Client::v3(gateway.port("mqtt")).publish("alarm", "hot");
    gateway.wait_for("/uplinks/up/queued", 100);
    let train = Gateway::start(&format!(
        "listeners: {{ stations: {{ url: 'handover://127.0.0.1:{port}', key: {key} }} }}\n{TO_FILE}"
    ));
    gateway.wait_for("/uplinks/up/queued", 0);
    assert_eq!((train.payloads(), without_repeats(&modem.messages())), (readings(0..100), vec!["hot".into()]));
}

#[test]
fn quorum_queue_on_three_nodes_loses_nothing_when_its_leader_is_killed() {
    need!(rabbit::SERVER);
    let mut nodes = Rabbit::cluster(3);
    let paths: Vec<String> = nodes.iter().map(|node| format!("'amqp://127.0.0.1:{}'", node.port)).collect();
    let keys = "exchange: fleet, declare: true, queue: fleet, queue_type: quorum, max_messages_per_s: 1000";
    let gateway = with_uplink(&format!("{keys}, paths: [{}]", paths.join(", ")));
    (0..3).for_each(|path| gateway.wait_for(&format!("/uplinks/up/paths/{path}/state"), "online"));
    gateway.wait_for("/uplinks/up/path", "1");
    let queues = nodes[0].control("list_queues --silent leader members");
    assert!(nodes.iter().all(|node| queues.contains(&node.name)), "{queues}");
    let leader = nodes.iter().position(|node| queues.starts_with(&node.name)).unwrap();
    let delivered = || gateway.status()["uplinks"]["up"]["delivered"].as_u64().unwrap();
    publish(&gateway, &readings(0..4000));
    wait_until("a load", || delivered() > 300);
    nodes.remove(leader).kill();
    assert!(delivered() < 4000);
    gateway.wait_for("/uplinks/up/queued", 0);
    let arrived = nodes[0].messages("fleet");
    println!("node {leader} was the leader; {} repeats", arrived.len() - 4000);
    assert!(without_repeats(&arrived) == readings(0..4000));
}
