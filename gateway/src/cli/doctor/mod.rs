//! `waystation doctor`: checks whether this machine can store and deliver messages reliably, and suggests fixes.
//!
//! A running gateway is not disturbed: the command asks it for the state of its ports and uplinks.

mod machine;
mod network;
mod sources;

use std::{
    fs::{File, TryLockError},
    path::Path,
};

use anyhow::{anyhow, ensure};
use clap::Args;
use http::Method;
use waystation_adapters::common::{secrets, text::printable};

use super::{remote::Remote, say};
use crate::{
    config::{Files, installed},
    runtime::releases::Record,
    status::Status,
};

#[derive(Args)]
pub struct Doctor {
    #[command(flatten)]
    remote: Remote,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Level {
    Ok,
    Warning,
    Fault,
}

struct Finding {
    level: Level,
    subject: String,
    seen: String,
    advice: String,
}

impl Finding {
    fn ok(subject: impl ToString, seen: impl ToString) -> Self {
        Self { level: Level::Ok, subject: subject.to_string(), seen: seen.to_string(), advice: String::new() }
    }

    fn warning(subject: impl ToString, seen: impl ToString, advice: impl ToString) -> Self {
        Self { level: Level::Warning, advice: advice.to_string(), ..Self::ok(subject, seen) }
    }

    fn fault(subject: impl ToString, seen: impl ToString, advice: impl ToString) -> Self {
        Self { level: Level::Fault, ..Self::warning(subject, seen, advice) }
    }

    fn text(&self) -> String {
        let mark = ["ok", "WARN", "FAIL"][self.level as usize];
        let advice = if self.advice.is_empty() { String::new() } else { format!("      → {}\n", self.advice) };
        format!("{mark:4}  {}: {}\n{advice}", printable(&self.subject), printable(&secrets::hide(&self.seen)))
    }
}

impl Doctor {
    pub async fn run(mut self) -> anyhow::Result<()> {
        let file = &mut self.remote.file.config;
        // Treat an inaccessible folder as containing the file, so that the permission error is reported.
        if file.is_none() && Path::new(installed::FILE).try_exists().unwrap_or(true) {
            *file = Some(installed::FILE.into());
        }
        let name =
            file.as_ref().map_or("the built-in one; name a file with -c".into(), |path| path.display().to_string());
        let is_installed = file.as_deref() == Some(Path::new(installed::FILE));
        let source = Files::read(file.as_deref()).map_err(|error| match is_installed {
            true => anyhow!("{error:#}; run it as the gateway's user: sudo -u waystation waystation doctor"),
            false => error,
        })?;
        let local = source.load()?;
        let record = Record::of(&local)?.unwrap_or_default();
        let released = record.describe(&local.core.store_path);
        let config = if released.is_some() { source.load_under(record.running())? } else { local };

        let mut levels = Vec::new();
        let mut report = |findings: Vec<Finding>| {
            levels.extend(findings.iter().map(|finding| finding.level));
            say(&findings.iter().map(Finding::text).collect::<String>())
        };
        report(vec![Finding::ok("configuration", name)])?;
        report(released.into_iter().map(|running| Finding::ok("configuration", running)).collect())?;
        let doubt = |warning| Finding::warning("configuration", warning, "change it, unless that is what is meant");
        report(config.warnings.iter().map(doubt).collect())?;

        let running = is_locked(&config.core.store_path);
        let status = if running { Some(self.remote.ask::<Status>(Method::GET, "/api/status").await) } else { None };
        let own =
            status.as_ref().and_then(|status| status.as_ref().ok()).filter(|status| status.node == config.core.node);
        report(vec![match (&status, own) {
            (None, _) => Finding::ok("gateway", "it is not running, so its ports and uplinks are tried from here"),
            (_, Some(Status { store, .. })) => match &store.refusing {
                Some(cause) => Finding::fault("gateway", cause, "sensors are turned away until this is mended"),
                None => Finding::ok("gateway", "it is running, and takes messages"),
            },
            (Some(other), None) => Finding::warning(
                "gateway",
                other
                    .as_ref()
                    .map_or_else(|error| format!("{error:#}"), |other| format!("{:?} answers instead", other.node)),
                "its store is in use, so its ports and uplinks are not tried; give its address with --admin",
            ),
        }])?;

        report(machine::disk(&config.core))?;
        report(vec![machine::clock(&config, own), machine::file_limit(&config.core)])?;
        report(source.certificates()?.iter().map(machine::certificate).collect())?;
        report(sources::hidden_ports(&config, own))?;
        match own {
            Some(status) => {
                report(network::ask(&config, status))?;
                report(sources::ask(&config, status))?;
            }
            None if running => {}
            None => {
                report(network::try_ports(&config))?;
                report(sources::inspect(&config).await)?;
                report(network::try_uplinks(config, source.folder()).await?)?;
            }
        }

        let count = |level| levels.iter().filter(|found| **found == level).count();
        say(&format!(
            "\nChecks: {} passed, {} with a warning, {} failed\n",
            count(Level::Ok),
            count(Level::Warning),
            count(Level::Fault)
        ))?;
        ensure!(count(Level::Fault) == 0, "mend what is marked FAIL");
        Ok(())
    }
}

/// A gateway holds its store's folder locked for as long as it runs.
fn is_locked(store: &Path) -> bool {
    File::open(store).is_ok_and(|folder| matches!(folder.try_lock_shared(), Err(TryLockError::WouldBlock)))
}

/// The folder itself, or the one in which it would be made.
fn nearest_existing(folder: &Path) -> &Path {
    folder.ancestors().find(|path| path.try_exists().unwrap_or(true)).unwrap_or(folder)
}
