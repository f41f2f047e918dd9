//! Runs this binary as a child gateway. Its uplink is down, so every message to `bench/#` is synced and stays queued.

use std::{
    ffi::OsString,
    path::{Path, PathBuf},
    process::Command,
    time::{Duration, Instant},
};

use anyhow::Context;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use tokio::net::TcpSocket;

use super::{Kind, Process, Server, endpoints, find, free_ports};
use crate::{
    cli::bench::{
        clients::{Endpoint, http::Http},
        lab::Lab,
    },
    status::{Status, UplinkStatus},
};

pub struct Gateway {
    process: Process,
    /// What comes before `run`.
    command: Vec<OsString>,
    folder: PathBuf,
    config: Value,
    admin: Endpoint,
    /// Bound and not listening, so the uplink is refused and can reach nobody else.
    _nowhere: TcpSocket,
}

impl Gateway {
    /// With `slow_syncs`, strace holds up each sync for that long. `adapt` may change the configuration.
    pub async fn start(
        lab: &Lab,
        slow_syncs: Option<Duration>,
        adapt: impl FnOnce(&mut Value),
    ) -> anyhow::Result<Server> {
        let (folder, certificates, nowhere) = (lab.folder()?, lab.certificates()?, TcpSocket::new_v4()?);
        nowhere.bind(([127, 0, 0, 1], 0).into())?;
        let [admin, mqtt, mqtts, sn, coap, coaps, http, https] = free_ports()?;
        let (at, key) = (
            |scheme: &str, port: u16| format!("{scheme}://127.0.0.1:{port}"),
            waystation_adapters::common::random::<16>(),
        );
        let tls = json!({ "cert": "../certs/localhost.pem", "key": "../certs/localhost.key" });
        std::fs::write(folder.path().join("keys"), format!("bench:{}\n", hex::encode(key)))?;
        let mut config = json!({
            "node": "km-142",
            "store": { "path": "store", "max_size": "64GiB" },
            "admin": { "listen": format!("127.0.0.1:{admin}") },
            "listeners": {
                "mqtt": { "url": at("mqtt", mqtt) },
                "mqtts": { "url": at("mqtts", mqtts), "tls": tls },
                "mqtt-sn": { "url": at("mqtt-sn", sn) },
                "coap": { "url": at("coap", coap) },
                "coaps": { "url": at("coaps", coaps), "psk": "keys" },
                "http": { "url": at("http", http) },
                "https": { "url": at("https", https), "tls": tls },
            },
            "uplinks": { "cloud": { "url": at("amqp", nowhere.local_addr()?.port()) } },
            "routes": [{ "match": "bench/#", "to": "cloud" }],
        });
        adapt(&mut config);
        std::fs::write(folder.path().join("gateway.yaml"), config.to_string())?;

        let mut command: Vec<OsString> = Vec::new();
        if let Some(delay) = slow_syncs {
            let inject = format!("--inject=fsync,fdatasync:delay_exit={}", delay.as_micros());
            command.push(find("strace")?.into());
            // strace stops a thread at every call until it has made a traced one, and each starts with sigaltstack.
            let trace = "--trace=fsync,fdatasync,sigaltstack";
            command.extend(["-f", "--seccomp-bpf", "-o/dev/null", trace, &inject].map(Into::into));
        }
        command.push(Kind::Waystation.program()?.into());
        let mut gateway = Self {
            process: Self::spawn(&command, folder.path())?,
            command,
            folder: folder.path().into(),
            config,
            admin: Endpoint::new(&at("http", admin).parse()?, None)?,
            _nowhere: nowhere,
        };
        for port in [admin, mqtt, mqtts, http, https] {
            gateway.process.wait_for_port(port).await?;
        }
        let urls = [
            at("mqtt", mqtt),
            at("mqtts", mqtts),
            at("mqtt-sn", sn),
            at("coap", coap),
            format!("coaps://bench:{}@127.0.0.1:{coaps}", hex::encode(key)),
            at("http", http),
            at("https", https),
            at("ws", http),
            at("wss", https),
        ];
        Ok(Server {
            kind: Kind::Waystation,
            endpoints: endpoints(&urls, &certificates)?,
            pid: None,
            gateway: Some(gateway),
            _processes: Vec::new(),
            _folder: Some(folder),
        })
    }

    fn spawn(command: &[OsString], folder: &Path) -> anyhow::Result<Process> {
        let (program, arguments) = command.split_first().context("there is no program")?;
        Process::spawn(Command::new(program).args(arguments).args(["run", "-c", "gateway.yaml"]), folder)
    }

    pub fn pid(&self) -> u32 {
        self.process.child.id()
    }

    pub async fn uplink(&self) -> anyhow::Result<UplinkStatus> {
        let mut status: Status = serde_json::from_slice(&Http::get(&self.admin, "/api/status").await?)?;
        status.uplinks.remove("cloud").context("the gateway has lost its uplink")
    }

    /// Reconfigures the uplink with these settings. The backlog is kept.
    pub fn redirect(&mut self, uplink: Value) -> anyhow::Result<()> {
        self.config["uplinks"]["cloud"] = uplink;
        std::fs::write(self.folder.join("gateway.yaml"), self.config.to_string())?;
        Ok(kill_process(Pid::from_child(&self.process.child), Signal::HUP)?)
    }

    /// Kills and restarts the gateway, and returns how long it took until `port` and the status answered.
    pub async fn crash(&mut self, port: u16) -> anyhow::Result<Duration> {
        self.process.kill();
        let started = Instant::now();
        self.process = Self::spawn(&self.command, &self.folder)?;
        self.process.wait_for_port(port).await?;
        self.process.wait_for_port(self.admin.remote.port).await?;
        self.uplink().await.map(|_| started.elapsed())
    }
}
