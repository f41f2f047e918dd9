//! Whether what is synced to a folder outlasts a power cut.

use std::path::Path;

/// `statfs` magic numbers.
const TMPFS: u32 = 0x0102_1994;
const RAMFS: u32 = 0x8584_58f6;
const OVERLAY: u32 = 0x794c_7630;

pub enum Medium {
    /// A disk, or an unknown file system.
    Disk,
    Memory,
    /// An overlay file system, whose upper layer is in memory on a read-only Pi but on disk in a container.
    Overlay,
}

impl Medium {
    pub fn of(folder: &Path) -> Self {
        match rustix::fs::statfs(folder).map(|stats| stats.f_type as u32) {
            Ok(TMPFS | RAMFS) => Self::Memory,
            Ok(OVERLAY) => Self::Overlay,
            _ => Self::Disk,
        }
    }
}
