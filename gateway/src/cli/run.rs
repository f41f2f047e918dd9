//! `waystation run`: logging, signals, and the gateway between them.

use std::{io::IsTerminal, time::Duration};

use clap::{Args, ValueEnum};
use futures_util::future::OptionFuture;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::task::AbortOnDropHandle;
use tracing_subscriber::EnvFilter;
use waystation_store::Store;

use super::{ConfigFile, say};
use crate::{config::Config, daemon::Gateway};

/// Open files that connections may not take, so that the store and the uplinks always have some.
const OWN_FILES: usize = 128;
/// These libraries log what we report ourselves, once and with advice.
const QUIET: &str = "lapin=off,amq_protocol_tcp=off,tcp_stream=off,sled=off,rtc_dtls=off,rustls=off,coap=off";

const WHAT_NEXT: &str = "
Waystation is running with its built-in configuration. Try, in another terminal:

  waystation pub track/7/temperature '{\"celsius\": 21.5}'
  mosquitto_pub -q 1 -t track/7/humidity -m 80
  coap-client-notls -m post -e 21.5 coap://127.0.0.1/track/8/temperature
  waystation replay YOUR-READINGS.csv
  waystation status
  tail waystation-data/messages.jsonl

Its page is at http://127.0.0.1:8780.
For a set-up of your own, see docs/configuration.md and run `waystation run -c FILE`. Ctrl-C stops.

";

#[derive(Args)]
pub struct Run {
    #[command(flatten)]
    file: ConfigFile,
    /// How log lines are written to standard error
    #[arg(long, value_enum, default_value = "text", env = "WAYSTATION_LOG_FORMAT")]
    log_format: LogFormat,
    /// What is logged: error, warn, info or debug
    #[arg(long, default_value = "info", env = "WAYSTATION_LOG", value_name = "LEVEL", value_parser = log_filter)]
    log: String,
}

#[derive(Clone, Copy, ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

/// `EnvFilter` would take a mistyped level for a module's name, and log nothing.
fn log_filter(text: &str) -> Result<String, &'static str> {
    let is_valid = |part: &str| part.contains('=') || part.parse::<tracing::level_filters::LevelFilter>().is_ok();
    text.split(',').all(is_valid).then(|| text.into()).ok_or("it is one of error, warn, info and debug")
}

impl Run {
    pub async fn run(self) -> anyhow::Result<()> {
        let logger = tracing_subscriber::fmt().with_env_filter(EnvFilter::try_new(format!("{QUIET},{}", self.log))?);
        let logger = logger.with_writer(std::io::stderr).log_internal_errors(false).with_target(false);
        match self.log_format {
            LogFormat::Text => logger.with_ansi(std::io::stderr().is_terminal()).init(),
            LogFormat::Json => logger.json().flatten_event(true).init(),
        }
        let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        let mut hangup = signal(SignalKind::hangup())?;

        let mut gateway = Gateway::start(self.load()?).await?;
        tracing::info!(version = env!("CARGO_PKG_VERSION"), node = &*gateway.registry.broker.node.name, "ready");
        let _ = sd_notify::notify(false, &[NotifyState::Ready]);
        let _watchdog = AbortOnDropHandle::new(tokio::spawn(feed_watchdog(gateway.registry.broker.store.clone())));
        if self.file.config.is_none() {
            let _ = say(WHAT_NEXT);
        }
        let mut reloads = gateway.reloads.take();
        let outcome = loop {
            tokio::select! {
                _ = terminate.recv() => break Ok(()),
                _ = interrupt.recv() => break Ok(()),
                () = gateway.failure() => break Err(anyhow::anyhow!("a part of the gateway has failed; see above")),
                _ = hangup.recv() => drop(self.reload(&mut gateway).await),
                Some(Some(asker)) = OptionFuture::from(reloads.as_mut().map(|reloads| reloads.recv())) => {
                    let _ = asker.send(self.reload(&mut gateway).await);
                }
            }
        };
        let _ = sd_notify::notify(false, &[NotifyState::Stopping]);
        gateway.stop().await;
        tracing::info!("stopped");
        outcome
    }

    async fn reload(&self, gateway: &mut Gateway) -> Result<Vec<String>, String> {
        let reloaded = async { gateway.reload(self.load()?).await }.await.map_err(|error| format!("{error:#}"));
        reloaded
            .inspect_err(|cause| tracing::error!("the configuration is not reloaded, and the old one stays: {cause}"))
    }

    /// Raises the limit on open files as far as it goes, and fits the limits on connections to it.
    fn load(&self) -> anyhow::Result<Config> {
        let mut config = self.file.source()?.load()?;
        let maximum = getrlimit(Resource::Nofile).maximum;
        let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
        let limits = &mut config.core.limits;
        let (handshakes, room) = connections_within(getrlimit(Resource::Nofile).current, limits.handshakes);
        limits.handshakes = handshakes;
        if room < limits.connections {
            tracing::info!("the system's limit on open files allows {room} connections; raise it for more");
            limits.connections = room;
        }
        Ok(config)
    }
}

/// How many handshakes, and how many connections beside them, a limit on open files has room for.
pub fn connections_within(files: Option<u64>, handshakes: usize) -> (usize, usize) {
    let files = files.and_then(|files| usize::try_from(files).ok()).unwrap_or(usize::MAX).saturating_sub(OWN_FILES);
    let handshakes = handshakes.min(files / 8).max(1);
    (handshakes, files.saturating_sub(2 * handshakes))
}

/// Tells systemd that the gateway lives each time an empty entry has come back from the journal's writer. That entry
/// waits behind every write and sync before it, and costs none of its own, so a hung disk starves the watchdog and an
/// idle card is left alone. A store that refuses is alive, and a restart would not help it.
async fn feed_watchdog(store: Store) {
    let mut microseconds = 0;
    if !sd_notify::watchdog_enabled(false, &mut microseconds) {
        return;
    }
    loop {
        if store.apply(Vec::new()).await.is_ok() {
            let state = store.usage().refusing.map_or("taking messages".into(), |cause| cause.to_string());
            let _ = sd_notify::notify(false, &[NotifyState::Watchdog, NotifyState::Status(&state)]);
        }
        tokio::time::sleep(Duration::from_micros(microseconds / 4)).await;
    }
}
