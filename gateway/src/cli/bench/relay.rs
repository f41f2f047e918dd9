//! A slow link that devices share, as a relay on loopback. It needs no root.
//!
//! Like a radio, the link carries one packet at a time, in either direction. The byte count includes each packet's IP
//! and TCP or UDP headers, and each connection's opening and closing. TCP's bare ACKs are not modelled.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream, UdpSocket,
        tcp::{ReadHalf, WriteHalf},
    },
    task::JoinSet,
    time::{Instant, sleep_until},
};
use tokio_util::task::AbortOnDropHandle;

use super::clients::{Endpoint, connect_udp};

const TCP_HEADERS: usize = 40;
const UDP_HEADERS: usize = 28;
const SEGMENT: usize = 1460;

pub struct Link {
    /// Zero is unlimited.
    kilobits: u32,
    /// When the link is free again, and the bytes that it has carried.
    state: Mutex<(Instant, u64)>,
}

/// One device's relay across the link. Dropping it closes the relay.
pub struct Relay {
    pub endpoint: Endpoint,
    _task: AbortOnDropHandle<std::io::Result<()>>,
}

impl Link {
    pub fn new(kilobits: u32) -> Arc<Self> {
        Arc::new(Self { kilobits, state: Mutex::new((Instant::now(), 0)) })
    }

    pub fn bytes(&self) -> u64 {
        self.state.lock().1
    }

    /// How long this many bytes occupy the link.
    pub fn time_for(&self, bytes: usize) -> Duration {
        Duration::from_micros((bytes as u64 * 8000).checked_div(self.kilobits.into()).unwrap_or(0))
    }

    /// Returns once a packet has waited for the link and crossed it.
    async fn carry(&self, bytes: usize) {
        let across = {
            let mut state = self.state.lock();
            *state = (state.0.max(Instant::now()) + self.time_for(bytes), state.1 + bytes as u64);
            state.0
        };
        if self.kilobits > 0 {
            sleep_until(across).await;
        }
    }

    pub async fn relay(self: &Arc<Self>, to: &Endpoint) -> anyhow::Result<Relay> {
        let (link, server) = (Arc::clone(self), to.address().await?);
        let (address, task) = if to.is_udp() {
            let near = UdpSocket::bind("127.0.0.1:0").await?;
            (near.local_addr()?, tokio::spawn(link.relay_datagrams(near, server)))
        } else {
            let near = TcpListener::bind("127.0.0.1:0").await?;
            (near.local_addr()?, tokio::spawn(link.relay_streams(near, server)))
        };
        Ok(Relay { endpoint: to.by_way_of(address), _task: AbortOnDropHandle::new(task) })
    }

    async fn relay_datagrams(self: Arc<Self>, near: UdpSocket, server: SocketAddr) -> std::io::Result<()> {
        let (far, mut first) = (connect_udp(server).await?, [0]);
        near.connect(near.peek_from(&mut first).await?.1).await?;
        tokio::try_join!(self.pass_datagrams(&near, &far), self.pass_datagrams(&far, &near)).map(drop)
    }

    async fn pass_datagrams(&self, from: &UdpSocket, to: &UdpSocket) -> std::io::Result<()> {
        let mut buffer = vec![0; 65_536];
        loop {
            let len = from.recv(&mut buffer).await?;
            self.carry(len + UDP_HEADERS * len.div_ceil(SEGMENT)).await;
            to.send(&buffer[..len]).await?;
        }
    }

    async fn relay_streams(self: Arc<Self>, near: TcpListener, server: SocketAddr) -> std::io::Result<()> {
        let mut connections = JoinSet::new();
        loop {
            let (mut device, link) = (near.accept().await?.0, Arc::clone(&self));
            while connections.try_join_next().is_some() {}
            connections.spawn(async move {
                link.carry(3 * TCP_HEADERS).await;
                let mut server = TcpStream::connect(server).await?;
                device.set_nodelay(true).and(server.set_nodelay(true))?;
                let ((from_device, to_device), (from_server, to_server)) = (device.split(), server.split());
                tokio::try_join!(link.pass_stream(from_device, to_server), link.pass_stream(from_server, to_device))
            });
        }
    }

    async fn pass_stream(&self, mut from: ReadHalf<'_>, mut to: WriteHalf<'_>) -> std::io::Result<()> {
        let mut buffer = [0; SEGMENT];
        while let len @ 1.. = from.read(&mut buffer).await? {
            self.carry(len + TCP_HEADERS).await;
            to.write_all(&buffer[..len]).await?;
        }
        self.carry(2 * TCP_HEADERS).await;
        to.shutdown().await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn packets_take_turns_on_the_link() {
        let (link, started) = (Link::new(100), Instant::now());
        tokio::join!(link.carry(250), link.carry(250));
        assert!(started.elapsed() >= Duration::from_millis(40));
        assert_eq!((link.bytes(), link.time_for(250)), (500, Duration::from_millis(20)));
    }
}
