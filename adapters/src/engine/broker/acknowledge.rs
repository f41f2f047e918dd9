//! Runs after a submission is synced: delivers its messages to subscribers and gives the sender a verdict on each.
//!
//! It runs on the journal's threads, one submission after another, so all subscribers see the same order.

use std::{sync::atomic::Ordering, time::Duration};

use waystation_store::{Message, Outcome, Refusal, Report};

use super::{Accepted, Broker, Claim, Client, Verdict, batch::Plan, fanout::Fanout, subscriber::Subscriber};

const MAX_UNROUTED_PREFIXES: usize = 1000;

/// The state kept while the entries of one synced submission are processed.
struct Synced<'a> {
    broker: &'a Broker,
    client: Option<&'a Client>,
    report: &'a Report,
    now: Duration,
    fanout: Fanout<'a>,
    /// Of consecutive messages on one topic, only the last is saved as the topic's latest value.
    latest: Option<&'a Message>,
    accepted: u64,
    accepted_bytes: u64,
}

impl Broker {
    pub(super) fn acknowledge(&self, client: Option<&Client>, report: &Report, plans: Vec<Plan>) -> Vec<Verdict> {
        let now = self.store.clock();
        let fanout = Fanout::new(self, now);
        let mut synced =
            Synced { broker: self, client, report, now, fanout, latest: None, accepted: 0, accepted_bytes: 0 };
        let mut verdicts = Vec::with_capacity(plans.len());
        verdicts.extend(plans.into_iter().enumerate().filter_map(|(at, plan)| synced.entry(at, plan)));
        synced.fanout.deliver();
        synced.set_latest(None);
        synced.show_to_taps();
        synced.count();
        verdicts
    }
}

impl<'a> Synced<'a> {
    /// Returns a verdict if this is the last entry of its draft.
    fn entry(&mut self, at: usize, mut plan: Plan) -> Option<Verdict> {
        let (outcome, continues) = (self.report.outcomes[at], plan.continues);
        if outcome == Outcome::Stored {
            std::mem::take(&mut plan.undo).forget();
        }
        let verdict = match (self.report.entries[at].message(), outcome) {
            (None, _) | (_, Outcome::Duplicate) if plan.is_made => return None,
            (None, _) => plan.refused.map_or_else(|| Ok(self.broker.count_duplicate()), Err),
            (Some(message), Outcome::Refused(refusal)) => self.refused(message, refusal, plan),
            (Some(message), Outcome::Stored) if !plan.is_repeat => Ok(self.stored(at, message, plan)),
            (Some(_), _) => Ok(self.broker.count_duplicate()),
        };
        (!continues).then_some(verdict)
    }

    fn refused(&mut self, message: &'a Message, refusal: Refusal, plan: Plan) -> Verdict {
        match self.client {
            _ if plan.is_made => {}
            Some(client) => client.refuse(refusal.into(), &message.topic),
            None => {
                let cause = self.broker.store.explain(refusal);
                self.broker.log.warn(&format!("a message to {:?} is refused: {cause}", &*message.topic));
            }
        }
        // A QoS 0 sender does not retry, so connected subscribers still get the message.
        if message.hints.qos == 0 {
            self.fanout.add(message, plan.live);
        }
        Err(refusal.into())
    }

    fn stored(&mut self, at: usize, message: &'a Message, plan: Plan) -> Accepted {
        if !plan.is_made {
            self.accepted += 1;
            self.accepted_bytes += message.payload.len() as u64;
        }
        plan.claim.into_iter().for_each(Claim::keep);
        if plan.retained {
            // A new subscriber must not get this one before earlier messages.
            self.fanout.deliver();
            self.broker.retained.lock().set(message.detached(), self.report.last_slot(at), self.now);
        }
        if plan.shown {
            self.set_latest(Some(message));
        }
        self.fanout.add(message, plan.live);
        // Nothing need want what the gateway itself announces.
        if plan.wanted || self.client.is_some_and(Client::is_announcer) {
            Accepted::Routed
        } else {
            let is_reading = self.client.is_some_and(|client| !client.ingress.is_uplink());
            self.broker.counters.unrouted_readings.fetch_add(is_reading.into(), Ordering::Relaxed);
            self.broker.count_unrouted(&message.topic, plan.is_dead_letter)
        }
    }

    fn set_latest(&mut self, next: Option<&'a Message>) {
        let earlier = std::mem::replace(&mut self.latest, next);
        if let Some(earlier) = earlier.filter(|earlier| next.is_none_or(|next| next.topic != earlier.topic)) {
            self.broker.latest.lock().set(earlier, self.now);
        }
    }

    /// A message that is spread over several records is shown once.
    fn show_to_taps(&self) {
        let Report { entries, outcomes, .. } = self.report;
        let message_at = |at: usize| entries.get(at)?.message();
        let is_last = |at: usize, message: &Message| {
            message_at(at + 1).is_none_or(|next| next.id != message.id || next.topic != message.topic)
        };
        let stored = (0..entries.len()).filter(|at| outcomes[*at] == Outcome::Stored);
        let messages = stored.filter_map(|at| message_at(at).filter(|message| is_last(at, message)));
        self.broker.taps().see(self.client, messages);
    }

    fn count(&self) {
        self.client.inspect(|client| client.count_accepted(self.accepted));
        self.broker.counters.received.fetch_add(self.accepted, Ordering::Relaxed);
        self.broker.counters.received_bytes.fetch_add(self.accepted_bytes, Ordering::Relaxed);
    }
}

impl Broker {
    pub(super) fn count_dropped(&self, subscriber: &Subscriber, count: usize, limit: &str) {
        self.counters.dropped.fetch_add(count as u64, Ordering::Relaxed);
        self.log
            .warn(&format!("subscriber {:?} misses messages: what waits for it has reached {limit}", subscriber.name));
    }

    fn count_duplicate(&self) -> Accepted {
        self.counters.duplicates.fetch_add(1, Ordering::Relaxed);
        Accepted::Duplicate
    }

    fn count_unrouted(&self, topic: &str, is_dead_letter: bool) -> Accepted {
        self.counters.unrouted.fetch_add(1, Ordering::Relaxed);
        if is_dead_letter || !self.has_uplinks.load(Ordering::Relaxed) {
            return Accepted::Unrouted;
        }
        let (prefix, mut logged) = (topic.split('/').next().unwrap_or(topic), self.unrouted_prefixes.lock());
        if logged.len() < MAX_UNROUTED_PREFIXES && !logged.contains(prefix) {
            logged.insert(prefix.into());
            let filter = format!("{prefix}/#");
            tracing::warn!(
                "{topic:?} is unrouted: no route or subscriber wants it, so it is not kept; add a route that matches \
                 {filter:?} (said once for this prefix)"
            );
        }
        Accepted::Unrouted
    }
}
