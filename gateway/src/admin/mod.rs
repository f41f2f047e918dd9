//! The admin address: status, health, metrics, and the few things that an operator can ask for.

pub mod dead_letters;
mod metrics;
pub mod reload;
pub mod summary;

use std::{net::SocketAddr, sync::Arc};

use anyhow::anyhow;
use axum::{
    Json, Router,
    extract::{ConnectInfo, Request, State},
    http::{Method, StatusCode, header},
    middleware::{self, Next},
    response::{IntoResponse, Response},
    routing::{get, post},
};
use futures_util::{FutureExt, future::BoxFuture};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use waystation_adapters::uplink::describe;

use crate::{
    config::DEFAULT_ADMIN,
    status::{Registry, Status},
};

/// A request that changes something must have this header, which no web page can add across origins.
pub const INTENT: &str = "waystation-admin";

pub type Failure = (StatusCode, String);

/// Without a configured address the default is tried, and done without if another gateway has it.
pub fn bind(
    configured: Option<SocketAddr>,
    registry: Arc<Registry>,
    stop: CancellationToken,
) -> anyhow::Result<Option<(SocketAddr, BoxFuture<'static, ()>)>> {
    let address = configured.map_or_else(|| DEFAULT_ADMIN.parse(), Ok)?;
    let listener = match std::net::TcpListener::bind(address) {
        Ok(listener) => listener,
        Err(error) if configured.is_some() => {
            return Err(anyhow!("admin: cannot listen on {address}: {}", describe(&error)));
        }
        Err(error) => {
            tracing::warn!("there is no admin address: {address}: {}; set admin.listen", describe(&error));
            return Ok(None);
        }
    };
    listener.set_nonblocking(true)?;
    let (address, listener) = (listener.local_addr()?, TcpListener::from_std(listener)?);
    tracing::info!(url = format!("http://{address}"), "admin");
    let app = routes().with_state(registry).into_make_service_with_connect_info::<SocketAddr>();
    let serve = stop.run_until_cancelled_owned(axum::serve(listener, app).into_future());
    Ok(Some((address, serve.map(drop).boxed())))
}

fn routes() -> Router<Arc<Registry>> {
    let private = Router::new()
        .route("/api/reload", post(reload::reload))
        .route("/api/dead/{name}", get(dead_letters::list))
        .route("/api/dead/{name}/retry", post(dead_letters::retry))
        .route("/api/dead/{name}/purge", post(dead_letters::purge))
        .route("/api/uplinks/{name}/purge", post(dead_letters::purge_backlog))
        .layer(middleware::from_fn(only_from_this_machine));
    Router::new()
        .route(
            "/",
            get(async |registry| {
                status(registry).await.map(|status| ([(header::REFRESH, "2")], summary::render(&status)))
            }),
        )
        .route("/api/status", get(async |registry| status(registry).await.map(Json)))
        .route("/api/devices", get(async |State(registry): State<Arc<Registry>>| Json(registry.broker.devices())))
        .route("/metrics", get(async |registry| status(registry).await.map(|status| metrics::render(&status))))
        .route("/healthz", get(health))
        .merge(private)
        .layer(middleware::map_response(async |response: Response| {
            ([(header::X_CONTENT_TYPE_OPTIONS, "nosniff")], response)
        }))
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> std::io::Result<T> + Send + 'static) -> Result<T, Failure> {
    let result = tokio::task::spawn_blocking(work).await.unwrap_or_else(|error| Err(error.into()));
    result.map_err(|error| (StatusCode::INTERNAL_SERVER_ERROR, describe(&error)))
}

async fn status(State(registry): State<Arc<Registry>>) -> Result<Status, Failure> {
    blocking(move || Ok(registry.status())).await
}

/// Healthy while it can store, whatever the uplinks do.
async fn health(State(registry): State<Arc<Registry>>) -> (StatusCode, String) {
    match registry.broker.store.usage().refusing {
        None => (StatusCode::OK, "ok\n".into()),
        Some(cause) => (StatusCode::SERVICE_UNAVAILABLE, format!("{cause}\n")),
    }
}

/// The admin address has no login, so what shows or removes messages is not for the network, nor for a web
/// page that a browser here was led to.
async fn only_from_this_machine(ConnectInfo(peer): ConnectInfo<SocketAddr>, request: Request, next: Next) -> Response {
    let host = request.headers().get(header::HOST).and_then(|host| host.to_str().ok()).unwrap_or_default();
    let by_address = host.parse::<SocketAddr>().is_ok() || host.split(':').next() == Some("localhost");
    let meant = request.method() == Method::GET || request.headers().contains_key(INTENT);
    if peer.ip().to_canonical().is_loopback() && by_address && meant {
        return next.run(request).await;
    }
    (StatusCode::FORBIDDEN, format!("this is only for loopback, and a POST needs the header {INTENT}: 1\n"))
        .into_response()
}
