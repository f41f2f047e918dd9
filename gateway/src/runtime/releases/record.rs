//! A node's record of its releases: one file, `release/state` in the store, which is replaced whole. A release's own files
//! are on disk before the record names it, so a power cut leaves the old release or the new one.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::{self, Write},
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
};

use anyhow::Context;
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use waystation_store::disk::create_durably;

use super::watch::Baseline;
use crate::{
    config::{
        Config, PublicKey,
        release::{self, Overlay, Release},
    },
    fleet::release::{Outcome, Standing, parcel::Lane},
};

const MAX_JUDGED: usize = 32;

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Record {
    pub committed: Overlay,
    /// The release before the committed one. `None` is the local file.
    pub before: Option<Release>,
    pub trial: Option<Trial>,
    /// Of the newest parcel in each lane that a trusted key has signed.
    pub outcomes: BTreeMap<Lane, Outcome>,
    /// Of the last parcel that failed verification. Anybody can cause one, so it replaces nothing above.
    pub refusal: Option<Outcome>,
    judged: Vec<Bytes>,
    /// Each trusted key that was replaced, and its successor, oldest first.
    pub successors: Vec<(PublicKey, PublicKey)>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Trial {
    pub lane: Lane,
    pub overlay: Overlay,
    /// On the store's clock, in milliseconds: it is not committed before the first, and goes back at the second.
    pub watched_until: u64,
    pub ends: u64,
    /// Starts in a row after which the gateway did not stay up.
    pub starts: u32,
    /// `None` if the release is meant to stop readings.
    pub baseline: Option<Baseline>,
    pub successor: Option<(PublicKey, PublicKey)>,
}

/// Whoever makes this file returns the node to its local configuration.
pub fn local_marker(store: &Path) -> PathBuf {
    release::folder(store).join("use-local")
}

fn replace(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let folder = path.parent().unwrap_or(path);
    create_durably(folder)?;
    let draft = folder.join(".draft");
    let mut file = File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
    file.write_all(bytes)?;
    file.sync_all()?;
    fs::rename(draft, path)?;
    File::open(folder)?.sync_all()
}

pub fn write_files(release: &Release, store: &Path) -> io::Result<()> {
    release.files.iter().try_for_each(|(name, bytes)| match release::stays_inside(name.as_ref()) {
        true => replace(&release.folder(store).join(name), bytes),
        false => Err(io::Error::other(format!("{name} is outside the release's folder"))),
    })
}

impl Record {
    /// A node without `trust` runs its local file, whatever its store holds.
    pub fn of(local: &Config) -> anyhow::Result<Option<Self>> {
        if local.fleet.as_ref().is_none_or(|fleet| fleet.releases.trust.is_empty()) {
            return Ok(None);
        }
        let path = release::folder(&local.core.store_path).join("state");
        let read = match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Self::default()),
            Err(error) => Err(anyhow::Error::from(error)),
            Ok(bytes) => ciborium::from_reader(&bytes[..]).context("it is damaged; remove it to run the local file"),
        };
        read.map(Some).with_context(|| format!("cannot read {}", path.display()))
    }

    /// Also removes the files of releases that cannot run again without being written anew.
    pub fn save(&self, store: &Path) -> io::Result<()> {
        let (mut bytes, folder) = (Vec::new(), release::folder(store));
        ciborium::into_writer(self, &mut bytes).map_err(io::Error::other)?;
        replace(&folder.join("state"), &bytes)?;
        let kept = [&self.committed, self.running()].map(|overlay| Some(overlay.release.as_ref()?.folder(store)));
        let paths = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
        paths
            .filter(|path| path.is_dir() && !kept.contains(&Some(path.clone())))
            .for_each(|old| _ = fs::remove_dir_all(old));
        Ok(())
    }

    pub fn running(&self) -> &Overlay {
        self.trial.as_ref().map_or(&self.committed, |trial| &trial.overlay)
    }

    pub fn trust(&self, local: &[PublicKey]) -> Vec<PublicKey> {
        let last =
            |key: &PublicKey| self.successors.iter().fold(*key, |key, (old, new)| if key == *old { *new } else { key });
        local.iter().map(last).collect()
    }

    pub fn has_judged(&self, digest: &Bytes) -> bool {
        self.judged.contains(digest)
    }

    pub fn note(&mut self, outcome: Outcome) {
        self.judged.insert(0, outcome.digest.clone());
        self.judged.truncate(MAX_JUDGED);
        self.outcomes.insert(outcome.lane, outcome);
    }

    /// Which configuration runs, unless it is the local file alone.
    pub fn describe(&self, store: &Path) -> Option<String> {
        let running = self.running();
        let release = running.release.as_ref().map(|release| {
            let on_trial = if self.trial.as_ref().is_some_and(|trial| trial.lane == Lane::Release) { " on trial" } else { "" };
            format!(
                "release {} runs{on_trial}, so edits to the local file count only in node, store, admin and who is trusted; \
                 to return to the local file, run `touch {}`",
                release.number,
                local_marker(store).display()
            )
        });
        let key =
            (!running.line_keys.is_empty()).then(|| "the line's key is the one from `fleet rotate-key`".to_owned());
        release.into_iter().chain(key).reduce(|release, key| format!("{release}; {key}"))
    }

    pub fn standing(&self, store: &Path) -> Standing {
        let outcomes: Vec<Outcome> = self.outcomes.values().chain(&self.refusal).cloned().collect();
        Standing {
            judged: self.judged.clone(),
            outcomes,
            running: self.running().release.as_ref().map_or(0, |release| release.number),
            numbers: self.outcomes.iter().map(|(lane, outcome)| (*lane, outcome.number)).collect(),
            description: self.describe(store),
        }
    }
}
