//! How many QoS 1 messages a broker acknowledges in a second.

use std::time::Duration;

use anyhow::ensure;
use serde_json::{Value, json};

use super::flood::{Flood, PAYLOAD, Round, compare};
use crate::cli::bench::{
    clients::amqp::Amqp,
    lab::{
        Lab,
        servers::{Gateway, Kind, Server},
    },
    report::{Plot, Table},
    stats::median,
};

const LOADS: [(&str, Flood); 3] = [
    ("16 clients, 64 in flight", Flood::PIPELINED),
    ("the same, a write a message", Flood { singly: true, ..Flood::PIPELINED }),
    ("100 clients, 1 in flight", Flood { clients: 100, in_flight: 1, singly: false }),
];
/// A round ends here even if time is left, which bounds the disk that it takes.
const MAX_MESSAGES: u64 = 10_000_000;

pub async fn run(lab: &Lab) -> anyhow::Result<()> {
    let (time, rounds) = (lab.options.seconds(1, 3), lab.options.rounds());
    let method = format!(
        "QoS 1 messages of {PAYLOAD} bytes, with no subscriber. Medians of {rounds} rounds of {time:?}. Every packet id is \
         checked, and so is the count in Waystation's queue and in RabbitMQ's."
    );
    let mut table = Table::new("intake", "Intake", method);
    let mut brokers = lab.brokers();
    brokers.extend(lab.available(&[Kind::RabbitMqQuorum]).into_iter().filter(|kind| *kind != Kind::Given));
    lab.expect_steps(LOADS.len() * rounds as usize * brokers.len());
    for (name, flood) in LOADS {
        compare(lab, &brokers, &mut table, name, async |server| measure(server, flood, time).await).await?;
        let title = format!("QoS 1 messages a second: {name}");
        table.plots.push(Plot::bars(title, table.having(json!({ "load": name })), "server", "per_second"));
    }
    lab.add(table)?;
    if brokers.contains(&Kind::Waystation) { by_route(lab, time).await } else { Ok(()) }
}

async fn measure(server: &Server, flood: Flood, time: Duration) -> anyhow::Result<Round> {
    let quorum_queue = match server.kind {
        Kind::RabbitMqQuorum => Some(Amqp::to_quorum_queue(server.endpoint("amqp")?, "bench").await?),
        _ => None,
    };
    let run = async {
        let outcome = flood.run(server.endpoint("mqtt")?, MAX_MESSAGES, time).await?;
        if let Some(queue) = quorum_queue {
            let queued = queue.delete_queue().await?;
            ensure!(queued == outcome.count, "{} messages were acknowledged, and {queued} are queued", outcome.count);
        }
        server.check_holds(outcome.count).await.map(|()| outcome)
    };
    Round::of(server, run).await
}

/// Each of these queues one message for each that it takes in.
fn routes() -> [(&'static str, Value); 5] {
    let plain = json!({ "match": "bench/#", "to": "cloud" });
    let summary = |filter: &str| {
        let summary = json!({ "every": "1h", "value": "payload.id" });
        json!({ "name": "hourly", "match": filter, "summary": summary, "set": { "topic": "sums" }, "publish": true })
    };
    [
        ("plain", json!([plain])),
        ("plain, and a summary of other topics", json!([plain, summary("other/#")])),
        ("when", json!([{ "match": "bench/#", "when": "payload.id == 0", "to": "cloud" }])),
        ("set", json!([{ "match": "bench/#", "set": { "payload": { "n": "{{ payload.id }}" } }, "to": "cloud" }])),
        ("plain, and a summary", json!([plain, summary("bench/#")])),
    ]
}

async fn by_route(lab: &Lab, time: Duration) -> anyhow::Result<()> {
    let (routes, rounds) = (routes(), lab.options.rounds());
    let mut rates = vec![Vec::new(); routes.len()];
    lab.expect_steps(routes.len() * rounds as usize);
    for round in 1..=rounds {
        for ((name, routes), rates) in routes.iter().zip(&mut rates) {
            lab.step(format!("routes: {name}, round {round}"));
            let server = Gateway::start(lab, None, |config| config["routes"] = routes.clone()).await?;
            rates.push(measure(&server, Flood::PIPELINED, time).await?.rate);
        }
    }
    let method =
        "The first load again, on Waystation alone. `when`, `set` and the summary each read the payload as JSON.";
    let mut table = Table::new("intake-routes", "Intake by route", method);
    for ((name, _), own) in routes.iter().zip(&rates) {
        table.push(json!({
            "routes": name,
            "per_second": median(own.iter().map(|rate| rate.round())),
            "%_of_plain": median(own.iter().zip(&rates[0]).map(|(own, plain)| 100.0 * own / plain)),
        }));
    }
    lab.add(table)
}
