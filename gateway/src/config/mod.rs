//! The YAML file, checked in full before anything starts. `docs/configuration.md` is its reference.

mod admin;
mod budget;
mod certificates;
mod de;
mod error;
mod expression;
mod files;
mod fleet;
mod hide;
pub mod installed;
mod keys;
pub mod release;
#[cfg(test)]
mod route_tests;
mod routes;
mod schema;
mod schemes;
mod shapes;
mod signing;
mod sources;
mod stages;
#[cfg(test)]
mod tests;
mod token;
mod tree;
mod trials;
mod uplinks;
mod variables;

use std::{
    net::{Ipv4Addr, SocketAddr},
    path::PathBuf,
};

use schemars::JsonSchema;
use serde::Deserialize;
use waystation_adapters::{
    api::{
        Source,
        access::{Access, AccessSettings},
        settings::{Limits, Site, Size},
    },
    engine::routes::{Routes, trial::Test},
};
use waystation_store::{Options, WhenFull};

pub use self::{
    budget::{Per, Plan},
    certificates::Certificate,
    files::Files,
    fleet::FleetConfig,
    schema::schema,
    schemes::{Carrier, Schemes},
    signing::{PublicKey, SecretKey},
    sources::SourceConfig,
    token::Token,
    uplinks::{Connect, PathConfig, Rates, Select, Timing, UplinkConfig},
};
use self::{error::Error, schemes::setting_error, tree::Node};

/// What `waystation run` uses when it is given no file.
pub const BUILT_IN: &str = include_str!("built_in.yaml");
pub const DEFAULT_ADMIN: &str = "127.0.0.1:8780";

const SECTIONS: [&str; 10] =
    ["node", "store", "admin", "limits", "listeners", "sources", "uplinks", "routes", "tests", "fleet"];
const ACCESS_KEYS: [&str; 10] =
    ["anonymous", "passwords", "acl", "tokens", "psk", "trusted", "tls", "certificate_and_login", "unrouted", "quota"];
const MAX_NAME: usize = 64;
/// The journal allows larger records, but a message is held whole in memory at several stages.
const MAX_MESSAGE: u64 = 32 << 20;

pub struct Config {
    pub core: Core,
    pub listeners: Vec<ListenerConfig>,
    pub sources: Vec<SourceConfig>,
    pub uplinks: Vec<UplinkConfig>,
    pub routes: Routes,
    pub tests: Vec<Test>,
    pub fleet: Option<FleetConfig>,
    /// Settings that are valid but probably unintended.
    pub warnings: Vec<String>,
}

/// The settings that a reload cannot change.
#[derive(Debug, Clone, PartialEq)]
pub struct Core {
    pub node: String,
    pub store_path: PathBuf,
    pub max_size: u64,
    pub when_full: WhenFull,
    pub admin: Option<SocketAddr>,
    /// Without `admin`, the default address is used if it is free.
    pub tries_default_admin: bool,
    pub admin_token: Option<Token>,
    pub limits: Limits,
}

pub struct ListenerConfig {
    pub name: String,
    pub scheme: String,
    pub listener: Box<dyn Source>,
    pub access: Access,
    /// The keys that cannot change while its port is open.
    pub identity: Identity,
}

#[derive(PartialEq)]
pub struct Identity(Node, Node);

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
struct StoreSection {
    path: Option<PathBuf>,
    max_size: Option<Size>,
    when_full: Option<Policy>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Policy {
    Refuse,
    DropOldest,
}

impl Files {
    fn config(&self, root: &Node) -> Result<Config, Error> {
        if let Some((key, _)) = root.split(&SECTIONS)?.1.pairs()?.first() {
            return Err(Error::unknown("key", key.word()?, SECTIONS).near(key.place));
        }
        let core = self.core(root)?;
        let (listeners, uplinks) = (root.get("listeners"), root.get("uplinks"));
        let mut built: Vec<ListenerConfig> = Vec::new();
        for (name, entry) in listeners.pairs()? {
            let listener = self.listener(name, entry)?;
            if let Some(other) = built.iter().find(|other| other.clashes_with(&listener)) {
                let message = format!("listener {:?} has this port already", other.name);
                return Err(Error::at(entry.place_of("url"), message).help("give each listener a port of its own"));
            }
            built.push(listener);
        }
        let uplinks: Vec<UplinkConfig> =
            uplinks.pairs()?.iter().map(|(name, entry)| self.uplink(name, entry)).collect::<Result<_, _>>()?;
        let releases = |uplink: &&UplinkConfig| uplink.handovers().any(|handover| handover.releases_to_any_train());
        if let Some(uplink) = uplinks.iter().find(releases).filter(|_| built.iter().any(ListenerConfig::is_handover)) {
            let message = "two gateways that both take and give custody would hand every message back and forth";
            return Err(Error::at(root.get("uplinks").get(&uplink.name).place_of("release"), message)
                .help("use on_receipt, or a fixed address"));
        }
        let of_listeners = |keep: fn(&ListenerConfig) -> bool| {
            built.iter().filter(|listener| keep(listener)).map(|listener| listener.name.as_str()).collect()
        };
        let sources = self.sources(root)?;
        let names = routes::Names {
            listeners: of_listeners(|_| true),
            polled: sources.iter().map(|source| source.name.as_str()).collect(),
            trains: of_listeners(ListenerConfig::is_handover),
            uplinks: uplinks.iter().map(|uplink| uplink.name.as_str()).collect(),
            subscribers: uplinks
                .iter()
                .filter(|uplink| uplink.subscribes() || uplink.handovers().next().is_some())
                .map(|uplink| uplink.name.as_str())
                .collect(),
        };
        let routes = routes::read(&root.get("routes"), &names)?;
        let tests = self.tests(&root.get("tests"), &names)?;
        let fleet = fleet::read((root, &self.folder), &core.node, &uplinks, !names.trains.is_empty())?;
        let via = fleet.as_ref().and_then(|fleet| fleet.via.as_ref());
        let doubt = |uplink: &UplinkConfig| match routes.least_priority(&uplink.name) {
            None if !uplink.subscribes() && via != Some(&uplink.name) => {
                Some(format!("no route leads to uplink {:?}, so it sends only what it already holds", uplink.name))
            }
            Some(least) if least < uplink.least() => Some(format!(
                "routes give uplink {:?} messages of {} priority, which min_priority leaves in its queue for good",
                uplink.name,
                least.name()
            )),
            _ => None,
        };
        let warnings = uplinks
            .iter()
            .filter_map(doubt)
            .chain(uplinks.iter().flat_map(UplinkConfig::warnings))
            .chain(routes::warnings(&routes, &names))
            .collect();
        Ok(Config { core, listeners: built, sources, uplinks, routes, tests, fleet, warnings })
    }

    fn core(&self, root: &Node) -> Result<Core, Error> {
        let host_name = || rustix::system::uname().nodename().to_string_lossy().into_owned();
        let node = root.get("node").read::<Option<String>>()?.unwrap_or_else(host_name);
        if node.is_empty() || node.len() > 255 || node.contains(char::is_control) {
            return Err(Error::at(root.place_of("node"), "the node's name must be 1 to 255 bytes of plain text"));
        }
        let store: StoreSection = root.get("store").read()?;
        let max_size = store.max_size.map_or(2 << 30, |size| size.0);
        if max_size < Options::MIN_SIZE {
            return Err(Error::at(root.place_of("store.max_size"), "max_size is below 64KiB")
                .help("give it a unit, as in 2GiB"));
        }
        let limits: Limits = root.get("limits").read()?;
        if limits.message_size.0 > MAX_MESSAGE {
            return Err(Error::at(root.place_of("limits.message_size"), "message_size is above 32MiB"));
        }
        if let Some(key) = limits.zero() {
            return Err(Error::at(root.place_of(&format!("limits.{key}")), format!("{key} of 0 would let nothing in"))
                .help("0 does not mean unlimited; leave it out for the default"));
        }
        let (admin, admin_token) = admin::check(&root.get("admin"))?;
        Ok(Core {
            node,
            store_path: self.folder.join(store.path.unwrap_or_else(|| installed::store_path(&self.folder))),
            max_size,
            when_full: if matches!(store.when_full, Some(Policy::DropOldest)) {
                WhenFull::DropOldest
            } else {
                WhenFull::Refuse
            },
            admin,
            tries_default_admin: true,
            admin_token,
            limits,
        })
    }

    fn site(&self, name: &Node, entry: &Node, common: &[&str]) -> Result<Site, Error> {
        let (text, url) = (self::name(name)?, entry.get("url"));
        if let Some(written) = entry.text() {
            // Do not echo a URL with a login or anything after the host, since either may be a secret.
            let example =
                if written.contains(['@', '?']) || written.matches('/').count() > 2 { "…" } else { written };
            return Err(
                Error::at(entry.place, "expected keys here").help(format!("write {text}: {{ url: \"{example}\" }}"))
            );
        }
        if url.text().is_none() {
            let misspelt = entry.split(common)?.1.pairs()?.iter().find_map(|(key, _)| {
                key.text()
                    .filter(|key| strsim::damerau_levenshtein(&key.to_lowercase(), "url") < 2)
                    .map(|word| Error::unknown("key", word, ["url"]).near(key.place))
            });
            return Err(misspelt.unwrap_or_else(|| {
                Error::at(name.place, format!("{text:?} has no url")).help("add `url: SCHEME://HOST:PORT`")
            }));
        }
        let written_url = url.word()?.trim().to_owned();
        let help =
            "write SCHEME://HOST:PORT; give a password under `password`, or write / as %2F, # as %23 and ? as %3F";
        let parsed = written_url
            .parse()
            .map_err(|error| Error::at(url.place, format!("this is not a URL: {error}")).help(help))?;
        if has_cut_login(&written_url) {
            return Err(Error::at(url.place, "this URL ends in the middle of its password").help(help));
        }
        Ok(Site { name: text.into(), url: parsed, written_url, folder: self.folder.clone() })
    }

    fn listener(&self, name: &Node, entry: &Node) -> Result<ListenerConfig, Error> {
        let site = self.site(name, entry, &ACCESS_KEYS)?;
        let (access, rest) = entry.split(&ACCESS_KEYS)?;
        let (url, own) = rest.split(&["url"])?;
        let build = self.schemes.sources.find(site.url.scheme()).map_err(|error| error.near(entry.get("url").place))?;
        let listener =
            build(&own, entry, &site).map_err(|error| error.also_known(&ACCESS_KEYS).also_known(&["url"]))?;
        // A source without a port receives only local messages, so it gets the access rules for loopback.
        let address = listener.address().unwrap_or((Ipv4Addr::LOCALHOST, 0).into());
        let access = access.read::<AccessSettings>()?.load(&site, address, listener.guard());
        let access = access.map_err(|error| setting_error(entry, error))?;
        Ok(ListenerConfig {
            scheme: site.url.scheme().into(),
            name: site.name,
            listener,
            access,
            identity: Identity(url, own),
        })
    }
}

impl ListenerConfig {
    pub fn is_handover(&self) -> bool {
        self.scheme == "handover"
    }

    pub fn is_tcp(&self) -> bool {
        self.listener.guard().keys.contains(&"tls")
    }

    fn clashes_with(&self, other: &Self) -> bool {
        let Some((ours, theirs)) = self.listener.address().zip(other.listener.address()) else { return false };
        let same_host = ours.ip() == theirs.ip()
            || (ours.is_ipv4() == theirs.is_ipv4() && (ours.ip().is_unspecified() || theirs.ip().is_unspecified()));
        ours.port() != 0 && ours.port() == theirs.port() && same_host && self.is_tcp() == other.is_tcp()
    }
}

/// Whether a `#`, `/` or `?` in a password has ended the authority, so that the user's name would be dialled as a host.
fn has_cut_login(url: &str) -> bool {
    let rest = url.split_once("://").map_or("", |(_, rest)| rest);
    let (authority, after) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
    let is_cut = authority.ends_with(':') || (authority.contains(':') && after.starts_with('#'));
    is_cut && !authority.contains('@') && after.contains('@')
}

fn name(node: &Node) -> Result<&str, Error> {
    let (text, is_allowed) = (node.word()?, |letter: char| letter.is_alphanumeric() || "-_.".contains(letter));
    if !(1..=MAX_NAME).contains(&text.len()) || !text.chars().all(is_allowed) {
        return Err(
            Error::at(node.place, format!("{text:?} cannot be a name")).help("use up to 64 letters, digits, - _ and .")
        );
    }
    Ok(text)
}
