//! The timer of a datagram loop.

use std::time::Duration;

use tokio::time::Instant;

/// A timer for a datagram loop. Traffic cannot postpone it, and it does not fire while nothing is due.
#[derive(Default)]
pub struct Timer(Option<Instant>);

impl Timer {
    /// Makes it ring after `time` at the latest.
    pub fn within(&mut self, time: Option<Duration>) {
        self.0 = self.0.into_iter().chain(time.map(|time| Instant::now() + time)).min();
    }

    /// Safe to cancel.
    pub async fn ring(&mut self) {
        match self.0 {
            Some(at) => tokio::time::sleep_until(at).await,
            None => std::future::pending().await,
        }
        self.0 = None;
    }
}
