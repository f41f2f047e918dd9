//! An entry under `uplinks`: one path, or several that share its queue.

use std::{sync::Arc, time::Duration};

use schemars::JsonSchema;
use serde::Deserialize;
use url::{Url, form_urlencoded::byte_serialize};
use waystation_adapters::{
    api::{
        handover::HandoverPath,
        settings::{Level, Period, Size},
    },
    common::{secrets, settings::is_path_scheme},
};
use waystation_store::Priority;

use super::{
    Carrier, Files,
    budget::{self, BudgetKeys, Plan},
    error::Error,
    schemes::FORWARDER_KEYS,
    tree::{Node, Value},
};

const CHOICE_KEYS: [&str; 3] = ["paths", "select", "probe_every"];
const CAP_KEYS: [&str; 2] = ["max_bytes_per_s", "max_messages_per_s"];
const MAX_PATHS: usize = 16;

pub struct UplinkConfig {
    pub name: String,
    pub paths: Vec<PathConfig>,
    pub select: Select,
    pub probe_every: Duration,
    /// For all paths together.
    pub rates: Rates,
    pub budget: Option<Plan>,
}

pub struct PathConfig {
    /// `None` in an uplink without `paths`.
    pub name: Option<String>,
    /// Without its password or query.
    pub url: String,
    pub carrier: Carrier,
    pub timing: Timing,
    pub rates: Rates,
    pub least: Priority,
    pub connect: Connect,
    pub budget: Option<Plan>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Rates {
    /// Counts topic and payload bytes.
    pub bytes: Option<f64>,
    pub messages: Option<f64>,
}

#[derive(Debug, Clone, Copy)]
pub struct Timing {
    /// How long to wait for an outstanding answer while the far end is silent.
    pub timeout: Duration,
    pub min_backoff: Duration,
    pub max_backoff: Duration,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Select {
    /// The first path that works.
    #[default]
    Order,
    /// The path that confirms fastest.
    Fastest,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Connect {
    /// The path stays connected.
    #[default]
    Always,
    /// It connects only while messages wait for it.
    OnDemand,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
pub struct ChoiceKeys {
    select: Option<Select>,
    /// How often `select: fastest` tries each other path. 30s if not given.
    probe_every: Option<Period>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
pub struct ForwarderKeys {
    /// How long to wait for an outstanding answer while the far end is silent. 20s if not given.
    timeout: Option<Period>,
    /// The longest pause between attempts to connect. 5s if not given.
    max_backoff: Option<Period>,
    /// Lower priorities are left in the queue.
    min_priority: Option<Level>,
    /// Counts topic and payload bytes.
    max_bytes_per_s: Option<Size>,
    max_messages_per_s: Option<f64>,
    /// The shortest pause between attempts to connect, for a far end that limits them.
    min_backoff: Option<Period>,
    connect: Option<Connect>,
    /// A data plan, for bytes in both directions.
    budget: Option<BudgetKeys>,
    /// Taken as written, unlike one in the URL.
    username: Option<String>,
    /// Taken as written, unlike one in the URL.
    password: Option<String>,
}

impl UplinkConfig {
    /// The lowest priority that any path takes.
    pub fn least(&self) -> Priority {
        self.paths.iter().map(|path| path.least).min().unwrap_or(Priority::Low)
    }

    pub fn subscribes(&self) -> bool {
        self.paths.iter().any(|path| matches!(&path.carrier, Carrier::Forwarder(uplink) if uplink.subscribes()))
    }

    pub fn warnings(&self) -> impl Iterator<Item = String> {
        let of_path = |path: &PathConfig| match &path.carrier {
            Carrier::Forwarder(uplink) if path.connect == Connect::OnDemand && uplink.subscribes() => {
                [uplink.warnings(), vec!["with connect: on_demand, commands come only while messages are sent".into()]]
                    .concat()
            }
            Carrier::Forwarder(uplink) => uplink.warnings(),
            Carrier::Handover(_) => Vec::new(),
        };
        self.paths.iter().flat_map(of_path).map(|warning| format!("uplink {:?}: {warning}", self.name))
    }

    pub fn handovers(&self) -> impl Iterator<Item = &Arc<dyn HandoverPath>> {
        self.paths
            .iter()
            .filter_map(|path| if let Carrier::Handover(handover) = &path.carrier { Some(handover) } else { None })
    }
}

impl ForwarderKeys {
    /// Puts `username` and `password` in the URL, encoded so that the uplink reads them back as they were written.
    fn add_login(&self, url: &mut Url, entry: &Node) -> Result<(), Error> {
        let given = [
            ("username", &self.username, !url.username().is_empty()),
            ("password", &self.password, url.password().is_some()),
        ];
        for (key, value, is_in_url) in given {
            let Some(value) = value else { continue };
            if is_in_url {
                return Err(
                    Error::at(entry.place_of(key), format!("the URL has a {key} too")).help("remove one of them")
                );
            }
            let encoded = byte_serialize(value.as_bytes()).collect::<String>().replace('+', "%20");
            let set = if key == "username" { url.set_username(&encoded) } else { url.set_password(Some(&encoded)) };
            set.map_err(|()| {
                Error::at(entry.place_of(key), "it has no effect where there is no host").help("remove it")
            })?;
        }
        Ok(())
    }
}

fn rates(entry: &Node) -> Result<Rates, Error> {
    let keys: ForwarderKeys = entry.split(&CAP_KEYS)?.0.read()?;
    let rates = Rates { bytes: keys.max_bytes_per_s.map(|size| size.0 as f64), messages: keys.max_messages_per_s };
    match CAP_KEYS.into_iter().zip([rates.bytes, rates.messages]).find(|(_, rate)| rate.is_some_and(|rate| rate < 1e-4))
    {
        Some((key, _)) => {
            Err(Error::at(entry.place_of(key), "this would stop the uplink").help("give a rate above zero"))
        }
        None => Ok(rates),
    }
}

impl Files {
    pub(super) fn uplink(&self, name: &Node, entry: &Node) -> Result<UplinkConfig, Error> {
        let (choice, listed) =
            (entry.split(&CHOICE_KEYS).map_or(Node::EMPTY, |(choice, _)| choice), entry.get("paths"));
        let ChoiceKeys { select, probe_every } = choice.read()?;
        let mut uplink = UplinkConfig {
            name: name.word()?.into(),
            paths: Vec::new(),
            select: select.unwrap_or_default(),
            probe_every: probe_every.map_or(Duration::from_secs(30), |period| period.0),
            rates: Rates::default(),
            budget: None,
        };
        let Some((first, _)) = choice.pairs()?.first() else {
            uplink.paths.push(self.path(name, entry)?);
            return Ok(uplink);
        };
        if !(1..=MAX_PATHS).contains(&listed.items().len()) {
            return Err(Error::at(first.place, format!("this needs a list of 1 to {MAX_PATHS} paths"))
                .help("write paths: [{ url: … }, { url: … }]"));
        }
        if probe_every.is_some() && uplink.select != Select::Fastest {
            return Err(Error::at(entry.place_of("probe_every"), "it has no effect without select: fastest"));
        }
        (uplink.rates, uplink.budget) = (rates(entry)?, budget::read(entry)?);
        let shared = entry.split(&[&CHOICE_KEYS[..], &CAP_KEYS, &["budget"]].concat())?.1;
        for (number, written) in (1..).zip(listed.items()) {
            let key = |word: &str| Node::new(written.place, Value::Text(word.into()));
            let own = match written.text() {
                Some(_) => Node::new(written.place, Value::Map(vec![(key("url"), written.clone())])),
                None => written.clone(),
            };
            let label = Some(own.get("name"))
                .filter(|label| label.value != Value::Null)
                .unwrap_or_else(|| key(&number.to_string()));
            let label = super::name(&label)?.to_owned();
            if uplink.paths.iter().any(|path| path.name.as_ref() == Some(&label)) {
                return Err(Error::at(own.place_of("name"), format!("another path is called {label:?}")));
            }
            let path = self
                .path(name, &own.split(&["name"])?.1.inheriting(&shared)?)
                .map_err(|error| error.also_known(&["name"]))?;
            uplink.paths.push(PathConfig { name: Some(label), ..path });
            if uplink.handovers().count() > 1 {
                return Err(Error::at(written.place, "an uplink can have only one handover"));
            }
        }
        Ok(uplink)
    }

    fn path(&self, name: &Node, entry: &Node) -> Result<PathConfig, Error> {
        let mut site = self.site(name, entry, &FORWARDER_KEYS)?;
        let (common, rest) = entry.split(&FORWARDER_KEYS)?;
        let keys: ForwarderKeys = common.read()?;
        keys.add_login(&mut site.url, entry)?;
        secrets::remember_url(&site.url);
        let build = self.schemes.uplinks.find(site.url.scheme()).map_err(|error| error.near(entry.get("url").place))?;
        let carrier = build(&rest.split(&["url"])?.1, entry, &site)
            .map_err(|error| error.also_known(&FORWARDER_KEYS).also_known(&["url", "paths"]))?;
        let (ForwarderKeys { timeout, min_backoff, max_backoff, min_priority, connect, .. }, mut url) =
            (keys, site.url.clone());
        // A user name with no password is a token.
        let _ = url.set_username(if site.url.password().is_some() { site.url.username() } else { "" });
        let _ = url.set_password(None);
        let segments = site.url.path().split('/').map(|part| if secrets::is_token(part) { "***" } else { part });
        url.set_path(&segments.collect::<Vec<&str>>().join("/"));
        url.set_query(None);
        url.set_fragment(None);
        Ok(PathConfig {
            name: None,
            url: if is_path_scheme(url.scheme()) { site.written_url } else { url.into() },
            carrier,
            timing: Timing {
                timeout: timeout.map_or(Duration::from_secs(20), |period| period.0),
                min_backoff: min_backoff.map_or(Duration::ZERO, |period| period.0),
                max_backoff: max_backoff.map_or(Duration::from_secs(5), |period| period.0),
            },
            rates: rates(entry)?,
            least: min_priority.map_or(Priority::Low, Into::into),
            connect: connect.unwrap_or_default(),
            budget: budget::read(entry)?,
        })
    }
}
