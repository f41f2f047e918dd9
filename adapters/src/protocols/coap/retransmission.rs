//! When a confirmable message is sent again (RFC 7252, section 4.2), for the listener and the uplink.

use std::time::Duration;

pub const ACK_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_RETRANSMIT: u32 = 4;

/// Yields the wait after each transmission, and ends when no more retransmissions are allowed.
pub struct Retransmission {
    first_wait: Duration,
    sent: u32,
}

impl Default for Retransmission {
    fn default() -> Self {
        Self { first_wait: ACK_TIMEOUT.mul_f64(1.0 + fastrand::f64() / 2.0), sent: 0 }
    }
}

impl Iterator for Retransmission {
    type Item = Duration;

    fn next(&mut self) -> Option<Duration> {
        let wait = (self.sent <= MAX_RETRANSMIT).then(|| self.first_wait * (1 << self.sent))?;
        self.sent += 1;
        Some(wait)
    }
}
