//! Takes in the files that another program drops in a folder, and deletes each once it is on the gateway's disk.

use std::{
    collections::{HashMap, HashSet},
    fs, io,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    time::Duration,
};

use futures_util::future::BoxFuture;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::pattern::{self, Pattern, blocking, cannot_read};
use crate::{
    api::{
        Ingress, Running, Source,
        polling::{Polled, Problem, Publisher},
        settings::Limits,
    },
    common::text::describe,
};

/// The files that are watched at one time. The rest wait their turn, in the order of their names.
const MAX_WATCHED: usize = 2000;
/// A file that could not be taken waits this many intervals, so that a full store does not have it read all the time.
const RETRY_AFTER: u32 = 10;
/// How many files `waystation poll` shows.
const MAX_SHOWN: usize = 10;
/// Endings that programs give a file until it is whole.
const UNFINISHED: [&str; 4] = ["tmp", "part", "partial", "filepart"];

#[derive(Clone)]
pub struct Spool {
    pub pattern: Pattern,
    pub content_type: Option<String>,
    pub every: Duration,
    pub settle: Duration,
}

/// What changes when a file is written or replaced.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Stamp {
    modified: (i64, i64),
    inode: u64,
    len: u64,
}

struct Watched {
    stamp: Stamp,
    /// When it may be taken. This is on the monotonic clock, since a Pi's date may jump.
    due: Instant,
    /// It is on the gateway's disk, and only its deletion is left.
    is_stored: bool,
}

impl Source for Spool {
    fn start(&self, ingress: Ingress, stop: CancellationToken) -> io::Result<Running> {
        let (spool, out) = (self.clone(), Publisher::new(&ingress, self.content_type.as_deref()));
        Ok(Running::new(async move {
            let mut watched = HashMap::new();
            while !stop.is_cancelled() {
                match spool.sweep(&mut watched, &out, &stop).await {
                    Ok(()) => out.health().works(""),
                    Err(problem) => out.health().down("", problem),
                }
                stop.run_until_cancelled(tokio::time::sleep(spool.every)).await;
            }
        }))
    }

    fn poll<'a>(&'a self, limits: &'a Limits) -> Option<BoxFuture<'a, Polled>> {
        Some(Box::pin(async {
            let mut polled = Polled::default();
            let files = self.list().await.map_err(|problem| polled.problems.push(problem)).unwrap_or_default();
            polled.details = format!("files in the spool: {}; this command deletes none\n", files.len());
            for (_, path) in files.into_iter().take(MAX_SHOWN) {
                let (topic, bound) = (self.pattern.topic(&path), limits.message_size.bytes());
                match blocking(move || pattern::read(&path, bound)).await {
                    Ok(payload) => polled.messages.push((topic, payload.into())),
                    Err(problem) => polled.problems.push(problem),
                }
            }
            polled
        }))
    }

    fn inspect(&self) -> BoxFuture<'_, Result<(), Problem>> {
        Box::pin(async { self.list().await.map(drop) })
    }
}

impl Spool {
    /// The files that hold something, oldest first. Links are left alone, since one could lead to the gateway's secrets.
    async fn list(&self) -> Result<Vec<(Stamp, PathBuf)>, Problem> {
        let pattern = self.pattern.clone();
        blocking(move || {
            fs::read_dir(pattern.base.join(".")).map_err(|error| cannot_read(&pattern.base, &error))?;
            let is_unfinished =
                |path: &PathBuf| path.extension().is_some_and(|ending| UNFINISHED.iter().any(|known| ending == *known));
            let paths = pattern.matches().flatten().filter(|path| !is_unfinished(path));
            let files = paths.filter_map(|path| Some((Stamp::of(&path).filter(|stamp| stamp.len > 0)?, path)));
            let mut files: Vec<(Stamp, PathBuf)> = files.take(MAX_WATCHED).collect();
            files.sort_by(|one, other| (one.0.modified, &one.1).cmp(&(other.0.modified, &other.1)));
            Ok(files)
        })
        .await
    }

    async fn sweep(
        &self,
        watched: &mut HashMap<PathBuf, Watched>,
        out: &Publisher,
        stop: &CancellationToken,
    ) -> Result<(), Problem> {
        let (files, now, mut earlier) = (self.list().await?, Instant::now(), std::mem::take(watched));
        let mut settled = Vec::new();
        for (stamp, path) in files {
            let file = earlier.remove(&path).filter(|file| file.stamp == stamp);
            let file = file.unwrap_or(Watched { stamp, due: now + self.settle, is_stored: false });
            settled.extend((now >= file.due).then(|| path.clone()));
            watched.insert(path, file);
        }
        out.health().retain(|part| part.is_empty() || watched.contains_key(Path::new(part)));
        if settled.is_empty() {
            return Ok(());
        }
        for path in blocking(move || Ok(without_writers(settled))).await? {
            let Some(file) = watched.get_mut(&path).filter(|_| !stop.is_cancelled()) else { break };
            match self.take(&path, file, out).await {
                Ok(()) => out.health().retain(|part| Path::new(part) != path),
                Err(problem) => {
                    file.due = Instant::now() + RETRY_AFTER * self.every;
                    out.health().down(&path.to_string_lossy(), problem);
                }
            }
        }
        Ok(())
    }

    /// A file that changes meanwhile stays, and is watched anew.
    async fn take(&self, path: &Path, file: &mut Watched, out: &Publisher) -> Result<(), Problem> {
        let (stamp, bound) = (file.stamp, out.ingress().limits().message_size.bytes());
        if !file.is_stored {
            out.ingress().room().await;
            let own = path.to_owned();
            let read = blocking(move || match pattern::read(&own, bound) {
                _ if Stamp::of(&own) != Some(stamp) => Ok(None),
                read => read.map(Some),
            });
            let Some(payload) = read.await? else { return Ok(()) };
            out.keep(&self.pattern.topic(path), payload.into()).await?;
            file.is_stored = true;
        }
        let path = path.to_owned();
        blocking(move || {
            let removed = if Stamp::of(&path) == Some(stamp) { fs::remove_file(&path) } else { Ok(()) };
            removed.map_err(|error| {
                let cause = format!("{} is stored, but cannot be deleted: {}", path.display(), describe(&error));
                Problem::new(cause, "let the gateway's user write to the folder; under systemd, add ReadWritePaths=")
            })
        })
        .await
    }
}

impl Stamp {
    fn of(path: &Path) -> Option<Self> {
        let file = path.symlink_metadata().ok().filter(fs::Metadata::is_file)?;
        Some(Self { modified: (file.mtime(), file.mtime_nsec()), inode: file.ino(), len: file.len() })
    }
}

/// Leaves out the files that a process has open for writing, as far as `/proc` shows them to this user.
fn without_writers(files: Vec<PathBuf>) -> Vec<PathBuf> {
    let real: Vec<PathBuf> = files.iter().map(|path| path.canonicalize().unwrap_or_default()).collect();
    let wanted: HashSet<&PathBuf> = real.iter().collect();
    let entries = |folder: PathBuf| fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    let descriptors = entries("/proc".into()).flat_map(|process| entries(process.join("fd")));
    // The mode of a descriptor's link is the mode that the file was opened in.
    let writes = |link: &Path| link.symlink_metadata().is_ok_and(|link| link.mode() & 0o200 != 0);
    let open: HashSet<PathBuf> = descriptors
        .filter_map(|link| fs::read_link(&link).ok().filter(|target| wanted.contains(target) && writes(&link)))
        .collect();
    files.into_iter().zip(&real).filter(|(_, real)| !open.contains(*real)).map(|(path, _)| path).collect()
}
