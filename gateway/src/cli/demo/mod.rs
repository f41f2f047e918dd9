//! `waystation demo`: a whole line on loopback, made of real gateways.
//!
//! Only the world around them is simulated: the sensors, the radio, and the trains' mobile coverage.

mod cloud;
mod hub;
mod keep;
mod orders;
mod radio;
mod release;
mod sensors;

use std::{
    collections::HashSet,
    net::SocketAddr,
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use clap::Args;
use tokio::{sync::watch, task::JoinSet, time::sleep};
use tokio_util::sync::CancellationToken;
use url::Url;
use waystation_adapters::{
    api::{Client, access::Identity},
    engine::broker::Feed,
    protocols::handover::Key,
};

use self::{cloud::Cloud, hub::Hub, radio::Radio};
use crate::{
    cli::say,
    config::{Carrier, Config, Files, SecretKey},
    runtime::{Runtime, releases::Releases},
    status::UplinkStatus,
};

const STOP_TIME: Duration = Duration::from_millis(2200);
/// A stop is extended, up to this long, until the station and the train have finished their handover.
const LONGEST_STOP: Duration = Duration::from_secs(8);
/// More than a round, so that the hub hears twice of the lost train's gap before it closes.
const RESEND_AFTER: &str = "12s";
/// Several reports fall within each stop.
const REPORT_EVERY: &str = "1s";
/// The most trips the remaining train may make to empty the stations' queues.
const MAX_ROUNDS: usize = 6;

#[derive(Args)]
pub struct Demo {
    /// Show the line on a page, and run on after the tally, until Ctrl-C
    #[arg(long)]
    keep: bool,
    /// Use this broker as the cloud, instead of a hub. The demo makes an exchange and a queue, and removes them
    #[arg(long, value_name = "URL")]
    amqp: Option<Url>,
}

struct Station {
    name: &'static str,
    gateway: Runtime,
    releases: Releases,
    /// Its file, without what only the local one may say. It ends with its routes.
    yaml: String,
    radio: Radio,
    /// Subscribes to every message that the station stores, to learn its id.
    subscriber: Feed,
    /// A level crossing, which takes commands.
    gate: Feed,
}

struct Train {
    name: &'static str,
    gateway: Runtime,
    online: watch::Sender<bool>,
}

struct Line {
    started: Instant,
    /// The same moment, in milliseconds since 1970.
    started_at: i64,
    stations: [Station; 2],
    cloud: Cloud,
    hub: Hub,
}

/// A gateway's configuration, with its store in the demo's folder and its admin address on any free port.
fn files(folder: &Path, node: &str, yaml: &str) -> Files {
    let text =
        format!("node: {node}\nstore: {{ path: {node}, max_size: 1GiB }}\nadmin: {{ listen: '127.0.0.1:0' }}\n{yaml}");
    Files::new(node, &text, folder)
}

fn configure(folder: &Path, node: &str, yaml: &str) -> anyhow::Result<Config> {
    files(folder, node, yaml).load()
}

fn address(gateway: &Runtime, listener: &str) -> anyhow::Result<SocketAddr> {
    let url = gateway
        .registry
        .listeners
        .read()
        .get(listener)
        .map(|entry| entry.url.clone())
        .context("a listener is missing")?;
    Ok(url.split("://").last().unwrap_or_default().parse()?)
}

fn local_client(gateway: &Runtime, listener: &str, name: &str) -> anyhow::Result<Arc<Client>> {
    let ingress = gateway.registry.listeners.read().get(listener).context("a listener is missing")?.ingress.clone();
    Ok(ingress.client("demo", Some(name), Identity::CONFIGURED, address(gateway, listener)?))
}

/// The first by name, which is the one that takes the readings.
fn uplink(gateway: &Runtime) -> anyhow::Result<UplinkStatus> {
    gateway.registry.status().uplinks.into_values().next().context("an uplink is missing")
}

/// Waits until `done`, or for `limit`.
async fn until(limit: Duration, done: impl Fn() -> anyhow::Result<bool>) -> anyhow::Result<()> {
    let deadline = Instant::now() + limit;
    while !done()? && Instant::now() < deadline {
        sleep(Duration::from_millis(50)).await;
    }
    Ok(())
}

impl Station {
    async fn start(folder: &Path, name: &'static str, key: &Key, operator: &SecretKey) -> anyhow::Result<Self> {
        let radio = Radio::open().await?;
        let yaml = format!(
            "listeners: {{ mqtt: {{ url: 'mqtt://127.0.0.1:0' }}, coap: {{ url: 'coap://127.0.0.1:0' }} }}\n\
             uplinks: {{ trains: {{ url: 'handover://{}', key: {key}, resend_after: {RESEND_AFTER} }} }}\n\
             fleet: {{ via: trains, report_every: {REPORT_EVERY} }}\n\
             routes:\n  - {{ name: readings, match: 'track/#', to: trains }}\n  \
             - {{ name: alarms, match: track/+/alarm, priority: high, to: trains }}\n",
            radio.address
        );
        let local = files(
            folder,
            name,
            &yaml.replace("via: trains,", &format!("via: trains, trust: ['{}'],", operator.public())),
        );
        let (releases, gateway) = Releases::start(Box::new(move |overlay| local.load_under(overlay))).await?;
        let [mut subscriber, mut gate] =
            [Feed::new(&local_client(&gateway, "mqtt", "tally")?), Feed::new(&local_client(&gateway, "mqtt", "gate")?)];
        subscriber.subscribe("track/#", false)?;
        gate.subscribe("commands/#", false)?;
        Ok(Self { name, gateway, releases, yaml, radio, subscriber, gate })
    }

    fn sensors(&self, tasks: &mut JoinSet<anyhow::Result<u64>>, stop: &CancellationToken) -> anyhow::Result<()> {
        sensors::start(self.name, address(&self.gateway, "mqtt")?, address(&self.gateway, "coap")?, tasks, stop)
    }
}

impl Train {
    async fn start(folder: &Path, name: &'static str, key: &Key, cloud: &Cloud, hub: &Hub) -> anyhow::Result<Self> {
        let yaml = format!(
            "listeners: {{ stations: {{ url: 'handover://127.0.0.1:0', key: {key} }} }}\n\
             uplinks: {{ cloud: {{ {}, max_backoff: 200ms }}, hub: {{ {}, max_backoff: 200ms }} }}\n\
             fleet: {{ via: hub, report_every: {REPORT_EVERY} }}\n\
             routes: [{{ name: readings, match: track/#, to: cloud }}, {{ name: commands, match: commands/#, to: stations }}]",
            cloud.uplink_keys(hub, name)?,
            hub.uplink_keys("http", "events")?
        );
        let (mut config, (online, coverage)) = (configure(folder, name, &yaml)?, watch::channel(false));
        for path in config.uplinks.iter_mut().flat_map(|uplink| &mut uplink.paths) {
            if let Carrier::Forwarder(inner) = &mut path.carrier {
                *inner = Arc::new(radio::Mobile { inner: Arc::clone(inner), coverage: coverage.clone() });
            }
        }
        Ok(Self { name, gateway: Runtime::start(config).await?, online })
    }

    /// Whether it carries readings or reports.
    fn is_loaded(&self) -> anyhow::Result<bool> {
        let reports = self.gateway.registry.status().fleet.map_or(0, |fleet| fleet.carried_reports);
        Ok(uplink(&self.gateway)?.queued + reports > 0)
    }
}

impl Line {
    fn tell(&self, news: &str) -> anyhow::Result<()> {
        say(&format!("{:5.1} s  {news}\n", self.started.elapsed().as_secs_f64()))
    }

    async fn stop_at(&self, train: &Train, station: usize) -> anyhow::Result<()> {
        let Station { name, gateway, radio, .. } = &self.stations[station];
        let (before, load) = (uplink(gateway)?, uplink(&train.gateway)?.queued);
        radio.tune(Some(address(&train.gateway, "stations")?));
        sleep(STOP_TIME).await;
        let done = |handover: &waystation_adapters::engine::contacts::HandoverStatus| {
            handover.waiting < 5
                && handover.contacts.first().is_some_and(|contact| contact.open && contact.peer == train.name)
        };
        until(LONGEST_STOP - STOP_TIME, || Ok(uplink(gateway)?.handover.as_ref().is_some_and(done))).await?;
        radio.tune(None);
        let (after, taken) = (uplink(gateway)?, uplink(&train.gateway)?.queued.saturating_sub(load));
        let receipts = after.delivered - before.delivered;
        let resent = |status: &UplinkStatus| status.handover.as_ref().map_or(0, |handover| handover.resent);
        if let again @ 1.. = resent(&after) - resent(&before) {
            self.tell(&format!(
                "{name} has had no receipt for {again} messages within {RESEND_AFTER}, and sends them again"
            ))?;
        }
        self.tell(&format!(
            "{} stops at {name}: takes {taken} messages, brings receipts for {receipts}; {name} holds {}",
            train.name, after.queued
        ))
    }

    async fn upload(&self, train: &Train) -> anyhow::Result<()> {
        let before = uplink(&train.gateway)?.delivered;
        train.online.send_replace(true);
        until(LONGEST_STOP, || Ok(!train.is_loaded()?)).await?;
        let after = uplink(&train.gateway)?;
        train.online.send_replace(false);
        ensure!(after.queued == 0, "{} cannot reach the cloud: {}", train.name, after.last_error.unwrap_or_default());
        self.tell(&format!("{} has coverage: the cloud confirms {} messages", train.name, after.delivered - before))?;
        self.tell_completeness()?;
        self.tell_troubles()
    }

    async fn round(&self, train: &Train) -> anyhow::Result<()> {
        self.stop_at(train, 0).await?;
        self.stop_at(train, 1).await?;
        if train.is_loaded()? { self.upload(train).await } else { Ok(()) }
    }

    fn held(&self) -> anyhow::Result<u64> {
        self.stations.iter().map(|station| Ok(uplink(&station.gateway)?.queued)).sum()
    }

    /// Runs the scenario, and returns how many of the sensors' messages were acknowledged.
    async fn play(&self, alpha: &Train, beta: Train) -> anyhow::Result<u64> {
        let (mut sensors, quiet) = (JoinSet::new(), CancellationToken::new());
        self.stations.iter().try_for_each(|station| station.sensors(&mut sensors, &quiet))?;
        self.tell("sensors publish temperature, vibration and images to north and south, which have no internet")?;
        self.give_orders([alpha, &beta]).await?;
        sleep(Duration::from_millis(1500)).await;
        tokio::try_join!(self.stop_at(alpha, 0), self.stop_at(&beta, 1))?;
        tokio::try_join!(self.stop_at(alpha, 1), self.stop_at(&beta, 0))?;
        let cargo = uplink(&beta.gateway)?.queued;
        beta.gateway.stop().await;
        self.tell(&format!(
            "{} IS LOST, with {cargo} messages that never reached the cloud; the stations still have their copies",
            beta.name
        ))?;
        self.upload(alpha).await?;
        self.round(alpha).await?;

        quiet.cancel();
        let acknowledged = sensors.join_all().await.into_iter().sum::<anyhow::Result<u64>>()?;
        let last_reading = jiff::Timestamp::now().as_millisecond();
        self.tell("the sensors fall silent, and the remaining train empties the line")?;
        for _ in 0..MAX_ROUNDS {
            if self.held()? > 0 || !self.is_complete(last_reading)? {
                self.round(alpha).await?;
            }
        }
        self.check_complete(last_reading)?;
        Ok(acknowledged)
    }

    async fn tally(&self, acknowledged: u64) -> anyhow::Result<()> {
        let heard = self.stations.iter().flat_map(|station| std::iter::from_fn(|| station.subscriber.try_next()));
        let sent: HashSet<(String, Vec<u8>)> =
            heard.map(|delivery| (delivery.message.id_text(), delivery.message.payload.to_vec())).collect();
        let arrivals = self.cloud.arrivals(&self.hub).await?;
        let (received, held) = (arrivals.iter().cloned().collect::<HashSet<(String, Vec<u8>)>>(), self.held()?);
        let missing = sent.difference(&received).count();
        let (offered, lost) = self
            .stations
            .iter()
            .map(|station| station.radio.counts())
            .fold((0, 0), |sum, one| (sum.0 + one.0, sum.1 + one.1));
        say(&format!(
            "\nThe radio lost {lost} of {offered} datagrams, and one train was lost.\n\n  \
             sent      {:5}  ids that the stations gave and acknowledged\n  \
             received  {:5}  of those ids in the cloud, byte for byte\n  \
             repeats   {:5}\n  \
             missing   {missing:5}\n  \
             held      {held:5}  still at the stations\n\n",
            sent.len(),
            sent.len() - missing,
            arrivals.len() - received.len(),
        ))?;
        ensure!(
            sent.len() as u64 >= acknowledged,
            "the sensors had {acknowledged} messages acknowledged, and the stations stored fewer"
        );
        ensure!(missing == 0 && held == 0, "{missing} messages are missing, and {held} are still at the stations");
        Ok(())
    }
}

impl Demo {
    pub async fn run(self) -> anyhow::Result<()> {
        let (folder, key) = (tempfile::Builder::new().prefix("waystation-demo-").tempdir()?, Key::random());
        let (cloud, hub) = Cloud::start(folder.path(), self.amqp).await?;
        let operator = SecretKey::random();
        let stations = [
            Station::start(folder.path(), "north", &key, &operator).await?,
            Station::start(folder.path(), "south", &key, &operator).await?,
        ];
        let (alpha, beta) = (
            Train::start(folder.path(), "train-1", &key, &cloud, &hub).await?,
            Train::start(folder.path(), "train-2", &key, &cloud, &hub).await?,
        );
        say(&format!(
            "Two stations, two trains and {}, all on this machine. The radio loses {}% of its datagrams.\n\
             A station keeps each message until a train comes back with a receipt: word that the cloud has it.\n\
             The trains also carry each station's report to the hub, which works out what is missing.\n\n",
            cloud.kind(),
            radio::LOSS_PERCENT
        ))?;
        let started_at = jiff::Timestamp::now().as_millisecond();
        let mut line = Line { started: Instant::now(), started_at, stations, cloud, hub };
        let mut tallied = false;
        let story = async {
            let page = self.keep.then(|| line.open_page([&alpha, &beta])).transpose()?;
            let acknowledged = line.play(&alpha, beta).await?;
            line.check_orders(&alpha)?;
            line.push_release(folder.path(), &operator, &alpha).await?;
            line.tally(acknowledged).await?;
            tallied = true;
            if let Some((address, _serving)) = &page {
                line.run_on(&alpha, address).await
            } else {
                say("Nothing is missing. To set up a real line, see examples/railway.\n")
            }
        };
        let mut terminate = tokio::signal::unix::signal(tokio::signal::unix::SignalKind::terminate())?;
        let outcome = tokio::select! {
            outcome = story => Some(outcome),
            _ = tokio::signal::ctrl_c() => None,
            _ = terminate.recv() => None,
        };
        let [north, south] = line.stations;
        tokio::join!(north.gateway.stop(), south.gateway.stop(), alpha.gateway.stop());
        line.hub.gateway.stop().await;
        let tidied = line.cloud.stop(["train-1", "train-2"]).await;
        outcome.unwrap_or_else(|| tallied.then_some(()).context("stopped before the tally")).and(tidied)
    }
}
