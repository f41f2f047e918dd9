use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;
use tokio_xmpp::jid::{BareJid, Jid};

use super::{
    dial::{Account, Security},
    stanzas::Recipient,
    uplink::{Options, XmppUplink},
};
use crate::{
    api::{
        settings::{SettingError, Site},
        uplink::{Uplink, UplinkSettings},
    },
    common::secrets,
    net::{
        Remote,
        tls::{TlsSettings, UplinkTls},
    },
};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct UplinkConfig {
    /// The JID of the gateway's account, optionally with a resource.
    jid: String,
    /// The account's password.
    #[serde(default)]
    password: Option<String>,
    /// The JID that gets each message.
    #[serde(default)]
    to: Option<String>,
    /// The node that gets each message as an item.
    #[serde(default)]
    pubsub: Option<Pubsub>,
    /// The JIDs whose messages are commands.
    #[serde(default)]
    subscribe: Vec<String>,
    /// `false` sends everything unencrypted.
    #[serde(default)]
    starttls: Option<bool>,
    #[serde(default)]
    tls: Option<UplinkTls>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Pubsub {
    /// Such as `pubsub.example.org`.
    service: String,
    node: String,
    /// Makes the node if it is missing.
    #[serde(default)]
    create: bool,
}

fn jid(key: &'static str, text: &str) -> Result<Jid, SettingError> {
    Jid::new(text).map_err(|error| SettingError::new(key, format!("{text:?} is not a JID: {error}; write NAME@DOMAIN")))
}

impl UplinkSettings for UplinkConfig {
    fn build(self, site: &Site) -> Result<Arc<dyn Uplink>, SettingError> {
        site.without_path("to or pubsub")?;
        SettingError::if_idle([
            ("url", !site.url.username().is_empty(), "with a user name; set jid and password"),
            ("starttls", self.starttls.is_some() && site.is_secure(), "on xmpps://, which starts with TLS"),
            ("tls", self.tls.is_some() && self.starttls == Some(false), "with starttls: false"),
        ])?;
        // The gateway reads `password` for every protocol, and passes it on as a part of the URL.
        let password = self.password.or(site.login().map(|(_, password)| password));
        let password = password.ok_or_else(|| SettingError::new("jid", "its password is missing; set password"))?;
        secrets::remember(&password);
        let own = jid("jid", &self.jid)?;
        let user = own.node().ok_or_else(|| SettingError::new("jid", "it has no user; write NAME@DOMAIN"))?.to_string();
        let recipient = match (self.to, self.pubsub) {
            (Some(to), None) => Recipient::Chat(jid("to", &to)?),
            (None, Some(Pubsub { node, .. })) if node.is_empty() || node.contains(char::is_control) => {
                return Err(SettingError::new("pubsub.node", "give the node's name"));
            }
            (None, Some(Pubsub { service, node, create })) => {
                Recipient::Node { service: jid("pubsub.service", &service)?, node, create }
            }
            _ => return Err(SettingError::new("to", "messages need one place to go; give either to or pubsub")),
        };
        let host = site.host()?;
        let is_loopback =
            host == "localhost" || host.parse::<std::net::IpAddr>().is_ok_and(|address| address.is_loopback());
        let security = match self.starttls {
            _ if site.is_secure() => Security::Direct,
            Some(false) => Security::None,
            None if is_loopback && self.tls.is_none() => Security::IfOffered,
            _ => Security::StartTls,
        };
        let UplinkTls { ca, cert, key, alpn } = self.tls.unwrap_or_default();
        if alpn.iter().any(|name| !(1..=255).contains(&name.len())) {
            return Err(SettingError::new("tls.alpn", "a protocol's name has 1 to 255 bytes"));
        }
        let mut tls = TlsSettings { ca, cert, key }.client(site)?;
        tls.alpn_protocols = alpn.into_iter().map(String::into_bytes).collect();
        let remote = Remote {
            host,
            port: site.url.port().unwrap_or(if site.is_secure() { 5223 } else { 5222 }),
            tls: Some(Arc::new(tls)),
        };
        let commanders = self.subscribe.iter().map(|text| jid("subscribe", text).map(Jid::into_bare));
        Ok(Arc::new(XmppUplink(Arc::new(Options {
            account: Account { remote, security, jid: own, user, password },
            commanders: commanders.collect::<Result<Vec<BareJid>, _>>()?,
            recipient,
        }))))
    }
}
