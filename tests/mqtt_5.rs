//! What MQTT 5 adds.

use crate::{
    need,
    support::{
        Gateway, Process, command,
        mqtt::{Client, Hello},
        run, text, wait_until,
    },
};

fn with(gateway: &Gateway, id: &str, properties: &[u8]) -> Client {
    Client::connect(gateway.port("mqtt"), &Hello { v5: true, id, persistent: true, properties, ..Hello::default() })
}

#[test]
fn properties_pass_through_between_real_clients() {
    need!("mosquitto_pub", "mosquitto_sub");
    let gateway = Gateway::start("");
    let at = format!("-h 127.0.0.1 -p {} -V 5 -q 1 -t t", gateway.port("mqtt"));
    let mut subscriber = Process::spawn(&mut command(&format!(
        "mosquitto_sub {at} -C 1 -D subscribe subscription-identifier 300 -F %C|%R|%D|%F|%P|%S|%p"
    )));
    gateway.wait_for("/broker/subscriptions", 1);
    let properties = "content-type text/csv,response-topic back,correlation-data 42,payload-format-indicator 1,user-property a 1,user-property a 2";
    run(&mut command(&format!("mosquitto_pub {at} -m hello -D publish {}", properties.replace(',', " -D publish "))));
    assert_eq!(text(&subscriber.finish().stdout), "text/csv|back|42|1|a:1 a:2|300|hello\n");
}

#[test]
fn topic_aliases_work_both_ways() {
    let gateway = Gateway::start("");
    let (mut reader, mut writer) = (with(&gateway, "r", &[0x22, 0, 1]), Client::v5(gateway.port("mqtt")));
    reader.subscribe("#", 0);
    let alias = [0x23, 0, 1];
    for (topic, properties) in [("a", &alias[..]), ("", &alias), ("b", &[])] {
        assert_eq!(writer.publish_with(2, topic, properties, "1"), Some(0));
        let message = reader.receive();
        assert_eq!((&*message.topic, &*message.properties), (topic, properties));
    }
    assert_eq!(writer.publish_with(2, "a", &[0x23, 1, 0], "1"), Some(0x94));
}

#[test]
fn subscription_options_and_identifiers_are_honoured() {
    let gateway = Gateway::start("");
    let (mut client, mut other) = (Client::v5(gateway.port("mqtt")), Client::v5(gateway.port("mqtt")));
    other.publish_with(3, "r", &[], "kept");
    // Retain handling: never, then only if new, then always.
    for (filter, options, sent) in [("r", 0x20, false), ("r", 0x10, false), ("r/#", 0x10, true), ("r/#", 0x08, true)] {
        client.subscribe(filter, options);
        assert!(!sent || client.receive().flags == 1);
        client.ping();
    }
    other.publish_with(3, "r", &[], "as published");
    assert_eq!(client.receive().flags, 1);

    client.subscribe_with("own/+", 0x04, &[0x0b, 5]);
    client.subscribe_with("own/#", 0x05, &[0x0b, 6]);
    assert_eq!(client.publish("own/x", "mine"), Some(0x10));
    other.publish("own/x", "theirs");
    let mut message = client.receive();
    message.properties.sort_unstable();
    assert_eq!(
        (message.flags, &message.properties[..], &message.payload[..]),
        (2, &[5, 6, 0x0b, 0x0b][..], &b"theirs"[..])
    );
}

#[test]
fn shared_subscription_gives_each_message_to_one_member_that_is_there() {
    let gateway = Gateway::start("");
    let mut members = ["a", "b", "away"].map(|id| with(&gateway, id, &[0x11, 0, 0, 1, 0]));
    members.iter_mut().for_each(|member| _ = member.subscribe("$share/pool/jobs/+", 1));
    let [mut a, mut b, away] = members;
    away.disconnect();
    let mut boss = Client::v5(gateway.port("mqtt"));
    (0..6).for_each(|job| _ = boss.publish("jobs/x", job.to_string()));
    assert_eq!([a.take(), a.take(), a.take(), a.take(), b.take(), b.take()], ["0", "2", "3", "5", "1", "4"]);
}

#[test]
fn receive_maximum_and_maximum_packet_size_are_kept_to() {
    let gateway = Gateway::start("");
    let (mut small, mut other) =
        (with(&gateway, "s", &[0x21, 0, 2, 0x27, 0, 0, 0, 100]), Client::v5(gateway.port("mqtt")));
    small.subscribe("t", 1);
    for payload in ["1", &"too large".repeat(20), "2", "3"] {
        other.publish("t", payload);
    }
    let (first, second) = (small.receive(), small.receive());
    small.ping();
    small.ack(0x40, first.id);
    assert_eq!([text(&first.payload), text(&second.payload), small.take()], ["1", "2", "3"]);
}

#[test]
fn sessions_and_messages_expire() {
    let gateway = Gateway::start("");
    for (id, seconds) in [("brief", 2), ("patient", 200)] {
        let mut client = with(&gateway, id, &[0x11, 0, 0, 0, seconds]);
        client.subscribe("t", 1);
        if id == "patient" {
            client.disconnect();
            let mut other = Client::v5(gateway.port("mqtt"));
            other.publish_with(3, "t", &[0x02, 0, 0, 0, 100], "lasting");
            other.publish_with(3, "t", &[0x02, 0, 0, 0, 1], "fleeting");
        }
    }
    let published = gateway.status()["uptime_s"].as_u64().unwrap();
    wait_until("two seconds", || gateway.status()["uptime_s"].as_u64() > Some(published + 2));
    gateway.wait_for("/broker/offline_sessions", 1);
    assert_eq!(with(&gateway, "brief", &[]).connack, [0, 0]);
    let mut patient = with(&gateway, "patient", &[]);
    let message = patient.receive();
    assert!(message.payload == b"lasting" && matches!(message.properties[..], [0x02, 0, 0, 0, 1..99]));
    patient.subscribe("t", 1);
    patient.ping();
}

#[test]
fn will_waits_for_its_delay_and_a_reconnect_calls_it_off() {
    let gateway = Gateway::start("");
    let mut watcher = Client::v5(gateway.port("mqtt"));
    watcher.subscribe("wills", 0);
    let connect = |id, delay: &[u8]| {
        let hello = Hello {
            v5: true,
            id,
            persistent: true,
            properties: &[0x11, 0, 0, 1, 0],
            will: Some((delay, "wills", id)),
            ..Hello::default()
        };
        Client::connect(gateway.port("mqtt"), &hello)
    };
    connect("back", &[0x18, 0, 0, 0, 2]).vanish();
    let _back = with(&gateway, "back", &[]);
    connect("late", &[0x18, 0, 0, 0, 3]).vanish();
    connect("polite", &[]).disconnect();
    connect("asking", &[]).send(&[0xe0, 1, 4]);
    assert_eq!([watcher.take(), watcher.take()], ["asking", "late"]);
}
