//! The cost of syncing: for one client, against a bare sync plus a round trip, and for many clients on a slow SD card.

use std::{
    fs::File,
    io::{Read, Write},
    path::Path,
    time::{Duration, Instant},
};

use anyhow::Context;
use serde_json::json;

use super::flood::{Flood, PAYLOAD, topic};
use crate::cli::bench::{
    clients::{Device, Endpoint, mqtt::Mqtt, patiently, reading},
    lab::{
        Lab,
        servers::{Gateway, Kind, find},
    },
    report::Table,
    stats::{Latencies, median},
};

const SLOW_SYNC: Duration = Duration::from_millis(20);
const SLOW_LOADS: [(&str, Flood); 2] = [
    ("16 clients, 64 in flight", Flood::PIPELINED),
    ("1,000 clients, 1 in flight", Flood { clients: 1000, in_flight: 1, singly: false }),
];
/// The messages in each sync of the bare loop.
const BARE_BATCH: usize = 1000;

pub async fn run(lab: &Lab) -> anyhow::Result<()> {
    let (time, rounds) = (lab.options.seconds(1, 3), lab.options.rounds());
    lab.expect_steps((1 + SLOW_LOADS.len()) * rounds as usize);
    let (folder, mut samples) = (lab.folder()?, Vec::new());
    let server = lab.start(lab.available(&[Kind::Waystation])[0]).await?;
    for round in 1..=rounds {
        lab.step(format!("one client, round {round}"));
        let (sync, trip) = (bare_sync(folder.path(), time / 4)?, bare_round_trip(time / 4)?);
        let acknowledgement = acknowledgement(server.endpoint("mqtt")?, time / 2).await?;
        samples.extend(
            sync.zip(trip).zip(acknowledgement).map(|((sync, trip), whole)| [whole, sync, trip, whole / (sync + trip)]),
        );
    }
    let method = format!(
        "One client sends QoS 1 messages of {PAYLOAD} bytes one at a time. Beside it: an append with fdatasync in the same \
         folder, and a TCP round trip on loopback between two threads. Medians of {rounds} rounds."
    );
    let (mut table, middle) = (Table::new("sync", "One client's acknowledgement", method), |at: usize| {
        median(samples.iter().map(|sample| sample[at]))
    });
    table.push(json!({
        "server": server.kind.name(),
        "acknowledgement_ms": middle(0),
        "fdatasync_ms": middle(1),
        "loopback_ms": middle(2),
        "times_their_sum": middle(3),
    }));
    lab.add(table)?;
    match find("strace") {
        Ok(_) if server.kind == Kind::Waystation => slow_card(lab, time).await,
        _ => {
            lab.not_measured("slow syncs, which need strace and a gateway that the tool starts".into());
            Ok(())
        }
    }
}

async fn slow_card(lab: &Lab, time: Duration) -> anyhow::Result<()> {
    let (server, folder, mut total) = (Gateway::start(lab, Some(SLOW_SYNC), |_| {}).await?, lab.folder()?, 0);
    let to = server.endpoint("mqtt")?;
    let method = format!(
        "strace holds up each sync for {SLOW_SYNC:?}, as an SD card would. The bare loop appends {BARE_BATCH} payloads to a \
         file, syncs it, and waits as long. The time for a client that is alone shows that the syncs are slow."
    );
    let mut rows = Vec::new();
    for (name, flood) in SLOW_LOADS {
        let mut rates = Vec::new();
        for round in 1..=lab.options.rounds() {
            lab.step(format!("slow syncs, {name}, round {round}"));
            let outcome = flood.run(to, u64::MAX, time).await?;
            rates.push((outcome.rate(), bare_slow_loop(folder.path(), time / 4)?));
            total += outcome.count;
        }
        rows.push(json!({
            "load": name,
            "clients": flood.clients,
            "per_second": median(rates.iter().map(|(own, _)| own.round())),
            "bare_loop": median(rates.iter().map(|(_, bare)| bare.round())),
            "%_of_bare": median(rates.iter().map(|(own, bare)| 100.0 * own / bare)),
        }));
    }
    server.check_holds(total).await?;
    let (mut table, alone) =
        (Table::new("slow-sync", "Sharing a slow sync", method), acknowledgement(to, time / 4).await?);
    for mut row in rows {
        row["alone_ms"] = alone.into();
        table.push(row);
    }
    lab.add(table)
}

/// Returns the messages a second.
fn bare_slow_loop(folder: &Path, time: Duration) -> anyhow::Result<f64> {
    let (mut file, batch) = (File::create(folder.join("batches"))?, vec![7; BARE_BATCH * PAYLOAD]);
    let commit = || file.write_all(&batch).and_then(|()| file.sync_data()).map(|()| std::thread::sleep(SLOW_SYNC));
    Ok(1000.0 * BARE_BATCH as f64 / repeat(time, commit)?.context("no sync was made")?)
}

async fn acknowledgement(to: &Endpoint, time: Duration) -> anyhow::Result<Option<f64>> {
    let mut client = patiently(Mqtt::connect(to)).await?.publishing(&topic(0), 1);
    let (payload, started, mut times) = (reading(0, PAYLOAD), Instant::now(), Latencies::default());
    while started.elapsed() < time {
        let sent = Instant::now();
        patiently(client.send(&payload)).await?;
        times.record(sent.elapsed());
    }
    Ok(times.percentile(50.0))
}

/// The median time of `step`, in milliseconds.
fn repeat(time: Duration, mut step: impl FnMut() -> std::io::Result<()>) -> std::io::Result<Option<f64>> {
    let (started, mut times) = (Instant::now(), Latencies::default());
    while started.elapsed() < time {
        let before = Instant::now();
        step()?;
        times.record(before.elapsed());
    }
    Ok(times.percentile(50.0))
}

fn bare_sync(folder: &Path, time: Duration) -> std::io::Result<Option<f64>> {
    let mut file = File::create(folder.join("appended"))?;
    repeat(time, || file.write_all(&[7; PAYLOAD]).and_then(|()| file.sync_data()))
}

fn bare_round_trip(time: Duration) -> std::io::Result<Option<f64>> {
    let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
    let (mut near, (mut far, _)) = (std::net::TcpStream::connect(listener.local_addr()?)?, listener.accept()?);
    near.set_nodelay(true).and(far.set_nodelay(true))?;
    std::thread::spawn(
        move || while far.read_exact(&mut [0; PAYLOAD]).and_then(|()| far.write_all(&[0; 4])).is_ok() {},
    );
    repeat(time, || near.write_all(&[7; PAYLOAD]).and_then(|()| near.read_exact(&mut [0; 4])))
}
