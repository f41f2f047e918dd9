//! A limit on bytes and messages a second.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::config::Rates;

/// A batch holds at most this much time's worth of the rate, and at most this much idle time is credited.
const BURST: Duration = Duration::from_millis(100);

/// A rate limiter that charges for each batch after it is sent. A message larger than the rate is therefore still sent,
/// and the mean rate holds.
pub struct Cap {
    rates: Rates,
    paid_until: Mutex<Instant>,
}

impl Cap {
    pub fn new(rates: Rates) -> Self {
        Self { rates, paid_until: Mutex::new(Instant::now()) }
    }

    /// When the next batch may be sent.
    pub fn free_at(&self) -> Instant {
        *self.paid_until.lock()
    }

    /// Lowers a batch's message and byte limits to what the rates allow in one `BURST`.
    pub fn fit(&self, (messages, bytes): (usize, usize)) -> (usize, usize) {
        let fit = |most: usize, rate: Option<f64>| {
            rate.map_or(most, |rate| most.min((rate * BURST.as_secs_f64()).ceil() as usize))
        };
        (fit(messages, self.rates.messages), fit(bytes, self.rates.bytes))
    }

    pub fn charge(&self, messages: usize, bytes: usize, now: Instant) {
        let time = |amount: usize, rate: Option<f64>| rate.map_or(0.0, |rate| amount as f64 / rate);
        let owed = time(messages, self.rates.messages).max(time(bytes, self.rates.bytes));
        let mut paid_until = self.paid_until.lock();
        *paid_until = now.checked_sub(BURST).unwrap_or(now).max(*paid_until) + Duration::from_secs_f64(owed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rate_holds_for_small_and_large_messages_and_idle_time_is_not_saved_up() {
        for (rates, size, expected) in [
            (Rates { bytes: Some(2000.0), messages: None }, 50, 2400.0),
            (Rates { bytes: Some(2000.0), messages: Some(1000.0) }, 6000, 20.0),
            (Rates { bytes: Some(1e6), messages: Some(0.5) }, 50, 30.0),
        ] {
            let cap = Cap::new(rates);
            let (start, mut sent) = (Instant::now() + Duration::from_secs(3600), 0);
            let mut now = start;
            while now < start + Duration::from_secs(60) {
                let (messages, bytes) = cap.fit((256, 1 << 20));
                let count = messages.min(bytes.div_ceil(size));
                cap.charge(count, count * size, now);
                (sent, now) = (sent + count, now.max(cap.free_at()) + Duration::from_millis(3));
            }
            assert!((sent as f64 / expected - 1.0).abs() < 0.06, "{sent} for {expected}");
        }
    }
}
