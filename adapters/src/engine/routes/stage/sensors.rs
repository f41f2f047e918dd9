//! What a stage remembers of each sensor, within a bound.

use std::{collections::HashMap, time::Duration};

use waystation_store::Fields;

/// Topics that one route keeps track of.
pub const MAX_TOPICS: usize = 50_000;
/// How many make room at once, so that the search for them is rare.
const EVICT_AT_ONCE: usize = 500;

/// Two stations may use the same topic, and are not one sensor.
pub fn key_of(message: &Fields) -> String {
    format!("{}\n{}", message.origin, message.topic)
}

pub fn too_many() -> String {
    format!("it keeps track of {MAX_TOPICS} topics already; narrow its match")
}

pub struct Sensors<T> {
    known: HashMap<String, Known<T>>,
    /// A search for room has failed, and the next is not made before this.
    full_until: Duration,
}

struct Known<T> {
    state: T,
    /// Whether it was heard more than once, and when last. The least goes first.
    worth: (bool, Duration),
    /// Counts rollbacks. When several changes in a row are refused, the state returns to before the first.
    epoch: u32,
}

/// A sensor's state before a change.
pub struct Before<T> {
    key: String,
    state: Option<T>,
    epoch: u32,
}

impl<T> Default for Sensors<T> {
    fn default() -> Self {
        Self { known: HashMap::new(), full_until: Duration::ZERO }
    }
}

/// The default state stands for a sensor of which nothing is known.
impl<T: Default> Sensors<T> {
    pub fn get(&self, key: &str) -> Option<&T> {
        self.known.get(key).map(|known| &known.state)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&String, &T)> {
        self.known.iter().map(|(key, known)| (key, &known.state))
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.known.values_mut().map(|known| &mut known.state)
    }

    /// With no state, the sensor is removed.
    pub fn set(&mut self, key: &str, state: Option<T>, now: Duration) -> Before<T> {
        let old = self.known.remove_entry(key);
        let (worth, epoch) = ((old.is_some(), now), old.as_ref().map_or(0, |(_, old)| old.epoch));
        let (own_key, old) = old.map_or_else(|| (key.into(), None), |(key, old)| (key, Some(old.state)));
        self.known.extend(state.map(|state| (own_key, Known { state, worth, epoch })));
        Before { key: key.into(), state: old, epoch }
    }

    pub fn roll_back(&mut self, Before { key, state, epoch }: Before<T>) {
        let now = self.known.get(&key);
        if now.is_none_or(|known| known.epoch == epoch) {
            let worth = now.map(|known| known.worth).unwrap_or_default();
            self.known.insert(key, Known { state: state.unwrap_or_default(), worth, epoch: epoch.wrapping_add(1) });
        }
    }

    /// Makes room for a new sensor, and returns the keys of the idle ones that gave it. Those heard once go first.
    pub fn make_room(&mut self, key: &str, is_idle: impl Fn(&T) -> bool, now: Duration) -> Result<Vec<String>, String> {
        if self.known.len() < MAX_TOPICS || self.known.contains_key(key) {
            return Ok(Vec::new());
        }
        if now < self.full_until {
            return Err(too_many());
        }
        let idle = self.known.iter().filter(|(_, known)| is_idle(&known.state));
        let mut idle: Vec<((bool, Duration), &String)> = idle.map(|(key, known)| (known.worth, key)).collect();
        if idle.len() > EVICT_AT_ONCE {
            idle.select_nth_unstable(EVICT_AT_ONCE);
        } else {
            self.full_until = now + Duration::from_secs(1);
        }
        let gone: Vec<String> = idle.into_iter().take(EVICT_AT_ONCE).map(|(_, key)| key.clone()).collect();
        gone.iter().for_each(|key| drop(self.known.remove(key)));
        if gone.is_empty() { Err(too_many()) } else { Ok(gone) }
    }
}
