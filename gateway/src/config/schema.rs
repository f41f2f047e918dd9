//! A JSON Schema of the file, for editors. It is made from the types that read the file.

use schemars::{JsonSchema, generate::SchemaSettings};
use serde_json::{Value, json};
use waystation_adapters::{
    access::AccessSettings,
    settings::{Limits, Period},
};

use super::{
    StoreSection,
    admin::AdminSection,
    routes::RouteKeys,
    schemes::{LISTENERS, Table, UPLINKS},
    shapes::SetKeys,
    stages::{AlarmKeys, ChangeKeys, SummaryKeys},
    trials::StepKeys,
    uplinks::{ChoiceKeys, ForwarderKeys},
};

pub fn schema() -> Value {
    let route = json!({
        "set": of::<SetKeys>(),
        "on_change": { "anyOf": [{ "type": "boolean" }, of::<ChangeKeys>()] },
        "at_most_every": of::<Period>(),
        "summary": of::<SummaryKeys>(),
        "alarm": of::<AlarmKeys>(),
    });
    let test = json!({ "name": { "type": "string" }, "steps": { "type": "array", "items": of::<StepKeys>() } });
    let forwarder = of::<ForwarderKeys>()["properties"].take();
    let mut path = by_scheme(UPLINKS, &[&forwarder, &json!({ "name": { "type": ["string", "integer"] } })], false);
    path["type"] = json!(["object", "string"]);
    let mut uplink = by_scheme(UPLINKS, &[&forwarder], true);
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
            "listeners": named(by_scheme(LISTENERS, &[&of::<AccessSettings>()["properties"]], true)),
            "uplinks": named(uplink),
            "routes": listed(with(of::<RouteKeys>(), &route)),
            "tests": listed(with(of::<StepKeys>(), &test)),
        },
    })
}

pub fn of<T: JsonSchema>() -> Value {
    let settings =
        SchemaSettings::draft07().with(|settings| (settings.inline_subschemas, settings.meta_schema) = (true, None));
    let mut schema = settings.into_generator().into_root_schema_for::<T>().to_value();
    schema.as_object_mut().map(|members| members.shift_remove("title"));
    loosen(&mut schema);
    schema
}

/// Allows what the reader allows: one value for a list, a number for a text, and a variable for anything.
fn loosen(schema: &mut Value) {
    let Value::Object(members) = schema else { return };
    members.shift_remove("format");
    for (key, inner) in members.iter_mut() {
        match (key.as_str(), inner) {
            ("properties", Value::Object(properties)) => properties.values_mut().for_each(loosen),
            ("anyOf" | "oneOf", Value::Array(choices)) => choices.iter_mut().for_each(loosen),
            ("items" | "additionalProperties", inner) => loosen(inner),
            _ => {}
        }
    }
    let is = |kind: &str| {
        members
            .get("type")
            .is_some_and(|own| own == kind || own.as_array().is_some_and(|all| all.contains(&kind.into())))
    };
    let mut others = vec![json!({ "type": "string", "pattern": "\\$\\{" })];
    match (is("array"), is("string"), is("object")) {
        (true, ..) => others.extend(members.get("items").cloned()),
        (_, true, _) => others.push(json!({ "type": "number" })),
        (_, _, is_object) if is_object || !members.contains_key("type") => return,
        _ => {}
    }
    let description = members.shift_remove("description");
    others.insert(0, schema.take());
    *schema = json!({ "anyOf": others });
    description.into_iter().for_each(|words| schema["description"] = words);
}

fn with(mut schema: Value, properties: &Value) -> Value {
    properties
        .as_object()
        .into_iter()
        .flatten()
        .for_each(|(key, property)| schema["properties"][key] = property.clone());
    schema
}

/// An entry whose URL says which keys it may have. A path may inherit those that its adapter needs.
fn by_scheme<T>(table: &Table<T>, common: &[&Value], needs_all: bool) -> Value {
    let examples: Vec<String> =
        table.iter().flat_map(|(schemes, ..)| *schemes).map(|scheme| format!("{scheme}://")).collect();
    let url = json!({ "url": { "type": "string", "examples": examples } });
    let case = |(schemes, _, keys): &(&[&str], _, fn() -> Value)| {
        let mut own = common.iter().fold(with(keys(), &url), |own, common| with(own, common));
        own.as_object_mut().filter(|_| !needs_all).map(|members| members.shift_remove("required"));
        let pattern = format!("^({}):", schemes.join("|").replace('+', "\\+"));
        let has_scheme =
            json!({ "type": "object", "required": ["url"], "properties": { "url": { "pattern": pattern } } });
        json!({ "if": has_scheme, "then": own })
    };
    json!({ "type": "object", "properties": url, "allOf": table.iter().map(case).collect::<Vec<Value>>() })
}
