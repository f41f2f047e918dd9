//! QoS 1 intake: 16 clients, each with 64 messages of 200 bytes in flight.

use std::time::{Duration, Instant};

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::{
    need,
    support::{
        Gateway, free_port,
        mqtt::{Client, Mosquitto},
    },
};

const CLIENTS: usize = 16;
const WINDOW: usize = 64;
const PAYLOAD: usize = 200;
const ROUNDS: usize = 5;
const ROUND_TIME: Duration = Duration::from_secs(3);
/// A round ends here even if time is left, so that the store is not filled.
const ROUND_MESSAGES: usize = 8_000_000;

/// A gateway whose uplink is down, so that every message is synced and stays. Its store is on the build's
/// disk, because the temporary folder may be in memory, where a sync costs nothing.
fn gateway() -> (Gateway, tempfile::TempDir) {
    let store = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let yaml = format!(
        "store: {{ path: '{}', max_size: 8GiB }}\nuplinks: {{ cloud: {{ url: 'amqp://127.0.0.1:{}' }} }}\nroutes: [{{ match: 'track/#', to: cloud }}]",
        store.path().display(),
        free_port()
    );
    (Gateway::start(&yaml), store)
}

/// Keeps every window full from one thread, and returns how many messages were acknowledged and how fast.
/// `per_write` is the most messages that a client puts in one write.
fn load(port: u16, messages: usize, time: Duration, per_write: usize) -> (usize, f64) {
    let clients: Vec<Client> = (0..CLIENTS).map(|_| Client::v3(port)).collect();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let started = Instant::now();
    let drive = async move |number: usize, client: Client| {
        let topic = format!("track/{number}/temperature");
        let packets: Vec<u8> =
            (1..=2 * WINDOW as u16).flat_map(|id| client.publish_bytes(2, id, &topic, &[], &[b'7'; PAYLOAD])).collect();
        let (len, stream) = (packets.len() / (2 * WINDOW), client.stream.into_inner());
        stream.set_nonblocking(true).unwrap();
        let (mut stream, mut acks) = (tokio::net::TcpStream::from_std(stream).unwrap(), [0; 4 * WINDOW]);
        let (mut sent, mut ack_bytes, mut total) = (0, 0, messages / CLIENTS);
        while ack_bytes / 4 < total {
            while sent < total.min(ack_bytes / 4 + WINDOW) {
                let at = sent % (2 * WINDOW);
                let count = (total.min(ack_bytes / 4 + WINDOW) - sent).min(2 * WINDOW - at).min(per_write);
                stream.write_all(&packets[at * len..(at + count) * len]).await.unwrap();
                sent += count;
            }
            let read = stream.read(&mut acks).await.unwrap();
            assert!(
                read > 0 && (ack_bytes..).zip(&acks[..read]).all(|(at, byte)| at % 4 != 0 || *byte == 0x40),
                "not a PUBACK"
            );
            ack_bytes += read;
            if started.elapsed() > time {
                total = sent;
            }
        }
        total
    };
    let tasks: Vec<_> = clients
        .into_iter()
        .enumerate()
        .map(|(number, client)| runtime.spawn(async move { drive(number, client).await }))
        .collect();
    let acknowledged: usize = tasks.into_iter().map(|task| runtime.block_on(task).unwrap()).sum();
    (acknowledged, acknowledged as f64 / started.elapsed().as_secs_f64())
}

pub fn rate() {
    need!("mosquitto");
    for (per_write, style) in
        [(WINDOW, "clients that write all they have at once"), (1, "clients that write each message by itself")]
    {
        println!("{style}:");
        let mut ratios: Vec<f64> = (0..ROUNDS).map(|_| round(per_write)).collect();
        ratios.sort_by(f64::total_cmp);
        println!("  median {:.1} times Mosquitto", ratios[ROUNDS / 2]);
    }
}

fn round(per_write: usize) -> f64 {
    // Its best case: no persistence, and no subscriber to keep the messages for.
    let mosquitto = Mosquitto::start("allow_anonymous true\npersistence false");
    let (_, theirs) = load(mosquitto.port, ROUND_MESSAGES, ROUND_TIME, per_write);
    let (gateway, _store) = gateway();
    let (acknowledged, ours) = load(gateway.port("mqtt"), ROUND_MESSAGES, ROUND_TIME, per_write);
    assert_eq!(gateway.status()["uplinks"]["cloud"]["queued"], acknowledged);
    println!(
        "  Waystation, synced: {ours:>9.0}/s   Mosquitto, in memory: {theirs:>7.0}/s   {:.1} times",
        ours / theirs
    );
    ours / theirs
}

pub fn memory() {
    let (mut gateway, _store) = gateway();
    let (acknowledged, _) = load(gateway.port("mqtt"), 5_000_000, Duration::from_secs(600), WINDOW);
    let mebibytes = |gateway: &Gateway, field| gateway.memory(field) as f64 / 1024.0;
    assert_eq!(gateway.status()["uplinks"]["cloud"]["queued"], acknowledged);
    println!(
        "{acknowledged} messages queued: {:.1} MiB resident, {:.1} MiB at the peak",
        mebibytes(&gateway, "VmRSS"),
        mebibytes(&gateway, "VmHWM")
    );
    gateway.kill();
    let killed = Instant::now();
    gateway.restart();
    let took = killed.elapsed();
    assert_eq!(gateway.status()["uplinks"]["cloud"]["queued"], acknowledged);
    println!(
        "after kill -9: ready in {:.2} s, {:.1} MiB at the peak",
        took.as_secs_f64(),
        mebibytes(&gateway, "VmHWM")
    );
}
