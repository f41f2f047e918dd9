//! Requirements of the standards on what we send.

use coap_lite::CoapOption;
use serde_json::json;

use crate::{
    need,
    support::{
        Gateway, TO_FILE,
        coap::{GET, POST, Socket, request},
        command, curl,
        mqtt::{Client, Hello, field, packet},
        run,
    },
};

#[test]
fn no_packet_is_larger_than_the_clients_maximum() {
    let gateway = Gateway::start("");
    let open = |id, most: u8| {
        let mut client = Client::open(gateway.port("mqtt"), true);
        client.send(&Hello { v5: true, id, properties: &[0x27, 0, 0, 0, most], ..Hello::default() }.bytes());
        client
    };
    assert_eq!(open("a", 4).read(), None);
    assert_eq!(open("", 10).expect(0x20), [0, 0x95, 0]);
    let mut small = open("b", 10);
    assert_eq!((small.expect(0x20), small.subscribe("t", 1)), (vec![0, 0, 0], 1));
    small.send(&packet(0x82, &[&[0, 2, 0], &[field("t"), vec![0]].concat().repeat(6)]));
    assert_eq!(small.expect(0xe0)[0], 0x95);
}

#[test]
fn payload_format_of_zero_is_passed_on_and_shows_nowhere_else() {
    let gateway = Gateway::start(TO_FILE);
    let mut reader = Client::v5(gateway.port("mqtt"));
    reader.subscribe("t", 0);
    let mut sensor =
        Client::connect(gateway.port("mqtt"), &Hello { v5: true, will: Some((&[1, 0], "t", "2")), ..Hello::default() });
    sensor.publish_with(2, "t", &[1, 0], "1");
    sensor.vanish();
    assert_eq!([reader.receive().properties, reader.receive().properties], [[1, 0], [1, 0]]);
    assert!(!gateway.events()[0].to_string().contains("format") && !gateway.log().contains("control character"));
}

#[test]
fn wrong_acknowledgement_closes_the_connection() {
    let gateway = Gateway::start("");
    for (qos, wrong) in [(1, 0x50), (1, 0x70), (2, 0x40), (2, 0x70)] {
        let mut reader = Client::v5(gateway.port("mqtt"));
        reader.subscribe("t", qos);
        Client::v5(gateway.port("mqtt")).publish_with(4, "t", &[], "1");
        let id = reader.receive().id;
        reader.ack(wrong, id);
        assert_eq!(reader.expect(0xe0)[0], 0x82);
    }
}

#[test]
fn observation_ends_when_its_resource_is_deleted_or_changes_format() {
    let gateway = Gateway::start("");
    let sensor = Socket::to(gateway.port("coap"));
    let post = |id, format: u8| request(POST, id, "t", &[(CoapOption::ContentFormat, &[format])], b"1");
    for (id, change, code) in [(10, post(11, 60), "4.06"), (20, request(4, 21, "t", &[], b""), "4.04")] {
        let observer = Socket::to(gateway.port("coap"));
        sensor.ask(&post(id, 50));
        assert_eq!(observer.code(&request(GET, 1, "t", &[(CoapOption::Observe, &[])], b"")), "2.05");
        sensor.ask(&change);
        let last = observer.packet();
        assert_eq!((last.header.get_code().as_str(), last.get_option(CoapOption::Observe)), (code, None));
        gateway.wait_for("/listeners/coap/clients", 0);
    }
}

#[test]
fn cloud_event_leaves_as_it_came() {
    need!("curl");
    let gateway = Gateway::start(&format!("listeners: {{ web: {{ url: 'http://127.0.0.1:0' }} }}\n{TO_FILE}"));
    let url = format!("http://127.0.0.1:{}/events", gateway.port("web"));
    let mut event = json!({
        "specversion": "1.0", "id": "1", "source": "s", "subject": "t", "type": "k",
        "time": "2027-01-05T06:00:00.123456789012Z", "axles": -8, "late": true, "serial": "8",
    });
    assert_eq!(curl(&format!("--data-binary @- {url}"), event.to_string().as_bytes()).0, 200);
    let headers = ["specversion: 1.0", "id: 2", "source: s", "subject: t", "type: k", r#"note: "a \"b\" %C3%A9""#];
    let mut post = command(&format!("curl --fail --silent --noproxy * --data a=1 {url}"));
    run(post.args(headers.iter().flat_map(|header| ["-H".into(), format!("ce-{header}")])));

    let events = gateway.events();
    event["time"] = "2027-01-05T06:00:00.123Z".into();
    assert_eq!(events[0], event);
    assert_eq!([&events[1]["note"], &events[1]["datacontenttype"]], ["a \"b\" é", "application/x-www-form-urlencoded"]);
}
