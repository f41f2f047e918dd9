//! The `modbus` source: polls units over TCP, RTU on a serial port, or RTU over TCP, and writes to them on command.
//!
//! `source` gives the units their turns on the `line`. A `unit` reads the requests of its `plan`, and the `codec` turns
//! registers into values. `write` carries out a command, and `explain` lays out raw registers for `waystation poll`.

pub(crate) mod codec;
mod decimal;
mod explain;
mod line;
mod plan;
mod settings;
mod source;
mod unit;
mod wire;
mod write;

pub use settings::SourceConfig;
