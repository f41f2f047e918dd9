//! Decides which configuration runs: it verifies a release, tries it, and commits it or goes back.
//!
//! Every step is in the record on disk before it takes effect, and the hub hears of it only afterwards.

mod asks;
mod record;
mod watch;

use std::{
    fs::{File, TryLockError},
    path::PathBuf,
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, bail, ensure};
use bytes::Bytes;
use waystation_adapters::common::secrets;
use waystation_store::{Owner, QueueKind};

pub use self::{
    asks::{DAEMON_FILE, LogTail},
    record::Record,
};
use self::{
    record::Trial,
    watch::{Baseline, Watch},
};
use super::Runtime;
use crate::{
    config::{
        Config,
        release::{Overlay, Release, ReleaseSettings},
    },
    fleet::{
        Fleet,
        release::{
            Outcome, ReleaseState,
            parcel::{self, Ask, Content, Lane},
        },
    },
};

const STEP: Duration = Duration::from_millis(500);
/// A release on trial goes back after this many starts in a row that did not last for `STAYS_UP`.
const MAX_STARTS: u32 = 5;
const STAYS_UP: Duration = Duration::from_secs(30);
/// A trial lasts until each device should have sent twice, within these bounds and half of `trial`.
const WATCH_MS: (u64, u64) = (1000, 3_600_000);
const MAX_LINE_KEYS: usize = 16;
const MAX_SUCCESSORS: usize = 256;
/// In bytes, so that an outcome fits a request.
const MAX_ERROR: usize = 300;

pub type Load = Box<dyn Fn(&Overlay) -> anyhow::Result<Config> + Send + Sync>;

pub struct Releases {
    load: Load,
    store: PathBuf,
    /// `None` without `trust`.
    record: Option<Record>,
    /// Of the configuration that runs.
    settings: ReleaseSettings,
    watch: Watch,
}

/// The first line, since the next ones quote the configuration.
fn brief(cause: &str) -> String {
    let line = secrets::hide(cause.lines().next().unwrap_or_default());
    line.char_indices().take_while(|(at, _)| *at < MAX_ERROR).map(|(_, letter)| letter).collect()
}

fn settings_of(config: &Config) -> ReleaseSettings {
    config.fleet.as_ref().map(|fleet| fleet.releases.clone()).unwrap_or_default()
}

impl Record {
    fn end_trial(&mut self, state: ReleaseState, error: Option<String>) -> Option<Trial> {
        let trial = self.trial.take()?;
        let outcome = self.outcomes.get_mut(&trial.lane).filter(|outcome| outcome.state.is_open())?;
        let (lane, number) = (trial.lane.name(), outcome.number);
        match &error {
            Some(cause) => tracing::error!("{lane} {number} is rolled back: {cause}"),
            None => tracing::info!("{lane} {number} is committed"),
        }
        (outcome.state, outcome.error) = (state, error.as_deref().map(brief));
        Some(trial)
    }

    fn use_local(&mut self) {
        let cause = "the node was returned to its local file";
        self.end_trial(ReleaseState::RolledBack, Some(cause.into()));
        self.before = self.committed.release.take().or(self.before.take());
    }
}

impl Releases {
    /// Starts the release on trial, or else the committed one, or else the local file.
    pub async fn start(load: Load) -> anyhow::Result<(Self, Runtime)> {
        let local = load(&Overlay::default())?;
        let store = local.core.store_path.clone();
        // Another gateway has the store, so its record is not ours to change, and the start fails.
        let is_taken =
            File::open(&store).is_ok_and(|folder| matches!(folder.try_lock_shared(), Err(TryLockError::WouldBlock)));
        let record = Record::of(&local)?.filter(|_| !is_taken);
        let mut own = Self { load, store, record, settings: settings_of(&local), watch: Watch::default() };
        own.heed_marker()?;
        let runtime = match own.record.as_ref().is_some_and(|record| !record.running().is_empty()) {
            true => own.start_recorded().await?,
            false => Runtime::start(local).await?,
        };
        own.publish(&runtime);
        Ok((own, runtime))
    }

    async fn start_recorded(&mut self) -> anyhow::Result<Runtime> {
        if let Some(starts) = self.trial().map(|trial| trial.starts) {
            let started = async {
                ensure!(starts < MAX_STARTS, "the gateway did not stay up after {MAX_STARTS} starts");
                self.change(|record| record.trial.iter_mut().for_each(|trial| trial.starts += 1))?;
                Runtime::start(self.running()?).await
            };
            match started.await {
                Ok(runtime) => return Ok(runtime),
                Err(error) => self.give_up(format!("it does not start: {error:#}")),
            }
        }
        let described = self.record.as_ref().and_then(|record| record.describe(&self.store));
        let started = async { Runtime::start(self.running()?).await }.await;
        started.map_err(|error| described.into_iter().fold(error, anyhow::Error::context))
    }

    /// Reads the local file again, and applies it with the release that runs.
    pub async fn reload(&mut self, runtime: &mut Runtime) -> anyhow::Result<Vec<String>> {
        let local = (self.load)(&Overlay::default())?;
        let recorded = Record::of(&local)?;
        let record = recorded.map(|recorded| self.record.clone().unwrap_or(recorded));
        let config = match record.as_ref().filter(|record| !record.running().is_empty()) {
            Some(record) => self.load_recorded(record)?,
            None => local,
        };
        let settings = settings_of(&config);
        let warnings = runtime.reload(config).await?;
        (self.record, self.settings) = (record, settings);
        self.publish(runtime);
        Ok(warnings)
    }

    /// Resolves when [`Self::step`] is due. Without `trust` it never is.
    pub async fn due(&self) {
        match self.record {
            Some(_) => tokio::time::sleep(STEP).await,
            None => std::future::pending().await,
        }
    }

    pub async fn step(&mut self, runtime: &mut Runtime) {
        let Some(fleet) = runtime.registry.fleet.read().clone() else { return };
        let stepped = async {
            if self.heed_marker()? {
                self.resume(runtime).await;
            }
            self.follow_trial(runtime, &fleet).await?;
            for lane in Lane::ALL {
                let must_wait = lane != Lane::Ask && self.trial().is_some_and(|trial| trial.lane != lane);
                if let Some((number, bytes)) = fleet.own_parcel(lane).filter(|_| !must_wait) {
                    self.judge(runtime, &fleet, lane, number, &bytes).await?;
                    self.publish(runtime);
                    fleet.drop_own_parcel(lane, &bytes);
                }
            }
            anyhow::Ok(())
        };
        if let Err(error) = stepped.await {
            fleet.warn(&format!("releases: {error:#}"));
        }
    }

    fn trial(&self) -> Option<&Trial> {
        self.record.as_ref()?.trial.as_ref()
    }

    fn load_recorded(&self, record: &Record) -> anyhow::Result<Config> {
        let mut config = (self.load)(record.running())?;
        config.warnings.extend(record.describe(&self.store));
        Ok(config)
    }

    fn running(&mut self) -> anyhow::Result<Config> {
        let config = self.load_recorded(&self.record.clone().unwrap_or_default())?;
        self.settings = settings_of(&config);
        Ok(config)
    }

    /// Changes the record on disk, and then in memory.
    fn change(&mut self, change: impl FnOnce(&mut Record)) -> anyhow::Result<()> {
        let mut record = self.record.clone().unwrap_or_default();
        change(&mut record);
        record.save(&self.store).context("cannot write the record of releases")?;
        self.record = Some(record);
        Ok(())
    }

    fn publish(&self, runtime: &Runtime) {
        let standing = self.record.as_ref().map(|record| record.standing(&self.store));
        if let Some(fleet) = runtime.registry.fleet.read().as_ref() {
            fleet.set_standing(standing.unwrap_or_default());
        }
    }

    fn heed_marker(&mut self) -> anyhow::Result<bool> {
        let marker = record::local_marker(&self.store);
        let is_there = self.record.is_some() && marker.exists();
        if is_there {
            self.change(Record::use_local)?;
            std::fs::remove_file(marker)?;
        }
        Ok(is_there)
    }

    /// Ends the trial even if the disk is full. The record on disk then has it tried again at the next start.
    fn give_up(&mut self, cause: String) {
        let Some(record) = &mut self.record else { return };
        record.end_trial(ReleaseState::RolledBack, Some(cause));
        if let Err(error) = record.save(&self.store) {
            tracing::error!("cannot write the record of releases: {error}");
        }
    }

    /// Runs what the record names. If that cannot be done in place, the gateway ends, to be started with it.
    async fn resume(&mut self, runtime: &mut Runtime) {
        if let Err(error) = async { apply(runtime, self.running()?).await }.await {
            tracing::error!("the configuration before cannot be resumed without a restart: {error:#}");
            runtime.failed.cancel();
        }
        self.publish(runtime);
    }

    async fn follow_trial(&mut self, runtime: &mut Runtime, fleet: &Fleet) -> anyhow::Result<()> {
        let Some(trial) = self.trial() else { return Ok(()) };
        let registry = Arc::clone(&runtime.registry);
        let now = registry.broker.store.clock().as_millis() as u64;
        let outcome = self.record.as_ref().and_then(|record| record.outcomes.get(&trial.lane));
        let is_answered = outcome.is_some_and(|outcome| fleet.is_answered(trial.lane, &outcome.digest));
        let harm = trial.baseline.as_ref().and_then(|baseline| self.watch.harm(&registry, baseline));
        let harm = harm.map(|harm| format!("it stops readings: {harm}; if that is meant, push with --stops-readings"));
        let silence = (now >= trial.ends && !is_answered).then(|| "no answer came from the hub within `trial`".into());
        if let Some(cause) = harm.or(silence) {
            self.give_up(cause);
            self.resume(runtime).await;
        } else if is_answered && now >= trial.watched_until {
            self.change(|record| {
                let Some(trial) = record.end_trial(ReleaseState::Committed, None) else { return };
                let old = std::mem::replace(&mut record.committed, trial.overlay);
                if trial.lane == Lane::Release {
                    record.before = old.release;
                }
                record.successors.extend(trial.successor);
            })?;
            self.publish(runtime);
        } else if trial.starts > 0 && registry.broker.store.uptime() >= STAYS_UP {
            self.change(|record| record.trial.iter_mut().for_each(|trial| trial.starts = 0))?;
        }
        Ok(())
    }

    async fn judge(
        &mut self,
        runtime: &mut Runtime,
        fleet: &Fleet,
        lane: Lane,
        offered: u64,
        bytes: &[u8],
    ) -> anyhow::Result<()> {
        let (record, digest) = (self.record.clone().unwrap_or_default(), parcel::digest(bytes));
        if record.has_judged(&digest) {
            return Ok(());
        }
        let outcome = |number, state, cause: Option<&str>| {
            cause.inspect(|cause| tracing::warn!("{} {number} is refused: {cause}", lane.name()));
            Outcome { lane, number, digest: digest.clone(), state, error: cause.map(brief), answer: Bytes::new() }
        };
        let newest = record.outcomes.get(&lane).map_or(0, |outcome| outcome.number);
        let verified =
            match parcel::verify(bytes, &record.trust(&self.settings.trust), &runtime.core.node, lane, newest) {
                Ok(verified) => verified,
                Err(cause) => {
                    return self
                        .change(|record| record.refusal = Some(outcome(offered, ReleaseState::Refused, Some(&cause))));
                }
            };
        let number = verified.number();
        let prepared = match fleet.open_parcel(&verified) {
            Ok(Content::Ask(ask)) => {
                return self.answer(runtime, &ask, outcome(number, ReleaseState::Committed, None)).await;
            }
            Ok(content) => self.prepare(runtime, &record, content, number).map_err(|error| format!("{error:#}")),
            Err(cause) => Err(cause),
        };
        let (trial, config) = match prepared {
            Ok(prepared) => prepared,
            Err(cause) => {
                // The release on trial has lost its place at the hub, so no answer to it can come.
                let is_replaced = self.trial().is_some_and(|trial| trial.lane == lane);
                if is_replaced {
                    self.give_up(format!("{} {number} has replaced it", lane.name()));
                    self.resume(runtime).await;
                }
                return self.change(|record| record.note(outcome(number, ReleaseState::Refused, Some(&cause))));
            }
        };
        self.change(|record| {
            record.note(outcome(number, ReleaseState::Trial, None));
            record.trial = Some(trial);
        })?;
        tracing::info!("{} {number} is on trial", lane.name());
        (self.watch, self.settings) = (Watch::begin(&runtime.registry), settings_of(&config));
        if let Err(error) = apply(runtime, config).await {
            self.give_up(format!("it does not start: {error:#}"));
            self.resume(runtime).await;
        }
        Ok(())
    }

    /// Checks all that can be checked without running it.
    fn prepare(
        &self,
        runtime: &Runtime,
        record: &Record,
        content: Content,
        number: u64,
    ) -> anyhow::Result<(Trial, Config)> {
        let (lane, mut overlay) = (content.lane(), record.committed.clone());
        let (mut is_watched, mut next_key) = (false, None);
        match content {
            Content::Release { release, stops_readings, successor } => {
                (overlay.release, is_watched, next_key) =
                    (Some(Release { number, ..release }), !stops_readings, successor);
            }
            Content::Back if record.trial.is_some() => {}
            Content::Back if record.before.is_none() && overlay.release.is_none() => {
                bail!("there is no release before")
            }
            Content::Back => overlay.release.clone_from(&record.before),
            Content::NewKey(key) => overlay.line_keys.insert(0, key),
            Content::RetireKeys if overlay.line_keys.is_empty() => bail!("it has no newer key"),
            Content::RetireKeys => (_, overlay.has_retired) = (overlay.line_keys.split_off(1), true),
            Content::Ask(_) => bail!("it is no release"),
        }
        overlay.line_keys.truncate(MAX_LINE_KEYS);
        if let Some((old, _)) = next_key {
            ensure!(record.trust(&self.settings.trust).contains(&old), "it replaces {old}, which is not trusted");
            ensure!(record.successors.len() < MAX_SUCCESSORS, "trusted keys were replaced {MAX_SUCCESSORS} times");
        }
        let write = |release| record::write_files(release, &self.store).context("cannot write its files");
        overlay.release.iter().try_for_each(write)?;
        let config = (self.load)(&overlay)?;
        if let Some(failure) = config.tests.iter().find_map(|test| test.run(&config.routes, &config.core.node).err()) {
            bail!("a test fails: {failure}");
        }
        let registry = &runtime.registry;
        for queue in registry.broker.store.queues() {
            if let (QueueKind::Uplink | QueueKind::Dead, Owner::Uplink(name)) = (queue.kind(), queue.parsed_owner()) {
                let is_dropped =
                    registry.uplinks.read().contains_key(name) && config.uplinks.iter().all(|new| new.name != name);
                let held = registry.broker.store.queue(queue.kind(), name).stats().held;
                ensure!(!is_dropped || held == 0, "it drops uplink {name:?}, whose queue holds {held} messages");
            }
        }
        // A release that replaces one on trial is compared with what came before both.
        let earlier = record.trial.as_ref().and_then(|trial| trial.baseline.clone());
        let baseline = is_watched.then(|| earlier.unwrap_or_else(|| Baseline::take(registry)));
        let (now, length) = (registry.broker.store.clock().as_millis() as u64, self.settings.trial.as_millis() as u64);
        let watch =
            baseline.as_ref().map_or(0, |before| before.slowest_ms.saturating_mul(2).clamp(WATCH_MS.0, WATCH_MS.1));
        let (watched_until, ends) = (now + watch.min(length / 2), now.saturating_add(length));
        Ok((Trial { lane, overlay, watched_until, ends, starts: 0, baseline, successor: next_key }, config))
    }

    /// The ask is in the record before it is done, so it is never done twice.
    async fn answer(&mut self, runtime: &Runtime, ask: &Ask, done: Outcome) -> anyhow::Result<()> {
        let failed = |cause: &str| Outcome { state: ReleaseState::Refused, error: Some(brief(cause)), ..done.clone() };
        self.change(|record| record.note(failed("the gateway stopped while it was doing this")))?;
        let outcome = match asks::answer(ask, runtime).await {
            Ok(text) => Outcome { answer: asks::pack(&text), ..done.clone() },
            Err(cause) => failed(&cause),
        };
        self.change(|record| _ = record.outcomes.insert(Lane::Ask, outcome))?;
        if matches!(ask, Ask::Restart) {
            tracing::warn!("the operator has asked for a restart");
            runtime.failed.cancel();
        }
        Ok(())
    }
}

/// A reload only warns of a listener that it cannot open again. Here that is a failure.
async fn apply(runtime: &mut Runtime, config: Config) -> anyhow::Result<()> {
    let names: Vec<String> = config.listeners.iter().map(|listener| listener.name.clone()).collect();
    let warnings = runtime.reload(config).await?;
    ensure!(
        names.iter().all(|name| runtime.listeners.contains_key(name)),
        "{}",
        warnings.last().cloned().unwrap_or_default()
    );
    Ok(())
}
