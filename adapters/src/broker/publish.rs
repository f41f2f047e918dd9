//! A message's way in: checked, routed, written, and only then acknowledged and shown to subscribers.

use std::{
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use tokio::sync::oneshot;
use waystation_store::{
    Entry, Fields, Lease, Message, Outcome, Priority, QueueKind, QueueName, Refusal, Report, Target,
};

use super::{
    Broker, Claim, Route,
    subscriber::{Delivery, Subscriber},
    subscriptions::{Recipient, Subscriptions},
};
use crate::{Accepted, Client, Draft, Receipt, Refused, Verdict, access::Right, ingress::Source, topic};

/// Bounds what properties and headers may add to a payload.
pub(crate) const MAX_PROPERTIES: usize = 64 << 10;
const MAX_UNROUTED_PREFIXES: usize = 1000;

/// What is left to do for one message after the sync.
#[derive(Default)]
struct Plan {
    refused: Option<Refused>,
    live: Vec<Recipient>,
    retained: bool,
    wanted: bool,
    claim: Option<Claim>,
}

/// What is the same for all messages of a submission.
struct Batch<'a> {
    client: Option<&'a Arc<Client>>,
    own: Option<&'a Arc<Subscriber>>,
    subscriptions: &'a Subscriptions,
    router: &'a dyn super::Router,
    time: i64,
    uptime: Duration,
    retained_growth: usize,
}

impl Broker {
    /// `client` is `None` for a will, which was checked when it was made. `own` is the sender's subscriber.
    pub(crate) fn publish(
        self: &Arc<Self>,
        client: Option<&Arc<Client>>,
        own: Option<&Arc<Subscriber>>,
        drafts: Vec<Draft>,
    ) -> Receipt {
        let (len, router) = (drafts.len(), Arc::clone(&self.router.read()));
        // Held until the submission has its place in line. A subscription made meanwhile is then behind it in
        // the journal, and sees its effect on the retained messages.
        let subscriptions = self.subscriptions.read();
        let (time, uptime) = ((self.node.wall_clock)(), self.store.uptime());
        let mut batch =
            Batch { client, own, subscriptions: &subscriptions, router: &*router, time, uptime, retained_growth: 0 };
        let (entries, plans): (Vec<Entry>, Vec<Plan>) =
            drafts.into_iter().map(|draft| self.plan(&mut batch, draft)).unzip();

        let (broker, sender, (tell, verdicts)) = (Arc::clone(self), client.cloned(), oneshot::channel());
        let submitted = self.store.submit(entries, move |report| {
            let _ = tell.send(broker.finish(sender.as_deref(), &report, plans));
        });
        if let (Err(refusal), Some(client)) = (submitted, client) {
            (0..len).for_each(|_| client.refuse(refusal.into(), ""));
        }
        Receipt { verdicts, len, otherwise: submitted.err().unwrap_or(Refusal::Closed) }
    }

    /// Routes a listener's dead letters anew, and returns how many a route wanted. The others stay in `lease`.
    pub async fn reroute(self: &Arc<Self>, lease: &mut Lease) -> Result<usize, Refused> {
        let router = Arc::clone(&self.router.read());
        let wanted = lease.take(|item| {
            topic::check_topic(&item.message.topic).is_ok() && !router.route(&item.message).targets.is_empty()
        });
        let drafts = wanted.iter().map(|item| Draft::relayed((*item.message).clone())).collect();
        let count =
            self.publish(None, None, drafts).await.into_iter().collect::<Result<Vec<Accepted>, Refused>>()?.len();
        wanted.confirm();
        Ok(count)
    }

    fn plan(&self, batch: &mut Batch<'_>, draft: Draft) -> (Entry, Plan) {
        let Draft { mut fields, source, changes, claim } = draft;
        let mut checked = self.check(batch, &fields, source);
        let came_down = batch.client.map(|client| &client.ingress).filter(|ingress| ingress.is_uplink());
        // Its sender lets go of it on our word, and cannot be told to mend it.
        let in_trust = source == Source::Custody || came_down.is_some();
        if checked == Err(Refused::RetainedFull) && in_trust {
            // It cannot be refused, and it can go on without being retained here.
            (fields.hints.retain, checked) = (false, Ok(()));
        }
        if let (Err(refused), false) = (checked, in_trust) {
            batch.client.inspect(|client| client.refuse(refused, &fields.topic));
            // A will's changes remove it, and that holds even if it cannot be published.
            let entry = if batch.client.is_none() { Entry::changes(changes) } else { Entry::default() };
            return (entry, Plan { refused: Some(refused), ..Plan::default() });
        }
        let routed = source != Source::Local && checked.is_ok();
        let Route { mut targets, series, commands } =
            if routed { batch.router.route(&fields) } else { Route::default() };
        if let Some(uplink) = came_down {
            targets = targets.iter().filter(|target| target.queue.owner() != uplink.name()).cloned().collect();
        }
        if matches!(source, Source::Device | Source::Local) {
            self.stamp(&mut fields, series, batch.time, batch.uptime);
        }

        let (mut more, mut stranded) = (Vec::new(), checked.err().map(|refused| refused.to_string()));
        // What a station has handed over does not go back to the stations.
        for listener in commands.iter().filter(|_| source != Source::Custody) {
            match self.mailbags.address(&self.store, listener, &fields) {
                Ok(target) => more.push(target),
                Err(reason) => stranded = Some(reason.into()),
            }
        }
        if source == Source::Custody && targets.is_empty() {
            stranded.get_or_insert_with(|| "no route wants this topic".into());
        }
        let mut plan = Plan { claim, wanted: !targets.is_empty() || !more.is_empty(), ..Plan::default() };
        if let Some((reason, client)) = stranded.zip(batch.client) {
            client.warn(format_args!("a message is kept in the dead letters: {reason}"));
            let queue = QueueName::new(QueueKind::Dead, &client.ingress.dead_letter_owner());
            more.push(Target { note: reason.into(), ..Target::new(queue, Priority::Normal) });
        }
        if checked.is_ok() {
            plan.live = batch.subscriptions.recipients(&fields, batch.own);
            plan.retained = fields.hints.retain;
            plan.wanted |= plan.retained || !plan.live.is_empty();
            plan.live.retain(|recipient| !self.queue_for_session(recipient, &fields, &mut more));
        }
        if plan.retained {
            // Last, because the report tells a message's place in its last target.
            more.push(Target::new(QueueName::new(QueueKind::Retained, ""), Priority::Normal));
        }
        if !more.is_empty() {
            targets = targets.iter().cloned().chain(more).collect();
        }
        let tracked = source == Source::Custody || (source == Source::Relayed && plan.wanted);
        let is_will = batch.client.is_none() && source == Source::Device;
        (Entry::new(fields.into(), targets).with_changes(changes).tracked(tracked).overdrawing(is_will), plan)
    }

    fn check(&self, batch: &mut Batch<'_>, fields: &Fields, source: Source) -> Result<(), Refused> {
        topic::check_topic(&fields.topic)?;
        // What a station has taken and acknowledged is not refused further along for its size.
        let oversized = fields.payload.len() > self.limits.message_size.bytes() && source != Source::Custody;
        if oversized || fields.weight() - fields.payload.len() > MAX_PROPERTIES + 2 * topic::MAX_LEN {
            return Err(Refused::TooLarge);
        }
        if batch.client.is_some_and(|client| !client.may(Right::Write, &fields.topic)) {
            return Err(Refused::NotAuthorized);
        }
        if fields.hints.retain {
            let (held, growth) = self.retained.lock().growth(fields);
            if growth > 0 && held + batch.retained_growth + growth > self.limits.retained_bytes.bytes() {
                return Err(Refused::RetainedFull);
            }
            batch.retained_growth += growth;
        }
        Ok(())
    }

    /// Returns false if the recipient is served from memory instead.
    fn queue_for_session(&self, (subscriber, grant): &Recipient, fields: &Fields, targets: &mut Vec<Target>) -> bool {
        let Some(queue) = subscriber.queue().filter(|_| grant.qos > 0) else { return false };
        let limit = self.limits.session_bytes.0.min(self.store.max_size() / 4);
        if subscriber.reserve_on_disk(fields.weight() as u64, limit) {
            let ttl = fields.hints.expiry.map(|seconds| Duration::from_secs(seconds.into()));
            targets.push(Target { ttl, note: grant.encode(), ..Target::new(queue.name().clone(), Priority::Normal) });
        } else {
            self.count_dropped(subscriber, "limits.session_bytes, or a quarter of the store");
        }
        true
    }

    /// Runs on the journal writer's thread, after the sync.
    fn finish(&self, client: Option<&Client>, report: &Report, plans: Vec<Plan>) -> Vec<Verdict> {
        let (now, mut accepted, mut bytes) = (self.store.clock(), 0, 0);
        // Of a run of messages on one topic, only the last needs remembering.
        let mut last: Option<&Message> = None;
        let mut verdicts = Vec::with_capacity(plans.len());
        for (at, (plan, (entry, outcome))) in
            plans.into_iter().zip(report.entries.iter().zip(&report.outcomes)).enumerate()
        {
            let Some(message) = entry.message() else {
                verdicts.push(Err(plan.refused.unwrap_or(Refusal::Closed.into())));
                continue;
            };
            verdicts.push(match outcome {
                Outcome::Refused(refusal) => {
                    match client {
                        Some(client) => client.refuse((*refusal).into(), &message.topic),
                        None => self.log.warn(&format!("a message to {:?} is refused: {refusal}", &*message.topic)),
                    }
                    // Its sender will not try again, so those who are listening now should still get it.
                    if message.hints.qos == 0 {
                        self.deliver(message, plan.live, now);
                    }
                    Err((*refusal).into())
                }
                Outcome::Duplicate => {
                    self.counters.duplicates.fetch_add(1, Ordering::Relaxed);
                    Ok(Accepted::Duplicate)
                }
                Outcome::Stored => {
                    (accepted, bytes) = (accepted + 1, bytes + message.payload.len() as u64);
                    plan.claim.into_iter().for_each(Claim::keep);
                    if plan.retained {
                        self.retained.lock().set(message.detached(), report.last_slot(at), now);
                    }
                    if let Some(earlier) = last.replace(message).filter(|earlier| earlier.topic != message.topic) {
                        self.latest.lock().set(earlier, now);
                    }
                    self.deliver(message, plan.live, now);
                    if plan.wanted { Ok(Accepted::Routed) } else { Ok(self.count_unrouted(&message.topic)) }
                }
            });
        }
        last.inspect(|message| self.latest.lock().set(message, now));
        client.inspect(|client| client.count_accepted(accepted));
        self.counters.received.fetch_add(accepted, Ordering::Relaxed);
        self.counters.received_bytes.fetch_add(bytes, Ordering::Relaxed);
        verdicts
    }

    pub(super) fn deliver(&self, message: &Message, recipients: Vec<Recipient>, now: Duration) {
        if recipients.is_empty() {
            return;
        }
        // One copy for all, so that a slow subscriber holds its messages and not the buffers they came in.
        let message = message.detached();
        for (subscriber, grant) in recipients {
            let delivery = Delivery { message: message.clone(), grant, stored: now };
            if !subscriber.push(delivery, message.weight(), self.limits.subscriber_bytes.bytes()) {
                self.count_dropped(&subscriber, "limits.subscriber_bytes");
            }
        }
    }

    pub(super) fn count_dropped(&self, subscriber: &Subscriber, limit: &str) {
        self.counters.dropped.fetch_add(1, Ordering::Relaxed);
        self.log
            .warn(&format!("subscriber {:?} misses messages: what waits for it has reached {limit}", subscriber.name));
    }

    fn count_unrouted(&self, topic: &str) -> Accepted {
        self.counters.unrouted.fetch_add(1, Ordering::Relaxed);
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
