//! One reader of the topic space, and the messages that wait for it in memory.

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    slice,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
    time::Duration,
};

use parking_lot::{Mutex, RwLock};
use tokio::sync::{Notify, oneshot};
use waystation_store::{Change, Entry, Message, Queue, Refusal};

use super::{
    Broker, Grant, RetainHandling, SubscribeError, SubscribeOptions, is_expired,
    subscriptions::{check_subscription, split_shared},
};
use crate::{
    common::budget::Share,
    engine::{
        access::Right,
        broker::{Accepted, Acknowledgement, Client},
    },
};

/// A subscriber with at most this many bytes buffered never loses messages because other subscribers are slow.
const OWN_ROOM: usize = 16 << 10;
/// What a waiting message costs beside its own bytes.
const ENTRY_BYTES: usize = 128;
/// What a subscription costs beside its text, and what each level of the tree does.
const SUBSCRIPTION_BYTES: usize = 256;

#[derive(Debug, Clone)]
pub struct Delivery {
    pub message: Message,
    pub grant: Grant,
    /// When the gateway took the message, on the store's clock.
    pub(super) stored: Duration,
}

pub struct Subscriber {
    pub id: u64,
    pub name: Arc<str>,
    /// Where QoS 1 and 2 messages wait, if this is a persistent session.
    queue: Option<Queue>,
    /// An upper bound on the bytes in `queue`. It only grows, and is measured again when it reaches the limit.
    queued_bytes: AtomicU64,
    /// Whose rights apply. Unknown for a restored session until it connects.
    client: RwLock<Option<Arc<Client>>>,
    online: AtomicBool,
    outbox: Mutex<Outbox>,
    pub changed: Notify,
}

struct Outbox {
    bursts: VecDeque<Burst>,
    bytes: Share,
}

/// Messages that came one after the other on one topic. Subscribers share the list, and each takes a lock, checks
/// its rights and counts once for all of it.
pub struct Burst {
    messages: Arc<[Message]>,
    taken: usize,
    pub grant: Grant,
    stored: Duration,
    bytes: usize,
}

impl Burst {
    pub fn messages(&self) -> &[Message] {
        &self.messages[self.taken..]
    }
}

impl Outbox {
    fn pop(&mut self) -> Option<Burst> {
        let burst = self.bursts.pop_front()?;
        self.bytes.force(self.bytes.size() - burst.bytes);
        if self.bursts.is_empty() {
            self.bursts.shrink_to(16);
        }
        Some(burst)
    }
}

/// A subscriber's own list of its subscriptions.
#[derive(Default)]
pub struct Filters(HashMap<String, Share>);

impl Subscriber {
    pub fn new(broker: &Broker, name: &str, queue: Option<Queue>) -> Arc<Self> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        Arc::new(Self {
            id: NEXT_ID.fetch_add(1, Ordering::Relaxed),
            name: name.into(),
            queued_bytes: queue.as_ref().map_or(0, Queue::held_bytes).into(),
            queue,
            client: RwLock::default(),
            online: AtomicBool::new(false),
            outbox: Mutex::new(Outbox { bursts: VecDeque::new(), bytes: broker.waiting_bytes.empty_share() }),
            changed: Notify::new(),
        })
    }

    pub fn queue(&self) -> Option<&Queue> {
        self.queue.as_ref()
    }

    pub fn is_online(&self) -> bool {
        self.online.load(Ordering::Relaxed)
    }

    /// `None` takes it offline, drops what waits at QoS 0, and keeps the last client's rights.
    pub fn set_client(&self, client: Option<&Arc<Client>>) {
        self.online.store(client.is_some(), Ordering::Relaxed);
        if let Some(client) = client {
            *self.client.write() = Some(Arc::clone(client));
            return;
        }
        let mut outbox = self.outbox.lock();
        outbox.bursts.retain(|burst| burst.grant.qos > 0);
        let rest = outbox.bursts.iter().map(|burst| burst.bytes).sum();
        outbox.bytes.force(rest);
    }

    pub fn client(&self) -> Option<Arc<Client>> {
        self.client.read().clone()
    }

    pub fn may_read(&self, topic: &str) -> bool {
        self.client.read().as_ref().is_none_or(|client| client.may(Right::Read, topic))
    }

    pub fn reserve_on_disk(&self, bytes: u64, limit: u64) -> bool {
        if self.queued_bytes.fetch_add(bytes, Ordering::Relaxed) + bytes <= limit {
            return true;
        }
        let held = self.queue.as_ref().map_or(0, Queue::held_bytes);
        self.queued_bytes.store(held + bytes, Ordering::Relaxed);
        held == 0 || held + bytes <= limit
    }

    /// Returns false if there is no room. QoS 0 for a subscriber that is away is dropped, which is no fault.
    /// The messages have one topic, and one that can expire is alone.
    pub fn push(
        &self,
        (messages, stored): (&Arc<[Message]>, Duration),
        grant: &Grant,
        bytes: usize,
        limit: usize,
    ) -> bool {
        if grant.qos == 0 && !self.is_online() {
            return true;
        }
        let (mut outbox, bytes) = (self.outbox.lock(), bytes + ENTRY_BYTES * messages.len());
        let (was_empty, total) = (outbox.bursts.is_empty(), outbox.bytes.size() + bytes);
        // Slow subscribers leave a quarter of the shared buffer budget to the others.
        let crowding = total > limit / 16 && outbox.bytes.budget().used() > limit.saturating_mul(3);
        if total <= OWN_ROOM || was_empty {
            outbox.bytes.force(total);
        } else if total > limit || crowding || !outbox.bytes.resize(total) {
            return false;
        }
        outbox.bursts.push_back(Burst {
            messages: Arc::clone(messages),
            taken: 0,
            grant: grant.clone(),
            stored,
            bytes,
        });
        drop(outbox);
        if was_empty {
            self.changed.notify_waiters();
        }
        true
    }

    /// The oldest message in memory that has not expired, if `wanted` takes it.
    pub fn pop(&self, now: Duration, wanted: impl Fn(&Grant) -> bool) -> Option<Delivery> {
        let mut outbox = self.outbox.lock();
        while let Some(burst) = outbox.bursts.front_mut().filter(|burst| wanted(&burst.grant)) {
            let (message, grant, stored) = (burst.messages().first()?.clone(), burst.grant.clone(), burst.stored);
            burst.taken += 1;
            if burst.messages().is_empty() {
                outbox.pop();
            }
            if !is_expired(&message, stored, now) {
                return Some(Delivery { message, grant, stored });
            }
        }
        None
    }

    /// The oldest burst, if its messages are QoS 0 and do not expire.
    pub(super) fn pop_plain(&self) -> Option<Burst> {
        let (mut outbox, lasts) = (self.outbox.lock(), |message: &Message| message.hints.expiry.is_none());
        outbox.bursts.front().filter(|burst| burst.grant.qos == 0 && burst.messages.first().is_some_and(lasts))?;
        outbox.pop()
    }

    pub fn next_is(&self, wanted: impl Fn(&Grant) -> bool) -> bool {
        self.outbox.lock().bursts.front().is_some_and(|burst| wanted(&burst.grant))
    }
}

impl Filters {
    /// Returns whether the subscription is new.
    pub fn add(
        &mut self,
        broker: &Broker,
        subscriber: &Arc<Subscriber>,
        filter: &str,
        options: SubscribeOptions,
    ) -> Result<bool, SubscribeError> {
        check_subscription(filter)?;
        let new = !self.0.contains_key(filter);
        if new {
            let bytes = 2 * filter.len() + SUBSCRIPTION_BYTES * (1 + filter.split('/').count());
            let share = broker.subscription_bytes.take(bytes).filter(|_| self.0.len() < broker.limits.subscriptions);
            self.0.insert(filter.into(), share.ok_or(SubscribeError::TooMany)?);
        }
        broker.subscriptions.write().add(filter, subscriber, options);
        Ok(new)
    }

    pub fn remove(&mut self, broker: &Broker, subscriber: &Subscriber, filter: &str) -> bool {
        let found = self.0.remove(filter).is_some();
        if found {
            broker.subscriptions.write().remove(filter, subscriber);
        }
        found
    }

    /// Returns the filters that there were.
    pub fn clear(&mut self, broker: &Broker, subscriber: &Subscriber) -> Vec<String> {
        let filters: Vec<String> = self.0.keys().cloned().collect();
        filters.iter().for_each(|filter| _ = self.remove(broker, subscriber, filter));
        filters
    }
}

impl SubscribeOptions {
    pub(super) fn wants_retained(self, filter: &str, new: bool) -> bool {
        let asked =
            self.retain_handling == RetainHandling::Always || (self.retain_handling == RetainHandling::IfNew && new);
        asked && split_shared(filter).0.is_none()
    }
}

impl Broker {
    /// Makes `changes` durable behind all that was submitted before, and then runs `then` on the journal's threads.
    pub(super) fn commit(&self, changes: Vec<Change>, then: impl FnOnce(bool) + Send + 'static) -> Acknowledgement {
        self.commit_entry(Entry::changes(changes), then)
    }

    pub(super) fn commit_entry(&self, entry: Entry, then: impl FnOnce(bool) + Send + 'static) -> Acknowledgement {
        let (tell, verdicts) = oneshot::channel();
        let submitted = self.store.submit(vec![entry], move |report| {
            then(report.result().is_ok());
            let _ = tell.send(vec![report.result().map(|()| Accepted::Routed).map_err(Into::into)]);
        });
        Acknowledgement { verdicts, len: 1, otherwise: submitted.err().unwrap_or(Refusal::Closed) }
    }

    /// Resolves once all that was submitted before it is on disk.
    pub(crate) fn barrier(&self) -> Acknowledgement {
        self.commit(Vec::new(), |_| {})
    }

    /// Commits new subscriptions, and then gives them the retained messages. Any that was on its way to the disk
    /// when they were made is there by then.
    pub(super) fn commit_subscriptions(
        self: &Arc<Self>,
        subscriber: &Arc<Subscriber>,
        changes: Vec<Change>,
        want_retained: BTreeMap<String, SubscribeOptions>,
    ) -> Acknowledgement {
        let committed = self.commit(changes, |_| {});
        if want_retained.is_empty() {
            return committed;
        }
        let (broker, subscriber, (tell, verdicts)) = (Arc::clone(self), Arc::clone(subscriber), oneshot::channel());
        tokio::spawn(async move {
            let verdicts = committed.await;
            for (filter, options) in want_retained {
                let turn = broker.searching.lock().await;
                broker.send_retained(&subscriber, &filter, options);
                drop(turn);
                tokio::task::yield_now().await;
            }
            let _ = tell.send(verdicts);
        });
        Acknowledgement { verdicts, len: 1, otherwise: Refusal::Closed }
    }

    /// Holds the lock throughout, so that a retained message is never sent after the one that replaces it.
    fn send_retained(&self, subscriber: &Subscriber, filter: &str, options: SubscribeOptions) {
        let (retained, now) = (self.retained.lock(), self.store.clock());
        for (message, stored) in
            retained.matching(filter, now).filter(|(message, _)| subscriber.may_read(&message.topic))
        {
            let grant =
                Grant { qos: options.qos.min(message.hints.qos), retain: true, ids: options.id.into_iter().collect() };
            // The retained store holds its bytes, so only the entry is counted.
            if !subscriber.push((&[message.clone()].into(), stored), &grant, 0, usize::MAX) {
                return self.count_dropped(subscriber, 1, "four times limits.subscriber_bytes, over all subscribers");
            }
        }
    }
}

/// Subscriptions that last as long as this value, for protocols that have no sessions.
pub struct Feed {
    client: Arc<Client>,
    subscriber: Arc<Subscriber>,
    filters: Filters,
}

impl Feed {
    pub fn new(client: &Arc<Client>) -> Self {
        let subscriber = Subscriber::new(client.ingress.broker(), &client.name, None);
        subscriber.set_client(Some(client));
        Self { client: Arc::clone(client), subscriber, filters: Filters::default() }
    }

    /// With `retained`, the filter's retained messages are sent too.
    pub fn subscribe(&mut self, filter: &str, retained: bool) -> Result<(), SubscribeError> {
        let (broker, options) = (self.client.ingress.broker(), SubscribeOptions::default());
        check_subscription(filter)?;
        if !self.client.may_follow(split_shared(filter).1) {
            return Err(SubscribeError::NotAuthorized);
        }
        let added = self.filters.add(broker, &self.subscriber, filter, options);
        let new = added.inspect_err(|error| self.client.warn(format_args!("cannot subscribe: {error}")))?;
        if retained && options.wants_retained(filter, new) {
            drop(broker.commit_subscriptions(&self.subscriber, Vec::new(), [(filter.into(), options)].into()));
        }
        Ok(())
    }

    pub fn unsubscribe(&mut self, filter: &str) -> bool {
        self.filters.remove(self.client.ingress.broker(), &self.subscriber, filter)
    }

    pub fn try_next(&self) -> Option<Delivery> {
        let broker = self.client.ingress.broker();
        self.subscriber
            .pop(broker.store.clock(), |_| true)
            .inspect(|delivery| broker.count_sent(&self.client, slice::from_ref(&delivery.message)))
            .inspect(|delivery| broker.note_delivered(slice::from_ref(&delivery.message)))
    }

    /// Safe to cancel.
    pub async fn next(&self) -> Delivery {
        loop {
            let changed = self.subscriber.changed.notified();
            if let Some(delivery) = self.try_next() {
                return delivery;
            }
            changed.await;
        }
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        self.filters.clear(self.client.ingress.broker(), &self.subscriber);
    }
}
