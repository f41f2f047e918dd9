//! What a source is: it takes messages in. A listener is a source that has a port.

use std::{io, net::SocketAddr, path::Path};

use futures_util::future::BoxFuture;
use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use tokio_util::sync::CancellationToken;

use super::{
    access::Guard,
    polling::{Polled, Problem},
};
use crate::{
    common::settings::{Limits, SettingError, Site},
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

    /// Reads once, for `waystation poll`, and changes nothing. `None` if it can only wait for its devices.
    fn poll<'a>(&'a self, _limits: &'a Limits) -> Option<BoxFuture<'a, Polled>> {
        None
    }

    /// For `waystation doctor`: whether what it reads is there. It asks no device, and runs no program.
    fn inspect(&self) -> BoxFuture<'_, Result<(), Problem>> {
        Box::pin(async { Ok(()) })
    }

    /// The device file that it opens, which a service may hide from it.
    fn device(&self) -> Option<&Path> {
        None
    }
}
