//! The MQTT listener: publishing, subscribing, and clients that misbehave.

use crate::{
    need,
    support::{
        Gateway, Process, TO_FILE, command,
        mqtt::{Client, Hello, field, packet},
        readings, run, text, wait_until,
    },
};

#[test]
fn real_clients_publish_and_subscribe_in_every_version_and_qos() {
    need!("mosquitto_pub", "mosquitto_sub");
    let gateway = Gateway::start(TO_FILE);
    let at = format!("-h 127.0.0.1 -p {}", gateway.port("mqtt"));
    let mut subscribers =
        [("31", 0, "track/#"), ("311", 1, "track/+/t"), ("5", 2, "+/+/+")].map(|(version, qos, filter)| {
            Process::spawn(&mut command(&format!("mosquitto_sub {at} -V {version} -q {qos} -t {filter} -C 9")))
        });
    gateway.wait_for("/broker/subscriptions", 3);
    let mut sent = Vec::new();
    for (version, qos) in ["31", "311", "5"].into_iter().flat_map(|version| [0, 1, 2].map(|qos| (version, qos))) {
        sent.push(format!("{version}-{qos}"));
        run(&mut command(&format!("mosquitto_pub {at} -V {version} -q {qos} -t track/7/t -m {version}-{qos}")));
        gateway.wait_for("/listeners/mqtt/accepted", sent.len());
    }
    for subscriber in &mut subscribers {
        let mut heard: Vec<String> = text(&subscriber.finish().stdout).lines().map(String::from).collect();
        heard.sort();
        assert_eq!(heard, sent);
    }
    assert!(gateway.payloads().iter().map(|payload| text(payload)).eq(sent));
}

#[test]
fn qos_2_message_that_is_sent_twice_is_stored_once() {
    let gateway = Gateway::start(TO_FILE);
    let mut client = Client::v3(gateway.port("mqtt"));
    client.send(&[client.publish_bytes(4, 9, "t", &[], b"1"), client.publish_bytes(12, 9, "t", &[], b"1")].concat());
    assert_eq!([client.expect(0x50), client.expect(0x50)], [[0, 9]; 2]);
    client.ack(0x62, 9);
    client.expect(0x70);
    client.send(&client.publish_bytes(4, 9, "t", &[], b"2"));
    client.expect(0x50);
    assert_eq!(gateway.payloads(), [b"1", b"2"]);
}

#[test]
fn bad_packet_costs_its_sender_the_connection_and_nothing_else() {
    let gateway = Gateway::start(&format!("limits: {{ message_size: 1KiB }}\n{TO_FILE}"));
    let mut bystander = Client::v3(gateway.port("mqtt"));
    let cases = [
        (vec![0x30, 0xff, 0xff, 0xff, 0x7f], 0x95, "too large"),
        (vec![0x30, 0xff, 0xff, 0xff, 0xff, 1], 0x81, "more than four bytes"),
        (packet(0x36, &[&field("t"), &[0, 1, 0]]), 0x81, "QoS 3"),
        (packet(0x30, &[&field([0xff]), &[0]]), 0x81, "not UTF-8"),
        (packet(0x30, &[&field("a/#"), &[0]]), 0x90, "+ or #"),
        (packet(0x32, &[&field("t"), &[0, 0, 0]]), 0x82, "packet id 0"),
        (packet(0x30, &[&[0, 9], b"t"]), 0x81, "ends before"),
        (packet(0x20, &[&[0, 0, 0]]), 0x81, "no client may send"),
        (packet(0x82, &[&[0, 1, 0]]), 0x81, "malformed SUBSCRIBE"),
        (Hello::default().bytes(), 0x82, "second CONNECT"),
    ];
    for (bad, code, reason) in &cases {
        let mut client = Client::v5(gateway.port("mqtt"));
        client.send(&[&client.publish_bytes(2, 1, "t", &[], b"1"), &bad[..]].concat());
        client.expect(0x40);
        assert_eq!((client.expect(0xe0)[0], client.read()), (*code, None), "{reason}");
        gateway.wait_for_log(reason);
    }
    let mut browser = Client::open(gateway.port("mqtt"), false);
    browser.send(b"GET / HTTP/1.1\r\n\r\n");
    assert_eq!(browser.read(), None);
    assert_eq!(Client::v5(gateway.port("mqtt")).publish("t", [0; 1025]), Some(0x97));
    assert_eq!(bystander.publish("t", [b'1'; 1024]), Some(0));
    assert_eq!(gateway.payloads().len(), cases.len() + 1);
}

#[test]
fn silent_client_is_dropped_and_one_that_pings_is_not() {
    let gateway = Gateway::start("limits: { connect_time: 1s }");
    let hello = |keep_alive| Hello { v5: true, keep_alive, ..Hello::default() };
    let (mut pinging, mut silent) =
        (Client::connect(gateway.port("mqtt"), &hello(2)), Client::connect(gateway.port("mqtt"), &hello(3)));
    let mut mute = Client::open(gateway.port("mqtt"), false);
    wait_until("the time-out", || {
        pinging.ping();
        gateway.log().contains("keep-alive")
    });
    assert_eq!((silent.expect(0xe0)[0], mute.read()), (0x8d, None));
    pinging.ping();
}

#[test]
fn packets_split_at_every_byte_are_understood() {
    let gateway = Gateway::start(TO_FILE);
    let mut client = Client::open(gateway.port("mqtt"), true);
    for byte in
        [Hello { v5: true, ..Hello::default() }.bytes(), client.publish_bytes(2, 1, "t", &[], &[0xfe; 200])].concat()
    {
        client.send(&[byte]);
        std::thread::yield_now();
    }
    client.expect(0x20);
    client.expect(0x40);
    assert_eq!(gateway.payloads(), [[0xfe; 200]]);
}

#[test]
fn device_that_publishes_and_sleeps_without_reading_loses_nothing() {
    let gateway = Gateway::start(TO_FILE);
    for (n, reading) in readings(0..40).iter().enumerate() {
        let mut device = Client::open(gateway.port("mqtt"), false);
        let publish = device.publish_bytes(n as u8 % 3 * 2, 1, "t", &[], reading);
        device.send(&[Hello { id: "sleepy", ..Hello::default() }.bytes(), publish].concat());
        if n % 2 == 0 {
            device.vanish();
        }
    }
    gateway.wait_for("/uplinks/out/delivered", 40);
}

#[test]
fn unrouted_messages_are_counted_and_logged_once_for_each_prefix() {
    let gateway = Gateway::start(&TO_FILE.replace("'#'", "'track/#'"));
    let mut client = Client::v5(gateway.port("mqtt"));
    let codes = ["track/1", "yard/1", "yard/2/x", "depot"].map(|topic| client.publish(topic, "1"));
    assert_eq!(codes, [0, 0x10, 0x10, 0x10].map(Some));
    assert_eq!((&gateway.status()["unrouted"], gateway.log().matches("is unrouted").count()), (&3.into(), 2));
    assert_eq!(gateway.payloads().len(), 1);
}
