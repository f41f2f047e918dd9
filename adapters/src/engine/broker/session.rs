//! One client's session, as the connection that holds it sees it. MQTT and MQTT-SN both use it.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use waystation_store::{Change, Entry, Exit};

use super::{
    Broker, Outgoing, SubscribeOptions, Timeliness, Will,
    inflight::Inflight,
    records::{self, Key, Record},
    subscriber::{Burst, Filters, Subscriber},
    subscriptions::split_shared,
    takeover::Takeover,
};
use crate::{
    common::{budget::Share, topic::TopicError},
    engine::broker::{Acknowledgement, Client, Draft, Presence},
};

pub(super) struct Session {
    pub subscriber: Arc<Subscriber>,
    /// Ids of QoS 2 messages from the client that it has not released.
    pub received: Mutex<BTreeSet<u16>>,
    pub state: Mutex<State>,
}

#[derive(Default)]
pub(super) struct State {
    /// Counts connections. Only the attachment with the current number holds the session.
    pub epoch: u64,
    pub takeover: Takeover,
    pub record: Record,
    pub filters: Filters,
    pub inflight: Inflight,
    pub will: Option<(Box<Will>, Share)>,
    /// When the will is due, and when the session ends, on the store's clock.
    pub timers: [Option<Duration>; 2],
}

/// A QoS 2 packet id whose message is on its way to the disk. Unless the message gets there, the id is free
/// again, so that the client's next try is not taken for a duplicate.
pub struct Claim(Option<Arc<Session>>, u16);

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum SubscribeError {
    #[error(transparent)]
    Filter(#[from] TopicError),
    #[error("limits.subscriptions or limits.subscription_bytes is reached")]
    TooMany,
    #[error("not authorized")]
    NotAuthorized,
}

/// How a connection ends.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    /// The will is published.
    Lost,
    /// The client disconnected cleanly, and the will is dropped.
    Orderly,
    /// The listener is closing. If the whole gateway is, the will stays on disk and is published at the next start.
    Shutdown,
}

/// A connection's hold on its session. Dropping it counts as a lost connection.
pub struct Attachment {
    pub(super) session: Arc<Session>,
    pub(super) client: Arc<Client>,
    pub(super) epoch: u64,
    /// How many messages may be unacknowledged.
    pub(super) window: usize,
    pub(super) presence: Option<Presence>,
}

impl Session {
    pub fn name(&self) -> &str {
        &self.subscriber.name
    }

    pub fn is_durable(&self) -> bool {
        self.subscriber.queue().is_some()
    }

    /// The changes if the session is on disk, and otherwise none.
    fn saving(&self, changes: impl IntoIterator<Item = Change>) -> Vec<Change> {
        if self.is_durable() { changes.into_iter().collect() } else { Vec::new() }
    }
}

impl Claim {
    pub fn keep(mut self) {
        self.0 = None;
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        if let Some(session) = &self.0 {
            session.received.lock().remove(&self.1);
        }
    }
}

impl Attachment {
    pub fn client(&self) -> &Arc<Client> {
        &self.client
    }

    pub(crate) fn broker(&self) -> &Arc<Broker> {
        self.client.ingress.broker()
    }

    /// `None` once another connection has taken the session over.
    pub(super) fn state(&self) -> Option<MappedMutexGuard<'_, State>> {
        MutexGuard::try_map(self.session.state.lock(), |state| (state.epoch == self.epoch).then_some(state)).ok()
    }

    pub fn is_durable(&self) -> bool {
        self.session.is_durable()
    }

    pub fn is_taken_over(&self) -> bool {
        self.state().is_none()
    }

    /// Detaches from the session. Only the first call has an effect.
    pub fn end(&mut self, ending: Ending) {
        self.broker().detach(self, ending);
        self.presence = None;
    }

    /// Changes the session expiry. Returns false for a non-zero expiry if the session's expiry is zero.
    pub fn set_expiry(&self, seconds: u32) -> bool {
        let Some(mut state) = self.state() else { return true };
        let allowed = seconds == 0 || state.record.expiry > 0;
        if allowed {
            state.record.expiry = self.broker().allowed_expiry(seconds);
        }
        allowed
    }

    /// Notes a sign of life for the device list.
    pub fn heard(&self) {
        self.client.device.heard();
    }

    pub fn publish(&self, drafts: Vec<Draft>) -> Acknowledgement {
        self.broker().publish(Some(&self.client), Some(&self.session.subscriber), drafts)
    }

    /// Makes a draft exactly-once under a packet id, which is saved in the same record as the message.
    /// `None` if the id is taken, and the draft is therefore a repeat.
    pub fn claim(&self, id: u16, mut draft: Draft) -> Option<Draft> {
        if !self.session.received.lock().insert(id) {
            return None;
        }
        draft.claim = Some(Claim(Some(Arc::clone(&self.session)), id));
        if let Some(_current) = self.state() {
            draft.changes = self.session.saving([Key::Received(id).put(self.session.name(), Vec::new())]);
        }
        Some(draft)
    }

    pub fn is_claimed(&self, id: u16) -> bool {
        self.session.received.lock().contains(&id)
    }

    pub fn claims(&self) -> usize {
        self.session.received.lock().len()
    }

    /// Frees a packet id, and returns whether it was in use. The client may reuse the id after our reply, so the reply
    /// must wait for the acknowledgement: an id that survived a crash would make a new message look like a duplicate.
    pub fn release(&self, id: u16) -> (bool, Acknowledgement) {
        let known = self.session.received.lock().remove(&id);
        let state = self.state();
        let changes = self.session.saving(state.is_some().then(|| Key::Received(id).delete(self.session.name())));
        (known, self.broker().commit(changes, |_| {}))
    }

    /// As in Mosquitto, a filter that the ACL fully denies is granted but receives nothing.
    pub fn subscribe(
        &self,
        filters: Vec<(String, SubscribeOptions)>,
    ) -> (Vec<Result<u8, SubscribeError>>, Acknowledgement) {
        let (session, broker, mut state) = (&self.session, self.broker(), self.state());
        let (mut changes, mut want_retained) = (Vec::new(), BTreeMap::new());
        let subscribe = |(filter, options): (String, SubscribeOptions)| {
            let state = state.as_mut().ok_or(SubscribeError::NotAuthorized)?;
            let added = state.filters.add(broker, &session.subscriber, &filter, options);
            let new = added.inspect_err(|error| self.client.warn(format_args!("cannot subscribe: {error}")))?;
            self.client.may_follow(split_shared(&filter).1);
            changes.push(Key::Subscription(&filter).put(session.name(), records::encode_options(options)));
            if options.wants_retained(&filter, new) {
                want_retained.insert(filter, options);
            }
            Ok(options.qos)
        };
        let results = filters.into_iter().map(subscribe).collect();
        (results, broker.commit_subscriptions(&session.subscriber, session.saving(changes), want_retained))
    }

    /// Tells for each filter whether there was such a subscription.
    pub fn unsubscribe(&self, filters: &[String]) -> (Vec<bool>, Acknowledgement) {
        let (session, mut state) = (&self.session, self.state());
        let mut remove = |filter: &String| {
            state.as_mut().is_some_and(|state| state.filters.remove(self.broker(), &session.subscriber, filter))
        };
        let found: Vec<bool> = filters.iter().map(&mut remove).collect();
        let gone = filters.iter().zip(&found).filter(|(_, found)| **found);
        let changes = session.saving(gone.map(|(filter, _)| Key::Subscription(filter).delete(session.name())));
        (found, self.broker().commit(changes, |_| {}))
    }

    /// The next packet for the client, if the window has room for one.
    pub fn next(&self) -> std::io::Result<Option<Outgoing>> {
        let Some(mut state) = self.state() else { return Ok(None) };
        let broker = self.broker();
        loop {
            let next = state.inflight.next(&self.session.subscriber, self.window, broker.store.clock())?;
            let Some(Outgoing::Publish { delivery, id, .. }) = &next else { return Ok(next) };
            match broker.timeliness(&delivery.message.hints) {
                Timeliness::Expired => state.inflight.finish(*id, Exit::Expired),
                Timeliness::Unknown => {
                    state.inflight.withdraw(*id).into_iter().for_each(|lease| broker.wait_for_time(lease))
                }
                Timeliness::NoDeadline | Timeliness::SecondsLeft(_) => {
                    let message = std::slice::from_ref(&delivery.message);
                    broker.count_sent(&self.client, message);
                    broker.note_delivered(if *id == 0 { message } else { &[] });
                    return Ok(next);
                }
            }
        }
    }

    /// The next burst of non-expiring QoS 0 messages, which [`Self::next`] would return one by one.
    pub fn next_burst(&self) -> Option<Burst> {
        let (_state, subscriber) = (self.state().filter(|state| !state.inflight.any_due())?, &self.session.subscriber);
        let readable = |burst: &Burst| burst.messages().first().is_some_and(|first| subscriber.may_read(&first.topic));
        let burst = std::iter::from_fn(|| subscriber.pop_plain()).find(readable)?;
        self.broker().count_sent(&self.client, burst.messages());
        self.broker().note_delivered(burst.messages());
        Some(burst)
    }

    /// Waits until the session is contested or, if `sending`, until [`Self::next`] may have something.
    pub fn changed(&self, sending: bool) -> impl Future<Output = ()> + use<> {
        let (session, epoch, window) = (Arc::clone(&self.session), self.epoch, self.window);
        async move {
            let subscriber = &session.subscriber;
            loop {
                let mut changed = std::pin::pin!(subscriber.changed.notified());
                let queue = {
                    let state = session.state.lock();
                    let is_contested = state.epoch != epoch || state.takeover == Takeover::Requested;
                    if is_contested || (sending && state.inflight.has_next(subscriber, window)) {
                        return;
                    }
                    subscriber.queue().filter(|_| sending && state.inflight.wants_queued(window))
                };
                match queue {
                    // Boxed, so that a clean session keeps no room for it.
                    Some(queue) => tokio::select! { () = Box::pin(queue.ready()) => return, () = &mut changed => {} },
                    None => changed.await,
                }
            }
        }
    }

    pub fn has_unanswered(&self) -> bool {
        self.state().is_some_and(|state| state.inflight.ids().next().is_some())
    }

    /// The QoS of an in-flight message, or zero once its PUBREC has come.
    pub(crate) fn awaited_qos(&self, id: u16) -> Option<u8> {
        self.state()?.inflight.stage(id)
    }

    /// PUBACK.
    pub fn acknowledged(&self, id: u16) {
        if let Some(mut state) = self.state().filter(|state| state.inflight.stage(id) == Some(1)) {
            self.broker().note_delivered(state.inflight.published(id));
            state.inflight.finish(id, Exit::Confirmed);
        }
    }

    /// The client has refused the message, or cannot be sent it.
    pub fn abandon(&self, id: u16) {
        if let Some(mut state) = self.state().filter(|state| state.inflight.stage(id).is_some_and(|qos| qos > 0)) {
            state.inflight.finish(id, Exit::Purged);
        }
    }

    /// PUBREC. Returns false for an id that no message can have. PUBREL is sent only after the disk records that the
    /// message must not be resent, since after PUBREL the client would treat it as a new message.
    pub fn received(&self, id: u16) -> bool {
        let Some(mut state) = self.state() else { return true };
        match state.inflight.stage(id) {
            Some(2) => {}
            Some(0) => {
                if state.inflight.is_released(id) {
                    state.inflight.release(id);
                }
                return true;
            }
            // The message may be about to be resent, and a PUBREL before that would make the client treat it as new.
            _ => return self.session.subscriber.queue().is_some_and(|queue| queue.stats().held > 0),
        }
        self.broker().note_delivered(state.inflight.published(id));
        let lease = state.inflight.begin_release(id);
        let Some(queue) = self.session.subscriber.queue() else {
            state.inflight.release(id);
            return true;
        };
        let released = Entry::changes(vec![Key::Released(id).put(self.session.name(), Vec::new())]);
        let items = lease.iter().flat_map(|lease| lease.iter());
        let entry = items.fold(released, |entry, item| entry.settling(queue.name(), item, Exit::Confirmed));
        let pending = PendingRelease { session: Arc::clone(&self.session), id, saved: false, _lease: lease };
        drop(state);
        drop(self.broker().commit_entry(entry, move |saved| pending.finish(saved)));
        true
    }

    /// PUBCOMP.
    pub fn completed(&self, id: u16) {
        if let Some(mut state) = self.state().filter(|state| state.inflight.is_released(id)) {
            state.inflight.finish(id, Exit::Confirmed);
            if self.session.is_durable() {
                // If a crash forgets this, the release is sent again, which does no harm.
                self.broker().store.set_lazily(Key::Released(id).of(self.session.name()), None);
            }
        }
    }
}

impl Drop for Attachment {
    fn drop(&mut self) {
        self.end(Ending::Lost);
    }
}

/// A PUBREC on its way to the disk. If it does not get there, the message is sent again under its id.
struct PendingRelease {
    session: Arc<Session>,
    id: u16,
    saved: bool,
    _lease: Option<waystation_store::Lease>,
}

impl PendingRelease {
    fn finish(mut self, saved: bool) {
        self.saved = saved;
    }
}

impl Drop for PendingRelease {
    fn drop(&mut self) {
        let mut state = self.session.state.lock();
        if self.saved {
            state.inflight.release(self.id)
        } else {
            state.inflight.finish(self.id, Exit::Confirmed)
        }
        self.session.subscriber.changed.notify_waiters();
    }
}
