//! Moves datagrams between a socket and [`Resources`], through DTLS on a `coaps` listener.

use std::{
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::net::UdpSocket;
use tokio_util::sync::CancellationToken;

use super::{
    exchange::Peer,
    resources::{Resources, Sender},
};
use crate::{
    api::Ingress,
    net::{Timer, dtls},
};

/// How long a stopping listener waits to send its pending responses.
const LINGER: Duration = Duration::from_secs(2);

struct Server {
    ingress: Ingress,
    socket: UdpSocket,
    dtls: Option<dtls::Server>,
    resources: Resources,
}

pub async fn serve(socket: UdpSocket, secure: bool, ingress: Ingress, stop: CancellationToken) {
    let (limits, keys) = (ingress.limits(), ingress.clone());
    let keys: dtls::Keys = Arc::new(move |identity| keys.access().pre_shared_key(identity));
    let dtls = secure.then(|| dtls::Server::new(keys, limits.handshakes, limits.connections));
    let mut server = Server { socket, dtls, resources: Resources::new(ingress.clone()), ingress };
    let (mut buffer, mut timer) = (vec![0; 65_536], Timer::default());
    loop {
        timer.within(
            server.resources.next_tick().into_iter().chain(server.dtls.as_ref().and_then(dtls::Server::patience)).min(),
        );
        tokio::select! {
            () = stop.cancelled() => break,
            received = server.socket.recv_from(&mut buffer) => if let Ok((len, from)) = received {
                server.receive(from, &buffer[..len]);
            },
            due = server.resources.due() => server.resources.handle(due, Instant::now()),
            () = timer.ring() => {
                server.resources.tick(Instant::now());
                server.dtls.iter_mut().for_each(|dtls| dtls.tick(Instant::now()));
            }
        }
        server.flush().await;
    }
    let _ = tokio::time::timeout(LINGER, server.finish()).await;
}

impl Server {
    fn receive(&mut self, address: SocketAddr, datagram: &[u8]) {
        let now = Instant::now();
        let Some(dtls) = &mut self.dtls else {
            return self.resources.receive(
                &Sender { peer: Peer::Plain(address), address, proven: None },
                datagram,
                now,
            );
        };
        match dtls.receive(address, datagram, now) {
            Ok(Some(dtls::Received { session, plaintexts })) => {
                // When a reload removes a key, the sessions that use the key end too.
                let identity =
                    dtls.identity(session).filter(|identity| self.ingress.access().pre_shared_key(identity).is_some());
                let Some(identity) = identity else { return dtls.close(session) };
                let sender = Sender {
                    peer: Peer::Secure(session),
                    address,
                    proven: Some(String::from_utf8_lossy(&identity).into()),
                };
                plaintexts.iter().for_each(|plaintext| self.resources.receive(&sender, plaintext, now));
            }
            Ok(None) => {}
            Err(error) => self
                .ingress
                .warn(format_args!("{} is refused: {error}; compare the device with the psk file", address.ip())),
        }
    }

    /// A failed send is treated as packet loss, which CoAP tolerates.
    async fn flush(&mut self) {
        while let Some((peer, datagram)) = self.resources.exchanges.poll_transmit() {
            match (peer, &mut self.dtls) {
                (Peer::Secure(session), Some(dtls)) => dtls.send(session, &datagram),
                (Peer::Plain(address), _) => drop(self.socket.send_to(&datagram, address).await),
                (Peer::Secure(_), None) => {}
            }
        }
        while let Some((address, datagram)) = self.dtls.as_mut().and_then(dtls::Server::poll_transmit) {
            let _ = self.socket.send_to(&datagram, address).await;
        }
    }

    async fn finish(&mut self) {
        while self.resources.has_pending() {
            let due = self.resources.due().await;
            self.resources.handle(due, Instant::now());
            self.flush().await;
        }
        self.dtls.iter_mut().for_each(dtls::Server::close_all);
        self.flush().await;
    }
}
