//! `waystation run`: logging, signals, and the gateway between them.

use std::{io::IsTerminal, time::Duration};

use clap::{Args, ValueEnum};
use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::task::AbortOnDropHandle;
use tracing_subscriber::{EnvFilter, fmt::writer::MakeWriterExt};
use waystation_store::Store;

use super::{ConfigFile, say};
use crate::{
    Gateway,
    config::BUILT_IN,
    runtime::releases::{DAEMON_FILE, LogTail},
};

/// Silences libraries whose errors the gateway already logs, once and with advice.
const QUIET: &str =
    "tokio_modbus=off,lapin=off,amq_protocol_tcp=off,tcp_stream=off,sled=off,rtc_dtls=off,rustls=off,coap=off";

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
        let logger = logger.with_writer(std::io::stderr.and(|| LogTail)).log_internal_errors(false).with_target(false);
        match self.log_format {
            LogFormat::Text => logger.with_ansi(std::io::stderr().is_terminal()).init(),
            LogFormat::Json => logger.json().flatten_event(true).init(),
        }
        let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        let mut hangup = signal(SignalKind::hangup())?;

        self.file.config.iter().for_each(|path| _ = DAEMON_FILE.set(path.clone()));
        let builder = match &self.file.config {
            Some(path) => Gateway::builder().file(path),
            None => Gateway::builder().named_yaml("the built-in configuration", BUILT_IN),
        };
        let gateway = builder.standalone().start().await?;
        tracing::info!(version = env!("CARGO_PKG_VERSION"), node = gateway.node(), "ready");
        let _ = sd_notify::notify(false, &[NotifyState::Ready]);
        let _watchdog = AbortOnDropHandle::new(tokio::spawn(feed_watchdog(gateway.store().clone())));
        if self.file.config.is_none() {
            let _ = say(WHAT_NEXT);
        }
        super::startup_pages::release();
        let outcome = loop {
            tokio::select! {
                _ = terminate.recv() => break Ok(()),
                _ = interrupt.recv() => break Ok(()),
                () = gateway.failed() => break Err(anyhow::anyhow!("a part of the gateway has failed; see above")),
                _ = hangup.recv() => drop(gateway.reload().await),
            }
        };
        let _ = sd_notify::notify(false, &[NotifyState::Stopping]);
        gateway.stop().await;
        tracing::info!("stopped");
        outcome
    }
}

/// Pings systemd's watchdog each time the journal writer completes an empty entry. That entry queues behind all earlier
/// writes and syncs but causes none itself, so a hung disk trips the watchdog and an idle SD card is not written to. A
/// store that refuses messages counts as alive, since a restart would not help it.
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
