//! The PostgreSQL uplink. A batch is one `INSERT`, confirmed by its commit, and a repeated id adds no row.
//!
//! `session` logs in, `table` makes the statement for the table that it finds, `rows` fills its parameters, and
//! `errors` says whose fault a failure is.

mod errors;
mod rows;
mod session;
mod settings;
mod table;
mod uplink;

pub use settings::UplinkConfig;
pub use uplink::BATCH;
