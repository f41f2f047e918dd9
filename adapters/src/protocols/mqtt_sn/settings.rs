use std::{collections::BTreeMap, net::SocketAddr, sync::Arc, time::Duration};

use schemars::JsonSchema;
use serde::Deserialize;

use super::{listener::Gateway, topics::Predefined};
use crate::{
    api::{
        Source, SourceSettings,
        settings::{Period, SettingError, Site},
    },
    common::topic,
};

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct ListenerConfig {
    /// Topic names by the ids that devices use without registering.
    predefined: BTreeMap<u16, String>,
    gateway_id: Option<u16>,
    /// A broadcast or multicast address to send ADVERTISE to. A multicast group is also listened on.
    advertise: Option<SocketAddr>,
    advertise_every: Option<Period>,
    /// How long a client has to answer before a packet is sent again.
    retry: Option<Period>,
}

impl SourceSettings for ListenerConfig {
    fn build(self, site: &Site) -> Result<Box<dyn Source>, SettingError> {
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
