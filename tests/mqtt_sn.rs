//! The MQTT-SN listener.

use std::net::UdpSocket;

use crate::need;
use crate::support::{
    Gateway, PATIENCE, Process, TO_FILE, command,
    mqtt::Client,
    run,
    sn::{CLEAN, Device, PREDEFINED, QOS1, QOS2, SHORT, WILL},
    text, wait_until,
};

const DUP: u8 = 0x80;

fn start(keys: &str, rest: &str) -> Gateway {
    let listener = format!("sn: {{ url: 'mqtt-sn://127.0.0.1:0', predefined: {{ 7: track/7 }}, {keys} }}");
    Gateway::start(&format!("listeners: {{ mqtt: {{ url: 'mqtt://127.0.0.1:0' }}, {listener} }}\n{TO_FILE}{rest}"))
}

#[test]
fn gateway_advertises_itself_and_answers_a_search() {
    let ear = UdpSocket::bind("127.0.0.1:0").unwrap();
    let gateway = start(&format!("gateway_id: 9, advertise: '{}', advertise_every: 5m", ear.local_addr().unwrap()), "");
    let mut heard = [0; 5];
    ear.set_read_timeout(Some(PATIENCE)).and_then(|()| ear.recv(&mut heard)).unwrap();
    assert_eq!(heard, [5, 0x00, 9, 1, 44]);
    assert_eq!(Device::open(gateway.port("sn")).ask(&[&[0x01, 0]]), [0x02, 9]);
}

#[test]
fn every_kind_of_topic_and_qos_is_stored_once() {
    let gateway = start("", "");
    Device::open(gateway.port("sn")).send(&[&[0x0c, 0x60 | PREDEFINED, 0, 7, 0, 0], b"-1"]);
    gateway.wait_for("/listeners/sn/accepted", 1);
    let device = Device::connect(gateway.port("sn"), CLEAN, "gauge");
    let topic = device.register("long/name");
    device.send(&[&[0x0c, SHORT], b"ab", &[0, 0], b"0"]);
    // The third is a new reading from a device that never changes its message id.
    for flags in [QOS1, QOS1 | DUP, QOS1] {
        assert_eq!(
            device.ask(&[&[0x0c, flags], &topic, &[0, 1], &[b'1'; 300]]),
            [&[0x0d][..], &topic, &[0, 1, 0]].concat()
        );
    }
    for flags in [QOS2, QOS2 | DUP] {
        assert_eq!(device.ask(&[&[0x0c, flags | PREDEFINED, 0, 7, 0, 2], b"2"]), [0x0f, 0, 2]);
    }
    assert_eq!(device.ask(&[&[0x10, 0, 2]]), [0x0e, 0, 2]);
    assert_eq!(device.ask(&[&[0x0c, QOS1 | PREDEFINED, 0, 8, 0, 3], b"x"]), [0x0d, 0, 8, 0, 3, 2]);
    assert_eq!(device.ask(&[&[0x18]]), [0x18]);
    assert_eq!(gateway.payloads(), [&b"-1"[..], b"0", &[b'1'; 300], &[b'1'; 300], b"2"]);
    let topics: Vec<String> = gateway
        .lines()
        .iter()
        .map(|line| line.split("\"subject\":").nth(1).unwrap().split('"').nth(1).unwrap().into())
        .collect();
    assert_eq!(topics, ["track/7", "ab", "long/name", "long/name", "track/7"]);
}

#[test]
fn gateway_registers_new_topics_and_sends_again_until_it_is_answered() {
    let gateway = start("retry: 300ms", "");
    let (device, mut panel) = (Device::connect(gateway.port("sn"), CLEAN, "lamp"), Client::v3(gateway.port("mqtt")));
    device.subscribe(QOS2, "cmd/#");
    panel.publish_with(4, "cmd/light", &[], "on");
    // Each packet is ignored once. Further repeats of it may cross our answer.
    let twice = |kind: u8| {
        let mut packets = std::iter::repeat_with(|| device.receive()).filter(|packet| packet[0] == kind);
        (packets.next().unwrap(), packets.next().unwrap())
    };
    let (register, again) = twice(0x0a);
    assert!(register == again && register.ends_with(b"cmd/light"));
    device.send(&[&[0x0b], &register[1..5], &[0]]);
    let (publish, again) = twice(0x0c);
    assert!(
        (publish[1], again[1]) == (QOS2, QOS2 | DUP) && publish[2..4] == register[1..3] && publish[2..] == again[2..]
    );
    device.send(&[&[0x0f], &publish[4..6]]);
    assert_eq!(twice(0x10).1[1..], publish[4..6]);
    device.send(&[&[0x0e], &publish[4..6]]);

    panel.publish("cmd/light", "unanswered");
    gateway.wait_for_log("has not answered 5 tries");
    gateway.wait_for("/listeners/sn/clients", 0);
}

#[test]
fn sleeper_gets_what_waited_when_it_wakes_at_another_address() {
    let gateway = start("", "");
    let (device, mut panel) = (Device::connect(gateway.port("sn"), CLEAN, "valve"), Client::v3(gateway.port("mqtt")));
    device.subscribe(QOS1, "cmd/+");
    assert_eq!(device.ask(&[&[0x18, 1, 0]]), [0x18]);
    panel.send(&panel.publish_bytes(0, 0, "cmd/a", &[], b"1"));
    panel.publish("cmd/b", "2");

    let woken = Device::open(gateway.port("sn"));
    assert_eq!(woken.ask(&[&[0x0c, QOS1 | PREDEFINED, 0, 7, 0, 1], b"who?"]), [0x18]);
    woken.send(&[&[0x16], b"valve"]);
    assert_eq!([woken.take(), woken.take(), woken.receive()], [&b"1"[..], b"2", &[0x17]]);
    panel.publish("cmd/b", "3");
    assert_eq!(Device::connect(gateway.port("sn"), 0, "valve").take(), b"3");
}

#[test]
fn persistent_sleepers_messages_survive_a_crash() {
    let mut gateway = start("", "");
    let device = Device::connect(gateway.port("sn"), 0, "valve");
    device.subscribe(QOS1, "cmd");
    device.ask(&[&[0x18, 1, 0]]);
    Client::v3(gateway.port("mqtt")).publish("cmd", "open");
    gateway.restart();
    assert_eq!(Device::open(gateway.port("sn")).ask(&[&[0x16], b"valve"]), [0x18]);
    assert_eq!(Device::connect(gateway.port("sn"), 0, "valve").take(), b"open");
}

#[test]
fn will_is_published_for_a_silent_client_and_not_for_one_that_left() {
    let gateway = start("", "");
    for (id, keep_alive) in [("polite", 60), ("silent", 2)] {
        let device = Device::open(gateway.port("sn"));
        assert_eq!(device.ask(&[&[0x04, CLEAN | WILL, 1, 0, keep_alive], id.as_bytes()]), [0x06]);
        assert_eq!(device.ask(&[&[0x07, QOS1], b"wills"]), [0x08]);
        assert_eq!(device.ask(&[&[0x09], b"first"]), [0x05, 0]);
        assert_eq!(device.ask(&[&[0x1c], id.as_bytes()]), [0x1d, 0]);
        if id == "polite" {
            device.ask(&[&[0x18]]);
        }
    }
    gateway.wait_for("/uplinks/out/delivered", 1);
    assert_eq!(gateway.payloads(), [b"silent"]);
}

#[test]
fn device_that_waits_for_no_answer_and_has_no_id_loses_nothing() {
    let gateway = start("", "");
    for id in ["", "sleepy"].repeat(10) {
        let device = Device::open(gateway.port("sn"));
        device.send(&[&[0x04, CLEAN, 1, 0, 60], id.as_bytes()]);
        device.send(&[&[0x0c, QOS1 | PREDEFINED, 0, 7, 0, 1], b"1"]);
        device.send(&[&[0x18]]);
    }
    gateway.wait_for("/uplinks/out/delivered", 20);
}

#[test]
fn full_store_is_congestion_and_rubbish_is_ignored() {
    let gateway = Gateway::start("store: { max_size: 64KiB }\nlisteners: { sn: { url: 'mqtt-sn://127.0.0.1:0' } }");
    let device = Device::connect(gateway.port("sn"), CLEAN, "gauge");
    for rubbish in [&[][..], &[0], &[1, 0], &[9, 0x0c, 0], &[2, 0x77], &[3, 0x04, 0]] {
        device.0.send(rubbish);
    }
    let retain = |n: u8| device.ask(&[&[0x0c, QOS1 | 0x10 | SHORT, b't', b'A' + n, 0, n], &[0; 5000]]).pop().unwrap();
    assert_eq!((1..25).map(retain).find(|code| *code != 0), Some(1));
}

#[test]
fn address_that_only_asked_is_not_flooded() {
    let gateway = start("retry: 100ms", "");
    let (forger, victim, mut panel) =
        (Device::open(gateway.port("sn")), Device::open(gateway.port("sn")), Client::v3(gateway.port("mqtt")));
    assert_eq!(forger.ask(&[&[0x04, CLEAN, 1, 0, 2], b"v"]), [0x05, 0]);
    forger.subscribe(0, "track/7");
    // What was learnt at one address proves nothing of another.
    let topic = forger.register("other");
    victim.ask(&[&[0x16], b"v"]);
    victim.ask(&[&[0x0c, QOS1], &topic, &[0, 1]]);
    (0..50).for_each(|_| _ = panel.publish("track/7", [0; 1000]));
    gateway.wait_for_log("lost:");
    victim.0.0.set_nonblocking(true).unwrap();
    assert!(std::iter::from_fn(|| victim.0.0.recv(&mut [0; 2000]).ok()).sum::<usize>() < 80);
}

#[test]
fn new_message_under_an_old_id_is_not_taken_for_a_repeat() {
    let gateway = start("", "");
    let device = Device::connect(gateway.port("sn"), 0, "door");
    for (flags, payload) in
        [(QOS1, "open"), (QOS1, "closed"), (QOS1 | DUP, "open"), (QOS2, "a"), (QOS2, "a"), (QOS2, "b")]
    {
        device.ask(&[&[0x0c, flags | PREDEFINED, 0, 7, 0, 1], payload.as_bytes()]);
    }
    assert!(gateway.payloads().iter().map(|payload| text(payload)).eq(["open", "closed", "open", "a", "b"]));
}

#[test]
fn independent_client_publishes_at_every_qos_and_subscribes_with_a_wildcard() {
    need!("mqtt_sn_pub", "mqtt_sn_sub");
    let gateway = start("", "");
    let at = format!("-h 127.0.0.1 -p {}", gateway.port("sn"));
    // This subscriber never sends a PUBACK, so it listens at QoS 0. It has no table of predefined topics either.
    let subscriber =
        Process::spawn(command(&format!("mqtt_sn_sub {at} -i reader -t track/+ -q 0")).env("PYTHONUNBUFFERED", "1"));
    gateway.wait_for("/broker/subscriptions", 1);
    let ways =
        [("-t track/a -q 0", "zero"), ("-t track/b -q 1", "one"), ("-t track/c -q 2", "two"), ("-T 7 -q -1", "minus")];
    for (sent, (how, payload)) in (1..).zip(ways) {
        run(&mut command(&format!("mqtt_sn_pub {at} {how} -m {payload}")));
        gateway.wait_for("/listeners/sn/accepted", sent);
    }
    wait_until("the subscriber", || text(&subscriber.stdout()).starts_with("zero\none\ntwo\n"));
    assert!(gateway.payloads().iter().map(|payload| text(payload)).eq(ways.map(|(_, payload)| payload)));
}
