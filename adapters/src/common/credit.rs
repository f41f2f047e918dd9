//! Limits UDP amplification. Source addresses can be spoofed, so an unverified address is sent at most three times the
//! bytes received from it (RFC 9175, section 2.4).

use std::time::{Duration, Instant};

/// What Ethernet, IPv6 and UDP add to a datagram.
const WIRE_OVERHEAD: usize = 62;
const MAX_CREDIT: usize = 4096;
const PROOF_LASTS: Duration = Duration::from_secs(3600);

#[derive(Debug, Default, Clone, Copy)]
pub struct Credit {
    bytes: usize,
    proved: Option<Instant>,
}

impl Credit {
    pub fn earn(&mut self, received: usize) {
        self.save_up(received, 0);
    }

    /// Like [`Self::earn`], with room to save up for a datagram of `wanted` bytes.
    pub fn save_up(&mut self, received: usize, wanted: usize) {
        self.bytes = (self.bytes + 3 * (received + WIRE_OVERHEAD)).min(MAX_CREDIT + wanted);
    }

    /// Marks the address as verified: it has echoed a value that only we sent it.
    pub fn prove(&mut self, now: Instant) {
        self.proved = Some(now);
    }

    /// The largest datagram that it may be sent now.
    pub fn allowance(&self, now: Instant) -> usize {
        let proved = self.proved.is_some_and(|at| now.saturating_duration_since(at) < PROOF_LASTS);
        if proved { usize::MAX } else { self.bytes.saturating_sub(WIRE_OVERHEAD) }
    }

    /// Returns false if the datagram may not be sent.
    pub fn spend(&mut self, len: usize, now: Instant) -> bool {
        let (allowance, cost) = (self.allowance(now), len + WIRE_OVERHEAD);
        if len <= allowance && allowance < usize::MAX {
            self.bytes -= cost.min(self.bytes);
        }
        len <= allowance
    }
}
