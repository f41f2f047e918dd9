//! The stateful part of a route: it holds messages back, or turns them into summaries and alarms.
//!
//! What must outlive a crash is saved under `route/NAME/…` in the journal record of the message that changed it. If
//! that record is refused, the change is undone, since the sender will try again.
//!
//! A stage's decision on a relayed message is saved as a [`Mark`] on that message's fate. If the local copy is lost and
//! the message is resent, the stage repeats the decision without changing its state.

mod alarm;
mod saved;
mod silence;
mod summary;
mod thinning;

use std::{any::Any, collections::HashMap, sync::Arc, time::Duration};

use crate::{
    common::expr::Scope,
    engine::router::{Effects, RouteContext, Visit},
};
use parking_lot::Mutex;
use serde_json::Value as Json;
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
    state: StageState,
    /// Identifies this stage in the marks of messages that no route published.
    key: u32,
}

pub enum Outcome {
    /// The message continues. A cause means that it passed only because it could not be evaluated.
    Passed(Option<String>),
    Held(String),
    Failed(String),
    /// An event that raises or clears an alarm continues in place of the message.
    Event(Box<Fields>, Decision),
}

/// A summary or an alarm that time has made due. It has the topic that it is about.
pub struct Event {
    pub message: Fields,
    /// The routes that published the last input, used to detect loops that span timers.
    pub chain: Vec<String>,
}

/// One stage's memory, and its place on disk.
#[derive(Clone)]
struct StageState {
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
            state: StageState {
                route: route.into(),
                prefix: saved::prefix(route, word).into(),
                memory: Arc::default(),
            },
        };
        stage.forget(Duration::ZERO);
        stage
    }

    /// The topic of what it makes, as a template, unless the route sets another.
    pub fn default_topic(&self) -> Option<String> {
        match self.kind {
            Kind::Thinning(_) => None,
            Kind::Summary(_) => Some("{{ topic }}/summary".into()),
            Kind::Alarm(_) | Kind::Silence(_) => Some(format!("alarms/{}/{{{{ topic }}}}", self.state.route)),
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
        *self.state.memory.lock() = None;
        self.restore(Vec::new(), now);
    }

    pub fn resume(&mut self, saved: Pairs, earlier: Option<&Self>, now: Duration) {
        match earlier.filter(|earlier| earlier.state.prefix == self.state.prefix) {
            Some(earlier) => {
                self.state = earlier.state.clone();
                self.restore(Vec::new(), now);
            }
            None => {
                *self.state.memory.lock() = None;
                self.restore(saved, now);
            }
        }
    }

    fn restore(&self, saved: Pairs, now: Duration) {
        match &self.kind {
            Kind::Thinning(_) => {}
            Kind::Summary(_) => summary::restore(&self.state, saved, now),
            Kind::Alarm(_) => alarm::restore(&self.state, saved),
            Kind::Silence(silence) => silence.restore(&self.state, saved, now),
        }
    }

    /// Runs the stage on a message. With `keeps`, a reading counted in a summary stays owed until the summary is
    /// delivered.
    pub fn take(
        &self,
        scope: &Scope,
        context: &RouteContext<'_>,
        chain: &[String],
        keeps: bool,
        effects: &mut Effects,
    ) -> Outcome {
        if let Some(mark) = self.mark_of(context, chain) {
            effects.marks.push(mark);
            return self.repeat(mark.decision, scope);
        }
        // Only relayed messages have a fate, and only a message published by a route can be a summary of them.
        let stage = (context.is_relayed || !chain.is_empty()).then(|| self.key(chain));
        let (noted, joined) = (effects.changes.len(), effects.joins.len());
        let outcome = match &self.kind {
            Kind::Thinning(thinning) => Ok(thinning.take(&self.state, scope, context, effects)),
            Kind::Summary(summary) => {
                summary.take(&self.state, scope, context.now, chain, stage.filter(|_| keeps), effects)
            }
            Kind::Alarm(alarm) => alarm.take(&self.state, scope, context, effects),
            Kind::Silence(silence) => silence.take(&self.state, scope.message(), context.now, effects),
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
    pub fn has_seen(&self, context: &RouteContext<'_>, chain: &[String]) -> bool {
        self.mark_of(context, chain).is_some()
    }

    fn mark_of(&self, context: &RouteContext<'_>, chain: &[String]) -> Option<Mark> {
        let Visit::Again(marks) = context.visit else { return None };
        let stage = self.key(chain);
        marks.iter().find(|mark| mark.stage == stage).copied()
    }

    /// Identifies the stage together with the chain of routes before it. Like the saved state, it uses the route's
    /// name.
    fn key(&self, chain: &[String]) -> u32 {
        if chain.is_empty() { self.key } else { Id::of_foreign(&self.state.prefix, &chain.join("\n")).run as u32 }
    }

    fn repeat(&self, decision: Decision, scope: &Scope) -> Outcome {
        let event = match (decision, &self.kind) {
            (Decision::Passed, _) => return Outcome::Passed(None),
            (Decision::Raised | Decision::Cleared, Kind::Alarm(alarm)) => alarm.repeat(&self.state, scope, decision),
            (Decision::Cleared, Kind::Silence(_)) => Ok(silence::repeat(&self.state, scope.message())),
            _ => return Outcome::Held("an earlier copy of it was taken in".into()),
        };
        event.map_or_else(Outcome::Failed, |event| Outcome::Event(event.into(), decision))
    }

    pub fn due(&self, blank: &Fields, now: Duration) -> Vec<(Event, Effects)> {
        match &self.kind {
            Kind::Summary(summary) => summary.due(&self.state, blank, now),
            Kind::Silence(silence) => silence.due(&self.state, blank, now),
            Kind::Thinning(_) | Kind::Alarm(_) => Vec::new(),
        }
    }
}

impl StageState {
    /// Each kind of stage has its own type of memory.
    fn with<M: Any + Send + Default, T>(&self, work: impl FnOnce(&mut M) -> T) -> T {
        let mut memory = self.memory.lock();
        let mut own = memory.take().and_then(|any| any.downcast::<M>().ok()).unwrap_or_default();
        let result = work(&mut own);
        *memory = Some(own);
        result
    }

    fn undo<M: Any + Send + Default>(&self, effects: &mut Effects, step: impl FnOnce(&mut M) + Send + 'static) {
        let state = self.clone();
        effects.undo.push(move || state.with(step));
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

/// A message's time in milliseconds. Local messages use the store's monotonic clock.
fn moment(message: &Fields, context: &RouteContext<'_>) -> i64 {
    if context.is_relayed { message.time } else { context.now.as_millis() as i64 }
}

fn has_room<T>(known: &HashMap<String, T>, key: &str) -> Result<(), String> {
    (known.len() < MAX_TOPICS || known.contains_key(key)).then_some(()).ok_or_else(too_many)
}

fn too_many() -> String {
    format!("it keeps track of {MAX_TOPICS} topics already; narrow its match")
}

/// The payload of an alarm's message, to which each kind adds its own members.
fn alarm_payload(state: &StageState, about: &Fields, decision: Decision) -> Json {
    let word = if decision == Decision::Raised { "raised" } else { "cleared" };
    serde_json::json!({ "alarm": &*state.route, "state": word, "topic": &*about.topic })
}

/// A message with the topic, origin and time of `about`.
fn event(about: &Fields, payload: &Json) -> Fields {
    let hints = Hints { qos: 1, utf8: true, content_type: Some("application/json".into()), ..Hints::default() };
    Fields { payload: payload.to_string().into(), hints, ..about.clone() }
}
