//! The `fleet` section.

use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;
use waystation_adapters::api::settings::Period;

use super::{error::Error, schemes::Carrier, tree::Node, uplinks::UplinkConfig};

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
}

#[derive(Debug, Clone)]
pub struct FleetConfig {
    pub via: Option<String>,
    pub report_every: Duration,
    pub collect: bool,
    pub silent_after: Duration,
    /// It has a handover listener.
    pub is_train: bool,
    /// `via` has `release: on_custody`.
    pub gives_away: bool,
}

pub fn read(root: &Node, node: &str, uplinks: &[UplinkConfig], is_train: bool) -> Result<Option<FleetConfig>, Error> {
    let section = root.get("fleet");
    let FleetSection { via, report_every, collect, silent_after } = section.read()?;
    let misplaced = [
        ("via", via.is_some() && collect, "a hub reports to nobody; give either via or collect"),
        ("report_every", report_every.is_some() && via.is_none(), "it has no effect without via"),
        ("silent_after", silent_after.is_some() && !collect, "it has no effect without collect: true"),
    ];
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
    Ok(Some(FleetConfig {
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
