use std::{io, net::SocketAddr};

use schemars::JsonSchema;
use serde::Deserialize;
use tokio_util::sync::CancellationToken;

use crate::{
    api::{
        Ingress, Running, Source, SourceSettings,
        access::Guard,
        settings::{SettingError, Site},
    },
    net::accept::bind_tcp,
};

/// An MQTT listener has only the keys that all listeners have.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ListenerConfig {}

struct MqttListener(SocketAddr);

impl SourceSettings for ListenerConfig {
    fn build(self, site: &Site) -> Result<Box<dyn Source>, SettingError> {
        Ok(Box::new(MqttListener(site.listen_address(if site.url.scheme() == "mqtts" { 8883 } else { 1883 })?)))
    }
}

impl Source for MqttListener {
    fn address(&self) -> Option<SocketAddr> {
        Some(self.0)
    }

    fn guard(&self) -> Guard {
        Guard { keys: &["anonymous", "passwords", "acl", "trusted", "tls"], alpn: &[] }
    }

    fn start(&self, ingress: Ingress, stop: CancellationToken) -> io::Result<Running> {
        bind_tcp(self.0, ingress.clone(), stop.clone(), move |stream, peer| {
            super::serve(stream, Box::new(peer), ingress.clone(), stop.clone())
        })
    }
}
