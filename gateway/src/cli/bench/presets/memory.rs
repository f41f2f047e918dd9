//! What an idle broker costs, and what a backlog costs the gateway.

use std::time::{Duration, Instant};

use anyhow::Context;
use futures_util::future::join_all;
use serde_json::{Value, json};
use tokio::time::sleep;

use super::flood::{Flood, PAYLOAD, topic};
use crate::cli::bench::{
    lab::{
        Lab,
        servers::{Kind, Server},
    },
    report::Table,
    stats::median,
    usage::exact_cpu,
};

/// Time allowed for a server to finish starting, including the gateway's first checkpoint.
const SETTLE: Duration = Duration::from_secs(2);

pub async fn run(lab: &Lab) -> anyhow::Result<()> {
    let (time, brokers) = (lab.options.seconds(5, 30), lab.brokers());
    lab.expect_steps(3);
    lab.step("idle".into());
    let mut table = Table::new("idle", "Idle", format!("Each server with no client, over {time:?}."));
    for (kind, row) in brokers.iter().zip(join_all(brokers.iter().map(|kind| idle(lab, *kind, time))).await) {
        table.push(lab.skip_if_failed(*kind, "idle", row)?.unwrap_or_default());
    }
    lab.add(table)?;
    if brokers.contains(&Kind::Given) {
        lab.not_measured("the backlog, which needs a gateway that the tool starts".into());
        return Ok(());
    }
    backlog(lab).await
}

async fn idle(lab: &Lab, kind: Kind, time: Duration) -> anyhow::Result<Value> {
    let server = lab.start(kind).await?;
    let pid = server.pid().context("this preset needs --pid")?;
    sleep(SETTLE.min(time)).await;
    let (started, before, cpu) = (Instant::now(), server.usage().and_then(|usage| usage.written), exact_cpu(pid));
    sleep(time).await;
    let (after, cpu) = (server.usage().context("it has ended")?, exact_cpu(pid).zip(cpu));
    Ok(json!({
        "server": kind.name(),
        "resident_mib": after.resident_mib,
        "of_it_anonymous_mib": after.anonymous_mib,
        "cpu_%": cpu.map(|(after, before)| 100.0 * after.saturating_sub(before).div_duration_f64(started.elapsed())),
        "bytes_written": after.written.zip(before).map(|(after, before)| after - before),
    }))
}

/// Two gateways are measured alternately, so that drift in machine speed is not mistaken for the larger backlog's cost.
async fn backlog(lab: &Lab) -> anyhow::Result<()> {
    let most = u64::from(lab.options.pick(lab.options.messages, 2_000_000, 10_000_000));
    let rounds = u64::from(lab.options.rounds());
    let burst = (most / 10 / rounds).max(1);
    let method = format!(
        "The uplinks of two gateways are down, and 16 clients fill their queues with messages of {PAYLOAD} bytes. For the \
         last {rounds} bursts of {burst} the two take turns, and the rates are medians of those. Bytes written are the \
         kernel's count for the process, against those of topics and payloads. Then comes kill -9, and the time until the \
         gateway answers with the same count."
    );
    let mut backlogs = Vec::new();
    for level in [most / 10, most] {
        lab.step(format!("a backlog of {level}"));
        let mut backlog = Backlog::new(lab.start(Kind::Waystation).await?);
        backlog.add(level.saturating_sub(rounds * burst)).await?;
        backlogs.push(backlog);
    }
    for _ in 0..rounds {
        for backlog in &mut backlogs {
            let rate = backlog.add(burst).await?;
            backlog.rates.push(rate.round());
        }
    }
    let (mut table, smaller) = (Table::new("backlog", "A backlog", method), backlogs[0].rates.clone());
    for backlog in backlogs {
        table.push(backlog.row(&smaller).await?);
    }
    lab.add(table)
}

struct Backlog {
    server: Server,
    written_at_start: Option<u64>,
    queued: u64,
    rates: Vec<f64>,
}

impl Backlog {
    fn new(server: Server) -> Self {
        Self { written_at_start: server.usage().and_then(|usage| usage.written), server, queued: 0, rates: Vec::new() }
    }

    /// Returns the messages a second.
    async fn add(&mut self, count: u64) -> anyhow::Result<f64> {
        let outcome = Flood::PIPELINED.send(self.server.endpoint("mqtt")?, count).await?;
        self.queued += outcome.count;
        Ok(outcome.rate())
    }

    async fn row(self, smaller: &[f64]) -> anyhow::Result<Value> {
        let Self { mut server, written_at_start, queued, rates } = self;
        let content = (0..16).map(|client| topic(client).len() + PAYLOAD).sum::<usize>() as f64 / 16.0;
        let usage = server.usage().context("the gateway has ended")?;
        let written = usage.written.zip(written_at_start).map(|(after, before)| (after - before) as f64);
        let port = server.endpoint("mqtt")?.remote.port;
        let restart = server.gateway.as_mut().context("there is no gateway")?.crash(port).await?;
        server.check_holds(queued).await?;
        Ok(json!({
            "queued": queued,
            "per_second": median(rates.iter().copied()),
            "%_of_the_smaller": median(rates.iter().zip(smaller).map(|(own, smaller)| 100.0 * own / smaller)),
            "peak_mib": usage.peak_mib,
            "written_per_byte": written.map(|written| written / (content * queued as f64)),
            "restart_s": restart.as_secs_f64(),
            "peak_after_restart_mib": server.usage().map(|usage| usage.peak_mib),
        }))
    }
}
