//! Each of `examples/clouds` against a loopback server that enforces the limits in its service's documents.

use std::{
    collections::{HashMap, HashSet},
    time::{Duration, Instant, SystemTime},
};

use serde_json::Value;

use crate::{
    need,
    support::{
        Gateway,
        broker::{Broker, Login, Publish, Reaction, Service},
        command, make_certs,
        mqtt::{Client, field, packet},
        readings, run, wait_until,
    },
};

const SECOND: Duration = Duration::from_secs(1);
const SECRET: &str = "00mysymmetrickey";

/// Runs an example with its service's address replaced by the stand-in's, and with one more replacement.
fn run_example<S: Service>(example: &str, service: S, (from, to): (&str, &str)) -> (Gateway, Broker<S>) {
    let gateway = Gateway::prepare();
    let certs = make_certs(gateway.folder());
    let broker = Broker::start(&certs, &["x-amzn-mqtt-ca"], service);
    for (made, named) in [("ca.pem", "amazon-ca.pem"), ("device.pem", "thing.pem"), ("device.key", "thing.key")] {
        std::fs::copy(certs.join(made), gateway.path(named)).unwrap();
    }
    ["device.secret", "token.secret"].into_iter().for_each(|name| gateway.write(name, SECRET));
    let address = example.lines().find(|line| line.starts_with("    url: mqtts://")).unwrap();
    let trust = if example.contains("tls:") { "" } else { "\n    tls: { ca: certs/ca.pem }" };
    let yaml = example.replace(address, &format!("    url: mqtts://localhost:{}{trust}", broker.port));
    assert!(yaml.contains(from) && yaml.matches("mqtts://").count() == 1);
    (gateway.run(&yaml.replace(":1883", ":0").replace(from, to)), broker)
}

/// A limit on events in any one second.
#[derive(Default)]
struct Rate(Vec<Instant>);

impl Rate {
    fn allows(&mut self, most: usize) -> bool {
        self.0.retain(|at| at.elapsed() < SECOND);
        self.0.push(Instant::now());
        self.0.len() <= most
    }
}

#[derive(Default)]
struct Aws {
    connects: Rate,
    publishes: Rate,
    has_dropped: bool,
    breaches: Vec<&'static str>,
    taken: HashSet<Vec<u8>>,
}

impl Service for Aws {
    fn admits(&mut self, login: &Login) -> bool {
        self.breaches.extend((!self.connects.allows(1)).then_some("connects a second"));
        login.server_name.is_some() && login.has_certificate && login.alpn.as_deref() == Some(b"x-amzn-mqtt-ca")
    }

    fn publish(&mut self, _: &Login, publish: Publish) -> Reaction {
        if publish.payload.len() > 128 << 10 || publish.topic.len() > 256 || publish.topic.matches('/').count() > 7 {
            self.breaches.push("size");
            return Reaction::HangUp;
        }
        if !self.publishes.allows(100) {
            self.breaches.push("publishes a second");
            return Reaction::Ignore;
        }
        if publish.retain || !publish.topic.starts_with("line/km-142/") {
            return Reaction::Acknowledge(0x87);
        }
        // One lost connection, at once, shows how soon the next is made.
        if !std::mem::replace(&mut self.has_dropped, true) {
            return Reaction::HangUp;
        }
        self.taken.insert(publish.payload);
        Reaction::Acknowledge(0)
    }
}

#[test]
fn aws_example_keeps_to_the_limits_on_connects_publishes_and_size() {
    let example = include_str!("../../examples/clouds/aws.yaml");
    let (gateway, broker) = run_example(example, Aws::default(), ("", ""));
    let mut sensor = Client::v3(gateway.port("local"));
    sensor.publish_with(3, "track/7", &[], "retained");
    sensor.publish("track/7", vec![b'x'; 129 << 10]);
    sensor.publish_all("track/7", &readings(0..150));
    gateway.wait_for("/uplinks/aws/queued", 0);
    assert!(gateway.ask("dead list aws").contains("maximum packet size"));
    let aws = broker.service.lock();
    assert_eq!((aws.taken.len(), &aws.breaches[..]), (151, &[][..]));
}

#[derive(Default)]
struct Azure {
    /// Each valid token's expiry.
    tokens: HashMap<String, u64>,
    publishes: Rate,
    breaches: Vec<&'static str>,
    taken: Vec<Publish>,
}

/// The vendor's recipe, in another language than ours.
const SIGN: &str = "
import base64, hmac, sys
from urllib.parse import quote
key, expiry = sys.argv[1:]
uri = quote('localhost/devices/km-142', safe='')
signature = base64.b64encode(hmac.digest(base64.b64decode(key), f'{uri}\\n{expiry}'.encode(), 'sha256'))
print('SharedAccessSignature sr=%s&sig=%s&se=%s' % (uri, quote(signature, safe=''), expiry), end='')
";

fn unix_time() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs()
}

impl Service for Azure {
    fn admits(&mut self, login: &Login) -> bool {
        let expiry = login.password.rsplit("se=").next().unwrap();
        let is_valid = login.level == 4
            && login.client_id == "km-142"
            && login.user == "localhost/km-142/?api-version=2021-04-12"
            && login.password == run(command("python3 -c").args([SIGN, SECRET, expiry]));
        self.tokens.extend(is_valid.then(|| (login.password.clone(), expiry.parse().unwrap())));
        is_valid && self.tokens[&login.password] > unix_time()
    }

    fn publish(&mut self, login: &Login, publish: Publish) -> Reaction {
        let bag = publish.topic.strip_prefix("devices/km-142/messages/events/");
        let breach = match () {
            () if self.tokens[&login.password] <= unix_time() => "an expired token",
            () if bag.is_none_or(|bag| bag.contains('/')) => "the topic",
            () if publish.payload.len() > 256 << 10 => "size",
            () if !self.publishes.allows(100) => "publishes a second",
            () => {
                self.taken.push(publish);
                return Reaction::Acknowledge(0);
            }
        };
        self.breaches.push(breach);
        Reaction::HangUp
    }

    fn subscribed(&mut self) -> Vec<u8> {
        packet(0x32, &[&field("devices/km-142/messages/devicebound/%24.mid=c1&%24.to=%2Fdevices"), &[0, 1], b"open"])
    }
}

const AZURE: &str = include_str!("../../examples/clouds/azure.yaml");

#[test]
fn azure_example_renews_its_token_in_mid_backlog_without_an_outage() {
    need!("python3");
    let (gateway, broker) = run_example(AZURE, Azure::default(), ("lifetime: 1h", "lifetime: 5s"));
    let mut sensor = Client::v3(gateway.port("local"));
    sensor.publish("track/7", vec![b'1'; 257 << 10]);
    sensor.publish_all("track/7", &readings(0..400));
    gateway.wait_for("/uplinks/azure/queued", 0);
    wait_until("a second token", || broker.service.lock().tokens.len() >= 2);
    gateway.wait_for("/uplinks/azure/dead", 1);
    let azure = broker.service.lock();
    assert!(azure.breaches.is_empty(), "{:?}", azure.breaches);
    assert_eq!(gateway.log().matches("is online").count(), 1, "{}", gateway.log());
    assert!(azure.taken.iter().map(|publish| &publish.payload).eq(&readings(0..400)));
    let topic = &azure.taken[0].topic;
    let properties = ["/%24.mid=", "&%24.ct=application%2Fjson&%24.ce=utf-8&topic=track%2F7&origin=km-142&time=20"];
    assert!(properties.iter().all(|words| topic.contains(words)), "{topic}");
}

#[test]
fn azure_command_arrives_on_a_topic_without_its_property_bag() {
    need!("python3");
    let to_file = "  out: { url: 'file:out.jsonl' }\nroutes:\n  - { match: devicebound, to: out }";
    let (gateway, _broker) = run_example(AZURE, Azure::default(), ("\nroutes:", to_file));
    gateway.wait_for("/uplinks/out/delivered", 1);
    assert_eq!(gateway.events()[0]["id"], "c1");
}

#[test]
fn refused_token_points_at_the_key_and_the_clock() {
    need!("python3");
    let (gateway, _broker) = run_example(AZURE, Azure::default(), ("${file:device.secret}", "d3Jvbmcga2V5"));
    gateway.wait_for_error("azure", "check sas.key, client_id, and this machine's clock, which shows 20");
    assert!(!gateway.log().contains("d3Jvbmcga2V5") && !gateway.log().contains("sig="));
}

#[derive(Default)]
struct ThingsBoard {
    /// ThingsBoard Cloud's 7,000 an hour, with room for a burst.
    publishes: Rate,
    taken: Vec<Value>,
}

impl Service for ThingsBoard {
    fn admits(&mut self, login: &Login) -> bool {
        login.user == SECRET
    }

    fn publish(&mut self, _: &Login, publish: Publish) -> Reaction {
        let devices = serde_json::from_slice::<HashMap<String, Vec<Value>>>(&publish.payload);
        match devices {
            _ if publish.payload.len() > 64 << 10 => Reaction::HangUp,
            _ if publish.topic != "v1/gateway/telemetry" => Reaction::Acknowledge(0x90),
            _ if !self.publishes.allows(3) => Reaction::Acknowledge(0x97),
            Err(_) => Reaction::Acknowledge(0x99),
            Ok(mut devices) => {
                self.taken.extend(devices.remove("track-7").unwrap_or_default());
                Reaction::Acknowledge(0)
            }
        }
    }
}

const THINGSBOARD: &str = include_str!("../../examples/clouds/thingsboard.yaml");

#[test]
fn thingsboard_example_sends_each_reading_with_its_device_and_its_time() {
    let (gateway, broker) = run_example(THINGSBOARD, ThingsBoard::default(), ("", ""));
    let before = unix_time() * 1000;
    Client::v3(gateway.port("local")).publish_all("track/7", &readings(0..5));
    gateway.wait_for("/uplinks/thingsboard/delivered", 5);
    assert!(!gateway.log().contains("quota"), "{}", gateway.log());
    let taken = &broker.service.lock().taken;
    assert!(taken.iter().map(|entry| entry["values"]["n"].as_u64().unwrap()).eq(0..5), "{taken:?}");
    assert!(taken.iter().all(|entry| (before..before + 60_000).contains(&entry["ts"].as_u64().unwrap())), "{taken:?}");
}

#[test]
fn topic_that_thingsboard_does_not_know_is_not_counted_as_delivered() {
    let (gateway, _broker) = run_example(THINGSBOARD, ThingsBoard::default(), ("v1/gateway/", "v1/gatway/"));
    Client::v3(gateway.port("local")).publish_all("track/7", &readings(0..2));
    gateway.wait_for_log("topic not valid");
    assert_eq!(gateway.status()["uplinks"]["thingsboard"]["delivered"], 0);
}
