//! The keys that all listeners have in common, and the [`Access`] that is made of them.

use std::{
    collections::{BTreeMap, HashMap},
    net::SocketAddr,
    path::PathBuf,
    sync::Arc,
};

use ring::digest::{SHA256, digest};
use schemars::JsonSchema;
use serde::Deserialize;

pub use crate::engine::access::{Access, Credentials, Denied, Identity, Proof, Right, Unrouted};
use crate::{
    common::{
        settings::{SettingError, Site, Size},
        text,
    },
    engine::access::{LineError, acl::Acl, passwords::Passwords},
    net::tls::TlsSettings,
};

/// The keys that all listeners have in common.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct AccessSettings {
    /// Lets in peers that show no credentials.
    pub anonymous: Option<bool>,
    /// A Mosquitto password file.
    pub passwords: Option<PathBuf>,
    /// A Mosquitto ACL file.
    pub acl: Option<PathBuf>,
    /// Bearer tokens by user name.
    pub tokens: BTreeMap<String, String>,
    /// A Mosquitto PSK file: `identity:hexkey` on each line.
    pub psk: Option<PathBuf>,
    /// Users who may pass on messages under another origin and id, or `*` for all who are let in.
    pub trusted: Option<Vec<String>>,
    pub tls: Option<TlsSettings>,
    /// Every peer must show a certificate, and then log in as if it had shown none.
    pub certificate_and_login: Option<bool>,
    /// What becomes of another gateway's message that nothing keeps. If not given, it is a dead letter while those take
    /// under a tenth of the store.
    pub unrouted: Option<Unrouted>,
    /// The most that one user's waiting messages may take of the store.
    pub quota: Option<Size>,
}

/// Which access settings a kind of listener supports.
#[derive(Debug, Clone, Copy)]
pub struct Guard {
    /// The keys of [`AccessSettings`] that have an effect on it.
    pub keys: &'static [&'static str],
    /// The ALPN protocols that its TLS offers.
    pub alpn: &'static [&'static [u8]],
}

impl Guard {
    /// For a source that lets no peers in, or checks them itself.
    pub const NONE: Self = Self { keys: &[], alpn: &[] };
}

impl AccessSettings {
    pub fn load(self, site: &Site, address: SocketAddr, guard: Guard) -> Result<Access, SettingError> {
        self.check_effect(site, guard)?;
        let tls = if guard.keys.contains(&"tls") { TlsSettings::for_scheme(self.tls, site)? } else { None };
        let secrets = self.passwords.is_some() || !self.tokens.is_empty() || self.psk.is_some();
        let has_credentials = secrets || tls.as_ref().is_some_and(|tls| tls.ca.is_some());
        let open = address.ip().to_canonical().is_loopback() && !has_credentials;
        let anonymous = self.anonymous.unwrap_or(open);
        if guard.keys.contains(&"psk") && self.psk.is_none() {
            return Err(SettingError::new("url", "DTLS needs psk: FILE, with a line identity:hexkey for each device"));
        }
        if guard.keys.contains(&"anonymous") && !anonymous && !has_credentials {
            let fix = if guard.keys.contains(&"passwords") {
                "passwords: FILE, or anonymous: true"
            } else {
                "anonymous: true"
            };
            return Err(SettingError::new(
                "url",
                format!("nobody could connect to {address}; give the listener {fix}"),
            ));
        }
        let needs_both = self.certificate_and_login == Some(true);
        if needs_both && !(secrets && tls.as_ref().is_some_and(|tls| tls.ca.is_some())) {
            return Err(SettingError::new("certificate_and_login", "it needs tls.ca, and passwords or tokens"));
        }
        let is_optional = (secrets || anonymous) && !needs_both;
        let tls = tls.map(|tls| tls.server(site, is_optional)).transpose()?.map(|mut config| {
            config.alpn_protocols = guard.alpn.iter().map(|protocol| protocol.to_vec()).collect();
            Arc::new(config)
        });
        Ok(Access {
            anonymous,
            passwords: parse_file(site, "passwords", self.passwords, Passwords::parse)?,
            acl: parse_file(site, "acl", self.acl, Acl::parse)?,
            token_users: self.tokens.keys().cloned().collect(),
            tokens: hash_tokens(self.tokens)?,
            psk: parse_file(site, "psk", self.psk, parse_psk)?.unwrap_or_default(),
            // Only this machine's own programs can reach an open listener.
            trusted: self.trusted.unwrap_or_else(|| if open { vec!["*".into()] } else { Vec::new() }),
            tls,
            has_credentials,
            needs_both,
            relies_on_loopback: open && self.anonymous.is_none(),
            unrouted: self.unrouted,
            quota: self.quota.map(|size| size.0),
        })
    }

    fn check_effect(&self, site: &Site, guard: Guard) -> Result<(), SettingError> {
        if self.quota == Some(Size(0)) {
            return Err(SettingError::new("quota", "0 would let nothing in; leave it out for no quota"));
        }
        // Only trusted peers and stations bring another gateway's ids, and a handover always keeps them.
        let is_handover = guard.keys.is_empty();
        if self
            .unrouted
            .is_some_and(|policy| !(guard.keys.contains(&"trusted") || (is_handover && policy == Unrouted::Dead)))
        {
            return Err(SettingError::new(
                "unrouted",
                format!("it has no effect on {}://; remove it", site.url.scheme()),
            ));
        }
        let given = [
            ("anonymous", self.anonymous.is_some()),
            ("passwords", self.passwords.is_some()),
            ("acl", self.acl.is_some()),
            ("tokens", !self.tokens.is_empty()),
            ("psk", self.psk.is_some()),
            ("trusted", self.trusted.is_some()),
            ("tls", self.tls.is_some()),
        ];
        match given.into_iter().find(|(key, given)| *given && !guard.keys.contains(key)) {
            Some((key, _)) => {
                Err(SettingError::new(key, format!("it has no effect on {}://; remove it", site.url.scheme())))
            }
            None => Ok(()),
        }
    }
}

fn parse_file<T>(
    site: &Site,
    key: &'static str,
    path: Option<PathBuf>,
    parse: impl FnOnce(&str) -> Result<T, LineError>,
) -> Result<Option<T>, SettingError> {
    let Some(path) = path else { return Ok(None) };
    let parsed = parse(&site.read_text(key, &path)?);
    parsed
        .map(Some)
        .map_err(|(line, fault)| SettingError::new(key, format!("{}, line {line}: {fault}", path.display())))
}

fn parse_psk(file: &str) -> Result<HashMap<Vec<u8>, Vec<u8>>, LineError> {
    let parse = |(number, line): (usize, &str)| {
        let pair = line
            .rsplit_once(':')
            .and_then(|(identity, key)| Some((identity.trim().into(), hex::decode(key.trim()).ok()?)));
        pair.filter(|(_, key): &(Vec<u8>, Vec<u8>)| !key.is_empty())
            .ok_or((number, "write identity:key, with the key in hex".into()))
    };
    text::entries(file).map(parse).collect()
}

fn hash_tokens(tokens: BTreeMap<String, String>) -> Result<HashMap<Vec<u8>, String>, SettingError> {
    let mut users = HashMap::new();
    for (user, token) in tokens {
        if token.is_empty() || users.insert(digest(&SHA256, token.as_bytes()).as_ref().into(), user.clone()).is_some() {
            return Err(SettingError::new("tokens", format!("the token of {user:?} is empty, or another user's too")));
        }
    }
    Ok(users)
}
