use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;

use super::uplink::Amqp10Uplink;
use crate::{
    api::{
        settings::{SettingError, Site},
        uplink::{Uplink, UplinkSettings},
    },
    net::{Remote, tls::UplinkTls},
};

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct UplinkConfig {
    /// The node that messages go to. `waystation` if not given.
    address: Option<String>,
    /// RabbitMQ's virtual host.
    vhost: Option<String>,
    tls: Option<UplinkTls>,
}

impl UplinkSettings for UplinkConfig {
    fn build(self, site: &Site) -> Result<Arc<dyn Uplink>, SettingError> {
        site.without_path("address or vhost")?;
        let remote = Remote::of_uplink(site, self.tls, (5672, 5671))?;
        Ok(Arc::new(Amqp10Uplink {
            hostname: self.vhost.map_or_else(|| remote.host.clone(), |vhost| format!("vhost:{vhost}")),
            address: self.address.unwrap_or_else(|| "waystation".into()),
            login: site.login(),
            remote,
        }))
    }
}
