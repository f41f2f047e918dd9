//! The admin address: the page, the API behind it, health and metrics. `docs/page.md` is its reference.

mod alarms;
mod cards;
pub mod dead_letters;
pub mod export;
mod fax;
pub mod fleet;
mod guard;
mod history;
mod image;
mod metrics;
mod openapi;
mod page;
pub mod queue;
pub mod queue_routes;
mod reading;
mod readings;
mod releases;
pub mod reload;
mod server;
pub mod summary;
pub mod tap;
mod tiff;

use std::{collections::BTreeMap, net::SocketAddr, path::PathBuf, sync::Arc, time::Duration};

use anyhow::anyhow;
use axum::{
    Extension, Json, Router,
    extract::{Request, State},
    http::StatusCode,
    middleware::{self, Next},
    response::IntoResponse,
    routing::{get, post},
};
use futures_util::{FutureExt, future::BoxFuture};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;
use waystation_adapters::common::text::describe;
use waystation_store::WhenFull;

pub use self::guard::INTENT;
use self::{
    history::{Counts, History},
    readings::Readings,
};
use crate::{
    config::{Core, DEFAULT_ADMIN, Token},
    status::{Registry, Status},
};

pub type Failure = (StatusCode, String);

/// A gateway's open admin address.
pub struct Admin {
    pub address: SocketAddr,
    api: Router,
    stop: CancellationToken,
}

/// Records the history that the page shows, in memory only.
struct Recorder {
    registry: Arc<Registry>,
    store_path: PathBuf,
    when_full: WhenFull,
    history: Mutex<History>,
    readings: Mutex<Readings>,
}

/// Without a configured address, tries the default and runs without an admin address if the default is in use.
pub fn bind(
    core: &Core,
    registry: Arc<Registry>,
    stop: CancellationToken,
) -> anyhow::Result<Option<(Admin, BoxFuture<'static, ()>)>> {
    if core.admin.is_none() && !core.tries_default_admin {
        return Ok(None);
    }
    let address = core.admin.map_or_else(|| DEFAULT_ADMIN.parse(), Ok)?;
    let listener = match server::listen(address) {
        Ok(listener) => listener,
        Err(error) if core.admin.is_some() => {
            return Err(anyhow!("admin: cannot listen on {address}: {}", describe(&error)));
        }
        Err(error) => {
            tracing::warn!("there is no admin address: {address}: {}; set admin.listen", describe(&error));
            return Ok(None);
        }
    };
    let address = listener.local_addr()?;
    tracing::info!(url = format!("http://{address}"), "admin");
    let recorder = Arc::new(Recorder {
        registry: Arc::clone(&registry),
        store_path: core.store_path.clone(),
        when_full: core.when_full,
        history: Mutex::default(),
        readings: Mutex::default(),
    });
    let api = routes().layer(Extension(Arc::clone(&recorder))).with_state(Arc::clone(&registry));
    let open = Router::new().route("/healthz", get(health)).with_state(registry);
    let app = site(api.clone(), Vec::new(), core.admin_token.clone()).merge(open);
    let work = futures_util::future::join(server::serve(listener, app), recorder.run());
    Ok(Some((Admin { address, api, stop: stop.clone() }, stop.run_until_cancelled_owned(work).map(drop).boxed())))
}

/// One page, on a free loopback port, for several gateways in this process. Each one's API is under its name.
#[cfg(feature = "demo")]
pub fn bind_line(
    gateways: BTreeMap<String, &Admin>,
) -> std::io::Result<(SocketAddr, impl Future<Output = ()> + use<>)> {
    let api = gateways.iter().fold(Router::new(), |all, (name, Admin { api, stop, .. })| {
        let while_running = async |State(stop): State<CancellationToken>, request: Request, next: Next| {
            if stop.is_cancelled() { StatusCode::GONE.into_response() } else { next.run(request).await }
        };
        all.nest(
            &format!("/line/{name}"),
            api.clone().layer(middleware::from_fn_with_state(stop.clone(), while_running)),
        )
    });
    let listener = server::listen(([127, 0, 0, 1], 0).into())?;
    Ok((listener.local_addr()?, server::serve(listener, site(api, gateways.into_keys().collect(), None))))
}

/// Serves the page, and the API behind the guard. `line` lists the gateways to show when there are several.
fn site(api: Router, line: Vec<String>, token: Option<Token>) -> Router {
    api.route("/api/line", get(async || Json(line)))
        .route_layer(middleware::from_fn_with_state(token, guard::admit))
        .merge(page::routes())
        .layer(middleware::map_response(guard::harden))
}

fn routes() -> Router<Arc<Registry>> {
    Router::new()
        .route("/api/status", get(async |registry| status(registry).await.map(Json)))
        .route("/api/devices", get(async |State(registry): State<Arc<Registry>>| Json(registry.broker.devices())))
        .route("/api/alarms", get(alarms::list))
        .route("/api/alarms/forget", post(alarms::forget))
        .route("/api/history", get(history::show))
        .route("/api/readings", get(readings::list))
        .route("/api/cards", get(cards::show))
        .route("/api/image", get(image::show))
        .route("/api/tap", get(tap::follow))
        .route("/api/dead/{name}", get(dead_letters::list))
        .route("/api/dead/{name}/retry", post(dead_letters::retry))
        .route("/api/dead/{name}/purge", post(dead_letters::purge))
        .route("/api/uplinks/{name}/purge", post(dead_letters::purge_backlog))
        .route("/api/reload", post(reload::reload))
        .merge(queue_routes::routes())
        .merge(fleet::routes())
        .merge(releases::routes())
        .route("/api/openapi.json", get(async || Json(openapi::document())))
        .route("/metrics", get(all_metrics))
        .route("/status.txt", get(async |registry| status(registry).await.map(|status| summary::render(&status))))
}

impl Recorder {
    async fn run(self: Arc<Self>) {
        futures_util::future::join(self.record_history(), self.record_readings()).await;
    }

    async fn record_history(&self) {
        let store = &self.registry.broker.store;
        loop {
            let (now, counts) = (store.uptime(), Counts::take(&self.registry));
            self.history.lock().record(now.as_secs(), counts);
            self.second_after(now).await;
        }
    }

    async fn record_readings(self: &Arc<Self>) {
        let broker = &self.registry.broker;
        loop {
            let (now, sample) = (broker.store.uptime(), broker.taps().sample());
            if !sample.is_empty() {
                let recorder = Arc::clone(self);
                let record = move || recorder.readings.lock().record(sample, &recorder.registry.broker.node.name, now);
                let _ = tokio::task::spawn_blocking(record).await;
            }
            self.second_after(now).await;
        }
    }

    /// Sleeps until the next whole second of uptime, so that every second has exactly one sample.
    async fn second_after(&self, now: Duration) {
        let next = Duration::from_secs(now.as_secs() + 1);
        tokio::time::sleep(next.saturating_sub(self.registry.broker.store.uptime())).await;
    }
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> std::io::Result<T> + Send + 'static) -> Result<T, Failure> {
    let result = tokio::task::spawn_blocking(work).await.unwrap_or_else(|error| Err(error.into()));
    result.map_err(|error| (StatusCode::INTERNAL_SERVER_ERROR, describe(&error)))
}

async fn status(State(registry): State<Arc<Registry>>) -> Result<Status, Failure> {
    blocking(move || Ok(registry.status())).await
}

async fn all_metrics(registry: State<Arc<Registry>>) -> Result<String, Failure> {
    let of_nodes = fleet::view(registry.clone()).await.map(|Json(fleet)| metrics::of_fleet(&fleet));
    Ok(metrics::render(&status(registry).await?) + &of_nodes.unwrap_or_default())
}

/// The gateway is healthy while its store accepts messages, whatever the state of the uplinks.
async fn health(State(registry): State<Arc<Registry>>) -> (StatusCode, String) {
    match registry.broker.store.usage().refusing {
        None => (StatusCode::OK, "ok\n".into()),
        Some(cause) => (StatusCode::SERVICE_UNAVAILABLE, format!("{cause}\n")),
    }
}
