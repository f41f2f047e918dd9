//! A route's `on_change`, `at_most_every`, `summary` and `alarm`.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Deserialize;
use waystation_adapters::{
    api::settings::Period,
    common::expr::Expression,
    engine::routes::stage::{Alarm, Kind, Silence, Stage, Summary, Thinning, Trigger},
};

use super::{error::Error, expression::expression, tree::Node};

pub const KEYS: [&str; 4] = ["on_change", "at_most_every", "summary", "alarm"];
/// Limits a summary's values, because each window is saved as one small record.
const MAX_VALUES: usize = 8;

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct ChangeKeys {
    /// An expression. The payload if not given.
    value: Option<String>,
    /// How much the value must differ from the last value sent.
    deadband: Option<f64>,
    /// After this long, the next reading is sent anyway.
    heartbeat: Option<Period>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SummaryKeys {
    every: Period,
    /// An expression. The payload if not given.
    #[serde(default)]
    value: Option<String>,
    /// Several expressions, by name.
    #[serde(default)]
    values: BTreeMap<String, String>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct AlarmKeys {
    /// An expression. The payload if not given.
    value: Option<String>,
    above: Option<f64>,
    below: Option<f64>,
    /// With `above` or `below`: the value at which the alarm clears.
    clear: Option<f64>,
    rise: Option<f64>,
    drop: Option<f64>,
    /// With `rise` or `drop`.
    within: Option<Period>,
    /// How long a topic may go without a message.
    silence: Option<Period>,
}

pub fn read(route: &Node, filters: &[String]) -> Result<Option<Stage>, Error> {
    let (kind, key) = match KEYS.map(|key| route.has(key)) {
        [false, false, false, false] => return Ok(None),
        [_, _, false, false] => (thinning(route)?, None),
        [false, false, true, false] => (summary(&route.get("summary"))?, Some("summary")),
        [false, false, false, true] => (alarm(&route.get("alarm"), filters)?, Some("alarm")),
        [.., has_alarm] => {
            let place = route.place_of(if has_alarm { "alarm" } else { "summary" });
            return Err(Error::at(place, "a route thins, sums or raises alarms, and does only one of them")
                .help("make it two routes"));
        }
    };
    match key {
        Some(key) if !route.has("name") => {
            Err(Error::at(route.place_of(key), "the route needs a name, under which its state is saved")
                .help("add `name: …`"))
        }
        Some(_) => Ok(Some(Stage::new(super::name(&route.get("name"))?, kind))),
        // Only a name identifies a route across reloads, so an unnamed route gets a random one.
        None => Ok(Some(Stage::new(
            route.get("name").text().unwrap_or(&hex::encode(waystation_adapters::common::random::<8>())),
            kind,
        ))),
    }
}

/// The section's `value`, or else the payload.
fn value(section: &Node, written: Option<&String>) -> Result<Expression, Error> {
    match written {
        Some(_) => expression(&section.get("value")),
        None => Expression::new("payload").map_err(|fault| Error::at(section.place, fault)),
    }
}

fn positive(section: &Node, key: &str, number: f64) -> Result<f64, Error> {
    Some(number)
        .filter(|number| *number > 0.0)
        .ok_or_else(|| Error::at(section.place_of(key), "give a number above zero"))
}

fn thinning(route: &Node) -> Result<Kind, Error> {
    let section = route.get("on_change");
    let (on_change, keys) = match section.text() {
        Some(_) => (section.read()?, ChangeKeys::default()),
        None => (route.has("on_change"), section.read()?),
    };
    Ok(Kind::Thinning(Thinning {
        on_change,
        value: (keys.value.is_some() || keys.deadband.is_some())
            .then(|| value(&section, keys.value.as_ref()))
            .transpose()?,
        deadband: keys.deadband.map(|deadband| positive(&section, "deadband", deadband)).transpose()?,
        heartbeat: keys.heartbeat.map(|period| period.0),
        at_most_every: route.get("at_most_every").read::<Option<Period>>()?.map(|period| period.0),
    }))
}

fn summary(section: &Node) -> Result<Kind, Error> {
    let (keys, named): (SummaryKeys, _) = (section.read()?, section.get("values"));
    let is_taken = |name: &String| ["", "from", "to", "count"].contains(&name.as_str()) || name.len() > 32;
    if keys.values.len() > MAX_VALUES
        || keys.values.keys().any(is_taken)
        || (keys.value.is_some() && !keys.values.is_empty())
    {
        let message =
            format!("give either value, or up to {MAX_VALUES} values with short names other than from, to and count");
        return Err(Error::at(section.place_of("values"), message));
    }
    let values = match keys.values.is_empty() {
        true => vec![(String::new(), value(section, keys.value.as_ref())?)],
        false => named
            .pairs()?
            .iter()
            .map(|(name, text)| Ok((name.word()?.into(), expression(text)?)))
            .collect::<Result<_, Error>>()?,
    };
    Ok(Kind::Summary(Summary { every: keys.every.0, values }))
}

fn alarm(section: &Node, filters: &[String]) -> Result<Kind, Error> {
    let AlarmKeys { value: written, above, below, clear, rise, drop, within, silence } = section.read()?;
    let threshold = |raise: f64, sign: f64| match clear.unwrap_or(raise) {
        clear if sign * clear > sign * raise => {
            Err(Error::at(section.place_of("clear"), "clear is beyond the threshold").help("put it on the safe side"))
        }
        clear => Ok((Trigger::Threshold { raise, clear }, sign)),
    };
    let change = |key: &str, by: f64, within: Period, sign: f64| {
        Ok((Trigger::Change { by: positive(section, key, by)?, within: within.0 }, sign))
    };
    let (trigger, sign) = match (above, below, rise, drop, within, silence) {
        (Some(raise), None, None, None, None, None) => threshold(raise, 1.0)?,
        (None, Some(raise), None, None, None, None) => threshold(raise, -1.0)?,
        (None, None, Some(by), None, Some(within), None) if clear.is_none() => change("rise", by, within, 1.0)?,
        (None, None, None, Some(by), Some(within), None) if clear.is_none() => change("drop", by, within, -1.0)?,
        (None, None, None, None, None, Some(after)) if clear.is_none() && written.is_none() => {
            return Ok(Kind::Silence(Silence { after: after.0, filters: filters.into() }));
        }
        _ => {
            return Err(Error::at(section.place, "this is not one kind of alarm")
                .help("give above or below, with or without clear; or rise or drop, with within; or silence alone"));
        }
    };
    Ok(Kind::Alarm(Alarm { value: value(section, written.as_ref())?, trigger, sign }))
}
