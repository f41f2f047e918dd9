//! `waystation bench`: loads for this gateway and for other servers, and a report on them.
//!
//! Each of the `presets` drives `clients` against `servers`, and gives tables to the `report`. All clients run on
//! one thread, so the load takes at most one core from the server that it measures.

mod clients;
mod lab;
mod presets;
mod radio;
mod relay;
mod report;
mod stats;
mod usage;

use std::{path::PathBuf, time::Duration};

use anyhow::bail;
use clap::{Args, ValueEnum, value_parser};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};
use url::Url;

use self::{lab::Lab, lab::servers::Kind, presets::Preset};

#[derive(Args)]
pub struct Bench {
    /// What to measure
    #[arg(required = true, value_name = "PRESET")]
    presets: Vec<Preset>,
    /// The short form of each preset
    #[arg(long)]
    quick: bool,
    /// The folder for the report. The servers that it starts keep their data there, so this disk is measured
    #[arg(long, default_value = "bench-report", value_name = "FOLDER")]
    out: PathBuf,
    /// Which installed peers to start beside the gateway [default: all]
    #[arg(long, value_delimiter = ',', value_name = "NAME,…", conflicts_with = "server")]
    peers: Option<Vec<Peer>>,

    /// Drive this server instead. Give one URL for each protocol, such as mqtt://USER:PASSWORD@HOST:1883
    #[arg(long, value_name = "URL", help_heading = "A server of your own")]
    server: Vec<Url>,
    /// Its process on this machine, whose CPU time and memory are then sampled
    #[arg(long, requires = "server", help_heading = "A server of your own")]
    pid: Option<u32>,
    /// The authority that signed its certificate
    #[arg(long, requires = "server", value_name = "FILE", help_heading = "A server of your own")]
    ca: Option<PathBuf>,

    /// Rounds of each load, of which the median counts
    #[arg(long, value_parser = value_parser!(u32).range(1..=100), help_heading = SIZE)]
    rounds: Option<u32>,
    /// How long each timed run or contact lasts
    #[arg(long, value_parser = run_time, help_heading = SIZE)]
    time: Option<Duration>,
    /// Messages for each device (protocols, sizes), or in the backlog (drain, memory)
    #[arg(long, value_parser = value_parser!(u32).range(10..=100_000_000), help_heading = SIZE)]
    messages: Option<u32>,
    /// Payload sizes (protocols, sizes)
    #[arg(long, value_delimiter = ',', value_name = "BYTES,…", value_parser = value_parser!(u32).range(50..=60_000), help_heading = SIZE)]
    payload: Vec<u32>,
    /// Numbers of devices on a link (protocols), of publishers and subscribers (pubsub, connections), or of idle clients (idle-clients)
    #[arg(long, value_delimiter = ',', value_name = "N,…", value_parser = value_parser!(u32).range(1..=50_000), help_heading = SIZE)]
    clients: Vec<u32>,
    /// Link speeds (protocols, where 0 is unlimited; handover)
    #[arg(long, value_delimiter = ',', value_name = "KBIT/S,…", help_heading = SIZE)]
    link: Vec<u32>,
    /// Messages a second from each publisher (pubsub)
    #[arg(long, value_delimiter = ',', value_name = "N,…", value_parser = value_parser!(u32).range(1..=100_000), help_heading = SIZE)]
    rate: Vec<u32>,
    /// Your own readings for the slow link, as CSV or JSON Lines (handover)
    #[arg(long, value_name = "FILE", help_heading = SIZE)]
    rows: Option<PathBuf>,

    /// Be one client of `sizes`, and print its row
    #[arg(long, hide = true, requires = "server")]
    sizes_client: bool,
}

const SIZE: &str = "In place of a preset's own numbers";

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Peer {
    Mosquitto,
    Flashmq,
    Rumqttd,
    Rabbitmq,
    Prosody,
    Postgresql,
    Influxdb,
    None,
}

fn run_time(text: &str) -> Result<Duration, &'static str> {
    let allowed = Duration::from_millis(10)..=Duration::from_secs(3600);
    humantime::parse_duration(text).ok().filter(|time| allowed.contains(time)).ok_or("give a time from 10ms to 1h")
}

impl Bench {
    pub async fn run(self) -> anyhow::Result<()> {
        // The servers inherit this.
        let maximum = getrlimit(Resource::Nofile).maximum;
        let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
        let on_one_thread =
            move || tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(self.measure());
        tokio::task::spawn_blocking(on_one_thread).await?
    }

    async fn measure(self) -> anyhow::Result<()> {
        if self.sizes_client {
            return presets::sizes::client(&self).await;
        }
        let [mut interrupt, mut terminate, mut hangup] =
            [signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?, signal(SignalKind::hangup())?];
        let lab = Lab::new(self)?;
        let all = async {
            for preset in &lab.options.presets {
                preset.run(&lab).await?;
            }
            Ok(())
        };
        // Dropping a run ends the servers that it has started.
        let outcome = tokio::select! {
            outcome = all => Some(outcome),
            _ = interrupt.recv() => None,
            _ = terminate.recv() => None,
            _ = hangup.recv() => None,
        };
        let written = lab.finish();
        let Some(outcome) = outcome else { bail!("stopped before the end") };
        outcome.and(written)
    }

    fn wants(&self, kind: Kind) -> bool {
        let peer = match kind {
            Kind::Waystation | Kind::Given => return true,
            Kind::Mosquitto => Peer::Mosquitto,
            Kind::FlashMq | Kind::FlashMqOneThread => Peer::Flashmq,
            Kind::Rumqttd => Peer::Rumqttd,
            Kind::RabbitMq | Kind::RabbitMqQuorum => Peer::Rabbitmq,
            Kind::Prosody => Peer::Prosody,
            Kind::Postgres => Peer::Postgresql,
            Kind::InfluxDb => Peer::Influxdb,
        };
        self.peers.as_ref().is_none_or(|peers| peers.contains(&peer))
    }

    /// The value given on the command line, or else the default for a quick or a full run.
    fn pick<T>(&self, asked: Option<T>, quick: T, full: T) -> T {
        asked.unwrap_or(if self.quick { quick } else { full })
    }

    fn pick_list(&self, asked: &[u32], quick: &[u32], full: &[u32]) -> Vec<u32> {
        self.pick(Some(asked).filter(|asked| !asked.is_empty()), quick, full).to_vec()
    }

    fn seconds(&self, quick: u64, full: u64) -> Duration {
        self.pick(self.time, Duration::from_secs(quick), Duration::from_secs(full))
    }

    fn rounds(&self) -> u32 {
        self.pick(self.rounds, 3, 5)
    }
}
