//! `on_change`, `at_most_every` and `send_last`.
//!
//! The messages that `send_last` holds in one interval join a window, as a summary's readings do. So their senders get
//! no receipt until the last of them is delivered.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use waystation_store::{Fields, Id, Join, wire::Reader};

use super::{
    Due, Event, Outcome, Pairs, Reading, StageState, Unsettled, decode_message, encode_message,
    moment::{Moment, Place},
    sensors::{Sensors, key_of},
};
use crate::{
    common::expr::{Expression, Scope, as_number},
    engine::router::{Effects, Visit},
};

pub(super) const WORD: &str = "thinning";

#[derive(Default)]
pub struct Thinning {
    pub on_change: bool,
    /// What is compared. With none, the payload's bytes.
    pub values: Vec<Expression>,
    pub deadband: Option<Deadband>,
    pub heartbeat: Option<Duration>,
    pub at_most_every: Option<Duration>,
    pub send_last: bool,
    /// Otherwise each topic's first message after a start passes.
    pub is_saved: bool,
}

#[derive(Debug, Clone, Copy)]
pub enum Deadband {
    Absolute(f64),
    /// A fraction of the last value sent.
    Relative(f64),
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
enum Value {
    Number(f64),
    Digest(u64),
}

/// A message's values, and its [`Moment::at`].
type Mark = (Vec<Value>, i64);

#[derive(Clone, Default, Serialize, Deserialize)]
struct Sensor {
    sent: Option<Mark>,
    latest: Option<Place>,
    /// Late readings are thinned among themselves.
    #[serde(skip)]
    sent_late: Option<Mark>,
    interval: Option<Interval>,
    #[serde(skip)]
    unsettled: Unsettled,
}

/// What `send_last` has held since a message was last sent.
#[derive(Clone, Serialize, Deserialize)]
struct Interval {
    window: u64,
    /// On the store's clock.
    ends: Duration,
    /// The message to send then, and the mark that it leaves. `None` if nothing needs to be.
    last: Option<(String, Mark)>,
    chain: Vec<String>,
}

#[derive(Default)]
struct Memory {
    sensors: Sensors<Sensor>,
    /// No interval ends before this.
    next: Duration,
}

/// It is saved, so it must be the same in every release.
fn digest(bytes: &[u8]) -> Value {
    let hash = ring::digest::digest(&ring::digest::SHA256, bytes);
    Value::Digest(Reader(hash.as_ref()).fixed().unwrap_or_default())
}

pub(super) fn restore(state: &StageState, saved: Pairs, now: Duration) {
    state.with(|memory: &mut Memory| {
        saved.iter().for_each(|(key, json)| drop(memory.sensors.set(key, serde_json::from_slice(json).ok(), now)));
        memory.next = Duration::ZERO;
    });
}

/// The window of a saved sensor's open interval, and the message that it holds.
pub(super) fn of_saved(json: &[u8]) -> Option<(u64, Option<Fields>)> {
    let Interval { window, last, .. } = serde_json::from_slice::<Sensor>(json).ok()?.interval?;
    // It was saved before it had an id.
    let with_id = |message| Fields { id: Id { run: window, counter: 1 }, ..message };
    Some((window, last.and_then(|(message, _)| decode_message(&message)).map(with_id)))
}

impl Thinning {
    fn read(&self, scope: &Scope) -> Result<Vec<Value>, String> {
        let read = |value: &Expression| match self.deadband {
            Some(_) => value.number(scope).map(Value::Number),
            None => value
                .eval(scope)
                .map(|own| as_number(&own).map_or_else(|| digest(own.to_string().as_bytes()), Value::Number)),
        };
        match self.values.is_empty() {
            true if self.on_change => Ok(vec![digest(&scope.message().payload)]),
            _ => self.values.iter().map(read).collect(),
        }
    }

    /// A message that cannot be evaluated passes: thinning saves bandwidth, and must not hide a broken sensor.
    pub(super) fn take(&self, state: &StageState, reading: &Reading<'_>, effects: &mut Effects) -> Outcome {
        let (message, moment, now) = (reading.scope.message(), &reading.moment, reading.context.now);
        // Its first copy may have been an interval's last, which was then lost. That is still remembered as sent.
        if self.send_last && matches!(reading.context.visit, Visit::Again(_)) {
            return Outcome::Passed(None);
        }
        let (key, read) = (key_of(message), self.read(reading.scope));
        let fault = read.as_ref().err().map(|cause| format!("on_change.value: {cause}"));
        let values = read.unwrap_or_else(|_| vec![digest(&message.payload)]);
        state.with(|memory: &mut Memory| {
            match memory.sensors.make_room(&key, |sensor| sensor.interval.is_none(), now) {
                Ok(gone) => gone.iter().filter(|_| self.is_saved).for_each(|gone| state.save(effects, gone, None)),
                Err(cause) => return Outcome::Passed(Some(cause)),
            }
            let mut sensor = memory.sensors.get(&key).cloned().unwrap_or_default();
            let is_late = moment.is_late(sensor.latest);
            let sent = if is_late { &mut sensor.sent_late } else { &mut sensor.sent };
            let is_same = sent.as_ref().is_some_and(|sent| self.is_same(sent, &values, moment));
            let wait =
                self.at_most_every.zip(sent.as_ref()).map(|(every, (_, at))| every.saturating_sub(moment.since(*at)));
            // The deletion of a retained message is never followed by one that makes up for it.
            let is_deletion = message.hints.retain && message.payload.is_empty();
            let wait = wait.filter(|wait| !wait.is_zero() && !is_deletion);
            let outcome = match wait {
                Some(_) => Outcome::Held("one has gone within at_most_every".into()),
                None if is_same => Outcome::Held("it has not changed enough".into()),
                None => Outcome::Passed(fault),
            };
            let passes = matches!(outcome, Outcome::Passed(_));
            if passes {
                *sent = Some((values.clone(), moment.at));
            }
            let had_interval = sensor.interval.is_some();
            if !is_late {
                sensor.latest = moment.place.or(sensor.latest);
                sensor.interval.iter_mut().for_each(|interval| interval.last = None);
                if let Some(wait) = wait.filter(|_| self.send_last && !is_same) {
                    let window = sensor.interval.as_ref().map_or_else(|| fastrand::u64(..), |open| open.window);
                    let last =
                        Some((encode_message(message), (values, moment.at.saturating_add(wait.as_millis() as i64))));
                    sensor.interval = Some(Interval { window, ends: now + wait, last, chain: reading.chain.into() });
                    sensor.unsettled.add(effects);
                    effects.joins.extend(reading.stage.map(|stage| Join { window, stage }));
                    memory.next = memory.next.min(now + wait);
                }
            }
            if passes || had_interval || sensor.interval.is_some() {
                self.store(state, memory, &key, sensor, now, effects);
            } else {
                memory.sensors.set(&key, Some(sensor), now);
            }
            outcome
        })
    }

    fn is_same(&self, (last, at): &Mark, values: &[Value], moment: &Moment) -> bool {
        let is_close = |(last, value): (&Value, &Value)| match (*last, *value, self.deadband) {
            (Value::Number(last), Value::Number(number), Some(deadband)) if last != number => {
                let band = match deadband {
                    Deadband::Absolute(band) => band,
                    Deadband::Relative(fraction) => fraction * last.abs(),
                };
                // The allowance is for decimal fractions: 20.3 less 20.1 is a little under 0.2.
                (number - last).abs() < band * (1.0 - 1e-9)
            }
            _ => last == value,
        };
        let is_fresh = self.heartbeat.is_none_or(|heartbeat| moment.since(*at) < heartbeat);
        self.on_change && is_fresh && last.len() == values.len() && last.iter().zip(values).all(is_close)
    }

    fn store(
        &self,
        state: &StageState,
        memory: &mut Memory,
        key: &str,
        sensor: Sensor,
        now: Duration,
        effects: &mut Effects,
    ) {
        // A reload may have taken `send_last` away while an interval was saved.
        let was_saved = memory.sensors.get(key).is_some_and(|before| before.interval.is_some());
        if self.is_saved || was_saved {
            state.save(
                effects,
                key,
                serde_json::to_vec(&sensor).ok().filter(|_| self.is_saved || sensor.interval.is_some()),
            );
        }
        let before = memory.sensors.set(key, Some(sensor), now);
        state.undo(effects, move |memory: &mut Memory| {
            memory.next = Duration::ZERO;
            memory.sensors.roll_back(before);
        });
    }

    pub(super) fn due(&self, state: &StageState, blank: &Fields, now: Duration) -> Vec<(Due, Effects)> {
        state.with(|memory: &mut Memory| {
            if now < memory.next {
                return Vec::new();
            }
            let ends = |sensor: &Sensor| sensor.interval.as_ref().map_or(Duration::MAX, |interval| interval.ends);
            let over = memory.sensors.iter().filter(|(_, sensor)| ends(sensor) <= now && sensor.unsettled.is_none());
            let mut over: Vec<(String, Sensor)> = over.map(|(key, sensor)| (key.clone(), sensor.clone())).collect();
            over.sort_by(|one, other| one.0.cmp(&other.0));
            let close = |(key, mut sensor): (String, Sensor)| {
                let Interval { window, last, chain, .. } = sensor.interval.take()?;
                let (message, mark) = last.unzip();
                sensor.sent = mark.or(sensor.sent);
                let mut effects = Effects { closes: Some(window), ..Effects::default() };
                self.store(state, memory, &key, sensor, now, &mut effects);
                let event = message.and_then(|message| decode_message(&message)).map(|mut message| {
                    // It gets an id of this run, so its offset must be of this run too.
                    let age = blank.time.saturating_sub(message.time).max(0) as u64;
                    (message.offset, message.hints.foreign_id) = (blank.offset.saturating_sub(age), None);
                    if age > blank.offset {
                        message.set_own_time(message.time);
                    }
                    Event { message, chain }
                });
                Some((event.map_or(Due::Nothing, Due::Event), effects))
            };
            let all = over.into_iter().filter_map(close).collect();
            memory.next = memory.sensors.iter().map(|(_, sensor)| ends(sensor)).min().unwrap_or(Duration::MAX);
            all
        })
    }
}
