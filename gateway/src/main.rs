//! The `waystation` binary: configuration, routing, the forwarder, the admin address and the command line.
//!
//! To follow one message from socket to cloud, read in this order:
//!
//! 1. `adapters/src/mqtt/connection.rs` parses it, and later acknowledges it.
//! 2. `adapters/src/broker/publish.rs` takes it to the store, once `plan.rs` has checked and routed it.
//! 3. `store/src/journal/writer.rs` writes and syncs it.
//! 4. `gateway/src/forwarder/mod.rs` leases it, and settles it.
//! 5. `adapters/src/amqp/uplink.rs` sends it, and reads the confirmation.

mod admin;
mod bench;
mod cli;
mod config;
mod daemon;
mod demo;
mod forwarder;
mod replay;
mod routes;
#[cfg(test)]
mod simulation;
mod status;
mod sys_topics;
mod uplink;

use std::{process::ExitCode, time::Duration};

use clap::Parser;

fn main() -> ExitCode {
    let command = cli::Cli::parse().command;
    let outcome = tokio::runtime::Runtime::new().map_err(Into::into).and_then(|runtime| {
        let outcome = runtime.block_on(command.run());
        // A name look-up or a write that hangs must not keep the process alive.
        runtime.shutdown_timeout(Duration::from_millis(100));
        outcome
    });
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        // The reader has had enough, as in `waystation status | head`.
        Err(error)
            if error
                .downcast_ref::<std::io::Error>()
                .is_some_and(|error| error.kind() == std::io::ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
