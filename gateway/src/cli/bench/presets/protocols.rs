//! The round trip to the acknowledgement in each protocol, for devices that share a slow link.

use std::{
    cell::RefCell,
    ops::Range,
    time::{Duration, Instant},
};

use anyhow::Context;
use futures_util::{StreamExt, future::try_join_all, stream};
use serde_json::{Value, json};
use tokio::time::timeout;

use super::{
    flood::topic,
    verdict::{self, link_name},
};
use crate::cli::bench::{
    clients::{Endpoint, PATIENCE, Style, reading},
    lab::{
        Lab,
        servers::{Kind, Server},
    },
    relay::Link,
    report::{Plot, Table},
    stats::Latencies,
};

/// Runs on slow links hardly load a server, so this many go at once, each on a link of its own.
const AT_ONCE: usize = 75;
/// More than any protocol's handshake.
const HANDSHAKE_BYTES: usize = 16 << 10;

#[derive(Clone, Copy)]
struct Cell<'a> {
    kind: Kind,
    to: &'a Endpoint,
    style: Style,
    kilobits: u32,
    devices: u32,
    payload: u32,
    messages: u32,
}

/// The messages that count: from the middle on, when all devices are under way and none has finished.
fn kept(messages: u32) -> Range<u32> {
    messages / 2..messages / 2 + (messages / 5).max(4)
}

pub async fn run(lab: &Lab) -> anyhow::Result<()> {
    let (options, messages) = (&lab.options, lab.options.pick(lab.options.messages, 12, 500));
    let payloads = options.pick_list(&options.payload, &[500, 1500], &[500, 1000, 1500]);
    let counts = options.pick_list(&options.clients, &[1, 3], &[1, 2, 3, 4, 5]);
    let links = options.pick_list(&options.link, &[20, 50, 100, 0], &[20, 50, 100, 0]);
    let mut servers: Vec<Server> = Vec::new();
    for kind in lab.available(&[Kind::Waystation, Kind::RabbitMq, Kind::Prosody]) {
        servers.extend(lab.skip_if_failed(kind, "protocols", lab.start(kind).await)?);
    }
    let mut cells = Vec::new();
    for style in Style::ALL {
        let serves = |to: &&Endpoint| to.protocol() == style.protocol;
        let Some(server) = servers.iter().find(|server| server.endpoints.iter().any(|to| serves(&to))) else {
            continue;
        };
        for (to, &kilobits) in
            server.endpoints.iter().filter(serves).flat_map(|to| links.iter().map(move |link| (to, link)))
        {
            for (&payload, &devices) in payloads.iter().flat_map(|size| counts.iter().map(move |count| (size, count))) {
                cells.push(Cell { kind: server.kind, to, style, kilobits, devices, payload, messages });
            }
        }
    }
    let Range { start, end } = kept(messages);
    let method = format!(
        "Each device sends {messages} messages one at a time, and the {} from number {start} on count. At QoS 0 a ping behind \
         the message stands in for its acknowledgement. The link carries one packet at a time in either direction, with IP \
         and TCP or UDP headers; it has no delay of its own, no loss, and none of TCP's bare acknowledgements. Bytes are for \
         one message, in both directions, once connected.",
        end - start
    );
    let mut table = Table::new("protocols", "Protocols", method);
    lab.expect_steps(cells.len());
    for row in run_all(lab, &cells).await? {
        table.push(row);
    }
    let (payload, devices) = (payloads[0], counts[0]);
    for link in links.iter().copied().map(link_name) {
        let title = format!("Mean round trip in ms: {link}, {payload} bytes, {devices} sending");
        let rows = table.having(json!({ "link": link, "payload_bytes": payload, "devices": devices }));
        table.plots.push(Plot::bars(title, rows, "way", "mean_ms"));
    }
    let verdicts = [verdict::ranking(&table, &links), verdict::picks(&table, &links)];
    std::iter::once(table).chain(verdicts).try_for_each(|table| lab.add(table))
}

/// The rows are in the order of the cells.
async fn run_all(lab: &Lab, cells: &[Cell<'_>]) -> anyhow::Result<Vec<Value>> {
    let (mut rows, mut order) = (vec![Value::Null; cells.len()], Vec::from_iter(cells.iter().enumerate()));
    // The longest go first, so that none is left running alone at the end.
    order.sort_by_key(|(_, cell)| {
        std::cmp::Reverse(u64::from(cell.payload) * u64::from(cell.devices) * 1000 / u64::from(cell.kilobits.max(1)))
    });
    for (shaped, at_once) in [(false, 1), (true, AT_ONCE)] {
        let chosen = order.iter().filter(|(_, cell)| (cell.kilobits > 0) == shaped);
        let mut done =
            stream::iter(chosen).map(async |(at, cell)| (*at, cell, cell.run().await)).buffer_unordered(at_once);
        while let Some((at, cell, outcome)) = done.next().await {
            lab.step(format!(
                "{}, {}, {} bytes, {} sending",
                cell.way(),
                link_name(cell.kilobits),
                cell.payload,
                cell.devices
            ));
            rows[at] = lab.skip_if_failed(cell.kind, &cell.way(), outcome)?.unwrap_or_default();
        }
    }
    Ok(rows)
}

impl Cell<'_> {
    fn security(&self) -> &'static str {
        match (self.to.site.is_secure(), self.to.is_udp()) {
            (false, _) => "plain",
            (true, false) => "TLS",
            (true, true) => "DTLS",
        }
    }

    fn way(&self) -> String {
        format!("{}, {}", self.style.name, self.security())
    }

    async fn run(&self) -> anyhow::Result<Value> {
        let link = Link::new(self.kilobits);
        let patience: Duration = PATIENCE + link.time_for(HANDSHAKE_BYTES + 2 * self.payload as usize) * self.devices;
        let mut devices = Vec::new();
        // Connect one at a time, since servers time out slow handshakes.
        for number in 0..self.devices {
            let relay = link.relay(self.to).await?;
            let connected = timeout(patience, self.style.connect(&relay.endpoint, &topic(number))).await;
            let unreached = || format!("cannot connect to {}:{}", self.to.remote.host, self.to.remote.port);
            devices.push((connected.context("no answer").and_then(|device| device).with_context(unreached)?, relay));
        }
        let (before, times) = (link.bytes(), RefCell::new(Latencies::default()));
        try_join_all(devices.iter_mut().map(async |(device, _)| {
            for id in 0..self.messages {
                let (payload, sent) = (reading(id, self.payload as usize), Instant::now());
                timeout(patience, device.send(&payload)).await.with_context(|| format!("message {id} is lost"))??;
                if kept(self.messages).contains(&id) {
                    times.borrow_mut().record(sent.elapsed());
                }
            }
            anyhow::Ok(())
        }))
        .await?;
        let times = times.into_inner();
        Ok(json!({
            "way": self.way(),
            "protocol": self.style.name,
            "security": self.security(),
            "server": self.kind.name(),
            "link": link_name(self.kilobits),
            "payload_bytes": self.payload,
            "devices": self.devices,
            "samples": times.len(),
            "mean_ms": times.mean(),
            "ci95_ms": times.confidence(),
            "p50_ms": times.percentile(50.0),
            "p95_ms": times.percentile(95.0),
            "p99_ms": times.percentile(99.0),
            "wire_bytes": (link.bytes() - before) as f64 / (f64::from(self.messages) * f64::from(self.devices)),
        }))
    }
}
