//! A [`Link`] whose connection lives in a task of its own, which takes messages and answers for them one by one.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::{sync::Notify, task::JoinHandle};
use tokio_util::sync::CancellationToken;
use waystation_store::Message;

use super::{Answer, Fault, Link, Outage};
use crate::net::Traffic;

/// How long a task has to disconnect cleanly after its link is dropped.
const CLOSE_TIMEOUT: Duration = Duration::from_millis(500);

/// A message's number on its connection, from 0.
pub type Ticket = u64;

/// The task's end of the link. The uplink's [`super::Window`] bounds what it holds.
#[derive(Clone, Default)]
pub struct Outbox(Arc<Shared>);

#[derive(Default)]
struct Shared {
    state: Mutex<OutboxState>,
    to_send: Notify,
    answered: Notify,
    closed: CancellationToken,
}

#[derive(Default)]
struct OutboxState {
    unsent: VecDeque<(Ticket, Message)>,
    /// From ticket `first` on.
    answers: VecDeque<Option<Answer>>,
    first: Ticket,
    /// How many entries at the front of `answers` are filled in.
    settled: usize,
    /// The sizes of the batches that `answers` is for.
    batches: VecDeque<usize>,
    progress: u64,
    is_gateway: bool,
}

struct TaskLink {
    outbox: Outbox,
    task: JoinHandle<Option<Fault>>,
    ended: Option<Fault>,
}

impl Outbox {
    /// Runs `converse`, which returns why the connection ended. Answers that it gave before that still count.
    pub fn spawn<F: Future<Output = Fault> + Send + 'static>(converse: impl FnOnce(Self) -> F) -> Box<dyn Link> {
        let outbox = Self::default();
        let (watch, conversation) = (outbox.clone(), converse(outbox.clone()));
        let task = tokio::spawn(Traffic::current().scope(async move {
            tokio::select! {
                fault = conversation => Some(fault),
                () = async { watch.closed().await; tokio::time::sleep(CLOSE_TIMEOUT).await } => None,
            }
        }));
        Box::new(TaskLink { outbox, task, ended: None })
    }

    /// Up to `count` of the next messages, and at least one. It is safe to cancel.
    pub async fn next(&self, count: usize) -> Vec<(Ticket, Message)> {
        loop {
            {
                let unsent = &mut self.0.state.lock().unsent;
                if !unsent.is_empty() {
                    return unsent.drain(..count.clamp(1, unsent.len())).collect();
                }
            }
            self.0.to_send.notified().await;
        }
    }

    /// Records an answer. Unknown and already answered tickets are ignored, so `ticket` may come from a peer.
    pub fn answer(&self, ticket: Ticket, answer: Answer) {
        let mut state = self.0.state.lock();
        let handed_out = state.answers.len() - state.unsent.len();
        let place = ticket.checked_sub(state.first).and_then(|place| usize::try_from(place).ok());
        if let Some(place) = place.filter(|place| *place < handed_out) {
            state.answers[place].get_or_insert(answer);
        }
        while state.answers.get(state.settled).is_some_and(Option::is_some) {
            state.settled += 1;
        }
        if state.is_due() {
            self.0.answered.notify_one();
        }
    }

    /// See [`Link::progress`].
    pub fn note_progress(&self) {
        self.0.state.lock().progress += 1;
    }

    /// See [`Link::is_gateway`].
    pub fn set_gateway(&self, is_gateway: bool) {
        self.0.state.lock().is_gateway = is_gateway;
    }

    /// Resolves when the forwarder has dropped the link. The task then has 500 ms to disconnect cleanly.
    pub async fn closed(&self) {
        self.0.closed.cancelled().await;
    }
}

impl OutboxState {
    fn is_due(&self) -> bool {
        self.batches.front().is_some_and(|size| *size <= self.settled)
    }

    /// The oldest batch's answers, with `otherwise` for those that have none.
    fn take(&mut self, otherwise: &Answer) -> Vec<Answer> {
        let size = self.batches.pop_front().unwrap_or(0);
        (self.first, self.settled) = (self.first + size as u64, self.settled.saturating_sub(size));
        self.answers.drain(..size).map(|answer| answer.unwrap_or_else(|| otherwise.clone())).collect()
    }
}

#[async_trait]
impl Link for TaskLink {
    fn send(&mut self, batch: Vec<Message>) {
        let state = &mut *self.outbox.0.state.lock();
        state.batches.push_back(batch.len());
        for message in batch {
            state.unsent.push_back((state.first + state.answers.len() as u64, message));
            state.answers.push_back(None);
        }
        self.outbox.0.to_send.notify_one();
    }

    fn progress(&self) -> u64 {
        self.outbox.0.state.lock().progress
    }

    fn is_gateway(&self) -> bool {
        self.outbox.0.state.lock().is_gateway
    }

    async fn answer(&mut self) -> Result<Vec<Answer>, Fault> {
        loop {
            {
                let mut state = self.outbox.0.state.lock();
                match &self.ended {
                    _ if state.is_due() => return Ok(state.take(&Answer::Confirmed)),
                    // Messages confirmed before a disconnect are not resent, so even an unstable link makes progress.
                    Some(Fault::Outage(outage)) if state.settled > 0 => {
                        // A refusal is about one of the others, and which is not known.
                        let rest = if outage.is_refusal() { Outage::new(&outage.cause) } else { outage.clone() };
                        return Ok(state.take(&Answer::Retry(rest)));
                    }
                    Some(fault) => return Err(fault.clone()),
                    None => {}
                }
            }
            tokio::select! {
                () = self.outbox.0.answered.notified() => {}
                ended = &mut self.task => {
                    let failed = || Fault::outage("the connection's task failed");
                    self.ended = Some(ended.ok().flatten().unwrap_or_else(failed));
                }
            }
        }
    }
}

impl Drop for TaskLink {
    fn drop(&mut self) {
        self.outbox.0.closed.cancel();
    }
}
