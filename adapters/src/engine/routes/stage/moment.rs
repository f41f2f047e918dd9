//! When a reading was taken, as a stage judges it.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use waystation_store::{Fields, Hints, TimeQuality};

use crate::engine::router::RouteContext;

/// How far two good clocks may differ, in milliseconds.
const SKEW: i64 = 300_000;

#[derive(Debug, Clone, Copy)]
pub struct Moment {
    /// In milliseconds: the message's time, or for a live reading the store's clock, which no setting of the date moves.
    pub at: i64,
    /// Its place among its sensor's readings. `None` if only the order of arrival can say.
    pub place: Option<Place>,
    /// How long ago it was taken.
    pub age: Duration,
    today: i64,
}

/// Of two readings in one millisecond, the one of higher priority has overtaken the other.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Place(i64, u8);

impl Moment {
    /// `has_time_key` says that the route dates its readings, even if it could not date this one.
    pub fn of(message: &Fields, context: &RouteContext<'_>, has_time_key: bool) -> Self {
        let has_own_time = message.hints.has_note(Hints::OWN_TIME);
        let is_dated = context.is_relayed || has_own_time || has_time_key;
        let is_sure =
            has_own_time || (context.is_relayed && !has_time_key && message.time_quality != TimeQuality::Uncertain);
        let age = u64::try_from(context.time.saturating_sub(message.time)).ok().filter(|_| is_sure);
        Self {
            at: if is_dated { message.time } else { context.now.as_millis() as i64 },
            place: is_sure.then(|| Place(message.time, message.hints.priority() as u8)),
            age: Duration::from_millis(age.unwrap_or(0)),
            today: context.time,
        }
    }

    /// Whether a newer reading has been judged. One from the future does not make those of today late.
    pub fn is_late(&self, latest: Option<Place>) -> bool {
        let is_ahead = |Place(time, _): Place| time > self.today.saturating_add(SKEW);
        self.place.zip(latest).is_some_and(|(own, latest)| own < latest && (is_ahead(own) || !is_ahead(latest)))
    }

    pub fn since(&self, earlier: i64) -> Duration {
        Duration::from_millis(self.at.abs_diff(earlier))
    }
}
