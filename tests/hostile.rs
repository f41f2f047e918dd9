//! Peers that are slow, many or sly, against a gateway with little memory and few files.

use std::{
    io::Write,
    net::{TcpStream, UdpSocket},
    time::Duration,
};

use coap_lite::CoapOption;

use crate::{
    need,
    support::{
        Gateway, PATIENCE, TO_FILE, coap, curl,
        mqtt::{Client, Hello},
        output, read_rest, sn, text, wait_until,
        websocket::Socket,
    },
};

const LISTENERS: &str = "listeners: { mqtt: { url: 'mqtt://127.0.0.1:0' }, web: { url: 'http://127.0.0.1:0' }, \
                         coap: { url: 'coap://127.0.0.1:0' }, sn: { url: 'mqtt-sn://127.0.0.1:0' } }\n";

fn capped(yaml: &str) -> Gateway {
    let mut gateway = Gateway::prepare();
    gateway.wrapper = Some("prlimit --nofile=400 --data=536870912".into());
    gateway.run(yaml)
}

#[track_caller]
fn assert_well(gateway: &Gateway) {
    let before = gateway.payloads().len();
    assert_eq!(Client::v5(gateway.port("mqtt")).publish("well", "1"), Some(0));
    assert!(
        gateway.payloads().len() == before + 1 && gateway.memory("VmHWM") < 150 << 10,
        "{} KiB",
        gateway.memory("VmHWM")
    );
}

#[test]
fn client_that_trickles_its_login_is_dropped_in_time() {
    need!("prlimit");
    let gateway = capped(&format!("limits: {{ connect_time: 500ms }}\n{LISTENERS}{TO_FILE}"));
    for (listener, start) in [("mqtt", &b"\x10\xff\x7f\x00\x04MQTT"[..]), ("web", b"POST /topics/t HTTP/1.1\r\nA: ")] {
        let mut stream = TcpStream::connect(("127.0.0.1", gateway.port(listener))).unwrap();
        stream.write_all(start).unwrap();
        wait_until("the connection to be closed", || stream.write_all(b"a").is_err());
    }
    assert_well(&gateway);
}

#[test]
fn flood_of_connections_locks_nobody_out_and_leaves_the_store_its_files() {
    need!("prlimit");
    let gateway = capped(&format!("{LISTENERS}{TO_FILE}"));
    let mut sensor = Client::v5(gateway.port("mqtt"));
    let idle: Vec<TcpStream> = ["mqtt", "web", "admin"]
        .repeat(250)
        .into_iter()
        .map(|listener| TcpStream::connect(("127.0.0.1", gateway.port(listener))).unwrap())
        .collect();
    assert_well(&gateway);
    let clients: Vec<Client> = std::iter::repeat_with(|| Client::v5(gateway.port("mqtt")))
        .take(400)
        .take_while(|client| client.connack[1] == 0)
        .collect();
    assert!(clients.len() < 400 && gateway.log().contains("limits.connections"));
    // Enough for a new segment, which needs a file.
    sensor.publish_all("t", &vec![vec![b'1'; 1 << 20]; 10]);
    drop((idle, clients));
    wait_until("room", || gateway.status()["listeners"]["mqtt"]["clients"] == 1);
    assert_well(&gateway);
}

#[test]
fn flood_of_dtls_hellos_locks_nobody_out() {
    need!("prlimit", "coap-client-openssl");
    let mut gateway = Gateway::prepare();
    gateway.write("devices.psk", "km-7:736563726574\n");
    gateway.wrapper = Some("prlimit --data=536870912".into());
    let listeners =
        "listeners: { mqtt: { url: 'mqtt://127.0.0.1:0' }, safe: { url: 'coaps://127.0.0.1:0', psk: devices.psk } }";
    let gateway = gateway.run(&format!("limits: {{ handshakes: 100 }}\n{listeners}\n{TO_FILE}"));
    for _ in 0..1000 {
        let hello = waystation_adapters::net::dtls::Session::client(b"x", b"y", std::time::Instant::now())
            .unwrap()
            .poll_transmit()
            .unwrap();
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket
            .set_read_timeout(Some(Duration::from_secs(1)))
            .and_then(|()| socket.send_to(&hello, ("127.0.0.1", gateway.port("safe"))))
            .unwrap();
        assert!(socket.recv(&mut [0; 2048]).unwrap_or(0) <= hello.len(), "the answer is larger than the question");
    }
    let post =
        format!("coap-client-openssl -m post -e 21 -u km-7 -k secret coaps://127.0.0.1:{}/t", gateway.port("safe"));
    output(&mut crate::support::command(&post), b"");
    assert_eq!(gateway.payloads(), [b"21"]);
    assert_well(&gateway);
}

#[test]
fn body_that_inflates_and_json_that_nests_are_refused_or_passed_on_unread() {
    need!("prlimit", "curl");
    let routes = "uplinks: { out: { url: 'file:out.jsonl' } }\nroutes: [{ match: '#', to: out }, { match: '#', when: payload.a > 1, to: out }]";
    let gateway = capped(&format!("{LISTENERS}{routes}"));
    let (mut zeros, url) = (
        flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast()),
        format!("http://127.0.0.1:{}", gateway.port("web")),
    );
    zeros.write_all(&vec![0; 10 << 20]).unwrap();
    // A frame of blocks that each repeat one byte 128 Ki times: a gibibyte in all.
    let zstd = [&b"\x28\xb5\x2f\xfd\x00\x38"[..], &b"\x02\x00\x10\x00".repeat(8191), b"\x03\x00\x10\x00"].concat();
    for (encoding, body) in [("gzip", zeros.finish().unwrap().repeat(60)), ("zstd", zstd)] {
        assert_eq!(
            curl(&format!("--data-binary @- -H Content-Encoding:{encoding} {url}/topics/t"), &body).0,
            413,
            "{encoding}"
        );
    }
    let deep = format!("{}{}", "[".repeat(100_000), "]".repeat(100_000));
    assert_eq!(Client::v5(gateway.port("mqtt")).publish("t", &deep), Some(0));
    assert_eq!(
        curl(
            &format!("--data-binary @- -H Content-Type:application/cloudevents-batch+json {url}/events"),
            deep.as_bytes()
        )
        .0,
        400
    );
    assert_eq!(Socket::json(gateway.port("web")).ask(format!(r#"{{"id":{deep},"publish":"t"}}"#))["status"], 400);
    assert!(gateway.payloads() == [deep.into_bytes()] && gateway.status()["routes"][1]["errors"] == 1);
    assert_well(&gateway);
}

#[test]
fn configuration_whose_aliases_or_depth_explode_is_refused() {
    need!("prlimit");
    let mut gateway = Gateway::prepare();
    gateway.wrapper = Some("prlimit --data=536870912 --cpu=20".into());
    let laughs: String =
        (1..30).map(|level| format!("a{level}: &a{level} [*a{0}, *a{0}, *a{0}, *a{0}]\n", level - 1)).collect();
    let chain: String = (1..50_000).map(|level| format!("a{level}: &a{level} [*a{}]\n", level - 1)).collect();
    for (yaml, words) in [
        (format!("a0: &a0 x\n{laughs}"), "too large"),
        (format!("a0: &a0 x\n{chain}"), "too"),
        ("[".repeat(100_000), ""),
    ] {
        gateway.write("a.yaml", yaml);
        let checked = output(&mut gateway.command("check -c a.yaml"), b"");
        assert!(
            checked.status.code() == Some(1) && text(&checked.stderr).contains(words),
            "{:.300}",
            text(&checked.stderr)
        );
    }
}

#[test]
fn no_side_door_gets_around_the_acl() {
    let gateway = Gateway::prepare();
    gateway.write("site.acl", "topic readwrite open/#\n");
    let closed = LISTENERS
        .replace(":0' }", ":0', acl: site.acl }")
        .replace("{ mqtt:", "{ office: { url: 'mqtt://127.0.0.1:0' }, mqtt:");
    let closed = closed.replace("'http://127.0.0.1:0',", "'http://127.0.0.1:0', trusted: hub,");
    let gateway = gateway.run(&format!("{closed}{TO_FILE}"));
    let (port, mut office) = (gateway.port("mqtt"), Client::v5(gateway.port("office")));
    office.publish_with(3, "secret", &[], "retained");

    Client::connect(port, &Hello { v5: true, will: Some((&[], "secret", "will")), ..Hello::default() }).vanish();
    let mut sly = Client::v5(port);
    assert_eq!(
        [("secret", "named"), ("", "aliased")].map(|(topic, payload)| sly.publish_with(
            2,
            topic,
            &[0x23, 0, 1],
            payload
        )),
        [Some(0x87); 2]
    );
    assert_eq!(sly.publish_with(3, "secret", &[], ""), Some(0x87));
    let radio = sn::Device::open(gateway.port("sn"));
    radio.send(&[&[0x0c, 0x62], b"xy", &[0, 0], b"minus one"]);
    gateway.wait_for("/listeners/sn/refused", 1);
    let observe = coap::request(coap::GET, 1, "secret", &[(CoapOption::Observe, &[])], b"");
    assert!(coap::Socket::to(gateway.port("coap")).code(&observe).starts_with("4.0"));
    let mut page = Socket::json(gateway.port("web"));
    assert_eq!(page.ask(r#"{"subscribe":"secret","session":"s"}"#)["status"], 403);
    assert_eq!(
        page.ask(r#"[{"specversion":"1.0","id":"1","source":"km-9","type":"t","subject":"open/1"}]"#)["status"],
        403
    );

    ["#", "secret", "$share/g/secret", "$share/g/+"].into_iter().for_each(|filter| _ = sly.subscribe(filter, 1));
    page.ask(r##"{"subscribe":"#","session":"s"}"##);
    office.publish("secret", "live");
    office.publish("open/end", "1");
    assert_eq!((sly.take(), &page.receive()["event"]["subject"]), ("1".into(), &"open/end".into()));
    assert_eq!(gateway.payloads(), [&b"retained"[..], b"live", b"1"]);
}

#[test]
fn length_that_is_only_claimed_takes_no_memory() {
    need!("prlimit");
    let gateway = capped(&format!("{LISTENERS}{TO_FILE}"));
    let claim = |_| {
        let mut client = Client::v3(gateway.port("mqtt"));
        client.send(b"\x32\xff\xff\xff\x01\x00\x01t\x00\x01");
        client
    };
    let _claims: Vec<Client> = (0..150).map(claim).collect();
    let mut stream = TcpStream::connect(("127.0.0.1", gateway.port("web"))).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
        .write_all(
            b"POST /topics/t HTTP/1.1\r\nHost: 127.0.0.1\r\nConnection: close\r\nContent-Length: 99999999999\r\n\r\n",
        )
        .unwrap();
    assert!(read_rest(&mut stream).starts_with(b"HTTP/1.1 413"));
    assert_well(&gateway);
}
