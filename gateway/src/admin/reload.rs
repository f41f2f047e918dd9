//! Reloads the configuration on request, and returns the outcome to the caller.

use std::sync::Arc;

use axum::{Json, extract::State, http::StatusCode};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;

use super::Failure;
use crate::status::Registry;

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Reloaded {
    pub warnings: Vec<String>,
}

pub async fn reload(State(registry): State<Arc<Registry>>) -> Result<Json<Reloaded>, Failure> {
    let ((tell, told), deaf) =
        (oneshot::channel(), || (StatusCode::SERVICE_UNAVAILABLE, "this gateway has no file to reload".into()));
    registry.ask_reload.send(tell).await.map_err(|_| deaf())?;
    let warnings = told.await.map_err(|_| deaf())?;
    Ok(Json(Reloaded {
        warnings: warnings
            .map_err(|cause| (StatusCode::UNPROCESSABLE_ENTITY, format!("nothing has changed: {cause}")))?,
    }))
}
