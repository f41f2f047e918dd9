use std::{collections::BTreeMap, sync::Arc};

use schemars::JsonSchema;
use serde::Deserialize;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;
use url::Position;

use super::uplink::{Confirm, Options, WebSocketUplink};
use crate::{
    api::{
        settings::{SettingError, Site},
        uplink::{Uplink, UplinkSettings},
    },
    common::topic,
    net::{Proxy, Remote, tls::UplinkTls, web},
};

const MAX_BATCH: usize = 10_000;

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct UplinkConfig {
    confirm: Confirm,
    /// The most envelopes in one frame. 256 if not given.
    batch: Option<usize>,
    /// Extra HTTP headers for the opening handshake.
    headers: BTreeMap<String, String>,
    /// Topic filters for commands.
    subscribe: Vec<String>,
    /// An HTTP proxy's URL.
    proxy: Option<String>,
    tls: Option<UplinkTls>,
}

impl UplinkSettings for UplinkConfig {
    fn build(self, site: &Site) -> Result<Arc<dyn Uplink>, SettingError> {
        let batch = Some(self.batch.unwrap_or(256)).filter(|batch| (1..=MAX_BATCH).contains(batch));
        for filter in &self.subscribe {
            topic::check_filter(filter)
                .map_err(|error| SettingError::new("subscribe", format!("{filter:?}: {error}")))?;
        }
        let url = format!("{}://{}", site.url.scheme(), &site.url[Position::BeforeHost..Position::AfterQuery]);
        let mut request = url.into_client_request().map_err(|error| SettingError::new("url", error))?;
        request.headers_mut().extend(web::headers(site, self.headers)?);
        Ok(Arc::new(WebSocketUplink(Arc::new(Options {
            request,
            confirm: self.confirm,
            batch: batch.ok_or_else(|| SettingError::new("batch", format!("give a number from 1 to {MAX_BATCH}")))?,
            subscribe: self.subscribe,
            proxy: self.proxy.map(|url| Proxy::new(&url, site)).transpose()?,
            remote: Remote::of_uplink(site, self.tls, (80, 443))?,
        }))))
    }
}
