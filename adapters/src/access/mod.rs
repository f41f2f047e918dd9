//! Who may connect, and what they may read and write. One model serves every listener.

mod acl;
pub mod passwords;

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    net::SocketAddr,
    path::PathBuf,
    sync::Arc,
};

use ring::digest::{SHA256, digest};
use rustls::ServerConfig;
use schemars::JsonSchema;
use serde::Deserialize;

pub use self::acl::Right;
use self::{acl::Acl, passwords::Passwords};
use crate::{
    settings::{SettingError, Site, Size},
    text,
    tls::TlsSettings,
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
    /// What becomes of another gateway's message that nothing keeps. If not given, it is a dead letter while those take
    /// under a tenth of the store.
    pub unrouted: Option<Unrouted>,
    /// The most that one user's waiting messages may take of the store.
    pub quota: Option<Size>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Unrouted {
    /// It is a dead letter, and is never dropped.
    Dead,
    /// It is acknowledged and not kept.
    Drop,
}

/// What a kind of listener can do about access.
#[derive(Debug, Clone, Copy)]
pub struct Guard {
    /// The keys of [`AccessSettings`] that have an effect on it.
    pub keys: &'static [&'static str],
    /// What its TLS offers to negotiate.
    pub alpn: &'static [&'static [u8]],
}

/// What a peer shows to get in.
#[derive(Debug, Clone, Default)]
pub struct Credentials {
    /// A name that the transport has proved: a certificate's, or a pre-shared key's.
    pub proven: Option<String>,
    pub user: Option<String>,
    pub password: Option<Vec<u8>>,
    pub token: Option<String>,
}

/// A peer that was let in.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Identity {
    pub user: Option<String>,
    pub proof: Proof,
}

/// Why a peer's name is believed.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Proof {
    /// It is merely what the peer calls itself.
    #[default]
    None,
    /// A password or a token. It holds for as long as the user is listed.
    Secret,
    /// A certificate, a pre-shared key, or the configuration.
    Transport,
}

impl Identity {
    /// A source that the configuration itself names. The ACL is for peers, and does not apply to it.
    pub const CONFIGURED: Self = Self { user: None, proof: Proof::Transport };

    /// The user's name, if it was checked.
    pub fn verified(&self) -> Option<&str> {
        self.user.as_deref().filter(|_| self.proof != Proof::None)
    }
}

/// Why a peer was not let in. Each says what would mend it, for the log; the peer is told less.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Denied {
    #[error("it showed no credentials; give it some, or set anonymous: true")]
    Anonymous,
    #[error("user {0:?} is not in the password file; add it with `waystation passwd`")]
    UnknownUser(String),
    #[error("wrong password for user {0:?}; correct the device, or set it anew with `waystation passwd`")]
    WrongPassword(String),
    #[error("its bearer token is not among the listener's tokens; correct it, or add it")]
    UnknownToken,
    #[error("too many passwords are waiting to be checked; it can try again shortly")]
    Busy,
}

/// A listener's access settings with their files read. A reload replaces it whole.
#[derive(Default)]
pub struct Access {
    anonymous: bool,
    passwords: Option<Passwords>,
    acl: Option<Acl>,
    /// User names by the hash of their token, so that a look-up's time says nothing about the tokens.
    tokens: HashMap<Vec<u8>, String>,
    token_users: HashSet<String>,
    psk: HashMap<Vec<u8>, Vec<u8>>,
    trusted: Vec<String>,
    tls: Option<Arc<ServerConfig>>,
    has_credentials: bool,
    /// It lets everyone in only because it is on loopback.
    pub relies_on_loopback: bool,
    pub(crate) unrouted: Option<Unrouted>,
    pub(crate) quota: Option<u64>,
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
        let tls = tls.map(|tls| tls.server(site, secrets || anonymous)).transpose()?.map(|mut config| {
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

/// A line's number, and what is wrong with it.
pub type LineError = (usize, String);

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

impl Access {
    /// For a listener whose protocol has a key of its own, and for tests.
    pub fn open() -> Self {
        Self { anonymous: true, trusted: vec!["*".into()], ..Self::default() }
    }

    pub fn tls(&self) -> Option<Arc<ServerConfig>> {
        self.tls.clone()
    }

    pub fn pre_shared_key(&self, identity: &[u8]) -> Option<Vec<u8>> {
        self.psk.get(identity).cloned()
    }

    /// Password hashing runs on other threads, so this never holds up the caller's.
    pub async fn admit(&self, shown: Credentials) -> Result<Identity, Denied> {
        let verified = |user| Ok(Identity { user: Some(user), proof: Proof::Secret });
        if shown.proven.is_some() {
            return Ok(Identity { user: shown.proven, proof: Proof::Transport });
        }
        if let Some(token) = shown.token.filter(|_| self.has_credentials) {
            let user = self.tokens.get(digest(&SHA256, token.as_bytes()).as_ref());
            return user.cloned().map_or(Err(Denied::UnknownToken), verified);
        }
        match (shown.user, &self.passwords) {
            (Some(user), Some(passwords)) => {
                passwords.check(&user, shown.password.unwrap_or_default()).await?;
                verified(user)
            }
            // As in Mosquitto, a name is taken on trust where no name can be checked. Elsewhere it would let
            // an anonymous peer borrow the rights of a certificate's or a token's holder.
            (user, _) if self.anonymous => {
                Ok(Identity { user: user.filter(|_| !self.has_credentials), proof: Proof::None })
            }
            _ => Err(Denied::Anonymous),
        }
    }

    pub fn allows(&self, identity: &Identity, client: &str, right: Right, topic: &str) -> bool {
        // A reload may have removed the user since it logged in.
        let listed = |user: &str| {
            self.passwords.as_ref().is_some_and(|passwords| passwords.has(user)) || self.token_users.contains(user)
        };
        if identity.proof == Proof::Secret && !identity.user.as_deref().is_some_and(listed) {
            return false;
        }
        self.acl.as_ref().is_none_or(|acl| {
            *identity == Identity::CONFIGURED || acl.allows(identity.user.as_deref(), client, right, topic)
        })
    }

    /// Whether the ACL could let any topic of `filter` through.
    pub fn may_read_some(&self, identity: &Identity, client: &str, filter: &str) -> bool {
        self.acl.as_ref().is_none_or(|acl| acl.may_read_some(identity.user.as_deref(), client, filter))
    }

    /// Whether it may assert another origin and id.
    pub fn trusts(&self, identity: &Identity) -> bool {
        self.trusted.iter().any(|name| name == "*" || identity.verified() == Some(name))
    }
}
