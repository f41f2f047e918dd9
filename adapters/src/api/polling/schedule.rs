//! When to poll. Polls keep to a grid on the monotonic clock, so they do not drift.

use std::time::Duration;

use tokio::time::Instant;

use crate::{
    common::settings::{Period, SettingError},
    engine::source_health::SourceHealth,
};

const SHORTEST: Duration = Duration::from_millis(10);

/// A poll may start late, but not after the next is due. Those that are passed over are counted, and never made up for.
pub struct Schedule {
    every: Duration,
    next: Instant,
}

impl Schedule {
    /// Checks the key `every`.
    pub fn period(every: Period) -> Result<Duration, SettingError> {
        if every.0 < SHORTEST { Err(SettingError::new("every", "it is below 10ms")) } else { Ok(every.0) }
    }

    /// The first poll is due at once.
    pub fn new(every: Duration) -> Self {
        Self { every: every.max(SHORTEST), next: Instant::now() }
    }

    pub fn next(&self) -> Instant {
        self.next
    }

    /// Waits for the next poll. Each one that is passed over misses `readings` readings. It is safe to cancel.
    pub async fn due(&mut self, health: &SourceHealth, readings: usize) {
        tokio::time::sleep_until(self.next).await;
        health.miss(u64::from(self.take(Instant::now())) * readings as u64);
    }

    /// Takes the latest poll that is due, and returns how many it passes over.
    fn take(&mut self, now: Instant) -> u32 {
        let late = now.saturating_duration_since(self.next);
        let passed = u32::try_from(late.as_nanos() / self.every.as_nanos()).unwrap_or(u32::MAX);
        self.next += self.every * passed + self.every;
        passed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn late_polls_keep_to_the_grid_and_are_not_made_up_for() {
        let mut schedule = Schedule::new(Duration::from_secs(1));
        let start = schedule.next();
        let at = |millis| start + Duration::from_millis(millis);
        assert_eq!([0, 1900, 2000, 6500].map(|millis| schedule.take(at(millis))), [0, 0, 0, 3]);
        assert_eq!(schedule.next(), at(7000));
    }
}
