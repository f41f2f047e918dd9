//! Tells submitters what became of their entries, in the order of submission.
//!
//! With hundreds of submitters, reporting takes milliseconds during which the disk would be idle. So a second thread
//! reports a large commit while the writer starts the next sync. The writer reports a small commit itself.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
        mpsc,
    },
    thread::{self, JoinHandle},
};

use super::inbox::Callback;
use crate::Report;

/// From this many submitters, reporting takes longer than waking a thread.
const MANY: usize = 32;

/// The reports and callbacks of one commit.
pub struct Reports(pub Vec<(Report, Callback)>);

impl Reports {
    pub fn deliver(self) {
        self.0.into_iter().for_each(|(report, done)| done(report));
    }
}

pub struct Reporter {
    to_thread: mpsc::SyncSender<Reports>,
    /// Commits that the thread has not finished reporting. A later commit must not be reported before them.
    unfinished: Arc<AtomicUsize>,
}

/// A callback has panicked on the reporter's thread.
pub struct Died;

impl Reporter {
    /// The thread ends once the reporter is dropped, and all is delivered.
    pub fn start() -> io::Result<(Self, JoinHandle<()>)> {
        let ((to_thread, commits), unfinished) = (mpsc::sync_channel::<Reports>(1), Arc::new(AtomicUsize::new(0)));
        let reporter = Self { to_thread, unfinished: Arc::clone(&unfinished) };
        let thread = thread::Builder::new().name("reporter".into()).spawn(move || {
            for reports in commits {
                reports.deliver();
                unfinished.fetch_sub(1, Ordering::Release);
            }
        })?;
        Ok((reporter, thread))
    }

    /// Blocks if the thread is two commits behind.
    pub fn report(&self, reports: Reports, more_to_write: bool) -> Result<(), Died> {
        if (more_to_write && reports.0.len() >= MANY) || self.unfinished.load(Ordering::Acquire) > 0 {
            self.unfinished.fetch_add(1, Ordering::Relaxed);
            return self.to_thread.send(reports).map_err(|_| Died);
        }
        reports.deliver();
        Ok(())
    }
}
