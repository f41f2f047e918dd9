//! Reads each matching file at each interval, as sensors in sysfs are read.

use std::{
    collections::HashSet,
    io,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use futures_util::{FutureExt, Stream, StreamExt, future::BoxFuture, stream};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::pattern::{self, Pattern, blocking};
use crate::{
    api::{
        Ingress, Running, Source,
        polling::{Polled, Problem, Publisher, Schedule},
        settings::Limits,
    },
    common::frames::trim_text,
};

const MAX_FILES: usize = 1024;
/// A 1-Wire probe takes 750 ms to read, so several are read at once.
const AT_ONCE: usize = 8;
/// A read cannot be interrupted, so each that hangs keeps a thread.
const MAX_THREADS: usize = 32;

#[derive(Clone)]
pub struct FileSource {
    pub pattern: Pattern,
    pub content_type: Option<String>,
    pub every: Duration,
    pub timeout: Duration,
}

/// The files whose reading has not returned.
type Underway = Arc<Mutex<HashSet<PathBuf>>>;

impl Source for FileSource {
    fn start(&self, ingress: Ingress, stop: CancellationToken) -> io::Result<Running> {
        let (source, out) = (self.clone(), Publisher::new(&ingress, self.content_type.as_deref()));
        Ok(Running::new(stop.run_until_cancelled_owned(async move { source.run(&out).await }).map(drop)))
    }

    fn poll<'a>(&'a self, limits: &'a Limits) -> Option<BoxFuture<'a, Polled>> {
        Some(Box::pin(async {
            let mut polled = Polled::default();
            let paths = self.find().await.map_err(|problem| polled.problems.push(problem)).unwrap_or_default();
            let mut readings = self.read_all(paths, limits, Underway::default());
            while let Some((path, read)) = readings.next().await {
                match read {
                    Ok(payload) => polled.messages.push((self.pattern.topic(&path), payload)),
                    Err(problem) => polled.problems.push(problem),
                }
            }
            polled.messages.sort();
            polled
        }))
    }

    fn inspect(&self) -> BoxFuture<'_, Result<(), Problem>> {
        Box::pin(self.find().map(|found| found.map(drop)))
    }
}

impl FileSource {
    async fn run(&self, out: &Publisher) {
        let (mut schedule, health, underway) = (Schedule::new(self.every), out.health(), Underway::default());
        let mut count = 1;
        loop {
            schedule.due(health, count).await;
            let paths = match self.find().await {
                Ok(paths) => paths,
                Err(problem) => {
                    health.miss(1);
                    health.down("", problem);
                    health.retain(str::is_empty);
                    continue;
                }
            };
            count = paths.len();
            let present: HashSet<String> = paths.iter().map(|path| path.to_string_lossy().into()).collect();
            let mut readings = self.read_all(paths, out.ingress().limits(), Arc::clone(&underway));
            while let Some((path, read)) = readings.next().await {
                match read {
                    Ok(payload) => {
                        out.publish(&self.pattern.topic(&path), [payload]);
                        health.works(&path.to_string_lossy());
                    }
                    Err(problem) => {
                        health.miss(1);
                        health.down(&path.to_string_lossy(), problem);
                    }
                }
            }
            health.retain(|part| present.contains(part));
        }
    }

    /// At least one file.
    async fn find(&self) -> Result<Vec<PathBuf>, Problem> {
        let pattern = self.pattern.clone();
        blocking(move || {
            let mut unreadable = None;
            let paths = pattern.matches().filter_map(|path| path.map_err(|problem| unreadable = Some(problem)).ok());
            let paths: Vec<PathBuf> = paths.take(MAX_FILES + 1).collect();
            match paths.len() {
                0 => Err(unreadable.unwrap_or_else(|| pattern.no_match())),
                1..=MAX_FILES => Ok(paths),
                _ => Err(Problem::new(format!("more than {MAX_FILES} files match"), "narrow the pattern")),
            }
        })
        .await
    }

    fn read_all(
        &self,
        paths: Vec<PathBuf>,
        limits: &Limits,
        underway: Underway,
    ) -> impl Stream<Item = (PathBuf, Result<Bytes, Problem>)> + Unpin + use<> {
        let (bound, time) = (limits.message_size.bytes(), self.timeout);
        let one = move |path: PathBuf| {
            let underway = Arc::clone(&underway);
            async move {
                let read = read(&path, bound, time, underway).await;
                (path, read)
            }
        };
        stream::iter(paths).map(one).buffer_unordered(AT_ONCE)
    }
}

async fn read(path: &Path, bound: usize, time: Duration, underway: Underway) -> Result<Bytes, Problem> {
    let hangs = || Problem::new(format!("reading {} hangs", path.display()), "check the sensor, or raise timeout");
    if underway.lock().len() >= MAX_THREADS || !underway.lock().insert(path.into()) {
        return Err(hangs());
    }
    let own = path.to_owned();
    let reading = blocking(move || {
        let read = pattern::read(&own, bound);
        underway.lock().remove(&own);
        read
    });
    match trim_text(tokio::time::timeout(time, reading).await.map_err(|_| hangs())??) {
        payload if payload.is_empty() => {
            Err(Problem::new(format!("{} is empty", path.display()), "check the sensor's wiring and power"))
        }
        payload => Ok(payload),
    }
}
