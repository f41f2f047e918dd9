//! All listeners share one topic space.

use base64::{Engine, prelude::BASE64_STANDARD as BASE64};
use serde_json::json;

use crate::{
    need,
    support::{
        Gateway, Process, TO_FILE, command, curl, http, make_certs,
        mqtt::{Hello, field, packet},
        output, payload_of,
        rabbit::{Rabbit, SERVER, unique},
        run, sn, text, wait_until,
        websocket::Socket,
        without_repeats,
    },
};

const LISTENERS: &str = "listeners:
  mqtt: { url: 'mqtt://127.0.0.1:0' }
  mqtts: { url: 'mqtts://127.0.0.1:0', tls: { cert: certs/localhost.pem, key: certs/localhost.key } }
  sn: { url: 'mqtt-sn://127.0.0.1:0' }
  coap: { url: 'coap://127.0.0.1:0' }
  coaps: { url: 'coaps://127.0.0.1:0', psk: devices.psk }
  http: { url: 'http://127.0.0.1:0' }
  https: { url: 'https://127.0.0.1:0', tls: { cert: certs/localhost.pem, key: certs/localhost.key } }
";
const WAYS_IN: [&str; 9] = ["mqtt", "mqtts", "mqtt-ws", "sn", "coap", "coaps", "http", "https", "ws"];

/// Neither JSON nor UTF-8.
fn payload(way: &str) -> Vec<u8> {
    [b"<\xff\0", way.as_bytes(), b">"].concat()
}

fn mqtt_over_websocket(port: u16, then: &[u8]) -> Socket {
    let mut socket = Socket::mqtt(port);
    // One packet over two frames.
    Hello::default().bytes().chunks(9).for_each(|part| socket.send_bytes(part));
    assert_eq!(socket.receive_bytes(), [0x20, 2, 0, 0]);
    socket.send_bytes(then);
    assert!(matches!(socket.receive_bytes()[0], 0x40 | 0x90));
    socket
}

#[test]
fn what_comes_in_over_any_protocol_goes_out_over_every_other() {
    need!("mosquitto_pub", "mosquitto_sub", "coap-client-openssl", "curl", "stdbuf", SERVER);
    let (rabbit, queue, server, gateway) =
        (Rabbit::shared(), unique("all"), http::Server::start(|_| "200 OK"), Gateway::prepare());
    let ca = make_certs(gateway.folder()).join("ca.pem").display().to_string();
    gateway.write("devices.psk", format!("lamp:{}\n", hex::encode("secret")));
    let uplinks = format!(
        "amqp: {{ url: 'amqp://127.0.0.1:{}', exchange: {queue}, declare: true, queue: {queue} }}, web: {{ url: 'http://127.0.0.1:{}' }}, out:",
        rabbit.port, server.port
    );
    let gateway = gateway
        .run(&format!("{LISTENERS}{}", TO_FILE.replace("out:", &uplinks).replace("to: out", "to: [out, amqp, web]")));
    let port = |listener: &str| gateway.port(listener);
    let (mqtt, mqtts) = (
        format!("-h 127.0.0.1 -p {} -t a/b -q 1", port("mqtt")),
        format!("-h localhost -p {} --cafile {ca} -t a/b -q 2 -V 5", port("mqtts")),
    );
    let (coap, coaps) = (
        format!("coap://127.0.0.1:{}/a/b", port("coap")),
        format!("-u lamp -k secret coaps://127.0.0.1:{}/a/b", port("coaps")),
    );
    let (http, https) = (
        format!("http://127.0.0.1:{}/topics/a", port("http")),
        format!("--cacert {ca} --http2 https://localhost:{}/topics/a", port("https")),
    );

    let follow = |line: String| Process::spawn(&mut command(&format!("stdbuf -o0 {line}")));
    let raw = [
        format!("mosquitto_sub -N {mqtt}"),
        format!("mosquitto_sub -N {mqtts}"),
        format!("coap-client-notls -s 100 {coap}"),
        format!("coap-client-openssl -s 100 {coaps}"),
    ]
    .map(follow);
    let streams = [&http, &https].map(|url| follow(format!("curl -sN --noproxy * {url}/%23")));
    let (radio, mut browser) = (sn::Device::connect(port("sn"), sn::CLEAN, "radio"), Socket::json(port("http")));
    radio.subscribe(sn::QOS1, "a/+");
    assert_eq!(browser.ask(json!({ "id": 1, "subscribe": "a/#" })), json!({ "ack": [1] }));
    let mut tunnelled = mqtt_over_websocket(port("http"), &packet(0x82, &[&[0, 1], &field("a/b"), &[0]]));
    gateway.wait_for("/broker/subscriptions", 9);

    for way in WAYS_IN {
        let (body, file) = (payload(way), gateway.path("payload").display().to_string());
        gateway.write("payload", &body);
        match way {
            "mqtt" => drop(run(&mut command(&format!("mosquitto_pub {mqtt} -f {file}")))),
            "mqtts" => drop(run(&mut command(&format!("mosquitto_pub {mqtts} -f {file}")))),
            "mqtt-ws" => drop(mqtt_over_websocket(port("http"), &packet(0x32, &[&field("a/b"), &[0, 1], &body]))),
            "sn" => assert_eq!(sn::Device::connect(port("sn"), sn::CLEAN, "gauge").publish("a/b", &body), 0),
            "coap" => drop(run(&mut command(&format!("coap-client-notls -m post -f {file} {coap}")))),
            "coaps" => drop(run(&mut command(&format!("coap-client-openssl -m put -f {file} {coaps}")))),
            "http" => assert_eq!(curl(&format!("--data-binary @{file} {http}/b"), b"").0, 200),
            "https" => assert_eq!(curl(&format!("--data-binary @{file} {https}/b"), b"").0, 200),
            _ => assert_eq!(
                Socket::json(port("http")).ask(json!({ "publish": "a/b", "data_base64": BASE64.encode(&body) })),
                json!({ "ack": [null] })
            ),
        }
        assert_eq!(radio.take(), body, "{way} to MQTT-SN");
        assert_eq!(payload_of(&browser.receive()["event"].to_string()), body, "{way} to /ws");
        assert!(tunnelled.receive_bytes().ends_with(&body), "{way} to MQTT over WebSocket");
        assert_eq!(http::get(port("http"), "/topics/a/b").1, body, "{way} to an HTTP GET");
        assert!(
            output(&mut command(&format!("coap-client-notls {coap}")), b"").stdout.starts_with(&body),
            "{way} to a CoAP GET"
        );
    }

    let all = WAYS_IN.map(payload);
    for (number, client) in raw.iter().enumerate() {
        wait_until(&format!("subscriber {number}"), || {
            client.stdout().into_iter().filter(|byte| *byte != b'\n').eq(all.concat())
        });
    }
    for stream in &streams {
        wait_until("server-sent events", || {
            text(&stream.stdout())
                .split("\n\n")
                .filter_map(|event| event.strip_prefix("data: "))
                .map(payload_of)
                .eq(all.clone())
        });
    }
    ["amqp", "web"].iter().for_each(|uplink| gateway.wait_for(&format!("/uplinks/{uplink}/delivered"), all.len()));
    for delivered in
        [gateway.payloads(), without_repeats(&rabbit.messages(&queue)), without_repeats(&server.messages())]
    {
        assert_eq!(delivered, all);
    }
    let devices = gateway.ask("devices");
    for (name, protocol, state) in
        [("radio", "mqtt-sn", "online"), ("lamp", "coap", "online"), ("127.0.0.1", "ws", "online")]
    {
        assert!(
            devices.lines().any(|line| line.split_whitespace().take(2).eq([name, protocol]) && line.contains(state)),
            "{devices}"
        );
    }
}
