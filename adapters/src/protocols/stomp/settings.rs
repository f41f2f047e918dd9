use std::{sync::Arc, time::Duration};

use schemars::JsonSchema;
use serde::Deserialize;

use super::uplink::{Options, StompUplink};
use crate::{
    api::{
        settings::{Period, SettingError, Site},
        uplink::{Uplink, UplinkSettings},
    },
    common::expr::{Place, Template},
    net::{Remote, tls::UplinkTls},
};

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct UplinkConfig {
    /// `/` if not given.
    vhost: Option<String>,
    /// A template. `/queue/waystation` if not given.
    destination: Option<String>,
    /// Destinations that commands come from.
    subscribe: Vec<String>,
    /// 30s if not given.
    heartbeat: Option<Period>,
    tls: Option<UplinkTls>,
}

/// STOMP has no way to return a message, so RabbitMQ sends a RECEIPT for one that reaches no queue.
fn loss_warning(destination: &str) -> String {
    let when = match destination {
        _ if destination.starts_with("/amq/queue/") => "while the queue is missing",
        _ if destination.starts_with("/exchange/") || destination.starts_with("/topic/") => {
            "if no queue is bound for it"
        }
        _ => "if the queue is deleted while the uplink is connected",
    };
    format!("over STOMP, RabbitMQ confirms and discards a message to {destination:?} {when}; amqp:// would keep it")
}

impl UplinkSettings for UplinkConfig {
    fn build(self, site: &Site) -> Result<Arc<dyn Uplink>, SettingError> {
        site.without_path("vhost or destination")?;
        let (vhost, login) = (self.vhost.unwrap_or_else(|| "/".into()), site.login());
        let unescaped = login.iter().flat_map(|(user, password)| [("url", user), ("url", password)]);
        if let Some((key, _)) = unescaped.chain([("vhost", &vhost)]).find(|(_, text)| text.contains(['\n', '\r', '\0']))
        {
            return Err(SettingError::new(key, "STOMP cannot send a line break in a login or a virtual host"));
        }
        let written = self.destination.as_deref().unwrap_or("/queue/waystation");
        let destination = Template::for_uplink(written, Place::RoutingKey);
        Ok(Arc::new(StompUplink(Arc::new(Options {
            destination: destination.map_err(|fault| SettingError::new("destination", fault))?,
            loss_warning: loss_warning(written),
            heartbeat: self.heartbeat.map_or(Duration::from_secs(30), |period| period.0),
            subscribe: self.subscribe,
            remote: Remote::of_uplink(site, self.tls, (61613, 61614))?,
            vhost,
            login,
        }))))
    }
}
