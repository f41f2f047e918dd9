use std::collections::HashSet;

use super::{coap, web};
use crate::{
    need,
    support::{
        Gateway, free_port,
        mqtt::Client,
        prosody,
        rabbit::{self, Rabbit},
        readings,
        server::Server,
        wait_until, without_repeats,
    },
};

const COUNT: usize = 1200;
const QUEUES: [&str; 3] = ["amqp", "amqp10", "stomp"];

#[test]
fn backlog_reaches_every_server_beside_a_dead_uplink_though_all_are_killed_under_load() {
    need!(rabbit::SERVER, "prosody", "mosquitto", "coap-server-openssl");
    let mut rabbit = Rabbit::cluster(1).remove(0);
    // Killed, RabbitMQ may forget a queue that it has only just made, with all that it confirmed.
    QUEUES.into_iter().for_each(|queue| rabbit.declare_queue(queue));
    rabbit.control("eval mnesia:sync_log().");
    // Killed, Mosquitto loses what it has acknowledged. So it is its log that shows what it got.
    let mut servers =
        [prosody::start(), Server::mosquitto("mqtt", "log_type debug\nlog_dest stderr"), Server::libcoap()];
    let ([(mut ws_hub, ws), (mut http_hub, http)], [xmpp, mqtt, libcoap]) =
        ([free_port(), free_port()].map(web::hub), &servers);
    let uplinks = [
        ("amqp", format!("url: 'amqp://127.0.0.1:{}', exchange: all, declare: true, queue: amqp", rabbit.port)),
        ("amqp10", format!("url: 'amqp10://127.0.0.1:{}', address: /queue/amqp10", rabbit.port)),
        ("stomp", format!("url: 'stomp://guest:guest@127.0.0.1:{}', destination: /queue/stomp", rabbit.stomp_port)),
        ("xmpp", format!("url: 'xmpp://127.0.0.1:{}', to: cloud@localhost, {}", xmpp.ports[0], prosody::login(xmpp))),
        ("mqtt", format!("url: 'mqtts://127.0.0.1:{}', tls: {}", mqtt.ports[1], mqtt.tls_block())),
        ("coap", format!("url: 'coaps://127.0.0.1:{}', method: put, timeout: 3s, {}", libcoap.ports[1], coap::PSK)),
        ("ws", format!("url: 'wss://127.0.0.1:{}/ws', {ws}", ws_hub.port("web"))),
        ("http", format!("url: 'https://127.0.0.1:{}/events', batch: 100, {http}", http_hub.port("web"))),
    ];
    let names = uplinks.each_ref().map(|(name, _)| *name);
    let config = |keys: &dyn Fn(&str) -> String| {
        let all: String =
            uplinks.iter().map(|(name, own)| format!("  {name}: {{ {}, max_backoff: 300ms }}\n", keys(own))).collect();
        format!(
            "uplinks:\n{all}  dead: {{ url: 'http://127.0.0.1:{}' }}\nroutes: [{{ match: '#', to: [dead, {}] }}]",
            free_port(),
            names.join(", ")
        )
    };
    let mut gateway = Gateway::start(&config(&|own| format!("{own}, min_priority: high")));
    let mut sensor = Client::v3(gateway.port("mqtt"));
    (0..).zip(readings(0..COUNT)).for_each(|(n, reading)| _ = sensor.publish(&format!("track/{n}"), reading));

    gateway.configure(&config(&|own| format!("{own}, max_messages_per_s: 200")));
    gateway.reload();
    let delivered = |gateway: &Gateway| {
        let status = gateway.status();
        names.map(|name| status["uplinks"][name]["delivered"].as_u64().unwrap() as usize)
    };
    wait_until("all to be under way", || delivered(&gateway).iter().all(|count| *count > 50));
    rabbit.kill();
    servers.iter_mut().for_each(Server::kill);
    [&mut ws_hub, &mut http_hub].into_iter().for_each(Gateway::kill);
    let before_the_kill = delivered(&gateway);
    assert!(before_the_kill.iter().all(|count| *count < COUNT));
    servers.iter_mut().for_each(Server::start);
    [&mut ws_hub, &mut http_hub].into_iter().for_each(Gateway::restart);
    rabbit.start();
    wait_until("all to be done", || delivered(&gateway) == [COUNT; 8]);

    let [xmpp, mqtt, libcoap] = &servers;
    let queues = QUEUES.map(|queue| (queue, rabbit.messages(queue)));
    let others = [
        ("xmpp", prosody::Client::log_in(xmpp, "cloud").messages()),
        ("coap", coap::requests(libcoap)),
        ("ws", web::arrivals(&ws_hub)),
        ("http", web::arrivals(&http_hub)),
    ];
    for (name, arrived) in queues.into_iter().chain(others) {
        let (sent, arrived) = (readings(0..COUNT), without_repeats(&arrived));
        assert!(
            arrived == sent,
            "{name} has {}, and first differs at {:?}; {names:?} had confirmed {before_the_kill:?} at the kill\n{}",
            arrived.len(),
            sent.iter().zip(&arrived).position(|(sent, arrived)| sent != arrived),
            rabbit.log()
        );
    }
    let log = mqtt.output();
    let topics: HashSet<&str> = log
        .lines()
        .filter(|line| line.contains("Received PUBLISH"))
        .filter_map(|line| line.split('\'').nth(1))
        .collect();
    assert_eq!((topics.len(), &gateway.status()["uplinks"]["dead"]["queued"]), (COUNT, &COUNT.into()));
}
