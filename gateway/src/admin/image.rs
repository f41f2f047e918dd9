//! A topic's latest image, in a form that browsers show. They do not show TIFF, so that becomes PNG.

use std::sync::Arc;

use axum::{
    Extension,
    extract::Query,
    http::{StatusCode, header},
    response::IntoResponse,
};
use serde::Deserialize;
use tokio::sync::Mutex;

use super::{Failure, Recorder, blocking, reading::TIFF, tiff::to_png};

/// Only one image is converted at a time, which bounds memory and leaves the other cores to the gateway.
static CONVERTING: Mutex<()> = Mutex::const_new(());

#[derive(Deserialize)]
pub struct Wanted {
    topic: String,
    sender: Option<String>,
    #[serde(default)]
    original: bool,
}

pub async fn show(
    Extension(recorder): Extension<Arc<Recorder>>,
    Query(Wanted { topic, sender, original }): Query<Wanted>,
) -> Result<impl IntoResponse, Failure> {
    let found = blocking(move || Ok(recorder.readings.lock().image(&topic, sender.as_deref()))).await?;
    let (media_type, bytes) = found.ok_or((StatusCode::NOT_FOUND, "this topic's latest message is no image".into()))?;
    if original || media_type != TIFF {
        return Ok(([(header::CONTENT_TYPE, media_type)], bytes));
    }
    let turn = CONVERTING.lock().await;
    let converted = tokio::task::spawn_blocking(move || {
        let _turn = turn;
        to_png(&bytes)
    });
    match converted.await.unwrap_or_else(|error| Err(error.into())) {
        Ok(png) => Ok(([(header::CONTENT_TYPE, "image/png")], png.into())),
        Err(error) => Err((StatusCode::UNPROCESSABLE_ENTITY, format!("this TIFF cannot be shown: {error}"))),
    }
}
