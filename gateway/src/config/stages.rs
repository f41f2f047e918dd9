//! A route's `on_change`, `at_most_every`, `summary` and `alarm`.

use std::{collections::BTreeMap, time::Duration};

use schemars::JsonSchema;
use serde::Deserialize;
use waystation_adapters::{
    api::settings::Period,
    common::expr::Expression,
    engine::routes::stage::{Alarm, Deadband, Kind, Stage, Summary, Thinning, Trigger},
};
use waystation_store::Id;

use super::{error::Error, expression::expression, tree::Node};

pub const KEYS: [&str; 5] = ["on_change", "at_most_every", "summary", "alarm", "send_last"];
/// Limits a summary's values, because each window is saved as one small record.
const MAX_VALUES: usize = 8;

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct ChangeKeys {
    /// An expression. The payload if not given.
    value: Option<String>,
    /// Several expressions, by name. A change in any of them counts.
    values: BTreeMap<String, String>,
    /// How much a value must differ from the last one sent: a number, or a percentage such as `2%`.
    #[schemars(extend("type" = ["string", "number"]))]
    deadband: Option<String>,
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
    /// A condition, such as `payload.door == 1`.
    when: Option<String>,
    /// How long the condition must hold with no reading against it.
    #[serde(rename = "for")]
    delay: Option<Period>,
    /// While it is raised, it is sent again this often.
    repeat: Option<Period>,
    /// How long readings may have no usable value.
    invalid: Option<Period>,
}

pub fn read(route: &Node, filters: &[String]) -> Result<Option<Stage>, Error> {
    let [on_change, at_most_every, has_summary, has_alarm, send_last] = KEYS.map(|key| route.has(key));
    if send_last && !at_most_every {
        return Err(Error::at(route.place_of("send_last"), "it has no effect without at_most_every"));
    }
    let (kind, key) = match [on_change, at_most_every, has_summary, has_alarm] {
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
        // An unnamed route is known again by its text if its state is saved, and otherwise not at all.
        None => {
            let is_saved = matches!(&kind, Kind::Thinning(thinning) if thinning.is_saved);
            let number = if is_saved { Id::of_foreign("", &route.json()?.to_string()).run } else { fastrand::u64(..) };
            let name = route.get("name").text().map(|name| name.replace('/', "_"));
            Ok(Some(Stage::new(&name.unwrap_or_else(|| format!("{number:016x}")), kind)))
        }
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
    if keys.values.len() > MAX_VALUES || (keys.value.is_some() && !keys.values.is_empty()) {
        return Err(Error::at(section.place_of("values"), format!("give either value, or up to {MAX_VALUES} values")));
    }
    let values = match keys.values.is_empty() {
        true if keys.value.is_none() && keys.deadband.is_none() => Vec::new(),
        true => vec![value(&section, keys.value.as_ref())?],
        false => section.get("values").pairs()?.iter().map(|(_, text)| expression(text)).collect::<Result<_, _>>()?,
    };
    let deadband = keys.deadband.map(|text| deadband(&section, &text)).transpose()?;
    let send_last = route.get("send_last").read::<Option<bool>>()? == Some(true);
    Ok(Kind::Thinning(Thinning {
        on_change,
        is_saved: send_last || !keys.values.is_empty() || matches!(deadband, Some(Deadband::Relative(_))),
        values,
        deadband,
        heartbeat: keys.heartbeat.map(|period| period.0),
        at_most_every: route.get("at_most_every").read::<Option<Period>>()?.map(|period| period.0),
        send_last,
    }))
}

fn deadband(section: &Node, text: &str) -> Result<Deadband, Error> {
    let Some(percent) = text.strip_suffix('%') else {
        return positive(section, "deadband", section.get("deadband").read()?).map(Deadband::Absolute);
    };
    let percent = percent.trim().parse().ok().filter(|percent: &f64| percent.is_finite());
    positive(section, "deadband", percent.unwrap_or(0.0)).map(|percent| Deadband::Relative(percent / 100.0))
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
    let AlarmKeys { value: written, above, below, clear, rise, drop, within, silence, when, delay, repeat, invalid } =
        section.read()?;
    let threshold = |raise: f64, sign: f64| match clear.unwrap_or(raise) {
        clear if sign * clear > sign * raise => {
            Err(Error::at(section.place_of("clear"), "clear is beyond the threshold").help("put it on the safe side"))
        }
        clear => Ok((Trigger::Threshold { raise, clear }, sign)),
    };
    let change = |key: &str, by: f64, within: Period, sign: f64| {
        Ok((Trigger::Change { by: positive(section, key, by)?, within: within.0 }, sign))
    };
    let is_plain = clear.is_none() && when.is_none();
    let (trigger, sign) = match (above, below, rise, drop, within, silence) {
        (Some(raise), None, None, None, None, None) if when.is_none() => threshold(raise, 1.0)?,
        (None, Some(raise), None, None, None, None) if when.is_none() => threshold(raise, -1.0)?,
        (None, None, Some(by), None, Some(within), None) if is_plain => change("rise", by, within, 1.0)?,
        (None, None, None, Some(by), Some(within), None) if is_plain => change("drop", by, within, -1.0)?,
        (None, None, None, None, None, Some(after)) if is_plain && written.is_none() && delay.or(invalid).is_none() => {
            (Trigger::Silence(after.0), 1.0)
        }
        (None, None, None, None, None, None) if clear.is_none() && when.is_some() => {
            (Trigger::When(expression(&section.get("when"))?), 1.0)
        }
        (None, None, None, None, None, None) if is_plain && invalid.is_some() && delay.is_none() => {
            (Trigger::None, 1.0)
        }
        _ => {
            return Err(Error::at(section.place, "this is not one kind of alarm").help(
                "give above or below, with or without clear; or rise or drop, with within; or when; or invalid; \
                 or silence, with nothing but repeat",
            ));
        }
    };
    let has_value = written.is_some() || !matches!(trigger, Trigger::When(_) | Trigger::Silence(_));
    Ok(Kind::Alarm(Alarm {
        value: has_value.then(|| value(section, written.as_ref())).transpose()?,
        trigger,
        sign,
        delay: delay.map_or(Duration::ZERO, |period| period.0),
        repeat: repeat.map(|period| period.0),
        invalid: invalid.map(|period| period.0),
        filters: filters.into(),
    }))
}
