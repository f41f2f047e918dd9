//! The servers that are measured. Each that the tool starts is on loopback, and ends when it is dropped.

mod databases;
mod gateway;
mod peers;

use std::{
    fs::File,
    net::{TcpListener, UdpSocket},
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    time::{Duration, Instant},
};

use anyhow::{Context, bail, ensure};
use rustix::process::{Pid, Signal, kill_process_group};
use tempfile::TempDir;
use url::Url;
use waystation_adapters::common::secrets::quote;

pub use self::gateway::Gateway;
use super::Lab;
use crate::cli::bench::{clients::Endpoint, usage::Usage};

/// RabbitMQ on a Pi needs most of this.
const START_TIME: Duration = Duration::from_secs(180);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Waystation,
    Mosquitto,
    Rumqttd,
    FlashMq,
    /// FlashMQ with one thread, which is often faster on few cores.
    FlashMqOneThread,
    RabbitMq,
    /// Version 4 or later, where MQTT can lead to a quorum queue.
    RabbitMqQuorum,
    Prosody,
    Postgres,
    InfluxDb,
    /// The server given with `--server`.
    Given,
}

impl Kind {
    pub fn name(self) -> &'static str {
        [
            "Waystation",
            "Mosquitto",
            "rumqttd",
            "FlashMQ",
            "FlashMQ, 1 thread",
            "RabbitMQ",
            "RabbitMQ 4, quorum queue",
            "Prosody",
            "PostgreSQL",
            "InfluxDB",
            "Your server",
        ][self as usize]
    }

    /// What its acknowledgement means, as it is set up here.
    pub fn durability(self) -> &'static str {
        match self {
            Self::Waystation => "a routed message is synced to disk before it is acknowledged, and stays queued",
            Self::Mosquitto => "in memory (persistence false); a message that nobody subscribes to is dropped",
            Self::Rumqttd => "in memory; it has no persistence",
            Self::FlashMq | Self::FlashMqOneThread => {
                "in memory (no storage_dir); a message that nobody subscribes to is dropped"
            }
            Self::RabbitMq => "persistent messages in a durable classic queue; in sizes, a transient queue",
            Self::RabbitMqQuorum => "in a quorum queue of one member, whose log is synced before it is acknowledged",
            Self::Prosody => "acknowledged by stream management, and written to offline storage with no sync",
            Self::Postgres => "committed, with its log synced",
            Self::InfluxDb => "in its write-ahead log, which is synced for each request",
            Self::Given => "as you have set it up",
        }
    }

    pub fn program(self) -> anyhow::Result<PathBuf> {
        match self {
            Self::Waystation | Self::Given => Ok(std::env::current_exe()?),
            // The `rabbitmq-server` on the PATH switches to the system's RabbitMQ user and data, so it is the fallback.
            Self::RabbitMq => find(peers::DEBIAN_RABBITMQ).or_else(|_| find("rabbitmq-server")),
            Self::RabbitMqQuorum => peers::find_rabbitmq_4(),
            Self::FlashMqOneThread => Self::FlashMq.program(),
            Self::Postgres => databases::find_postgres(),
            Self::InfluxDb => find("influxd"),
            peer => find(&peer.name().to_lowercase()),
        }
    }
}

pub fn find(program: &str) -> anyhow::Result<PathBuf> {
    find_all(program).next().with_context(|| format!("{program} is not installed"))
}

fn find_all(program: &str) -> impl Iterator<Item = PathBuf> {
    let folders: Vec<PathBuf> = std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default()).collect();
    folders
        .into_iter()
        .chain(["/usr/sbin".into()])
        .map(move |folder| folder.join(program))
        .filter(|place| place.is_file())
}

pub struct Server {
    pub kind: Kind,
    pub endpoints: Vec<Endpoint>,
    pid: Option<u32>,
    /// Waystation's admin address and process.
    pub gateway: Option<Gateway>,
    _processes: Vec<Process>,
    _folder: Option<TempDir>,
}

impl Server {
    pub async fn start(lab: &Lab, kind: Kind) -> anyhow::Result<Self> {
        match kind {
            Kind::Given => {
                let endpoints = lab.options.server.iter().map(|url| Endpoint::new(url, lab.options.ca.as_deref()));
                let (endpoints, pid) = (endpoints.collect::<Result<_, _>>()?, lab.options.pid);
                Ok(Self { kind, endpoints, pid, gateway: None, _processes: Vec::new(), _folder: None })
            }
            Kind::Waystation => Gateway::start(lab, None, |_| {}).await,
            peer => peers::start(lab, peer, "").await,
        }
    }

    /// Starts Mosquitto with `settings` appended to its configuration.
    pub async fn mosquitto(lab: &Lab, settings: &str) -> anyhow::Result<Self> {
        peers::start(lab, Kind::Mosquitto, settings).await
    }

    /// The first address with this scheme, or with its secure form.
    pub fn endpoint(&self, scheme: &str) -> anyhow::Result<&Endpoint> {
        let found = self.endpoints.iter().find(|endpoint| endpoint.protocol() == scheme);
        found.with_context(|| format!("this preset needs --server {scheme}://HOST:PORT"))
    }

    pub fn pid(&self) -> Option<u32> {
        self.gateway.as_ref().map(Gateway::pid).or(self.pid)
    }

    pub fn usage(&self) -> Option<Usage> {
        Usage::of(self.pid()?)
    }

    /// Fails unless a gateway of our own holds exactly the messages that it has acknowledged.
    pub async fn check_holds(&self, acknowledged: u64) -> anyhow::Result<()> {
        let Some(gateway) = &self.gateway else { return Ok(()) };
        let queued = gateway.uplink().await?.queued;
        ensure!(queued == acknowledged, "{acknowledged} messages were acknowledged, and {queued} are queued");
        Ok(())
    }
}

/// The processes, of which the last is the server, and its URLs.
type Started = (Vec<Process>, Vec<String>);

/// A child and all that it starts.
struct Process {
    child: Child,
    log: PathBuf,
    /// What ends it.
    stop: Signal,
}

impl Process {
    fn spawn(command: &mut Command, folder: &Path) -> anyhow::Result<Self> {
        let log = folder.join("console.log");
        let file = File::options().create(true).append(true).open(&log)?;
        command.current_dir(folder).process_group(0).stdin(Stdio::null()).stdout(file.try_clone()?).stderr(file);
        Ok(Self {
            child: command.spawn().with_context(|| format!("cannot run {:?}", command.get_program()))?,
            log,
            stop: Signal::KILL,
        })
    }

    async fn wait_for_port(&mut self, port: u16) -> anyhow::Result<()> {
        let started = Instant::now();
        while tokio::net::TcpStream::connect(("127.0.0.1", port)).await.is_err() {
            if self.child.try_wait()?.is_some() || started.elapsed() > START_TIME {
                let log = std::fs::read(&self.log)?;
                bail!("it does not listen; its last words: {}", quote(&log[log.len().saturating_sub(200)..]));
            }
            tokio::time::sleep(Duration::from_millis(1).max(started.elapsed() / 50)).await;
        }
        Ok(())
    }

    fn kill(&mut self) {
        // Once the child has been reaped, its pid may belong to another process.
        if matches!(self.child.try_wait(), Ok(None)) {
            let _ = kill_process_group(Pid::from_child(&self.child), self.stop);
            let _ = self.child.wait();
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}

/// Ports that are free for TCP and UDP, from below the range that the kernel gives to clients.
fn free_ports<const N: usize>() -> anyhow::Result<[u16; N]> {
    let is_free =
        |port: &u16| TcpListener::bind(("127.0.0.1", *port)).is_ok() && UdpSocket::bind(("127.0.0.1", *port)).is_ok();
    let ports: Vec<u16> = (fastrand::u16(20_000..32_000)..32_768).filter(is_free).take(N).collect();
    ports.try_into().ok().context("there are no free ports on loopback")
}

fn endpoints(urls: &[String], certificates: &Path) -> anyhow::Result<Vec<Endpoint>> {
    urls.iter().map(|url| Endpoint::new(&Url::parse(url)?, Some(&certificates.join("ca.pem")))).collect()
}
