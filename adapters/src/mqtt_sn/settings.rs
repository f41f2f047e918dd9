use std::{
    collections::BTreeMap,
    io,
    net::{IpAddr, Ipv4Addr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use futures_util::FutureExt;
use schemars::JsonSchema;
use serde::Deserialize;
use tokio_util::sync::CancellationToken;

use super::topics::Predefined;
use crate::{
    Ingress,
    access::Guard,
    listener::{Bound, Listener, ListenerSettings, bind_udp},
    settings::{Period, SettingError, Site},
    topic,
};

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// Topic names by the ids that devices use without registering.
    predefined: BTreeMap<u16, String>,
    gateway_id: Option<u16>,
    /// A broadcast or multicast address to send ADVERTISE to. A multicast group is also listened on.
    advertise: Option<SocketAddr>,
    advertise_every: Option<Period>,
    /// How long a client has to answer before a packet is sent again.
    retry: Option<Period>,
}

#[derive(Clone)]
pub struct Gateway {
    address: SocketAddr,
    pub id: u8,
    pub predefined: Arc<Predefined>,
    pub advertise: Option<SocketAddr>,
    pub advertise_every: Duration,
    pub retry: Duration,
}

impl ListenerSettings for Settings {
    fn build(self, site: &Site) -> Result<Box<dyn Listener>, SettingError> {
        let mut predefined = Predefined::default();
        for (id, name) in self.predefined {
            topic::check_filter(&name).map_err(|error| SettingError::new("predefined", format!("{id}: {error}")))?;
            if matches!(id, 0 | 0xffff) {
                return Err(SettingError::new("predefined", format!("the id {id} is reserved; use 1 to 65534")));
            }
            predefined.ids.entry(name.clone()).or_insert(id);
            predefined.names.insert(id, name);
        }
        if self.advertise.is_none() && self.advertise_every.is_some() {
            return Err(SettingError::new(
                "advertise_every",
                "it has no effect alone; give advertise: ADDRESS:PORT too",
            ));
        }
        Ok(Box::new(Gateway {
            address: site.listen_address(1884)?,
            id: u8::try_from(self.gateway_id.unwrap_or(1))
                .map_err(|_| SettingError::new("gateway_id", "give a number from 0 to 255"))?,
            predefined: Arc::new(predefined),
            advertise: self.advertise,
            advertise_every: self.advertise_every.map_or(Duration::from_secs(900), |period| period.0),
            retry: self.retry.map_or(Duration::from_secs(10), |period| period.0),
        }))
    }
}

impl Listener for Gateway {
    fn address(&self) -> SocketAddr {
        self.address
    }

    /// MQTT-SN 1.2 has no credentials. The ACL can tell clients apart by their ids.
    fn guard(&self) -> Guard {
        Guard { keys: &["anonymous", "acl"], alpn: &[] }
    }

    fn bind(&self, ingress: Ingress, stop: CancellationToken) -> io::Result<Bound> {
        let socket = bind_udp(self.address)?;
        match self.advertise.map(|to| to.ip()) {
            Some(IpAddr::V4(group)) if group.is_multicast() => {
                // The network may not be up yet, and that is no reason not to serve the devices that know us.
                let joined = socket.join_multicast_v4(group, Ipv4Addr::UNSPECIFIED);
                joined.unwrap_or_else(|error| {
                    ingress.warn(format_args!("cannot listen on {group}: {error}; it needs a route"))
                });
            }
            Some(_) => socket.set_broadcast(true)?,
            None => {}
        }
        Ok(Bound {
            address: socket.local_addr()?,
            logbook: None,
            serve: super::listener::serve(socket, self.clone(), ingress, stop).boxed(),
        })
    }
}
