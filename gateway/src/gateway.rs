//! The handle that a program has on its gateway.

use std::{net::SocketAddr, sync::Arc};

use bytes::Bytes;
use futures_util::future::OptionFuture;
use tokio::{sync::oneshot, task::JoinHandle};
use tokio_util::sync::{CancellationToken, DropGuard};
use waystation_adapters::api::{
    Accepted, Client, Draft, Ingress, Refused,
    access::Access,
    sessions::{Feed, SubscribeError},
};
use waystation_store::{Hints, Message, Store};

use crate::{
    runtime::{
        Runtime,
        releases::{Load, Releases},
    },
    status::Registry,
};

/// What routes see as `via` for the program's own messages.
const PROGRAM: &str = "program";

/// A running gateway. Dropping it stops it in the background, and [`Self::stop`] waits for that.
pub struct Gateway {
    registry: Arc<Registry>,
    client: Arc<Client>,
    admin: Option<SocketAddr>,
    failed: CancellationToken,
    stop: DropGuard,
    supervisor: JoinHandle<()>,
}

/// Why a gateway has not started or reloaded. Its text names the setting and says what to do.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

/// Messages that match a filter, for as long as this value lives. They wait in memory, up to
/// `limits.subscriber_bytes`. To miss none, route them to an uplink of the program's own.
pub struct Subscription(Feed);

impl Gateway {
    pub(crate) async fn start(load: Load) -> Result<Self, Error> {
        let started = Releases::start(load).await;
        let (releases, runtime) = started.map_err(|error| Error(format!("{error:#}")))?;
        let registry = Arc::clone(&runtime.registry);
        let stop = CancellationToken::new();
        Ok(Self {
            client: Ingress::new(Arc::clone(&registry.broker), PROGRAM, Access::open()).local_client(),
            registry,
            admin: runtime.admin.as_ref().map(|admin| admin.address),
            failed: runtime.failed.clone(),
            stop: stop.clone().drop_guard(),
            supervisor: tokio::spawn(supervise(runtime, releases, stop)),
        })
    }

    /// Publishes at QoS 1, and returns once the message is on disk for every route that wants it.
    pub async fn publish(&self, topic: &str, payload: impl Into<Bytes>) -> Result<Accepted, Refused> {
        self.publish_with(topic, payload, Hints { qos: 1, ..Hints::default() }).await
    }

    /// The same with a content type, headers or the retain flag.
    pub async fn publish_with(
        &self,
        topic: &str,
        payload: impl Into<Bytes>,
        hints: Hints,
    ) -> Result<Accepted, Refused> {
        let draft = Draft::new(topic.into(), payload.into(), Hints { qos: hints.qos.min(2), ..hints });
        self.client.ingress().room().await;
        self.client.submit(vec![draft]).single().await
    }

    /// Takes an MQTT topic filter. Its retained messages come first.
    pub fn subscribe(&self, filter: &str) -> Result<Subscription, SubscribeError> {
        let mut feed = Feed::new(&self.client);
        feed.subscribe(filter, true).map(|()| Subscription(feed))
    }

    /// The origin of the messages that start here.
    pub fn node(&self) -> &str {
        &self.registry.broker.node.name
    }

    /// Where a listener listens, which is how to learn its port if its URL has port 0.
    pub fn address(&self, listener: &str) -> Option<SocketAddr> {
        self.registry.listeners.read().get(listener)?.address
    }

    /// Where the admin page and API are, if they are served.
    pub fn admin_address(&self) -> Option<SocketAddr> {
        self.admin
    }

    /// What `GET /api/status` answers. It reads each queue's oldest message from the disk.
    pub fn status(&self) -> serde_json::Value {
        serde_json::json!(self.registry.status())
    }

    /// Reads the configuration again, and returns its warnings. After an error the old configuration stays.
    pub async fn reload(&self) -> Result<Vec<String>, Error> {
        let (tell, told) = oneshot::channel();
        let _ = self.registry.ask_reload.send(tell).await;
        told.await.unwrap_or_else(|_| Err("the gateway has stopped".into())).map_err(Error)
    }

    /// Resolves if a source, an uplink or another part has ended by itself. Stop the gateway then, and start it anew.
    pub async fn failed(&self) {
        self.failed.cancelled().await;
    }

    /// Answers what has been taken in, waits briefly for the uplinks' confirmations, and closes the store. It takes at
    /// most five seconds. What is still queued is sent after the next start.
    pub async fn stop(self) {
        drop(self.stop);
        let _ = self.supervisor.await;
    }

    pub(crate) fn store(&self) -> &Store {
        &self.registry.broker.store
    }
}

impl Subscription {
    /// Waits for the next message. It is safe to cancel, and waits for ever once the gateway has stopped.
    pub async fn next(&self) -> Message {
        self.0.next().await.message
    }
}

/// Owns the running parts, so that reloads from the program and from the admin address take turns.
async fn supervise(mut runtime: Runtime, mut releases: Releases, stop: CancellationToken) {
    let mut requests = runtime.reloads.take();
    loop {
        let request = OptionFuture::from(requests.as_mut().map(|requests| requests.recv()));
        let asker = tokio::select! {
            biased;
            () = stop.cancelled() => break,
            asker = request => asker.flatten(),
            () = releases.due() => {
                releases.step(&mut runtime).await;
                continue;
            }
        };
        let Some(asker) = asker else { break };
        let reloaded = releases.reload(&mut runtime).await.map_err(|error| format!("{error:#}"));
        if let Err(cause) = &reloaded {
            tracing::error!("the configuration is not reloaded, and the old one stays: {cause}");
        }
        let _ = asker.send(reloaded);
    }
    drop(requests);
    runtime.stop().await;
}
