//! Listing raised alarms, and forgetting sensors.

use std::sync::Arc;

use axum::{
    Json,
    extract::{Query, State},
    http::StatusCode,
};
use serde::Deserialize;
use waystation_adapters::{common::topic, engine::routes::stage::RaisedAlarm};

use super::{Failure, dead_letters::Count};
use crate::status::Registry;

#[derive(Deserialize)]
pub struct Sensors {
    /// A filter.
    topic: String,
    origin: Option<String>,
    alarm: Option<String>,
}

pub async fn list(State(registry): State<Arc<Registry>>) -> Json<Vec<RaisedAlarm>> {
    Json(registry.alarms())
}

pub async fn forget(
    State(registry): State<Arc<Registry>>,
    Query(meant): Query<Sensors>,
) -> Result<Json<Count>, Failure> {
    topic::check_filter(&meant.topic).map_err(|fault| (StatusCode::BAD_REQUEST, fault.to_string()))?;
    let (broker, routes) = (&registry.broker, Arc::clone(&registry.routes.read()));
    let count = routes.forget_sensors(meant.alarm.as_deref(), |origin, own| {
        let origin = if origin.is_empty() { &broker.node.name } else { origin };
        topic::matches(&meant.topic, own) && meant.origin.as_ref().is_none_or(|meant| meant == origin)
    });
    if count == 0 {
        return Err((StatusCode::NOT_FOUND, format!("no alarm watches such a sensor on {:?}", meant.topic)));
    }
    broker.flush_routes().await.map_err(|refused| (StatusCode::SERVICE_UNAVAILABLE, refused.to_string()))?;
    Ok(Json(Count { count: count as u64 }))
}
