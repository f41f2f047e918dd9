//! Alarms on a value, on a condition, on readings that are unusable, and on silence.
//!
//! A reading or a timer changes a copy of the sensor's [`Watch`], and `conclude` saves the copy and makes the message.

use std::time::Duration;

use serde_json::Value as Json;
use waystation_store::{Decision, Fields};

use super::{
    Due, Event, Outcome, Pairs, Prepare, Reading, StageState, event,
    sensors::{Sensors, key_of},
    watch::{RaisedAlarm, Shown, Spell, Watch},
};
use crate::{
    common::{
        envelope::format_time,
        expr::{Expression, Scope},
        topic,
    },
    engine::router::Effects,
};

/// An old reading raises no silence alarm before this, since the rest of its backlog is on its way.
const GRACE: Duration = Duration::from_secs(5);

pub struct Alarm {
    /// `None` for a condition or a silence that reports no value.
    pub value: Option<Expression>,
    pub trigger: Trigger,
    /// 1 if high values or a rise raise it, and -1 if low values or a drop do.
    pub sign: f64,
    /// How long the trigger must hold.
    pub delay: Duration,
    pub repeat: Option<Duration>,
    /// How long readings may have no usable value.
    pub invalid: Option<Duration>,
    /// The route's filters.
    pub filters: Vec<String>,
}

pub enum Trigger {
    /// It is raised beyond the first, and cleared once it is back at the second.
    Threshold {
        raise: f64,
        clear: f64,
    },
    /// It is raised by this much of a change, and cleared once the window holds less than half of that.
    Change {
        by: f64,
        within: Duration,
    },
    When(Expression),
    /// A filter without wildcards is watched even before its first message.
    Silence(Duration),
    /// Only `invalid` raises it.
    None,
}

#[derive(Default)]
struct Memory {
    sensors: Sensors<Watch>,
    /// No watch needs [`Alarm::due`] before this.
    next: Duration,
}

/// A watch after a reading or a timer, with what its message has beside the usual members.
struct Changed {
    watch: Watch,
    extra: Option<(&'static str, Json)>,
    is_reminder: bool,
}

fn millis(time: Duration) -> i64 {
    time.as_millis() as i64
}

impl Alarm {
    pub fn silence(&self) -> Option<Duration> {
        if let Trigger::Silence(after) = self.trigger { Some(after) } else { None }
    }

    /// Times of silence are not saved, so each topic has its full time anew after a start.
    pub(super) fn restore(&self, state: &StageState, saved: Pairs, now: Duration) {
        let heard = (millis(now), now + self.silence().unwrap_or_default());
        state.with(|Memory { sensors, next }: &mut Memory| {
            saved
                .iter()
                .for_each(|(key, saved)| drop(sensors.set(key, Some(Watch { heard, ..Watch::read(key, saved) }), now)));
            for named in self.filters.iter().filter(|filter| self.silence().is_some() && !topic::has_wildcard(filter)) {
                if sensors.iter().all(|(_, watch)| watch.topic != *named) {
                    sensors.set(named, Some(Watch { topic: named.clone(), heard, ..Watch::default() }), now);
                }
            }
            *next = Duration::ZERO;
        });
    }

    pub(super) fn raised(&self, state: &StageState, node: &str) -> Vec<RaisedAlarm> {
        let listed = |watch: &Watch| watch.listed(&state.route, node, self.silence().is_some());
        state.with(|memory: &mut Memory| memory.sensors.iter().filter_map(|(_, watch)| listed(watch)).collect())
    }

    /// Marks sensors for [`Self::due`] to drop, and returns how many.
    pub(super) fn forget(state: &StageState, is_meant: impl Fn(&str, &str) -> bool) -> usize {
        state.with(|Memory { sensors, next }: &mut Memory| {
            *next = Duration::ZERO;
            let meant = sensors.iter_mut().filter(|watch| !watch.is_dormant && is_meant(&watch.origin, &watch.topic));
            meant.map(|watch| watch.is_forgotten = true).count()
        })
    }

    /// A reading's value, and whether `when` holds for it.
    fn read(&self, scope: &Scope) -> Result<(Option<f64>, bool), String> {
        let value = self.value.as_ref().map(|value| value.number(scope)).transpose();
        let value = value.map_err(|cause| format!("alarm.value: {cause}"))?;
        let Trigger::When(condition) = &self.trigger else { return Ok((value, false)) };
        Ok((value, condition.eval(scope).map_err(|cause| format!("alarm.when: {cause}"))?.is_true()))
    }

    /// Rebuilds the message that an earlier copy of this reading caused, without `change` or `silent_s`.
    pub(super) fn repeat(&self, state: &StageState, scope: &Scope, decision: Decision) -> Fields {
        let (value, shown) = match (self.read(scope), decision) {
            (Ok((value, _)), Decision::Raised) => (value, Shown::Raised),
            (Ok((value, _)), _) => (value, Shown::Clear),
            (Err(_), _) => (None, Shown::Invalid),
        };
        let watch = Watch { topic: scope.message().topic.to_string(), value, ..Watch::default() };
        event(scope.message(), &watch.payload(&state.route, shown))
    }

    pub(super) fn take(
        &self,
        state: &StageState,
        reading: &Reading<'_>,
        effects: &mut Effects,
    ) -> Result<Outcome, String> {
        let (message, now) = (reading.scope.message(), reading.context.now);
        let (key, read) = (key_of(message), self.read(reading.scope));
        if let (Err(cause), None) = (&read, self.invalid) {
            return Err(cause.clone());
        }
        state.with(|memory: &mut Memory| {
            let is_idle = |watch: &Watch| watch.shown() == Shown::Clear;
            memory.sensors.make_room(&key, is_idle, now)?.iter().for_each(|gone| state.save(effects, gone, None));
            let unheard =
                memory.sensors.get(&message.topic).filter(|watch| watch.origin.is_empty() && self.silence().is_some());
            let known = memory.sensors.get(&key).filter(|watch| !watch.topic.is_empty());
            let (is_new, adopts) = (known.is_none(), known.is_none() && unheard.is_some());
            let before = known.or(unheard).cloned().unwrap_or_default();
            if reading.moment.is_late(before.state.latest) {
                return Ok(Outcome::Held("it is older than a reading that was judged".into()));
            }
            let mut watch = before.clone();
            if is_new {
                (watch.origin, watch.topic) = (message.origin.to_string(), message.topic.to_string());
            }
            (watch.is_local, watch.is_forgotten, watch.is_dormant) = (!reading.context.is_relayed, false, false);
            watch.state.latest = reading.moment.place.or(watch.state.latest);
            let extra = match self.silence() {
                Some(after) => Some(hear(&mut watch, after, reading)),
                None => self.judge(&mut watch, read.ok(), reading),
            };
            if adopts {
                self.store(state, memory, &message.topic, None, now, effects);
            }
            let must_save = before.is_dormant || (is_new && self.silence().is_some());
            let changed = Changed { watch, extra, is_reminder: false };
            let made = self.conclude(
                state,
                memory,
                (&key, &before, must_save),
                changed,
                (message, now, reading.prepare),
                effects,
            );
            Ok(match made {
                Some((event, decision)) => Outcome::Event(event.into(), decision),
                None if self.silence().is_some() => Outcome::Held("its topic is heard".into()),
                None if before.shown() == Shown::Clear => Outcome::Held("the alarm stays clear".into()),
                None => Outcome::Held("the alarm stays raised".into()),
            })
        })
    }

    /// Applies a reading, which has no `usable` part if it is invalid.
    fn judge(
        &self,
        watch: &mut Watch,
        usable: Option<(Option<f64>, bool)>,
        reading: &Reading<'_>,
    ) -> Option<(&'static str, Json)> {
        let (moment, now) = (&reading.moment, reading.context.now);
        let Some((value, holds)) = usable else {
            let length = self.invalid.unwrap_or_default();
            watch.state.is_invalid =
                watch.state.is_invalid || Spell::lasts(&mut watch.state.unusable, length, moment, now);
            return None;
        };
        (watch.value, watch.state.is_invalid, watch.state.unusable) = (value, false, None);
        let (signed, was_raised, mut change) = (self.sign * value.unwrap_or_default(), watch.state.is_raised, None);
        let is_beyond = match self.trigger {
            Trigger::Threshold { raise, clear } => signed > self.sign * if was_raised { clear } else { raise },
            Trigger::Change { by, within } => {
                *change.insert(watch.rise(signed, moment.at, within)) >= by * if was_raised { 0.5 } else { 1.0 - 1e-9 }
            }
            Trigger::When(_) | Trigger::Silence(_) | Trigger::None => holds,
        };
        watch.state.beyond.take_if(|_| !is_beyond);
        watch.state.is_raised =
            is_beyond && (was_raised || Spell::lasts(&mut watch.state.beyond, self.delay, moment, now));
        change.map(|change| ("change", ((self.sign * change * 1e6).round() / 1e6 + 0.0).into()))
    }

    /// When a timer of this watch runs out.
    fn next_timer(&self, watch: &Watch) -> Option<Duration> {
        let is_shown = watch.shown() != Shown::Clear;
        let spells = [watch.state.beyond, watch.state.unusable].map(|spell| spell?.due);
        let silence = self.silence().filter(|_| !is_shown && !watch.is_dormant && !watch.topic.is_empty());
        let reminder = self.repeat.filter(|_| is_shown).map(|every| watch.sent + every);
        spells.into_iter().chain([silence.map(|_| watch.heard.1), reminder]).flatten().min()
    }

    pub(super) fn due(
        &self,
        state: &StageState,
        blank: &Fields,
        now: Duration,
        prepare: Prepare<'_>,
    ) -> Vec<(Due, Effects)> {
        state.with(|memory: &mut Memory| {
            if now < memory.next {
                return Vec::new();
            }
            let is_retired = |watch: &Watch| {
                watch.is_forgotten
                    || (watch.is_local && *watch.origin != *blank.origin)
                    || !self.filters.iter().any(|filter| topic::matches(filter, &watch.topic))
            };
            let is_due = |watch: &Watch| self.next_timer(watch).is_some_and(|due| due <= now);
            let due = memory.sensors.iter().filter(|(_, watch)| is_retired(watch) || is_due(watch));
            let mut due: Vec<(String, Watch)> = due.map(|(key, watch)| (key.clone(), watch.clone())).collect();
            due.sort_by(|one, other| one.0.cmp(&other.0));
            let run = |(key, before): (String, Watch)| {
                let (mut effects, about) = (Effects::default(), before.about(blank));
                if is_retired(&before) {
                    let keeps = before.is_forgotten && self.silence().is_some() && self.filters.contains(&before.topic);
                    let dormant = keeps.then(|| Watch {
                        topic: before.topic.clone(),
                        origin: before.origin.clone(),
                        is_dormant: true,
                        ..Watch::default()
                    });
                    self.store(state, memory, &key, dormant, now, &mut effects);
                    let clearing =
                        (before.shown() != Shown::Clear).then(|| prepare(&ending(&state.route, &before, &about)));
                    return (before.clearing.or(clearing).map_or(Due::Nothing, Due::Clearing), effects);
                }
                let changed = self.run_timers(&before, now);
                let made =
                    self.conclude(state, memory, (&key, &before, true), changed, (&about, now, prepare), &mut effects);
                (made.map_or(Due::Nothing, |(message, _)| Due::Event(Event { message, chain: Vec::new() })), effects)
            };
            let all = due.into_iter().map(run).collect();
            memory.next =
                memory.sensors.iter().filter_map(|(_, watch)| self.next_timer(watch)).min().unwrap_or(Duration::MAX);
            all
        })
    }

    fn run_timers(&self, before: &Watch, now: Duration) -> Changed {
        let (mut watch, is_over) = (before.clone(), |spell: &mut Spell| spell.due.is_some_and(|due| due <= now));
        watch.state.is_raised |= watch.state.beyond.take_if(is_over).is_some() || self.silence().is_some();
        watch.state.is_invalid |= watch.state.unusable.take_if(is_over).is_some();
        let is_reminder = watch.shown() == before.shown() && self.repeat.is_some_and(|every| watch.sent + every <= now);
        Changed { extra: self.silence().map(|_| silent_for(&watch, now)), is_reminder, watch }
    }

    /// Puts a changed watch in place of `before`, and returns the message if the far end must be told.
    fn conclude(
        &self,
        state: &StageState,
        memory: &mut Memory,
        (key, before, must_save): (&str, &Watch, bool),
        Changed { mut watch, extra, is_reminder }: Changed,
        (about, now, prepare): (&Fields, Duration, Prepare<'_>),
        effects: &mut Effects,
    ) -> Option<(Fields, Decision)> {
        let shown = watch.shown();
        let made = (shown != before.shown() || is_reminder).then(|| {
            if before.shown() == Shown::Clear {
                watch.since = about.time;
            }
            watch.sent = now;
            watch.clearing = (shown != Shown::Clear).then(|| prepare(&ending(&state.route, &watch, about)));
            let mut payload = watch.payload(&state.route, shown);
            let since = is_reminder.then(|| ("since", format_time(watch.since).into()));
            extra.into_iter().chain(since).for_each(|(name, value)| payload[name] = value);
            (event(about, &payload), if shown == Shown::Clear { Decision::Cleared } else { Decision::Raised })
        });
        memory.next = memory.next.min(self.next_timer(&watch).unwrap_or(Duration::MAX));
        if must_save || made.is_some() || watch.state != before.state {
            self.store(state, memory, key, Some(watch), now, effects);
        } else {
            memory.sensors.set(key, Some(watch), now);
        }
        made
    }

    fn store(
        &self,
        state: &StageState,
        memory: &mut Memory,
        key: &str,
        watch: Option<Watch>,
        now: Duration,
        effects: &mut Effects,
    ) {
        let is_worth_saving = |watch: &&Watch| self.silence().is_some() || watch.state != Default::default();
        state.save(
            effects,
            key,
            watch.as_ref().filter(is_worth_saving).and_then(|watch| serde_json::to_vec(watch).ok()),
        );
        let before = memory.sensors.set(key, watch, now);
        state.undo(effects, move |memory: &mut Memory| {
            memory.next = Duration::ZERO;
            memory.sensors.roll_back(before);
        });
    }
}

fn silent_for(watch: &Watch, now: Duration) -> (&'static str, Json) {
    ("silent_s", ((millis(now) - watch.heard.0).max(0) / 1000).into())
}

/// Applies a reading to a silence alarm. One that is itself older than the time allowed clears nothing.
fn hear(watch: &mut Watch, after: Duration, reading: &Reading<'_>) -> (&'static str, Json) {
    let (now, age) = (reading.context.now, reading.moment.age);
    let silent = silent_for(watch, now);
    watch.heard = (millis(now) - millis(age), now + after.saturating_sub(age).max(GRACE.min(after)));
    watch.state.is_raised &= age >= after;
    silent
}

/// The message that clears an alarm whose state is dropped.
pub(super) fn ending(route: &str, watch: &Watch, about: &Fields) -> Fields {
    let mut payload = watch.payload(route, Shown::Clear);
    payload["cause"] = "removed".into();
    event(about, &payload)
}
