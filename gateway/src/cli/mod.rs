//! The command line.

mod alarms;
#[cfg(feature = "bench")]
mod bench;
mod certs;
#[cfg(feature = "demo")]
mod demo;
mod doctor;
mod fleet;
mod fleet_keys;
mod fleet_push;
#[cfg(feature = "handover")]
mod init;
mod manual;
mod medium;
#[cfg(feature = "mqtt")]
mod mqtt;
mod passwd;
mod poll;
mod queue;
mod remote;
#[cfg(feature = "replay")]
mod replay;
mod route;
mod run;
mod startup_pages;
mod watch;

use std::{
    fs::File,
    io::{IsTerminal, Write},
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
    process::ExitCode,
    time::Duration,
};

use anyhow::Context;
use clap::{Args, Parser, Subcommand};

use crate::{config::Files, runtime::releases::Record};

/// A store-and-forward IoT gateway: acknowledged means on disk, deleted means confirmed.
#[derive(Parser)]
#[command(name = "waystation", version)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run a whole railway line on this machine, lose a train, and count what arrives
    #[cfg(feature = "demo")]
    Demo(demo::Demo),
    /// Write a commented configuration for a station, a train or a hub
    #[cfg(feature = "handover")]
    Init(init::Init),
    /// Run the gateway. With no file: MQTT and CoAP on loopback, and everything to a file
    Run(run::Run),
    /// Check a configuration and the files that it names, and run its tests, without starting anything
    Check(ConfigFile),
    /// Explain which routes match a message, why the others do not, and what would be sent
    Route(route::Route),
    /// Read a source once, and print what it would publish
    Poll(poll::Poll),
    /// Print a JSON Schema of the configuration, for editors
    Schema,
    /// Have a running gateway read its configuration again
    Reload(remote::Reload),
    /// Check the disk, clock, ports, certificates and uplinks, and say what to do about each
    Doctor(doctor::Doctor),
    /// Show a running gateway's listeners, uplinks and store
    Status(watch::ShowStatus),
    /// Show messages as they are taken in, without slowing the gateway
    Tap(watch::Tap),
    /// List the devices that a running gateway has seen
    Devices(remote::ShowDevices),
    /// List the raised alarms, or forget a sensor that has been removed
    Alarms(alarms::Alarms),
    /// On a hub: show every station and train, check that their readings are complete, or send a command
    Fleet(fleet::Fleet),
    /// List, export, import, move, retry, purge or verify queues, of a running gateway or in its folder
    Queue(queue::Queue),
    /// List, send again or purge the messages that an uplink rejected
    Dead(queue::Dead),
    /// Delete an uplink's backlog for good
    Purge(queue::Purge),
    /// Publish one message over MQTT, and wait until it is on disk
    #[cfg(feature = "mqtt")]
    Pub(mqtt::Pub),
    /// Subscribe over MQTT, and print what comes
    #[cfg(feature = "mqtt")]
    Sub(mqtt::Sub),
    /// Publish a CSV or JSON Lines file row by row, as a sensor would
    #[cfg(feature = "replay")]
    Replay(replay::Replay),
    /// Measure this gateway or another server, to choose a protocol or size a Pi
    #[cfg(feature = "bench")]
    Bench(Box<bench::Bench>),
    /// Add, change or remove a user in a Mosquitto password file
    Passwd(passwd::Passwd),
    /// Make a private certificate authority, and certificates for servers and clients
    Certs(certs::Certs),
    /// Print a shell's completions for these commands
    Completions(manual::Completions),
    /// Write the man pages
    Manual(manual::Manual),
}

#[derive(Args)]
pub struct ConfigFile {
    /// The configuration file
    #[arg(short, long, value_name = "FILE", env = "WAYSTATION_CONFIG", global = true)]
    config: Option<PathBuf>,
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let command = Cli::parse().command;
    let outcome = tokio::runtime::Runtime::new().map_err(Into::into).and_then(|runtime| {
        let outcome = runtime.block_on(command.run());
        // A name look-up or a write that hangs must not keep the process alive.
        runtime.shutdown_timeout(Duration::from_millis(100));
        outcome
    });
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        // The reader has closed the pipe, as in `waystation status | head`.
        Err(error) if error.downcast_ref().map(std::io::Error::kind) == Some(std::io::ErrorKind::BrokenPipe) => {
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

impl Command {
    pub async fn run(self) -> anyhow::Result<()> {
        match self {
            #[cfg(feature = "demo")]
            Self::Demo(demo) => demo.run().await,
            #[cfg(feature = "handover")]
            Self::Init(init) => init.run(),
            Self::Run(run) => run.run().await,
            Self::Check(file) => file.check(),
            Self::Route(route) => route.run(),
            Self::Poll(poll) => poll.run().await,
            Self::Schema => say(&format!("{:#}\n", crate::config::schema())),
            Self::Reload(reload) => reload.run().await,
            Self::Doctor(doctor) => doctor.run().await,
            Self::Status(status) => status.run().await,
            Self::Tap(tap) => tap.run().await,
            Self::Devices(devices) => devices.run().await,
            Self::Alarms(alarms) => alarms.run().await,
            Self::Fleet(fleet) => fleet.run().await,
            Self::Queue(queue) => queue.run().await,
            Self::Dead(dead) => dead.run().await,
            Self::Purge(purge) => purge.run().await,
            #[cfg(feature = "mqtt")]
            Self::Pub(publish) => publish.run().await,
            #[cfg(feature = "mqtt")]
            Self::Sub(subscribe) => subscribe.run().await,
            #[cfg(feature = "replay")]
            Self::Replay(replay) => replay.run().await,
            #[cfg(feature = "bench")]
            Self::Bench(bench) => bench.run().await,
            Self::Passwd(passwd) => passwd.run(),
            Self::Certs(certs) => certs.run(),
            Self::Completions(completions) => completions.run(),
            Self::Manual(manual) => manual.run(),
        }
    }
}

impl ConfigFile {
    fn source(&self) -> anyhow::Result<Files> {
        Files::read(self.config.as_deref())
    }

    fn check(&self) -> anyhow::Result<()> {
        let path =
            self.config.as_ref().ok_or_else(|| anyhow::anyhow!("name the file to check: waystation check -c FILE"))?;
        let source = self.source()?;
        let config = source.load()?;
        if let Some(record) = Record::of(&config).inspect_err(|error| eprintln!("warning: {error:#}")).ok().flatten() {
            record.describe(&config.core.store_path).inspect(|running| eprintln!("warning: {running}"));
        }
        config.warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
        let failures: Vec<String> =
            config.tests.iter().filter_map(|test| test.run(&config.routes, &config.core.node).err()).collect();
        anyhow::ensure!(
            failures.is_empty(),
            "{} of {} tests fail\n\n{}",
            failures.len(),
            config.tests.len(),
            failures.join("\n\n")
        );
        let names = |names: Vec<&str>| if names.is_empty() { "none".into() } else { names.join(", ") };
        let sources: Vec<&str> = config.sources.iter().map(|source| source.name.as_str()).collect();
        let sources = if sources.is_empty() { String::new() } else { format!(" Sources: {}.", names(sources)) };
        say(&format!(
            "{} is OK. Node: {}. Listeners: {}.{sources} Uplinks: {}. Routes: {}. Tests passed: {}.\n",
            path.display(),
            config.core.node,
            names(config.listeners.iter().map(|listener| listener.name.as_str()).collect()),
            names(config.uplinks.iter().map(|uplink| uplink.name.as_str()).collect()),
            config.routes.rules.len(),
            config.tests.len()
        ))
    }
}

/// Writes to standard output. Unlike `print!`, it does not panic when the reader has gone.
pub fn say(text: &str) -> anyhow::Result<()> {
    let mut out = std::io::stdout();
    if out.is_terminal() {
        return Ok(out.write_all(escape_c1(text).as_bytes())?);
    }
    Ok(out.write_all(text.as_bytes())?)
}

/// Escapes C1 control characters, which JSON allows unescaped and some terminals act on. The JSON value is unchanged.
fn escape_c1(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for letter in text.chars() {
        match letter {
            '\u{80}'..='\u{9f}' => escaped += &format!("\\u{:04x}", u32::from(letter)),
            _ => escaped.push(letter),
        }
    }
    escaped
}

/// Writes a file that must not exist yet, durably. A secret one is readable by its owner alone.
fn create(path: &Path, content: &str, secret: bool) -> anyhow::Result<File> {
    let written =
        File::options().write(true).create_new(true).mode(if secret { 0o600 } else { 0o644 }).open(path).and_then(
            |mut file| {
                file.write_all(content.as_bytes())?;
                file.sync_all().map(|()| file)
            },
        );
    written.with_context(|| format!("cannot create {}", path.display()))
}

#[cfg(test)]
mod tests {
    #[test]
    fn json_for_a_terminal_holds_no_control() {
        assert_eq!(super::escape_c1("\"é\u{9b}2J\"\n"), "\"é\\u009b2J\"\n");
    }
}
