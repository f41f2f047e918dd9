//! The admin address's connections. Their number is limited, so they cannot use up the store's file descriptors.
//!
//! At the limit, the oldest connection that has not sent a request is closed. If there is none, the new connection gets
//! a 503 response.

use std::{
    io,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use axum::{
    Router,
    http::{StatusCode, header},
};
use hyper::{
    server::conn::http1,
    service::{Service, service_fn},
};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tokio::net::{TcpListener, TcpStream};
use tokio_util::task::AbortOnDropHandle;

const MAX_CONNECTIONS: usize = 64;
/// A connection that sends no request within this time is closed.
const IDLE: Duration = Duration::from_secs(10);

struct Connection {
    task: AbortOnDropHandle<hyper::Result<()>>,
    /// The connection has sent a request, and was accepted within the connection limit.
    has_requested: Arc<AtomicBool>,
}

pub fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let listener = std::net::TcpListener::bind(address)?;
    listener.set_nonblocking(true)?;
    TcpListener::from_std(listener)
}

/// Dropping this future closes every connection.
pub async fn serve(listener: TcpListener, app: Router) {
    let busy = Router::new().fallback(async || {
        let cause = format!("the admin address has {MAX_CONNECTIONS} connections already; close one, or try again");
        (StatusCode::SERVICE_UNAVAILABLE, [(header::RETRY_AFTER, "1")], cause)
    });
    let mut connections: Vec<Connection> = Vec::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            // Most likely out of file descriptors.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        connections.retain(|connection| !connection.task.is_finished());
        while connections.len() >= MAX_CONNECTIONS
            && let Some(oldest) = connections.iter().position(|connection| !connection.has_requested.load(Relaxed))
        {
            connections.remove(oldest).close().await;
        }
        let has_room = connections.len() < MAX_CONNECTIONS;
        connections.push(Connection::serve(stream, if has_room { &app } else { &busy }, has_room));
    }
}

impl Connection {
    /// Without `may_stay`, the connection is closed after one response.
    fn serve(stream: TcpStream, app: &Router, may_stay: bool) -> Self {
        let _ = stream.set_nodelay(true);
        let (has_requested, app) = (Arc::new(AtomicBool::new(false)), TowerToHyperService::new(app.clone()));
        let settled = Arc::clone(&has_requested);
        let service = service_fn(move |request| {
            settled.store(may_stay, Relaxed);
            app.call(request)
        });
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new()).header_read_timeout(IDLE).keep_alive(may_stay);
        let task = tokio::spawn(http.serve_connection(TokioIo::new(stream), service));
        Self { task: AbortOnDropHandle::new(task), has_requested }
    }

    /// Returns once the connection's file descriptor is released.
    async fn close(self) {
        self.task.abort();
        let _ = self.task.await;
    }
}
