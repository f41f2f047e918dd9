//! Observe (RFC 7641). Notifications are confirmable and go one at a time, so that an actuator gets every
//! command, in order, and an observer that has gone is noticed.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use coap_lite::{CoapOption, Packet};
use futures_util::{
    FutureExt, StreamExt,
    future::{AbortHandle, Abortable, BoxFuture, abortable},
    stream::FuturesUnordered,
};
use waystation_store::Message;

use super::{
    blocks::{Body, Transfers},
    exchange::{Exchanges, Peer},
    packet::{self, Block},
};
use crate::{Client, Presence, broker::Feed};

/// How long the next notification waits for an observer to fetch the rest of the last.
const FETCH_TIME: Duration = Duration::from_secs(5);
/// An observer of a quiet topic must answer this often, and hears that its value is still current.
const REFRESH: Duration = Duration::from_secs(3600);

/// The peer and its token.
pub type Key = (Peer, Vec<u8>);

/// An observer and its next message, or none if its topic has been quiet.
type Due = (Key, Option<Message>);

struct Observer {
    topic: String,
    feed: Arc<Feed>,
    block: Option<Block>,
    /// Set while it waits for a message.
    waiting: Option<AbortHandle>,
    _presence: Presence,
}

#[derive(Default)]
pub struct Observers {
    observers: HashMap<Key, Observer>,
    waits: FuturesUnordered<Abortable<BoxFuture<'static, Due>>>,
    /// Those that are fetching the rest of a notification.
    fetching: Vec<Key>,
    sequence: u32,
}

impl Drop for Observer {
    fn drop(&mut self) {
        self.waiting.iter().for_each(AbortHandle::abort);
    }
}

impl Observers {
    /// Returns false if it cannot be added, in which case the GET is answered as a plain one.
    pub fn add(&mut self, key: Key, client: &Arc<Client>, topic: &str, block: Option<Block>) -> bool {
        if self.observers.get(&key).is_some_and(|observer| observer.topic == topic) {
            return true;
        }
        self.remove(&key);
        let mut feed = Feed::new(client);
        let Some(presence) = client.connect().filter(|_| feed.subscribe(topic, false).is_ok()) else { return false };
        let observer =
            Observer { topic: topic.into(), feed: Arc::new(feed), block, waiting: None, _presence: presence };
        self.observers.insert(key.clone(), observer);
        self.fetching.push(key);
        true
    }

    pub fn remove(&mut self, key: &Key) {
        self.observers.remove(key);
    }

    /// Marks a response as a notification.
    pub fn stamp(&mut self, response: &mut Packet) {
        self.sequence = (self.sequence + 1) % (1 << 24);
        packet::put_uint(response, CoapOption::Observe, self.sequence);
        packet::put_uint(response, CoapOption::MaxAge, REFRESH.as_secs() as u32 + 60);
    }

    pub fn settled(&mut self, key: Key, acknowledged: bool) {
        if !acknowledged {
            self.remove(&key);
        } else if self.observers.contains_key(&key) {
            self.fetching.push(key);
        }
    }

    pub fn is_idle(&self) -> bool {
        self.fetching.is_empty()
    }

    /// Lets observers that are done with their last notification wait for the next.
    pub fn resume(&mut self, transfers: &Transfers, now: Instant) {
        self.fetching.retain(|key| {
            let Some(observer) = self.observers.get_mut(key).filter(|observer| observer.waiting.is_none()) else {
                return false;
            };
            if transfers.in_progress(key.0, &observer.topic).is_some_and(|(_, heard)| now - heard < FETCH_TIME) {
                return true;
            }
            let (feed, key) = (Arc::clone(&observer.feed), key.clone());
            let next = async move {
                (key, tokio::time::timeout(REFRESH, feed.next()).await.ok().map(|delivery| delivery.message))
            };
            let (wait, handle) = abortable(next.boxed());
            observer.waiting = Some(handle);
            self.waits.push(wait);
            false
        });
    }

    /// Safe to cancel.
    pub async fn next(&mut self) -> Due {
        loop {
            match self.waits.next().await {
                Some(Ok(due)) => return due,
                Some(Err(_)) => {}
                None => std::future::pending().await,
            }
        }
    }

    pub fn topic(&self, key: &Key) -> Option<&str> {
        self.observers.get(key).map(|observer| observer.topic.as_str())
    }

    pub fn notify(&mut self, key: Key, body: Body, transfers: &mut Transfers, exchanges: &mut Exchanges, now: Instant) {
        let Some(observer) = self.observers.get_mut(&key) else { return };
        observer.waiting = None;
        let mut notification = transfers.send(key.0, &observer.topic, body, observer.block, usize::MAX, now);
        self.stamp(&mut notification);
        notification.set_token(key.1.clone());
        if !exchanges.send_confirmable(key.0, notification, now) {
            self.remove(&key);
        }
    }
}
