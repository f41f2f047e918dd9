use std::{io, net::SocketAddr};

use schemars::JsonSchema;
use serde::Deserialize;
use tokio_util::sync::CancellationToken;

use crate::{
    Ingress,
    access::Guard,
    listener::{Bound, Listener, ListenerSettings, bind_tcp},
    settings::{SettingError, Site},
};

/// An MQTT listener has only the keys that all listeners have.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Settings {}

struct MqttListener(SocketAddr);

impl ListenerSettings for Settings {
    fn build(self, site: &Site) -> Result<Box<dyn Listener>, SettingError> {
        Ok(Box::new(MqttListener(site.listen_address(if site.url.scheme() == "mqtts" { 8883 } else { 1883 })?)))
    }
}

impl Listener for MqttListener {
    fn address(&self) -> SocketAddr {
        self.0
    }

    fn guard(&self) -> Guard {
        Guard { keys: &["anonymous", "passwords", "acl", "trusted", "tls"], alpn: &[] }
    }

    fn bind(&self, ingress: Ingress, stop: CancellationToken) -> io::Result<Bound> {
        bind_tcp(self.0, ingress.clone(), stop.clone(), move |stream, peer| {
            // A token of its own, so that connections do not contend for the listener's.
            super::serve(stream, Box::new(peer), ingress.clone(), stop.child_token())
        })
    }
}
