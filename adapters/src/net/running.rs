//! A source that has started.

use std::{net::SocketAddr, sync::Arc};

use futures_util::future::BoxFuture;

use crate::engine::contacts::ContactLog;

/// What a source gives the gateway to run.
#[non_exhaustive]
pub struct Running {
    /// The port that it has opened.
    pub address: Option<SocketAddr>,
    #[doc(hidden)]
    pub contact_log: Option<Arc<ContactLog>>,
    /// If it ends before the source is told to stop, the gateway counts as failed.
    pub work: BoxFuture<'static, ()>,
}

impl Running {
    pub fn new(work: impl Future<Output = ()> + Send + 'static) -> Self {
        Self { address: None, contact_log: None, work: Box::pin(work) }
    }

    #[must_use]
    pub fn at(self, address: SocketAddr) -> Self {
        Self { address: Some(address), ..self }
    }
}
