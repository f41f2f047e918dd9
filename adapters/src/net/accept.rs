//! Opening ports, and the accept loop of the listeners that use TCP.

use std::{collections::BTreeMap, io, net::SocketAddr, sync::Arc, time::Duration};

use futures_util::future::OptionFuture;
use parking_lot::Mutex;
use socket2::{Domain, SockRef, Socket, TcpKeepalive, Type};
use tokio::{
    net::{TcpListener, TcpStream, UdpSocket},
    task::JoinSet,
    time::Instant,
};
use tokio_util::sync::CancellationToken;

use super::{Running, Stream, tls};
use crate::{common::text::describe, engine::broker::Ingress};

/// The far end of an accepted connection.
pub struct Peer {
    pub address: SocketAddr,
    /// The name on its verified certificate.
    pub certified: Option<String>,
    pub probation: LoginDeadline,
}

/// The deadline for a connection to log in. Dropping it removes the connection from the pending logins.
pub struct LoginDeadline {
    deadline: Instant,
    pushed_out: CancellationToken,
    place: Option<(Arc<Mutex<PendingLogins>>, u64)>,
}

/// Connections that have not logged in. At the limit the oldest is closed, so idle sockets cannot lock others out.
#[derive(Default)]
struct PendingLogins {
    waiting: BTreeMap<u64, CancellationToken>,
    next: u64,
}

impl LoginDeadline {
    /// For a connection that is already counted elsewhere.
    pub fn lasting(time: Duration) -> Self {
        Self { deadline: Instant::now() + time, pushed_out: CancellationToken::new(), place: None }
    }

    /// Runs `login` unless the time ends first.
    pub async fn allow<T>(&self, login: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            outcome = login => Some(outcome),
            () = self.pushed_out.cancelled() => None,
            () = tokio::time::sleep_until(self.deadline) => None,
        }
    }

    fn enter(pending: &Arc<Mutex<PendingLogins>>, room: usize, time: Duration) -> Self {
        let (mut probation, mut waiting) = (Self::lasting(time), pending.lock());
        if waiting.waiting.len() >= room
            && let Some((_, oldest)) = waiting.waiting.pop_first()
        {
            oldest.cancel();
        }
        let number = waiting.next;
        waiting.next += 1;
        waiting.waiting.insert(number, probation.pushed_out.clone());
        probation.place = Some((Arc::clone(pending), number));
        probation
    }
}

impl Drop for LoginDeadline {
    fn drop(&mut self) {
        if let Some((pending, number)) = &self.place {
            pending.lock().waiting.remove(number);
        }
    }
}

fn socket(address: SocketAddr, kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind, None)?;
    socket.set_nonblocking(true)?;
    socket.set_reuse_address(kind == Type::STREAM)?;
    socket.bind(&address.into())?;
    Ok(socket)
}

pub fn bind_udp(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = socket(address, Type::DGRAM)?;
    // A burst must wait somewhere while we are busy. The kernel caps this at its own maximum.
    socket.set_recv_buffer_size(4 << 20)?;
    UdpSocket::from_std(socket.into())
}

/// Binds `address`, and gives each connection to `serve` in a task of its own, after TLS if there is any.
pub fn bind_tcp<F: Future<Output = ()> + Send + 'static>(
    address: SocketAddr,
    ingress: Ingress,
    stop: CancellationToken,
    serve: impl Fn(Box<dyn Stream>, Peer) -> F + Send + Sync + 'static,
) -> io::Result<Running> {
    let socket = socket(address, Type::STREAM)?;
    socket.listen(4096)?;
    let listener = TcpListener::from_std(socket.into())?;
    let (address, serve) = (listener.local_addr()?, Arc::new(serve));
    let accept = async move {
        let (pending, mut connections, limits) = (Arc::default(), JoinSet::new(), ingress.limits().clone());
        loop {
            let accepted = tokio::select! {
                () = stop.cancelled() => break,
                Some(_) = connections.join_next() => continue,
                accepted = listener.accept() => accepted,
            };
            match accepted {
                Ok((stream, address)) => {
                    let probation = LoginDeadline::enter(&pending, limits.handshakes, limits.connect_time.0);
                    let (ingress, serve, stop) = (ingress.clone(), Arc::clone(&serve), stop.clone());
                    let peer = Peer { address, certified: None, probation };
                    // Boxed, so that the task does not keep room for the handshake for as long as it lives.
                    let start = Box::pin(async move {
                        let (stream, peer) = stop.run_until_cancelled(secure(stream, peer, &ingress)).await??;
                        Some(Box::pin(serve(stream, peer)))
                    });
                    connections.spawn(async move {
                        let serving = start.await;
                        OptionFuture::from(serving).await;
                    });
                }
                Err(error) => {
                    ingress.warn(format_args!("cannot accept a connection: {}", describe(&error)));
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
        drop(listener);
        while connections.join_next().await.is_some() {}
    };
    Ok(Running::new(accept).at(address))
}

async fn secure(mut stream: TcpStream, mut peer: Peer, ingress: &Ingress) -> Option<(Box<dyn Stream>, Peer)> {
    let _ = stream.set_nodelay(true);
    // Finds dead peers that have asked for no keep-alive of their own.
    let _ = SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_secs(600)));
    let Some(config) = ingress.access().tls() else { return Some((Box::new(stream), peer)) };
    let handshake = async {
        let hello = tls::ClientHello::read(&mut stream).await.map_err(|error| (error, None))?;
        hello.accept(Arc::clone(&config), stream).await.map_err(|error| {
            let advice = hello.explain(&error, &config);
            (error, advice)
        })
    };
    match peer.probation.allow(Box::pin(handshake)).await {
        Some(Ok(stream)) => {
            peer.certified = stream.get_ref().1.peer_certificates().and_then(<[_]>::first).and_then(tls::common_name);
            return Some((Box::new(stream), peer));
        }
        Some(Err((error, advice))) => {
            let usual = "the client must speak TLS and trust our certificate, and with tls.ca show one of its own";
            let advice = advice.as_deref().unwrap_or(usual);
            ingress.warn(format_args!("{}: TLS failed: {}; {advice}", peer.address.ip(), describe(&error)));
        }
        None => ingress.warn(format_args!("{}: no TLS handshake within limits.connect_time", peer.address.ip())),
    }
    None
}
