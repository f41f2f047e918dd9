//! A store-and-forward IoT gateway that runs inside your program. Acknowledged means on disk; deleted means confirmed.
//!
//! ```
//! use waystation::{Accepted, Gateway};
//!
//! # #[tokio::main]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let folder = tempfile::tempdir()?;
//! let gateway = Gateway::builder()
//!     .folder(folder.path())
//!     .yaml("
//!         listeners: { sensors: { url: 'mqtt://127.0.0.1:0' } }
//!         uplinks: { archive: { url: 'file:readings.jsonl' } }
//!         routes: [{ match: 'track/#', to: archive }]
//!     ")
//!     .start()
//!     .await?;
//!
//! let readings = gateway.subscribe("track/#")?;
//! // This returns once the message is on disk.
//! assert_eq!(gateway.publish("track/7/temperature", "21.5").await?, Accepted::Routed);
//! assert_eq!(readings.next().await.payload, "21.5");
//!
//! gateway.stop().await;
//! # Ok(())
//! # }
//! ```
//!
//! [`Builder`] takes the keys of the daemon's YAML file, as text or as values. A program can add a protocol of its own:
//! [`api`] has the contracts of a source and an uplink. The gateway needs a tokio runtime, and logs through `tracing`.
//!
//! # Features
//!
//! All are on by default. The protocols are `amqp`, `amqp10`, `coap`, `file`, `folder`, `handover`, `http`, `influx`,
//! `mqtt`, `mqtt-sn`, `postgres`, `stomp`, `websocket` and `xmpp`. The sources are `exec`, `files`, `modbus` and
//! `serial`. The commands are `bench`, `demo` and `replay`.

// What only some commands use is unused without them.
#![cfg_attr(not(feature = "default"), allow(dead_code, unused_imports))]

mod admin;
mod builder;
mod cli;
mod config;
mod fleet;
mod forwarder;
mod gateway;
mod runtime;
#[cfg(test)]
#[cfg(feature = "default")]
mod simulation;
mod status;

pub use async_trait::async_trait;
pub use tokio_util::sync::CancellationToken;
#[doc(inline)]
pub use waystation_adapters::api::{self, Accepted, Refused};
#[doc(inline)]
pub use waystation_store::{Fields, Hints, Id, Message};

#[doc(hidden)]
pub use self::cli::main;
pub use self::{
    builder::Builder,
    gateway::{Error, Gateway, Subscription},
};
