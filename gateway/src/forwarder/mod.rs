//! Takes one uplink's queue to the far end over one path, whatever the protocol.
//!
//! A message leaves the queue in two places only, both in [`Forwarder::settle`]: when the far end has
//! confirmed it, and when it has been written to the dead letters. On every other way its lease is dropped,
//! and it is sent again.
//!
//! `pace` decides how much is in flight, and `cap` how much goes in a second. The paths of one uplink meet in a
//! `junction`, where `choice` says which carries what.

mod cap;
mod choice;
mod junction;
mod pace;

use std::{collections::VecDeque, sync::Arc, time::Duration};

use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_util::sync::CancellationToken;
use waystation_adapters::uplink::{Answer, Fault, Health, Home, Link, Outage, State, Uplink};
use waystation_store::{Lease, Priorities, Queue, Turns, Unmoved};

use self::{cap::Cap, pace::Pace};
pub use self::{
    cap::Rates,
    choice::{Choice, Select},
    junction::Junction,
    pace::Timing,
};

/// How long a stopping forwarder waits for the answers that it is owed, which saves repeats.
const LINGER: Duration = Duration::from_secs(2);
const WATCH_EVERY: Duration = Duration::from_millis(200);
/// Small batches are cut from one read of this many messages.
const READ_AHEAD: usize = 64;
const MAX_UNMOVED: usize = 100_000;

pub struct Forwarder {
    uplink: Arc<dyn Uplink>,
    home: Home,
    queue: Queue,
    health: Arc<Health>,
    junction: Arc<Junction>,
    /// Which of the junction's paths this is.
    path: usize,
    timing: Timing,
    pace: Pace,
    cap: Cap,
    turns: Turns,
    /// Sending has failed, so a mere connection does not show that the uplink works again.
    doubted: bool,
    /// Rejected messages that a full store could not move to the dead letters. They are passed over until then.
    unmoved: Vec<Unmoved>,
    unmoved_until: Instant,
}

/// A batch that has been sent and not answered.
struct Flight {
    lease: Lease,
    bytes: usize,
    /// All bytes in flight when it was sent, its own too.
    load: usize,
    sent: Instant,
}

impl Forwarder {
    pub fn new(
        uplink: Arc<dyn Uplink>,
        home: Home,
        (junction, path): (Arc<Junction>, usize),
        timing: Timing,
        rates: Rates,
    ) -> Self {
        Self {
            pace: Pace::new(uplink.window(), timing),
            cap: Cap::new(rates),
            turns: Turns::default(),
            queue: home.queue.clone(),
            health: Arc::clone(&home.health),
            uplink,
            home,
            junction,
            path,
            timing,
            doubted: false,
            unmoved: Vec::new(),
            unmoved_until: Instant::now(),
        }
    }

    pub async fn run(mut self, stop: CancellationToken) {
        while let Some(connected) =
            stop.run_until_cancelled(timeout(self.timing.timeout, self.uplink.connect(&self.home))).await
        {
            let ended = match connected {
                Ok(Ok(link)) => self.forward(link, &stop).await,
                Ok(Err(Fault::Outage(outage))) => Err(outage),
                Ok(Err(Fault::Rejected(cause))) => Err(Outage::new(cause)),
                Err(_) => Err(self.silence()),
            };
            self.junction.tell(|choice, _| {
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

    /// Uses one connection until it is spent. `Ok` means that the next may follow at once.
    async fn forward(&mut self, mut link: Box<dyn Link>, stop: &CancellationToken) -> Result<(), Outage> {
        if !self.doubted || self.queue.stats().held == 0 {
            self.health.online();
        }
        self.junction.tell(|choice, now| choice.connected(self.path, now));
        let (mut flights, mut ahead) = (VecDeque::<Flight>::new(), None::<Lease>);
        // Once either is set nothing more is sent, and the answers that are owed are collected.
        let (mut outage, mut stop_by) = (None::<Outage>, None::<Instant>);
        let (mut heard, mut watch, mut progress) = (Instant::now(), Instant::now(), 0);
        loop {
            let ending = outage.is_some() || stop_by.is_some();
            if ending && (flights.is_empty() || stop_by.is_some_and(|by| by <= Instant::now())) {
                return outage.map_or(Ok(()), Err);
            }
            let bytes: usize = flights.iter().map(|flight| flight.bytes).sum();
            let leases = || flights.iter().map(|flight| &flight.lease).chain(&ahead);
            let held = Priorities::of(|priority| leases().any(|lease| lease.priority() == priority));
            self.junction.tell(|choice, _| choice.holds(self.path, held));
            let has_next = async {
                if ahead.is_none() {
                    self.junction.work_for(self.path).await;
                }
                let free_at = self.cap.free_at().max(self.junction.cap.free_at());
                if free_at > Instant::now() {
                    sleep_until(free_at).await;
                }
            };
            tokio::select! {
                biased;
                () = stop.cancelled(), if stop_by.is_none() => stop_by = Some(Instant::now() + LINGER),
                () = has_next, if !ending && self.pace.has_room(flights.len(), bytes) => {
                    if let Some(lease) = self.next_batch(&mut ahead, held).await?.filter(|lease| !lease.is_empty()) {
                        flights.push_back(self.launch(lease, &mut *link, bytes));
                    }
                }
                answered = link.answer() => {
                    heard = Instant::now();
                    match (answered, flights.pop_front()) {
                        (Ok(answers), Some(flight)) => {
                            outage = self.settle(flight, answers, link.is_gateway(), flights.is_empty()).await.err().or(outage);
                        }
                        (Err(Fault::Rejected(reason)), Some(flight)) => {
                            ahead = None;
                            self.narrow_down(flight, std::mem::take(&mut flights), reason).await?;
                            if !link.survives_rejection() {
                                return outage.map_or(Ok(()), Err);
                            }
                        }
                        (Err(Fault::Outage(lost)), flight) => {
                            self.doubted |= flight.is_some();
                            return Err(outage.unwrap_or(lost));
                        }
                        (_, None) => return Err(Outage::new("the far end answered what it was not asked")),
                    }
                }
                () = sleep_until(self.unmoved_until), if !self.unmoved.is_empty() && flights.is_empty() => {
                    self.unmoved.clear();
                }
                () = sleep_until(watch), if !flights.is_empty() => {
                    watch = Instant::now() + WATCH_EVERY;
                    let blocked = link.blocked().inspect(|cause| self.health.down(State::Blocked, cause));
                    let has_moved = std::mem::replace(&mut progress, link.progress()) != progress;
                    if has_moved || (blocked.is_some() && !self.junction.choice().has_stand_in(self.path)) {
                        heard = Instant::now();
                    } else if flights.front().is_some_and(|oldest| self.is_overdue(oldest, heard)) {
                        self.pace.timed_out();
                        self.doubted = true;
                        return Err(outage.or(blocked.map(Outage::new)).unwrap_or_else(|| self.silence()));
                    }
                }
            }
        }
    }

    fn is_overdue(&self, oldest: &Flight, heard: Instant) -> bool {
        let largest = oldest.lease.iter().map(|item| item.message.payload.len()).max().unwrap_or(0);
        oldest.sent.max(heard).elapsed() > self.pace.patience(largest)
    }

    /// `None` if there is nothing that this path may take. It `held` these priorities already.
    async fn next_batch(&mut self, ahead: &mut Option<Lease>, held: Priorities) -> Result<Option<Lease>, Outage> {
        let read = ahead.as_ref().map(Lease::priority);
        let (offer, priority) = self.junction.tell(|choice, _| {
            let offer = choice.offer(self.path);
            let queued = self.queue.offered(offer);
            let waits = |priority| queued.contains(priority) || (read == Some(priority) && offer.contains(priority));
            let next = self.turns.next(Priorities::of(waits));
            choice.holds(self.path, Priorities::of(|priority| held.contains(priority) || next == Some(priority)));
            (offer, next)
        });
        let (count, bytes) = self.junction.cap.fit(self.cap.fit(self.pace.batch()));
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

    fn launch(&self, lease: Lease, link: &mut dyn Link, in_flight: usize) -> Flight {
        link.send(lease.iter().map(|item| item.message.clone()).collect());
        let (content, sent) =
            (lease.iter().map(|item| item.message.topic.len() + item.message.payload.len()).sum(), Instant::now());
        [&self.cap, &self.junction.cap].into_iter().for_each(|cap| cap.charge(lease.len(), content, sent));
        self.junction.tell(|choice, now| choice.sent(self.path, now));
        let bytes = lease.iter().map(|item| item.message.weight()).sum();
        Flight { lease, bytes, load: in_flight + bytes, sent }
    }

    /// An error is the cause for which some of the messages must be sent again.
    async fn settle(
        &mut self,
        Flight { mut lease, bytes, load, sent }: Flight,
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
            self.pace.acquit();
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
        self.doubted = outage.is_some();
        if outage.is_none() {
            self.pace.settled(count);
            self.junction.tell(|choice, now| choice.confirmed(self.path, bytes, sent.elapsed(), is_last, now));
            if confirmed > 0 {
                self.health.online();
            }
        } else if by_gateway {
            self.pace.deferred(count);
        }
        outage.map_or(Ok(()), Err)
    }

    /// One of the unanswered messages is rejected. If it was alone it is known; otherwise they go again in halves.
    async fn narrow_down(&mut self, oldest: Flight, others: VecDeque<Flight>, reason: String) -> Result<(), Outage> {
        match oldest.lease.len() + others.iter().map(|flight| flight.lease.len()).sum::<usize>() {
            1 => self.settle(oldest, vec![Answer::Rejected(reason)], false, true).await,
            messages => {
                self.pace.suspect(messages);
                Ok(())
            }
        }
    }
}
