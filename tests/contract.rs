//! What every uplink must do. A new one makes a [`FarEnd`], and gives it to `contract!`.

use std::io::Write;

use crate::support::{
    Gateway, Mode, Proxy, http, id_of,
    mqtt::Client,
    payload_of,
    rabbit::{self, Rabbit},
    readings, text, wait_until, without_repeats,
};

pub type Messages = Vec<(String, Vec<u8>)>;

pub trait FarEnd {
    /// The uplink's keys, as in a flow map.
    fn keys(&self) -> String;
    fn set(&self, gateway: &mut Gateway, mode: Mode);
    /// Waits until a transfer has been cut.
    fn await_cut(&self) {}
    /// All that has arrived, repeats too. It is asked once.
    fn received(&self, gateway: &Gateway) -> Messages;
}

/// Every far end that can reject a message rejects this one.
pub fn poison() -> Vec<u8> {
    format!("\"poison{}\"", " ".repeat(rabbit::MAX_MESSAGE)).into()
}

/// One that is reached over TCP, through a proxy that fails.
pub struct Remote {
    pub proxy: Proxy,
    /// `ADDRESS` stands for the proxy's.
    pub keys: String,
    pub received: Box<dyn Fn() -> Messages>,
}

impl FarEnd for Remote {
    fn keys(&self) -> String {
        self.keys.replace("ADDRESS", &format!("127.0.0.1:{}", self.proxy.port))
    }

    fn set(&self, _: &mut Gateway, mode: Mode) {
        self.proxy.set(mode);
    }

    fn await_cut(&self) {
        wait_until("three cuts", || self.proxy.cuts() >= 3);
    }

    fn received(&self, _: &Gateway) -> Messages {
        (self.received)()
    }
}

fn amqp_broker() -> Option<Remote> {
    let (rabbit, name) =
        (crate::support::available(&[rabbit::SERVER]).then(Rabbit::shared)?, rabbit::unique("contract"));
    let keys =
        format!("url: 'amqps://ADDRESS', exchange: {name}, declare: true, queue: {name}, tls: {}", rabbit.tls_block());
    Some(Remote { proxy: Proxy::to(rabbit.tls_port), keys, received: Box::new(move || rabbit.messages(&name)) })
}

fn web_server(keys: &str) -> Option<Remote> {
    let server =
        http::Server::start(
            |request| if text(&request.body).contains("poison") { "422 Unprocessable" } else { "200 OK" },
        );
    Some(Remote {
        proxy: Proxy::to(server.port),
        keys: format!("url: 'http://ADDRESS/in'{keys}"),
        received: Box::new(move || server.messages()),
    })
}

struct File;

impl FarEnd for File {
    fn keys(&self) -> String {
        "url: 'file:medium/out.jsonl'".into()
    }

    fn set(&self, gateway: &mut Gateway, mode: Mode) {
        let (medium, away) = (gateway.path("medium"), gateway.path("away"));
        match mode {
            // A file in the folder's place, in one step, so that the gateway cannot make the folder anew.
            Mode::Down | Mode::Silent => gateway.write("away", ""),
            Mode::Pass if away.exists() => {}
            Mode::Pass => return,
            // A write is cut only by a crash, which leaves half a line.
            Mode::CutAfter(_) => {
                gateway.kill();
                let mut file = std::fs::File::options().append(true).open(medium.join("out.jsonl")).unwrap();
                file.write_all(b"{\"specversion\":\"1.0\",\"id\":\"half").unwrap();
                return gateway.restart();
            }
        }
        let here = rustix::fs::CWD;
        rustix::fs::renameat_with(here, &medium, here, &away, rustix::fs::RenameFlags::EXCHANGE).unwrap();
    }

    fn received(&self, gateway: &Gateway) -> Messages {
        std::fs::read_to_string(gateway.path("medium/out.jsonl"))
            .unwrap()
            .lines()
            .map(|line| (id_of(line), payload_of(line)))
            .collect()
    }
}

/// A gateway whose uplink works, and has delivered the first ten readings.
pub fn start(far: &impl FarEnd, timeout: &str) -> Gateway {
    let keys = format!("{}, timeout: {timeout}, max_backoff: 100ms", far.keys());
    let gateway = Gateway::start(&format!("uplinks: {{ up: {{ {keys} }} }}\nroutes: [{{ match: '#', to: up }}]"));
    publish(&gateway, &readings(0..10));
    gateway.wait_for("/uplinks/up/delivered", 10);
    gateway
}

pub fn publish(gateway: &Gateway, payloads: &[Vec<u8>]) {
    Client::v3(gateway.port("mqtt")).publish_all("track/7", payloads);
}

fn expect_all(far: &impl FarEnd, gateway: &Gateway, count: usize) -> Messages {
    gateway.wait_for("/uplinks/up/queued", 0);
    gateway.wait_for("/uplinks/up/state", "online");
    let received = far.received(gateway);
    assert!(without_repeats(&received) == readings(0..count), "{} arrived, not all {count} in order", received.len());
    received
}

pub fn outage(far: &impl FarEnd) {
    let mut gateway = start(far, "20s");
    far.set(&mut gateway, Mode::Down);
    publish(&gateway, &readings(10..500));
    gateway.wait_for("/uplinks/up/state", "offline");
    let status = &gateway.status()["uplinks"]["up"];
    assert!(
        status["queued"] == 490
            && status["dead"] == 0
            && status["last_error"].is_string()
            && status["oldest_age_s"].is_u64(),
        "{status}"
    );
    far.set(&mut gateway, Mode::Pass);
    assert_eq!(expect_all(far, &gateway, 500).len(), 500);
}

pub fn cut_in_mid_batch(far: &impl FarEnd) {
    let mut gateway = start(far, "20s");
    far.set(&mut gateway, Mode::CutAfter(9000));
    // Enough for three cuts in the leanest protocol, MQTT 3 at 37 bytes each, even if nothing is sent twice.
    publish(&gateway, &readings(10..800));
    far.await_cut();
    far.set(&mut gateway, Mode::Pass);
    expect_all(far, &gateway, 800);
}

pub fn silent_peer(far: &impl FarEnd) {
    let mut gateway = start(far, "2s");
    far.set(&mut gateway, Mode::Silent);
    publish(&gateway, &readings(10..100));
    gateway.wait_for_error("up", "timed out");
    assert_eq!(gateway.status()["uplinks"]["up"]["queued"], 90);
    far.set(&mut gateway, Mode::Pass);
    expect_all(far, &gateway, 100);
}

pub fn rejected_message(far: &impl FarEnd) {
    let mut gateway = start(far, "20s");
    far.set(&mut gateway, Mode::Down);
    publish(
        &gateway,
        &[readings(10..77), vec![poison()], readings(77..200), vec![poison(); 2], readings(200..300)].concat(),
    );
    far.set(&mut gateway, Mode::Pass);
    expect_all(far, &gateway, 300);
    let dead = gateway.ask("dead list up");
    assert_eq!(dead.lines().count(), 3);
    let names_the_cause = |line: &str| ["422", "size", "too large"].iter().any(|words| line.contains(words));
    assert!(dead.lines().all(|line| line.contains("\"poison") && names_the_cause(line)), "{dead:.400}");
}

pub fn restart(far: &impl FarEnd) {
    let mut gateway = start(far, "20s");
    gateway.stop();
    gateway.restart();
    far.set(&mut gateway, Mode::Down);
    publish(&gateway, &readings(10..400));
    gateway.restart();
    assert_eq!(gateway.status()["uplinks"]["up"]["queued"], 390);
    far.set(&mut gateway, Mode::Pass);
    wait_until("a delivery", || gateway.status()["uplinks"]["up"]["delivered"] != 0);
    gateway.restart();
    expect_all(far, &gateway, 400);
}

#[macro_export]
macro_rules! contract {
    ($uplink:ident, $far:expr) => {
        $crate::contract!($uplink, $far, outage, cut_in_mid_batch, silent_peer, rejected_message, restart);
    };
    ($uplink:ident, $far:expr, $($case:ident),+) => {
        mod $uplink {
            use super::*;
            $(#[test]
            fn $case() {
                $far.iter().for_each($crate::contract::$case);
            })+
        }
    };
}

contract!(amqp, amqp_broker());
contract!(http_single, web_server(""));
contract!(http_batched, web_server(", batch: 50"));
contract!(http_on_many_connections, web_server(", connections: 4"));
// A file has no peer that could fall silent or reject a message.
contract!(file, Some(File), outage, cut_in_mid_batch, restart);
