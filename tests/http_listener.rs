//! The HTTP listener, CloudEvents in, and `/ws`.

use std::io::Write;

use serde_json::{Value, json};

use crate::{
    need,
    support::{
        Gateway, TO_FILE, curl, free_port, http,
        mqtt::{Client, field},
        readings,
        websocket::Socket,
    },
};

fn start(keys: &str, rest: &str) -> (Gateway, String) {
    let listeners = format!(
        "listeners: {{ mqtt: {{ url: 'mqtt://127.0.0.1:0' }}, web: {{ url: 'http://127.0.0.1:{}', {keys} }} }}\n",
        free_port()
    );
    let gateway = Gateway::start(&format!("{listeners}{rest}"));
    let url = format!("http://127.0.0.1:{}", gateway.port("web"));
    (gateway, url)
}

fn event(id: &str, source: &str) -> Value {
    json!({ "specversion": "1.0", "id": id, "source": source, "type": "t", "subject": "a", "time": "2020-02-03T05:05:06.789+01:00", "data": [1] })
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
    encoder.write_all(bytes).and_then(|()| encoder.finish()).unwrap()
}

#[test]
fn topics_are_posted_read_and_cleared_over_both_versions_of_http() {
    need!("curl");
    let (gateway, url) = start("", &format!("limits: {{ message_size: 1KiB }}\n{TO_FILE}"));
    for version in ["--http1.1", "--http2-prior-knowledge"] {
        assert_eq!(curl(&format!("{version} {url}/topics/a/b"), b"").0, 404);
        assert_eq!(
            curl(&format!("{version} -H Content-Type:text/html -d <script> {url}/topics/a/b?retain"), b"").0,
            200
        );
        let (status, shown) = curl(&format!("{version} -i {url}/topics/a/b"), b"");
        assert!(
            status == 200 && shown.ends_with("<script>") && shown.contains("text/html") && shown.contains("sandbox"),
            "{shown}"
        );
        assert_eq!(curl(&format!("{version} -X DELETE {url}/topics/a/b"), b"").0, 204);
    }
    for (arguments, body, status) in
        [("a/%23", vec![1], 400), ("a", vec![0; 1025], 413), ("a -H Transfer-Encoding:chunked", vec![0; 1025], 413)]
    {
        assert_eq!(curl(&format!("--data-binary @- {url}/topics/{arguments}"), &body).0, status);
    }
    assert_eq!(
        curl(&format!("--data-binary @- -H Content-Encoding:gzip {url}/topics/a"), &gzip(&vec![0; 20 << 20])).0,
        413
    );
    assert_eq!(gateway.payloads().len(), 2);
}

#[test]
fn cloudevents_keep_id_source_and_time_and_repeats_are_dropped_across_a_crash() {
    need!("curl");
    let (mut gateway, url) = start("", TO_FILE);
    let post = |headers: &str, body: &[u8]| {
        curl(&format!("--data-binary @- -H {} {url}/events", headers.replace(' ', " -H ")), body)
    };
    let binary = "ce-specversion:1.0 ce-id:1 ce-source:km%201 ce-type:t ce-subject:a ce-time:2020-02-03T04:05:06.789Z ce-unit:bar Content-Type:text/plain";
    let (structured, batched) = (
        "Content-Type:application/cloudevents+json",
        "Content-Type:application/cloudevents-batch+json Content-Encoding:gzip",
    );
    assert_eq!(post(binary, b"one").0, 200);
    assert_eq!(post(structured, event("2", "km 1").to_string().as_bytes()).0, 200);
    gateway.events();
    gateway.stop();
    gateway.restart();
    assert_eq!(post(structured, event("3", "km 1").to_string().as_bytes()).0, 200);
    gateway.restart();

    let batch =
        json!([event("1", "km 1"), event("2", "km 1"), event("3", "km 1"), event("1", "km 2"), event("1", "km 2")]);
    assert_eq!(
        post(batched, &gzip(batch.to_string().as_bytes())),
        (200, r#"{"accepted":1,"duplicates":4,"unrouted":0}"#.into())
    );
    let (status, reason) = post(batched, &gzip(json!([event("9", "km 1"), { "id": "10" }]).to_string().as_bytes()));
    assert!(status == 400 && reason.contains("specversion"));

    let mut events = gateway.events();
    events.dedup();
    let named = |event: &Value| format!("{}/{}", event["source"].as_str().unwrap(), event["id"].as_str().unwrap());
    assert_eq!(events.iter().map(named).collect::<Vec<_>>(), ["km 1/1", "km 1/2", "km 1/3", "km 2/1"]);
    assert!(
        events.iter().all(|event| event["time"] == "2020-02-03T04:05:06.789Z" && event["type"] == "t")
            && events[0]["unit"] == "bar"
    );
}

#[test]
fn hub_passes_on_once_and_unchanged_what_reaches_it_by_two_ways() {
    let (hub, url) = start("tokens: { trains: s3cret }, trusted: trains", TO_FILE);
    let uplink = |keys: &str| format!("{{ url: '{url}/events', headers: {{ Authorization: Bearer s3cret }}, {keys} }}");
    let uplinks = format!("one: {}, other: {}, out:", uplink(""), uplink("batch: 50, compress: zstd"));
    let train = Gateway::start(&TO_FILE.replace("out:", &uplinks).replace("to: out", "to: [one, other, out]"));
    let awkward = [&b"\xff\0"[..], b"", b"null", b" 1", b"\"text\"", b"{\n}"].map(Vec::from);
    let mut sensor = Client::v5(train.port("mqtt"));
    sensor.publish_all("track/ü 7", &[&awkward[..], &readings(0..200)].concat());
    sensor.publish_with(2, "t", &[vec![0x03], field("text/plain")].concat(), "\"quoted\"");
    ["one", "other"].iter().for_each(|uplink| train.wait_for(&format!("/uplinks/{uplink}/delivered"), 207));

    assert_eq!(hub.payloads(), train.payloads());
    let names = |events: Vec<Value>| {
        events
            .iter()
            .map(|event| ["id", "source", "subject", "time"].map(|name| event[name].clone()))
            .collect::<Vec<_>>()
    };
    assert_eq!(names(hub.events()), names(train.events()));
    assert_eq!(hub.status()["broker"]["duplicates"], 207);
}

#[test]
fn only_a_trusted_peer_asserts_another_origin() {
    need!("curl");
    let (gateway, url) = start("tokens: { ann: a, relay: r }, trusted: relay, anonymous: true", TO_FILE);
    let post = |login: &str, source: &str| {
        curl(
            &format!("--data-binary @- {login} {url}/events"),
            event("00000000000000ab-1", source).to_string().as_bytes(),
        )
    };
    assert_eq!(
        [
            post("", "km 1").0,
            post("-u relay:", "km 1").0,
            post("--oauth2-bearer a", "km 1").0,
            post("--oauth2-bearer x", "x").0
        ],
        [403, 403, 403, 401]
    );
    assert!(gateway.log().contains("`trusted` list"));
    // Under its own name it may, and its choice of id takes nothing from the station that has that id.
    assert_eq!([post("--oauth2-bearer a", "ann").0, post("--oauth2-bearer r", "km 1").0], [200, 200]);
    assert_eq!(gateway.events().len(), 2);
}

#[test]
fn ws_publishes_with_acknowledgement_and_subscribes() {
    let (gateway, _) = start("", TO_FILE);
    let (mut reader, mut writer) = (Socket::json(gateway.port("web")), Socket::json(gateway.port("web")));
    assert_eq!(
        writer.ask(r#"{"id": "r", "publish": "a/b", "data": {"x": 1.50}, "retain": true}"#),
        json!({ "ack": ["r"] })
    );
    assert_eq!(reader.ask(json!({ "id": 1, "subscribe": "a/+" })), json!({ "ack": [1] }));
    assert_eq!(reader.receive()["event"]["subject"], "a/b");
    assert_eq!(reader.ask(json!({ "id": 2, "unsubscribe": "a/+" })), json!({ "ack": [2] }));
    assert_eq!(writer.ask(json!([event("7", "km 1")])), json!({ "ack": ["7"] }));
    assert_eq!(writer.ask(json!({ "id": 3, "publish": "a/b", "text": "plain" })), json!({ "ack": [3] }));
    for bad in [
        "nonsense",
        r#"{"id":4}"#,
        r#"{"id":4,"publish":"a/#"}"#,
        r#"{"id":4,"subscribe":"a/#/b"}"#,
        r#"{"id":4,"pubish":"a"}"#,
        "[1]",
    ] {
        let answer = reader.ask(bad);
        assert!(
            answer["status"] == 400
                && answer["error"].is_string()
                && (answer["nack"] == json!([4])) == bad.contains('4'),
            "{bad}: {answer}"
        );
    }
    assert_eq!(gateway.payloads(), [&b"{\"x\": 1.50}"[..], b"[1]", b"plain"]);
}

#[test]
fn any_page_may_use_any_path_of_an_mqtt_only_listener_with_logins() {
    let gateway = Gateway::prepare();
    assert!(crate::support::output(&mut gateway.command("passwd logins probe"), b"sesame\n").status.success());
    let gateway = gateway.run("listeners: { web: { url: 'http://127.0.0.1:0', mqtt_only: true, passwords: logins } }");
    assert_eq!(Socket::open(gateway.port("web"), "/ws", &[("Origin", "https://panel.example.org")]).err(), None);
}

#[test]
fn another_sites_page_is_refused_unless_it_is_listed() {
    let (gateway, url) = start("origins: 'https://panel.example.org/'", "");
    let open = |origin: &str| Socket::open(gateway.port("web"), "/ws", &[("Origin", origin)]).err();
    assert_eq!(
        [open("https://elsewhere.example.org"), open("https://panel.example.org"), open(&url)],
        [Some(403), None, None]
    );
    assert_eq!(
        Socket::open(gateway.port("web"), "/mqtt", &[("Origin", "https://elsewhere.example.org")]).err(),
        Some(403)
    );
    assert_eq!(http::send(gateway.port("web"), "POST /topics/a HTTP/1.1\r\nOrigin: null").0, 403);
}

#[test]
fn full_store_and_too_many_connections_are_503() {
    need!("curl");
    let (gateway, url) = start("", "store: { max_size: 64KiB }\nlimits: { connections: 3 }");
    let refusal = (0..30)
        .map(|n| curl(&format!("-i --data-binary @- {url}/topics/{n}?retain"), &[0; 5000]))
        .find(|(status, _)| *status != 200)
        .unwrap();
    assert!(
        refusal.0 == 503 && refusal.1.contains("Retry-After: 5") && refusal.1.contains("the store is full"),
        "{refusal:?}"
    );
    gateway.wait_for("/broker/connections", 0);
    let _all = [(); 3].map(|()| Client::v3(gateway.port("mqtt")));
    assert_eq!(curl(&format!("{url}/topics/0"), b"").0, 503);
}

#[test]
fn device_that_posts_and_hangs_up_loses_nothing() {
    let (gateway, _) = start("", TO_FILE);
    for _ in 0..20 {
        let mut device = std::net::TcpStream::connect(("127.0.0.1", gateway.port("web"))).unwrap();
        device.write_all(b"POST /topics/t HTTP/1.0\r\nContent-Length: 2\r\n\r\n21").unwrap();
    }
    gateway.wait_for("/uplinks/out/delivered", 20);
}
