//! One sensor's alarm, as it is saved.

use std::{collections::VecDeque, time::Duration};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value as Json, json};
use waystation_store::Fields;

use super::moment::{Moment, Place};
use crate::common::envelope::format_time;

/// A topic keeps about this many readings of a `rise` or `drop` window.
const SAMPLES: i64 = 64;

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct RaisedAlarm {
    /// The route's name.
    pub alarm: String,
    pub origin: String,
    pub topic: String,
    pub since: String,
    /// The latest usable value. Null if the alarm has none.
    pub value: Option<f64>,
    /// `invalid` or `silence`, unless it is raised by the value.
    pub cause: Option<String>,
}

/// What the far end was last told.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Shown {
    Clear,
    Raised,
    Invalid,
}

/// The message that clears a raised alarm, and where it goes. It is made ahead, since the route may be gone by then.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Clearing {
    /// In the journal's encoding, as Base64.
    pub message: String,
    pub uplinks: Vec<String>,
    pub priority: u8,
    pub publishes: bool,
}

/// A time in which a condition has held with no reading against it.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Spell {
    /// The [`Moment::at`] of its first reading.
    from: i64,
    /// On the store's clock. An old reading starts no timer, since the next may still be on its way.
    pub due: Option<Duration>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Watch {
    /// Empty for a topic that is watched for silence, and that no origin has been heard on.
    pub origin: String,
    pub topic: String,
    /// Its readings start at this gateway.
    pub is_local: bool,
    #[serde(flatten)]
    pub state: State,
    /// In milliseconds since 1970.
    pub since: i64,
    pub value: Option<f64>,
    /// When the alarm was last sent, on the store's clock.
    pub sent: Duration,
    pub clearing: Option<Clearing>,
    /// It was forgotten, and is kept only because `match` names it, which would have it watched at the next start.
    pub is_dormant: bool,
    /// An operator has said that the sensor is gone, and it is to be dropped.
    #[serde(skip)]
    pub is_forgotten: bool,
    /// Times and signed values, both rising, so that the first is the window's least.
    #[serde(skip)]
    pub lows: VecDeque<(i64, f64)>,
    /// For silence: when it was last heard in milliseconds of the store's clock, and when that is too long ago.
    #[serde(skip)]
    pub heard: (i64, Duration),
}

/// The part of a [`Watch`] that is saved whenever it changes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct State {
    pub is_raised: bool,
    pub is_invalid: bool,
    pub beyond: Option<Spell>,
    pub unusable: Option<Spell>,
    pub latest: Option<Place>,
}

impl Spell {
    /// Begins or continues a spell, and returns whether it has lasted for `length`.
    pub fn lasts(spell: &mut Option<Self>, length: Duration, moment: &Moment, now: Duration) -> bool {
        let own = spell.take().filter(|own| own.from <= moment.at).unwrap_or(Self { from: moment.at, due: None });
        let left = length.saturating_sub(moment.since(own.from));
        let due = own.due.or((moment.age <= length).then_some(now + left));
        *spell = (!left.is_zero()).then_some(Self { due, ..own });
        left.is_zero()
    }
}

impl Watch {
    /// Store format 1 saved no JSON: nothing for a raised alarm, and for silence one byte under the topic alone.
    pub fn read(key: &str, saved: &[u8]) -> Self {
        serde_json::from_slice::<Self>(saved).ok().filter(|_| saved.len() > 1).unwrap_or_else(|| {
            let (origin, topic) = key.split_once('\n').filter(|_| saved.is_empty()).unwrap_or(("", key));
            let state = State { is_raised: saved != [0], ..State::default() };
            Self { origin: origin.into(), topic: topic.into(), state, ..Self::default() }
        })
    }

    pub fn shown(&self) -> Shown {
        match self.state {
            State { is_invalid: true, .. } => Shown::Invalid,
            State { is_raised: true, .. } => Shown::Raised,
            _ => Shown::Clear,
        }
    }

    /// How far the value is above the least of the window.
    pub fn rise(&mut self, value: f64, now: i64, within: Duration) -> f64 {
        let within = within.as_millis() as i64;
        self.lows.retain(|(at, low)| now.abs_diff(*at) <= within as u64 && *low < value);
        if self.lows.back().is_none_or(|(at, _)| now.saturating_sub(*at) > within / SAMPLES) {
            self.lows.push_back((now, value));
        }
        self.lows.front().map_or(0.0, |(_, low)| value - low)
    }

    /// `blank` with this sensor's origin and topic.
    pub fn about(&self, blank: &Fields) -> Fields {
        let origin = if self.origin.is_empty() { blank.origin.clone() } else { self.origin.as_str().into() };
        Fields { origin, topic: self.topic.as_str().into(), ..blank.clone() }
    }

    pub fn payload(&self, route: &str, shown: Shown) -> Json {
        let word = if shown == Shown::Clear { "cleared" } else { "raised" };
        let mut payload = json!({ "alarm": route, "state": word, "topic": self.topic });
        match (shown, self.value) {
            (Shown::Invalid, _) => (payload["cause"], payload["value"]) = ("invalid".into(), Json::Null),
            (_, Some(value)) => payload["value"] = value.into(),
            (_, None) => {}
        }
        payload
    }

    pub fn listed(&self, route: &str, node: &str, is_silence: bool) -> Option<RaisedAlarm> {
        let cause = if is_silence { Some("silence") } else { self.state.is_invalid.then_some("invalid") };
        (self.shown() != Shown::Clear).then(|| RaisedAlarm {
            alarm: route.into(),
            origin: if self.origin.is_empty() { node.into() } else { self.origin.clone() },
            topic: self.topic.clone(),
            since: format_time(self.since),
            value: self.value,
            cause: cause.map(String::from),
        })
    }
}
