//! Takes one uplink's queue to the far end over one path, whatever the protocol.
//!
//! This file connects, and keeps a window of batches in flight. `next` chooses each batch, and `settle` applies its
//! answers: a message leaves the queue only there, when the far end has confirmed it or when it has been written to the
//! dead letters. In every other case its lease is dropped, and it is sent again.
//!
//! `evidence` decides whether a rejection is the message's fault, and `aside` holds refused messages. `pace` limits how
//! much is in flight, `cap` how much is sent per second, and `budget` how much per month. The paths of one uplink share
//! a `selector`, in which `choice` decides which path carries each priority.

mod aside;
mod budget;
mod cap;
mod choice;
mod evidence;
mod meter;
mod next;
mod pace;
mod selector;
mod settle;

use std::{collections::VecDeque, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_util::sync::CancellationToken;
use waystation_adapters::api::uplink::{Fault, Health, Link, Outage, State, Uplink, UplinkContext};
use waystation_store::{Lease, Message, Priorities, Priority, Queue, Turns, Unmoved};

pub use self::{
    aside::{Aside, RefusedStatus},
    budget::{Budget, BudgetStatus},
    choice::Choice,
    meter::Meter,
    selector::PathSelector,
};
use self::{cap::Cap, evidence::Evidence, pace::Pace};
use crate::config::{Connect, PathConfig, Timing};

/// How long a stopping forwarder waits for outstanding answers, to avoid sending duplicates later.
const LINGER: Duration = Duration::from_secs(2);
const WATCH_EVERY: Duration = Duration::from_millis(200);
/// A path that connects on demand hangs up after this long with nothing to send.
const HANG_UP_AFTER: Duration = Duration::from_secs(3);
/// How often a budget that holds messages back is asked again.
const RENEWAL_CHECK: Duration = Duration::from_secs(1);

/// Why a path that connects on demand is offline.
pub const IDLE: &str = "it connects when a message waits for it";

pub struct Forwarder {
    uplink: Arc<dyn Uplink>,
    context: UplinkContext,
    queue: Queue,
    health: Arc<Health>,
    selector: Arc<PathSelector>,
    /// This path's index in the path selector.
    path: usize,
    least: Priority,
    connect: Connect,
    timing: Timing,
    pace: Pace,
    cap: Cap,
    budgets: Vec<Arc<Budget>>,
    turns: Turns,
    evidence: Evidence,
    pub aside: Arc<Mutex<Aside>>,
    /// No refused message is tried before this, so that they do not slow the others.
    next_retry: Instant,
    /// A send has failed, so a successful connect alone does not mark the uplink as online.
    send_failed: bool,
    /// Rejected messages that a full store could not move to the dead letters. They are skipped until `unmoved_until`.
    unmoved: Vec<Unmoved>,
    unmoved_until: Instant,
}

/// The state of one connection.
#[derive(Default)]
struct Window {
    inflight: VecDeque<InflightBatch>,
    /// Read from the queue and not yet sent.
    ahead: Option<Lease>,
    /// Nothing more is sent until the next answer.
    is_paused: bool,
    /// The far end has refused a message, and some hang up after that.
    was_refused: bool,
}

/// A batch that has been sent and not answered.
struct InflightBatch {
    batch: Batch,
    bytes: usize,
    /// Total bytes in flight when this batch was sent, including the batch itself.
    load: usize,
    sent: Instant,
}

enum Batch {
    InOrder(Lease),
    /// One message from elsewhere in the queue, which shows whether the far end takes any.
    Sample(Lease),
    /// The same, with a message that the far end has confirmed before.
    Witness(Message),
    /// One of a group that was set aside. The flag says that this very message was refused.
    Retry(Lease, aside::Key, bool),
}

impl Batch {
    fn lease(&self) -> Option<&Lease> {
        match self {
            Self::InOrder(lease) | Self::Sample(lease) | Self::Retry(lease, ..) => Some(lease),
            Self::Witness(_) => None,
        }
    }

    fn messages(&self) -> impl Iterator<Item = &Message> {
        let witness = if let Self::Witness(message) = self { Some(message) } else { None };
        self.lease().into_iter().flat_map(|lease| lease.iter().map(|item| &item.message)).chain(witness)
    }
}

impl Window {
    fn bytes(&self) -> usize {
        self.inflight.iter().map(|flight| flight.bytes).sum()
    }

    fn held(&self) -> Priorities {
        let leases = || self.inflight.iter().filter_map(|flight| flight.batch.lease()).chain(&self.ahead);
        Priorities::of(|priority| leases().any(|lease| lease.priority() == priority))
    }
}

impl Forwarder {
    pub fn new(
        uplink: Arc<dyn Uplink>,
        context: UplinkContext,
        (selector, path): (Arc<PathSelector>, usize),
        config: &PathConfig,
        budgets: Vec<Arc<Budget>>,
    ) -> Self {
        Self {
            pace: Pace::new(uplink.window(), config.timing),
            cap: Cap::new(config.rates),
            turns: Turns::default(),
            queue: context.queue.clone(),
            health: Arc::clone(&context.health),
            uplink,
            context,
            selector,
            path,
            least: config.least,
            connect: config.connect,
            timing: config.timing,
            budgets,
            evidence: Evidence::default(),
            aside: Arc::default(),
            next_retry: Instant::now(),
            send_failed: false,
            unmoved: Vec::new(),
            unmoved_until: Instant::now(),
        }
    }

    pub async fn run(mut self, stop: CancellationToken) {
        let traffic = self.health.traffic.clone();
        traffic.scope(async { while self.connect_once(&stop).await.is_some() {} }).await;
        *self.aside.lock() = Aside::default();
    }

    /// Returns `None` once it is told to stop.
    async fn connect_once(&mut self, stop: &CancellationToken) -> Option<()> {
        stop.run_until_cancelled(self.wait_for_need()).await?;
        let ended =
            match stop.run_until_cancelled(timeout(self.timing.timeout, self.uplink.connect(&self.context))).await? {
                Ok(Ok(link)) => self.forward(link, stop).await,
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
        let Err(outage) = ended else { return self.pause(self.timing.min_backoff, stop).await };
        self.unmoved.clear();
        let has_other_paths = self.selector.choice().paths.len() > 1;
        // Some far ends hang up after each rejection. The suspect then waits while the next connection sends others.
        if has_other_paths || !self.evidence.has_fresh_suspect(Instant::now()) {
            self.evidence.give_up();
        }
        if has_other_paths {
            *self.aside.lock() = Aside::default();
        }
        self.health.down(if outage.is_refusal() { State::Blocked } else { State::Offline }, &outage.cause);
        let backoff = self.pace.back_off().max(outage.retry_after.unwrap_or_default());
        self.pause(backoff, stop).await
    }

    async fn pause(&self, time: Duration, stop: &CancellationToken) -> Option<()> {
        stop.run_until_cancelled(async {
            if !time.is_zero() {
                sleep(time).await
            }
        })
        .await
    }

    /// Tells the choice of paths what the budgets still allow, and returns the lowest such priority.
    fn apply_budgets(&self) -> Option<Priority> {
        let has_room = |priority: &Priority| self.budgets.iter().all(|budget| budget.room(*priority) > 0);
        let least = Priority::ALL.into_iter().filter(|priority| *priority >= self.least).filter(has_room).min();
        if !self.budgets.is_empty() {
            self.selector.tell(|choice, _| match least {
                Some(least) => choice.set_least(self.path, least),
                None => choice.failed(self.path),
            });
        }
        least
    }

    /// A path that is down to its reserve does not spend it on pings.
    fn is_on_demand(&self) -> bool {
        self.connect == Connect::OnDemand || self.apply_budgets() != Some(self.least)
    }

    /// Returns when there is a reason to connect. Meanwhile the path counts as up, so that it is offered messages.
    async fn wait_for_need(&mut self) {
        while self.is_on_demand() {
            if let Some(cause) = self.budgets.iter().find_map(|budget| budget.cause()) {
                self.health.warn(&cause);
            }
            if self.apply_budgets().is_none() {
                sleep(RENEWAL_CHECK).await;
                continue;
            }
            if self.health.get().1.is_none() {
                self.health.waiting(IDLE);
            }
            self.selector.tell(|choice, now| choice.connected(self.path, now));
            tokio::select! {
                () = self.work(false) => return,
                () = sleep(RENEWAL_CHECK), if !self.budgets.is_empty() => {}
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
        let mut window = Window::default();
        match self.converse(&mut *link, &mut window, stop).await {
            Err(outage) if window.was_refused && outage.retry_after.is_none() => Ok(()),
            ended => ended,
        }
    }

    async fn converse(
        &mut self,
        link: &mut dyn Link,
        window: &mut Window,
        stop: &CancellationToken,
    ) -> Result<(), Outage> {
        // Once either is set, nothing more is sent and the loop only collects outstanding answers.
        let (mut outage, mut stop_by) = (None::<Outage>, None::<Instant>);
        let (mut heard, mut watch, mut progress) = (Instant::now(), Instant::now(), 0);
        loop {
            let (ending, is_idle) = (outage.is_some() || stop_by.is_some(), window.inflight.is_empty());
            if ending && (is_idle || stop_by.is_some_and(|by| by <= Instant::now())) {
                return outage.map_or(Ok(()), Err);
            }
            self.selector.tell(|choice, _| choice.holds(self.path, window.held()));
            let may_send = !ending && !window.is_paused && self.pace.has_room(window.inflight.len(), window.bytes());
            let is_metered = self.connect == Connect::OnDemand || !self.budgets.is_empty();
            if is_idle && window.ahead.is_none() {
                self.show_if_stalled()?;
            }
            tokio::select! {
                biased;
                () = stop.cancelled(), if stop_by.is_none() => stop_by = Some(Instant::now() + LINGER),
                () = self.work(window.ahead.is_some()), if may_send => {
                    if let Some(batch) = self.next_batch(window).await? {
                        self.send_batch(batch, link, window);
                    }
                }
                answered = link.answer() => {
                    (heard, window.is_paused) = (Instant::now(), false);
                    match (answered, window.inflight.pop_front()) {
                        (Ok(answers), Some(flight)) => {
                            outage = self.settle(flight, answers, link.is_gateway(), window).await.err().or(outage);
                        }
                        (Err(fault), Some(flight)) if settle::is_about_a_message(&fault) => {
                            self.narrow_down(flight, fault, window).await?;
                            if !link.survives_rejection() {
                                return outage.map_or(Ok(()), Err);
                            }
                        }
                        (Err(Fault::Outage(lost)), flight) => {
                            self.send_failed |= flight.is_some() && !window.was_refused;
                            // With nothing in flight, the refusal is of messages that an earlier answer gave back.
                            window.was_refused |= lost.is_refusal() && outage.is_some();
                            return Err(outage.unwrap_or(lost));
                        }
                        _ => return Err(Outage::new("the far end answered while no batch was in flight")),
                    }
                }
                () = sleep_until(self.unmoved_until), if !self.unmoved.is_empty() && is_idle => self.unmoved.clear(),
                () = sleep_until(heard + HANG_UP_AFTER), if is_metered && is_idle && window.ahead.is_none() => {
                    if self.is_on_demand() {
                        return Ok(());
                    }
                    heard = Instant::now();
                }
                () = sleep_until(watch), if !is_idle => {
                    watch = Instant::now() + WATCH_EVERY;
                    let blocked = link.blocked().inspect(|cause| self.health.down(State::Blocked, cause));
                    let has_moved = std::mem::replace(&mut progress, link.progress()) != progress;
                    if has_moved || (blocked.is_some() && !self.selector.choice().has_fallback(self.path)) {
                        heard = Instant::now();
                    } else if window.inflight.front().is_some_and(|oldest| self.is_overdue(oldest, heard)) {
                        self.pace.timed_out();
                        (self.send_failed, window.was_refused) = (true, false);
                        return Err(outage.or(blocked.map(Outage::new)).unwrap_or_else(|| self.silence()));
                    }
                }
            }
        }
    }

    /// With nothing left to try and nothing getting through, the path is blocked. An error lets another take over.
    fn show_if_stalled(&mut self) -> Result<(), Outage> {
        let Some(cause) = self.evidence.stalled() else { return Ok(()) };
        if !self.queue.offered(self.selector.choice().offer(self.path)).is_empty() {
            return Ok(());
        }
        self.send_failed = true;
        if self.selector.choice().has_fallback(self.path) && !self.evidence.has_suspects() {
            return Err(Outage::refusal(cause));
        }
        self.health.down(State::Blocked, cause);
        Ok(())
    }

    fn is_overdue(&self, oldest: &InflightBatch, heard: Instant) -> bool {
        let largest = oldest.batch.messages().map(|message| message.payload.len()).max().unwrap_or(0);
        oldest.sent.max(heard).elapsed() > self.pace.answer_timeout(largest)
    }

    fn send_batch(&self, batch: Batch, link: &mut dyn Link, window: &mut Window) {
        let priority = batch.lease().map(Lease::priority).unwrap_or_default();
        let messages: Vec<Message> = batch.messages().map(|message| message.at_priority(priority)).collect();
        let content = messages.iter().map(|message| message.topic.len() + message.payload.len()).sum();
        let (bytes, sent) = (messages.iter().map(|message| message.weight()).sum(), Instant::now());
        [&self.cap, &self.selector.cap].into_iter().for_each(|cap| cap.charge(messages.len(), content, sent));
        link.send(messages);
        self.selector.tell(|choice, now| choice.sent(self.path, now));
        window.is_paused = !matches!(batch, Batch::InOrder(_));
        window.inflight.push_back(InflightBatch { batch, bytes, load: window.bytes() + bytes, sent });
    }
}
