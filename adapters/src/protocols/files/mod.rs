//! The `file` source: files that are read at each interval, and spool folders whose files are taken in and deleted.

mod pattern;
mod settings;
mod source;
mod spool;

pub use settings::SourceConfig;
