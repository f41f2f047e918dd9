use super::forwarding;
use crate::{
    contract::{self, Remote},
    need,
    support::{
        Gateway, Mode, Proxy, available, command,
        mqtt::{Client, Hello},
        readings, run,
        server::Server,
        text, wait_until,
    },
};

const KEEPER: Hello =
    Hello { v5: false, id: "keeper", persistent: true, keep_alive: 0, properties: &[], will: None, login: None };

/// A session keeps what arrives. MQTT 3.1.1 carries no id, so the payload stands for it.
fn broker(keys: &str, protocol: &str) -> Option<Remote> {
    let server = available(&["mosquitto"])
        .then(|| Server::mosquitto(protocol, "max_packet_size 100000\nmax_inflight_messages 7"))?;
    let port = server.ports[0];
    Client::connect(port, &KEEPER).subscribe("track/#", 1);
    let (proxy, keys) = (Proxy::to(server.ports[1]), format!("{keys}, tls: {}", server.tls_block()));
    let received = move || {
        let _alive = &server;
        Client::v3(port).publish("track/end", "end");
        let mut keeper = Client::connect(port, &KEEPER);
        std::iter::repeat_with(|| keeper.take())
            .take_while(|text| text != "end")
            .map(|text| (text.clone(), text.into()))
            .collect()
    };
    Some(Remote { proxy, keys, received: Box::new(received) })
}

crate::contract!(version_5, broker("url: 'mqtts://ADDRESS'", "mqtt"));
crate::contract!(version_3, broker("url: 'mqtts://ADDRESS', version: 3.1.1", "mqtt"));
crate::contract!(over_websocket, broker("url: 'mqtt+wss://ADDRESS/mqtt'", "websockets"));

#[test]
fn broker_that_keeps_hanging_up_on_everything_costs_no_message() {
    let Some(far) = broker("url: 'mqtts://ADDRESS', version: 3.1.1", "mqtt") else { return };
    let gateway = contract::start(&far, "20s");
    far.proxy.set(Mode::CutAfter(3000));
    contract::publish(&gateway, &[vec![vec![b'x'; 4000]], readings(10..20)].concat());
    wait_until("many cuts", || far.proxy.cuts() >= 18);
    far.proxy.set(Mode::Pass);
    gateway.wait_for("/uplinks/up/delivered", 21);
    assert_eq!(gateway.status()["uplinks"]["up"]["dead"], 0);
}

#[test]
fn prefixes_retain_stamps_and_the_state_topic_show_at_the_broker() {
    need!("mosquitto", "mosquitto_sub");
    let server = Server::mosquitto("mqtt", "");
    let port = server.ports[0];
    let mut gateway = forwarding(&format!(
        "url: 'mqtt://127.0.0.1:{port}', local_prefix: track/, remote_prefix: line/3/, state_topic: state"
    ));
    Client::v3(gateway.port("mqtt")).publish_with(3, "track/7", &[], "kept");
    gateway.wait_for("/uplinks/up/delivered", 1);
    let retained = |topic: &str| {
        run(&mut command(&format!("mosquitto_sub -h 127.0.0.1 -p {port} -V 5 -C 1 -W 20 -t {topic} -F %t,%r,%p,%P")))
    };
    let message = retained("line/#");
    assert!(message.starts_with("line/3/7,1,kept,message_id:") && message.contains("origin:km-142"), "{message}");
    assert_eq!(retained("state"), "state,1,1,\n");
    gateway.kill();
    wait_until("the will", || retained("state") == "state,1,0,\n");
}

#[test]
fn topic_that_the_brokers_acl_forbids_is_the_uplinks_fault() {
    need!("mosquitto");
    let acl = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&acl, "topic readwrite allowed\n").unwrap();
    let server = Server::mosquitto("mqtt", &format!("acl_file {}", text(acl.path().as_os_str().as_encoded_bytes())));
    let gateway = forwarding(&format!("url: 'mqtt://127.0.0.1:{}'", server.ports[0]));
    Client::v3(gateway.port("mqtt")).publish("forbidden", "1");
    gateway.wait_for_error("up", "not authorized");
    assert_eq!(gateway.status()["uplinks"]["up"]["queued"], 1);
}

#[test]
fn broker_that_grants_a_shorter_session_is_warned_of() {
    let broker = Gateway::start("limits: { session_expiry: 1h }");
    let gateway = forwarding(&format!("url: 'mqtt://127.0.0.1:{}', subscribe: commands/#", broker.port("mqtt")));
    gateway.wait_for_log("keeps our session for only 3600 s");
}
