//! The links that come and go: Wi-Fi between a station and a train, and the train's mobile coverage.

use std::{
    net::{Ipv4Addr, SocketAddr},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use async_trait::async_trait;
use bytes::Bytes;
use tokio::{net::UdpSocket, sync::watch};
use tokio_util::task::AbortOnDropHandle;
use waystation_adapters::api::uplink::{Answer, Fault, FleetLine, Link, Uplink, UplinkContext, Window};
use waystation_store::Message;

pub const LOSS_PERCENT: u8 = 10;

/// A lossy relay between one station and whichever train is at its platform.
pub struct Radio {
    pub address: SocketAddr,
    train: watch::Sender<Option<SocketAddr>>,
    counts: Arc<[AtomicU64; 2]>,
    _relay: AbortOnDropHandle<()>,
}

impl Radio {
    pub async fn open() -> std::io::Result<Self> {
        let (near, far) =
            (UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).await?, UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).await?);
        let (address, (train, tuned), counts) =
            (near.local_addr()?, watch::channel(None), Arc::<[AtomicU64; 2]>::default());
        let tally = Arc::clone(&counts);
        let relay = async move {
            let (mut up, mut down, mut station) = ([0; 2048], [0; 2048], None);
            loop {
                let (socket, datagram, to) = tokio::select! {
                    Ok((len, from)) = near.recv_from(&mut up) => {
                        station = Some(from);
                        (&far, &up[..len], *tuned.borrow())
                    }
                    Ok((len, from)) = far.recv_from(&mut down) => {
                        (&near, &down[..len], station.filter(|_| *tuned.borrow() == Some(from)))
                    }
                    else => return,
                };
                let Some(to) = to else { continue };
                tally[0].fetch_add(1, Ordering::Relaxed);
                if fastrand::u8(..100) < LOSS_PERCENT {
                    tally[1].fetch_add(1, Ordering::Relaxed);
                } else {
                    let _ = socket.send_to(datagram, to).await;
                }
            }
        };
        Ok(Self { address, train, counts, _relay: AbortOnDropHandle::new(tokio::spawn(relay)) })
    }

    pub fn tune(&self, train: Option<SocketAddr>) {
        self.train.send_replace(train);
    }

    /// Datagrams sent while a train was in range, and those of them that were lost.
    pub fn counts(&self) -> (u64, u64) {
        (self.counts[0].load(Ordering::Relaxed), self.counts[1].load(Ordering::Relaxed))
    }
}

/// An uplink, or a connection of one, that works only while there is coverage.
pub struct Mobile<T> {
    pub inner: T,
    pub coverage: watch::Receiver<bool>,
}

#[async_trait]
impl Uplink for Mobile<Arc<dyn Uplink>> {
    fn window(&self) -> Window {
        self.inner.window()
    }

    fn subscribes(&self) -> bool {
        self.inner.subscribes()
    }

    fn fleet_line(&self) -> Option<Box<dyn FleetLine>> {
        Some(Box::new(Mobile { inner: self.inner.fleet_line()?, coverage: self.coverage.clone() }))
    }

    async fn connect(&self, context: &UplinkContext) -> Result<Box<dyn Link>, Fault> {
        if !*self.coverage.borrow() {
            return Err(Fault::outage("no coverage"));
        }
        Ok(Box::new(Mobile { inner: self.inner.connect(context).await?, coverage: self.coverage.clone() }))
    }
}

#[async_trait]
impl FleetLine for Mobile<Box<dyn FleetLine>> {
    async fn ask(&mut self, request: Vec<u8>) -> Result<Bytes, String> {
        tokio::select! {
            biased;
            _ = self.coverage.wait_for(|covered| !covered) => Err("no coverage".into()),
            answer = self.inner.ask(request) => answer,
        }
    }
}

#[async_trait]
impl Link for Mobile<Box<dyn Link>> {
    fn send(&mut self, batch: Vec<Message>) {
        self.inner.send(batch);
    }

    async fn answer(&mut self) -> Result<Vec<Answer>, Fault> {
        tokio::select! {
            answers = self.inner.answer() => answers,
            _ = self.coverage.wait_for(|covered| !covered) => Err(Fault::outage("no coverage")),
        }
    }
}
