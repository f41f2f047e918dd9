//! Windows of readings. Each reading saves its window as it then stands, so it is on disk before it is acknowledged.

use std::{collections::HashMap, time::Duration};

use serde::{Deserialize, Serialize};
use serde_json::{Value as Json, json};
use waystation_store::{Fields, Join};

use super::{
    Due, Event, Outcome, Pairs, Reading, StageState, Unsettled, event,
    sensors::{MAX_TOPICS, key_of, too_many},
};
use crate::{
    common::{envelope::format_time, expr::Expression},
    engine::router::Effects,
};

pub(super) const WORD: &str = "summary";
/// An ended window waits up to this long after its last reading, since a train brings old readings bundle by bundle.
const QUIET: Duration = Duration::from_secs(5);

pub struct Summary {
    pub every: Duration,
    /// A lone value has the empty name.
    pub values: Vec<(String, Expression)>,
}

/// Saved as JSON, under its `key`.
#[derive(Clone, Serialize, Deserialize)]
struct Window {
    sensor: String,
    /// In milliseconds since 1970.
    from: i64,
    to: i64,
    count: u64,
    values: Vec<(String, Figures)>,
    #[serde(skip)]
    key: String,
    /// When its first and its last reading came, on the store's clock.
    #[serde(skip)]
    heard: [Duration; 2],
    #[serde(skip)]
    chain: Vec<String>,
    #[serde(skip)]
    unsettled: Unsettled,
    /// A reading was taken out again, and a later one may have saved the window with it.
    #[serde(skip)]
    is_stale: bool,
}

/// Of the readings in which a value was a number.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Figures {
    count: u64,
    min: f64,
    max: f64,
    sum: f64,
}

impl Figures {
    fn add(&mut self, number: f64) {
        let (min, max) = if self.count == 0 { (number, number) } else { (self.min.min(number), self.max.max(number)) };
        *self = Self { count: self.count + 1, min, max, sum: self.sum + number };
    }
}

#[derive(Default)]
struct Memory {
    /// By sensor and start.
    open: HashMap<(String, i64), Window>,
    /// Those that take no more readings, and are not yet stored as messages.
    closed: Vec<Window>,
}

pub(super) fn restore(state: &StageState, saved: Pairs, now: Duration) {
    state.with(|memory: &mut Memory| {
        for (key, json) in saved {
            let Ok(window) = serde_json::from_slice::<Window>(&json) else { continue };
            let window = Window { key, heard: [now; 2], ..window };
            memory.closed.extend(memory.open.insert((window.sensor.clone(), window.from), window));
        }
    });
}

/// A window's key as the store's fates know it.
pub(super) fn number(key: &str) -> Option<u64> {
    u64::from_str_radix(key, 16).ok()
}

pub(super) fn of_saved(json: &[u8], blank: &Fields) -> Option<Fields> {
    serde_json::from_slice::<Window>(json).ok().map(|window| window.message(blank))
}

impl Window {
    fn message(&self, blank: &Fields) -> Fields {
        let mut payload = json!({ "from": format_time(self.from), "to": format_time(self.to), "count": self.count });
        for (name, Figures { count, min, max, sum }) in self.values.iter().filter(|(_, figures)| figures.count > 0) {
            // To twelve digits, which drops what binary fractions add to decimal ones.
            let mean: f64 = format!("{:.11e}", sum / *count as f64).parse().unwrap_or_default();
            let place = if name.is_empty() { &mut payload } else { &mut payload[name] };
            place["count"] = (*count).into();
            [("min", *min), ("max", *max), ("mean", mean)]
                .into_iter()
                .for_each(|(figure, number)| place[figure] = Json::from(number));
        }
        let (origin, topic) = self.sensor.split_once('\n').unwrap_or_default();
        event(&Fields { origin: origin.into(), topic: topic.into(), ..blank.clone() }, &payload)
    }
}

impl Summary {
    pub(super) fn take(
        &self,
        state: &StageState,
        reading: &Reading<'_>,
        effects: &mut Effects,
    ) -> Result<Outcome, String> {
        let (&Reading { scope, chain, stage, .. }, now) = (reading, reading.context.now);
        // Bounded, so that no sum of them is infinite.
        let read = |(_, value): &(String, Expression)| value.number(scope).map(|number| number.clamp(-1e290, 1e290));
        let read: Vec<Result<f64, String>> = self.values.iter().map(read).collect();
        let fault = read.iter().find_map(|read| read.as_ref().err()).map(|cause| format!("summary: {cause}"));
        let numbers: Vec<Option<f64>> = read.into_iter().map(Result::ok).collect();
        if numbers.iter().all(Option::is_none) {
            return Err(fault.unwrap_or_default());
        }
        let (message, every) = (scope.message(), self.every.as_millis().max(1) as i64);
        let place = (key_of(message), message.time.saturating_sub(message.time.rem_euclid(every)));
        state.with(|memory: &mut Memory| {
            // A reload may have changed what is summed.
            let names = self.values.iter().map(|(name, _)| name);
            if memory
                .open
                .get(&place)
                .is_some_and(|window| !window.values.iter().map(|(name, ..)| name).eq(names.clone()))
            {
                memory.closed.extend(memory.open.remove(&place));
            }
            if memory.open.len() + memory.closed.len() >= MAX_TOPICS && !memory.open.contains_key(&place) {
                return Err(too_many());
            }
            let window = memory.open.entry(place.clone()).or_insert_with(|| Window {
                sensor: place.0.clone(),
                from: place.1,
                to: place.1.saturating_add(every),
                count: 0,
                values: names.map(|name| (name.clone(), Figures::default())).collect(),
                key: format!("{:016x}", fastrand::u64(..)),
                heard: [now; 2],
                chain: Vec::new(),
                unsettled: Unsettled::default(),
                is_stale: false,
            });
            (window.count, window.heard[1], window.chain) = (window.count + 1, now, chain.into());
            window
                .values
                .iter_mut()
                .zip(&numbers)
                .for_each(|((_, figures), number)| number.iter().for_each(|number| figures.add(*number)));
            state.save(effects, &window.key, Some(serde_json::to_vec(window).map_err(|error| error.to_string())?));
            effects.joins.extend(number(&window.key).zip(stage).map(|(window, stage)| Join { window, stage }));
            // The minimum and maximum are not rolled back, since the reading will be resent.
            let key = window.key.clone();
            window.unsettled.add(effects);
            state.undo(effects, move |memory: &mut Memory| {
                let mut windows = memory.open.get_mut(&place).into_iter().chain(&mut memory.closed);
                let Some(window) = windows.find(|window| window.key == key) else { return };
                for (figures, number) in
                    window.values.iter_mut().zip(numbers).filter_map(|((_, figures), number)| Some((figures, number?)))
                {
                    (figures.count, figures.sum) = (figures.count - 1, figures.sum - number);
                }
                (window.count, window.is_stale) = (window.count - 1, true);
                if window.count == 0 {
                    memory.closed.retain(|window| window.key != key);
                    if memory.open.get(&place).is_some_and(|window| window.key == key) {
                        memory.open.remove(&place);
                    }
                }
            });
            Ok(fault.map_or(Outcome::Held("it counts toward a summary".into()), Outcome::Failed))
        })
    }

    pub(super) fn due(&self, state: &StageState, blank: &Fields, now: Duration) -> Vec<(Due, Effects)> {
        let quiet = QUIET.min(self.every / 10);
        // The second condition still closes the window if the system clock is changed.
        let is_over = |window: &Window| {
            (window.to <= blank.time && window.heard[1] + quiet <= now) || window.heard[0] + self.every + quiet <= now
        };
        let mut corrections = Vec::new();
        let mut over: Vec<Window> = state.with(|Memory { open, closed }: &mut Memory| {
            closed.extend(open.extract_if(|_, window| is_over(window)).map(|(_, window)| window));
            for window in open.values_mut().filter(|window| window.is_stale && window.unsettled.is_none()) {
                let mut effects = Effects::default();
                window.is_stale = false;
                state.save(&mut effects, &window.key, serde_json::to_vec(window).ok());
                corrections.push((Due::Nothing, effects));
            }
            // A reading that the store may yet refuse is sent again, and must not be in this summary too.
            closed.extract_if(.., |window| window.unsettled.is_none()).collect()
        });
        over.sort_by(|one, other| (one.from, &one.sensor, one.count).cmp(&(other.from, &other.sensor, other.count)));
        let close = |window: Window| {
            let (mut effects, event) =
                (Effects::default(), Event { message: window.message(blank), chain: window.chain.clone() });
            effects.closes = number(&window.key);
            state.save(&mut effects, &window.key, None);
            state.undo(&mut effects, move |memory: &mut Memory| memory.closed.push(window));
            (Due::Event(event), effects)
        };
        over.into_iter().map(close).chain(corrections).collect()
    }
}
