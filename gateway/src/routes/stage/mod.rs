//! The part of a route that remembers: it holds messages back, or turns them into summaries and alarms.
//!
//! What must outlive a crash is saved under `route/NAME/…` in the journal record of the message that changed it. If
//! that record is refused, the change is undone, since the sender will try again.
//!
//! What a stage does with a relayed message is a [`Mark`] on that message's fate. If its copy here is lost and it comes
//! again, the stage does the same again and leaves its memory alone.

mod alarm;
mod saved;
mod silence;
mod summary;
mod thinning;

use std::{any::Any, collections::HashMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use serde_json::Value as Json;
use waystation_adapters::{
    broker::{Effects, Passage, Visit},
    expr::Scope,
};
use waystation_store::{Change, Decision, Fields, Hints, Id, Mark};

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
    /// In the marks of messages that no route has published.
    key: u32,
}

pub enum Outcome {
    /// The message goes on. With a cause, only because it could not be judged.
    Passed(Option<String>),
    Held(String),
    Failed(String),
    /// This goes on in its place, and says that an alarm is raised or cleared.
    Event(Box<Fields>, Decision),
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
            key: Id::of_foreign(word, route).run as u32,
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

    /// A summary that `keeps` its readings is owed for them.
    pub fn take(
        &self,
        scope: &Scope,
        passage: &Passage<'_>,
        chain: &[String],
        keeps: bool,
        effects: &mut Effects,
    ) -> Outcome {
        if let Some(mark) = self.mark_of(passage, chain) {
            effects.marks.push(mark);
            return self.repeat(mark.decision, scope);
        }
        // Only a relayed message has a fate, and only what a route has published can be a summary of such.
        let stage = (passage.is_relayed || !chain.is_empty()).then(|| self.key(chain));
        let (noted, joined) = (effects.changes.len(), effects.joins.len());
        let outcome = match &self.kind {
            Kind::Thinning(thinning) => Ok(thinning.take(&self.desk, scope, passage, effects)),
            Kind::Summary(summary) => {
                summary.take(&self.desk, scope, passage.now, chain, stage.filter(|_| keeps), effects)
            }
            Kind::Alarm(alarm) => alarm.take(&self.desk, scope, passage, effects),
            Kind::Silence(silence) => silence.take(&self.desk, scope.message(), passage.now, effects),
        };
        let outcome = outcome.unwrap_or_else(Outcome::Failed);
        let decision = match &outcome {
            _ if effects.joins.len() > joined => Some(Decision::Counted),
            Outcome::Passed(_) => Some(Decision::Passed),
            Outcome::Held(_) => Some(Decision::HeldBack),
            Outcome::Failed(_) => (effects.changes.len() > noted).then_some(Decision::HeldBack),
            Outcome::Event(_, decision) => Some(*decision),
        };
        effects.marks.extend(stage.zip(decision).map(|(stage, decision)| Mark { stage, decision }));
        outcome
    }

    /// Whether it has had an earlier copy of this message.
    pub fn has_seen(&self, passage: &Passage<'_>, chain: &[String]) -> bool {
        self.mark_of(passage, chain).is_some()
    }

    fn mark_of(&self, passage: &Passage<'_>, chain: &[String]) -> Option<Mark> {
        let Visit::Again(marks) = passage.visit else { return None };
        let stage = self.key(chain);
        marks.iter().find(|mark| mark.stage == stage).copied()
    }

    /// Tells it from other stages, and from itself behind other routes. Like its memory, it goes by the route's name.
    fn key(&self, chain: &[String]) -> u32 {
        if chain.is_empty() { self.key } else { Id::of_foreign(&self.desk.prefix, &chain.join("\n")).run as u32 }
    }

    fn repeat(&self, decision: Decision, scope: &Scope) -> Outcome {
        let event = match (decision, &self.kind) {
            (Decision::Passed, _) => return Outcome::Passed(None),
            (Decision::Raised | Decision::Cleared, Kind::Alarm(alarm)) => alarm.repeat(&self.desk, scope, decision),
            (Decision::Cleared, Kind::Silence(_)) => Ok(silence::repeat(&self.desk, scope.message())),
            _ => return Outcome::Held("an earlier copy of it was taken in".into()),
        };
        event.map_or_else(Outcome::Failed, |event| Outcome::Event(event.into(), decision))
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

/// The payload of an alarm's message, to which each kind adds its own members.
fn alarm_payload(desk: &Desk, about: &Fields, decision: Decision) -> Json {
    let state = if decision == Decision::Raised { "raised" } else { "cleared" };
    serde_json::json!({ "alarm": &*desk.route, "state": state, "topic": &*about.topic })
}

/// A message with the topic, origin and time of `about`.
fn event(about: &Fields, payload: &Json) -> Fields {
    let hints = Hints { qos: 1, utf8: true, content_type: Some("application/json".into()), ..Hints::default() };
    Fields { payload: payload.to_string().into(), hints, ..about.clone() }
}
