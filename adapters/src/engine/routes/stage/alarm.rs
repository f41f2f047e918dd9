//! Alarms on a value: a threshold with hysteresis, or a change within a time. Which are raised is saved.

use std::{
    collections::{HashMap, VecDeque},
    time::Duration,
};

use waystation_store::{Decision, Fields};

use super::{Outcome, Pairs, StageState, alarm_payload, event, has_room, moment, sensor};
use crate::{
    common::expr::{Expression, Scope},
    engine::router::{Effects, RouteContext},
};

/// A topic keeps about this many readings of its window.
const SAMPLES: i64 = 64;

pub struct Alarm {
    pub value: Expression,
    pub trigger: Trigger,
    /// 1 if high values or a rise raise it, and -1 if low values or a drop do.
    pub sign: f64,
}

pub enum Trigger {
    /// It is raised beyond the first, and cleared once it is back at the second.
    Threshold { raise: f64, clear: f64 },
    /// It is raised by this much of a change, and cleared once the window holds less than half of that.
    Change { by: f64, within: Duration },
}

#[derive(Default)]
struct Watch {
    is_raised: bool,
    /// Counts rollbacks. When several changes in a row are refused, the state returns to before the first.
    epoch: u32,
    /// Times and signed values, both rising, so that the first is the window's least.
    lows: VecDeque<(i64, f64)>,
}

type Memory = HashMap<String, Watch>;

pub(super) fn restore(state: &StageState, saved: Pairs) {
    state.with(|memory: &mut Memory| {
        memory.extend(saved.into_iter().map(|(key, _)| (key, Watch { is_raised: true, ..Watch::default() })))
    });
}

impl Watch {
    /// How far the value is above the least of the window.
    fn rise(&mut self, value: f64, now: i64, within: Duration) -> f64 {
        let within = within.as_millis() as i64;
        self.lows.retain(|(at, low)| now.abs_diff(*at) <= within as u64 && *low < value);
        if self.lows.back().is_none_or(|(at, _)| now.saturating_sub(*at) > within / SAMPLES) {
            self.lows.push_back((now, value));
        }
        self.lows.front().map_or(0.0, |(_, low)| value - low)
    }
}

impl Alarm {
    fn value(&self, scope: &Scope) -> Result<f64, String> {
        self.value.number(scope).map_err(|cause| format!("alarm.value: {cause}"))
    }

    /// Rebuilds the alarm that an earlier copy of this reading caused. It lacks `change`, which is not saved.
    pub(super) fn repeat(&self, state: &StageState, scope: &Scope, decision: Decision) -> Result<Fields, String> {
        let mut payload = alarm_payload(state, scope.message(), decision);
        payload["value"] = self.value(scope)?.into();
        Ok(event(scope.message(), &payload))
    }

    pub(super) fn take(
        &self,
        state: &StageState,
        scope: &Scope,
        context: &RouteContext<'_>,
        effects: &mut Effects,
    ) -> Result<Outcome, String> {
        let (message, value) = (scope.message(), self.value(scope)?);
        let key = sensor(message);
        state.with(|memory: &mut Memory| {
            has_room(memory, &key)?;
            let watch = memory.entry(key.clone()).or_default();
            let (was_raised, epoch, mut change) = (watch.is_raised, watch.epoch, None);
            watch.is_raised = match self.trigger {
                Trigger::Threshold { raise, clear } => {
                    self.sign * value > self.sign * if was_raised { clear } else { raise }
                }
                Trigger::Change { by, within } => {
                    let rise = *change.insert(watch.rise(self.sign * value, moment(message, context), within));
                    rise >= by * if was_raised { 0.5 } else { 1.0 - 1e-9 }
                }
            };
            if watch.is_raised == was_raised {
                return Ok(Outcome::Held(format!("the alarm stays {}", if was_raised { "raised" } else { "clear" })));
            }
            let decision = if was_raised { Decision::Cleared } else { Decision::Raised };
            let mut payload = alarm_payload(state, message, decision);
            payload["value"] = value.into();
            if let Some(change) = change {
                payload["change"] = ((self.sign * change * 1e6).round() / 1e6 + 0.0).into();
            }
            state.save(effects, &key, (!was_raised).then(Vec::new));
            state.undo(effects, move |memory: &mut Memory| {
                if let Some(watch) = memory.get_mut(&key).filter(|watch| watch.epoch == epoch) {
                    (watch.is_raised, watch.epoch) = (was_raised, epoch.wrapping_add(1));
                }
            });
            Ok(Outcome::Event(event(message, &payload).into(), decision))
        })
    }
}
