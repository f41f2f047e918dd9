//! The routes behind `waystation queue`.

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::{DefaultBodyLimit, Query, State},
    http::StatusCode,
    routing::{get, post},
};
use serde::Deserialize;
use waystation_adapters::engine::broker::PurgeError;

use super::{
    Failure, blocking,
    dead_letters::Count,
    queue::{self, Imported, Overview, Page, Segment, Stretch},
};
use crate::status::Registry;

/// Room for the largest allowed message as Base64, plus a batch of other messages before it.
pub const MAX_IMPORT: usize = 48 << 20;

type Gateway = State<Arc<Registry>>;

#[derive(Deserialize)]
struct Destination {
    to: Option<String>,
}

#[derive(Deserialize)]
struct Start {
    #[serde(default)]
    from: u32,
}

#[derive(Deserialize)]
struct Session {
    client: String,
}

pub fn routes() -> Router<Arc<Registry>> {
    Router::new()
        .route("/api/queues", get(overview))
        .route("/api/queues/messages", get(page))
        .route("/api/queues/remove", post(remove))
        .route("/api/queues/import", post(import).layer(DefaultBodyLimit::max(MAX_IMPORT)))
        .route("/api/queues/verify", get(verify))
        .route("/api/sessions/purge", post(purge_session))
}

async fn overview(State(registry): Gateway) -> Result<Json<Overview>, Failure> {
    blocking(move || queue::overview(&registry.broker.store)).await.map(Json)
}

async fn page(State(registry): Gateway, Query(stretch): Query<Stretch>) -> Result<Json<Page>, Failure> {
    blocking(move || stretch.page(&registry.broker.store)).await.map(Json)
}

async fn remove(State(registry): Gateway, Query(stretch): Query<Stretch>) -> Result<Json<Count>, Failure> {
    blocking(move || stretch.remove(&registry.broker.store)).await.map(|count| Json(Count { count }))
}

async fn purge_session(
    State(registry): Gateway,
    Query(Session { client }): Query<Session>,
) -> Result<Json<Count>, Failure> {
    let count = registry.broker.purge_session(&client).await.map_err(|error| {
        let status = match error {
            PurgeError::Unknown => StatusCode::NOT_FOUND,
            PurgeError::Connected => StatusCode::CONFLICT,
            PurgeError::Refused(_) => StatusCode::SERVICE_UNAVAILABLE,
        };
        (status, format!("session {client:?}: {error}"))
    })?;
    tracing::warn!("session {client:?} is purged by an operator, with {count} messages");
    Ok(Json(Count { count }))
}

async fn verify(State(registry): Gateway, Query(start): Query<Start>) -> Result<Json<Option<Segment>>, Failure> {
    blocking(move || queue::verify(&registry.broker.store, start.from)).await.map(Json)
}

async fn import(
    State(registry): Gateway,
    Query(Destination { to }): Query<Destination>,
    lines: String,
) -> Result<Json<Imported>, Failure> {
    if let Some(uplink) = to.as_ref().filter(|uplink| !registry.uplinks.read().contains_key(*uplink)) {
        return Err((StatusCode::NOT_FOUND, format!("there is no uplink {uplink:?}")));
    }
    let read = blocking(move || {
        let numbered = (1..).zip(lines.lines()).filter(|(_, line)| !line.trim().is_empty());
        let read =
            |(number, line): (u64, &str)| queue::read_line(line).map_err(|fault| format!("line {number}: {fault}"));
        Ok(numbered.map(read).collect::<Result<Vec<_>, String>>())
    });
    let (mut messages, broker) = (read.await?.map_err(|fault| (StatusCode::BAD_REQUEST, fault))?, &registry.broker);
    // A handover corrects the times of this run's messages from their offsets. Envelopes carry none, so recompute them.
    let started = (broker.node.wall_clock)().saturating_sub(broker.store.uptime().as_millis() as i64);
    for message in messages.iter_mut().filter(|message| broker.node.run.issued(message.id)) {
        message.offset = u64::try_from(message.time.saturating_sub(started)).unwrap_or(0);
    }
    broker.store.room().await;
    let verdicts = match to {
        Some(uplink) => queue::enqueue(&broker.store, &uplink, messages).await,
        None => broker.import(messages).await,
    };
    Ok(Json(verdicts.into_iter().collect()))
}
