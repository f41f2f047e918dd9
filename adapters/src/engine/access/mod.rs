//! Who may connect, and what they may read and write. One model serves every listener.

pub(crate) mod acl;
pub mod passwords;

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use ring::digest::{SHA256, digest};
use rustls::ServerConfig;
use schemars::JsonSchema;
use serde::Deserialize;

pub use self::acl::Right;
use self::{acl::Acl, passwords::Passwords};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Unrouted {
    /// It is a dead letter, and is never dropped.
    Dead,
    /// It is acknowledged and not kept.
    Drop,
}

/// The credentials that a peer presents.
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

/// How a peer's name was verified.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Proof {
    /// Not verified: the peer only claims the name.
    #[default]
    None,
    /// A password or a token. It holds for as long as the user is listed.
    Secret,
    /// A certificate, a pre-shared key, or the configuration.
    Transport,
    /// The credential of a train that the hub has enrolled. It is trusted.
    Enrolled,
}

impl Identity {
    /// A source that the configuration itself names. The ACL is for peers, and does not apply to it.
    pub const CONFIGURED: Self = Self { user: None, proof: Proof::Transport };

    /// The user's name, if it was checked.
    pub fn verified(&self) -> Option<&str> {
        self.user.as_deref().filter(|_| self.proof != Proof::None)
    }
}

/// Why a peer was refused. The text includes the fix and is for the log; the peer is told less.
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
    pub(crate) anonymous: bool,
    pub(crate) passwords: Option<Passwords>,
    pub(crate) acl: Option<Acl>,
    /// User names by the hash of their token, so that a look-up's time says nothing about the tokens.
    pub(crate) tokens: HashMap<Vec<u8>, String>,
    pub(crate) token_users: HashSet<String>,
    pub(crate) psk: HashMap<Vec<u8>, Vec<u8>>,
    pub(crate) trusted: Vec<String>,
    pub(crate) tls: Option<Arc<ServerConfig>>,
    pub(crate) has_credentials: bool,
    /// A certificate only lets a peer try to log in.
    pub(crate) needs_both: bool,
    /// It lets everyone in only because it is on loopback.
    pub relies_on_loopback: bool,
    pub(crate) unrouted: Option<Unrouted>,
    pub(crate) quota: Option<u64>,
}

/// A line's number, and what is wrong with it.
pub type LineError = (usize, String);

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
        if shown.proven.is_some() && !self.needs_both {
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
            // As in Mosquitto, an unchecked name is accepted if the listener has no credentials. Otherwise an anonymous
            // peer could claim the rights of a certificate or token holder.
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
        identity.proof == Proof::Enrolled
            || self.trusted.iter().any(|name| name == "*" || identity.verified() == Some(name))
    }
}
