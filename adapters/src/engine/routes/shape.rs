//! A message in a new form. A structured payload is built as values and then written, so nothing in it needs escaping.

use crate::common::{
    expr::{Expression, Scope, Template},
    topic,
};
use serde_json::Value as Json;
use waystation_store::Fields;

const MAX_HEADER: usize = 4096;
const MAX_PAYLOAD: usize = 1 << 20;

#[derive(Default)]
pub struct Shape {
    pub topic: Option<Template>,
    /// One that comes out empty is removed.
    pub headers: Vec<(String, Template)>,
    pub payload: Option<Body>,
    pub content_type: Option<String>,
    pub retain: Option<bool>,
}

pub enum Body {
    Fixed(Json),
    /// It keeps its type.
    Value(Expression),
    Text(Template),
    List(Vec<Body>),
    Map(Vec<(String, Body)>),
}

impl Shape {
    /// Whether the message deletes a retained one, and so must delete the retained copy that this shape has made.
    pub fn deletes(&self, message: &Fields) -> bool {
        message.hints.retain && message.payload.is_empty() && self.retain != Some(false)
    }

    pub fn apply(&self, scope: &Scope) -> Result<Fields, String> {
        let mut fields = scope.message().clone();
        fields.hints.foreign_id = None;
        if let Some(template) = &self.topic {
            let rendered = template.render(scope).map_err(|cause| format!("set.topic: {cause}"))?;
            topic::check_topic(&rendered).map_err(|cause| format!("set.topic: {cause}"))?;
            fields.topic = rendered.into();
        }
        if self.deletes(scope.message()) {
            return Ok(fields);
        }
        for (name, template) in &self.headers {
            let value = template.render(scope).map_err(|cause| format!("set.headers.{name}: {cause}"))?;
            if value.len() > MAX_HEADER {
                return Err(format!("set.headers.{name}: it is longer than {MAX_HEADER} bytes"));
            }
            fields.hints.headers.retain(|(known, _)| known != name);
            fields.hints.headers.extend((!value.is_empty()).then(|| (name.as_str().into(), value.into())));
        }
        if let Some(body) = &self.payload {
            let (payload, content_type) = match body.build(scope).map_err(|cause| format!("set.payload: {cause}"))? {
                Json::String(text) => (text, "text/plain; charset=utf-8"),
                other => (other.to_string(), "application/json"),
            };
            if payload.len() > MAX_PAYLOAD {
                return Err("set.payload: it is larger than 1 MiB".into());
            }
            (fields.payload, fields.hints.content_type, fields.hints.utf8) =
                (payload.into(), Some(content_type.into()), true);
        }
        fields.hints.content_type = self.content_type.as_deref().map(Into::into).or(fields.hints.content_type);
        fields.hints.retain = self.retain.unwrap_or(fields.hints.retain);
        Ok(fields)
    }
}

impl Body {
    fn build(&self, scope: &Scope) -> Result<Json, String> {
        match self {
            Self::Fixed(value) => Ok(value.clone()),
            Self::Value(expression) => serde_json::to_value(expression.eval(scope)?).map_err(|error| error.to_string()),
            Self::Text(template) => template.render(scope).map(Json::from),
            Self::List(items) => items.iter().map(|item| item.build(scope)).collect(),
            Self::Map(members) => members
                .iter()
                .map(|(name, body)| Ok((name.clone(), body.build(scope).map_err(|cause| format!("{name}: {cause}"))?)))
                .collect(),
        }
    }
}
