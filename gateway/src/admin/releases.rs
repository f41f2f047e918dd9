//! `/api/fleet/releases`, on a hub.

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::{DefaultBodyLimit, State},
    http::StatusCode,
    routing::get,
};
use bytes::Bytes;

use super::Failure;
use crate::{
    fleet::{
        Fleet,
        release::{NewParcel, ReleaseViews},
    },
    status::Registry,
};

const MAX_BODY: usize = 48 << 20;

pub fn routes() -> Router<Arc<Registry>> {
    Router::new().route("/api/fleet/releases", get(list).post(leave).layer(DefaultBodyLimit::max(MAX_BODY)))
}

fn hub(registry: &Registry) -> Result<Arc<Fleet>, Failure> {
    let fleet = registry.fleet.read().clone().filter(|fleet| fleet.with_hub(|_| ()).is_some());
    fleet.ok_or((StatusCode::NOT_FOUND, "this gateway is no hub: it lacks `fleet: { collect: true }`".into()))
}

async fn list(State(registry): State<Arc<Registry>>) -> Result<Json<ReleaseViews>, Failure> {
    Ok(Json(hub(&registry)?.release_views()))
}

/// Answers once the parcels are on disk.
async fn leave(State(registry): State<Arc<Registry>>, body: Bytes) -> Result<Json<ReleaseViews>, Failure> {
    let (fleet, store) = (hub(&registry)?, &registry.broker.store);
    let invalid = |words: String| (StatusCode::BAD_REQUEST, words);
    let refused = |refusal| (StatusCode::SERVICE_UNAVAILABLE, store.explain(refusal));
    let parcels: Vec<NewParcel> = serde_json::from_slice(&body).map_err(|error| invalid(error.to_string()))?;
    let is_known = |new: &&NewParcel| fleet.with_hub(|desk| desk.detail(&new.node).is_ok()) == Some(true);
    if let Some(new) = parcels.iter().find(|new| !is_known(new)) {
        return Err((StatusCode::NOT_FOUND, format!("the hub knows no node {:?}", new.node)));
    }
    store.usage().refusing.map_or(Ok(()), |refusal| Err(refused(refusal)))?;
    fleet.leave_parcels(parcels).map_err(invalid)?;
    store.apply(Vec::new()).await.map_err(refused)?;
    Ok(Json(fleet.release_views()))
}
