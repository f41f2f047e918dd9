//! Thousands of MQTT clients that connect, publish and disconnect.

use std::{
    cell::Cell,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::ensure;
use futures_util::{StreamExt, TryStreamExt, stream};
use rustix::process::{Resource, getrlimit};
use serde_json::{Value, json};
use tokio::{task::JoinSet, time::sleep_until};

use super::{
    flood::DIALS,
    paced::{Client, Tally, wait_for_stragglers, wait_until},
};
use crate::cli::bench::{
    clients::unique_name,
    lab::{
        Lab,
        servers::{Kind, Server},
    },
    report::{Plot, Table},
    stats::{Arrivals, stamp},
    usage::cpu_percent,
};

const MESSAGES: u64 = 10;
const PAYLOAD: usize = 100;
const SAMPLE_EVERY: Duration = Duration::from_millis(250);
/// Open files that are not clients.
const OTHER_FILES: u64 = 100;

#[derive(Clone, Copy)]
struct Load {
    publishers: u32,
    subscribers: u32,
    /// Each subscriber has one publisher's topic, and not all of them.
    paired: bool,
    qos: u8,
    hold: Duration,
}

pub async fn run(lab: &Lab) -> anyhow::Result<()> {
    let (options, hold) = (&lab.options, lab.options.seconds(2, 10));
    let mut loads = Vec::new();
    for n in options.pick_list(&options.clients, &[1000], &[10_000]) {
        check_file_limit(n)?;
        let shapes = [(n, 1, false), (1, n, false), (n.div_ceil(2), n.div_ceil(2), true)];
        let at =
            |(publishers, subscribers, paired)| [0, 1].map(|qos| Load { publishers, subscribers, paired, qos, hold });
        loads.extend(shapes.into_iter().flat_map(at));
    }
    let method = format!(
        "Clients connect over {:?}. Each publisher then sends {MESSAGES} messages of {PAYLOAD} bytes over {hold:?}, with no \
         route, and all leave over {:?}. Latency counts from the planned time of sending, and delivery is counted by id.",
        hold / 2,
        hold / 4
    );
    let mut table = Table::new("connections", "Connections", method);
    let mut course =
        Table::new("connections-over-time", "Connections over time", "The same runs, sampled as they went.");
    let brokers = lab.brokers();
    lab.expect_steps(loads.len() * brokers.len());
    for load in loads {
        let name = load.name();
        for &kind in &brokers {
            lab.step(format!("{}, {name}", kind.name()));
            let outcome = async { load.run(&lab.start(kind).await?, &mut course).await }.await;
            table.push(lab.skip_if_failed(kind, &name, outcome)?.unwrap_or_default());
        }
        let figures = [("Memory", "resident_mib"), ("CPU", "cpu_%"), ("Delivery", "delivered_%")];
        for (what, column) in figures.into_iter().filter(|_| load.qos == 1) {
            let rows = course.having(json!({ "load": name }));
            course.plots.push(Plot::lines(format!("{what}: {name}"), rows, "server", ["seconds", column]));
        }
    }
    lab.add(table).and_then(|()| lab.add(course))
}

pub fn check_file_limit(clients: u32) -> anyhow::Result<()> {
    let files = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    ensure!(
        u64::from(clients) + OTHER_FILES <= files,
        "the limit on open files is {files}; raise it, or lower --clients"
    );
    Ok(())
}

impl Load {
    fn name(self) -> String {
        match self.paired {
            true => format!("{} pairs, QoS {}", self.publishers, self.qos),
            false => format!("{} to {}, QoS {}", self.publishers, self.subscribers, self.qos),
        }
    }

    fn messages(self) -> u64 {
        MESSAGES * u64::from(self.publishers)
    }

    fn expected(self) -> u64 {
        self.messages() * if self.paired { 1 } else { u64::from(self.subscribers) }
    }

    async fn run(self, server: &Server, course: &mut Table) -> anyhow::Result<Value> {
        let (tally, connected): (Tally, _) = (Arc::new(Arrivals::new(self.messages()).into()), Cell::new(0));
        let (started, first) = (Instant::now(), server.usage());
        let delivered = || 100.0 * tally.lock().delivered as f64 / self.expected() as f64;
        let sample = async {
            loop {
                let (then, before) = (Instant::now(), server.usage());
                tokio::time::sleep(SAMPLE_EVERY).await;
                course.push(json!({
                    "load": self.name(),
                    "server": server.kind.name(),
                    "seconds": started.elapsed().as_secs_f64(),
                    "clients": connected.get(),
                    "delivered_%": delivered(),
                    "cpu_%": cpu_percent(before, server.usage(), then.elapsed()),
                    "resident_mib": server.usage().map(|usage| usage.resident_mib),
                }));
            }
        };
        let connected_mib = tokio::select! {
            outcome = self.drive(server, &tally, &connected) => outcome?,
            never = sample => never,
        };
        let (delivered, last, arrivals) = (delivered(), server.usage(), tally.lock());
        Ok(json!({
            "load": self.name(),
            "server": server.kind.name(),
            "delivered_%": delivered,
            "lost": self.expected().saturating_sub(arrivals.delivered),
            "repeats": arrivals.repeats,
            "p50_ms": arrivals.latencies.percentile(50.0),
            "p99_ms": arrivals.latencies.percentile(99.0),
            "connected_mib": connected_mib,
            "peak_mib": last.filter(|_| server.kind != Kind::Given).map(|usage| usage.peak_mib),
            "cpu_s": last.zip(first).map(|(last, first)| last.cpu.saturating_sub(first.cpu).as_secs_f64()),
        }))
    }

    /// Returns the server's memory with all connected and nothing sent.
    async fn drive(self, server: &Server, tally: &Tally, connected: &Cell<u32>) -> anyhow::Result<Option<f64>> {
        let (to, base, clients) = (server.endpoint("mqtt")?, unique_name(), self.publishers + self.subscribers);
        let (started, mut publishers, mut listeners) = (Instant::now(), Vec::new(), Vec::new());
        let mut tasks = JoinSet::new();
        let connect = async |number: u32| {
            sleep_until((started + self.hold / 2 * number / clients).into()).await;
            let client = match number.checked_sub(self.publishers) {
                None => Client::publisher(to, &format!("{base}/{number}"), self.qos).await?,
                Some(partner) if self.paired => Client::subscriber(to, &format!("{base}/{partner}"), self.qos).await?,
                Some(_) => Client::subscriber(to, &format!("{base}/+"), self.qos).await?,
            };
            connected.set(connected.get() + 1);
            anyhow::Ok((number, client))
        };
        let mut arriving = stream::iter(0..clients).map(connect).buffered(DIALS);
        while let Some((number, mut client)) = arriving.try_next().await? {
            if number < self.publishers {
                publishers.push(client);
            } else {
                let tally = Arc::clone(tally);
                listeners.push(tasks.spawn(async move { client.listen(&tally).await }));
            }
        }
        let (connected_mib, started) = (server.usage().map(|usage| usage.resident_mib), Instant::now());

        tally.lock().epoch = started;
        let mut payload = [0; PAYLOAD];
        for id in 0..self.messages() {
            let planned = self.hold.mul_f64(id as f64 / self.messages() as f64);
            wait_until(started + planned).await;
            stamp(&mut payload, id, planned);
            publishers[(id % u64::from(self.publishers)) as usize].publish(&payload).await?;
        }
        wait_for_stragglers(tally, self.expected()).await;

        let started = Instant::now();
        while connected.get() > 0 {
            let due = started + self.hold / 4 * (clients - connected.get()) / clients;
            if due > Instant::now() {
                sleep_until(due.into()).await;
            }
            match publishers.pop() {
                Some(publisher) => publisher.leave().await?,
                None => listeners.pop().iter().for_each(tokio::task::AbortHandle::abort),
            }
            connected.set(connected.get() - 1);
        }
        tasks.shutdown().await;
        Ok(connected_mib)
    }
}
