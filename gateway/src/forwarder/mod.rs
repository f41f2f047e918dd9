//! Takes one uplink's queue to the far end over one path, whatever the protocol.
//!
//! A message leaves the queue in two places only, both in [`Forwarder::settle`]: when the far end has confirmed it, and
//! when it has been written to the dead letters. In every other case its lease is dropped, and it is sent again.
//!
//! `pace` limits how much is in flight, and `cap` how much is sent per second. The paths of one uplink share a
//! `selector`, in which `choice` decides which path carries each priority.

mod cap;
mod choice;
mod pace;
mod selector;

use std::{collections::VecDeque, sync::Arc, time::Duration};

use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_util::sync::CancellationToken;
use waystation_adapters::api::uplink::{Answer, Fault, Health, Link, Outage, State, Uplink, UplinkContext};
use waystation_store::{Lease, Priorities, Queue, Turns, Unmoved};

use self::{cap::Cap, pace::Pace};
pub use self::{choice::Choice, selector::PathSelector};
use crate::config::{Rates, Timing};

/// How long a stopping forwarder waits for outstanding answers, to avoid sending duplicates later.
const LINGER: Duration = Duration::from_secs(2);
const WATCH_EVERY: Duration = Duration::from_millis(200);
/// Small batches are cut from one read of this many messages.
const READ_AHEAD: usize = 64;
const MAX_UNMOVED: usize = 100_000;

pub struct Forwarder {
    uplink: Arc<dyn Uplink>,
    context: UplinkContext,
    queue: Queue,
    health: Arc<Health>,
    selector: Arc<PathSelector>,
    /// This path's index in the path selector.
    path: usize,
    timing: Timing,
    pace: Pace,
    cap: Cap,
    turns: Turns,
    /// A send has failed, so a successful connect alone does not mark the uplink as online.
    send_failed: bool,
    /// Rejected messages that a full store could not move to the dead letters. They are skipped until `unmoved_until`.
    unmoved: Vec<Unmoved>,
    unmoved_until: Instant,
}

/// A batch that has been sent and not answered.
struct InflightBatch {
    lease: Lease,
    bytes: usize,
    /// Total bytes in flight when this batch was sent, including the batch itself.
    load: usize,
    sent: Instant,
}

impl Forwarder {
    pub fn new(
        uplink: Arc<dyn Uplink>,
        context: UplinkContext,
        (selector, path): (Arc<PathSelector>, usize),
        timing: Timing,
        rates: Rates,
    ) -> Self {
        Self {
            pace: Pace::new(uplink.window(), timing),
            cap: Cap::new(rates),
            turns: Turns::default(),
            queue: context.queue.clone(),
            health: Arc::clone(&context.health),
            uplink,
            context,
            selector,
            path,
            timing,
            send_failed: false,
            unmoved: Vec::new(),
            unmoved_until: Instant::now(),
        }
    }

    pub async fn run(mut self, stop: CancellationToken) {
        while let Some(connected) =
            stop.run_until_cancelled(timeout(self.timing.timeout, self.uplink.connect(&self.context))).await
        {
            let ended = match connected {
                Ok(Ok(link)) => self.forward(link, &stop).await,
                Ok(Err(Fault::Outage(outage))) => Err(outage),
                Ok(Err(Fault::Rejected(cause))) => Err(Outage::new(cause)),
                Err(_) => Err(self.silence()),
            };
            self.selector.tell(|choice, _| {
                choice.holds(self.path, Priorities::default());
                if ended.is_err() {
                    choice.failed(self.path);
                }
            });
            if let Err(Outage { cause, retry_after }) = ended {
                self.unmoved.clear();
                self.health.down(State::Offline, &cause);
                stop.run_until_cancelled(sleep(self.pace.back_off().max(retry_after.unwrap_or_default()))).await;
            }
        }
    }

    fn silence(&self) -> Outage {
        Outage::new(format!("timed out: no answer within {}", humantime::format_duration(self.timing.timeout)))
    }

    /// Forwards over one connection until it ends. `Ok` means that reconnecting needs no backoff.
    async fn forward(&mut self, mut link: Box<dyn Link>, stop: &CancellationToken) -> Result<(), Outage> {
        if !self.send_failed || self.queue.stats().held == 0 {
            self.health.online();
        }
        self.selector.tell(|choice, now| choice.connected(self.path, now));
        let (mut inflight, mut ahead) = (VecDeque::<InflightBatch>::new(), None::<Lease>);
        // Once either is set, nothing more is sent and the loop only collects outstanding answers.
        let (mut outage, mut stop_by) = (None::<Outage>, None::<Instant>);
        let (mut heard, mut watch, mut progress) = (Instant::now(), Instant::now(), 0);
        loop {
            let ending = outage.is_some() || stop_by.is_some();
            if ending && (inflight.is_empty() || stop_by.is_some_and(|by| by <= Instant::now())) {
                return outage.map_or(Ok(()), Err);
            }
            let bytes: usize = inflight.iter().map(|flight| flight.bytes).sum();
            let leases = || inflight.iter().map(|flight| &flight.lease).chain(&ahead);
            let held = Priorities::of(|priority| leases().any(|lease| lease.priority() == priority));
            self.selector.tell(|choice, _| choice.holds(self.path, held));
            let has_next = async {
                if ahead.is_none() {
                    self.selector.work_for(self.path).await;
                }
                let free_at = self.cap.free_at().max(self.selector.cap.free_at());
                if free_at > Instant::now() {
                    sleep_until(free_at).await;
                }
            };
            tokio::select! {
                biased;
                () = stop.cancelled(), if stop_by.is_none() => stop_by = Some(Instant::now() + LINGER),
                () = has_next, if !ending && self.pace.has_room(inflight.len(), bytes) => {
                    if let Some(lease) = self.next_batch(&mut ahead, held).await?.filter(|lease| !lease.is_empty()) {
                        inflight.push_back(self.send_batch(lease, &mut *link, bytes));
                    }
                }
                answered = link.answer() => {
                    heard = Instant::now();
                    match (answered, inflight.pop_front()) {
                        (Ok(answers), Some(flight)) => {
                            outage = self.settle(flight, answers, link.is_gateway(), inflight.is_empty()).await.err().or(outage);
                        }
                        (Err(Fault::Rejected(reason)), Some(flight)) => {
                            ahead = None;
                            self.narrow_down(flight, std::mem::take(&mut inflight), reason).await?;
                            if !link.survives_rejection() {
                                return outage.map_or(Ok(()), Err);
                            }
                        }
                        (Err(Fault::Outage(lost)), flight) => {
                            self.send_failed |= flight.is_some();
                            return Err(outage.unwrap_or(lost));
                        }
                        (_, None) => return Err(Outage::new("the far end answered while no batch was in flight")),
                    }
                }
                () = sleep_until(self.unmoved_until), if !self.unmoved.is_empty() && inflight.is_empty() => {
                    self.unmoved.clear();
                }
                () = sleep_until(watch), if !inflight.is_empty() => {
                    watch = Instant::now() + WATCH_EVERY;
                    let blocked = link.blocked().inspect(|cause| self.health.down(State::Blocked, cause));
                    let has_moved = std::mem::replace(&mut progress, link.progress()) != progress;
                    if has_moved || (blocked.is_some() && !self.selector.choice().has_fallback(self.path)) {
                        heard = Instant::now();
                    } else if inflight.front().is_some_and(|oldest| self.is_overdue(oldest, heard)) {
                        self.pace.timed_out();
                        self.send_failed = true;
                        return Err(outage.or(blocked.map(Outage::new)).unwrap_or_else(|| self.silence()));
                    }
                }
            }
        }
    }

    fn is_overdue(&self, oldest: &InflightBatch, heard: Instant) -> bool {
        let largest = oldest.lease.iter().map(|item| item.message.payload.len()).max().unwrap_or(0);
        oldest.sent.max(heard).elapsed() > self.pace.answer_timeout(largest)
    }

    /// The next batch, or `None` if this path may take nothing. `held` is the priorities it already has leases for.
    async fn next_batch(&mut self, ahead: &mut Option<Lease>, held: Priorities) -> Result<Option<Lease>, Outage> {
        let read = ahead.as_ref().map(Lease::priority);
        let (offer, priority) = self.selector.tell(|choice, _| {
            let offer = choice.offer(self.path);
            let queued = self.queue.offered(offer);
            let waits = |priority| queued.contains(priority) || (read == Some(priority) && offer.contains(priority));
            let next = self.turns.next(Priorities::of(waits));
            choice.holds(self.path, Priorities::of(|priority| held.contains(priority) || next == Some(priority)));
            (offer, next)
        });
        let (count, bytes) = self.selector.cap.fit(self.cap.fit(self.pace.batch()));
        let mut batch = match (ahead.take().filter(|_| read == priority), priority) {
            (Some(lease), _) => lease,
            (None, Some(priority)) => {
                let read = self.queue.lease_offered(offer, priority, count.max(READ_AHEAD), bytes).await;
                read.map_err(|error| Outage::new(format!("the queue cannot be read: {error}")))?
            }
            (None, None) => return Ok(None),
        };
        batch.discard_expired();
        *ahead = Some(batch.split_off(count)).filter(|rest| !rest.is_empty());
        Ok(Some(batch))
    }

    fn send_batch(&self, lease: Lease, link: &mut dyn Link, in_flight: usize) -> InflightBatch {
        link.send(lease.iter().map(|item| item.message.clone()).collect());
        let (content, sent) =
            (lease.iter().map(|item| item.message.topic.len() + item.message.payload.len()).sum(), Instant::now());
        [&self.cap, &self.selector.cap].into_iter().for_each(|cap| cap.charge(lease.len(), content, sent));
        self.selector.tell(|choice, now| choice.sent(self.path, now));
        let bytes = lease.iter().map(|item| item.message.weight()).sum();
        InflightBatch { lease, bytes, load: in_flight + bytes, sent }
    }

    /// Applies the far end's answers to a batch. An error gives the reason why some messages must be sent again.
    async fn settle(
        &mut self,
        InflightBatch { mut lease, bytes, load, sent }: InflightBatch,
        answers: Vec<Answer>,
        by_gateway: bool,
        is_last: bool,
    ) -> Result<(), Outage> {
        self.pace.measure(load, sent.elapsed());
        let (count, mut each) = (lease.len(), answers.iter());
        lease.take(|_| each.next() == Some(&Answer::Confirmed)).confirmed_by(by_gateway);
        let (mut outage, mut moves) = (None, Vec::new());
        let confirmed = count - lease.len();
        self.health.count_delivered(confirmed as u64);
        for (single, answer) in
            lease.into_singles().zip(answers.into_iter().filter(|answer| *answer != Answer::Confirmed))
        {
            match answer {
                Answer::Rejected(reason) => {
                    self.health.warn(&format!("a message is rejected, and kept in the dead letters: {reason}"));
                    moves.push(single.reject(&reason));
                }
                Answer::Retry(cause) => outage = outage.or(Some(cause)),
                Answer::Confirmed => {}
            }
        }
        if !moves.is_empty() {
            self.pace.end_bisect();
        }
        for moved in moves {
            let Err(unmoved) = moved.await else { continue };
            let cause = format!(
                "a rejected message stays in the queue, since it cannot become a dead letter: {}",
                unmoved.refusal
            );
            if self.unmoved.len() < MAX_UNMOVED {
                self.health.warn(&cause);
                self.unmoved.push(unmoved);
                self.unmoved_until = Instant::now() + self.timing.timeout;
            } else {
                outage = outage.or(Some(Outage::new(cause)));
            }
        }
        self.send_failed = outage.is_some();
        if outage.is_none() {
            self.pace.settled(count);
            self.selector.tell(|choice, now| choice.confirmed(self.path, bytes, sent.elapsed(), is_last, now));
            if confirmed > 0 {
                self.health.online();
            }
        } else if by_gateway {
            self.pace.deferred(count);
        }
        outage.map_or(Ok(()), Err)
    }

    /// Handles a rejection that does not say which in-flight message caused it. A single message is dead-lettered;
    /// several are sent again in halves to find the rejected one.
    async fn narrow_down(
        &mut self,
        oldest: InflightBatch,
        others: VecDeque<InflightBatch>,
        reason: String,
    ) -> Result<(), Outage> {
        match oldest.lease.len() + others.iter().map(|flight| flight.lease.len()).sum::<usize>() {
            1 => self.settle(oldest, vec![Answer::Rejected(reason)], false, true).await,
            messages => {
                self.pace.start_bisect(messages);
                Ok(())
            }
        }
    }
}
