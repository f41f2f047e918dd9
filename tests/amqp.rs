//! The AMQP uplink against a real RabbitMQ.

use crate::{
    need,
    support::{
        Gateway, Mode, Proxy, command, mqtt, output,
        rabbit::{Rabbit, SERVER, unique},
        readings, run, text, without_repeats,
    },
};

fn config(url: &str, keys: &str) -> String {
    format!(
        "node: km-142\nuplinks: {{ cloud: {{ url: '{url}', max_backoff: 200ms, {keys} }} }}\nroutes: [{{ match: '#', to: cloud }}]"
    )
}

fn start(rabbit: &Rabbit, keys: &str) -> Gateway {
    Gateway::start(&config(&format!("amqp://127.0.0.1:{}", rabbit.port), keys))
}

#[test]
fn readings_sent_while_the_broker_is_down_arrive_whole_after_kills() {
    need!(SERVER, "mosquitto_pub", "coap-client-notls");
    let (rabbit, name) = (Rabbit::shared(), unique("job"));
    let proxy = Proxy::to(rabbit.tls_port);
    proxy.set(Mode::Down);
    let keys = format!("exchange: {name}, declare: true, queue: {name}, tls: {}", rabbit.tls_block());
    let mut gateway = Gateway::start(&config(&format!("amqps://localhost:{}", proxy.port), &keys));
    let rows = readings(0..1000);

    let mosquitto_pub = format!("mosquitto_pub -h 127.0.0.1 -p {} -q 1 -l -t train/air", gateway.port("mqtt"));
    assert!(output(&mut command(&mosquitto_pub), &rows[..400].join(&b'\n')).status.success());
    gateway.restart();
    for row in &rows[400..450] {
        run(command("coap-client-notls -m post -e")
            .arg(text(row))
            .arg(format!("coap://127.0.0.1:{}/train/air", gateway.port("coap"))));
    }
    for (protocol, part) in [("mqtt", &rows[450..800]), ("coap", &rows[800..])] {
        gateway.restart();
        gateway.write("rows.jsonl", part.join(&b'\n'));
        run(&mut gateway.command(&format!(
            "replay rows.jsonl -t train/air --to {protocol}://127.0.0.1:{}",
            gateway.port(protocol)
        )));
    }
    gateway.restart();
    assert_eq!(gateway.status()["uplinks"]["cloud"]["queued"], 1000);

    proxy.set(Mode::Pass);
    gateway.wait_for("/uplinks/cloud/delivered", 1000);
    assert!(rabbit.drain(&name).into_iter().map(|message| message.data).eq(rows));
}

#[test]
fn message_is_persistent_and_carries_id_origin_topic_and_time() {
    need!(SERVER);
    let (rabbit, name) = (Rabbit::shared(), unique("properties"));
    let gateway = start(&rabbit, &format!("exchange: {name}, declare: true, queue: {name}"));
    let user_property = |name: &str| [vec![0x26], mqtt::field(name), mqtt::field("x")].concat();
    let properties =
        [vec![0x03], mqtt::field("image/tiff"), user_property("unit"), user_property("CC"), user_property("origin")]
            .concat();
    mqtt::Client::v5(gateway.port("mqtt")).publish_with(2, "track/7/image", &properties, [0, 255, 13]);
    gateway.wait_for("/uplinks/cloud/delivered", 1);

    let message = rabbit.drain(&name).remove(0);
    let (properties, headers) = (&message.properties, message.properties.headers().clone().unwrap());
    let header = |name: &str| headers.inner().get(name).map(|value| value.as_long_string().unwrap().to_string());
    assert_eq!((message.routing_key.as_str(), &message.data[..]), ("track.7.image", &[0, 255, 13][..]));
    assert_eq!(
        (*properties.delivery_mode(), properties.content_type().as_ref().unwrap().as_str()),
        (Some(2), "image/tiff")
    );
    assert!(properties.message_id().as_ref().unwrap().as_str().parse::<waystation_store::Id>().is_ok());
    assert_eq!(
        ["origin", "topic", "unit", "CC"].map(header),
        [Some("km-142".into()), Some("track/7/image".into()), Some("x".into()), None]
    );
    assert_eq!(
        header("time").unwrap().parse::<jiff::Timestamp>().unwrap().as_second() as u64,
        properties.timestamp().unwrap()
    );
}

#[test]
fn each_kind_of_exchange_is_declared_with_its_queue_and_binding() {
    need!(SERVER);
    let rabbit = Rabbit::shared();
    for keys in [
        "exchange: NAME, exchange_type: direct, routing_key: k",
        "exchange: NAME, exchange_type: fanout",
        "exchange: NAME, exchange_type: topic, binding_key: 'track.*'",
        "exchange: NAME, exchange_type: headers, binding_headers: { origin: km-142 }",
        "exchange: ''",
    ] {
        let name = unique("declared");
        let gateway = start(&rabbit, &format!("{keys}, declare: true, queue: NAME").replace("NAME", &name));
        mqtt::Client::v3(gateway.port("mqtt")).publish("track/7", keys);
        gateway.wait_for("/uplinks/cloud/delivered", 1);
        assert_eq!(without_repeats(&rabbit.messages(&name)), [keys.as_bytes()]);
    }
}

#[test]
fn uplinks_own_faults_keep_the_messages_and_show_their_cause() {
    need!(SERVER);
    let (rabbit, name) = (Rabbit::shared(), unique("faults"));
    let url = |password: &str| format!("amqp://guest:{password}@127.0.0.1:{}/%2f", rabbit.port);
    let mut gateway = Gateway::start(&config(&url("wrong"), &format!("exchange: {name}")));
    let mut sensor = mqtt::Client::v3(gateway.port("mqtt"));
    for (number, reading) in readings(0..600).iter().enumerate() {
        sensor.publish(if number % 7 == 0 { "unbound" } else { "bound" }, reading);
    }
    gateway.wait_for_error("cloud", "password");
    assert!(!gateway.log().contains("wrong") && !gateway.status().to_string().contains("wrong"));

    gateway.configure(&config(&url("guest"), &format!("exchange: {name}")));
    gateway.reload();
    gateway.wait_for_error("cloud", "does not exist; create it or set declare: true");
    rabbit.declare_exchange(&name);
    gateway.wait_for_error("cloud", "unroutable");
    assert_eq!(gateway.status()["uplinks"]["cloud"]["queued"], 600);

    // Exactly those that come back stay, whichever confirmation their return is attached to.
    rabbit.bind(&name, "bound");
    gateway.wait_for("/uplinks/cloud/queued", 86);
    rabbit.bind(&name, "unbound");
    gateway.wait_for("/uplinks/cloud/queued", 0);
    assert_eq!(without_repeats(&rabbit.messages(&name)).len(), 600);
    assert_eq!(gateway.status()["uplinks"]["cloud"]["dead"], 0);
}

#[test]
fn topic_too_long_for_a_routing_key_is_a_dead_letter() {
    need!(SERVER);
    let (rabbit, name) = (Rabbit::shared(), unique("long"));
    let gateway = start(&rabbit, &format!("exchange: {name}, declare: true, queue: {name}"));
    let mut sensor = mqtt::Client::v3(gateway.port("mqtt"));
    sensor.publish(&"t".repeat(300), "1");
    sensor.publish("t", "2");
    gateway.wait_for("/uplinks/cloud/queued", 0);
    assert!(gateway.ask("dead list cloud").contains("255 bytes"));
    assert_eq!(without_repeats(&rabbit.messages(&name)), [b"2"]);
}

#[test]
fn server_that_the_ca_did_not_sign_is_refused() {
    need!(SERVER);
    let rabbit = Rabbit::shared();
    Gateway::start(&config(&format!("amqps://localhost:{}", rabbit.tls_port), ""))
        .wait_for_error("cloud", "set tls.ca");
}

#[test]
fn blocked_broker_is_shown_as_blocked_and_is_not_timed_out() {
    need!(SERVER);
    let (rabbit, name) = (Rabbit::alone(), unique("blocked"));
    let gateway = start(&rabbit, &format!("exchange: {name}, declare: true, queue: {name}, timeout: 2s"));
    gateway.wait_for("/uplinks/cloud/state", "online");
    rabbit.control("set_vm_memory_high_watermark 0");
    mqtt::Client::v3(gateway.port("mqtt")).publish_all("t", &readings(0..50));
    gateway.wait_for("/uplinks/cloud/state", "blocked");
    crate::support::wait_until("the time-out to pass", || {
        gateway.status()["uplinks"]["cloud"]["oldest_age_s"].as_u64() > Some(3)
    });
    let state = gateway.status()["uplinks"]["cloud"]["state"].clone();
    rabbit.control("set_vm_memory_high_watermark 0.4");
    assert_eq!(state, "blocked");
    gateway.wait_for("/uplinks/cloud/queued", 0);
    gateway.wait_for("/uplinks/cloud/state", "online");
    assert_eq!(without_repeats(&rabbit.messages(&name)), readings(0..50));
}
