//! The memory for MQTT clients that stay connected and send nothing.

use std::time::Duration;

use anyhow::Context;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde_json::{Value, json};

use super::{connections::check_file_limit, flood::DIALS};
use crate::cli::bench::{
    clients::{mqtt::Mqtt, patiently},
    lab::{Lab, servers::Server},
    report::Table,
};

pub async fn run(lab: &Lab) -> anyhow::Result<()> {
    let (options, brokers) = (&lab.options, lab.brokers());
    let (counts, hold) = (options.pick_list(&options.clients, &[1000], &[10_000]), options.seconds(5, 120));
    let method =
        format!("MQTT clients with clean sessions connect, and stay for {hold:?}. Each must then answer a ping.");
    let mut table = Table::new("idle-clients", "Idle clients", method);
    lab.expect_steps(counts.len() * brokers.len());
    for count in counts {
        check_file_limit(count)?;
        for &kind in &brokers {
            lab.step(format!("{}, {count} idle clients", kind.name()));
            let row = async { measure(&lab.start(kind).await?, count, hold).await }.await;
            table.push(lab.skip_if_failed(kind, "idle clients", row)?.unwrap_or_default());
        }
    }
    lab.add(table)
}

async fn measure(server: &Server, count: u32, hold: Duration) -> anyhow::Result<Value> {
    let (to, usage) = (server.endpoint("mqtt")?, || server.usage().context("this preset needs --pid"));
    let before = usage()?;
    let connections = stream::iter(0..count).map(|_| patiently(Mqtt::connect(to)));
    let mut clients: Vec<Mqtt> = connections.buffered(DIALS).try_collect().await?;
    let connected = usage()?;
    tokio::time::sleep(hold).await;
    let held = usage()?;
    for client in &mut clients {
        patiently(client.ping()).await?;
    }
    Ok(json!({
        "server": server.kind.name(),
        "clients": count,
        "connected_mib": connected.resident_mib,
        "at_the_end_mib": held.resident_mib,
        "of_it_anonymous_mib": held.anonymous_mib,
        "peak_mib": held.peak_mib,
        "bytes_a_client": ((held.anonymous_mib - before.anonymous_mib) * 1_048_576.0 / f64::from(count)).round(),
    }))
}
