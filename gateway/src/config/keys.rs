//! The JSON Schema of one type's keys.

use schemars::{JsonSchema, generate::SchemaSettings};
use serde_json::{Value, json};

pub fn of<T: JsonSchema>() -> Value {
    let settings =
        SchemaSettings::draft07().with(|settings| (settings.inline_subschemas, settings.meta_schema) = (true, None));
    let mut schema = settings.into_generator().into_root_schema_for::<T>().to_value();
    schema.as_object_mut().map(|members| members.shift_remove("title"));
    loosen(&mut schema);
    schema
}

/// Widens a schema to what the parser accepts: a single value for a list, a number for a string, and a variable for any
/// value.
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
