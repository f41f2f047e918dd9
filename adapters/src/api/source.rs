//! What a source is: it takes messages in. A listener is a source that has a port.

use std::{io, net::SocketAddr};

use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use tokio_util::sync::CancellationToken;

use super::access::Guard;
use crate::{
    common::settings::{SettingError, Site},
    engine::broker::Ingress,
    net::Running,
};

/// A source's own keys in the configuration.
pub trait SourceSettings: DeserializeOwned + JsonSchema {
    /// Checks the settings and reads the files that they name. It opens no port.
    fn build(self, site: &Site) -> Result<Box<dyn Source>, SettingError>;
}

/// A source gets a [`Client`](super::Client) from its [`Ingress`] and submits messages. It acknowledges a message only
/// after the verdict arrives, and maps a refusal to its protocol's own error.
pub trait Source: Send + Sync {
    /// Opens the source's port, if it has one. The source runs until `stop`, then answers the messages already
    /// received.
    fn start(&self, ingress: Ingress, stop: CancellationToken) -> io::Result<Running>;

    /// The port that it will open.
    fn address(&self) -> Option<SocketAddr> {
        None
    }

    /// Which of the listeners' common keys it can honour.
    fn guard(&self) -> Guard {
        Guard::NONE
    }
}
