//! The fleet's requests to a hub, as POSTs to `/fleet` beside the uplink's `/events`.

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;
use bytes::Bytes;
use http::{HeaderMap, StatusCode};

use super::endpoint::{Connection, Endpoint};
use crate::{api::uplink::FleetLine, common::secrets::quote};

/// The largest answer takes 20 s at 20 kbit/s.
const BODY_TIME: Duration = Duration::from_secs(40);

pub struct HttpFleetLine {
    endpoint: Arc<Endpoint>,
    path: String,
    connection: Option<Connection>,
}

impl HttpFleetLine {
    /// `None` unless the URL's path ends in `/events`.
    pub fn beside(endpoint: &Arc<Endpoint>) -> Option<Self> {
        let written = endpoint.path.fixed()?;
        let (path, query) = written.split_at(written.find('?').unwrap_or(written.len()));
        let path = format!("{}/fleet{query}", path.strip_suffix("/events")?);
        Some(Self { endpoint: Arc::clone(endpoint), path, connection: None })
    }
}

#[async_trait]
impl FleetLine for HttpFleetLine {
    async fn ask(&mut self, request: Vec<u8>) -> Result<Bytes, String> {
        let asked =
            self.endpoint.request_at(&mut self.connection, (&self.path, BODY_TIME), HeaderMap::new(), request.into());
        match asked.await.map_err(|fault| fault.to_string())? {
            (StatusCode::OK, _, answer) => Ok(answer),
            (StatusCode::NOT_FOUND, ..) => {
                Err("the far end keeps no fleet; upgrade the hub, and give it `fleet: { collect: true }`".into())
            }
            (status, _, said) => Err(format!("HTTP {status}: {}", quote(&said))),
        }
    }
}
