//! What all presets share: the options, a folder for servers, the progress bar, and the report so far.

pub mod servers;

use std::{
    cell::RefCell,
    io::Write,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, bail, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use tempfile::TempDir;

use self::servers::{Kind, Server};
use super::{
    Bench,
    clients::Endpoint,
    report::{Report, Table},
    usage::Usage,
};
use crate::cli::say;

pub struct Lab {
    pub options: Bench,
    scratch: TempDir,
    progress: ProgressBar,
    report: RefCell<Report>,
}

impl Lab {
    pub fn new(options: Bench) -> anyhow::Result<Self> {
        for url in &options.server {
            Endpoint::new(url, options.ca.as_deref())?;
        }
        if let Some(pid) = options.pid {
            Usage::of(pid).with_context(|| format!("--pid: there is no process {pid} on this machine"))?;
        }
        let made = std::fs::create_dir_all(&options.out).and_then(|()| options.out.canonicalize());
        let scratch = made.and_then(|out| tempfile::Builder::new().prefix("servers-").tempdir_in(out));
        let scratch =
            scratch.with_context(|| format!("cannot write in {}; give another --out", options.out.display()))?;
        let style = ProgressStyle::with_template("{bar:24} {pos}/{len} {elapsed} {wide_msg}")?;
        let report = RefCell::new(Report::new(options.quick));
        Ok(Self { options, scratch, progress: ProgressBar::new(0).with_style(style), report })
    }

    pub fn folder(&self) -> anyhow::Result<TempDir> {
        Ok(tempfile::tempdir_in(&self.scratch)?)
    }

    /// A folder with `ca.pem`, `localhost.pem` and `localhost.key`.
    pub fn certificates(&self) -> anyhow::Result<PathBuf> {
        let folder = self.scratch.path().join("certs");
        if !folder.exists() {
            let mut certs = Command::new(std::env::current_exe()?);
            let made = certs.args(["certs", "--server", "localhost,127.0.0.1", "--dir"]).arg(&folder).output()?;
            ensure!(made.status.success(), "cannot make certificates: {}", String::from_utf8_lossy(&made.stderr));
        }
        Ok(folder)
    }

    /// The server that was given, or else those of `kinds` that are wanted and installed.
    pub fn available(&self, kinds: &[Kind]) -> Vec<Kind> {
        if !self.options.server.is_empty() {
            return vec![Kind::Given];
        }
        let installed = |kind: &Kind| kind.program().inspect_err(|error| self.not_measured(error.to_string())).is_ok();
        kinds.iter().copied().filter(|kind| self.options.wants(*kind)).filter(installed).collect()
    }

    /// The MQTT brokers.
    pub fn brokers(&self) -> Vec<Kind> {
        self.available(&[Kind::Waystation, Kind::Mosquitto, Kind::Rumqttd, Kind::FlashMq, Kind::FlashMqOneThread])
    }

    pub async fn start(&self, kind: Kind) -> anyhow::Result<Server> {
        let server = Server::start(self, kind).await.with_context(|| format!("cannot start {}", kind.name()))?;
        self.describe(kind);
        Ok(server)
    }

    /// Adds to the report what this server's acknowledgement guarantees.
    pub fn describe(&self, kind: Kind) {
        self.report.borrow_mut().servers.insert(kind.name(), kind.durability());
    }

    /// A peer's failure is noted and the run continues. A failure of the server under test ends the run.
    pub fn skip_if_failed<T>(&self, kind: Kind, what: &str, outcome: anyhow::Result<T>) -> anyhow::Result<Option<T>> {
        match outcome {
            Ok(measured) => Ok(Some(measured)),
            Err(error) if matches!(kind, Kind::Waystation | Kind::Given) => Err(error.context(what.to_owned())),
            Err(error) => {
                self.not_measured(format!("{}, {what}: {error:#}", kind.name()));
                Ok(None)
            }
        }
    }

    pub fn not_measured(&self, what: String) {
        self.report.borrow_mut().not_measured.insert(what);
    }

    pub fn expect_steps(&self, steps: usize) {
        self.progress.inc_length(steps as u64);
    }

    pub fn step(&self, what: String) {
        self.progress.inc(1);
        if self.progress.is_hidden() {
            let (at, of) = (self.progress.position(), self.progress.length().unwrap_or(0));
            let _ = writeln!(std::io::stderr(), "{at}/{of} {what}");
        }
        self.progress.set_message(what);
    }

    pub fn add(&self, table: Table) -> anyhow::Result<()> {
        if table.rows.is_empty() {
            return Ok(());
        }
        let text = table.text();
        self.report.borrow_mut().tables.push(table);
        self.progress.suspend(|| say(&text))
    }

    /// Writes the report, with all completed tables.
    pub fn finish(&self) -> anyhow::Result<()> {
        self.progress.finish_and_clear();
        let (report, out): (_, &Path) = (self.report.borrow(), &self.options.out);
        if report.tables.is_empty() {
            let causes: String = report.not_measured.iter().map(|cause| format!("\n  {cause}")).collect();
            bail!("nothing was measured{causes}");
        }
        report.write(out).with_context(|| format!("cannot write the report in {}", out.display()))?;
        say(&format!(
            "{}\nThe report is {}, with CSV and JSON beside it.\n",
            report.ending(),
            out.join("report.html").display()
        ))
    }
}
