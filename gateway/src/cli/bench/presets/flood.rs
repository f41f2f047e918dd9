//! QoS 1 messages as fast as they are acknowledged.

use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::task::JoinSet;

use crate::cli::bench::{
    clients::{Endpoint, PATIENCE, mqtt::Mqtt, patiently, reading},
    lab::{
        Lab,
        servers::{Kind, Server},
    },
    report::Table,
    stats::median,
    usage::{Usage, cpu_percent, stolen},
};

pub const PAYLOAD: usize = 200;
/// Connections that are opened at once. Mosquitto's listen queue holds 100.
pub const DIALS: usize = 50;

#[derive(Clone, Copy)]
pub struct Flood {
    pub clients: u32,
    pub in_flight: u64,
    /// Write each message separately, instead of writing all that the client's window allows at once.
    pub singly: bool,
}

/// One timed run.
#[derive(Clone, Copy)]
pub struct Outcome {
    pub count: u64,
    pub time: Duration,
}

/// A timed run, with what it cost.
pub struct Round {
    pub rate: f64,
    server_cpu: Option<f64>,
    client_cpu: Option<f64>,
    stolen_cpu: Option<f64>,
    peak_mib: Option<f64>,
}

pub fn topic(client: u32) -> String {
    format!("bench/{client}/temperature")
}

impl Outcome {
    pub fn rate(self) -> f64 {
        self.count as f64 / self.time.as_secs_f64()
    }
}

impl Flood {
    pub const PIPELINED: Self = Self { clients: 16, in_flight: 64, singly: false };

    /// Sends until `messages` are acknowledged, or for `time`.
    pub async fn run(self, to: &Endpoint, messages: u64, time: Duration) -> anyhow::Result<Outcome> {
        let connect = async |number| anyhow::Ok(patiently(Mqtt::connect(to)).await?.publishing(&topic(number), 1));
        let clients: Vec<Mqtt> = stream::iter(0..self.clients).map(connect).buffered(DIALS).try_collect().await?;
        let (started, mut tasks, mut count) = (Instant::now(), JoinSet::new(), 0);
        for (number, client) in (0..).zip(clients) {
            let share = messages / u64::from(self.clients) + u64::from(number < messages % u64::from(self.clients));
            tasks.spawn(self.drive(client, share, started + time));
        }
        while let Some(done) = tasks.join_next().await {
            count += done??;
        }
        Ok(Outcome { count, time: started.elapsed() })
    }

    /// Sends `messages` with no practical time limit.
    pub async fn send(self, to: &Endpoint, messages: u64) -> anyhow::Result<Outcome> {
        self.run(to, messages, Duration::from_secs(86_400)).await
    }

    async fn drive(self, mut client: Mqtt, mut total: u64, until: Instant) -> anyhow::Result<u64> {
        let (payload, mut watch, mut watched) = (reading(0, PAYLOAD), tokio::time::interval(PATIENCE), None);
        while client.acknowledged < total {
            while client.sent < total && client.unacknowledged() < self.in_flight {
                client.publish(&payload);
                if self.singly {
                    patiently(client.flush()).await?;
                }
            }
            tokio::select! {
                biased;
                turn = client.turn(|_| {}) => turn?,
                _ = watch.tick() => {
                    let stalled = watched.replace(client.acknowledged) == Some(client.acknowledged);
                    ensure!(!stalled, "{} messages are not acknowledged", client.unacknowledged());
                }
            }
            if Instant::now() > until {
                total = client.sent;
            }
        }
        client.leave();
        Ok(total)
    }
}

impl Round {
    pub async fn of(server: &Server, run: impl Future<Output = anyhow::Result<Outcome>>) -> anyhow::Result<Self> {
        let (started, before, own, lost) = (Instant::now(), server.usage(), Usage::own(), stolen());
        let rate = run.await?.rate();
        Ok(Self {
            rate,
            server_cpu: cpu_percent(before, server.usage(), started.elapsed()),
            client_cpu: cpu_percent(own, Usage::own(), started.elapsed()),
            stolen_cpu: stolen()
                .zip(lost)
                .map(|(now, then)| 100.0 * now.saturating_sub(then).div_duration_f64(started.elapsed())),
            peak_mib: server.usage().map(|usage| usage.peak_mib),
        })
    }
}

/// Runs a load on each broker in turn, newly started for each round, and adds a row of medians for each.
pub async fn compare(
    lab: &Lab,
    brokers: &[Kind],
    table: &mut Table,
    load: &str,
    measure: impl AsyncFn(&Server) -> anyhow::Result<Round>,
) -> anyhow::Result<()> {
    let mut brokers: Vec<(Kind, Vec<Option<Round>>)> = brokers.iter().map(|kind| (*kind, Vec::new())).collect();
    for round in 1..=lab.options.rounds() {
        for (kind, rounds) in &mut brokers {
            lab.step(format!("{}, {load}, round {round}", kind.name()));
            rounds.push(lab.skip_if_failed(*kind, load, async { measure(&lab.start(*kind).await?).await }.await)?);
        }
    }
    let mosquitto = brokers.iter().find(|(kind, _)| *kind == Kind::Mosquitto).map(|(_, rounds)| rounds);
    for (kind, rounds) in brokers.iter().filter(|(_, rounds)| rounds.iter().any(Option::is_some)) {
        let middle = |figure: fn(&Round) -> Option<f64>| median(rounds.iter().flatten().filter_map(figure));
        let pairs = rounds.iter().zip(mosquitto.into_iter().flatten());
        let rates = || rounds.iter().flatten().map(|round| round.rate);
        table.push(serde_json::json!({
            "load": load,
            "server": kind.name(),
            "per_second": median(rates()).context("no round")?.round(),
            "slowest_round": rates().reduce(f64::min).map(f64::round),
            "fastest_round": rates().reduce(f64::max).map(f64::round),
            "times_mosquitto": median(pairs.filter_map(|(own, theirs)| Some(own.as_ref()?.rate / theirs.as_ref()?.rate))),
            "server_cpu_%": middle(|round| round.server_cpu),
            "client_cpu_%": middle(|round| round.client_cpu),
            "stolen_cpu_%": middle(|round| round.stolen_cpu),
            "peak_mib": middle(|round| round.peak_mib),
        }));
    }
    Ok(())
}
