//! Messages as they are taken in, as JSON Lines. A reader that falls behind gets the newest, after a count of the rest.

use std::{convert::Infallible, sync::Arc, time::Duration};

use axum::{
    body::Body,
    extract::{Query, State},
    http::{StatusCode, header},
    response::IntoResponse,
};
use serde::Deserialize;
use waystation_adapters::{
    common::{envelope, topic},
    engine::broker::{MAX_TAPS, Tap},
};

use super::Failure;
use crate::status::Registry;

const READS_PER_S: u32 = 10;
/// An empty line is sent after this many idle seconds, so that each end can detect a dead connection.
pub const HEARTBEAT_S: u32 = 10;

#[derive(Deserialize)]
pub struct Wanted {
    filter: Option<String>,
    /// Messages a second.
    rate: Option<usize>,
}

pub async fn follow(
    State(registry): State<Arc<Registry>>,
    Query(Wanted { filter, rate }): Query<Wanted>,
) -> Result<impl IntoResponse, Failure> {
    let filter = filter.as_deref().unwrap_or("#");
    topic::check_filter(filter).map_err(|error| (StatusCode::BAD_REQUEST, error.to_string()))?;
    let limit = rate.map_or(usize::MAX, |rate| rate.div_ceil(READS_PER_S as usize));
    let crowded = || (StatusCode::TOO_MANY_REQUESTS, format!("{MAX_TAPS} taps are open already; close one"));
    let tap = registry.broker.taps().tap(filter, limit).ok_or_else(crowded)?;
    let lines = futures_util::stream::unfold(tap, async |tap| Some((Ok::<_, Infallible>(next(&tap).await), tap)));
    Ok(([(header::CONTENT_TYPE, "application/x-ndjson")], Body::from_stream(lines)))
}

async fn next(tap: &Tap) -> Vec<u8> {
    let mut out = Vec::new();
    for _ in 0..HEARTBEAT_S * READS_PER_S {
        tokio::time::sleep(Duration::from_secs(1) / READS_PER_S).await;
        let caught = tap.take();
        if caught.missed > 0 {
            out.extend(format!("{{\"missed\":{}}}\n", caught.missed).as_bytes());
        }
        for message in &caught.messages {
            envelope::write(message, true, &mut out);
            out.push(b'\n');
        }
        if !out.is_empty() {
            return out;
        }
    }
    b"\n".into()
}
