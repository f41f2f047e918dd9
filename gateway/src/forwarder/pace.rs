//! How much the forwarder sends at once, and how long it waits before it tries again.

use std::time::Duration;

use waystation_adapters::uplink::Window;

/// What a 20 kbit/s link carries well within the default time-out.
const SAFE_BYTES: usize = 32 << 10;
const FIRST_BYTES: usize = 4 << 10;
const MIN_BYTES: usize = 1 << 10;
/// What is in flight may wait this long on the link, beyond the round trip. An alarm waits as long behind it.
const QUEUEING: Duration = Duration::from_millis(300);
const MAX_BYTES: usize = 4 << 20;
/// Bytes a second: one large message is given the time that it takes at this speed.
const SLOWEST_LINK: u64 = 1500;
const FIRST_BACKOFF: Duration = Duration::from_millis(100);

#[derive(Debug, Clone, Copy)]
pub struct Timing {
    /// How long the far end may stay silent while it owes an answer.
    pub timeout: Duration,
    pub max_backoff: Duration,
}

/// Keeps what is in flight to what the link has shown that it can answer soon, so that a slow link is not taken for
/// a dead one, and a backlog does not hold up an alarm.
/// It also narrows batches down to a message that the far end rejects.
pub struct Pace {
    window: Window,
    timing: Timing,
    bytes: usize,
    /// The quickest answer on this connection.
    round_trip: Duration,
    batch: usize,
    /// This many of the next messages include a rejected one, so they go one batch at a time.
    suspects: usize,
    backoff: Duration,
}

impl Pace {
    pub fn new(window: Window, timing: Timing) -> Self {
        Self {
            window,
            timing,
            bytes: FIRST_BYTES,
            round_trip: Duration::MAX,
            batch: window.batch,
            suspects: 0,
            backoff: FIRST_BACKOFF,
        }
    }

    pub fn has_room(&self, batches: usize, bytes: usize) -> bool {
        batches == 0 || (self.suspects == 0 && batches < self.window.batches && bytes < self.bytes)
    }

    /// The most messages and bytes for the next batch.
    pub fn batch(&self) -> (usize, usize) {
        (self.batch, self.bytes / self.window.batches.min(4))
    }

    /// How long an answer may take, if the largest message that it is for has this size.
    pub fn patience(&self, largest: usize) -> Duration {
        self.timing.timeout + Duration::from_secs(largest.saturating_sub(SAFE_BYTES) as u64 / SLOWEST_LINK)
    }

    /// `load` is the bytes that were in flight when the batch was sent.
    pub fn measure(&mut self, load: usize, took: Duration) {
        // A link that has become slower for good shows when little is in flight.
        self.round_trip = if load <= 2 * MIN_BYTES { took } else { self.round_trip.min(took) };
        let aim = (self.round_trip + QUEUEING).min(self.timing.timeout / 2);
        let fits = (load as f64 * aim.div_duration_f64(took).min(4.0)) as usize;
        let bytes = if took <= aim { self.bytes.max(fits) } else { fits.clamp(self.bytes / 2, self.bytes) };
        self.bytes = bytes.clamp(MIN_BYTES, MAX_BYTES);
    }

    /// These have left the queue.
    pub fn settled(&mut self, messages: usize) {
        self.backoff = FIRST_BACKOFF;
        self.suspects = self.suspects.saturating_sub(messages);
        self.batch = match self.suspects {
            0 => (self.batch * 2).min(self.window.batch),
            suspects => self.batch.min(suspects.div_ceil(2)),
        };
    }

    /// The far end has rejected one of this many messages.
    pub fn suspect(&mut self, messages: usize) {
        (self.suspects, self.batch) = (messages, messages.div_ceil(2).min(self.window.batch));
    }

    /// A gateway that asks for a batch again may have taken some of it, and would take those that it has rejected again
    /// each time. So batches shrink until one gets across whole.
    pub fn deferred(&mut self, messages: usize) {
        self.batch = self.batch.min(messages.div_ceil(2)).max(1);
    }

    /// The rejected message has been found.
    pub fn acquit(&mut self) {
        self.suspects = 0;
    }

    pub fn timed_out(&mut self) {
        self.bytes = (self.bytes.min(FIRST_BYTES) / 2).max(MIN_BYTES);
    }

    /// How long to wait before the next connection. It may be a slower one, so the pace starts over.
    pub fn back_off(&mut self) -> Duration {
        (self.bytes, self.round_trip) = (self.bytes.min(SAFE_BYTES), Duration::MAX);
        let limit = self.backoff.min(self.timing.max_backoff);
        self.backoff = limit * 2;
        limit.mul_f64(0.5 + fastrand::f64() / 2.0)
    }
}
