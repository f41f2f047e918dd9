//! Retained messages, wills and persistent sessions, across crashes and power cuts.

use crate::{
    need,
    support::{
        Gateway, TO_FILE, command,
        disk::Disk,
        mqtt::{Client, Hello, Mosquitto},
        readings, run, text, wait_until,
    },
};

const RETAIN: u8 = 1;

fn session(gateway: &Gateway, id: &str) -> Client {
    Client::connect(gateway.port("mqtt"), &Hello { id, persistent: true, ..Hello::default() })
}

/// `crash` ends the gateway at the worst moments: each time right after it has acknowledged something.
fn all_that_was_acknowledged_survives(mut gateway: Gateway, crash: impl Fn(&mut Gateway)) {
    let bounce = |gateway: &mut Gateway| {
        crash(gateway);
        gateway.restart();
    };
    let mut lamp = session(&gateway, "lamp");
    lamp.subscribe("cmd/#", 2);
    bounce(&mut gateway);

    let mut panel = Client::v3(gateway.port("mqtt"));
    for (topic, payload) in [("state/a", "old"), ("state/a", "new"), ("state/b", "gone"), ("state/b", "")] {
        panel.publish_with(2 | RETAIN, topic, &[], payload);
    }
    panel.publish("cmd/1", "one");
    let _dying = Client::connect(
        gateway.port("mqtt"),
        &Hello { id: "pump", will: Some((&[], "cmd/will", "lost")), ..Hello::default() },
    );
    let mut switch = session(&gateway, "switch");
    switch.send(&switch.publish_bytes(4, 7, "cmd/2", &[], b"two"));
    switch.expect(0x50);
    bounce(&mut gateway);

    // QoS 2 in: the sender has not seen its PUBREC, and sends again.
    let mut switch = session(&gateway, "switch");
    switch.send(&switch.publish_bytes(12, 7, "cmd/2", &[], b"two"));
    switch.expect(0x50);
    switch.ack(0x62, 7);
    switch.expect(0x70);

    // QoS 2 out: it comes again under its id until it is received, and after that only its release does.
    let mut lamp = session(&gateway, "lamp");
    assert_eq!(lamp.connack, [1, 0]);
    let first = [lamp.receive(), lamp.receive(), lamp.receive()];
    assert_eq!(first.each_ref().map(|message| text(&message.payload)), ["one", "two", "lost"]);
    bounce(&mut gateway);
    let mut lamp = session(&gateway, "lamp");
    let again = [lamp.receive(), lamp.receive(), lamp.receive()];
    assert!(again.iter().zip(&first).all(|(again, first)| again.id == first.id && again.flags & 8 != 0));
    lamp.ack(0x50, first[1].id);
    lamp.expect(0x62);
    bounce(&mut gateway);
    let mut lamp = session(&gateway, "lamp");
    assert_eq!(lamp.expect(0x62), first[1].id.to_be_bytes());
    lamp.ack(0x70, first[1].id);
    assert_eq!([lamp.take(), lamp.take()], ["one", "lost"]);

    // The released id is free for a new message.
    let mut switch = session(&gateway, "switch");
    switch.send(&switch.publish_bytes(4, 7, "cmd/3", &[], b"three"));
    assert_eq!(lamp.take(), "three");

    let mut late = Client::v3(gateway.port("mqtt"));
    late.subscribe("state/+", 1);
    let retained = late.receive();
    assert_eq!((retained.flags, &*retained.topic, &retained.payload[..]), (2 | RETAIN, "state/a", &b"new"[..]));
    late.ping();
}

#[test]
fn sessions_retained_messages_wills_and_qos_2_survive_kills() {
    all_that_was_acknowledged_survives(Gateway::start(""), Gateway::kill);
}

#[test]
fn sessions_retained_messages_wills_and_qos_2_survive_power_cuts() {
    let Some(disk) = Disk::new(64) else { return };
    all_that_was_acknowledged_survives(Gateway::start(&disk.store_section()), |gateway| disk.cut_power(gateway));
}

#[test]
fn mosquitto_sub_finds_its_backlog_after_a_restart() {
    need!("mosquitto_sub");
    let mut gateway = Gateway::start("");
    let subscribe = |gateway: &Gateway, how: &str| {
        run(&mut command(&format!("mosquitto_sub -h 127.0.0.1 -p {} -c -i log -q 1 -t t {how}", gateway.port("mqtt"))))
    };
    subscribe(&gateway, "-E");
    Client::v3(gateway.port("mqtt")).publish_all("t", &readings(0..3000));
    gateway.restart();
    assert!(subscribe(&gateway, "-C 3000").lines().map(str::as_bytes).eq(readings(0..3000)));
}

#[test]
fn clean_start_leaves_nothing_of_the_old_session_even_after_a_crash() {
    let mut gateway = Gateway::start("");
    let mut old = session(&gateway, "a");
    old.subscribe("t", 1);
    old.disconnect();
    Client::v3(gateway.port("mqtt")).publish("t", "1");
    assert_eq!(Client::connect(gateway.port("mqtt"), &Hello { id: "a", ..Hello::default() }).connack, [0, 0]);
    gateway.restart();
    let mut new = session(&gateway, "a");
    Client::v3(gateway.port("mqtt")).publish("t", "2");
    new.ping();
    assert_eq!(new.connack, [0, 0]);
}

#[test]
fn broadcast_to_more_sessions_than_one_record_names_reaches_each_once_after_a_crash() {
    let (mut gateway, ids) = (Gateway::start(TO_FILE), (0..600).map(|n| format!("valve-{n}")));
    for id in ids.clone() {
        let mut valve = session(&gateway, &id);
        valve.subscribe("all", 1);
        valve.disconnect();
    }
    Client::v3(gateway.port("mqtt")).publish_with(2 | RETAIN, "all", &[], "1");
    assert_eq!((gateway.payloads().len(), &gateway.status()["broker"]["received"]), (1, &1.into()));
    gateway.restart();
    for id in ids {
        let mut valve = session(&gateway, &id);
        assert_eq!(valve.take(), "1");
        valve.ping();
    }
    let mut latecomer = Client::v3(gateway.port("mqtt"));
    latecomer.subscribe("all", 0);
    assert_eq!(latecomer.take(), "1");
}

#[test]
fn sessions_queue_and_retained_messages_outlive_the_loss_of_sled() {
    let mut gateway = Gateway::start("");
    let mut old = session(&gateway, "a");
    old.subscribe("t", 1);
    old.disconnect();
    Client::v3(gateway.port("mqtt")).publish_with(2 | RETAIN, "t", &[], "1");
    gateway.stop();
    std::fs::remove_dir_all(gateway.path("waystation-data/state-1")).unwrap();
    gateway.restart();
    let mut back = session(&gateway, "a");
    assert_eq!((back.connack, back.take()), ([0, 0], "1".into()));
    back.subscribe("t", 0);
    assert_eq!(back.receive().flags, RETAIN);
}

#[test]
fn reconnect_takes_over_a_half_open_connection_even_at_the_limit() {
    let gateway = Gateway::start(&format!("limits: {{ connections: 1 }}\n{TO_FILE}"));
    let hello = Hello {
        v5: true,
        id: "a",
        persistent: true,
        properties: &[0x11, 0, 0, 1, 0],
        will: Some((&[], "state", "offline")),
        ..Hello::default()
    };
    let mut old = Client::connect(gateway.port("mqtt"), &hello);
    old.subscribe("t", 1);
    assert_eq!(old.publish("t", "1"), Some(0));
    let unacknowledged = old.receive();
    assert_eq!(
        [Client::v5(gateway.port("mqtt")).connack, Client::v3(gateway.port("mqtt")).connack],
        [[0, 0x97], [0, 3]]
    );

    let mut new = Client::connect(gateway.port("mqtt"), &hello);
    assert_eq!((new.connack, new.receive().id, old.expect(0xe0)[0]), ([1, 0], unacknowledged.id, 0x8e));
    new.publish("state", "online");
    new.disconnect();
    assert_eq!(gateway.payloads(), [&b"1"[..], b"offline", b"online"]);
}

#[test]
fn empty_client_id_needs_a_clean_session_before_mqtt_5() {
    let gateway = Gateway::start("");
    let (mut one, mut other) = (Client::v3(gateway.port("mqtt")), Client::v3(gateway.port("mqtt")));
    one.ping();
    other.ping();
    assert_eq!(session(&gateway, "").connack, [0, 2]);
    assert_eq!(
        Client::connect(gateway.port("mqtt"), &Hello { v5: true, persistent: true, ..Hello::default() }).connack,
        [0, 0]
    );
}

#[test]
fn subscriber_that_reads_nothing_stalls_nobody_and_holds_bounded_memory() {
    let gateway = Gateway::start("limits: { subscriber_bytes: 1MiB, session_bytes: 2MiB }");
    let (mut stuck, mut away, mut brisk) =
        (Client::v3(gateway.port("mqtt")), session(&gateway, "away"), Client::v3(gateway.port("mqtt")));
    for (client, qos) in [(&mut stuck, 0), (&mut away, 1), (&mut brisk, 0)] {
        client.subscribe("t", qos);
    }
    let (mut sensor, before) = (Client::v3(gateway.port("mqtt")), gateway.memory("VmRSS"));
    for _ in 0..1500 {
        assert_eq!(sensor.publish("t", [0; 100_000]), Some(0));
        assert_eq!(brisk.receive().payload.len(), 100_000);
    }
    assert!(gateway.memory("VmRSS") < before + (30 << 10), "150 MB went by");
    assert!(gateway.status()["store"]["used_bytes"].as_u64() < Some(4 << 20));
    assert!(gateway.log().contains("limits.subscriber_bytes") && gateway.log().contains("limits.session_bytes"));
}

#[test]
fn past_each_limit_there_is_a_refusal() {
    let gateway = Gateway::start(
        "limits: { subscriptions: 2, sessions: 1, retained_bytes: 4KiB, handshakes: 3, connect_time: 1h }",
    );
    let mut client = Client::v5(gateway.port("mqtt"));
    assert_eq!(["a", "b", "a", "c", "a/#/b"].map(|filter| client.subscribe(filter, 1)), [1, 1, 1, 0x97, 0x8f]);
    assert_eq!(
        ["x", "x", "y"].map(|topic| client.publish_with(2 | RETAIN, topic, &[], [0; 3000])),
        [0, 0, 0x97].map(Some)
    );
    assert_eq!(
        ["t".repeat(1025), "t/".repeat(128), "$SYS/x".into()].map(|topic| client.publish(&topic, "1")),
        [0x90, 0x90, 0x87].map(Some)
    );
    assert_eq!(["a", "b", "a"].map(|id| session(&gateway, id).connack[1]), [0, 3, 0]);

    let mut idle: Vec<Client> = (0..3).map(|_| Client::open(gateway.port("mqtt"), false)).collect();
    assert_eq!((Client::v3(gateway.port("mqtt")).connack, idle[0].read()), ([0, 0], None));
}

#[test]
fn sys_topics_show_the_broker_and_each_uplink() {
    let gateway = Gateway::start(TO_FILE);
    for (topic, value) in [("$SYS/broker/uplinks/out/state", "online"), ("$SYS/broker/clients/connected", "1")] {
        let mut client = Client::v3(gateway.port("mqtt"));
        client.subscribe(topic, 0);
        wait_until(topic, || client.take() == value);
    }
    let mut all = Client::v3(gateway.port("mqtt"));
    all.subscribe("#", 0);
    all.ping();
    assert!(gateway.payloads().is_empty());
}

#[test]
fn device_list_outlives_a_restart() {
    let mut gateway = Gateway::start("");
    let mut sensor = Client::connect(gateway.port("mqtt"), &Hello { id: "gauge\u{1b}[2J", ..Hello::default() });
    sensor.publish_all("t", &readings(0..3));
    let device = |gateway: &Gateway| {
        serde_json::from_str::<serde_json::Value>(&gateway.ask("devices --json")).unwrap()[0].clone()
    };
    assert!(device(&gateway)["online"] == true && !gateway.ask("devices").contains('\u{1b}'));
    gateway.stop();
    gateway.restart();
    let device = device(&gateway);
    assert!(device["online"] == false && device["accepted"] == 3 && device["protocol"] == "mqtt", "{device}");
}

#[test]
fn device_that_reconnects_before_its_last_words_are_read_loses_none_and_fires_no_will() {
    let gateway = Gateway::start(TO_FILE);
    let hello = Hello { id: "hasty", will: Some((&[], "t", "will")), ..Hello::default() };
    let sent = readings(0..150);
    let visit = |three: &[Vec<u8>]| {
        let mut device = Client::connect(gateway.port("mqtt"), &hello);
        three.iter().for_each(|reading| device.send(&device.publish_bytes(2, 1, "t", &[], reading)));
        device.send(&[0xe0, 0]);
        device
    };
    let _unread: Vec<Client> = sent.chunks(3).map(visit).collect();
    gateway.wait_for("/listeners/mqtt/accepted", sent.len());
    assert_eq!(gateway.payloads(), sent);
}

#[test]
fn pubrec_that_comes_before_its_message_is_sent_again_releases_nothing() {
    let gateway = Gateway::start("");
    let hello = |properties| Hello { v5: true, id: "a", persistent: true, properties, ..Hello::default() };
    let mut client = Client::connect(gateway.port("mqtt"), &hello(&[0x11, 0, 0, 1, 0]));
    client.subscribe("t", 2);
    ["1", "2"].iter().for_each(|payload| _ = Client::v3(gateway.port("mqtt")).publish_with(4, "t", &[], payload));
    let (_, second) = (client.receive(), client.receive());
    let mut narrow = Client::connect(gateway.port("mqtt"), &hello(&[0x11, 0, 0, 1, 0, 0x21, 0, 1]));
    assert_eq!(narrow.receive().payload, b"1");
    narrow.ack(0x50, second.id);
    narrow.ping();
}

#[test]
fn mosquitto_can_bridge_to_it_both_ways() {
    need!("mosquitto");
    let gateway = Gateway::start(TO_FILE);
    let bridge =
        format!("allow_anonymous true\nconnection c\naddress 127.0.0.1:{}\ntopic t/# both 1", gateway.port("mqtt"));
    let mosquitto = Mosquitto::start(&bridge);
    gateway.wait_for("/broker/subscriptions", 1);
    let mut device = Client::v3(mosquitto.port);
    device.subscribe("t/down", 0);
    device.publish("t/up", "1");
    gateway.wait_for("/uplinks/out/delivered", 1);
    Client::v3(gateway.port("mqtt")).publish("t/down", "2");
    assert_eq!(device.take(), "2");
    assert_eq!(gateway.payloads(), [b"1", b"2"]);
}
