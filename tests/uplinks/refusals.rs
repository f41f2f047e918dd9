//! A topic that the far end refuses is kept, and does not hold up the others.

use std::sync::Once;

use super::forwarding;
use crate::{
    need,
    support::{
        Gateway, Mode, Proxy,
        mqtt::{Client, Hello},
        rabbit::{self, Rabbit},
        readings,
        server::Server,
        wait_until,
    },
};

/// Queues `count` messages, of which every tenth is on `NAME/no` and the rest on `NAME/yes`, and then lets them go.
/// Returns when the latter are delivered, and the former are shown as refused. `ADDRESS` in `keys` stands for the port's.
fn send_backlog(port: u16, keys: &str, name: &str, count: usize, cause: &str) -> (Gateway, Proxy) {
    let proxy = Proxy::to(port);
    proxy.set(Mode::Down);
    let gateway = forwarding(&keys.replace("ADDRESS", &format!("127.0.0.1:{}", proxy.port)));
    let mut sensor = Client::v3(gateway.port("mqtt"));
    for chunk in readings(0..count).chunks(500) {
        let topic = |id: u16| format!("{name}/{}", if id.is_multiple_of(10) { "no" } else { "yes" });
        let packets = (1..).zip(chunk).flat_map(|(id, payload)| sensor.publish_bytes(2, id, &topic(id), &[], payload));
        sensor.send(&packets.collect::<Vec<u8>>());
        chunk.iter().for_each(|_| _ = sensor.expect(0x40));
    }
    proxy.set(Mode::Pass);
    gateway.wait_for("/uplinks/up/queued", count / 10);
    gateway.wait_for("/uplinks/up/refused/0/topic", format!("{name}/no"));
    let status = &gateway.status()["uplinks"]["up"];
    let refused = status["refused"].as_array().unwrap();
    assert!(status["dead"] == 0 && refused.len() == 1 && refused[0]["cause"].to_string().contains(cause), "{status}");
    (gateway, proxy)
}

/// Whether each reading that [`send_backlog`] sent on the allowed topic is among the payloads.
fn has_the_allowed(payloads: impl Iterator<Item = Vec<u8>>, count: usize) -> bool {
    let arrived: std::collections::HashSet<Vec<u8>> = payloads.collect();
    (1..).zip(readings(0..count)).all(|(number, reading)| arrived.contains(&reading) == (number % 10 != 0))
}

fn mosquitto_acl(settings: &str) {
    need!("mosquitto");
    let acl = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&acl, "topic readwrite track/yes\n").unwrap();
    let mut server = Server::mosquitto("mqtt", &format!("acl_file {}\n{settings}", acl.path().display()));
    let keeper = Hello { id: "keeper", persistent: true, ..Hello::default() };
    Client::connect(server.ports[0], &keeper).subscribe("track/yes", 1);
    let (gateway, _proxy) = send_backlog(server.ports[0], "url: 'mqtt://ADDRESS'", "track", 10_000, "ACL");
    Client::v3(server.ports[0]).publish("track/yes", "end");
    let mut keeper = Client::connect(server.ports[0], &keeper);
    let arrived = std::iter::repeat_with(|| keeper.take()).take_while(|payload| payload != "end");
    assert!(has_the_allowed(arrived.map(Vec::from), 10_000));

    std::fs::write(&acl, "topic readwrite track/#\n").unwrap();
    server.kill();
    server.start();
    gateway.wait_for("/uplinks/up/queued", 0);
    assert_eq!(gateway.status()["uplinks"]["up"]["dead"], 0);
}

#[test]
fn mosquitto_acl_holds_up_only_the_forbidden_topic_until_it_is_mended() {
    mosquitto_acl("max_queued_messages 100000");
}

#[test]
fn mosquitto_that_hangs_up_after_each_refusal_gets_the_other_topics() {
    mosquitto_acl("max_queued_messages 0");
}

fn rabbit_topic_permissions(keys: &str, port: fn(&Rabbit) -> u16, cause: &str) {
    const COUNT: usize = 1000;
    static USER: Once = Once::new();
    need!(rabbit::SERVER);
    let (rabbit, name) = (Rabbit::shared(), rabbit::unique("limited"));
    USER.call_once(|| {
        rabbit.control("add_user limited secret");
        rabbit.control("set_permissions limited .* .* .*");
        rabbit.control("set_topic_permissions limited amq.topic yes$ .*");
    });
    rabbit.bind_queue(&name, "amq.topic", &format!("{name}.*"));
    send_backlog(port(&rabbit), keys, &name, COUNT, cause);
    assert!(has_the_allowed(rabbit.drain(&name).into_iter().map(|message| message.data), COUNT));
}

#[test]
fn rabbit_topic_permissions_over_amqp() {
    rabbit_topic_permissions("url: 'amqp://limited:secret@ADDRESS'", |rabbit| rabbit.port, "permissions");
}

#[test]
fn rabbit_topic_permissions_over_amqp10() {
    let keys = "url: 'amqp10://limited:secret@ADDRESS', address: /exchange/amq.topic";
    rabbit_topic_permissions(keys, |rabbit| rabbit.port, "permissions");
}

#[test]
fn rabbit_topic_permissions_over_stomp() {
    let keys = "url: 'stomp://limited:secret@ADDRESS', destination: '/topic/{{ topic }}'";
    rabbit_topic_permissions(keys, |rabbit| rabbit.stomp_port, "permissions");
}

#[test]
fn rabbit_topic_permissions_over_mqtt() {
    rabbit_topic_permissions("url: 'mqtt://limited:secret@ADDRESS', version: 3.1.1", |rabbit| rabbit.mqtt_port, "ACL");
}

#[test]
fn unroutable_amqp_messages_wait_for_their_binding() {
    need!(rabbit::SERVER);
    let (rabbit, name) = (Rabbit::shared(), rabbit::unique("unroutable"));
    rabbit.declare_exchange(&name);
    rabbit.bind(&name, "*.yes");
    let keys = format!("url: 'amqp://ADDRESS', exchange: {name}");
    let (gateway, _proxy) = send_backlog(rabbit.port, &keys, "track", 3000, "unroutable");
    rabbit.bind(&name, "*.no");
    gateway.wait_for("/uplinks/up/queued", 0);
    assert_eq!(rabbit.drain(&name).len(), 3000);
}

#[test]
fn message_with_no_subscriber_is_confirmed_with_a_warning_or_kept_until_there_is_one() {
    need!("mosquitto");
    let server = Server::mosquitto("mqtt", "");
    let url = format!("url: 'mqtt://127.0.0.1:{}'", server.ports[0]);
    let confirming = forwarding(&url);
    Client::v3(confirming.port("mqtt")).publish("track/7", "lost");
    confirming.wait_for("/uplinks/up/delivered", 1);
    confirming.wait_for_log("set no_subscribers: keep");
    drop(confirming);

    let keeping = forwarding(&format!("{url}, no_subscribers: keep"));
    let mut sensor = Client::v3(keeping.port("mqtt"));
    sensor.publish("track/7", "kept");
    sensor.publish_with(3, "state", &[], "retained");
    keeping.wait_for("/uplinks/up/delivered", 1);
    wait_until("the refusal", || keeping.status()["uplinks"]["up"]["refused"].to_string().contains("no subscriber"));
    let mut reader = Client::v3(server.ports[0]);
    reader.subscribe("track/#", 1);
    assert_eq!(reader.take(), "kept");
}
