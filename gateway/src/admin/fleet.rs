//! `/api/fleet`, on a hub.

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::{Path, Query, State},
    http::StatusCode,
    routing::{get, post},
};
use bytes::Bytes;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use waystation_adapters::common::envelope::parse_time;

use super::{Failure, blocking, dead_letters::Count};
use crate::{
    config::PublicKey,
    fleet::hub::{CommandError, CommandView, Desk, FleetView, NodeDetail},
    fleet::release::ReleaseView,
    status::Registry,
};

type Gateway = State<Arc<Registry>>;

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewCommand {
    pub node: String,
    pub topic: String,
    /// A string is sent as it is, and any other value as JSON.
    pub payload: Value,
    /// A length of time such as `2h`, a number of seconds, or a time in RFC 3339.
    #[serde(default)]
    pub deadline: Value,
}

#[derive(Deserialize)]
struct OfNode {
    node: Option<String>,
}

#[derive(Deserialize)]
struct Expected {
    key: Option<PublicKey>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Pinned {
    pub key: String,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct RosterChange {
    /// For a train that is enrolled. The hub does not keep it.
    pub credential: Option<String>,
    /// Known trains that have no credential. While there are any, a revoked train can pass under another name.
    pub not_enrolled: Vec<String>,
}

pub fn routes() -> Router<Arc<Registry>> {
    Router::new()
        .route("/api/fleet", get(view))
        .route("/api/fleet/nodes/{name}", get(detail))
        .route("/api/fleet/nodes/{name}/forget", post(forget))
        .route("/api/fleet/nodes/{name}/pin", post(pin))
        .route("/api/fleet/trains/{name}/enrol", post(enrol))
        .route("/api/fleet/trains/{name}/revoke", post(revoke))
        .route("/api/fleet/commands", get(commands).post(send))
        .route("/api/fleet/commands/{id}", get(command).delete(cancel))
        .route("/api/fleet/commands/{id}/cancel", post(cancel))
}

async fn ask<T: Send + 'static>(
    registry: &Registry,
    work: impl FnOnce(Desk<'_>) -> Result<T, CommandError> + Send + 'static,
) -> Result<Json<T>, Failure> {
    let fleet = registry.fleet.read().clone();
    let answer = blocking(move || Ok(fleet.and_then(|fleet| fleet.with_hub(work)))).await?;
    let answer =
        answer.ok_or((StatusCode::NOT_FOUND, "this gateway is no hub: it lacks `fleet: { collect: true }`".into()))?;
    answer.map(Json).map_err(|error| match error {
        CommandError::Unknown(words) => (StatusCode::NOT_FOUND, words),
        CommandError::Invalid(words) => (StatusCode::BAD_REQUEST, words),
        CommandError::Conflict(words) => (StatusCode::CONFLICT, words),
    })
}

/// Answers once the change is on disk.
async fn change<T: Send + 'static>(
    registry: &Registry,
    work: impl FnOnce(Desk<'_>) -> Result<T, CommandError> + Send + 'static,
) -> Result<Json<T>, Failure> {
    let store = &registry.broker.store;
    let refused = |refusal| (StatusCode::SERVICE_UNAVAILABLE, store.explain(refusal));
    store.usage().refusing.map_or(Ok(()), |refusal| Err(refused(refusal)))?;
    let answer = ask(registry, work).await?;
    store.apply(Vec::new()).await.map_err(refused).map(|()| answer)
}

pub async fn view(State(registry): Gateway) -> Result<Json<FleetView>, Failure> {
    let mut view = ask(&registry, |desk| Ok(desk.view())).await?;
    view.nodes.iter_mut().for_each(|(name, node)| node.release = release_of(&registry, name));
    Ok(view)
}

fn release_of(registry: &Registry, node: &str) -> Option<ReleaseView> {
    registry.fleet.read().as_ref()?.release_of(node)
}

async fn detail(State(registry): Gateway, Path(name): Path<String>) -> Result<Json<NodeDetail>, Failure> {
    let release = release_of(&registry, &name);
    let mut detail = ask(&registry, move |desk| desk.detail(&name)).await?;
    detail.node.release = release;
    Ok(detail)
}

async fn forget(State(registry): Gateway, Path(name): Path<String>) -> Result<Json<Count>, Failure> {
    registry.fleet.read().iter().for_each(|fleet| fleet.forget_parcels(&name));
    change(&registry, move |desk| desk.forget(&name).map(|()| Count { count: 1 })).await
}

async fn pin(
    State(registry): Gateway,
    Path(name): Path<String>,
    Query(Expected { key }): Query<Expected>,
) -> Result<Json<Pinned>, Failure> {
    change(&registry, move |desk| desk.pin(&name, key).map(|key| Pinned { key: key.to_string() })).await
}

async fn enrol(State(registry): Gateway, Path(name): Path<String>) -> Result<Json<RosterChange>, Failure> {
    let told = |(key, not_enrolled): (crate::config::SecretKey, _)| RosterChange {
        credential: Some(key.reveal()),
        not_enrolled,
    };
    change(&registry, move |desk| desk.enrol(&name).map(told)).await
}

async fn revoke(State(registry): Gateway, Path(name): Path<String>) -> Result<Json<RosterChange>, Failure> {
    let train = name.clone();
    let told = |not_enrolled| RosterChange { credential: None, not_enrolled };
    let revoked = change(&registry, move |desk| desk.revoke(&name).map(told)).await?;
    registry.fleet.read().iter().for_each(|fleet| fleet.forget_parcels(&train));
    Ok(revoked)
}

async fn commands(
    State(registry): Gateway,
    Query(OfNode { node }): Query<OfNode>,
) -> Result<Json<Vec<CommandView>>, Failure> {
    ask(&registry, move |desk| Ok(desk.commands(node.as_deref()))).await
}

async fn command(State(registry): Gateway, Path(id): Path<String>) -> Result<Json<CommandView>, Failure> {
    ask(&registry, move |desk| desk.command(&id)).await
}

async fn cancel(State(registry): Gateway, Path(id): Path<String>) -> Result<Json<CommandView>, Failure> {
    change(&registry, move |desk| desk.cancel(&id)).await
}

async fn send(State(registry): Gateway, body: Bytes) -> Result<Json<CommandView>, Failure> {
    let invalid = |words: String| (StatusCode::BAD_REQUEST, words);
    let NewCommand { node, topic, payload, deadline } =
        serde_json::from_slice(&body).map_err(|error| invalid(error.to_string()))?;
    let unreadable = || invalid(format!("{deadline} is no deadline; write it like 2h, or 2027-01-05T06:00:00Z"));
    let now = (registry.broker.node.wall_clock)();
    let deadline = (!deadline.is_null()).then(|| read_deadline(&deadline, now).ok_or_else(unreadable)).transpose()?;
    let payload = if let Value::String(text) = payload { text } else { payload.to_string() };
    change(&registry, move |desk| desk.send(&node, topic, payload.into(), deadline)).await
}

fn read_deadline(written: &Value, now: i64) -> Option<i64> {
    let length = |text: &str| i64::try_from(humantime::parse_duration(text).ok()?.as_millis()).ok();
    let from_now = written.as_i64().and_then(|seconds| seconds.checked_mul(1000)).or_else(|| length(written.as_str()?));
    let time = from_now.map_or_else(|| parse_time(written.as_str()?), |millis| now.checked_add(millis));
    time.filter(|time| jiff::Timestamp::from_millisecond(*time).is_ok())
}
