//! One route, and its counts.

use std::{
    sync::atomic::{AtomicU64, Ordering},
    time::Duration,
};

use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use waystation_store::{Fields, Priority, QueueKind, Store};

use super::{
    Shape, dead_letter_owner,
    stage::{Clearing, Stage, encode_message},
};
use crate::common::{
    expr::{Expression, Scope, Sender},
    secrets::quote,
    throttle::Throttle,
};

#[derive(Default)]
pub struct Rule {
    /// Its number from 1, if it was given none.
    pub name: String,
    /// The route's definition as written. A route on another gateway may have the same name and make something else.
    pub definition: String,
    pub filters: Vec<String>,
    /// Listeners, uplinks and routes. With none, any.
    pub from: Vec<String>,
    pub when: Option<Expression>,
    /// The reading's own time.
    pub time: Option<Expression>,
    pub stage: Option<Stage>,
    pub shape: Option<Shape>,
    pub uplinks: Vec<String>,
    /// Handover listeners, whose stations the message is a command for.
    pub stations: Vec<String>,
    /// What it makes goes into the local topic space, and through the routes.
    pub publishes: bool,
    /// Without one, a message keeps the priority that the last gateway gave it.
    pub priority: Option<Priority>,
    pub ttl: Option<Duration>,
    pub counts: Counts,
}

#[derive(Default)]
pub struct Counts {
    matched: AtomicU64,
    held_back: AtomicU64,
    errors: AtomicU64,
    last_error: Mutex<Option<Example>>,
    log: Throttle,
}

/// Counts are since the last reload.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct RouteStatus {
    pub name: String,
    #[serde(rename = "match")]
    pub filters: Vec<String>,
    pub from: Vec<String>,
    pub to: Vec<String>,
    pub publish: bool,
    pub priority: String,
    pub matched: u64,
    /// Of those, how many gave nothing to send at the time.
    pub held_back: u64,
    /// Messages that it could not evaluate.
    pub errors: u64,
    pub last_error: Option<Example>,
    /// Those that it could not reshape, and that are still held.
    pub dead: u64,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct Example {
    pub cause: String,
    pub topic: String,
    /// Its start.
    pub payload: String,
}

impl Rule {
    /// An alarm's last message as this route would send it.
    pub fn clearing(&self, event: &Fields) -> Clearing {
        let shaped = self.shape.as_ref().and_then(|shape| shape.apply(&Scope::new(event, Sender::default())).ok());
        let fallback = || Fields { topic: format!("alarms/{}/{}", self.name, event.topic).into(), ..event.clone() };
        Clearing {
            message: encode_message(&shaped.unwrap_or_else(fallback)),
            uplinks: self.uplinks.clone(),
            priority: self.priority.unwrap_or_default() as u8,
            publishes: self.publishes,
        }
    }

    pub fn count_match(&self) {
        self.count_matches(1);
    }

    pub(super) fn count_matches(&self, count: u64) {
        self.counts.matched.fetch_add(count, Ordering::Relaxed);
    }

    pub(super) fn takes_from(&self, via: &str) -> bool {
        self.from.is_empty() || self.from.iter().any(|name| name == via)
    }

    /// Whether it sends all that it matches to its uplinks, and does nothing else.
    pub(super) fn is_plain(&self) -> bool {
        self.when.is_none()
            && self.time.is_none()
            && self.stage.is_none()
            && self.shape.is_none()
            && self.stations.is_empty()
    }

    pub fn count_held_back(&self) {
        self.counts.held_back.fetch_add(1, Ordering::Relaxed);
    }

    pub fn count_error(&self, cause: &str, message: &Fields) {
        self.counts.errors.fetch_add(1, Ordering::Relaxed);
        let cause = quote(cause.as_bytes());
        self.counts.log.warn(&format!("route {:?}: {cause}; `waystation status` has the last example", self.name));
        *self.counts.last_error.lock() =
            Some(Example { cause, topic: message.topic.to_string(), payload: quote(&message.payload) });
    }

    pub fn status(&self, store: &Store) -> RouteStatus {
        let Counts { matched, held_back, errors, last_error, .. } = &self.counts;
        let [matched, held_back, errors] = [matched, held_back, errors].map(|count| count.load(Ordering::Relaxed));
        RouteStatus {
            name: self.name.clone(),
            filters: self.filters.clone(),
            from: self.from.clone(),
            to: [&self.uplinks[..], &self.stations].concat(),
            publish: self.publishes,
            priority: self.priority.unwrap_or_default().name().into(),
            matched,
            held_back,
            errors,
            last_error: last_error.lock().clone(),
            dead: store.queue(QueueKind::Dead, &dead_letter_owner(&self.name)).stats().held,
        }
    }
}
