//! MQTT against MQTT-SN, at rising rates.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use serde_json::{Value, json};
use tokio::task::JoinSet;

use super::paced::{Client, Tally, wait_for_stragglers, wait_until};
use crate::cli::bench::{
    clients::{Endpoint, unique_name},
    lab::{
        Lab,
        servers::{Kind, Server},
    },
    report::{Plot, Table},
    stats::{Arrivals, stamp},
    usage::{Usage, cpu_percent},
};

const PAYLOAD: usize = 20;
/// Bounds memory, since each subscriber keeps one bit per message.
const MAX_DELIVERIES: u64 = 1 << 32;

#[derive(Clone, Copy)]
struct Load {
    publishers: u32,
    subscribers: u32,
    rate: u32,
    time: Duration,
}

pub async fn run(lab: &Lab) -> anyhow::Result<()> {
    let (options, time) = (&lab.options, lab.options.seconds(1, 10));
    let rates = options.pick_list(&options.rate, &[10, 200, 700, 1000], &[1, 10, 100, 200, 400, 700, 1000]);
    let counts = options.pick_list(&options.clients, &[16], &[1, 2, 4, 8, 16]);
    let mut shapes: Vec<(u32, u32)> = counts.into_iter().flat_map(|n| [(n, 1), (1, n), (n, n)]).collect();
    shapes.dedup();
    let server = lab.start(lab.available(&[Kind::Waystation])[0]).await?;
    let endpoints: Vec<&Endpoint> =
        ["mqtt", "mqtt-sn"].iter().filter_map(|scheme| server.endpoint(scheme).ok()).collect();
    ensure!(!endpoints.is_empty(), "pubsub needs --server with an mqtt:// or mqtt-sn:// URL");
    let method = format!(
        "{PAYLOAD} bytes at QoS 0 for {time:?}, with no route. Every subscriber gets every message. Latency counts from the \
         planned time of sending, and loss is counted by id."
    );
    let mut table = Table::new("pubsub", "Publish and subscribe", method);
    let mut onsets =
        Table::new("pubsub-loss", "Where loss begins", "The lowest rate, for each publisher, that lost a message.");
    lab.expect_steps(shapes.len() * rates.len() * endpoints.len());
    for (publishers, subscribers) in shapes {
        let shape = json!({ "publishers": publishers, "subscribers": subscribers });
        for to in &endpoints {
            let (protocol, first) = (to.protocol().to_uppercase(), table.rows.len());
            for &rate in &rates {
                let what = format!("{protocol}, {publishers} to {subscribers} at {rate} a second");
                lab.step(what.clone());
                table.push(Load { publishers, subscribers, rate, time }.run(&server, to).await.context(what)?);
            }
            let lossy =
                table.rows[first..].iter().filter(|row| row["lost"] != 0).filter_map(|row| row["rate_each"].as_u64());
            let onset = lossy.min().map_or("none at any rate".into(), |rate| format!("{rate} a second"));
            onsets.push(json!({ "protocol": protocol, "publishers": publishers, "subscribers": subscribers, "loss_begins": onset }));
        }
        for (what, column) in
            [("Latency", "p50_ms"), ("Loss", "lost_%")].into_iter().filter(|_| publishers == subscribers)
        {
            let title = format!("{what}, {publishers} publishers to {subscribers} subscribers");
            table.plots.push(Plot::lines(title, table.having(shape.clone()), "protocol", ["rate_each", column]));
        }
    }
    lab.add(table).and_then(|()| lab.add(onsets))
}

impl Load {
    async fn run(self, server: &Server, to: &Endpoint) -> anyhow::Result<Value> {
        let messages = u64::from(self.publishers) * (f64::from(self.rate) * self.time.as_secs_f64()).ceil() as u64;
        let expected = messages.saturating_mul(self.subscribers.into());
        ensure!(expected <= MAX_DELIVERIES, "these are too many messages to count; lower --rate, --clients or --time");
        let (base, tally): (_, Tally) = (unique_name(), Arc::new(Arrivals::new(messages).into()));
        let (mut subscribers, mut publishers) = (JoinSet::new(), Vec::new());
        for _ in 0..self.subscribers {
            let (mut client, tally) = (Client::subscriber(to, &format!("{base}/+"), 0).await?, Arc::clone(&tally));
            subscribers.spawn(async move { client.listen(&tally).await });
        }
        for number in 0..self.publishers {
            publishers.push(Client::publisher(to, &format!("{base}/{number}"), 0).await?);
        }
        let (started, before, own, mut payload) = (Instant::now(), server.usage(), Usage::own(), [0; PAYLOAD]);
        tally.lock().epoch = started;
        // The publishers take turns, evenly spaced.
        let gap = 1.0 / (f64::from(self.rate) * f64::from(self.publishers));
        for id in 0..messages {
            let planned = Duration::from_secs_f64(gap * id as f64);
            wait_until(started + planned).await;
            stamp(&mut payload, id, planned);
            publishers[(id % u64::from(self.publishers)) as usize].publish(&payload).await?;
        }
        wait_until(started + self.time).await;
        let cpu = [(before, server.usage()), (own, Usage::own())]
            .map(|(before, after)| cpu_percent(before, after, started.elapsed()));
        wait_for_stragglers(&tally, expected).await;
        subscribers.shutdown().await;
        let arrivals = tally.lock();
        let lost = expected - arrivals.delivered;
        Ok(json!({
            "protocol": to.protocol().to_uppercase(),
            "publishers": self.publishers,
            "subscribers": self.subscribers,
            "rate_each": self.rate,
            "delivered": arrivals.delivered,
            "lost": lost,
            "lost_%": 100.0 * lost as f64 / expected as f64,
            "repeats": arrivals.repeats,
            "mean_ms": arrivals.latencies.mean(),
            "p50_ms": arrivals.latencies.percentile(50.0),
            "p99_ms": arrivals.latencies.percentile(99.0),
            "server_cpu_%": cpu[0],
            "client_cpu_%": cpu[1],
        }))
    }
}
