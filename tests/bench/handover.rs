//! One contact of 20 s on a shaped link: the handover, and a Mosquitto bridge. The clock starts when the link
//! comes up, so finding each other and the handshake count.

use std::{net::TcpStream, thread::sleep, time::Duration};

use crate::{
    need,
    support::{
        Gateway, Process, free_port,
        mqtt::Client,
        network::{ADDRESSES, Host, Radio},
        run, text, wait_until, waystation,
    },
};

const CONTACT: Duration = Duration::from_secs(20);
/// The link is down for this long first, so that neither starts from a lucky moment of its retries.
const APPROACH: Duration = Duration::from_secs(3);

#[derive(Clone, Copy)]
struct Link {
    bits_per_second: usize,
    shape: &'static str,
    delay: Duration,
    loss: f64,
}

pub fn thin() {
    need!("root", "ip", "tc", "mosquitto", "mosquitto_sub");
    let rows: Vec<Vec<u8>> = match std::env::var_os("ROWS") {
        Some(file) => run(waystation("replay --dry-run").arg(file)).lines().map(Vec::from).collect(),
        None => {
            println!("(made-up rows; set ROWS=FILE.csv for real ones)");
            let row = |n: usize| {
                format!(
                    "{{\"minute\":{n},\"celsius\":{:.2},\"humidity\":{:.3},\"lux\":{}}}",
                    21.0 + fastrand::f64(),
                    27.0 + fastrand::f64(),
                    n / 60
                )
            };
            (0..20_000).map(|n| row(n).into()).collect()
        }
    };
    let link =
        Link { bits_per_second: 20_000, shape: "rate 20kbit burst 1600 latency 1s", delay: Duration::ZERO, loss: 0.0 };
    let mut room = link.bits_per_second / 8 * CONTACT.as_secs() as usize;
    let fitting = rows.iter().take_while(|row| room.checked_sub(row.len()).map(|left| room = left).is_some()).count();
    println!("20 kbit/s: {fitting} rows would fit uncompressed");
    compare(link, &rows, |count| format!("{count:>6} rows, {:.1} times what would fit", count as f64 / fitting as f64));
}

pub fn fast() {
    need!("root", "ip", "tc", "mosquitto", "mosquitto_sub");
    let images: Vec<Vec<u8>> = (0..36_000).map(|_| (0..1500).map(|_| fastrand::u8(..)).collect()).collect();
    for loss in [0.0, 0.02] {
        let link = Link {
            bits_per_second: 20_000_000,
            shape: "rate 20mbit burst 16kb latency 50ms",
            delay: Duration::from_micros(2500),
            loss,
        };
        println!("20 Mbit/s, 5 ms round trip, {}% loss each way, 1,500 random bytes a message", loss * 100.0);
        let share =
            |count: usize| 100.0 * (count * 1500 * 8) as f64 / (link.bits_per_second as f64 * CONTACT.as_secs_f64());
        compare(link, &images, |count| format!("{count:>6} messages, payloads fill {:.0}% of the link", share(count)));
    }
}

fn compare(link: Link, payloads: &[Vec<u8>], describe: impl Fn(usize) -> String) {
    let ours = handover(link, payloads);
    println!("  Waystation:                         {}", describe(ours));
    for in_flight in [20, 1000] {
        let theirs = bridge(link, payloads, in_flight);
        println!(
            "  Mosquitto bridge, {in_flight:>4} in flight:   {}; ours is {:.2} times that",
            describe(theirs),
            ours as f64 / theirs as f64
        );
    }
}

fn hosts(link: Link) -> (Host, Host, Radio) {
    let (station, train) = (Host::create(), Host::create());
    let radio = Radio::between([&station, &train], link.shape, link.delay, link.loss);
    (station, train, radio)
}

fn contact(radio: &Radio) {
    sleep(APPROACH + Duration::from_millis(fastrand::u64(..1000)));
    radio.set_in_range(true);
    sleep(CONTACT);
    radio.set_in_range(false);
    sleep(Duration::from_millis(500));
}

/// How many messages are on the train's disk afterwards.
fn handover(link: Link, payloads: &[Vec<u8>]) -> usize {
    let ((near, far, radio), key) = (hosts(link), "7".repeat(64));
    let stores = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let common = |name: &str| {
        format!(
            "node: {name}\nstore: {{ path: '{}/{name}' }}\nroutes: [{{ match: '#', to: up }}]\n",
            stores.path().display()
        )
    };
    let station = Gateway::in_namespace(&near.name)
        .run(&format!("{}uplinks: {{ up: {{ url: 'handover://auto', key: {key} }} }}", common("station")));
    let train = Gateway::in_namespace(&far.name).run(&format!(
        "{}listeners: {{ in: {{ url: 'handover://0.0.0.0', key: {key} }} }}\nuplinks: {{ up: {{ url: 'amqp://127.0.0.1:{}' }} }}",
        common("train"),
        free_port()
    ));
    let port = station.port("mqtt");
    near.enter(|| Client::v3(port)).publish_all("track/7/room", payloads);
    contact(&radio);
    train.status()["uplinks"]["up"]["queued"].as_u64().unwrap() as usize
}

/// How many messages the far broker has had, in memory.
fn bridge(link: Link, payloads: &[Vec<u8>], in_flight: usize) -> usize {
    let ((near, far, radio), folder) = (hosts(link), tempfile::tempdir().unwrap());
    let start = |host: &Host, name: &str, extra: &str| {
        let common = "user root\nlistener 1883\nallow_anonymous true\nlog_dest none\nmax_queued_messages 1000000";
        std::fs::write(folder.path().join(name), format!("{common}\nmax_inflight_messages {in_flight}\n{extra}"))
            .unwrap();
        let broker = Process::spawn(host.command("mosquitto -c").arg(folder.path().join(name)));
        wait_until("Mosquitto", || host.enter(|| TcpStream::connect("127.0.0.1:1883").is_ok()));
        broker
    };
    let _train = start(&far, "train", "");
    let counter = Process::spawn(&mut far.command("stdbuf -oL mosquitto_sub -h 127.0.0.1 -t track/# -F %l"));
    let outward = format!(
        "connection train\naddress {}:1883\ntopic track/# out 1\nrestart_timeout 1\nnotifications false\n",
        ADDRESSES[1]
    );
    let _station = start(&near, "station", &outward);
    near.enter(|| Client::v3(1883)).publish_all("track/7/room", payloads);
    contact(&radio);
    text(&counter.stdout()).lines().count()
}
