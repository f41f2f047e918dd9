//! The CoAP listener: reading, observing, DTLS, and sensors that are servers.

use coap_lite::{CoapOption, Packet};

use crate::{
    need,
    support::{
        Gateway, Process, TO_FILE,
        coap::{GET, Socket, request},
        command, free_port,
        mqtt::{Client, field},
        output, run, text, wait_until,
    },
};

fn libcoap(gateway: &Gateway, options: &str, path: &str) -> String {
    let done = output(
        &mut command(&format!("coap-client-notls {options} coap://127.0.0.1:{}/{path}", gateway.port("coap"))),
        b"",
    );
    (text(&done.stdout) + &text(&done.stderr)).trim().into()
}

#[test]
fn get_gives_the_latest_value_and_delete_clears_a_retained_one() {
    need!("coap-client-notls");
    let mut gateway = Gateway::start(TO_FILE);
    assert!(libcoap(&gateway, "", "a").starts_with("4.04"));
    libcoap(&gateway, "-m put -t json -e 1", "a?retain");
    let large = "0123456789".repeat(500);
    Client::v5(gateway.port("mqtt")).publish_with(2, "b c", &[vec![0x03], field("text/plain")].concat(), &large);
    assert_eq!(
        [libcoap(&gateway, "", "a"), libcoap(&gateway, "", "b%20c"), libcoap(&gateway, "-b 64", "b%20c")],
        ["1", &large, &large]
    );
    assert!(libcoap(&gateway, "-A cbor", "a").starts_with("4.06"));
    assert_eq!(libcoap(&gateway, "", ".well-known/core"), "</a>;obs;ct=50,</b%20c>;obs;ct=0");

    assert_eq!(gateway.payloads().len(), 2);
    gateway.stop();
    gateway.restart();
    assert_eq!(libcoap(&gateway, "", "a"), "1");
    libcoap(&gateway, "-m delete", "a");
    gateway.restart();
    assert!(libcoap(&gateway, "", "a").starts_with("4.04") && gateway.payloads().len() == 2);
}

#[test]
fn libcoap_observes_commands_large_and_small_in_order() {
    need!("coap-client-notls", "stdbuf");
    let gateway = Gateway::start("");
    let actuator = Process::spawn(&mut command(&format!(
        "stdbuf -o0 coap-client-notls -s 100 coap://127.0.0.1:{}/cmd",
        gateway.port("coap")
    )));
    gateway.wait_for("/broker/subscriptions", 1);
    let commands = ["on;".into(), "x".repeat(3000), "y".repeat(2500), "off;".into()].map(String::into_bytes);
    Client::v3(gateway.port("mqtt")).publish_all("cmd", &commands);
    wait_until("all four", || actuator.stdout() == commands.concat());
}

#[test]
fn observer_that_resets_a_notification_or_deregisters_is_removed() {
    let gateway = Gateway::start("");
    let (socket, mut panel) = (Socket::to(gateway.port("coap")), Client::v3(gateway.port("mqtt")));
    let observe = |id: u16, value: &[u8]| {
        let mut packet = request(GET, id, "cmd", &[(CoapOption::Observe, value)], b"");
        packet.set_token(b"T".into());
        socket.ask(&packet).get_option(CoapOption::Observe).is_some()
    };
    assert!(observe(1, &[]) && observe(2, &[]) && gateway.status()["broker"]["subscriptions"] == 1);
    assert!(!observe(3, &[1]) && gateway.status()["broker"]["subscriptions"] == 0);
    assert!(observe(4, &[]));
    panel.publish("cmd", "1");
    let notification = socket.receive();
    socket.send(&[0x70, 0, notification[2], notification[3]]);
    gateway.wait_for("/broker/subscriptions", 0);
}

#[test]
fn unproved_address_gets_little_until_it_echoes() {
    let gateway = Gateway::start("");
    Client::v3(gateway.port("mqtt")).publish("t", [0; 5000]);
    let (socket, get) = (Socket::to(gateway.port("coap")), request(GET, 1, "t", &[], b"").to_bytes().unwrap());
    socket.send(&get);
    let small = socket.receive();
    assert!(small.len() + 62 <= 3 * (get.len() + 62), "{}", small.len());
    let echo = Packet::from_bytes(&small).unwrap().get_first_option(CoapOption::Unknown(252)).unwrap().clone();
    assert_eq!(socket.ask(&request(GET, 2, "t", &[(CoapOption::Unknown(252), &echo)], b"")).payload.len(), 1024);
}

#[test]
fn dtls_takes_each_devices_own_key_and_goes_on_after_a_wrong_one() {
    need!("coap-client-openssl", "coap-client-gnutls");
    let gateway = Gateway::prepare();
    gateway.write("devices.psk", format!("one:{}\r\ntwo:{}\r\n", hex::encode("first"), hex::encode("second")));
    gateway.write("acl", "pattern write track/%u\n");
    gateway.write("image", [b'7'; 1500]);
    let gateway = gateway.run(&format!(
        "listeners: {{ coaps: {{ url: 'coaps://127.0.0.1:0', psk: devices.psk, acl: acl }} }}\n{TO_FILE}"
    ));
    for (library, user, key, topic, stored) in [
        ("openssl", "one", "second", "one", 0),
        ("gnutls", "nobody", "first", "one", 0),
        ("openssl", "one", "first", "one", 1),
        ("gnutls", "two", "second", "two", 2),
        ("gnutls", "two", "second", "one", 2),
    ] {
        let line = format!(
            "coap-client-{library} -B 10 -m post -f image -u {user} -k {key} coaps://127.0.0.1:{}/track/{topic}",
            gateway.port("coaps")
        );
        output(command(&line).current_dir(gateway.folder()), b"");
        assert_eq!(gateway.payloads(), vec![[b'7'; 1500]; stored], "{line}");
    }
    assert!(gateway.log().contains("compare the device with the psk file"));
}

#[test]
fn sensors_that_are_servers_are_polled_and_observed() {
    need!("coap-server-notls", "coap-client-notls");
    let port = free_port();
    let _sensor = Process::spawn(&mut command(&format!("coap-server-notls -A 127.0.0.1 -p {port}")));
    let set = |value: &str| {
        run(&mut command(&format!("coap-client-notls -m put -e {value} coap://127.0.0.1:{port}/example_data")))
    };
    wait_until("the sensor", || {
        run(&mut command(&format!("coap-client-notls -B 1 coap://127.0.0.1:{port}/"))).contains("libcoap")
    });
    set("1");
    let polled = |path: &str, rest: &str| format!("{{ url: 'coap://127.0.0.1:{port}/{path}', {rest} }}");
    let poll = [
        polled("example_data", "topic: polled, every: 200ms"),
        polled("example_data", "topic: observed, observe: true"),
        polled("none", "topic: x"),
    ];
    let gateway = Gateway::start(&format!(
        "listeners: {{ coap: {{ url: 'coap://127.0.0.1:0', poll: [{}] }} }}\n{TO_FILE}",
        poll.join(", ")
    ));
    let values = |topic: &str| {
        gateway
            .events()
            .iter()
            .filter(|event| event["subject"] == topic)
            .map(|event| event["data"].to_string())
            .collect::<Vec<_>>()
    };
    wait_until("the first values", || values("polled").len() > 1 && values("observed") == ["1"]);
    set("2");
    wait_until("the next", || values("polled").last().unwrap() == "2" && values("observed") == ["1", "2"]);
    assert!(gateway.log().contains("it answered 4.04") && values("x").is_empty());
}
