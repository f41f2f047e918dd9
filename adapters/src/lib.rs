//! Waystation's sources and uplinks, and the engine that they feed.
//!
//! [`api`] is what a protocol is written against, and the only part that is meant for other crates. The layers import
//! downward only:
//!
//! | Layer | Holds |
//! |---|---|
//! | `protocols` | One folder for each protocol, and their registry |
//! | `api` | The contracts of a source and an uplink |
//! | `net` | Accepting, dialling, TLS and DTLS |
//! | `engine` | Intake, routes, subscribers, retained messages, access |
//! | `common` | Topics, the envelope, expressions, bounds |

// What only some protocols use is unused without them.
#![cfg_attr(not(feature = "default"), allow(dead_code, unused_imports))]

pub mod api;
#[doc(hidden)]
pub mod common;
mod compat;
#[doc(hidden)]
pub mod engine;
#[cfg(all(feature = "default", any(test, feature = "fuzz")))]
#[doc(hidden)]
pub mod fuzz;
#[doc(hidden)]
pub mod net;
#[doc(hidden)]
pub mod protocols;

#[doc(hidden)]
pub use compat::*;
