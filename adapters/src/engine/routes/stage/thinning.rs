//! `on_change` and `at_most_every`. They are not saved: after a start, each topic's first message passes.

use std::{
    collections::HashMap,
    hash::{DefaultHasher, Hash, Hasher},
    time::Duration,
};

use super::{Outcome, StageState, has_room, moment, sensor};
use crate::{
    common::expr::{Expression, Scope, as_number},
    engine::router::{Effects, RouteContext},
};

#[derive(Default)]
pub struct Thinning {
    pub on_change: bool,
    /// What is compared. Without it, the payload's bytes.
    pub value: Option<Expression>,
    pub deadband: Option<f64>,
    pub heartbeat: Option<Duration>,
    pub at_most_every: Option<Duration>,
}

#[derive(Clone, Copy, PartialEq)]
enum Reading {
    Number(f64),
    Digest(u64),
}

/// What last passed on each topic, and when.
type Memory = HashMap<String, (Reading, i64)>;

fn digest(value: impl Hash) -> Reading {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    Reading::Digest(hasher.finish())
}

impl Thinning {
    /// A message that cannot be evaluated passes: thinning saves bandwidth, and must not hide a broken sensor.
    pub(super) fn take(
        &self,
        state: &StageState,
        scope: &Scope,
        context: &RouteContext<'_>,
        effects: &mut Effects,
    ) -> Outcome {
        let (key, now, payload) = (sensor(scope.message()), moment(scope.message(), context), &scope.message().payload);
        let read = match &self.value {
            Some(value) if self.deadband.is_some() => value.number(scope).map(Reading::Number),
            Some(value) => value
                .eval(scope)
                .map(|value| as_number(&value).map_or_else(|| digest(value.to_string()), Reading::Number)),
            None => Ok(digest(payload)),
        };
        let reading = read.clone().unwrap_or_else(|_| digest(payload));
        state.with(|memory: &mut Memory| {
            if let Some(why) = memory
                .get(&key)
                .and_then(|(last, at)| self.holds(*last, reading, Duration::from_millis(now.abs_diff(*at))))
            {
                return Outcome::Held(why.into());
            }
            if let Err(cause) = has_room(memory, &key) {
                return Outcome::Passed(Some(cause));
            }
            memory.insert(key.clone(), (reading, now));
            state.undo(effects, move |memory: &mut Memory| _ = memory.remove(&key));
            Outcome::Passed(read.err().map(|cause| format!("on_change.value: {cause}")))
        })
    }

    fn holds(&self, last: Reading, reading: Reading, since: Duration) -> Option<&'static str> {
        let is_same = match (last, reading, self.deadband) {
            // The allowance is for decimal fractions: 20.3 less 20.1 is a little under 0.2.
            (Reading::Number(last), Reading::Number(number), Some(deadband)) => {
                (number - last).abs() < deadband * (1.0 - 1e-9)
            }
            _ => last == reading,
        };
        if self.at_most_every.is_some_and(|every| since < every) {
            return Some("one has gone within at_most_every");
        }
        (self.on_change && is_same && self.heartbeat.is_none_or(|heartbeat| since < heartbeat))
            .then_some("it has not changed enough")
    }
}
