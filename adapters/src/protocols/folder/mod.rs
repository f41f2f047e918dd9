//! The `folder` uplink: one file for each message. It is confirmed once the file and its folders are synced.

mod files;
mod settings;
mod uplink;

pub use settings::UplinkConfig;
