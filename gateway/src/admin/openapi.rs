//! The admin API as OpenAPI 3.1. The schemas are made from the types that are sent, so they cannot drift from them.

use schemars::{JsonSchema, SchemaGenerator, generate::SchemaSettings};
use serde_json::{Map, Value, json};
use waystation_adapters::engine::{broker::DeviceStatus, routes::stage::RaisedAlarm};

use super::{
    INTENT,
    cards::Cards,
    dead_letters::{Count, DeadLetter},
    fleet::{NewCommand, Pinned, RosterChange},
    history::Charts,
    queue::{Imported, Overview, Page, Segment},
    reading::Reading,
    reload::Reloaded,
};
use crate::{
    fleet::hub::{CommandView, FleetView, NodeDetail},
    fleet::release::{NewParcel, ReleaseViews},
    status::Status,
};

const ABOUT: &str = "With `admin.token`, every path but /healthz needs it as a bearer token. Without, `Host` must be \
                     localhost or an IP address. A request from another web origin is always refused.";

struct Operation {
    /// The method and the path.
    line: &'static str,
    summary: &'static str,
    parameters: Vec<Value>,
    /// What a successful answer holds, by media type.
    answer: Value,
}

fn json_of<T: JsonSchema>(schemas: &mut SchemaGenerator) -> Value {
    json!({ "application/json": { "schema": schemas.subschema_for::<T>() } })
}

fn raw(media_type: &str) -> Value {
    json!({ media_type: {} })
}

fn optional(name: &str, kind: &str, description: &str) -> Value {
    let schema = if kind == "integer" { json!({ "type": kind, "minimum": 0 }) } else { json!({ "type": kind }) };
    json!({ "name": name, "in": "query", "description": description, "schema": schema })
}

fn required(name: &str, kind: &str, description: &str) -> Value {
    let mut parameter = optional(name, kind, description);
    parameter["required"] = true.into();
    parameter
}

fn name(description: &str) -> Value {
    let mut parameter = required("name", "string", description);
    parameter["in"] = "path".into();
    parameter
}

fn operations(schemas: &mut SchemaGenerator) -> Vec<Operation> {
    let op = |line, summary, parameters: &[Value], answer| Operation {
        line,
        summary,
        parameters: parameters.into(),
        answer,
    };
    let owner = name("An uplink, `listener:NAME`, `route:NAME`, `commands:UPLINK` or `LISTENER:STATION`");
    let seconds = optional("seconds", "integer", "How far back: up to 3600, which is the default");
    let filter = optional("filter", "string", "An MQTT topic filter; `#` if not given");
    let rate = optional("rate", "integer", "The most messages a second, in steps of ten");
    let limit = optional("limit", "integer", "Up to 1000; 100 if not given");
    let stretch = [
        required("queue", "string", "With the next three, one of the `stretches` in /api/queues"),
        required("priority", "string", "high, normal or low"),
        required("from", "integer", "The first place"),
        required("to", "integer", "The place after the last"),
    ];
    let to = optional("to", "string", "An uplink to queue them for, instead of routing them");
    let segment = optional("from", "integer", "The `next` of the last answer");
    let node = [name("A node that has reported")];
    let mut id = [name("As the hub gave it")];
    id[0]["name"] = "id".into();
    vec![
        op("get /api/status", "The store, listeners, routes and uplinks", &[], json_of::<Status>(schemas)),
        op("get /status.txt", "The status as `waystation status` prints it", &[], raw("text/plain")),
        op("get /api/devices", "Every device that has been seen", &[], json_of::<Vec<DeviceStatus>>(schemas)),
        op("get /api/alarms", "The raised alarms, oldest first", &[], json_of::<Vec<RaisedAlarm>>(schemas)),
        op(
            "post /api/alarms/forget",
            "Drops sensors from the alarms that watch them, and clears what is raised",
            &[
                required("topic", "string", "An MQTT topic filter"),
                optional("origin", "string", "Only this node's"),
                optional("alarm", "string", "Only from this route"),
            ],
            json_of::<Count>(schemas),
        ),
        op(
            "post /api/queues/move",
            "Moves an uplink's backlog and dead letters to another uplink",
            &[
                required("from", "string", "An uplink, which may have been removed"),
                required("to", "string", "An uplink"),
            ],
            json_of::<Count>(schemas),
        ),
        op(
            "get /api/history",
            "Rates and backlogs, and how long the store lasts",
            &[seconds],
            json_of::<Charts>(schemas),
        ),
        op("get /api/readings", "Each sender's latest message on each topic", &[], json_of::<Vec<Reading>>(schemas)),
        op(
            "get /api/cards",
            "The first 24 devices that match, each with its first 24 readings",
            &[optional("search", "string", "Part of a device's name or of a topic, in any case")],
            json_of::<Cards>(schemas),
        ),
        op(
            "get /api/image",
            "A topic's latest image, with TIFF turned into PNG",
            &[
                required("topic", "string", "One whose reading has `image`"),
                optional("sender", "string", "That reading's `sender`; the latest of any if not given"),
                optional("original", "boolean", "The bytes as they were published"),
            ],
            raw("image/*"),
        ),
        op(
            "get /api/tap",
            "Messages as they are taken in, without end. A line is a CloudEvents envelope, `{\"missed\":N}`, or empty",
            &[filter, rate],
            raw("application/x-ndjson"),
        ),
        op(
            "get /api/dead/{name}",
            "The oldest dead letters",
            &[owner.clone(), limit],
            json_of::<Vec<DeadLetter>>(schemas),
        ),
        op(
            "post /api/dead/{name}/retry",
            "Queues dead letters again",
            std::slice::from_ref(&owner),
            json_of::<Count>(schemas),
        ),
        op("post /api/dead/{name}/purge", "Deletes dead letters for good", &[owner], json_of::<Count>(schemas)),
        op(
            "post /api/uplinks/{name}/purge",
            "Deletes a backlog for good",
            &[name("An uplink")],
            json_of::<Count>(schemas),
        ),
        op(
            "post /api/sessions/purge",
            "Deletes the session of a client that is away, with its subscriptions and messages",
            &[required("client", "string", "Its client id")],
            json_of::<Count>(schemas),
        ),
        op("get /api/fleet", "On a hub: every node", &[], json_of::<FleetView>(schemas)),
        op(
            "get /api/fleet/nodes/{name}",
            "One node, with its history and commands",
            &node,
            json_of::<NodeDetail>(schemas),
        ),
        op(
            "post /api/fleet/nodes/{name}/forget",
            "Forgets a node until it reports again",
            &node,
            json_of::<Count>(schemas),
        ),
        op(
            "get /api/fleet/commands",
            "Commands, newest first",
            &[optional("node", "string", "Only this node's")],
            json_of::<Vec<CommandView>>(schemas),
        ),
        op("get /api/fleet/releases", "Each node's newest release, key and ask", &[], json_of::<ReleaseViews>(schemas)),
        op("post /api/fleet/releases", "Leaves signed parcels for nodes", &[], json_of::<ReleaseViews>(schemas)),
        op("post /api/fleet/commands", "Leaves a command for a node", &[], json_of::<CommandView>(schemas)),
        op("get /api/fleet/commands/{id}", "What has become of a command", &id, json_of::<CommandView>(schemas)),
        op(
            "post /api/fleet/commands/{id}/cancel",
            "Cancels a command that no station has",
            &id,
            json_of::<CommandView>(schemas),
        ),
        op(
            "post /api/fleet/nodes/{name}/pin",
            "Takes only what the node's key has signed",
            &[node[0].clone(), optional("key", "string", "The key that it must have")],
            json_of::<Pinned>(schemas),
        ),
        op(
            "post /api/fleet/trains/{name}/enrol",
            "Makes a train's credential",
            &[name("Its `node`")],
            json_of::<RosterChange>(schemas),
        ),
        op(
            "post /api/fleet/trains/{name}/revoke",
            "Ends a train's credential",
            &node,
            json_of::<RosterChange>(schemas),
        ),
        op("get /api/queues", "Every queue that holds something", &[], json_of::<Overview>(schemas)),
        op("get /api/queues/messages", "The first messages of a stretch", &stretch, json_of::<Page>(schemas)),
        op("post /api/queues/remove", "Deletes a stretch for good", &stretch, json_of::<Count>(schemas)),
        op("post /api/queues/import", "Takes in envelopes under their own ids", &[to], json_of::<Imported>(schemas)),
        op(
            "get /api/queues/verify",
            "Reads back one segment of the journal; null after the last",
            &[segment],
            json_of::<Option<Segment>>(schemas),
        ),
        op(
            "post /api/reload",
            "Reads the configuration again. With 422, nothing has changed",
            &[],
            json_of::<Reloaded>(schemas),
        ),
        op(
            "get /api/line",
            "The gateways under /line/NAME/, which only the demo has",
            &[],
            json_of::<Vec<String>>(schemas),
        ),
        op("get /api/openapi.json", "This description", &[], raw("application/json")),
        op("get /metrics", "Prometheus metrics", &[], raw("text/plain")),
        op("get /healthz", "200 while the store takes messages, and otherwise 503", &[], raw("text/plain")),
    ]
}

pub fn document() -> Value {
    let mut settings = SchemaSettings::draft2020_12().for_serialize();
    settings.definitions_path = "/components/schemas".into();
    let (mut schemas, mut paths) = (settings.into_generator(), Value::Object(Map::new()));
    for Operation { line, summary, mut parameters, answer } in operations(&mut schemas) {
        let (method, path) = line.split_once(' ').unwrap_or_default();
        if method == "post" {
            let (description, schema) = ("Needed where there is no token", json!({ "type": "string", "default": "1" }));
            parameters.push(json!({ "name": INTENT, "in": "header", "description": description, "schema": schema }));
        }
        let words: Vec<&str> =
            line.split(|letter: char| !letter.is_alphabetic()).filter(|word| !word.is_empty()).collect();
        paths[path][method] = json!({
            "operationId": words.join("_"),
            "summary": summary,
            "parameters": parameters,
            "responses": {
                "200": { "description": "Done", "content": answer },
                "default": { "description": "What is wrong, in words", "content": raw("text/plain") },
            },
        });
    }
    paths["/api/queues/import"]["post"]["requestBody"] = json!({ "content": raw("application/x-ndjson") });
    paths["/api/fleet/releases"]["post"]["requestBody"] = json!({ "content": json_of::<Vec<NewParcel>>(&mut schemas) });
    paths["/api/fleet/commands"]["post"]["requestBody"] = json!({ "content": json_of::<NewCommand>(&mut schemas) });
    paths["/healthz"]["get"]["security"] = json!([]);
    json!({
        "openapi": "3.1.0",
        "info": { "title": "Waystation's admin API", "version": env!("CARGO_PKG_VERSION"), "description": ABOUT },
        "security": [{ "token": [] }, {}],
        "paths": paths,
        "components": {
            "securitySchemes": { "token": { "type": "http", "scheme": "bearer" } },
            "schemas": schemas.take_definitions(true),
        },
    })
}
