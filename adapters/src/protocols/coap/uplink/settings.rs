use std::sync::Arc;

use coap_lite::RequestType;
use schemars::JsonSchema;
use serde::Deserialize;

use super::link::{CoapUplink, MAX_OPTION, Options};
use crate::{
    api::{
        settings::{SettingError, Site},
        uplink::{Uplink, UplinkSettings},
    },
    net::{Remote, dtls::Session},
};

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct UplinkConfig {
    method: Method,
    /// `false` leaves the id, origin and time out of the query.
    stamps: Option<bool>,
    /// The pre-shared key, for `coaps`.
    psk: Option<Psk>,
}

#[derive(Clone, Copy, Default, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum Method {
    #[default]
    Post,
    Put,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Psk {
    identity: String,
    /// The key, in hex digits.
    key: String,
}

impl UplinkSettings for UplinkConfig {
    fn build(self, site: &Site) -> Result<Arc<dyn Uplink>, SettingError> {
        SettingError::if_idle([
            ("psk", self.psk.is_some() && !site.is_secure(), "on coap://; use coaps://"),
            ("url", site.login().is_some(), "with a login in it; use coaps:// and psk"),
        ])?;
        let psk = match self.psk {
            Some(Psk { identity, key }) => {
                let key = hex::decode(key)
                    .map_err(|_| SettingError::new("psk.key", "this is not an even number of hex digits"))?;
                Session::client(identity.as_bytes(), &key, std::time::Instant::now())
                    .map_err(|error| SettingError::new("psk", error))?;
                Some((identity.into_bytes(), key))
            }
            None if site.is_secure() => {
                return Err(SettingError::new("url", "coaps needs a key; add psk: { identity: NAME, key: HEX }"));
            }
            None => None,
        };
        let mut parts = site.url.path().split('/').chain(site.url.query().unwrap_or_default().split('&'));
        if parts.any(|part| percent_encoding::percent_decode_str(part).count() > MAX_OPTION) {
            return Err(SettingError::new(
                "url",
                "CoAP allows 255 bytes in a level of the path, or a part of the query",
            ));
        }
        let port = site.url.port().unwrap_or(if site.is_secure() { 5684 } else { 5683 });
        Ok(Arc::new(CoapUplink(Arc::new(Options {
            remote: Remote { host: site.host()?, port, tls: None },
            url: site.url.clone(),
            method: if matches!(self.method, Method::Put) { RequestType::Put } else { RequestType::Post },
            stamps: self.stamps.unwrap_or(true),
            psk,
            has_confirmed: false.into(),
        }))))
    }
}
