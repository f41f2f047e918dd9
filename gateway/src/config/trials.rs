//! The `tests` section.

use std::{collections::BTreeMap, time::Duration};

use schemars::JsonSchema;
use serde::{Deserialize, de::IgnoredAny};
use serde_json::Value as Json;
use waystation_adapters::{
    api::settings::{Level, Period},
    common::topic,
    engine::routes::trial::{DEAD, Expected, Input, LOCAL, Step, Test},
};
use waystation_store::{Fields, Hints};

use super::{
    Files,
    error::Error,
    routes::{Names, known},
    tree::Node,
};

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct StepKeys {
    /// Time that passes before the message.
    wait: Option<Period>,
    topic: Option<String>,
    /// A text as it is, or a map or a list as JSON.
    #[schemars(with = "Option<Json>")]
    payload: Option<IgnoredAny>,
    content_type: Option<String>,
    headers: BTreeMap<String, String>,
    #[schemars(range(max = 2))]
    qos: u16,
    retain: bool,
    /// The first listener if not given.
    from: Option<String>,
    client: String,
    /// Every message that must be sent, in any order. `[]` expects none.
    expect: Option<Vec<ExpectedKeys>>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct ExpectedKeys {
    /// An uplink, `local` or `dead`.
    to: String,
    #[serde(default)]
    topic: Option<String>,
    /// If this is a map, only the members that it lists are compared.
    #[serde(default)]
    #[schemars(with = "Option<Json>")]
    payload: Option<IgnoredAny>,
    #[serde(default)]
    headers: BTreeMap<String, String>,
    #[serde(default)]
    priority: Option<Level>,
}

impl Files {
    pub(super) fn tests(&self, section: &Node, names: &Names<'_>) -> Result<Vec<Test>, Error> {
        let read = |(number, test): (usize, &Node)| {
            let (own, rest) = test.split(&["name", "steps"])?;
            let steps = match (own.get("steps"), rest.pairs()?.first()) {
                (_, _) if !own.has("steps") => {
                    vec![self.step(&rest, names).map_err(|error| error.also_known(&["name", "steps"]))?]
                }
                (steps, None) => steps.items().iter().map(|step| self.step(step, names)).collect::<Result<_, _>>()?,
                (_, Some((key, _))) => {
                    return Err(Error::at(key.place, "beside `steps` it has no effect").help("put it in a step"));
                }
            };
            if steps.iter().all(|step| step.expect.is_none()) {
                return Err(Error::at(test.place, "this test cannot fail")
                    .help("add `expect`; `expect: []` means that nothing is sent"));
            }
            Ok(Test { name: own.get("name").text().map_or_else(|| number.to_string(), String::from), steps })
        };
        (1..).zip(section.items()).map(read).collect()
    }

    fn step(&self, step: &Node, names: &Names<'_>) -> Result<Step, Error> {
        let StepKeys { wait, topic, content_type, headers, from, client, expect, qos, retain, .. } = step.read()?;
        let qos = u8::try_from(qos)
            .ok()
            .filter(|qos| *qos <= 2)
            .ok_or_else(|| Error::at(step.place_of("qos"), "give 0, 1 or 2"))?;
        known(&step.get("from"), "listener or uplink that subscribes", &names.sources())?;
        if topic.is_none() && (wait.is_none() || step.has("payload")) {
            return Err(
                Error::at(step.place, "this step sends nothing").help("give it a topic, or only a time to wait")
            );
        }
        topic
            .iter()
            .try_for_each(|topic| topic::check_topic(topic))
            .map_err(|fault| Error::at(step.place_of("topic"), fault))?;
        let payload = match step.get("payload") {
            _ if !step.has("payload") => String::new(),
            written => {
                written.text().map_or_else(|| written.json().map(|json| json.to_string()), |text| Ok(text.into()))?
            }
        };
        let hints = Hints {
            qos,
            retain,
            content_type: content_type.map(Into::into),
            headers: headers.into_iter().map(|(name, value)| (name.into(), value.into())).collect(),
            ..Hints::default()
        };
        let expected = |(keys, node): (ExpectedKeys, &Node)| {
            known(&node.get("to"), "uplink", &[&names.destinations()[..], &[LOCAL, DEAD]].concat())?;
            // A string that holds JSON is parsed first, so expected JSON may be written as a string or as YAML.
            let said = node.get("payload").text().and_then(|text| serde_json::from_str(text).ok());
            let payload = keys.payload.map(|_| said.map_or_else(|| node.get("payload").json(), Ok)).transpose()?;
            let headers = keys.headers.into_iter().collect();
            Ok(Expected { to: keys.to, topic: keys.topic, payload, headers, priority: keys.priority.map(Into::into) })
        };
        let via = from
            .or_else(|| names.listeners.first().or(names.polled.first()).map(ToString::to_string))
            .unwrap_or_default();
        Ok(Step {
            place: self.name_of(step.place),
            wait: wait.map_or(Duration::ZERO, |period| period.0),
            input: topic.map(|topic| Input {
                message: Fields { topic: topic.into(), payload: payload.into(), hints, ..Fields::default() },
                via,
                client,
            }),
            expect: expect
                .map(|all| all.into_iter().zip(step.get("expect").items()).map(expected).collect::<Result<_, Error>>())
                .transpose()?,
        })
    }
}
