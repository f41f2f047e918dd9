//! Maps URL schemes to sources and uplinks, both from the protocol registry and from an embedding program.

use std::sync::Arc;

use waystation_adapters::{
    api::{
        Source, SourceSettings,
        handover::{HandoverPath, HandoverSettings},
        settings::{SettingError, Site},
        uplink::{Uplink, UplinkSettings},
    },
    protocols::{self, Registry},
};

use super::{error::Error, keys, tree::Node};

/// The keys that the forwarder reads, whatever the protocol.
pub const FORWARDER_KEYS: [&str; 10] = [
    "timeout",
    "min_backoff",
    "max_backoff",
    "connect",
    "budget",
    "username",
    "password",
    "min_priority",
    "max_bytes_per_s",
    "max_messages_per_s",
];

/// The arguments are the protocol's own keys, the whole entry (for error locations), and the site.
type Build<T> = fn(&Node, &Node, &Site) -> Result<T, Error>;

pub struct Schemes {
    pub sources: Table<Box<dyn Source>>,
    /// For the `sources` section.
    pub polled: Table<Box<dyn Source>>,
    pub uplinks: Table<Carrier>,
}

pub struct Table<T> {
    /// A later row overrides an earlier one.
    pub rows: Vec<Row<T>>,
    /// Schemes that this build lacks, with the feature that each needs.
    missing: Vec<(protocols::Schemes, &'static str)>,
}

pub struct Row<T> {
    pub schemes: protocols::Schemes,
    build: Build<T>,
    /// The JSON Schema of its keys.
    pub keys: fn() -> serde_json::Value,
}

/// What sends an uplink's queue.
#[derive(Clone)]
pub enum Carrier {
    Forwarder(Arc<dyn Uplink>),
    Handover(Arc<dyn HandoverPath>),
}

impl Default for Schemes {
    fn default() -> Self {
        let mut schemes = Self {
            sources: Table { rows: Vec::new(), missing: Vec::new() },
            polled: Table { rows: Vec::new(), missing: Vec::new() },
            uplinks: Table { rows: Vec::new(), missing: Vec::new() },
        };
        protocols::register(&mut schemes);
        schemes
    }
}

impl Registry for Schemes {
    fn source<S: SourceSettings>(&mut self, schemes: protocols::Schemes) {
        self.sources.rows.push(source_row::<S>(schemes));
    }

    fn polled<S: SourceSettings>(&mut self, schemes: protocols::Schemes) {
        self.polled.rows.push(source_row::<S>(schemes));
    }

    fn missing_polled(&mut self, schemes: protocols::Schemes, feature: &'static str) {
        self.polled.missing.push((schemes, feature));
    }

    fn uplink<S: UplinkSettings>(&mut self, schemes: protocols::Schemes) {
        let build: Build<_> = |own, entry, site| {
            own.read::<S>()?.build(site).map(Carrier::Forwarder).map_err(|error| setting_error(entry, error))
        };
        self.uplinks.rows.push(Row { schemes, build, keys: keys::of::<S> });
    }

    fn handover<S: HandoverSettings>(&mut self, schemes: protocols::Schemes) {
        let build: Build<_> = |own, entry, site| {
            if let Some((key, _)) = entry.split(&FORWARDER_KEYS)?.0.split(&["min_priority"])?.1.pairs()?.first() {
                let fault = "it has no effect on a handover, which paces itself by the link";
                return Err(Error::at(key.place, fault).help("remove it"));
            }
            own.read::<S>()?.build_path(site).map(Carrier::Handover).map_err(|error| setting_error(entry, error))
        };
        self.uplinks.rows.push(Row { schemes, build, keys: keys::of::<S> });
    }

    fn missing(&mut self, is_source: bool, schemes: protocols::Schemes, feature: &'static str) {
        if is_source { &mut self.sources.missing } else { &mut self.uplinks.missing }.push((schemes, feature));
    }
}

fn source_row<S: SourceSettings>(schemes: protocols::Schemes) -> Row<Box<dyn Source>> {
    let build: Build<_> = |own, entry, site| own.read::<S>()?.build(site).map_err(|error| setting_error(entry, error));
    Row { schemes, build, keys: keys::of::<S> }
}

impl<T> Table<T> {
    pub fn find(&self, scheme: &str) -> Result<Build<T>, Error> {
        let found = self.rows.iter().rfind(|row| row.schemes.contains(&scheme)).map(|row| row.build);
        found.ok_or_else(|| match self.missing.iter().find(|(schemes, _)| schemes.contains(&scheme)) {
            Some((_, feature)) => {
                Error::new(format!("{scheme}: needs the Cargo feature {feature:?}, which this build lacks"))
                    .help(format!("build with --features {feature}"))
            }
            None => Error::unknown("scheme", scheme, self.rows.iter().flat_map(|row| row.schemes)),
        })
    }
}

pub fn setting_error(entry: &Node, error: SettingError) -> Error {
    let (fault, help) =
        error.message.rsplit_once("; ").map_or((&*error.message, None), |(fault, help)| (fault, Some(help)));
    let located = Error::at(entry.place_of(error.key), format!("{}: {fault}", error.key));
    help.into_iter().fold(located, Error::help)
}
