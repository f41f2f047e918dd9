//! A station, two trains and a hub, each on a disk of its own, the hub's servers, and a relay on every link.

use std::{collections::BTreeMap, path::Path};

use super::{faults::Lasting, sensors::Ports};
use crate::{
    contract::Messages,
    support::{
        Gateway, Proxy, UdpProxy, available,
        disk::Disk,
        free_port, http, id_of,
        mqtt::{Client, Hello},
        payload_of, prosody,
        rabbit::{self, Rabbit},
        server::Server,
        text, wait_until,
    },
    uplinks::coap,
};

const KEEPER: Hello =
    Hello { v5: false, id: "keeper", persistent: true, keep_alive: 0, properties: &[], will: None, login: None };
/// Longer than any run and far shorter than a step of the clock, which must expire nothing.
const TTL: &str = "ttl: 1d";
const LOGIN: &str = "headers: { Authorization: Bearer 0123456789abcdef }, batch: 100";
const FAR_ENDS: [&str; 8] = ["out", "http", "amqp", "amqp10", "stomp", "mqtt", "xmpp", "coap"];

pub struct Node {
    pub name: &'static str,
    pub gateway: Gateway,
    pub disk: Disk,
}

pub struct Line {
    pub lasting: Vec<(usize, Lasting)>,
    pub nodes: [Node; 4],
    /// The first is that of the train which is at the station.
    pub train_ports: [u16; 2],
    pub listeners: Ports,
    pub links: Vec<(&'static str, Proxy)>,
    pub radios: Vec<(&'static str, UdpProxy)>,
    /// Prosody and libcoap, which keep what they have confirmed when they are killed.
    pub servers: [Server; 2],
    mosquitto: Server,
    web: http::Server,
    queues: String,
}

impl Node {
    /// libfaketime gives it the clock that its file `clock` says.
    fn start(name: &'static str, yaml: &str) -> Option<Self> {
        let (disk, mut gateway) = (Disk::new(48)?, Gateway::prepare());
        let folders = std::fs::read_dir("/usr/lib").unwrap().map(|entry| entry.unwrap().path());
        let library =
            folders.map(|folder| folder.join("faketime/libfaketimeMT.so.1")).find(|path| Path::exists(path)).unwrap();
        gateway.write("clock", "+0");
        gateway.wrapper = Some(format!(
            "env LD_PRELOAD={} FAKETIME_TIMESTAMP_FILE={} FAKETIME_CACHE_DURATION=1 FAKETIME_DONT_FAKE_MONOTONIC=1",
            library.display(),
            gateway.path("clock").display()
        ));
        let store = format!("store: {{ path: '{}/store', max_size: 16MiB }}", disk.mount_point.display());
        Some(Self { name, gateway: gateway.run(&format!("node: {name}\n{store}\n{yaml}")), disk })
    }
}

impl Line {
    pub fn start() -> Option<Self> {
        available(&["root", "strace", "faketime", rabbit::SERVER, "prosody", "mosquitto", "coap-server-openssl"])
            .then_some(())?;
        let (rabbit_ports, queues, key) = (
            Some(Rabbit::shared()).map(|rabbit| (rabbit.port, rabbit.stomp_port))?,
            rabbit::unique("torture"),
            "7".repeat(64),
        );
        let (servers, mosquitto) = ([prosody::start(), Server::libcoap()], Server::mosquitto("mqtt", ""));
        let web =
            http::Server::start(|request| if text(&request.body).contains("poison") { "422 No" } else { "200 OK" });
        Client::connect(mosquitto.ports[0], &KEEPER).subscribe("#", 1);
        let (listeners, train_ports, hub_port) =
            ([(); 4].map(|()| free_port()), [free_port(), free_port()], free_port());
        let ends = [
            ("ws", hub_port),
            ("h2", hub_port),
            ("made", hub_port),
            ("http", web.port),
            ("amqp", rabbit_ports.0),
            ("amqp10", rabbit_ports.0),
        ];
        let ends = ends.into_iter().chain([
            ("stomp", rabbit_ports.1),
            ("mqtt", mosquitto.ports[0]),
            ("xmpp", servers[0].ports[0]),
        ]);
        let links: Vec<(&str, Proxy)> = ends.map(|(name, port)| (name, Proxy::to(port))).collect();
        let radios = vec![("handover", UdpProxy::to(train_ports[0])), ("coap", UdpProxy::to(servers[1].ports[1]))];
        let [ws, h2, made, http, amqp, amqp10, stomp, mqtt, xmpp] =
            std::array::from_fn(|at| format!("127.0.0.1:{}", links[at].1.port));
        let [handover, coap] = [0, 1].map(|at| format!("127.0.0.1:{}", radios[at].1.port));

        let own = ["mqtt", "coap", "mqtt-sn", "http"]
            .iter()
            .zip(listeners)
            .map(|(scheme, port)| format!("{scheme}: {{ url: '{scheme}://127.0.0.1:{port}' }}"));
        let station = format!(
            "listeners: {{ {} }}\nuplinks: {{ up: {{ url: 'handover://{handover}', key: {key}, resend_after: 10s }} }}\n\
             routes: [{{ match: '#', to: up, {TTL} }}, {{ match: track/ws, priority: high, to: up, {TTL} }}]",
            own.collect::<Vec<String>>().join(", ")
        );
        let quick = "timeout: 2s, max_backoff: 300ms";
        let train = |port: u16| {
            format!(
                "listeners: {{ stations: {{ url: 'handover://127.0.0.1:{port}', key: {key} }} }}\n\
                 uplinks:\n  up: {{ {quick}, {LOGIN}, paths: ['ws://{ws}/ws', {{ url: 'http://{h2}/events', version: 2 }}] }}\n  \
                 made: {{ {quick}, {LOGIN}, url: 'http://{made}/events' }}\nroutes:\n- {{ match: '#', to: up, {TTL} }}\n\
                 - {{ match: '#', set: {{ topic: 'made/copy' }}, to: made, {TTL} }}\n\
                 - {{ match: '#', on_change: true, set: {{ topic: 'made/change' }}, to: made, {TTL} }}\n\
                 - {{ name: sum, match: '#', summary: {{ every: 2s, value: '1' }}, set: {{ topic: made/sum }}, to: made }}"
            )
        };
        let uplinks = [
            "url: 'file:out.jsonl', rotate: 1GiB".into(),
            format!("url: 'http://{http}', batch: 20"),
            format!("url: 'amqp://{amqp}', exchange: {queues}, declare: true, queue: {queues}amqp"),
            format!("url: 'amqp10://{amqp10}', address: /queue/{queues}amqp10"),
            format!("url: 'stomp://guest:guest@{stomp}', destination: /queue/{queues}stomp"),
            format!("url: 'mqtt://{mqtt}'"),
            format!(
                "url: 'xmpp://{xmpp}', jid: gateway@localhost, password: secret, starttls: false, to: cloud@localhost"
            ),
            format!("url: 'coaps://{coap}', method: put, {}", coap::PSK),
        ];
        let hub = format!(
            "listeners: {{ web: {{ url: 'http://127.0.0.1:{hub_port}', tokens: {{ t: '0123456789abcdef' }}, trusted: t }} }}\n\
             routes: [{{ match: [track/#, sn], to: [{}], {TTL} }}, {{ match: made/#, to: made }}]\n\
             uplinks:\n  made: {{ url: 'file:made.jsonl', rotate: 1GiB, {quick} }}\n{}",
            FAR_ENDS.join(", "),
            FAR_ENDS
                .iter()
                .zip(uplinks)
                .map(|(name, keys)| format!("  {name}: {{ {keys}, {quick} }}\n"))
                .collect::<String>()
        );
        let nodes = [
            Node::start("station", &station)?,
            Node::start("train-1", &train(train_ports[0]))?,
            Node::start("train-2", &train(train_ports[1]))?,
            Node::start("hub", &hub)?,
        ];
        Some(Self {
            lasting: Vec::new(),
            nodes,
            train_ports,
            listeners,
            links,
            radios,
            servers,
            mosquitto,
            web,
            queues,
        })
    }

    /// Waits for as long as any queue gets shorter.
    pub fn drain(&self) {
        let queued = || -> u64 {
            let statuses = self.nodes.each_ref().map(|node| node.gateway.status());
            statuses
                .iter()
                .flat_map(|status| status["uplinks"].as_object().unwrap().values())
                .map(|up| up["queued"].as_u64().unwrap())
                .sum()
        };
        while let before @ 1.. = queued() {
            wait_until(&format!("{before} queued messages to get fewer"), || queued() < before);
        }
    }

    /// What the trains' routes have made under this topic, each id once.
    pub fn made(&self, topic: &str) -> Vec<serde_json::Value> {
        let lines = std::fs::read_to_string(self.nodes[3].gateway.path("made.jsonl")).unwrap();
        let events = lines.lines().map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap());
        let by_id = events.filter(|event| event["subject"] == topic).map(|event| (event["id"].to_string(), event));
        by_id.collect::<BTreeMap<_, _>>().into_values().map(|mut event| event["data"].take()).collect()
    }

    /// With the web server's are the dead letters that it has caused.
    pub fn arrivals(&self) -> Vec<(&'static str, Messages)> {
        let hub = &self.nodes[3].gateway;
        let dead: Vec<std::collections::HashMap<String, Box<serde_json::value::RawValue>>> =
            serde_json::from_slice(&http::get(hub.port("admin"), "/api/dead/http?limit=1000").1).unwrap();
        let dead = dead.iter().map(|letter| (id_of(letter["event"].get()), payload_of(letter["event"].get())));
        Client::v3(self.mosquitto.ports[0]).publish("end", "end");
        let (mut keeper, rabbit) = (Client::connect(self.mosquitto.ports[0], &KEEPER), Rabbit::shared());
        let queue = |name: &str| rabbit.messages(&format!("{}{name}", self.queues));
        let arrived = [
            hub.lines().iter().map(|line| (id_of(line), payload_of(line))).collect(),
            self.web.messages().into_iter().chain(dead).collect(),
            queue("amqp"),
            queue("amqp10"),
            queue("stomp"),
            std::iter::repeat_with(|| keeper.take())
                .take_while(|text| text != "end")
                .map(|text| (text.clone(), text.into()))
                .collect(),
            prosody::Client::log_in(&self.servers[0], "cloud").messages(),
            coap::requests(&self.servers[1]),
        ];
        FAR_ENDS.into_iter().zip(arrived).collect()
    }
}
