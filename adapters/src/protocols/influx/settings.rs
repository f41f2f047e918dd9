use std::{collections::BTreeMap, sync::Arc};

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use schemars::JsonSchema;
use serde::Deserialize;
use url::Position;

use super::uplink::{InfluxUplink, Options};
use crate::{
    api::{
        settings::{SettingError, Site},
        uplink::{Uplink, UplinkSettings},
    },
    common::expr::{Place, Template},
    net::{Proxy, Remote, tls::UplinkTls, web},
    protocols::http::endpoint::{Compression, Endpoint},
};

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct UplinkConfig {
    /// For InfluxDB 1 and VictoriaMetrics.
    database: Option<String>,
    /// With `database`. Its default policy if not given.
    retention_policy: Option<String>,
    /// For InfluxDB 2, with `bucket`.
    org: Option<String>,
    bucket: Option<String>,
    token: Option<String>,
    /// A template. `{{ levels[-1] }}` if not given.
    measurement: Option<String>,
    /// Only `gzip`.
    compress: Option<Compression>,
    /// An HTTP proxy's URL.
    proxy: Option<String>,
    tls: Option<UplinkTls>,
}

impl UplinkSettings for UplinkConfig {
    fn build(self, site: &Site) -> Result<Arc<dyn Uplink>, SettingError> {
        let has_token = self.token.is_some();
        SettingError::if_idle([
            ("url", site.url.query().is_some(), "with a query; set database, or org and bucket"),
            ("token", has_token && site.login().is_some(), "with a user name or password; remove one of them"),
            ("retention_policy", self.retention_policy.is_some() && self.database.is_none(), "without database"),
        ])?;
        if self.compress == Some(Compression::Zstd) {
            return Err(SettingError::new("compress", "InfluxDB cannot read zstd; write gzip"));
        }
        let path = self.path(site)?;
        let measurement = self.measurement.as_deref().unwrap_or("{{ levels[-1] }}");
        let measurement = Template::for_uplink(measurement, Place::Verbatim);
        let token = self.token.map(|token| ("authorization".to_owned(), format!("Token {token}")));
        let kind = ("content-type".to_owned(), "text/plain; charset=utf-8".to_owned());
        let headers = web::headers(site, BTreeMap::from_iter(token.into_iter().chain([kind])));
        let scheme = if site.is_secure() { "https" } else { "http" };
        let endpoint = Endpoint {
            is_gateway: false.into(),
            origin: format!("{scheme}://{}", &site.url[Position::BeforeHost..Position::AfterPort]),
            headers: headers.map_err(|_| SettingError::new("token", "it has a line break or a control character"))?,
            proxy: self.proxy.map(|url| Proxy::new(&url, site)).transpose()?,
            compress: self.compress,
            version: None,
            confirm: Default::default(),
            path: Template::Fixed(path),
            remote: Remote::of_uplink(site, self.tls, (8086, 8086))?,
        };
        let measurement = measurement.map_err(|fault| SettingError::new("measurement", fault))?;
        Ok(Arc::new(InfluxUplink(Arc::new(Options { endpoint, measurement }))))
    }
}

impl UplinkConfig {
    /// The path and query of a write. The URL's own path goes first, for a server behind a prefix.
    fn path(&self, site: &Site) -> Result<String, SettingError> {
        let encode = |text: &String| utf8_percent_encode(text, NON_ALPHANUMERIC).to_string();
        let write = match (&self.database, &self.org, &self.bucket) {
            (Some(database), None, None) => {
                let policy = self.retention_policy.as_ref().map(|name| format!("&rp={}", encode(name)));
                format!("write?db={}{}", encode(database), policy.unwrap_or_default())
            }
            (None, Some(org), Some(bucket)) => format!("api/v2/write?org={}&bucket={}", encode(org), encode(bucket)),
            _ => {
                return Err(SettingError::new(
                    "url",
                    "it is not clear where to write; give either database, or org and bucket for InfluxDB 2",
                ));
            }
        };
        let path = format!("{}/{write}&precision=ns", site.url.path().trim_end_matches('/'));
        path.parse::<http::Uri>().map_err(|error| SettingError::new("url", error))?;
        Ok(path)
    }
}
