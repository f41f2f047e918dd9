//! The append-only files that hold the message bytes.

mod admission;
pub(crate) mod inbox;
pub(crate) mod record;
pub(crate) mod reporter;
pub(crate) mod segment;
pub(crate) mod writer;
