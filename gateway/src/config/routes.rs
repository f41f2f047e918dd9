//! The `routes` section.

use serde::Deserialize;
use waystation_adapters::{
    settings::{Level, Period},
    topic,
};
use waystation_store::Priority;

use super::{error::Error, tree::Node};
use crate::router::{Condition, Routes, Rule};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RouteKeys {
    /// For the people who read the file.
    #[serde(default, rename = "name")]
    _name: Option<String>,
    #[serde(rename = "match")]
    filters: Vec<String>,
    to: Vec<String>,
    #[serde(default)]
    when: Option<String>,
    #[serde(default)]
    priority: Option<Level>,
    #[serde(default)]
    ttl: Option<Period>,
}

/// `trains` are the handover listeners, which take commands for stations.
pub fn read(section: &Node, uplinks: &[&str], trains: &[&str]) -> Result<Routes, Error> {
    section.items().iter().map(|route| rule(route, uplinks, trains)).collect::<Result<_, _>>().map(Routes::new)
}

fn rule(route: &Node, uplinks: &[&str], trains: &[&str]) -> Result<Rule, Error> {
    let keys: RouteKeys = route.read()?;
    if keys.filters.is_empty() {
        let help = "YAML takes a bare # for a comment; to match every topic write  match: \"#\"";
        return Err(Error::at(route.place_of("match"), "match is empty").help(help));
    }
    if keys.to.is_empty() {
        return Err(Error::at(route.place_of("to"), "the route leads nowhere").help("name an uplink in `to`"));
    }
    for (filter, node) in keys.filters.iter().zip(route.get("match").items()) {
        let help = "write it like track/+/temperature or track/#";
        topic::check_filter(filter)
            .map_err(|error| Error::at(node.place, format!("{filter:?}: {error}")).help(help))?;
    }
    if let Some((name, node)) = keys
        .to
        .iter()
        .zip(route.get("to").items())
        .find(|(name, _)| !uplinks.contains(&name.as_str()) && !trains.contains(&name.as_str()))
    {
        return Err(Error::unknown("uplink", name, uplinks).help("define it under `uplinks`").near(node.place));
    }
    let condition = |text: String| {
        Condition::new(text)
            .map_err(|fault| Error::at(route.get("when").place, fault).help("write it like  payload.celsius > 55"))
    };
    let (uplinks, stations) = keys.to.into_iter().partition(|name| uplinks.contains(&name.as_str()));
    Ok(Rule {
        filters: keys.filters,
        uplinks,
        stations,
        when: keys.when.map(condition).transpose()?,
        priority: keys.priority.map_or(Priority::Normal, Into::into),
        ttl: keys.ttl.map(|ttl| ttl.0),
    })
}
