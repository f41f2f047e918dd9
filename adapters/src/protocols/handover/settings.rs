use std::{sync::Arc, time::Duration};

use schemars::JsonSchema;
use serde::Deserialize;

use super::{
    Handover,
    listener::HandoverListener,
    options::{Key, Release, StationOptions, TimeSource},
    uplink::Discovery,
    wire,
};
use crate::api::{
    Source, SourceSettings,
    handover::{HandoverPath, HandoverSettings},
    settings::{Period, SettingError, Site},
};

/// The settings of a station's handover uplink.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct UplinkConfig {
    key: Key,
    #[serde(default)]
    release: Release,
    #[serde(default)]
    resend_after: Option<Period>,
    /// With `auto`: the only network interface on which to look for trains.
    #[serde(default)]
    interface: Option<String>,
}

impl HandoverSettings for UplinkConfig {
    fn build_path(self, site: &Site) -> Result<Arc<dyn HandoverPath>, SettingError> {
        Ok(Arc::new(self.build(site)?))
    }
}

impl UplinkConfig {
    pub fn build(self, site: &Site) -> Result<Handover, SettingError> {
        if self.release == Release::OnCustody && self.resend_after.is_some() {
            return Err(SettingError::new(
                "resend_after",
                "it has no effect with release: on_custody, which keeps no copy; remove it",
            ));
        }
        if site.login().is_some() || !matches!(site.url.path(), "" | "/") {
            return Err(SettingError::new(
                "url",
                "it holds more than an address; write handover://auto or handover://HOST:PORT",
            ));
        }
        let port = site.url.port().unwrap_or(wire::PORT);
        let discovery = match (site.host()?, self.interface) {
            (host, interface) if host == "auto" => Discovery::Multicast { port, interface },
            (host, None) => Discovery::Fixed { host, port },
            (_, Some(_)) => {
                return Err(SettingError::new(
                    "interface",
                    "it has no effect with a fixed address; use handover://auto",
                ));
            }
        };
        // With on_custody, `resend_after` applies only to messages that an earlier configuration left in custody.
        let usual = if self.release == Release::OnCustody { Duration::ZERO } else { Duration::from_secs(24 * 3600) };
        let resend_after = self.resend_after.map_or(usual, |period| period.0);
        Ok(Handover { discovery, options: StationOptions { key: self.key, release: self.release, resend_after } })
    }
}

/// The settings of a train's handover listener.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ListenerConfig {
    /// The line's pre-shared key, or several keys while it is being rotated.
    key: Vec<Key>,
    #[serde(default)]
    give_time: TimeSource,
}

impl SourceSettings for ListenerConfig {
    fn build(self, site: &Site) -> Result<Box<dyn Source>, SettingError> {
        if self.key.is_empty() {
            return Err(SettingError::new("key", "it is empty; give the line's key, 64 hex digits"));
        }
        Ok(Box::new(HandoverListener {
            address: site.listen_address(wire::PORT)?,
            keys: self.key,
            time: self.give_time,
        }))
    }
}
