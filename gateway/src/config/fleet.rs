//! The `fleet` section.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use schemars::JsonSchema;
use serde::Deserialize;
use waystation_adapters::api::settings::Period;

use super::{
    error::Error,
    release::{Allowed, ReleaseSettings},
    schemes::Carrier,
    signing::{PublicKey, SecretKey},
    tree::Node,
    uplinks::UplinkConfig,
};

const MAX_NODE_NAME: usize = 64;

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct FleetSection {
    /// The uplink that leads to the hub: a handover, or http(s)://HOST/events.
    via: Option<String>,
    /// 5m if not given. A station also reports to each train that comes.
    report_every: Option<Period>,
    /// This gateway is the hub.
    collect: bool,
    /// On the hub: how long a node may go unheard. 12h if not given.
    silent_after: Option<Period>,
    /// On the hub: the file with the secret key by which it signs receipts and commands.
    key: Option<PathBuf>,
    /// On a station: the hub's public key.
    #[schemars(with = "Option<String>")]
    hub: Option<PublicKey>,
    commands: Option<Commands>,
    /// On a train: what `waystation fleet enrol` printed.
    credential: Option<String>,
    /// The public keys of the operators whose releases it takes. Without any, it takes none.
    #[schemars(with = "Vec<String>")]
    trust: Vec<PublicKey>,
    /// The running time after which a release that is not committed goes back. 7d if not given.
    trial: Option<Period>,
    /// What a release may do that it otherwise cannot.
    allow: Vec<Allowed>,
}

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum Commands {
    Any,
    /// Only those that the hub has signed.
    Signed,
}

#[derive(Debug, Clone, Default)]
pub struct FleetConfig {
    pub via: Option<String>,
    pub report_every: Duration,
    pub collect: bool,
    pub silent_after: Duration,
    /// It has a handover listener.
    pub is_train: bool,
    /// `via` has `release: on_custody`.
    pub gives_away: bool,
    /// `via` has `release: on_hub_receipt`.
    pub signs_readings: bool,
    pub signs_reports: bool,
    pub needs_signed_commands: bool,
    pub hub: Option<PublicKey>,
    /// A hub's `key`, or a train's `credential`.
    pub key: Option<SecretKey>,
    pub releases: ReleaseSettings,
}

pub fn read(
    (root, folder): (&Node, &Path),
    node: &str,
    uplinks: &[UplinkConfig],
    is_train: bool,
) -> Result<Option<FleetConfig>, Error> {
    let section = root.get("fleet");
    let FleetSection { via, report_every, collect, silent_after, key, hub, commands, credential, trust, trial, allow } =
        section.read()?;
    let needs_signed_commands = commands == Some(Commands::Signed);
    let misplaced = [
        ("via", via.is_some() && collect, "a hub reports to nobody; give either via or collect"),
        ("report_every", report_every.is_some() && via.is_none(), "it has no effect without via"),
        ("silent_after", silent_after.is_some() && !collect, "it has no effect without collect: true"),
        ("key", key.is_some() && !collect, "it has no effect without collect: true"),
        ("trust", !trust.is_empty() && via.is_none(), "it has no effect without via"),
        ("allow", !allow.is_empty() && trust.is_empty(), "it has no effect without trust"),
        ("hub", hub.is_some() && via.is_none(), "it has no effect without via"),
        ("credential", credential.is_some() && (via.is_none() || !is_train), "it is for a train that has via"),
        ("commands", needs_signed_commands && hub.is_none(), "it needs `hub`, the hub's public key"),
        (
            "commands",
            needs_signed_commands && uplinks.iter().any(UplinkConfig::subscribes),
            "an uplink has `subscribe`, and its commands are not signed",
        ),
    ];
    let waits = |uplink: &UplinkConfig| uplink.handovers().any(|handover| handover.waits_for_the_hub());
    if let Some(uplink) =
        uplinks.iter().find(|uplink| waits(uplink) && (hub.is_none() || via.as_ref() != Some(&uplink.name)))
    {
        return Err(Error::at(
            root.get("uplinks").get(&uplink.name).place_of("release"),
            "on_hub_receipt needs the hub's key",
        )
        .help(format!("add `fleet: {{ via: {}, hub: THE-HUB'S-PUBLIC-KEY }}`", uplink.name)));
    }
    if let Some((key, _, fault)) = misplaced.into_iter().find(|(_, is_misplaced, _)| *is_misplaced) {
        return Err(Error::at(section.place_of(key), fault));
    }
    if via.is_none() && !collect {
        return Ok(None);
    }
    if node.len() > MAX_NODE_NAME {
        return Err(Error::at(
            root.place_of("node"),
            format!("in a fleet, a node's name has up to {MAX_NODE_NAME} bytes"),
        ));
    }
    let uplink = via.as_deref().map(|via| leading_to_hub(&section, via, uplinks)).transpose()?;
    let key = key.map(|path| SecretKey::read(&folder.join(path))).transpose();
    let key = key.map_err(|fault| Error::at(section.place_of("key"), fault))?;
    let credential = credential.map(|text| text.parse()).transpose();
    let credential = credential
        .map_err(|_| Error::at(section.place_of("credential"), "it is not what `waystation fleet enrol` prints"))?;
    Ok(Some(FleetConfig {
        signs_readings: uplink.is_some_and(waits),
        signs_reports: hub.is_some() || !trust.is_empty(),
        releases: ReleaseSettings { trust, trial: trial.map_or(Duration::from_secs(7 * 86_400), |period| period.0) },
        needs_signed_commands,
        hub,
        key: key.or(credential),
        gives_away: uplink.is_some_and(|uplink| uplink.handovers().any(|handover| handover.releases_on_custody())),
        report_every: report_every.map_or(Duration::from_secs(300), |period| period.0),
        silent_after: silent_after.map_or(Duration::from_secs(12 * 3600), |period| period.0),
        via,
        collect,
        is_train,
    }))
}

fn leading_to_hub<'a>(section: &Node, via: &str, uplinks: &'a [UplinkConfig]) -> Result<&'a UplinkConfig, Error> {
    let (place, names) = (section.get("via").place, uplinks.iter().map(|uplink| uplink.name.as_str()));
    let uplink = uplinks.iter().find(|uplink| uplink.name == via);
    let uplink = uplink.ok_or_else(|| Error::unknown("uplink", via, names).near(place))?;
    let carries = |carrier: &Carrier| match carrier {
        Carrier::Forwarder(uplink) => uplink.fleet_line().is_some(),
        Carrier::Handover(_) => true,
    };
    match uplink.paths.iter().any(|path| carries(&path.carrier)) {
        true => Ok(uplink),
        false => Err(Error::at(place, format!("uplink {via:?} cannot carry reports"))
            .help("name a handover, or add an uplink to the hub's https://HOST/events; it needs no route")),
    }
}
