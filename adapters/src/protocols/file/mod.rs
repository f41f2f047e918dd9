//! The `file` uplink: JSON Lines, synced before a message counts as delivered, and rotated by size.

mod settings;
mod uplink;

pub use settings::UplinkConfig;
