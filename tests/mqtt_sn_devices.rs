//! MQTT-SN clients as they are in the field.

use std::{thread::sleep, time::Duration};

use crate::support::{
    Gateway, TO_FILE,
    mqtt::Client,
    sn::{CLEAN, Device, PREDEFINED, QOS1, WILL},
};

fn start(rest: &str) -> Gateway {
    let listener = "sn: { url: 'mqtt-sn://127.0.0.1:0', predefined: { 7: track/7 }, retry: 300ms }";
    Gateway::start(&format!("listeners: {{ mqtt: {{ url: 'mqtt://127.0.0.1:0' }}, {listener} }}\n{TO_FILE}{rest}"))
}

#[test]
fn sleeper_that_repeats_its_connect_keeps_its_subscription_and_message() {
    let gateway = start("");
    let (device, mut panel) = (Device::connect(gateway.port("sn"), CLEAN, "valve"), Client::v3(gateway.port("mqtt")));
    device.subscribe(QOS1, "cmd");
    device.ask(&[&[0x18, 1, 0]]);
    panel.publish("cmd", "open");
    // It hears neither the first CONNACK nor the message behind it.
    for _ in 0..2 {
        device.send(&[&[0x04, 0, 1, 0, 60], b"valve"]);
        while device.receive() != [0x05, 0] {}
    }
    assert_eq!(device.take(), b"open");
    panel.publish("cmd", "shut");
    while device.take() != b"shut" {}
}

#[test]
fn persistent_clients_will_and_topic_ids_outlive_a_long_absence() {
    let gateway = start("");
    let device = Device::open(gateway.port("sn"));
    device.ask(&[&[0x04, WILL, 1, 0, 60], b"gauge"]);
    device.ask(&[&[0x07, QOS1], b"wills"]);
    assert_eq!(device.ask(&[&[0x09], b"gone"]), [0x05, 0]);
    let topic = device.register("long/name");
    device.ask(&[&[0x18]]);
    // Nothing shows from outside when the connection's state is dropped, 10 s later.
    sleep(Duration::from_secs(11));
    assert_eq!(device.ask(&[&[0x04, 0, 1, 0, 1], b"gauge"]), [0x05, 0]);
    assert_eq!(device.ask(&[&[0x0c, QOS1], &topic, &[0, 1], b"1"]).pop(), Some(0));
    gateway.wait_for("/uplinks/out/delivered", 2);
    assert_eq!(gateway.payloads(), [&b"1"[..], b"gone"]);
}

#[test]
fn listener_that_answers_only_pings_or_only_registers_gets_every_message() {
    let gateway = start("");
    let mut panel = Client::v3(gateway.port("mqtt"));
    for (topic, answers) in [("pings", 0x16), ("registers", 0x0a)] {
        let device = Device::connect(gateway.port("sn"), CLEAN, topic);
        device.subscribe(0, topic);
        let sent: Vec<Vec<u8>> = (0..40).map(|n| vec![n; if n == 30 { 6000 } else { 50 }]).collect();
        panel.publish_all(topic, &sent);
        let received = std::iter::repeat_with(|| device.receive()).filter_map(|packet| {
            match (packet[0], answers) {
                (0x16, 0x16) => device.send(&[&[0x17]]),
                (0x0a, 0x0a) => device.send(&[&[0x0b], &packet[1..5], &[0]]),
                _ => {}
            }
            (packet[0] == 0x0c).then(|| packet[6..].to_vec())
        });
        assert!(received.take(40).eq(sent));
    }
}

#[test]
fn refused_register_is_not_sent_again() {
    let gateway = start("");
    let (device, mut panel) = (Device::connect(gateway.port("sn"), CLEAN, "lamp"), Client::v3(gateway.port("mqtt")));
    device.subscribe(0, "cmd/#");
    ["cmd/no", "cmd/no", "cmd/yes"].iter().for_each(|topic| _ = panel.publish(topic, "1"));
    let refused = device.receive();
    device.send(&[&[0x0b], &refused[1..5], &[3]]);
    let next = std::iter::repeat_with(|| device.receive()).find(|packet| *packet != refused).unwrap();
    assert!(refused.ends_with(b"cmd/no") && next.ends_with(b"cmd/yes"));
}

#[test]
fn unknown_disconnect_is_answered_but_not_for_ever() {
    let gateway = start("");
    let stranger = Device::open(gateway.port("sn"));
    (0..3).for_each(|_| assert_eq!(stranger.ask(&[&[0x18]]), [0x18]));
    stranger.send(&[&[0x18]]);
    assert_eq!(stranger.ask(&[&[0x01, 0]]), [0x02, 1]);
}

#[test]
fn qos_minus_1_keeps_a_client_alive_and_an_oversized_will_is_refused() {
    let gateway = start("limits: { message_size: 4 }");
    let device = Device::open(gateway.port("sn"));
    device.ask(&[&[0x04, CLEAN | WILL, 1, 0, 60], b"big"]);
    device.ask(&[&[0x07, QOS1], b"wills"]);
    assert_eq!(device.ask(&[&[0x09], b"12345"]), [0x05, 3]);
    assert_eq!(device.ask(&[&[0x04, CLEAN, 1, 0, 2], b"gauge"]), [0x05, 0]);
    for _ in 0..20 {
        device.send(&[&[0x0c, 0x60 | PREDEFINED, 0, 7, 0, 0], b"1"]);
        sleep(Duration::from_millis(200));
    }
    assert_eq!(device.ask(&[&[0x16]]), [0x17]);
}
