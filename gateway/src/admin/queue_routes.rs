//! The routes behind `waystation queue`.

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::{DefaultBodyLimit, Query, State},
    http::StatusCode,
    routing::{get, post},
};
use serde::Deserialize;
use waystation_adapters::{
    api::{Accepted, Verdict},
    engine::broker::PurgeError,
};

use super::{
    Failure, blocking,
    dead_letters::Count,
    export::{self, Line},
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

#[derive(Deserialize)]
struct Move {
    from: String,
    to: String,
}

pub fn routes() -> Router<Arc<Registry>> {
    Router::new()
        .route("/api/queues", get(overview))
        .route("/api/queues/messages", get(page))
        .route("/api/queues/remove", post(remove))
        .route("/api/queues/import", post(import).layer(DefaultBodyLimit::max(MAX_IMPORT)))
        .route("/api/queues/move", post(move_backlog))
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
            |(number, line): (u64, &str)| export::read_line(line).map_err(|fault| format!("line {number}: {fault}"));
        Ok(numbered.map(read).collect::<Result<Vec<_>, String>>())
    });
    let (mut messages, broker) = (read.await?.map_err(|fault| (StatusCode::BAD_REQUEST, fault))?, &registry.broker);
    // A handover corrects the times of this run's messages from their offsets. Envelopes carry none, so recompute them.
    let started = (broker.node.wall_clock)().saturating_sub(broker.store.uptime().as_millis() as i64);
    for message in messages.iter_mut().map(|line| &mut line.fields).filter(|message| broker.node.run.issued(message.id))
    {
        message.offset = u64::try_from(message.time.saturating_sub(started)).unwrap_or(0);
    }
    broker.store.room().await;
    let verdicts = match to {
        Some(uplink) => {
            export::enqueue(&broker.store, messages.into_iter().map(|line| (uplink.clone(), line)).collect()).await
        }
        None => place(&registry, messages).await,
    };
    Ok(Json(verdicts.into_iter().collect()))
}

/// This gateway's own messages have been through its routes, and go back to their uplink. Others are routed. What no
/// route wants, such as an alarm or a summary, goes to the uplink that it waited for. If that has been renamed, this
/// node's messages go to the only one.
async fn place(registry: &Registry, messages: Vec<Line>) -> Vec<Verdict> {
    let (broker, uplinks) = (&registry.broker, registry.uplinks.read().keys().cloned().collect::<Vec<String>>());
    let uplink_of = |line: &Line| {
        let name = line.uplink.as_ref()?;
        uplinks
            .iter()
            .find(|uplink| *uplink == name || (uplinks.len() == 1 && line.fields.origin == broker.node.name))
            .cloned()
    };
    let (mut direct, mut routed) = (Vec::new(), Vec::new());
    for line in messages {
        match uplink_of(&line) {
            Some(uplink) if broker.has_issued(line.fields.id) => direct.push((uplink, line)),
            uplink => routed.push((uplink, line)),
        }
    }
    let mut verdicts = Vec::new();
    let of_routes = broker.import(routed.iter().map(|(_, line)| line.fields.clone()).collect()).await;
    for (verdict, (uplink, line)) in of_routes.into_iter().zip(routed) {
        match uplink.filter(|_| verdict == Ok(Accepted::Unrouted)) {
            Some(uplink) => direct.push((uplink, line)),
            None => verdicts.push(verdict),
        }
    }
    [verdicts, export::enqueue(&broker.store, direct).await].concat()
}

async fn move_backlog(State(registry): Gateway, Query(Move { from, to }): Query<Move>) -> Result<Json<Count>, Failure> {
    if !registry.uplinks.read().contains_key(&to) {
        return Err((StatusCode::NOT_FOUND, format!("there is no uplink {to:?}")));
    }
    let moved = queue::move_backlog(&registry.broker.store, &from, &to).await;
    moved.map(|count| Json(Count { count })).map_err(|cause| (StatusCode::CONFLICT, cause))
}
