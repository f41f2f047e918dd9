//! Whether the system clock can be believed. A Pi has no clock battery.

use std::path::Path;

/// 2026-01-01. A clock that shows less has not been set.
pub const EARLIEST_TIME: i64 = 1_767_225_600_000;

/// Whether systemd-timesyncd has set the clock since the machine started.
pub fn is_synchronized() -> bool {
    Path::new("/run/systemd/timesync/synchronized").exists()
}
