//! How many QoS 0 messages a broker delivers in a second, with none lost.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, bail};
use tokio::{sync::watch, task::JoinSet};

use super::flood::{Outcome, Round, compare};
use crate::cli::bench::{
    clients::{Endpoint, PATIENCE, mqtt::Mqtt, patiently, unique_name},
    lab::{Lab, servers::Server},
    report::{Plot, Table},
    stats::{read_stamp, stamp},
};

const CLIENTS: usize = 16;
const PAYLOAD: usize = 20;
/// Each publisher writes this many at once.
const BURST: u64 = 128;
/// The publishers are at most this many bursts ahead of the slowest subscriber. With no such bound, a broker that is
/// faster than a subscriber must drop messages, and the rate would say nothing.
const AHEAD: u64 = 4;

pub async fn run(lab: &Lab) -> anyhow::Result<()> {
    let (time, rounds) = (lab.options.seconds(1, 3), lab.options.rounds());
    let method = format!(
        "Deliveries of {PAYLOAD} bytes at QoS 0, with no route. Every subscriber gets every message, and a gap in the ids \
         fails the round. Each publisher is at most {} messages ahead. Medians of {rounds} rounds of {time:?}.",
        AHEAD * BURST
    );
    let mut table = Table::new("fanout", "Fan-out", method);
    lab.expect_steps(rounds as usize * lab.brokers().len());
    let measure = async |server: &Server| Round::of(server, flood(server.endpoint("mqtt")?, time)).await;
    compare(lab, &lab.brokers(), &mut table, "16 publishers to 16 subscribers", measure).await?;
    table.plots.push(Plot::bars("QoS 0 deliveries a second, 16 to 16", table.rows.iter(), "server", "per_second"));
    lab.add(table)
}

async fn flood(to: &Endpoint, time: Duration) -> anyhow::Result<Outcome> {
    let (base, received) = (unique_name(), Arc::new(watch::Sender::new([0; CLIENTS])));
    let (mut subscribers, mut publishers) = (JoinSet::new(), Vec::new());
    for number in 0..CLIENTS {
        let subscriber =
            patiently(async { Mqtt::connect(to).await?.subscribed(&format!("{base}/+"), 0).await }).await?;
        subscribers.spawn(follow(subscriber, number, Arc::clone(&received)));
        publishers.push(patiently(Mqtt::connect(to)).await?.publishing(&format!("{base}/{number}"), 0));
    }
    let (started, mut payload, mut counts) = (Instant::now(), [0; PAYLOAD], received.subscribe());
    let mut all_have = async |least: u64| {
        let reached =
            tokio::time::timeout(PATIENCE, counts.wait_for(|counts| counts.iter().all(|count| *count >= least)));
        tokio::select! {
            reached = reached => reached.map(drop).context("messages are lost"),
            Some(ended) = subscribers.join_next() => ended?,
        }
    };
    let (burst_of_all, mut sent) = (BURST * CLIENTS as u64, 0);
    while started.elapsed() < time {
        for (number, publisher) in (0..).zip(&mut publishers) {
            for _ in 0..BURST {
                stamp(&mut payload, publisher.sent * CLIENTS as u64 + number, Duration::ZERO);
                publisher.publish(&payload);
            }
            patiently(publisher.flush()).await?;
        }
        sent += burst_of_all;
        all_have(sent.saturating_sub((AHEAD - 1) * burst_of_all)).await?;
    }
    all_have(sent).await?;
    Ok(Outcome { count: sent * CLIENTS as u64, time: started.elapsed() })
}

/// Returns only with an error. Each publisher's messages must come in order, and once.
async fn follow(mut client: Mqtt, number: usize, received: Arc<watch::Sender<[u64; CLIENTS]>>) -> anyhow::Result<()> {
    let (mut next, mut in_order) = ([0; CLIENTS], true);
    while in_order {
        client.wire.input.reserve(128 << 10);
        let count = |payload: &[u8]| {
            let id = read_stamp(payload).map_or(u64::MAX, |(id, _)| id);
            let expected = &mut next[(id % CLIENTS as u64) as usize];
            in_order &= id / CLIENTS as u64 == *expected;
            *expected += 1;
        };
        client.turn(count).await?;
        if in_order {
            received.send_modify(|counts| counts[number] = next.iter().sum());
        }
    }
    bail!("messages are lost, repeated or out of order")
}
