//! The stateful part of a route: it holds messages back, or turns them into summaries and alarms.
//!
//! What must outlive a crash is saved under `route/NAME/…` in the journal record of the message that changed it. If
//! that record is refused, the change is undone, since the sender will try again.
//!
//! A stage's decision on a relayed message is saved as a [`Mark`] on that message's fate. If the local copy is lost and
//! the message is resent, the stage repeats the decision without changing its state.

mod alarm;
mod moment;
mod saved;
mod sensors;
mod summary;
mod thinning;
mod watch;

use std::{
    any::Any,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use base64::{Engine, prelude::BASE64_STANDARD as BASE64};
use parking_lot::Mutex;
use serde_json::Value as Json;
use waystation_store::{Change, Decision, Fields, Hints, Id, Mark};

pub use self::{
    alarm::{Alarm, Trigger},
    moment::Moment,
    saved::{Leftover, Saved, Sweeping},
    summary::Summary,
    thinning::{Deadband, Thinning},
    watch::{Clearing, RaisedAlarm},
};
use crate::{
    common::expr::Scope,
    engine::router::{Effects, RouteContext, Visit},
};

/// What a stage has saved, by its own keys.
type Pairs = Vec<(String, Vec<u8>)>;

pub enum Kind {
    Thinning(Thinning),
    Summary(Summary),
    Alarm(Alarm),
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

/// What time has made due. The changes that go with it are in its effects.
#[expect(clippy::large_enum_variant, reason = "it lives only for one tick")]
pub enum Due {
    Event(Event),
    Clearing(Clearing),
    Nothing,
}

/// Gives an alarm's last message the shape and the destinations of its route.
pub type Prepare<'a> = &'a dyn Fn(&Fields) -> Clearing;

/// A message, as a stage is given it.
pub struct Reading<'a> {
    pub scope: &'a Scope,
    pub context: &'a RouteContext<'a>,
    pub moment: Moment,
    /// The routes that have published it.
    pub chain: &'a [String],
    pub prepare: Prepare<'a>,
    /// With a stage's key, the message joins the window that takes it in, and its fate depends on that window's.
    pub stage: Option<u32>,
}

/// Counts the readings in a window that the store has neither taken nor refused yet.
#[derive(Clone, Default)]
struct Unsettled(Arc<AtomicUsize>);

impl Unsettled {
    /// Call it before adding the step that undoes the reading, which then runs first.
    fn add(&self, effects: &mut Effects) {
        struct Settles(Unsettled);
        impl Drop for Settles {
            fn drop(&mut self) {
                self.0.0.fetch_sub(1, Ordering::SeqCst);
            }
        }
        self.0.fetch_add(1, Ordering::SeqCst);
        let settles = Settles(self.clone());
        effects.undo.push(move || drop(settles));
    }

    fn is_none(&self) -> bool {
        self.0.load(Ordering::SeqCst) == 0
    }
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
        let word = match &kind {
            Kind::Thinning(_) => thinning::WORD,
            Kind::Summary(_) => summary::WORD,
            Kind::Alarm(alarm) if alarm.silence().is_some() => "silence",
            Kind::Alarm(_) => "alarm",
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
            Kind::Alarm(_) => Some(format!("alarms/{}/{{{{ topic }}}}", self.state.route)),
        }
    }

    /// The time after which all that it has taken in has had its effect.
    pub fn horizon(&self) -> Duration {
        match &self.kind {
            Kind::Summary(summary) => summary.every * 2,
            Kind::Alarm(alarm) => {
                alarm.silence().or(alarm.invalid).unwrap_or_default().max(alarm.delay)
                    + alarm.repeat.unwrap_or_default()
            }
            Kind::Thinning(_) => Duration::ZERO,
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
            Kind::Thinning(_) => thinning::restore(&self.state, saved, now),
            Kind::Summary(_) => summary::restore(&self.state, saved, now),
            Kind::Alarm(alarm) => alarm.restore(&self.state, saved, now),
        }
    }

    /// `node` stands in for the origin of a topic that was never heard.
    pub fn raised(&self, node: &str) -> Vec<RaisedAlarm> {
        if let Kind::Alarm(alarm) = &self.kind { alarm.raised(&self.state, node) } else { Vec::new() }
    }

    /// Has the next [`Self::due`] drop the alarms of the origins and topics that are meant, and returns how many.
    pub fn forget_sensors(&self, is_meant: impl Fn(&str, &str) -> bool) -> usize {
        if let Kind::Alarm(_) = self.kind { Alarm::forget(&self.state, is_meant) } else { 0 }
    }

    /// Runs the stage on a message. With `keeps`, a reading that a window takes in stays owed until the window's message
    /// is delivered.
    pub fn take(&self, mut reading: Reading<'_>, keeps: bool, effects: &mut Effects) -> Outcome {
        let Reading { scope, context, chain, .. } = reading;
        if let Some(mark) = self.mark_of(context, chain) {
            effects.marks.push(mark);
            return self.repeat(mark.decision, scope);
        }
        // Only relayed messages have a fate, and only a message published by a route can be a summary of them.
        let stage = (context.is_relayed || !chain.is_empty()).then(|| self.key(chain));
        let (noted, joined) = (effects.changes.len(), effects.joins.len());
        reading.stage = stage.filter(|_| keeps);
        let outcome = match &self.kind {
            Kind::Thinning(thinning) => Ok(thinning.take(&self.state, &reading, effects)),
            Kind::Summary(summary) => summary.take(&self.state, &reading, effects),
            Kind::Alarm(alarm) => alarm.take(&self.state, &reading, effects),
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
        match (decision, &self.kind) {
            (Decision::Passed, _) => Outcome::Passed(None),
            (Decision::Raised | Decision::Cleared, Kind::Alarm(alarm)) => {
                Outcome::Event(alarm.repeat(&self.state, scope, decision).into(), decision)
            }
            _ => Outcome::Held("an earlier copy of it was taken in".into()),
        }
    }

    pub fn due(&self, blank: &Fields, now: Duration, prepare: Prepare<'_>) -> Vec<(Due, Effects)> {
        match &self.kind {
            Kind::Thinning(thinning) => thinning.due(&self.state, blank, now),
            Kind::Summary(summary) => summary.due(&self.state, blank, now),
            Kind::Alarm(alarm) => alarm.due(&self.state, blank, now, prepare),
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

/// A message with the topic, origin and time of `about`.
fn event(about: &Fields, payload: &Json) -> Fields {
    let hints = Hints { qos: 1, utf8: true, content_type: Some("application/json".into()), ..Hints::default() };
    let mut event = Fields { payload: payload.to_string().into(), hints, ..about.clone() };
    if about.hints.has_note(Hints::OWN_TIME) {
        event.set_own_time(about.time);
    }
    event
}

/// A message as text, for saving inside JSON.
pub fn encode_message(message: &Fields) -> String {
    let mut bytes = Vec::new();
    message.encode(&mut bytes);
    BASE64.encode(bytes)
}

pub fn decode_message(text: &str) -> Option<Fields> {
    Fields::decode(&BASE64.decode(text).ok()?.into()).ok()
}
