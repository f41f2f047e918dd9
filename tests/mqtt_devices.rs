//! MQTT clients as they are in the field.

use crate::{
    need,
    support::{
        Gateway, TO_FILE, command,
        mqtt::{Client, Hello, field, packet},
        run,
    },
};

#[test]
fn control_characters_are_forwarded_and_never_lock_a_subscriber_out() {
    need!("mosquitto_sub");
    let gateway = Gateway::start(TO_FILE);
    let subscribe =
        format!("mosquitto_sub -h 127.0.0.1 -p {} -V 5 -q 1 -c -i keeper -t a/# -W 20", gateway.port("mqtt"));
    run(&mut command(&format!("{subscribe} -E")));
    let mut sensor = Client::v5(gateway.port("mqtt"));
    let properties = [&[0x03][..], &field("text/\u{85}"), &[0x26], &field("k\t"), &field("\u{ffff}")].concat();
    assert_eq!(sensor.publish_with(2, "a/b\nc", &properties, "1"), Some(0));
    assert_eq!(sensor.publish("a/d", "2"), Some(0));

    assert_eq!(run(&mut command(&format!("{subscribe} -C 2 -F %t|%C|%P|%p"))), "a/b?c|text/?|k?:?|1\na/d|||2\n");
    gateway.wait_for_log("control character");
    gateway.wait_for("/uplinks/out/delivered", 2);
    assert_eq!(gateway.events()[0]["subject"], "a/b\nc");
}

#[test]
fn messages_of_one_write_reach_an_mqtt_3_subscriber_each_under_its_own_topic() {
    let gateway = Gateway::start(TO_FILE);
    let (mut sensor, mut subscriber) = (Client::v3(gateway.port("mqtt")), Client::v3(gateway.port("mqtt")));
    subscriber.subscribe("a/#", 0);
    let long = "3".repeat(200);
    let sent = [("a/b", "1"), ("a/b", "2"), ("a/b", &long), ("a/b", ""), ("a/c", "5"), ("a/\t", "6"), ("a/\t", "7")];
    sensor.send(&sent.map(|(topic, payload)| sensor.publish_bytes(0, 0, topic, &[], payload.as_bytes())).concat());
    for (topic, payload) in sent {
        let received = subscriber.receive();
        assert_eq!((received.topic, &received.payload[..]), (topic.replace('\t', "?"), payload.as_bytes()));
    }
}

#[test]
fn qos_2_past_the_receive_maximum_is_delivered_once() {
    let gateway = Gateway::start(TO_FILE);
    let mut sensor = Client::v5(gateway.port("mqtt"));
    let flush: Vec<u8> = (1..=3000).flat_map(|id| sensor.publish_bytes(4, id, "t", &[], b"1")).collect();
    sensor.send(&flush);
    (1..=3000u16).for_each(|id| assert_eq!(sensor.expect(0x50), id.to_be_bytes()));
    sensor.send(&(1..=3000u16).flat_map(|id| packet(0x62, &[&id.to_be_bytes()])).collect::<Vec<u8>>());
    (1..=3000u16).for_each(|id| assert_eq!(sensor.expect(0x70), id.to_be_bytes()));
    gateway.wait_for("/uplinks/out/queued", 0);
    assert_eq!(gateway.lines().len(), 3000);
}

#[test]
fn unused_flags_are_ignored_under_3_1_only() {
    let gateway = Gateway::start(TO_FILE);
    let mut old = Client::open(gateway.port("mqtt"), false);
    old.send(&packet(0x12, &[&field("MQIsdp"), &[3, 0x06, 0, 0], &field("old"), &field("will"), &field("gone")]));
    assert_eq!(old.expect(0x20), [0, 0]);
    old.subscribe("t", 1);
    assert_eq!(Client::v3(gateway.port("mqtt")).publish("t", "1"), Some(0));
    let id = old.receive().id;
    old.ack(0x42, id);
    old.send(&[0xc2, 0]);
    old.expect(0xd0);
    old.send(&[0xe2, 0]);
    assert_eq!(old.read(), None);
    assert_eq!(Client::v3(gateway.port("mqtt")).publish("t", "2"), Some(0));
    gateway.wait_for("/uplinks/out/delivered", 2);
    assert_eq!(gateway.payloads(), [b"1", b"2"]);

    let mut strict = Client::open(gateway.port("mqtt"), false);
    strict.send(&[&[0x12], &Hello::default().bytes()[1..]].concat());
    assert_eq!(strict.read(), None);
}

#[test]
fn will_that_could_never_be_published_refuses_the_connection() {
    let gateway = Gateway::start("limits: { message_size: 4 }");
    let code = |v5, payload| {
        Client::connect(gateway.port("mqtt"), &Hello { v5, will: Some((&[], "w", payload)), ..Hello::default() })
            .connack[1]
    };
    assert_eq!([code(true, "gone"), code(true, "gone!"), code(false, "gone!")], [0, 0x97, 3]);
    gateway.wait_for_log("its will is larger than limits.message_size");
}
