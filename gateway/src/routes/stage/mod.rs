//! The part of a route that remembers: it holds messages back, or turns them into summaries and alarms.
//!
//! What must outlive a crash is saved under `route/NAME/…` in the journal record of the message that changed it. If
//! that record is refused, the change is undone, since the sender will try again.

mod alarm;
mod saved;
mod silence;
mod summary;
mod thinning;

use std::{any::Any, collections::HashMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use serde_json::Value as Json;
use waystation_adapters::{
    broker::{Effects, Passage},
    expr::Scope,
};
use waystation_store::{Change, Fields, Hints};

pub use self::{
    alarm::{Alarm, Trigger},
    saved::Saved,
    silence::Silence,
    summary::Summary,
    thinning::Thinning,
};

/// Topics that one route keeps track of.
const MAX_TOPICS: usize = 50_000;

/// What a stage has saved, by its own keys.
type Pairs = Vec<(String, Vec<u8>)>;

pub enum Kind {
    Thinning(Thinning),
    Summary(Summary),
    Alarm(Alarm),
    Silence(Silence),
}

pub struct Stage {
    kind: Kind,
    desk: Desk,
}

pub enum Outcome {
    /// The message goes on. With a cause, only because it could not be judged.
    Passed(Option<String>),
    Held(String),
    Failed(String),
    /// This goes on in its place.
    Event(Box<Fields>),
}

/// A summary or an alarm that time has made due. It has the topic that it is about.
pub struct Event {
    pub message: Fields,
    /// The routes that had published its last input, by which a loop is known across time.
    pub chain: Vec<String>,
}

/// One stage's memory, and its place on disk.
#[derive(Clone)]
struct Desk {
    route: Arc<str>,
    prefix: Arc<str>,
    memory: Arc<Mutex<Option<Box<dyn Any + Send>>>>,
}

impl Stage {
    pub fn new(route: &str, kind: Kind) -> Self {
        let word = match kind {
            Kind::Thinning(_) => "thinning",
            Kind::Summary(_) => summary::WORD,
            Kind::Alarm(_) => "alarm",
            Kind::Silence(_) => "silence",
        };
        let stage = Self {
            kind,
            desk: Desk { route: route.into(), prefix: saved::prefix(route, word).into(), memory: Arc::default() },
        };
        stage.forget(Duration::ZERO);
        stage
    }

    /// The topic of what it makes, as a template, unless the route sets another.
    pub fn default_topic(&self) -> Option<String> {
        match self.kind {
            Kind::Thinning(_) => None,
            Kind::Summary(_) => Some("{{ topic }}/summary".into()),
            Kind::Alarm(_) | Kind::Silence(_) => Some(format!("alarms/{}/{{{{ topic }}}}", self.desk.route)),
        }
    }

    /// The time after which all that it has taken in has had its effect.
    pub fn horizon(&self) -> Duration {
        match &self.kind {
            Kind::Summary(summary) => summary.every * 2,
            Kind::Silence(silence) => silence.after,
            Kind::Thinning(_) | Kind::Alarm(_) => Duration::ZERO,
        }
    }

    /// Starts with nothing remembered.
    pub fn forget(&self, now: Duration) {
        *self.desk.memory.lock() = None;
        self.restore(Vec::new(), now);
    }

    pub fn resume(&mut self, saved: Pairs, earlier: Option<&Self>, now: Duration) {
        match earlier.filter(|earlier| earlier.desk.prefix == self.desk.prefix) {
            Some(earlier) => {
                self.desk = earlier.desk.clone();
                self.restore(Vec::new(), now);
            }
            None => {
                *self.desk.memory.lock() = None;
                self.restore(saved, now);
            }
        }
    }

    fn restore(&self, saved: Pairs, now: Duration) {
        match &self.kind {
            Kind::Thinning(_) => {}
            Kind::Summary(_) => summary::restore(&self.desk, saved, now),
            Kind::Alarm(_) => alarm::restore(&self.desk, saved),
            Kind::Silence(silence) => silence.restore(&self.desk, saved, now),
        }
    }

    pub fn take(&self, scope: &Scope, passage: &Passage<'_>, chain: &[String], effects: &mut Effects) -> Outcome {
        let outcome = match &self.kind {
            Kind::Thinning(thinning) => Ok(thinning.take(&self.desk, scope, passage, effects)),
            Kind::Summary(summary) => summary.take(&self.desk, scope, passage.now, chain, effects),
            Kind::Alarm(alarm) => alarm.take(&self.desk, scope, passage, effects),
            Kind::Silence(silence) => silence.take(&self.desk, scope.message(), passage.now, effects),
        };
        outcome.unwrap_or_else(Outcome::Failed)
    }

    pub fn due(&self, blank: &Fields, now: Duration) -> Vec<(Event, Effects)> {
        match &self.kind {
            Kind::Summary(summary) => summary.due(&self.desk, blank, now),
            Kind::Silence(silence) => silence.due(&self.desk, blank, now),
            Kind::Thinning(_) | Kind::Alarm(_) => Vec::new(),
        }
    }
}

impl Desk {
    /// Each kind of stage has its own type of memory.
    fn with<M: Any + Send + Default, T>(&self, work: impl FnOnce(&mut M) -> T) -> T {
        let mut memory = self.memory.lock();
        let mut own = memory.take().and_then(|any| any.downcast::<M>().ok()).unwrap_or_default();
        let result = work(&mut own);
        *memory = Some(own);
        result
    }

    fn undo<M: Any + Send + Default>(&self, effects: &mut Effects, step: impl FnOnce(&mut M) + Send + 'static) {
        let desk = self.clone();
        effects.undo.push(move || desk.with(step));
    }

    /// With no value, the key is removed.
    fn save(&self, effects: &mut Effects, key: &str, value: Option<Vec<u8>>) {
        let key = [&self.prefix, key].concat().into_bytes();
        effects.changes.push(match value {
            Some(value) => Change::Put { key, value },
            None => Change::Delete { key },
        });
    }
}

/// Two stations may use the same topic, and are not one sensor.
fn sensor(message: &Fields) -> String {
    format!("{}\n{}", message.origin, message.topic)
}

/// A message's time in milliseconds. Our own are timed by a clock that cannot be set.
fn moment(message: &Fields, passage: &Passage<'_>) -> i64 {
    if passage.is_relayed { message.time } else { passage.now.as_millis() as i64 }
}

fn has_room<T>(known: &HashMap<String, T>, key: &str) -> Result<(), String> {
    (known.len() < MAX_TOPICS || known.contains_key(key)).then_some(()).ok_or_else(too_many)
}

fn too_many() -> String {
    format!("it keeps track of {MAX_TOPICS} topics already; narrow its match")
}

/// A message with the topic, origin and time of `about`.
fn event(about: &Fields, payload: &Json) -> Fields {
    let hints = Hints { qos: 1, utf8: true, content_type: Some("application/json".into()), ..Hints::default() };
    Fields { payload: payload.to_string().into(), hints, ..about.clone() }
}
