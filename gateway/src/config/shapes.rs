//! A route's `set`.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, de::IgnoredAny};
use waystation_adapters::{
    common::{
        expr::{Place, Template},
        topic,
    },
    engine::routes::{Body, Shape},
};

use super::{
    error::Error,
    expression::expression,
    tree::{Node, Value},
};

const MAX_HEADERS: usize = 12;

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct SetKeys {
    /// A template, such as `"alarms/{{ levels[1] }}"`.
    topic: Option<String>,
    /// Templates. A header whose template renders as empty is removed.
    headers: BTreeMap<String, String>,
    /// A map or a list, which becomes JSON, or a text. Each value is a template.
    #[schemars(with = "Option<serde_json::Value>")]
    payload: Option<IgnoredAny>,
    content_type: Option<String>,
    retain: Option<bool>,
}

fn template(node: &Node, place: Place) -> Result<Template, Error> {
    Template::new(node.word()?, place)
        .map_err(|fault| Error::at(node.place, fault).help("write it like  \"km {{ levels[1] }}\""))
}

pub fn read(set: &Node) -> Result<Shape, Error> {
    let SetKeys { topic, headers, payload, content_type, retain } = set.read()?;
    let topic = topic.map(|_| template(&set.get("topic"), Place::Topic)).transpose()?;
    if let Some(Err(fault)) = topic.as_ref().and_then(Template::fixed).map(topic::check_topic) {
        return Err(Error::at(set.place_of("topic"), fault));
    }
    if headers.len() > MAX_HEADERS || headers.keys().chain(&content_type).any(|text| !(1..=255).contains(&text.len())) {
        return Err(Error::at(
            set.place,
            format!("give up to {MAX_HEADERS} headers; a header's name and content_type are 1 to 255 bytes"),
        ));
    }
    let written = set.get("payload");
    let looks_like_json = |text: &str| {
        text.contains("{{")
            && (text.starts_with('[') || text.strip_prefix('{').is_some_and(|rest| !rest.starts_with(['{', '%'])))
    };
    if written.text().map(str::trim_start).is_some_and(looks_like_json) {
        return Err(Error::at(written.place, "in JSON that is written as text, a sensor's value could end a string")
            .help("write it as a map, as in  payload: { celsius: \"{{ payload.t }}\" }"));
    }
    let header = |name: String| Ok((template(&set.get("headers").get(&name), Place::Line)?, name));
    Ok(Shape {
        topic,
        headers: headers
            .into_keys()
            .map(|name| header(name).map(|(value, name)| (name, value)))
            .collect::<Result<_, Error>>()?,
        payload: payload.map(|_| body(&written, Place::Line)).transpose()?,
        content_type,
        retain,
    })
}

fn body(node: &Node, place: Place) -> Result<Body, Error> {
    let inner = |node| body(node, Place::Verbatim);
    let is_one_expression =
        |text: &str| text.starts_with("{{") && text.ends_with("}}") && text.matches("{{").count() == 1;
    Ok(match &node.value {
        Value::Text(text) if is_one_expression(text) => Body::Value(expression(node)?),
        Value::Text(text) if text.contains("{{") || text.contains("{%") => Body::Text(template(node, place)?),
        Value::Text(_) | Value::Null => Body::Fixed(node.json()?),
        Value::List(items) => Body::List(items.iter().map(inner).collect::<Result<_, _>>()?),
        Value::Map(pairs) => Body::Map(
            pairs.iter().map(|(key, value)| Ok((key.word()?.into(), inner(value)?))).collect::<Result<_, Error>>()?,
        ),
    })
}
