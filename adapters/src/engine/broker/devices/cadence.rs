//! How often a device usually sends, and whether it has stopped. Only messages count: a ping shows that a device's
//! network code runs, not that it still measures.

use std::time::Duration;

/// Messages this close to the start of a burst belong to it, as when a device publishes each of its topics in turn.
const BURST: Duration = Duration::from_millis(900);
const GAPS: usize = 16;
/// With fewer gaps, a device has no usual interval and is never silent.
const MIN_GAPS: usize = 3;
/// A device is silent after this many usual intervals, but no sooner than [`MIN_SILENCE`].
const MISSED: u32 = 3;
const MIN_SILENCE: Duration = Duration::from_secs(10);

/// Times are on the store's clock, so setting the date silences nothing.
#[derive(Default)]
pub struct Cadence {
    /// The latest gaps between bursts in milliseconds, newest first. Zero is an unused place.
    gaps: [u32; GAPS],
    /// When the latest burst of this run began.
    burst: Option<Duration>,
    /// The last message, or else the start of this run.
    quiet_since: Duration,
}

impl Cadence {
    /// A device could not send while the gateway was off, so its silence is counted from `now`.
    pub fn restored(usual: Duration, now: Duration) -> Self {
        let mut gaps = [0; GAPS];
        gaps[..MIN_GAPS].fill(millis(usual));
        Self { gaps, burst: None, quiet_since: now }
    }

    pub fn note_message(&mut self, now: Duration) {
        self.quiet_since = now;
        match self.burst.map(|began| now.saturating_sub(began)) {
            Some(gap) if gap < BURST => return,
            Some(gap) => {
                self.gaps.rotate_right(1);
                self.gaps[0] = millis(gap);
            }
            None => {}
        }
        self.burst = Some(now);
    }

    /// The second longest of the latest gaps: one outage does not raise it, and a pause that recurs does.
    pub fn usual(&self) -> Option<Duration> {
        let mut gaps = self.gaps;
        gaps.sort_unstable_by(|a, b| b.cmp(a));
        (gaps[MIN_GAPS - 1] > 0).then(|| Duration::from_millis(gaps[1].into()))
    }

    pub fn is_silent(&self, now: Duration) -> bool {
        let quiet = now.saturating_sub(self.quiet_since);
        quiet > MIN_SILENCE && self.usual().is_some_and(|usual| quiet > usual * MISSED)
    }
}

fn millis(time: Duration) -> u32 {
    time.as_millis().try_into().unwrap_or(u32::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many seconds after the last of these messages the device is silent.
    fn silent_after(times: &[u64]) -> Option<u64> {
        let mut cadence = Cadence::default();
        times.iter().for_each(|time| cadence.note_message(Duration::from_secs(*time)));
        let last = times.last()?;
        (0..100_000).find(|quiet| cadence.is_silent(Duration::from_secs(last + quiet)))
    }

    #[test]
    fn silence_is_judged_by_the_device_s_own_interval() {
        assert_eq!(silent_after(&[0, 1, 2, 3]), Some(11));
        assert_eq!(silent_after(&[0, 3600, 7200, 10_800]), Some(10_801));
        assert_eq!(silent_after(&[0, 0, 0, 60, 60, 60, 120, 120, 120, 180]), Some(181), "bursts");
        assert_eq!(silent_after(&[0, 5, 10, 9000, 9005]), Some(16), "one outage");
        assert_eq!(silent_after(&[0, 2, 600, 602, 1200, 1202]), Some(1795), "a pause that recurs");
        assert_eq!(silent_after(&[0, 5, 10]), None, "too few to tell");
    }

    #[test]
    fn interval_outlives_a_restart_and_silence_counts_from_it() {
        let cadence = Cadence::restored(Duration::from_secs(60), Duration::from_secs(1000));
        assert_eq!([1180, 1181].map(|now| cadence.is_silent(Duration::from_secs(now))), [false, true]);
    }
}
