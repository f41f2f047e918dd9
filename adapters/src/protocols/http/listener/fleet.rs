//! `/fleet`: reports from trains, and commands for them to carry.

use std::{sync::Arc, time::Duration};

use axum::extract::{Request, State};
use http::StatusCode;

use super::{Admitted, Site};
use crate::{
    api::{Refused, fleet::MAX_FLEET_REQUEST},
    protocols::http::{body, failure::Failure},
};

/// Proxies commonly end a request after 60 s.
const MAX_WAIT: Duration = Duration::from_secs(50);

pub async fn exchange(
    State(site): State<Site>,
    Admitted(client): Admitted,
    request: Request,
) -> Result<Vec<u8>, Failure> {
    let broker = site.ingress.broker();
    let fleet = broker.fleet().ok_or_else(|| Failure::new(StatusCode::NOT_FOUND, "this gateway has no `fleet`"))?;
    if !client.is_trusted() {
        client.refuse(Refused::NotTrusted, "");
        return Err(Failure::new(StatusCode::FORBIDDEN, "only a user in the listener's `trusted` may report"));
    }
    let (head, body) = request.into_parts();
    // The fleet itself refuses and counts what is only a little too large.
    let (request, _share) = body::read(body, &head.headers, 64 * MAX_FLEET_REQUEST, &client).await?;
    let _ = site.stop.run_until_cancelled(tokio::time::timeout(MAX_WAIT, Arc::clone(&fleet).news(&request))).await;
    let answer = fleet.serve(&request).map_err(|cause| Failure::new(StatusCode::BAD_REQUEST, cause))?;
    // The train deletes what it has reported. A full store saves it with the next checkpoint instead.
    let _ = broker.barrier().single().await;
    Ok(answer)
}
