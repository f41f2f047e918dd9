//! An uplink that empties a backlog, beside a bare client that sends as much to the same server.

use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use futures_util::{StreamExt, stream};
use serde_json::{Value, json};
use waystation_adapters::{
    common::envelope,
    protocols::{
        amqp,
        mqtt::{
            client::packet_id,
            codec::{PublishOut, Version, client::Reply},
        },
    },
};
use waystation_store::{Fields, Id};

use super::flood::{Flood, Outcome, PAYLOAD, topic};
use crate::cli::bench::{
    clients::{
        Endpoint, PATIENCE, amqp::Amqp, influx::Influx, mqtt::greet, patiently, postgres::Postgres, reading,
        unique_name,
    },
    lab::{
        Lab,
        servers::{Gateway, Kind},
    },
    report::{Plot, Table},
    stats::median,
};

const IN_FLIGHT: usize = 1024;

pub async fn run(lab: &Lab) -> anyhow::Result<()> {
    let (messages, rounds) = (u64::from(lab.options.pick(lab.options.messages, 50_000, 500_000)), lab.options.rounds());
    let method = format!(
        "{messages} messages of {PAYLOAD} bytes, from connecting to the last confirmation. For a broker, two bare clients keep \
         {IN_FLIGHT} in flight from memory. One sends what the uplink does, with each message's id, origin and time; \
         the other sends only the payload. A database has one bare client, which writes the same rows in the uplink's \
         batches, one at a time. Medians of {rounds} rounds."
    );
    let (mut table, mut bars) = (Table::new("drain", "Draining a backlog", method), Table::new("", "", ""));
    for kind in lab.available(&[Kind::RabbitMq, Kind::Mosquitto]) {
        let Some(server) = lab.skip_if_failed(kind, "drain", lab.start(kind).await)? else { continue };
        let protocols: &[&str] = if kind == Kind::RabbitMq { &["amqp"] } else { &["amqp", "mqtt"] };
        for to in protocols.iter().filter_map(|protocol| server.endpoint(protocol).ok()) {
            let (name, mut rates) = (to.protocol().to_uppercase(), Vec::new());
            lab.expect_steps(rounds as usize);
            for round in 1..=rounds {
                lab.step(format!("{name} to {}, round {round}", kind.name()));
                let least = bare(to, messages, false).await.with_context(|| format!("a bare {name} client"))?.rate();
                let ours = uplink(lab, to, messages).await.with_context(|| format!("the {name} uplink"))?.rate();
                let same = bare(to, messages, true).await.with_context(|| format!("a bare {name} client"))?.rate();
                rates.push([ours.round(), same.round(), 100.0 * ours / same, least.round(), 100.0 * ours / least]);
            }
            let middle: [_; 5] = std::array::from_fn(|at| median(rates.iter().map(|round| round[at])));
            table.push(json!({
                "uplink": name,
                "server": kind.name(),
                "per_second": middle[0],
                "bare_same_messages": middle[1],
                "%_of_same_messages": middle[2],
                "bare_payload_only": middle[3],
                "%_of_payload_only": middle[4],
            }));
            for (sender, at) in [("uplink", 0), ("client, same messages", 1), ("client, payload only", 3)] {
                bars.push(json!({ "sender": format!("{name} {sender}"), "rate": middle[at] }));
            }
        }
    }
    for kind in lab.available(&[Kind::Postgres, Kind::InfluxDb]) {
        let Some(server) = lab.skip_if_failed(kind, "drain", lab.start(kind).await)? else { continue };
        for to in ["postgresql", "influx"].iter().filter_map(|protocol| server.endpoint(protocol).ok()) {
            let name = if to.protocol() == "influx" { "Influx" } else { "PostgreSQL" };
            let mut rates = Vec::new();
            lab.expect_steps(rounds as usize);
            for round in 1..=rounds {
                lab.step(format!("{name} to {}, round {round}", kind.name()));
                let ours = uplink(lab, to, messages).await.with_context(|| format!("the {name} uplink"))?.rate();
                let same = bare(to, messages, true).await.with_context(|| format!("a bare {name} client"))?.rate();
                rates.push([ours.round(), same.round(), 100.0 * ours / same]);
            }
            let middle: [_; 3] = std::array::from_fn(|at| median(rates.iter().map(|round| round[at])));
            table.push(json!({
                "uplink": name,
                "server": kind.name(),
                "per_second": middle[0],
                "bare_same_messages": middle[1],
                "%_of_same_messages": middle[2],
                "bare_payload_only": null,
                "%_of_payload_only": null,
            }));
            for (sender, at) in [("uplink", 0), ("client, same messages", 1)] {
                bars.push(json!({ "sender": format!("{name} {sender}"), "rate": middle[at] }));
            }
        }
    }
    if table.rows.is_empty() && !lab.options.server.is_empty() {
        lab.not_measured("drain, which needs --server with an amqp, mqtt, postgresql or influx URL".into());
    }
    table.plots.push(Plot::bars("Confirmed messages a second", bars.rows.iter(), "sender", "rate"));
    lab.add(table)
}

/// With `stamped`, the client sends what the uplink does: each message's id, origin and time as well as its payload.
async fn bare(to: &Endpoint, messages: u64, stamped: bool) -> anyhow::Result<Outcome> {
    match (to.protocol(), stamped) {
        ("mqtt", false) => Flood { clients: 1, in_flight: IN_FLIGHT as u64, singly: false }.send(to, messages).await,
        ("mqtt", true) => stamped_mqtt(to, messages).await,
        ("postgresql", _) => {
            with_table(to, messages, async |table| timed(messages, table.insert(to, &sample(), messages)).await).await
        }
        ("influx", _) => {
            with_database(to, messages, async |influx| timed(messages, influx.write(&sample(), messages)).await).await
        }
        _ => with_queue(to, messages, async |queue| bare_amqp(to, queue, messages, stamped).await).await,
    }
}

async fn timed(count: u64, work: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<Outcome> {
    let started = Instant::now();
    work.await.map(|()| Outcome { count, time: started.elapsed() })
}

fn sample() -> Fields {
    let (id, time) = (Id { run: fastrand::u64(..), counter: 10_000 }, jiff::Timestamp::now().as_millisecond());
    Fields {
        id,
        time,
        origin: "km-142".into(),
        topic: topic(0).into(),
        payload: reading(0, PAYLOAD),
        ..Fields::default()
    }
}

async fn bare_amqp(to: &Endpoint, queue: &str, messages: u64, stamped: bool) -> anyhow::Result<Outcome> {
    let (started, message) = (Instant::now(), sample());
    let properties = if stamped { amqp::properties(&message) } else { Default::default() };
    let client = patiently(Amqp::to_queue(to, queue)).await?;
    let publish = |_| client.publish(&message.payload, properties.clone());
    let mut confirmations = stream::iter(0..messages).map(publish).buffered(IN_FLIGHT);
    while patiently(async { confirmations.next().await.transpose() }).await?.is_some() {}
    Ok(Outcome { count: messages, time: started.elapsed() })
}

async fn stamped_mqtt(to: &Endpoint, messages: u64) -> anyhow::Result<Outcome> {
    let (started, message) = (Instant::now(), sample());
    let (id, time) = (message.id_text(), envelope::format_time(message.time));
    let stamps = [("message_id", Some(&*id)), ("origin", Some(&*message.origin)), ("time", Some(&*time))];
    let publish =
        PublishOut { qos: 1, stamps: &stamps, ..PublishOut::new(&message.topic, &message.payload, &message.hints, 0) };
    let (mut wire, mut window, mut sent, mut acknowledged) = (patiently(greet(to, Version::V5)).await?, 0, 0, 0);
    while acknowledged < messages {
        while sent < messages.min(acknowledged + window) {
            PublishOut { id: packet_id(sent), ..publish }.write(&mut wire.output, Version::V5, usize::MAX);
            sent += 1;
        }
        patiently(async { Ok(wire.turn(true).await?) }).await?;
        while let Some(reply) = wire.take()? {
            match reply {
                Reply::Connack(Ok(granted)) => window = IN_FLIGHT.min(granted.receive_maximum.into()) as u64,
                Reply::PubAck { id, reason } if id == packet_id(acknowledged) && reason.code < 0x80 => {
                    acknowledged += 1
                }
                _ => bail!("the broker refuses MQTT 5, or a message"),
            }
        }
    }
    Ok(Outcome { count: messages, time: started.elapsed() })
}

async fn uplink(lab: &Lab, to: &Endpoint, messages: u64) -> anyhow::Result<Outcome> {
    let mut server = lab.start(Kind::Waystation).await?;
    Flood::PIPELINED.send(server.endpoint("mqtt")?, messages).await?;
    server.check_holds(messages).await?;
    let (gateway, mut settings) =
        (server.gateway.as_mut().context("there is no gateway")?, json!({ "url": to.site.url.as_str() }));
    if let Some(ca) = &to.ca {
        settings["tls"] = json!({ "ca": ca });
    }
    if to.protocol() == "mqtt" {
        settings["client_id"] = unique_name().into();
        return empty(gateway, settings, messages).await;
    }
    if to.protocol() == "postgresql" {
        let send = async |table: &Postgres| {
            settings["table"] = table.table.clone().into();
            empty(gateway, settings, messages).await
        };
        return with_table(to, messages, send).await;
    }
    if to.protocol() == "influx" {
        let send = async |influx: &Influx| {
            settings["database"] = influx.database.clone().into();
            empty(gateway, settings, messages).await
        };
        return with_database(to, messages, send).await;
    }
    with_queue(to, messages, async |queue| {
        (settings["exchange"], settings["routing_key"]) = ("".into(), queue.into());
        empty(gateway, settings, messages).await
    })
    .await
}

async fn empty(gateway: &mut Gateway, settings: Value, messages: u64) -> anyhow::Result<Outcome> {
    let (started, mut moved) = (Instant::now(), (Instant::now(), messages));
    gateway.redirect(settings)?;
    loop {
        tokio::time::sleep(Duration::from_millis(10)).await;
        let status = gateway.uplink().await?;
        if status.queued == 0 {
            ensure!(status.delivered == messages, "only {} of {messages} messages were delivered", status.delivered);
            return Ok(Outcome { count: messages, time: started.elapsed() });
        }
        if status.queued < moved.1 {
            moved = (Instant::now(), status.queued);
        }
        ensure!(moved.0.elapsed() < PATIENCE, "it is stuck: {}", status.last_error.unwrap_or_default());
    }
}

/// Gives `send` a new durable queue, which must then hold every message.
async fn with_queue(
    to: &Endpoint,
    messages: u64,
    send: impl AsyncFnOnce(&str) -> anyhow::Result<Outcome>,
) -> anyhow::Result<Outcome> {
    let name = format!("waystation-{}", unique_name());
    let owner = patiently(Amqp::to_queue(to, &name)).await?;
    let (outcome, held) = (send(&name).await, patiently(owner.delete_queue()).await);
    let (outcome, held) = (outcome?, held?);
    ensure!(held == messages, "{messages} messages were confirmed, and the broker's queue held {held}");
    Ok(outcome)
}

/// Gives `send` a new table, which must then hold every message.
async fn with_table(
    to: &Endpoint,
    messages: u64,
    send: impl AsyncFnOnce(&Postgres) -> anyhow::Result<Outcome>,
) -> anyhow::Result<Outcome> {
    let table = patiently(Postgres::create(to)).await?;
    let (outcome, held) = (send(&table).await, patiently(table.drop_table()).await);
    let (outcome, held) = (outcome?, held?);
    ensure!(held == messages, "{messages} messages were confirmed, and the table held {held}");
    Ok(outcome)
}

/// Gives `send` a new database, which must then hold every message.
async fn with_database(
    to: &Endpoint,
    messages: u64,
    send: impl AsyncFnOnce(&Influx) -> anyhow::Result<Outcome>,
) -> anyhow::Result<Outcome> {
    let influx = Influx::create(to).await?;
    let (outcome, held) = (send(&influx).await, influx.drop_database().await);
    let (outcome, held) = (outcome?, held?);
    ensure!(held == messages, "{messages} messages were confirmed, and the database held {held}");
    Ok(outcome)
}
