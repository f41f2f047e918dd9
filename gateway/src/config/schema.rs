//! A JSON Schema of the file, for editors. It is made from the types that read the file.

use serde_json::{Value, json};
use waystation_adapters::api::{
    access::AccessSettings,
    settings::{Limits, Period},
};

use super::{
    StoreSection,
    admin::AdminSection,
    fleet::FleetSection,
    keys::of,
    routes::RouteKeys,
    schemes::{Row, Schemes, Table},
    shapes::SetKeys,
    stages::{AlarmKeys, ChangeKeys, SummaryKeys},
    trials::StepKeys,
    uplinks::{ChoiceKeys, ForwarderKeys},
};

pub fn schema() -> Value {
    let Schemes { sources, polled, uplinks } = &Schemes::default();
    let route = json!({
        "set": of::<SetKeys>(),
        "on_change": { "anyOf": [{ "type": "boolean" }, of::<ChangeKeys>()] },
        "at_most_every": of::<Period>(),
        "send_last": { "type": "boolean", "description": "With at_most_every: the last message held back goes when the interval ends." },
        "summary": of::<SummaryKeys>(),
        "alarm": of::<AlarmKeys>(),
    });
    let test = json!({ "name": { "type": "string" }, "steps": { "type": "array", "items": of::<StepKeys>() } });
    let forwarder = of::<ForwarderKeys>()["properties"].take();
    let mut path = by_scheme(uplinks, &[&forwarder, &json!({ "name": { "type": ["string", "integer"] } })], false);
    path["type"] = json!(["object", "string"]);
    let mut uplink = by_scheme(uplinks, &[&forwarder], true);
    uplink =
        with(with(uplink, &of::<ChoiceKeys>()["properties"]), &json!({ "paths": { "type": "array", "items": path } }));
    let named = |entry: Value| json!({ "type": ["object", "null"], "additionalProperties": entry });
    let listed = |item: Value| json!({ "type": ["array", "null"], "items": item });
    json!({
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "Waystation's configuration",
        "type": ["object", "null"],
        "additionalProperties": false,
        "properties": {
            "node": of::<Option<String>>(),
            "store": of::<Option<StoreSection>>(),
            "admin": of::<Option<AdminSection>>(),
            "limits": of::<Option<Limits>>(),
            "fleet": of::<Option<FleetSection>>(),
            "listeners": named(by_scheme(sources, &[&of::<AccessSettings>()["properties"]], true)),
            "sources": named(by_scheme(polled, &[], true)),
            "uplinks": named(uplink),
            "routes": listed(with(of::<RouteKeys>(), &route)),
            "tests": listed(with(of::<StepKeys>(), &test)),
        },
    })
}

fn with(mut schema: Value, properties: &Value) -> Value {
    properties
        .as_object()
        .into_iter()
        .flatten()
        .for_each(|(key, property)| schema["properties"][key] = property.clone());
    schema
}

/// The schema of an entry whose URL scheme determines its keys. Without `needs_all` no key is required, since a path
/// may inherit keys from its uplink.
fn by_scheme<T>(table: &Table<T>, common: &[&Value], needs_all: bool) -> Value {
    let examples: Vec<String> =
        table.rows.iter().flat_map(|row| row.schemes).map(|scheme| format!("{scheme}://")).collect();
    let url = json!({ "url": { "type": "string", "examples": examples } });
    let case = |Row { schemes, keys, .. }: &Row<T>| {
        let mut own = common.iter().fold(with(keys(), &url), |own, common| with(own, common));
        own.as_object_mut().filter(|_| !needs_all).map(|members| members.shift_remove("required"));
        let pattern = format!("^({}):", schemes.join("|").replace('+', "\\+"));
        let has_scheme =
            json!({ "type": "object", "required": ["url"], "properties": { "url": { "pattern": pattern } } });
        json!({ "if": has_scheme, "then": own })
    };
    json!({ "type": "object", "properties": url, "allOf": table.rows.iter().map(case).collect::<Vec<Value>>() })
}
