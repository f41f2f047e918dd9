use lapin::types::AMQPValue;

use super::{awkward_payloads, forwarding};
use crate::{
    contract::{self, Remote},
    need,
    support::{
        Mode, Proxy, available,
        mqtt::{Client, field},
        rabbit::{self, Rabbit},
    },
};

/// `keys` may name the `QUEUE`.
fn plugin(keys: &str, port: fn(&Rabbit) -> u16) -> Option<Remote> {
    let (rabbit, name) = (available(&[rabbit::SERVER]).then(Rabbit::shared)?, rabbit::unique("plugin"));
    let keys = format!("{}, tls: {}", keys.replace("QUEUE", &name), rabbit.tls_block());
    Some(Remote { proxy: Proxy::to(port(&rabbit)), keys, received: Box::new(move || rabbit.messages(&name)) })
}

const STOMP: &str = "url: 'stomps://guest:guest@ADDRESS', destination: /queue/QUEUE";
const AMQP10: &str = "url: 'amqp10s://guest:guest@ADDRESS', address: /queue/QUEUE";

crate::contract!(stomp, plugin(STOMP, |rabbit| rabbit.stomp_tls_port));
crate::contract!(amqp10, plugin(AMQP10, |rabbit| rabbit.tls_port));

#[test]
fn bodies_and_headers_arrive_as_they_were_and_act_on_nothing() {
    need!(rabbit::SERVER);
    let (rabbit, note) = (Rabbit::shared(), "a:b\\c\ndestination:/queue/elsewhere");
    for (url, key, port) in [("stomp", "destination", rabbit.stomp_port), ("amqp10", "address", rabbit.port)] {
        let name = rabbit::unique("bodies");
        let gateway = forwarding(&format!("url: '{url}://guest:guest@127.0.0.1:{port}', {key}: /queue/{name}"));
        let properties = [("note", note), ("origin", "forged"), ("expiration", "0"), ("CC", "x")]
            .map(|(name, value)| [vec![0x26], field(name), field(value)].concat());
        let mut sensor = Client::v5(gateway.port("mqtt"));
        awkward_payloads()
            .iter()
            .for_each(|payload| _ = sensor.publish_with(2, "track/7", &properties.concat(), payload));
        gateway.wait_for("/uplinks/up/delivered", awkward_payloads().len());
        let arrived = rabbit.drain(&name);
        assert!(arrived.iter().map(|message| &message.data).eq(&awkward_payloads()), "{url}");
        let (properties, text) = (&arrived[0].properties, |text: &str| Some(AMQPValue::LongString(text.into())));
        assert_eq!(*properties.delivery_mode(), Some(2), "{url}");
        if url == "stomp" {
            let header = |name: &str| properties.headers().as_ref().unwrap().inner().get(name).cloned();
            assert_eq!(
                ["note", "origin", "topic", "CC"].map(header),
                [text(note), text("km-142"), text("track/7"), None]
            );
        }
    }
}

#[test]
fn wrong_password_and_missing_exchange_keep_the_messages_and_show_their_cause() {
    need!(rabbit::SERVER);
    let rabbit = Rabbit::shared();
    for (keys, words) in [
        (format!("url: 'stomp://guest:wrong@127.0.0.1:{}'", rabbit.stomp_port), "check the login"),
        (
            format!("url: 'stomp://guest:guest@127.0.0.1:{}', destination: /exchange/none/x", rabbit.stomp_port),
            "no exchange",
        ),
        (format!("url: 'amqp10://guest:wrong@127.0.0.1:{}'", rabbit.port), "check the login"),
        (format!("url: 'amqp10://127.0.0.1:{}', address: /exchange/none/x", rabbit.port), "is refused"),
    ] {
        let gateway = forwarding(&keys);
        Client::v3(gateway.port("mqtt")).publish("t", "1");
        gateway.wait_for_error("up", words);
        assert_eq!(gateway.status()["uplinks"]["up"]["queued"], 1);
    }
}

#[test]
fn heart_beats_keep_an_idle_stomp_connection_and_find_a_dead_one() {
    let Some(far) = plugin(&format!("{STOMP}, heartbeat: 1s"), |rabbit| rabbit.stomp_tls_port) else { return };
    let gateway = contract::start(&far, "20s");
    // Long enough for either side to give up on the other.
    std::thread::sleep(std::time::Duration::from_secs(4));
    let log = gateway.log();
    assert!(log.lines().all(|line| !line.contains("WARN") || line.contains("confirms and discards")), "{log}");
    far.proxy.set(Mode::Silent);
    gateway.wait_for_log("heart-beats have stopped");
}

#[test]
fn templates_address_each_message_and_one_that_cannot_be_filled_is_a_dead_letter() {
    need!(rabbit::SERVER);
    let (rabbit, name) = (Rabbit::shared(), rabbit::unique("templates"));
    rabbit.declare_exchange(&name);
    rabbit.bind(&name, "site.*.*");
    let key = "site.{{ levels[1] }}.{{ payload.kind }}";
    for keys in [
        format!("url: 'amqp://127.0.0.1:{}', exchange: {name}, routing_key: '{key}'", rabbit.port),
        format!("url: 'stomp://guest:guest@127.0.0.1:{}', destination: '/exchange/{name}/{key}'", rabbit.stomp_port),
    ] {
        let gateway = forwarding(&keys);
        Client::v3(gateway.port("mqtt")).publish_all("track/7.5", &["{}".into(), r#"{"kind":"a.#/b"}"#.into()]);
        gateway.wait_for("/uplinks/up/queued", 0);
        assert_eq!(
            rabbit.drain(&name).iter().map(|message| message.routing_key.as_str()).collect::<Vec<_>>(),
            ["site.7_5.a___b"]
        );
        assert!(gateway.ask("dead list up").contains("a value that it needs is missing"));
    }
}
