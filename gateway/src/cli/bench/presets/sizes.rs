//! AMQP, MQTT and STOMP through one broker. Each client is a separate process, so its cost is measured separately.

use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use serde_json::{Value, json};
use tokio::{process::Command, time::timeout};
use waystation_adapters::common::secrets::quote;

use crate::cli::{
    bench::{
        Bench,
        clients::{self, Endpoint, patiently, reading},
        lab::{Lab, servers::Kind},
        report::{Plot, Table},
        stats::Latencies,
        usage::{Energy, Usage, exact_cpu},
    },
    say,
};

/// An acknowledged message that has not been echoed within this time counts as lost.
const ECHO_TIME: Duration = Duration::from_secs(2);

pub async fn run(lab: &Lab) -> anyhow::Result<()> {
    let (options, messages) = (&lab.options, lab.options.pick(lab.options.messages, 500, 5000));
    let sizes = options.pick_list(&options.payload, &[200, 1000], &[200, 400, 600, 800, 1000]);
    let Some(&kind) = lab.available(&[Kind::RabbitMq]).first() else { return Ok(()) };
    let server = lab.start(kind).await?;
    let endpoints: Vec<&Endpoint> =
        ["amqp", "mqtt", "stomp"].iter().filter_map(|scheme| server.endpoint(scheme).ok()).collect();
    ensure!(!endpoints.is_empty(), "sizes needs --server with an amqp://, mqtt:// or stomp:// URL");
    let method = format!(
        "A client sends {messages} messages to its own subscription, one at a time. A round trip ends when the message is \
         both acknowledged and back. Memory is what the client's process has grown by. Energy is the whole processor's."
    );
    let mut table = Table::new("sizes", "Message sizes through one broker", method);
    lab.expect_steps(sizes.len() * endpoints.len());
    for size in sizes {
        for to in &endpoints {
            let what = format!("{}, {size} bytes", to.protocol().to_uppercase());
            lab.step(what.clone());
            let mut client = Command::new(std::env::current_exe()?);
            client.args(["bench", "sizes", "--sizes-client", "--server", to.site.url.as_str()]).kill_on_drop(true);
            client.args([format!("--payload={size}"), format!("--messages={messages}")]);
            let output = client.args(to.ca.iter().flat_map(|ca| ["--ca".as_ref(), ca.as_os_str()])).output().await?;
            ensure!(output.status.success(), "{what}: {}", quote(&output.stderr).trim_start_matches("error: "));
            table.push(serde_json::from_slice(&output.stdout)?);
        }
    }
    for (title, column) in [("Round trip", "mean_ms"), ("The client's CPU time", "client_cpu_us_each")] {
        table.plots.push(Plot::lines(title, table.rows.iter(), "protocol", ["payload_bytes", column]));
    }
    lab.add(table)
}

pub async fn client(options: &Bench) -> anyhow::Result<()> {
    let ((url, size), messages) = options
        .server
        .first()
        .zip(options.payload.first())
        .zip(options.messages)
        .context("it needs --payload and --messages")?;
    say(&echoes(&Endpoint::new(url, options.ca.as_deref())?, *size as usize, messages).await?.to_string())
}

async fn echoes(to: &Endpoint, size: usize, messages: u32) -> anyhow::Result<Value> {
    let (mut times, empty) = (Latencies::default(), Usage::own());
    let mut client = patiently(clients::echo(to)).await?;
    let (cpu, energy) = (exact_cpu(std::process::id()), Energy::now());
    for id in 0..messages {
        let (payload, sent) = (reading(id, size), Instant::now());
        patiently(client.send(&payload)).await?;
        let back = async {
            while client.receive().await? != payload {}
            anyhow::Ok(())
        };
        if timeout(ECHO_TIME, back).await.ok().transpose()?.is_some() {
            times.record(sent.elapsed());
        }
        ensure!(id < 4 || times.len() > 0, "no message comes back; may this user subscribe?");
    }
    let cpu = exact_cpu(std::process::id()).zip(cpu).map(|(after, before)| after.saturating_sub(before));
    Ok(json!({
        "protocol": to.protocol().to_uppercase(),
        "payload_bytes": size,
        "mean_ms": times.mean(),
        "ci95_ms": times.confidence(),
        "p99_ms": times.percentile(99.0),
        "lost": u64::from(messages) - times.len(),
        "client_kib": Usage::own().zip(empty).map(|(now, empty)| 1024.0 * (now.peak_mib - empty.resident_mib)),
        "client_cpu_us_each": cpu.map(|cpu| 1e6 * cpu.as_secs_f64() / f64::from(messages)),
        "energy_mj_each": energy.and_then(|energy| energy.joules_since()).map(|joules| 1e3 * joules / f64::from(messages)),
    }))
}
