//! A fault that repeats is logged once, and then once a minute with a count.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

const QUIET_FOR: Duration = Duration::from_secs(60);
/// Different faults in one quiet period. Those beyond it are counted as one.
const MAX_FAULTS: usize = 256;

#[derive(Default)]
pub struct Throttle(Mutex<HashMap<String, (Instant, u64)>>);

impl Throttle {
    /// Logs `line` as a warning, unless that was done within the last minute.
    pub fn warn(&self, line: &str) {
        let (mut faults, now) = (self.0.lock(), Instant::now());
        if faults.len() >= MAX_FAULTS && !faults.contains_key(line) {
            faults.retain(|_, (logged, _)| now - *logged < QUIET_FOR);
        }
        let known = faults.len() < MAX_FAULTS || faults.contains_key(line);
        let line = if known { line } else { "there are more different faults than the log takes in a minute" };
        match faults.get_mut(line) {
            Some((logged, repeats)) if now - *logged < QUIET_FOR => *repeats += 1,
            Some((logged, repeats)) => {
                tracing::warn!(times = *repeats + 1, "{line}");
                (*logged, *repeats) = (now, 0);
            }
            None => {
                tracing::warn!("{line}");
                faults.insert(line.into(), (now, 0));
            }
        }
    }
}
