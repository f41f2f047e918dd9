//! HTTP, with CloudEvents.

mod binary_mode;
mod settings;
mod uplink;

pub use settings::UplinkConfig;
