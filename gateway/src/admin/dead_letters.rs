//! Looking at dead letters, sending them again, and purging.

use std::sync::Arc;

use axum::{
    Json,
    extract::{Path, Query, State},
    http::StatusCode,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use waystation_adapters::engine::broker::Broker;
use waystation_store::{Queue, QueueKind};

use super::{
    Failure, blocking,
    queue::{self, Held},
};
use crate::status::Registry;

const MAX_LISTED: usize = 1000;

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct DeadLetter {
    pub reason: String,
    /// The message as a CloudEvents 1.0 envelope.
    #[schemars(with = "serde_json::Map<String, serde_json::Value>")]
    pub event: Box<RawValue>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Count {
    pub count: u64,
}

#[derive(Deserialize)]
pub struct Listing {
    limit: Option<usize>,
}

/// An uplink's queue, or the dead letters of an uplink or of a listener that takes custody.
fn find(registry: &Registry, kind: QueueKind, name: &str) -> Result<Queue, Failure> {
    let store = &registry.broker.store;
    let is_uplink =
        registry.uplinks.read().contains_key(name) || store.queues().iter().any(|queue| queue.owner() == name);
    let listener = registry
        .listeners
        .read()
        .get(name)
        .filter(|_| kind == QueueKind::Dead)
        .map(|entry| entry.ingress.dead_letter_owner());
    let owner = if is_uplink { Some(name.to_owned()) } else { listener };
    owner.map(|owner| store.queue(kind, &owner)).ok_or((StatusCode::NOT_FOUND, format!("there is no uplink {name:?}")))
}

pub async fn list(
    State(registry): State<Arc<Registry>>,
    Path(name): Path<String>,
    Query(listing): Query<Listing>,
) -> Result<Json<Vec<DeadLetter>>, Failure> {
    let queue = find(&registry, QueueKind::Dead, &name)?;
    blocking(move || {
        let letter = |Held { reason, event, .. }| DeadLetter { reason: reason.unwrap_or_default(), event };
        let items = queue.peek(listing.limit.unwrap_or(100).min(MAX_LISTED))?;
        items.iter().map(|item| Held::of(&queue, item).map(letter)).collect()
    })
    .await
    .map(Json)
}

pub async fn retry(State(registry): State<Arc<Registry>>, Path(name): Path<String>) -> Result<Json<Count>, Failure> {
    let queue = find(&registry, QueueKind::Dead, &name)?;
    // Spawned so that it finishes if the client disconnects: a letter routed but not settled would be sent twice.
    let moved = tokio::spawn(async move { send_again(&queue, Some(&registry.broker)).await }).await;
    moved.map_err(|error| (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))?.map(|count| Json(Count { count }))
}

/// Requeues dead letters and returns how many. A listener's dead letters are routed again, which requires `broker`.
pub async fn send_again(queue: &Queue, broker: Option<&Arc<Broker>>) -> Result<u64, Failure> {
    let failed = |cause: String| (StatusCode::SERVICE_UNAVAILABLE, cause);
    // Retry only the letters that are there now, since the same ones may be rejected again meanwhile.
    let (mut left, mut count) = (queue.stats().ready as usize, 0);
    let mut passed_over = Vec::new();
    while left > 0 {
        let mut lease = queue.lease(left.min(256), 64 << 10).await.map_err(|error| failed(error.to_string()))?;
        let len = lease.len();
        left = if len == 0 { 0 } else { left - len };
        if !Broker::reroutes(queue.name().owner()) {
            lease.requeue().await.map_err(|unmoved| failed(unmoved.refusal.to_string()))?;
            count += len as u64;
        } else {
            let broker = broker.ok_or_else(|| failed("these need the routes of a running gateway".into()))?;
            count += broker.reroute(&mut lease).await.map_err(|refused| failed(refused.to_string()))? as u64;
            passed_over.push(lease.into_hold());
        }
    }
    Ok(count)
}

pub async fn purge(State(registry): State<Arc<Registry>>, Path(name): Path<String>) -> Result<Json<Count>, Failure> {
    empty(&registry, QueueKind::Dead, &name).await
}

pub async fn purge_backlog(
    State(registry): State<Arc<Registry>>,
    Path(name): Path<String>,
) -> Result<Json<Count>, Failure> {
    empty(&registry, QueueKind::Uplink, &name).await
}

async fn empty(registry: &Registry, kind: QueueKind, name: &str) -> Result<Json<Count>, Failure> {
    let (queue, store) = (find(registry, kind, name)?, registry.broker.store.clone());
    blocking(move || queue::purge(&store, &queue, Queue::purge)).await.map(|count| Json(Count { count }))
}
