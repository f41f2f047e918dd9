//! Applies the far end's answers to a batch.

use tokio::time::Instant;
use waystation_adapters::api::uplink::{Answer, Fault, Outage, as_unsendable};
use waystation_store::Lease;

use super::{Batch, Forwarder, InflightBatch, Window};

const MAX_UNMOVED: usize = 100_000;

/// Whether some unanswered message has caused the fault.
pub fn is_about_a_message(fault: &Fault) -> bool {
    match fault {
        Fault::Rejected(_) => true,
        Fault::Outage(outage) => outage.is_refusal(),
    }
}

impl Forwarder {
    /// An error gives the reason why some messages must be sent again.
    pub(super) async fn settle(
        &mut self,
        InflightBatch { batch, bytes, load, sent }: InflightBatch,
        answers: Vec<Answer>,
        by_gateway: bool,
        window: &mut Window,
    ) -> Result<(), Outage> {
        self.pace.measure(load, sent.elapsed());
        let (count, is_all_confirmed) = (answers.len(), answers.iter().all(|answer| *answer == Answer::Confirmed));
        let (mut lease, is_retry) = match batch {
            Batch::Witness(_) => return self.hear_witness(answers, window),
            Batch::InOrder(lease) | Batch::Sample(lease) => (lease, false),
            Batch::Retry(lease, key, was_refused) => {
                if is_all_confirmed && was_refused {
                    self.next_retry = Instant::now();
                    self.aside.lock().mended(&key, Instant::now());
                }
                (lease, true)
            }
        };
        // Answers are taken in runs and in order, since only a later confirmation is evidence against a message.
        let (mut outage, mut dead, mut has_delivered) = (None, Vec::new(), false);
        for run in answers.chunk_by(|one, next| *one == Answer::Confirmed && one == next) {
            let rest = lease.split_off(run.len());
            let messages = std::mem::replace(&mut lease, rest);
            match &run[0] {
                Answer::Confirmed => {
                    has_delivered = true;
                    self.confirm(messages, by_gateway, window);
                }
                Answer::Rejected(reason) => match as_unsendable(reason) {
                    Some(reason) => dead.push((messages, reason)),
                    None => dead
                        .extend(self.evidence.rejected(messages, reason, Instant::now()).map(|own| (own, &**reason))),
                },
                Answer::Retry(refusal) if refusal.is_refusal() => {
                    window.was_refused = true;
                    self.set_aside(messages, &refusal.cause, is_retry);
                }
                Answer::Retry(cause) => outage = outage.or_else(|| Some(cause.clone())),
            }
        }
        if !is_all_confirmed && outage.is_none() {
            self.pace.end_bisect();
        }
        outage = outage.or(self.dead_letter(dead).await.err());
        match &outage {
            None if has_delivered => {
                self.send_failed = false;
                self.pace.settled(count);
                let is_last = window.inflight.is_empty();
                self.selector.tell(|choice, now| choice.confirmed(self.path, bytes, sent.elapsed(), is_last, now));
                self.health.online();
            }
            None => {}
            Some(_) if window.was_refused => {}
            Some(_) => {
                self.send_failed = true;
                if by_gateway {
                    self.pace.deferred(count);
                }
            }
        }
        outage.map_or(Ok(()), Err)
    }

    fn confirm(&mut self, messages: Lease, by_gateway: bool, window: &mut Window) {
        let mut aside = self.aside.lock();
        if !aside.is_empty() {
            messages.iter().for_each(|item| aside.confirmed(messages.priority(), &item.message.topic));
        }
        // What goes back in the queue is older than what was read ahead.
        if self.evidence.has_suspects() {
            window.ahead = None;
        }
        self.evidence.confirmed(Some(&messages), Instant::now());
        self.health.count_delivered(messages.len() as u64);
        messages.confirmed_by(by_gateway);
    }

    fn hear_witness(&mut self, mut answers: Vec<Answer>, window: &mut Window) -> Result<(), Outage> {
        match answers.pop() {
            Some(Answer::Confirmed) => {
                (window.ahead, self.send_failed) = (None, false);
                self.evidence.confirmed(None, Instant::now());
                self.health.online();
                Ok(())
            }
            Some(Answer::Retry(outage)) if !outage.is_refusal() => Err(outage),
            _ => Err(self.blocked()),
        }
    }

    fn set_aside(&mut self, single: Lease, cause: &str, is_retry: bool) {
        let topic = single.first().map(|item| item.message.topic.clone()).unwrap_or_default();
        if self.aside.lock().refuse(single, cause, Instant::now()) && !is_retry {
            self.evidence.failed(cause, Instant::now());
            self.health.warn(&format!("messages to {:?} are refused, and kept aside: {cause}", &*topic));
        }
    }

    async fn dead_letter(&mut self, dead: Vec<(Lease, &str)>) -> Result<(), Outage> {
        let start = |(single, reason): (Lease, &str)| {
            self.health.warn(&format!("a message is rejected, and kept in the dead letters: {reason}"));
            single.reject(reason)
        };
        for moved in dead.into_iter().map(start).collect::<Vec<_>>() {
            let Err(unmoved) = moved.await else { continue };
            let cause = format!(
                "a rejected message stays in the queue, since it cannot become a dead letter: {}",
                unmoved.refusal
            );
            if self.unmoved.len() >= MAX_UNMOVED {
                return Err(Outage::new(cause));
            }
            self.health.warn(&cause);
            self.unmoved.push(unmoved);
            self.unmoved_until = Instant::now() + self.timing.timeout;
        }
        Ok(())
    }

    /// Handles a fault that does not say which message in flight has caused it. Several are sent again in halves until
    /// one stands alone.
    pub(super) async fn narrow_down(
        &mut self,
        oldest: InflightBatch,
        fault: Fault,
        window: &mut Window,
    ) -> Result<(), Outage> {
        window.ahead = None;
        let others = std::mem::take(&mut window.inflight);
        let messages: usize = others.iter().chain([&oldest]).map(|flight| flight.batch.messages().count()).sum();
        if messages > 1 {
            window.was_refused |= matches!(fault, Fault::Outage(_));
            self.pace.start_bisect(messages);
            return Ok(());
        }
        let answer = match fault {
            Fault::Rejected(reason) => Answer::Rejected(reason),
            Fault::Outage(refusal) => Answer::Retry(refusal),
        };
        self.settle(oldest, vec![answer], false, window).await
    }
}
