//! The cost of syncing: for one client, against a bare sync plus a round trip, and for many clients on a slow SD card.

use std::{
    fs::File,
    io::{Read, Write},
    path::Path,
    time::{Duration, Instant},
};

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
const CROWD: Flood = Flood { clients: 1000, in_flight: 1, singly: false };

pub async fn run(lab: &Lab) -> anyhow::Result<()> {
    let (time, rounds) = (lab.options.seconds(1, 3), lab.options.rounds());
    lab.expect_steps(2 * rounds as usize);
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
    let (server, mut rates, mut total) = (Gateway::start(lab, Some(SLOW_SYNC), |_| {}).await?, Vec::new(), 0);
    let to = server.endpoint("mqtt")?;
    for round in 1..=lab.options.rounds() {
        lab.step(format!("slow syncs, round {round}"));
        let outcome = CROWD.run(to, u64::MAX, time).await?;
        rates.push(outcome.rate().round());
        total += outcome.count;
    }
    server.check_holds(total).await?;
    let method = format!(
        "strace holds up each sync for {SLOW_SYNC:?}, as an SD card would. Each client has one message in flight. The time \
         for a client that is alone shows that the syncs are slow."
    );
    let mut table = Table::new("slow-sync", "Sharing a slow sync", method);
    table.push(json!({ "clients": CROWD.clients, "per_second": median(rates), "alone_ms": acknowledgement(to, time / 4).await? }));
    lab.add(table)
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
