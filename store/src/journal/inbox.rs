//! Submissions on their way to the writer, bounded in bytes.

use std::{
    collections::VecDeque,
    sync::atomic::{AtomicU64, Ordering},
    time::Duration,
};

use parking_lot::{Condvar, Mutex};
use tokio::sync::Notify;

use crate::{Entry, Refusal, Report};

/// Past this, listeners that can wait stop reading their sockets.
pub const PAUSE_AT: u64 = 2 << 20;
/// Past this, submissions are refused.
const LIMIT: u64 = 32 << 20;

pub type Callback = Box<dyn FnOnce(Report) + Send>;

pub struct Submission {
    pub entries: Vec<Entry>,
    pub weight: u64,
    pub done: Callback,
}

#[derive(Default)]
pub struct Inbox {
    waiting: Mutex<Waiting>,
    weight: AtomicU64,
    arrived: Condvar,
    taken: Notify,
}

#[derive(Default)]
struct Waiting {
    submissions: VecDeque<Submission>,
    entries: usize,
    /// The writer is woken once there are this many entries.
    wanted: usize,
    closed: bool,
}

impl Inbox {
    pub fn push(&self, entries: Vec<Entry>, done: Callback) -> Result<(), Refusal> {
        // A message that is not written is held in memory all the same.
        let unwritten = entries.iter().filter(|entry| !entry.keeps_message()).filter_map(Entry::message);
        let weight = 64
            + entries.iter().map(Entry::weight).sum::<u64>()
            + unwritten.map(|message| message.weight() as u64).sum::<u64>();
        let mut waiting = self.waiting.lock();
        if waiting.closed {
            return Err(Refusal::Closed);
        }
        if self.weight.load(Ordering::Relaxed) > LIMIT {
            return Err(Refusal::Busy);
        }
        self.weight.fetch_add(weight, Ordering::Relaxed);
        waiting.entries += entries.len();
        waiting.submissions.push_back(Submission { entries, weight, done });
        let is_enough = waiting.entries >= waiting.wanted;
        drop(waiting);
        if is_enough {
            self.arrived.notify_one();
        }
        Ok(())
    }

    /// Blocks until there is work. Returns false once the inbox is closed and empty.
    pub fn wait(&self) -> bool {
        let mut waiting = self.waiting.lock();
        self.arrived.wait_while(&mut waiting, |waiting| waiting.submissions.is_empty() && !waiting.closed);
        !waiting.submissions.is_empty()
    }

    /// Blocks until `entries` are waiting, or for `time`.
    pub fn gather(&self, entries: usize, time: Duration) {
        let mut waiting = self.waiting.lock();
        waiting.wanted = entries;
        self.arrived.wait_while_for(&mut waiting, |waiting| waiting.entries < entries && !waiting.closed, time);
        waiting.wanted = 0;
    }

    /// Takes what is waiting, and stops once `limit` bytes are reached.
    pub fn take(&self, limit: u64) -> Vec<Submission> {
        let (mut waiting, mut batch, mut weight) = (self.waiting.lock(), Vec::new(), 0);
        while weight < limit
            && let Some(submission) = waiting.submissions.pop_front()
        {
            weight += submission.weight;
            waiting.entries -= submission.entries.len();
            batch.push(submission);
        }
        drop(waiting);
        if self.weight.fetch_sub(weight, Ordering::Relaxed) >= PAUSE_AT {
            self.taken.notify_waiters();
        }
        batch
    }

    pub fn entries(&self) -> usize {
        self.waiting.lock().entries
    }

    /// Whether at least `bytes` are waiting.
    pub fn holds(&self, bytes: u64) -> bool {
        self.weight.load(Ordering::Relaxed) >= bytes
    }

    pub async fn room(&self) {
        while self.weight.load(Ordering::Relaxed) >= PAUSE_AT {
            let taken = self.taken.notified();
            if self.weight.load(Ordering::Relaxed) >= PAUSE_AT {
                taken.await;
            }
        }
    }

    /// Refuses new submissions. Those that wait are still written.
    pub fn close(&self) {
        self.waiting.lock().closed = true;
        self.arrived.notify_all();
    }

    pub fn is_closed(&self) -> bool {
        self.waiting.lock().closed
    }
}
