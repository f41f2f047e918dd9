//! How much the forwarder sends at once, and how long it waits before it tries again.

use std::time::Duration;

use waystation_adapters::api::uplink::Window;

use crate::config::Timing;

/// What a 20 kbit/s link carries well within the default time-out.
const SAFE_BYTES: usize = 32 << 10;
const FIRST_BYTES: usize = 4 << 10;
const MIN_BYTES: usize = 1 << 10;
/// Target queueing delay on the link, beyond the round trip. An alarm waits this long behind the data in flight.
const QUEUEING: Duration = Duration::from_millis(300);
const MAX_BYTES: usize = 4 << 20;
/// In bytes per second. The time-out for a large message is extended by its transfer time at this speed.
const SLOWEST_LINK: u64 = 1500;
const FIRST_BACKOFF: Duration = Duration::from_millis(100);

/// Limits the data in flight to what the link has been measured to confirm quickly, so that a slow link is not mistaken
/// for a dead one and a backlog does not delay an alarm. Also bisects batches to find a message that the far end
/// rejects.
pub struct Pace {
    window: Window,
    timing: Timing,
    bytes: usize,
    /// The shortest round trip on this connection.
    round_trip: Duration,
    batch: usize,
    /// A rejected message is among this many next messages, so only one batch is in flight at a time.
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

    /// The message and byte limits for the next batch.
    pub fn batch(&self) -> (usize, usize) {
        (self.batch, self.bytes / self.window.batches.min(4))
    }

    /// The time-out for an answer to a batch whose largest message has `largest` bytes.
    pub fn answer_timeout(&self, largest: usize) -> Duration {
        self.timing.timeout + Duration::from_secs(largest.saturating_sub(SAFE_BYTES) as u64 / SLOWEST_LINK)
    }

    /// `load` is the bytes that were in flight when the batch was sent.
    pub fn measure(&mut self, load: usize, took: Duration) {
        // With little in flight there is no queueing, so a longer round trip means that the link itself is slower.
        self.round_trip = if load <= 2 * MIN_BYTES { took } else { self.round_trip.min(took) };
        let aim = (self.round_trip + QUEUEING).min(self.timing.timeout / 2);
        let fits = (load as f64 * aim.div_duration_f64(took).min(4.0)) as usize;
        let bytes = if took <= aim { self.bytes.max(fits) } else { fits.clamp(self.bytes / 2, self.bytes) };
        self.bytes = bytes.clamp(MIN_BYTES, MAX_BYTES);
    }

    /// Records that this many messages have left the queue.
    pub fn settled(&mut self, messages: usize) {
        self.backoff = FIRST_BACKOFF;
        self.suspects = self.suspects.saturating_sub(messages);
        self.batch = match self.suspects {
            0 => (self.batch * 2).min(self.window.batch),
            suspects => self.batch.min(suspects.div_ceil(2)),
        };
    }

    /// The far end has rejected one of this many messages.
    pub fn start_bisect(&mut self, messages: usize) {
        (self.suspects, self.batch) = (messages, messages.div_ceil(2).min(self.window.batch));
    }

    /// Halves the batch size after a gateway asks for a retry. That gateway may have accepted part of the batch, and on
    /// every retry would again take in the messages that it has rejected. So batches shrink until one is accepted
    /// whole.
    pub fn deferred(&mut self, messages: usize) {
        self.batch = self.batch.min(messages.div_ceil(2)).max(1);
    }

    pub fn is_bisecting(&self) -> bool {
        self.suspects > 0
    }

    /// Ends the bisection, because the rejected message has been found.
    pub fn end_bisect(&mut self) {
        self.suspects = 0;
    }

    pub fn timed_out(&mut self) {
        self.bytes = (self.bytes.min(FIRST_BYTES) / 2).max(MIN_BYTES);
    }

    /// How long to wait before reconnecting. The next connection may be slower, so the measurements are reset.
    pub fn back_off(&mut self) -> Duration {
        (self.bytes, self.round_trip) = (self.bytes.min(SAFE_BYTES), Duration::MAX);
        let limit = self.backoff.min(self.timing.max_backoff);
        self.backoff = limit * 2;
        limit.mul_f64(0.5 + fastrand::f64() / 2.0).max(self.timing.min_backoff)
    }
}
