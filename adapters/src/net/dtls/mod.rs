//! DTLS 1.2 with pre-shared keys, with no socket and no clock. CoAP and the handover both use it.

mod server;
mod session;

pub use server::{Received, Server, SessionId};
pub use session::{Error, Keys, MAX_PLAINTEXT, Session};
