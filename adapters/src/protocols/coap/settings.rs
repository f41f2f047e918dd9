use std::{io, net::SocketAddr, time::Duration};

use futures_util::{FutureExt, future::join_all};
use schemars::JsonSchema;
use serde::Deserialize;
use tokio_util::sync::CancellationToken;

use super::poll::Sensor;
use crate::{
    api::{
        Ingress, Running, Source, SourceSettings,
        access::Guard,
        settings::{Period, SettingError, Site},
    },
    common::topic,
    net::accept::bind_udp,
};

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct ListenerConfig {
    /// Sensors that are CoAP servers.
    poll: Vec<Polled>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Polled {
    url: String,
    topic: String,
    #[serde(default)]
    every: Option<Period>,
    #[serde(default)]
    observe: bool,
}

struct CoapListener {
    address: SocketAddr,
    secure: bool,
    sensors: Vec<Sensor>,
}

impl Polled {
    fn check(self, site: &Site) -> Result<Sensor, SettingError> {
        let bad = |fault: &dyn std::fmt::Display| SettingError::new("poll", format!("{}: {fault}", self.url));
        let url: url::Url = self.url.parse().map_err(|error| bad(&error))?;
        if url.scheme() != "coap" {
            return Err(bad(&"only coap:// sensors can be polled"));
        }
        topic::check_topic(&self.topic).map_err(|error| bad(&error))?;
        let host = Site { url: url.clone(), ..site.clone() }.host().map_err(|error| bad(&error.message))?;
        let every = self.every.map_or(Duration::from_secs(60), |every| every.0);
        Ok(Sensor { url, host, topic: self.topic, every, observe: self.observe })
    }
}

impl SourceSettings for ListenerConfig {
    fn build(self, site: &Site) -> Result<Box<dyn Source>, SettingError> {
        let secure = site.url.scheme() == "coaps";
        let sensors = self.poll.into_iter().map(|polled| polled.check(site)).collect::<Result<_, _>>()?;
        Ok(Box::new(CoapListener { address: site.listen_address(if secure { 5684 } else { 5683 })?, secure, sensors }))
    }
}

impl Source for CoapListener {
    fn address(&self) -> Option<SocketAddr> {
        Some(self.address)
    }

    fn guard(&self) -> Guard {
        Guard { keys: if self.secure { &["psk", "acl"] } else { &["anonymous", "passwords", "acl"] }, alpn: &[] }
    }

    fn start(&self, ingress: Ingress, stop: CancellationToken) -> io::Result<Running> {
        let socket = bind_udp(self.address)?;
        ingress.broker().keep_latest();
        let sensors = join_all(self.sensors.iter().map(|sensor| sensor.clone().run(ingress.clone())));
        let (address, polling) = (socket.local_addr()?, stop.clone().run_until_cancelled_owned(sensors));
        let serve = futures_util::future::join(super::listener::serve(socket, self.secure, ingress, stop), polling);
        Ok(Running::new(serve.map(drop)).at(address))
    }
}
