//! A message's way in: planned, written, and only then acknowledged and shown to subscribers.

use std::sync::{Arc, atomic::Ordering};

use tokio::sync::oneshot;
use waystation_store::{Fields, Lease, Message, Outcome, Refusal, Report};

use super::{
    Broker, Claim, Passage,
    batch::{Batch, Plan},
    round::Round,
    subscriber::Subscriber,
};
use crate::{Accepted, Client, Draft, Receipt, Refused, Verdict, expr::Sender, ingress::Source};

const MAX_UNROUTED_PREFIXES: usize = 1000;

impl Broker {
    /// `client` is `None` for a will, which was checked when it was made. `own` is the sender's subscriber.
    pub(crate) fn publish(
        self: &Arc<Self>,
        client: Option<&Arc<Client>>,
        own: Option<&Arc<Subscriber>>,
        drafts: Vec<Draft>,
    ) -> Receipt {
        let sender = client.map_or_else(Sender::default, |client| Sender {
            via: client.ingress.name(),
            client: &client.name,
            user: client.identity.user.as_deref(),
        });
        let came_down = client.filter(|client| client.ingress.is_uplink()).map(|_| sender.via);
        self.submit(client, own, (Passage { sender, ..Passage::default() }, came_down), drafts.len(), |batch| {
            drafts.into_iter().for_each(|draft| self.plan(batch, draft));
        })
    }

    /// Whether the dead letters of `owner` are sent again by [`Self::reroute`], and not by going back to a queue.
    pub fn reroutes(owner: &str) -> bool {
        matches!(owner.split_once(':'), Some(("listener" | "commands" | "route", _)))
    }

    /// Routes dead letters anew, and returns how many a route wanted. The others stay in `lease`.
    pub async fn reroute(self: &Arc<Self>, lease: &mut Lease) -> Result<usize, Refused> {
        let (kind, name) = lease.queue().owner().split_once(':').unwrap_or_default();
        let (only, came_down) = ((kind == "route").then_some(name), (kind == "commands").then_some(name));
        let passage = Passage {
            sender: Sender { via: if only.is_some() { "" } else { name }, ..Sender::default() },
            only,
            ..Passage::default()
        };
        let receipt = self.submit(None, None, (passage, came_down), lease.len(), |batch| {
            lease.iter().for_each(|item| self.plan(batch, Draft::retried(item)));
        });
        let verdicts = receipt.await;
        let mut each = verdicts.iter();
        let wanted = lease.take(|_| matches!(each.next(), Some(Ok(Accepted::Routed | Accepted::Duplicate))));
        let count = wanted.len();
        wanted.confirm();
        verdicts
            .into_iter()
            .filter_map(Result::err)
            .find(|refused| matches!(refused, Refused::Store(_)))
            .map_or(Ok(count), Err)
    }

    pub(super) fn publish_due(self: &Arc<Self>) {
        if self.router.read().has_effects() {
            drop(self.submit(None, None, Default::default(), 0, |batch| {
                let mut blank = Fields::default();
                self.stamp(&mut blank, batch.time, batch.uptime);
                batch
                    .router
                    .due(&blank, batch.passage.now)
                    .into_iter()
                    .for_each(|effects| self.plan_due(batch, effects));
            }));
        }
    }

    /// `fill` plans `len` drafts. The passage comes with the uplink that they came down, if they did.
    fn submit(
        self: &Arc<Self>,
        client: Option<&Arc<Client>>,
        own: Option<&Arc<Subscriber>>,
        (passage, came_down): (Passage<'_>, Option<&str>),
        len: usize,
        fill: impl FnOnce(&mut Batch<'_>),
    ) -> Receipt {
        // Held until the submission has its place in line. A subscription made meanwhile is then behind it in
        // the journal, and sees its effect on the retained messages.
        let subscriptions = self.subscriptions.read();
        let mut router = Arc::clone(&self.router.read());
        let _turn =
            router.has_effects().then(|| self.turn.lock()).inspect(|_| router = Arc::clone(&self.router.read()));
        let mut batch = Batch {
            client,
            own,
            came_down,
            subscriptions: &subscriptions,
            router: &*router,
            passage: Passage { now: self.store.clock(), ..passage },
            time: (self.node.wall_clock)(),
            uptime: self.store.uptime(),
            quota: client.and_then(|client| client.quota()),
            retained_growth: 0,
            subscribers_bytes: None,
            audience: None,
            entries: Vec::with_capacity(len),
            plans: Vec::with_capacity(len),
        };
        fill(&mut batch);

        let (Batch { entries, plans, subscribers_bytes, .. }, (tell, verdicts)) = (batch, oneshot::channel());
        let (broker, sender) = (Arc::clone(self), client.cloned());
        let done = move |report: Report| {
            drop(subscribers_bytes);
            _ = tell.send(broker.finish(sender.as_deref(), &report, plans));
        };
        // The clock's tick need not wake the writer.
        let submitted = if entries.is_empty() && client.is_none() { Ok(()) } else { self.store.submit(entries, done) };
        if let (Err(refusal), Some(client)) = (submitted, client) {
            (0..len).for_each(|_| client.refuse(refusal.into(), ""));
        }
        Receipt { verdicts, len, otherwise: submitted.err().unwrap_or(Refusal::Closed) }
    }

    /// Routes messages that an operator brings from elsewhere, each under its own id. One whose id was seen is dropped.
    pub fn import(self: &Arc<Self>, messages: Vec<Fields>) -> Receipt {
        let drafts = messages.into_iter().map(|fields| Draft::with_source(fields, Source::Imported));
        self.publish(None, None, drafts.collect())
    }

    /// Runs on the journal's threads, after the sync.
    fn finish(&self, client: Option<&Client>, report: &Report, plans: Vec<Plan>) -> Vec<Verdict> {
        let (now, mut accepted, mut bytes) = (self.store.clock(), 0, 0);
        // Of a run of messages on one topic, only the last needs remembering.
        let mut last: Option<&Message> = None;
        let (mut verdicts, mut round) = (Vec::with_capacity(plans.len()), Round::new(self, now));
        for (at, (plan, (entry, outcome))) in
            plans.into_iter().zip(report.entries.iter().zip(&report.outcomes)).enumerate()
        {
            if *outcome == Outcome::Stored {
                plan.undo.forget();
            }
            let Some(message) = entry.message() else {
                if !plan.is_made {
                    verdicts.push(plan.refused.map_or_else(|| Ok(self.count_duplicate()), Err));
                }
                continue;
            };
            let verdict = match outcome {
                Outcome::Refused(refusal) => {
                    match client {
                        _ if plan.is_made => {}
                        Some(client) => client.refuse((*refusal).into(), &message.topic),
                        None => self.log.warn(&format!(
                            "a message to {:?} is refused: {}",
                            &*message.topic,
                            self.store.explain(*refusal)
                        )),
                    }
                    // Its sender will not try again, so those who are listening now should still get it.
                    if message.hints.qos == 0 {
                        round.add(message, plan.live);
                    }
                    Err((*refusal).into())
                }
                Outcome::Duplicate if plan.is_made => continue,
                Outcome::Duplicate => Ok(self.count_duplicate()),
                Outcome::Stored if plan.is_repeat => Ok(self.count_duplicate()),
                Outcome::Stored => {
                    if !plan.is_made {
                        (accepted, bytes) = (accepted + 1, bytes + message.payload.len() as u64);
                    }
                    plan.claim.into_iter().for_each(Claim::keep);
                    if plan.retained {
                        // A new subscriber must not be given this one before those that came earlier.
                        round.deliver();
                        self.retained.lock().set(message.detached(), report.last_slot(at), now);
                    }
                    if plan.shown
                        && let Some(earlier) = last.replace(message).filter(|earlier| earlier.topic != message.topic)
                    {
                        self.latest.lock().set(earlier, now);
                    }
                    round.add(message, plan.live);
                    if plan.wanted {
                        Ok(Accepted::Routed)
                    } else {
                        Ok(self.count_unrouted(&message.topic, plan.is_dead_letter))
                    }
                }
            };
            verdicts.extend((!plan.continues).then_some(verdict));
        }
        round.deliver();
        last.inspect(|message| self.latest.lock().set(message, now));
        // A message that is spread over several records is seen at its last.
        let message_at = |at: usize| report.entries.get(at)?.message();
        let is_last = |at: usize, message: &Message| {
            message_at(at + 1).is_none_or(|next| next.id != message.id || next.topic != message.topic)
        };
        let stored = (0..report.entries.len()).filter(|at| report.outcomes[*at] == Outcome::Stored);
        self.lookout.see(client, stored.filter_map(|at| message_at(at).filter(|message| is_last(at, message))));
        client.inspect(|client| client.count_accepted(accepted));
        self.counters.received.fetch_add(accepted, Ordering::Relaxed);
        self.counters.received_bytes.fetch_add(bytes, Ordering::Relaxed);
        verdicts
    }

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
        let (prefix, mut logged) = (topic.split('/').next().unwrap_or(topic), self.unrouted_prefixes.lock());
        if !is_dead_letter && logged.len() < MAX_UNROUTED_PREFIXES && !logged.contains(prefix) {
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
