//! The `routes` section.

use schemars::JsonSchema;
use serde::Deserialize;
use waystation_adapters::{
    api::settings::{Level, Period},
    common::{
        expr::{Place, Template},
        topic,
    },
    engine::routes::{Routes, Rule, Shape},
};

use super::{error::Error, expression::expression, shapes, stages, tree::Node};

/// The listener and uplink names that routes may refer to.
pub struct Names<'a> {
    pub listeners: Vec<&'a str>,
    /// The `sources` section.
    pub polled: Vec<&'a str>,
    /// The handover listeners, which take commands for stations.
    pub trains: Vec<&'a str>,
    pub uplinks: Vec<&'a str>,
    /// The uplinks that bring commands.
    pub subscribers: Vec<&'a str>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct RouteKeys {
    /// Shown in the status and the log. The route's state is saved under this name.
    #[serde(default)]
    name: Option<String>,
    /// MQTT topic filters.
    #[serde(rename = "match")]
    filters: Vec<String>,
    /// Listeners, sources, uplinks that bring commands, and routes that publish.
    #[serde(default)]
    from: Vec<String>,
    /// An expression, such as `payload.celsius > 55`.
    #[serde(default)]
    when: Option<String>,
    /// An expression for the reading's own time: RFC 3339, or seconds or milliseconds since 1970.
    #[serde(default)]
    time: Option<String>,
    /// Uplinks, and handover listeners for commands.
    #[serde(default)]
    to: Vec<String>,
    /// Publishes the route's output to the local broker.
    #[serde(default)]
    publish: bool,
    /// If not given, the priority that the last gateway gave the message, or else normal.
    #[serde(default)]
    priority: Option<Level>,
    /// Running time after which an undelivered message is dropped.
    #[serde(default)]
    ttl: Option<Period>,
}

impl Names<'_> {
    pub fn sources(&self) -> Vec<&str> {
        [&self.listeners[..], &self.polled, &self.subscribers].concat()
    }

    pub fn destinations(&self) -> Vec<&str> {
        [&self.uplinks[..], &self.trains].concat()
    }
}

pub fn read(section: &Node, names: &Names<'_>) -> Result<Routes, Error> {
    let rules: Vec<Rule> =
        (1..).zip(section.items()).map(|(number, route)| rule(route, number, names)).collect::<Result<_, _>>()?;
    let mut sources = names.sources();
    sources.extend(rules.iter().filter(|rule| rule.publishes).map(|rule| rule.name.as_str()));
    let mut seen = std::collections::HashSet::new();
    for (rule, route) in rules.iter().zip(section.items()) {
        if !seen.insert(&rule.name) {
            return Err(Error::at(route.place_of("name"), format!("another route is called {:?}", rule.name)));
        }
        known(&route.get("from"), "listener, uplink that subscribes, or route that publishes", &sources)?;
    }
    Ok(Routes::new(rules))
}

/// Trains take turns at a station, so a route that remembers things on one of them sees only some of the readings.
pub fn warnings<'a>(routes: &'a Routes, names: &'a Names<'_>) -> impl Iterator<Item = String> + 'a {
    routes.rules.iter().filter(|rule| rule.stage.is_some()).filter_map(|rule| {
        let listener =
            names.trains.iter().find(|name| rule.from.is_empty() || rule.from.iter().any(|from| from == *name))?;
        Some(format!(
            "route {:?} remembers earlier readings, and behind the handover listener {listener:?} it sees only those \
             that this train is given; put it on the station or the hub",
            rule.name
        ))
    })
}

/// Refuses the first item of a list that is not among `names`.
pub fn known(list: &Node, what: &str, names: &[&str]) -> Result<(), Error> {
    list.items().iter().try_for_each(|item| match item.word()? {
        name if names.contains(&name) => Ok(()),
        name => Err(Error::unknown(what, name, names).help("define it first").near(item.place)),
    })
}

fn rule(route: &Node, number: usize, names: &Names<'_>) -> Result<Rule, Error> {
    let parts = [&stages::KEYS[..], &["set"]].concat();
    let keys: RouteKeys = route.split(&parts)?.1.read().map_err(|error: Error| error.also_known(&parts))?;
    if keys.filters.is_empty() {
        let help = "YAML takes a bare # for a comment; to match every topic write  match: \"#\"";
        return Err(Error::at(route.place_of("match"), "match is empty").help(help));
    }
    if keys.to.is_empty() && !keys.publish {
        return Err(Error::at(route.place_of("to"), "the route leads nowhere")
            .help("name an uplink in `to`, or set publish: true"));
    }
    for (filter, node) in keys.filters.iter().zip(route.get("match").items()) {
        let help = "write it like track/+/temperature or track/#";
        topic::check_filter(filter)
            .map_err(|error| Error::at(node.place, format!("{filter:?}: {error}")).help(help))?;
    }
    known(&route.get("to"), "uplink", &names.destinations())?;
    if let Some(key) = ["priority", "ttl"].into_iter().find(|key| keys.to.is_empty() && route.has(key)) {
        return Err(Error::at(route.place_of(key), "it has no effect without `to`"));
    }

    if keys.name.as_ref().is_some_and(|name| name.len() > 255 || name.contains(char::is_control)) {
        return Err(Error::at(route.place_of("name"), "a route's name is up to 255 bytes of plain text"));
    }

    let stage = stages::read(route, &keys.filters)?;
    let mut shape = route.has("set").then(|| shapes::read(&route.get("set"))).transpose()?;
    if keys.time.is_some() {
        shape.get_or_insert_default();
    }
    if let Some(topic) = stage.as_ref().and_then(|stage| stage.default_topic()) {
        let template = Template::new(&topic, Place::Topic).map_err(|fault| Error::at(route.place_of("name"), fault))?;
        shape.get_or_insert_with(Shape::default).topic.get_or_insert(template);
    }
    let is_own = |topic: &str| {
        keys.from.is_empty() && keys.when.is_none() && keys.filters.iter().any(|filter| topic::matches(filter, topic))
    };
    if keys.publish
        && shape.as_ref().and_then(|shape| shape.topic.as_ref()).is_none_or(|topic| topic.fixed().is_some_and(is_own))
    {
        return Err(Error::at(
            route.place_of("publish"),
            "this is a loop: the route publishes to a topic that it matches",
        )
        .help("give it another with  set: { topic: … }"));
    }
    let (uplinks, stations) = keys.to.into_iter().partition(|name| names.uplinks.contains(&name.as_str()));
    Ok(Rule {
        name: keys.name.unwrap_or_else(|| number.to_string()),
        when: keys.when.map(|_| expression(&route.get("when"))).transpose()?,
        time: keys.time.map(|_| expression(&route.get("time"))).transpose()?,
        definition: route.json()?.to_string(),
        filters: keys.filters,
        from: keys.from,
        publishes: keys.publish,
        priority: keys.priority.map(Into::into),
        ttl: keys.ttl.map(|ttl| ttl.0),
        stage,
        shape,
        uplinks,
        stations,
        ..Rule::default()
    })
}
