//! Times and their spread, and which messages have arrived.

use std::time::{Duration, Instant};

use hdrhistogram::Histogram;

/// Student's t for 95%, by degrees of freedom from 1.
const STUDENT: [f64; 10] = [12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262, 2.228];
/// A payload starts with its id and its planned time.
const STAMP: usize = 16;

pub fn median(values: impl IntoIterator<Item = f64>) -> Option<f64> {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    Some((values.get(values.len() / 2)? + values.get((values.len() - 1) / 2)?) / 2.0)
}

/// A latency histogram. Its statistics are in milliseconds, and `None` without samples.
pub struct Latencies(Histogram<u64>);

impl Default for Latencies {
    fn default() -> Self {
        Self(Histogram::new(3).expect("three digits are within its range"))
    }
}

impl Latencies {
    pub fn record(&mut self, time: Duration) {
        let _ = self.0.record(time.as_micros() as u64);
    }

    pub fn len(&self) -> u64 {
        self.0.len()
    }

    pub fn mean(&self) -> Option<f64> {
        (self.len() > 0).then(|| self.0.mean() / 1e3)
    }

    pub fn percentile(&self, percent: f64) -> Option<f64> {
        (self.len() > 0).then(|| self.0.value_at_percentile(percent) as f64 / 1e3)
    }

    /// Half the width of the mean's 95% confidence interval.
    pub fn confidence(&self) -> Option<f64> {
        let freedom = self.len().checked_sub(1)? as usize;
        let student = STUDENT.get(freedom.checked_sub(1)?).copied().unwrap_or(1.96 + 2.5 / freedom as f64);
        Some(student * self.0.stdev() / (freedom as f64).sqrt() / 1e3)
    }
}

/// The ids that one receiver has had.
#[derive(Default)]
pub struct Seen(Vec<u64>);

impl Seen {
    /// Returns whether `id` is new. The caller must bound `id`.
    pub fn insert(&mut self, id: u64) -> bool {
        let (word, bit) = ((id / 64) as usize, 1 << (id % 64));
        if word >= self.0.len() {
            self.0.resize(word + 1, 0);
        }
        let new = self.0[word] & bit == 0;
        self.0[word] |= bit;
        new
    }
}

/// Writes a message's id and its planned time into the start of its payload.
pub fn stamp(payload: &mut [u8], id: u64, planned: Duration) {
    payload[..8].copy_from_slice(&id.to_le_bytes());
    payload[8..STAMP].copy_from_slice(&(planned.as_nanos() as u64).to_le_bytes());
}

pub fn read_stamp(payload: &[u8]) -> Option<(u64, Duration)> {
    let (id, rest) = payload.split_first_chunk()?;
    Some((u64::from_le_bytes(*id), Duration::from_nanos(u64::from_le_bytes(*rest.first_chunk()?))))
}

/// What has reached all the subscribers of a paced run.
pub struct Arrivals {
    /// Planned times count from here.
    pub epoch: Instant,
    /// Every id that is sent is below this.
    pub ids: u64,
    pub delivered: u64,
    pub repeats: u64,
    pub latencies: Latencies,
}

impl Arrivals {
    pub fn new(ids: u64) -> Self {
        Self { epoch: Instant::now(), ids, delivered: 0, repeats: 0, latencies: Latencies::default() }
    }

    /// Latency is measured from the planned send time, so it includes any time for which the server stalled the sender.
    pub fn count(&mut self, seen: &mut Seen, payload: &[u8]) {
        let Some((id, planned)) = read_stamp(payload).filter(|(id, _)| *id < self.ids) else { return };
        if seen.insert(id) {
            self.delivered += 1;
            self.latencies.record(self.epoch.elapsed().saturating_sub(planned));
        } else {
            self.repeats += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn confidence_interval_is_students() {
        let mut times = Latencies::default();
        assert_eq!((times.mean(), times.confidence()), (None, None));
        [200, 400, 600, 800].into_iter().for_each(|time| times.record(Duration::from_micros(time)));
        // The sample's deviation is 0.2582, and 3.182 * 0.2582 / 2 = 0.4108.
        assert!((times.confidence().unwrap() - 0.4108).abs() < 1e-3);
        assert_eq!((times.mean(), times.percentile(50.0)), (Some(0.5), Some(0.4)));
        assert_eq!([median([3.0, 1.0, 2.0]), median([4.0, 1.0]), median([])], [Some(2.0), Some(2.5), None]);
    }

    #[test]
    fn repeat_or_stray_message_does_not_hide_a_loss() {
        let (mut arrivals, mut seen, mut payload) = (Arrivals::new(3), Seen::default(), [0; 20]);
        for id in [0, 2, 2, u64::MAX] {
            stamp(&mut payload, id, Duration::ZERO);
            arrivals.count(&mut seen, &payload);
        }
        arrivals.count(&mut seen, b"short");
        assert_eq!((arrivals.delivered, arrivals.repeats), (2, 1));
    }
}
