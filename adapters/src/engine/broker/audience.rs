//! Publishes a message locally: to subscribers, to persistent sessions' queues, and to the retained messages. Sessions
//! and retained messages share at most half of the store, so that they cannot crowd out readings.

use std::{sync::Arc, time::Duration};

use bytestring::ByteString;
use parking_lot::Mutex;
use waystation_store::{Fields, Priority, QueueKind, QueueName, Refusal, Store, Target};

use super::{
    Broker, Timeliness, batch::Batch, fanout::Recipients, plan::Part, subscriber::Subscriber, subscriptions::Recipient,
};
use crate::{common::budget::Budget, engine::broker::Refused};

/// When the share is more than half used, its usage is measured again after this long.
const MEASURE_EVERY: Duration = Duration::from_millis(250);
/// What each session adds to a record, about.
const TARGET_BYTES: usize = 40;

/// A topic, with the QoS, the retain flag, and whether the sender is the batch's own.
pub(super) type AudienceKey = (ByteString, (u8, bool, bool));

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Audience {
    All,
    /// Only the persistent sessions that would have it on disk.
    Sessions,
}

/// The half of the store that sessions and retained messages may take.
pub(super) struct SubscribersShare {
    limit: u64,
    /// What is submitted and not yet on disk.
    underway: Arc<Budget>,
    estimate: Mutex<Estimate>,
}

/// Estimated usage. Measuring scans every session queue, so bytes added between measurements are counted in `added`.
struct Estimate {
    measured: u64,
    at: Duration,
    added: u64,
}

impl SubscribersShare {
    pub fn new(store: &Store) -> Self {
        let estimate = Estimate { measured: store.subscribers_bytes(), at: store.clock(), added: 0 };
        Self { limit: store.max_size() / 2, underway: Budget::new(usize::MAX), estimate: Mutex::new(estimate) }
    }

    fn free(&self, store: &Store, now: Duration) -> u64 {
        let mut estimate = self.estimate.lock();
        let is_stale = now >= estimate.at + MEASURE_EVERY || estimate.added > self.limit / 16;
        if is_stale && estimate.measured + estimate.added > self.limit / 2 {
            *estimate =
                Estimate { measured: self.underway.used() as u64 + store.subscribers_bytes(), at: now, added: 0 };
        }
        self.limit.saturating_sub(estimate.measured + estimate.added)
    }

    fn take(&self, batch: &mut Batch<'_>, bytes: usize) {
        let share = batch.subscribers_bytes.get_or_insert_with(|| self.underway.empty_share());
        share.force(share.size() + bytes);
        self.estimate.lock().added += bytes as u64;
    }
}

impl Broker {
    pub(super) fn show_made(&self, batch: &mut Batch<'_>, part: &mut Part, audience: Audience) {
        if part.is_published && self.reserve_retained(batch, &part.message).is_err() {
            part.message.fields_mut().hints.retain = false;
        }
        self.show(batch, part, None, audience);
    }

    /// `own` is the sender's subscriber.
    pub(super) fn show(
        &self,
        batch: &mut Batch<'_>,
        part: &mut Part,
        own: Option<&Arc<Subscriber>>,
        mut audience: Audience,
    ) {
        let Part { message, more, plan, is_published: true, .. } = part else { return };
        match self.timeliness(&message.hints) {
            Timeliness::NoDeadline => {}
            Timeliness::SecondsLeft(left) => {
                let hints = &mut message.fields_mut().hints;
                hints.expiry = Some(hints.expiry.map_or(left, |own| own.min(left)).max(1));
                // A retained message would outlive its deadline while the gateway is off.
                hints.retain = false;
            }
            Timeliness::Unknown => audience = Audience::Sessions,
            Timeliness::Expired => {
                return self
                    .log
                    .warn(&format!("a command on {:?} is past its expirytime, and is not delivered", &*message.topic));
            }
        }
        let fields: &Fields = message;
        let before = more.len();
        let options = (fields.hints.qos, fields.hints.retain, own.is_some());
        let known = batch.audience.as_ref().filter(|(key, _)| key.1 == options && key.0 == fields.topic);
        let mut live = known.map(|(_, live)| Arc::clone(live));
        if live.is_none() && batch.subscriptions.len() > 0 {
            let (mut recipients, in_turns) = batch.subscriptions.recipients(fields, own);
            let mut free = None;
            let on_disk =
                recipients.extract_if(.., |to| self.queue_for_session(batch, to, fields, &mut free, more)).count();
            let recipients = live.insert(Recipients::from(recipients));
            plan.wanted |= on_disk > 0;
            batch.audience =
                (!in_turns && on_disk == 0).then(|| ((fields.topic.clone(), options), Arc::clone(recipients)));
        }
        if audience == Audience::All {
            plan.live = live.filter(|live| !live.is_empty());
            plan.retained = fields.hints.retain;
            plan.shown = true;
            plan.wanted |= plan.retained || plan.live.is_some();
        }
        if plan.retained {
            // Last, because the report tells a message's place in its last target.
            more.push(Target::new(QueueName::new(QueueKind::Retained, ""), Priority::Normal));
        }
        if more.len() > before {
            self.subscribers_share.take(batch, fields.weight() + TARGET_BYTES * (more.len() - before));
        }
    }

    /// Queues the message on disk for a persistent session. A session may hold at most as much as is still `free` in
    /// the share, so abandoned sessions leave room for others. Returns false if the recipient is served from memory.
    fn queue_for_session(
        &self,
        batch: &Batch<'_>,
        (subscriber, grant): &Recipient,
        fields: &Fields,
        free: &mut Option<u64>,
        targets: &mut Vec<Target>,
    ) -> bool {
        let Some(queue) = subscriber.queue().filter(|_| grant.qos > 0) else { return false };
        let free = *free.get_or_insert_with(|| self.subscribers_share.free(&self.store, batch.context.now));
        let limit = self.limits.session_bytes.0.min(self.store.max_size() / 4).min(free);
        if fields.weight() as u64 <= free && subscriber.reserve_on_disk(fields.weight() as u64, limit) {
            let ttl = fields.hints.expiry.map(|seconds| Duration::from_secs(seconds.into()));
            targets.push(Target { ttl, note: grant.encode(), ..Target::new(queue.name().clone(), Priority::Normal) });
        } else {
            self.count_dropped(subscriber, 1, "limits.session_bytes, or its part of the store");
        }
        true
    }

    /// Fails if the message is to be retained and there is no room. An eighth of the share is reserved for sessions.
    pub(super) fn reserve_retained(&self, batch: &mut Batch<'_>, fields: &Fields) -> Result<(), Refused> {
        let (held, growth) = if fields.hints.retain { self.retained.lock().growth(fields) } else { (0, 0) };
        if growth == 0 {
            return Ok(());
        }
        if held + batch.retained_growth + growth > self.limits.retained_bytes.bytes() {
            return Err(Refused::RetainedFull);
        }
        let share = &self.subscribers_share;
        if share.free(&self.store, batch.context.now) < growth as u64 + share.limit / 8 {
            return Err(Refusal::ShareFull.into());
        }
        batch.retained_growth += growth;
        Ok(())
    }

    /// Whether the message shrinks or deletes a retained message, so that a full store must accept it. If it
    /// `is_queued` as well, only a deletion counts.
    pub(super) fn frees_room(&self, fields: &Fields, is_queued: bool) -> bool {
        let shrinks = || self.retained.lock().shrinks(fields);
        fields.hints.retain
            && if is_queued { fields.payload.is_empty() && shrinks() } else { fields.payload.is_empty() || shrinks() }
    }
}
