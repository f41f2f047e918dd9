//! What a forwarder sends next, and when. All but the queue's own order goes alone, with nothing else in flight.

use std::{io, time::Duration};

use futures_util::future::OptionFuture;
use tokio::time::{Instant, sleep_until};
use waystation_adapters::api::uplink::Outage;
use waystation_store::{Lease, Priorities};

use super::{Aside, Batch, Forwarder, Window, budget::cost_of};

/// Small batches are cut from one read of this many messages.
const READ_AHEAD: usize = 64;
/// The pause between tries of refused messages, while others wait and while none do.
const RETRY_GAPS: [Duration; 2] = [Duration::from_secs(1), Duration::from_millis(50)];
/// While other messages get through, a refused topic's back-off grows to this many times `max_backoff`.
const RETRY_BACKOFFS: u32 = 6;

fn unreadable(error: io::Error) -> Outage {
    Outage::new(format!("the queue cannot be read: {error}"))
}

impl Forwarder {
    fn retry_due(&self) -> Option<Instant> {
        self.aside.lock().due().map(|due| due.max(self.next_retry))
    }

    /// Returns when [`Self::next_batch`] has something to do.
    pub(super) async fn work(&self, has_read_ahead: bool) {
        if !has_read_ahead {
            let due = self.retry_due().into_iter().chain(self.evidence.witness_due()).min();
            tokio::select! {
                () = self.selector.work_for(self.path) => {}
                Some(()) = OptionFuture::from(due.map(sleep_until)) => {}
            }
        }
        let free_at = self.cap.free_at().max(self.selector.cap.free_at());
        if free_at > Instant::now() {
            sleep_until(free_at).await;
        }
    }

    /// An error ends the connection.
    pub(super) async fn next_batch(&mut self, window: &mut Window) -> Result<Option<Batch>, Outage> {
        let (now, is_idle) = (Instant::now(), window.inflight.is_empty());
        let offer = self.selector.choice().offer(self.path);
        let has_more = window.ahead.is_some() || !self.queue.offered(offer).is_empty();
        let is_due = |due: Option<Instant>| due.is_some_and(|due| due <= now);
        let needs_witness = !has_more && is_due(self.evidence.witness_due());
        let needs_retry = is_due(self.retry_due()) && !self.pace.is_bisecting();
        let needs_sample = has_more && self.evidence.is_in_doubt();
        if !(needs_witness || needs_retry || needs_sample) {
            if is_idle && self.evidence.start_over_if_stale(now) {
                window.ahead = None;
            }
            let lease = self.next_in_order(window).await?;
            window.is_paused = !is_idle && !has_more;
            return Ok(lease.and_then(|lease| self.within_budget(lease, window)).map(Batch::InOrder));
        }
        window.is_paused = !is_idle;
        if !is_idle {
            return Ok(None);
        }
        window.ahead = None;
        if needs_witness {
            return self
                .evidence
                .witness(now)
                .map(|witness| Some(Batch::Witness(witness)))
                .ok_or_else(|| self.blocked());
        }
        if needs_sample {
            let pick = self.evidence.next_sample().ok_or_else(|| self.blocked())?;
            let priority = self.queue.offered(offer).highest().unwrap_or_default();
            let mut sample = self.queue.try_lease_one(priority, pick).map_err(unreadable)?;
            sample.discard_expired();
            return Ok(self.within_budget(sample, window).map(Batch::Sample));
        }
        self.next_retry = now + RETRY_GAPS[usize::from(!has_more)];
        let backoffs = if self.evidence.stalled().is_some() { 1 } else { RETRY_BACKOFFS };
        let mut aside = self.aside.lock();
        aside.keep_only(offer.ready);
        let next = aside.next_try(now, self.timing.max_backoff * backoffs).map_err(unreadable)?;
        Ok(next.and_then(|(key, mut lease, was_refused)| {
            lease.discard_expired();
            Some(Batch::Retry(self.within_budget(lease, window)?, key, was_refused))
        }))
    }

    /// The far end takes no message. All go back in the queue, so that they arrive in order once it is mended.
    pub(super) fn blocked(&mut self) -> Outage {
        self.send_failed = true;
        *self.aside.lock() = Aside::default();
        Outage::refusal(format!("the far end takes no message, so all are kept: {}", self.evidence.give_up()))
    }

    /// `None` if this path may take nothing.
    async fn next_in_order(&mut self, window: &mut Window) -> Result<Option<Lease>, Outage> {
        let (read, held) = (window.ahead.as_ref().map(Lease::priority), window.held());
        let (offer, priority) = self.selector.tell(|choice, _| {
            let offer = choice.offer(self.path);
            let queued = self.queue.offered(offer);
            let waits = |priority| queued.contains(priority) || (read == Some(priority) && offer.contains(priority));
            let next = self.turns.next(Priorities::of(waits));
            choice.holds(self.path, Priorities::of(|priority| held.contains(priority) || next == Some(priority)));
            (offer, next)
        });
        let (count, bytes) = self.selector.cap.fit(self.cap.fit(self.pace.batch()));
        let mut batch = match (window.ahead.take().filter(|_| read == priority), priority) {
            (Some(lease), _) => lease,
            (None, Some(priority)) => {
                self.queue.lease_offered(offer, priority, count.max(READ_AHEAD), bytes).await.map_err(unreadable)?
            }
            (None, None) => return Ok(None),
        };
        batch.discard_expired();
        self.aside.lock().sift(&mut batch);
        // Alone, an accused message is not searched for again if the far end does not say which it rejects.
        let count = if batch.first().is_some_and(|first| self.evidence.is_accused(first)) { 1 } else { count };
        window.ahead = Some(batch.split_off(count)).filter(|rest| !rest.is_empty());
        Ok(Some(batch))
    }

    /// The first messages that every budget has room for, beside those in flight. `None` if there are none.
    fn within_budget(&self, mut lease: Lease, window: &mut Window) -> Option<Lease> {
        for budget in &self.budgets {
            let in_flight: u64 = window.inflight.iter().flat_map(|flight| flight.batch.messages()).map(cost_of).sum();
            let mut room = budget.room(lease.priority()).checked_sub(in_flight);
            let fits = lease.iter().take_while(|item| {
                room = room.and_then(|room| room.checked_sub(cost_of(&item.message)));
                room.is_some()
            });
            let count = fits.count();
            if count < lease.len() {
                drop((lease.split_off(count), window.ahead.take()));
                window.is_paused = in_flight > 0;
                if count == 0 && in_flight == 0 {
                    budget.stop(lease.priority());
                    self.apply_budgets();
                }
            }
        }
        Some(lease).filter(|lease| !lease.is_empty())
    }
}
