//! Observe (RFC 7641). Notifications are confirmable and go one at a time, so that an actuator gets every
//! command, in order, and an observer that has gone is noticed.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use coap_lite::{CoapOption, Packet, ResponseType};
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
use crate::api::{Client, Presence, sessions::Feed};

/// How long the next notification waits for an observer to fetch the remaining blocks of the previous one.
const FETCH_TIME: Duration = Duration::from_secs(5);
/// An observer of a quiet topic is pinged this often. Resending the last command would execute it twice.
const PING_EVERY: Duration = Duration::from_secs(3600);

/// The Max-Age of a notification, which is valid until the next one. A client that registers again when it expires
/// recovers from a gateway restart.
const FRESH_FOR_SECONDS: u32 = 24 * 3600;

/// The peer and its token.
pub type Key = (Peer, Vec<u8>);

/// An observer and its next message, or none if its topic has been quiet.
pub type Due = (Key, Option<Message>);

struct Observer {
    topic: String,
    feed: Arc<Feed>,
    block: Option<Block>,
    /// The format that it asked for, or else the first that it was sent. It may not change (section 4.2).
    accept: Option<u32>,
    /// Set while the observer waits for a message.
    waiting: Option<AbortHandle>,
    _presence: Presence,
}

#[derive(Default)]
pub struct Observers {
    observers: HashMap<Key, Observer>,
    waits: FuturesUnordered<Abortable<BoxFuture<'static, Due>>>,
    /// The observers that are fetching the remaining blocks of a notification.
    fetching: Vec<Key>,
    sequence: u32,
}

impl Drop for Observer {
    fn drop(&mut self) {
        self.waiting.iter().for_each(AbortHandle::abort);
    }
}

impl Observers {
    /// Returns false if the observer cannot be added. The request is then answered as a plain GET.
    pub fn add(
        &mut self,
        key: Key,
        client: &Arc<Client>,
        topic: &str,
        block: Option<Block>,
        accept: Option<u32>,
    ) -> bool {
        if self.observers.get(&key).is_some_and(|observer| observer.topic == topic) {
            return true;
        }
        self.remove(&key);
        let mut feed = Feed::new(client);
        let Some(presence) = client.connect().filter(|_| feed.subscribe(topic, false).is_ok()) else { return false };
        let observer =
            Observer { topic: topic.into(), feed: Arc::new(feed), block, accept, waiting: None, _presence: presence };
        self.observers.insert(key.clone(), observer);
        self.fetching.push(key);
        true
    }

    pub fn remove(&mut self, key: &Key) {
        self.observers.remove(key);
    }

    /// Notes the format of an observer's first response.
    pub fn began_with(&mut self, key: &Key, body: &Body) {
        if let Some(observer) = self.observers.get_mut(key) {
            observer.accept = observer.accept.or(body.format.map(u32::from));
        }
    }

    /// Marks a response as a notification.
    pub fn stamp(&mut self, response: &mut Packet) {
        self.sequence = (self.sequence + 1) % (1 << 24);
        packet::put_uint(response, CoapOption::Observe, self.sequence);
        packet::put_uint(response, CoapOption::MaxAge, FRESH_FOR_SECONDS);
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
            if transfers.fetching(key.0, &observer.topic).is_some_and(|heard| now - heard < FETCH_TIME) {
                return true;
            }
            let (feed, key) = (Arc::clone(&observer.feed), key.clone());
            let next = async move {
                (key, tokio::time::timeout(PING_EVERY, feed.next()).await.ok().map(|delivery| delivery.message))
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

    /// Sends the message, or a ping if there is no message.
    pub fn notify(&mut self, (key, message): Due, transfers: &mut Transfers, exchanges: &mut Exchanges, now: Instant) {
        let Some(observer) = self.observers.get_mut(&key) else { return };
        observer.waiting = None;
        let is_deleted = message.as_ref().is_some_and(|message| message.hints.retain && message.payload.is_empty());
        let (mut packet, acceptable) = match message.as_ref().map(Body::of) {
            Some(_) if is_deleted => (packet::response(ResponseType::NotFound), false),
            Some(mut body) if body.satisfies(observer.accept) => {
                observer.accept = observer.accept.or(body.format.map(u32::from));
                body.format = observer.accept.and_then(|format| format.try_into().ok());
                let mut notification = transfers.send(key.0, &observer.topic, body, observer.block, usize::MAX, now);
                self.stamp(&mut notification);
                (notification, true)
            }
            Some(_) => (packet::response(ResponseType::NotAcceptable), false),
            None => (packet::ping(), true),
        };
        packet.set_token(key.1.clone());
        if !(exchanges.send_confirmable(key.0, packet, now) && acceptable) {
            self.remove(&key);
        }
    }
}
