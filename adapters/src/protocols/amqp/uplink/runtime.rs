//! Tokio, as a runtime whose connections are our own streams. lapin takes only its runtime's kind of stream.

use std::{
    io::{self, Read, Write},
    net::SocketAddr,
    os::fd::AsFd,
    time::{Duration, Instant},
};

use async_compat::Compat;
use async_rs::{Runtime, Tokio, traits::Reactor, util::RuntimeParts};
use futures_util::{AsyncRead, AsyncWrite};

use crate::net::Stream;

#[derive(Debug, Clone)]
pub struct OwnStreams(Tokio);

pub fn current() -> Runtime<RuntimeParts<Tokio, OwnStreams>> {
    Runtime::new(RuntimeParts::new(Tokio::current(), OwnStreams(Tokio::current())))
}

impl Reactor for OwnStreams {
    type TcpStream = Compat<Box<dyn Stream>>;
    type Sleep = <Tokio as Reactor>::Sleep;

    fn register<H: Read + Write + AsFd + std::os::fd::AsRawFd + Send + 'static>(
        &self,
        socket: H,
    ) -> io::Result<impl AsyncRead + AsyncWrite + Send + Unpin + 'static> {
        self.0.register(socket)
    }

    fn sleep(&self, time: Duration) -> Self::Sleep {
        self.0.sleep(time)
    }

    fn interval(&self, period: Duration) -> impl futures_util::Stream<Item = Instant> + Send + 'static {
        self.0.interval(period)
    }

    fn tcp_connect_addr(&self, _: SocketAddr) -> impl Future<Output = io::Result<Self::TcpStream>> + Send + 'static {
        std::future::ready(Err(io::Error::other("the uplink opens its own connections")))
    }
}
