//! HTTP/1.1 and HTTP/2 connections, and what all their requests pass through: limits, origins and login.

mod fleet;
mod topics;
mod websocket;

use std::{
    convert::Infallible,
    io,
    net::SocketAddr,
    sync::{Arc, OnceLock},
    time::Duration,
};

use axum::{
    Router,
    extract::{FromRequestParts, Request, State},
    middleware::{self, Next},
    response::{IntoResponse, Response},
    routing::{any, get, post},
};
use base64::{Engine, prelude::BASE64_STANDARD as BASE64};
use futures_util::FutureExt;
use http::{HeaderValue, Method, StatusCode, header, request::Parts};
use hyper::{body::Incoming, service::Service};
use hyper_util::{
    rt::{TokioExecutor, TokioIo, TokioTimer},
    server::conn::auto,
    service::TowerToHyperService,
};
use tokio::sync::Notify;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::failure::Failure;
use crate::{
    api::{
        Client, Ingress, Running,
        access::{Credentials, Identity, Proof},
    },
    common::budget::Share,
    net::{
        Stream,
        accept::{Peer, bind_tcp},
        meter::{Meter, Metered},
        web,
    },
};

/// How long a kept-alive connection may be idle.
const IDLE: Duration = Duration::from_secs(75);
const LINGER: Duration = Duration::from_secs(3);
const MAX_HEAD: usize = 64 << 10;
pub const PATHS: &str = "there is /topics/TOPIC, /events, /ws and /mqtt";

/// What every handler is given.
#[derive(Clone)]
pub struct Site {
    pub ingress: Ingress,
    pub stop: CancellationToken,
    /// Connections that have become WebSockets.
    pub upgraded: TaskTracker,
    origins: Arc<[String]>,
    mqtt_only: bool,
}

/// The connection that a request came on.
pub struct Visitor {
    pub address: SocketAddr,
    pub certified: Option<String>,
    pub meter: Meter,
    arrived: Notify,
    /// The connection's share of the connection limit. Holds `None` if the limit was reached.
    counted: OnceLock<Option<Share>>,
}

/// A request's client, once it has been admitted.
pub struct Admitted(pub Arc<Client>);

pub fn bind(
    address: SocketAddr,
    origins: Arc<[String]>,
    mqtt_only: bool,
    ingress: Ingress,
    stop: CancellationToken,
) -> io::Result<Running> {
    ingress.broker().keep_latest();
    let site = Site { ingress: ingress.clone(), stop: stop.clone(), upgraded: TaskTracker::new(), origins, mqtt_only };
    let everything = Router::new()
        .route("/topics/{*topic}", get(topics::read).post(topics::publish).put(topics::publish).delete(topics::clear))
        .route("/events", post(topics::relay))
        .route("/fleet", post(fleet::exchange))
        .route("/topics/", post(topics::relay))
        .route("/ws", any(websocket::json))
        .route("/mqtt", any(websocket::mqtt))
        // Mosquitto accepts MQTT on any path, and clients with no configured path use `/`.
        .route("/", get(websocket::mqtt).post(topics::relay))
        .fallback(async || Failure::new(StatusCode::NOT_FOUND, PATHS));
    let app = if mqtt_only { Router::new().fallback(websocket::mqtt) } else { everything }
        .layer(middleware::from_fn_with_state(site.clone(), screen))
        .with_state(site.clone());
    let upgraded = site.upgraded.clone();
    let bound = bind_tcp(address, ingress, stop, move |stream, peer| serve(stream, peer, app.clone(), site.clone()))?;
    let serve = bound.work.then(async move |()| {
        upgraded.close();
        upgraded.wait().await;
    });
    Ok(Running { work: serve.boxed(), ..bound })
}

async fn serve(stream: Box<dyn Stream>, Peer { address, certified, probation }: Peer, app: Router, site: Site) {
    let visitor = Arc::new(Visitor {
        address,
        certified,
        meter: Meter::default(),
        arrived: Notify::new(),
        counted: OnceLock::new(),
    });
    let (app, shared, connections) =
        (TowerToHyperService::new(app), Arc::clone(&visitor), Arc::clone(&site.ingress.broker().connections));
    let service = hyper::service::service_fn(move |mut request: http::Request<Incoming>| {
        shared.counted.get_or_init(|| connections.take(1));
        shared.arrived.notify_one();
        request.extensions_mut().insert(Arc::clone(&shared));
        app.call(request).map(|response| response.map_err(|never: Infallible| never))
    });
    let mut builder = auto::Builder::new(TokioExecutor::new());
    // Half-close is allowed, so that a device which sends its request and does not wait is still served.
    builder
        .http1()
        .timer(TokioTimer::new())
        .header_read_timeout(IDLE)
        .max_buf_size(MAX_HEAD)
        .half_close(true)
        .title_case_headers(true);
    builder
        .http2()
        .timer(TokioTimer::new())
        .keep_alive_interval(IDLE)
        .max_concurrent_streams(128)
        .max_header_list_size(MAX_HEAD as u32);
    let mut connection =
        Box::pin(builder.serve_connection_with_upgrades(TokioIo::new(Metered(stream, visitor.meter.clone())), service));
    let silent = async {
        let spoke = probation.allow(visitor.arrived.notified()).await.is_some();
        drop(probation);
        if spoke {
            std::future::pending().await
        }
    };
    tokio::select! {
        outcome = connection.as_mut() => {
            if let Err(error) = outcome
                && error.downcast_ref::<hyper::Error>().is_some_and(hyper::Error::is_parse)
            {
                site.ingress.warn(format_args!("{}: a malformed request: {error}", address.ip()));
            }
        }
        () = silent => {}
        () = site.stop.cancelled() => {
            connection.as_mut().graceful_shutdown();
            let _ = tokio::time::timeout(LINGER, connection).await;
        }
    }
}

async fn screen(State(site): State<Site>, request: Request, next: Next) -> Response {
    let visitor = request.extensions().get::<Arc<Visitor>>();
    if let Some(visitor) = visitor.filter(|visitor| visitor.counted.get().is_some_and(Option::is_none)) {
        site.ingress.warn(format_args!("{} is refused: limits.connections is reached", visitor.address.ip()));
        return ([(header::CONNECTION, "close")], Failure::crowded()).into_response();
    }
    let origin = request.headers().get(header::ORIGIN).cloned();
    let listed = origin.as_ref().is_some_and(|origin| {
        site.origins.iter().any(|allowed| allowed == "*" || allowed.as_bytes() == origin.as_bytes())
    });
    // Any web page can make a browser connect here, from loopback and with the login or certificate that the browser
    // remembers. Where that gives MQTT no extra rights, any page may use MQTT, as with Mosquitto.
    let (local, certified) =
        (site.ingress.access().relies_on_loopback, visitor.is_some_and(|visitor| visitor.certified.is_some()));
    let is_mqtt = request.method() != Method::POST && (site.mqtt_only || matches!(request.uri().path(), "/" | "/mqtt"));
    let open_to_pages = listed || (is_mqtt && !local && !certified);
    if let Some(origin) = origin.as_ref().filter(|origin| !open_to_pages && !is_own(origin, &request, local)) {
        site.ingress.warn(format_args!(
            "a web page from {origin:?} is refused; add it to the listener's `origins` if it is yours"
        ));
        return Failure::forbidden().into_response();
    }
    let mut response = if request.method() == Method::OPTIONS {
        StatusCode::NO_CONTENT.into_response()
    } else {
        next.run(request).await
    };
    let headers = response.headers_mut();
    // A browser must treat a payload as data, even if its sender gave it an HTML content type.
    let mut fixed = vec![
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CONTENT_SECURITY_POLICY, "sandbox; default-src 'none'"),
        (web::GATEWAY, env!("CARGO_PKG_VERSION")),
    ];
    if let Some(origin) = origin.filter(|_| listed) {
        headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
        fixed.push((header::ACCESS_CONTROL_ALLOW_METHODS, "GET, POST, PUT, DELETE"));
        fixed.extend([
            (header::ACCESS_CONTROL_ALLOW_HEADERS, "*, authorization"),
            (header::ACCESS_CONTROL_EXPOSE_HEADERS, "*"),
        ]);
    }
    headers.extend(fixed.into_iter().map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

/// Whether `origin` is this listener's own. On a `local` listener a host name does not count, since any site can
/// resolve its own name to loopback.
fn is_own(origin: &HeaderValue, request: &Request, local: bool) -> bool {
    let host = request
        .headers()
        .get(header::HOST)
        .and_then(|host| host.to_str().ok())
        .or(request.uri().authority().map(|name| name.as_str()));
    let Some(origin) =
        origin.to_str().ok().filter(|origin| origin.split_once("://").is_some_and(|(_, theirs)| Some(theirs) == host))
    else {
        return false;
    };
    !local || origin.parse::<url::Url>().is_ok_and(|origin| origin.domain().is_none_or(|name| name == "localhost"))
}

/// A parameter of the query. A bare name has the empty value.
pub fn parameter(uri: &http::Uri, name: &str) -> Option<String> {
    url::form_urlencoded::parse(uri.query()?.as_bytes()).find(|(found, _)| found == name).map(|(_, value)| value.into())
}

impl FromRequestParts<Site> for Admitted {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, site: &Site) -> Result<Self, Failure> {
        let visitor = parts.extensions.get::<Arc<Visitor>>().ok_or_else(Failure::forbidden)?;
        // A browser cannot put a header on a WebSocket or an EventSource.
        let mut shown = Credentials {
            proven: visitor.certified.clone(),
            token: parameter(&parts.uri, "access_token"),
            ..Credentials::default()
        };
        match parts.headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' ')) {
            Some((scheme, token)) if scheme.eq_ignore_ascii_case("bearer") => shown.token = Some(token.trim().into()),
            Some((scheme, login)) if scheme.eq_ignore_ascii_case("basic") => {
                let login = BASE64.decode(login.trim()).unwrap_or_default();
                let mut halves = login.splitn(2, |byte| *byte == b':');
                shown.user = halves.next().map(|user| String::from_utf8_lossy(user).chars().take(512).collect());
                shown.password = halves.next().map(Vec::from);
            }
            _ => {}
        }
        // A credential is good only for single requests, so that revoking it takes effect at once.
        let token = shown.token.as_deref().filter(|_| parts.method == Method::POST);
        let identity = match token.and_then(|token| site.ingress.broker().fleet()?.train_of(token)) {
            Some(train) => Identity { user: Some(train), proof: Proof::Enrolled },
            None => site.ingress.admit(visitor.address, shown).await?,
        };
        Ok(Self(site.ingress.client("http", None, identity, visitor.address)))
    }
}
