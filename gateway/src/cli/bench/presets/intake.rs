//! How many QoS 1 messages a broker acknowledges in a second.

use serde_json::json;

use super::flood::{Flood, PAYLOAD, Round, compare};
use crate::cli::bench::{
    lab::{Lab, servers::Server},
    report::{Plot, Table},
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
         checked, and so is the count in Waystation's queue."
    );
    let mut table = Table::new("intake", "Intake", method);
    lab.expect_steps(LOADS.len() * rounds as usize * lab.brokers().len());
    for (name, flood) in LOADS {
        let measure = async |server: &Server| {
            let run = async {
                let outcome = flood.run(server.endpoint("mqtt")?, MAX_MESSAGES, time).await?;
                server.check_holds(outcome.count).await.map(|()| outcome)
            };
            Round::of(server, run).await
        };
        compare(lab, &mut table, name, measure).await?;
        let title = format!("QoS 1 messages a second: {name}");
        table.plots.push(Plot::bars(title, table.having(json!({ "load": name })), "server", "per_second"));
    }
    lab.add(table)
}
