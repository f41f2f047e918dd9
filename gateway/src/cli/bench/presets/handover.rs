//! What one contact carries from a station to a train, beside a Mosquitto bridge on the same link.

use std::time::Duration;

use anyhow::{Context, ensure};
use bytes::Bytes;
use serde_json::{Value, json};
use tokio::time::sleep;

use crate::cli::{
    bench::{
        clients::{mqtt::Mqtt, patiently},
        lab::{
            Lab,
            servers::{Gateway, Kind, Server},
        },
        radio::{ADDRESSES, Radio, Shape},
        report::{Plot, Table},
        stats::median,
    },
    replay::{Reading, Rows},
};

const TOPIC: &str = "bench/7/room";
/// The link is first down for this long plus a random time, so that no run benefits from a well-timed retry.
const APPROACH: Duration = Duration::from_secs(3);
/// Time allowed for messages that have crossed the link to be stored or counted.
const SETTLE: Duration = Duration::from_millis(500);
const IMAGE: usize = 1500;
/// A backlog of rows is this many times what the link can carry, since rows are compressed in transit.
const SHRINKAGE: f64 = 40.0;
const MAX_BACKLOG: usize = 500_000;
const MAX_BACKLOG_BYTES: f64 = 128e6;

struct Load {
    name: String,
    shape: Shape,
    time: Duration,
    backlog: Vec<Bytes>,
}

#[derive(Clone, Copy)]
enum Carrier {
    Handover,
    Bridge { in_flight: u32 },
}

pub async fn run(lab: &Lab) -> anyhow::Result<()> {
    let options = &lab.options;
    ensure!(options.server.is_empty(), "handover starts its own station and train; leave out --server");
    ensure!(!options.link.contains(&0), "handover needs a --link above 0");
    let open = |file| Rows::open(file, &Reading::default()).with_context(|| format!("--rows {}", file.display()));
    let file = options.rows.as_deref().map(open).transpose()?;
    if let Err(lack) = Radio::check() {
        lab.not_measured(format!("handover: {lack}"));
        return Ok(());
    }
    let (time, rounds) = (options.seconds(8, 20), options.pick(options.rounds, 1, 3));
    let speeds = options.pick_list(&options.link, &[20], &[20]);
    let mut loads: Vec<Load> =
        speeds.into_iter().map(|kilobits| slow_load(kilobits, time, file.as_ref())).collect::<anyhow::Result<_>>()?;
    if options.link.is_empty() {
        loads.extend(fast_loads(time)?);
    }
    let mut carriers = vec![Carrier::Handover];
    if !lab.available(&[Kind::Mosquitto]).is_empty() {
        carriers.extend([20, 1000].map(|in_flight| Carrier::Bridge { in_flight }));
    }
    let method = format!(
        "The link comes up at a random moment and stays for {}, so finding each other and the handshake count. What \
         counts for Waystation is on the train's disk. The bridge sends at QoS 1 over plain TCP, and tries to connect \
         every second. The share of the link is the payloads' own bytes, so compression takes it past 100%. Medians \
         of {rounds} contacts.",
        humantime::format_duration(time)
    );
    let mut table = Table::new("handover", "One contact of a train", method);
    lab.expect_steps(loads.len() * carriers.len() * rounds as usize);
    for load in &loads {
        let mut counts: Vec<Vec<f64>> = vec![Vec::new(); carriers.len()];
        for round in 1..=rounds {
            for (carrier, counts) in carriers.iter().zip(&mut counts) {
                lab.step(format!("{}, {}, round {round}", carrier.name(), load.name));
                let carried = lab.skip_if_failed(carrier.kind(), "handover", carrier.carry(lab, load).await)?;
                counts.extend(carried.map(|count| count as f64));
            }
        }
        carriers.iter().zip(&counts).for_each(|(carrier, counts)| table.push(load.row(*carrier, counts)));
        let rows = table.having(json!({ "load": load.name }));
        table.plots.push(Plot::bars(format!("Messages carried: {}", load.name), rows, "carrier", "messages"));
    }
    lab.add(table)
}

fn slow_load(kilobits: u32, time: Duration, file: Option<&Rows>) -> anyhow::Result<Load> {
    let shape = Shape { kilobits, delay: Duration::ZERO, loss: 0.0 };
    let Some(file) = file else {
        return Load::new(format!("{kilobits} kbit/s, made-up rows"), shape, time, SHRINKAGE, (0..).map(row).map(Ok));
    };
    let rows = file.messages()?.map(|row| row.map(Bytes::from));
    Load::new(format!("{kilobits} kbit/s, your rows"), shape, time, SHRINKAGE, rows)
}

/// Two loads with the same payloads: one without packet loss and one with it.
fn fast_loads(time: Duration) -> anyhow::Result<[Load; 2]> {
    let name = |percent: u8| format!("20 Mbit/s, 5 ms, {percent}% loss, {IMAGE} random bytes");
    let shape = Shape { kilobits: 20_000, delay: Duration::from_micros(2500), loss: 0.0 };
    let images = std::iter::repeat_with(|| Ok((0..IMAGE).map(|_| fastrand::u8(..)).collect()));
    let clear = Load::new(name(0), shape, time, 1.1, images)?;
    let lossy = Load { name: name(2), shape: Shape { loss: 0.02, ..shape }, time, backlog: clear.backlog.clone() };
    Ok([clear, lossy])
}

fn row(minute: u32) -> Bytes {
    let (celsius, humidity, lux) = (21.0 + fastrand::f64(), 27.0 + fastrand::f64(), minute / 60);
    format!("{{\"minute\":{minute},\"celsius\":{celsius:.2},\"humidity\":{humidity:.3},\"lux\":{lux}}}").into()
}

impl Load {
    /// The load's backlog is `times` what the link can carry.
    fn new(
        name: String,
        shape: Shape,
        time: Duration,
        times: f64,
        payloads: impl Iterator<Item = anyhow::Result<Bytes>>,
    ) -> anyhow::Result<Self> {
        let mut load = Self { name, shape, time, backlog: Vec::new() };
        let mut left = MAX_BACKLOG_BYTES.min(times * load.link_bytes());
        for payload in payloads.take(MAX_BACKLOG) {
            let payload = payload?;
            left -= payload.len() as f64;
            load.backlog.push(payload);
            if left <= 0.0 {
                break;
            }
        }
        Ok(load)
    }

    fn link_bytes(&self) -> f64 {
        f64::from(self.shape.kilobits) * 125.0 * self.time.as_secs_f64()
    }

    fn row(&self, carrier: Carrier, counts: &[f64]) -> Value {
        let (counts, bytes) = (counts.iter().copied(), |count: f64| {
            self.backlog.iter().take(count as usize).map(Bytes::len).sum::<usize>() as f64
        });
        let middle = median(counts.clone());
        json!({
            "load": self.name,
            "carrier": carrier.name(),
            "backlog": self.backlog.len(),
            "messages": middle,
            "fewest": counts.clone().reduce(f64::min),
            "most": counts.reduce(f64::max),
            "%_of_the_link": middle.map(|count| 100.0 * bytes(count) / self.link_bytes()),
        })
    }

    async fn queue_at(&self, station: &Server) -> anyhow::Result<()> {
        let mut sensor = patiently(Mqtt::connect(station.endpoint("mqtt")?)).await?.publishing(TOPIC, 1);
        for payloads in self.backlog.chunks(100) {
            payloads.iter().for_each(|payload| sensor.publish(payload));
            while sensor.unacknowledged() > 0 {
                patiently(sensor.turn(|_| {})).await?;
            }
        }
        Ok(())
    }

    async fn pass(&self, radio: &Radio) {
        sleep(APPROACH + Duration::from_millis(fastrand::u64(..1000))).await;
        radio.set_in_range(true);
        sleep(self.time).await;
        radio.set_in_range(false);
        sleep(SETTLE).await;
    }
}

impl Carrier {
    fn kind(self) -> Kind {
        match self {
            Self::Handover => Kind::Waystation,
            Self::Bridge { .. } => Kind::Mosquitto,
        }
    }

    fn name(self) -> String {
        match self {
            Self::Handover => "Waystation".into(),
            Self::Bridge { in_flight } => format!("Mosquitto bridge, {in_flight} in flight"),
        }
    }

    /// How many messages the train has after one contact.
    async fn carry(self, lab: &Lab, load: &Load) -> anyhow::Result<u64> {
        let radio = Radio::new(load.shape).await?;
        lab.describe(self.kind());
        match self {
            Self::Handover => handover(lab, load, &radio).await,
            Self::Bridge { in_flight } => bridge(lab, load, &radio, in_flight).await,
        }
    }
}

async fn handover(lab: &Lab, load: &Load, radio: &Radio) -> anyhow::Result<u64> {
    let ([near, far], key) = (&radio.hosts, hex::encode(waystation_adapters::common::random::<32>()));
    let as_station = |config: &mut Value| config["uplinks"]["cloud"] = json!({ "url": "handover://auto", "key": key });
    let as_train = |config: &mut Value| {
        config["node"] = "train".into();
        config["listeners"]["stations"] = json!({ "url": "handover://0.0.0.0", "key": key });
    };
    let station = near.inside(Gateway::start(lab, None, as_station)).await?;
    let train = far.inside(Gateway::start(lab, None, as_train)).await?;
    near.inside(load.queue_at(&station)).await?;
    load.pass(radio).await;
    Ok(far.inside(train.gateway.as_ref().context("there is no train")?.uplink()).await?.queued)
}

async fn bridge(lab: &Lab, load: &Load, radio: &Radio, in_flight: u32) -> anyhow::Result<u64> {
    let ([near, far], window, address) = (&radio.hosts, format!("max_inflight_messages {in_flight}"), ADDRESSES[1]);
    let outward = format!(
        "{window}\nconnection train\naddress {address}:1883\ntopic {TOPIC} out 1\nrestart_timeout 1\nnotifications false\n"
    );
    let station = near.inside(Server::mosquitto(lab, &outward)).await?;
    let train = far.inside(Server::mosquitto(lab, &format!("{window}\nlistener 1883 {address}\n"))).await?;
    let subscribe = async { Mqtt::connect(train.endpoint("mqtt")?).await?.subscribed(TOPIC, 0).await };
    let (mut counter, mut count) = (far.inside(patiently(subscribe)).await?, 0);
    near.inside(load.queue_at(&station)).await?;
    let mut passed = std::pin::pin!(load.pass(radio));
    loop {
        tokio::select! {
            () = &mut passed => return Ok(count),
            turn = counter.turn(|_| count += 1) => turn?,
        }
    }
}
