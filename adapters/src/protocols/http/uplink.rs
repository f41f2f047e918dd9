//! POSTs over kept-alive connections. Each carries one request at a time, because a server may handle pipelined
//! or multiplexed requests in any order.

use std::{
    hash::{BuildHasher, RandomState},
    sync::{Arc, atomic::Ordering},
};

use async_trait::async_trait;
use futures_util::{FutureExt, StreamExt, future::BoxFuture, stream::FuturesOrdered};
use http::{HeaderMap, HeaderValue, header};
use tokio::sync::Mutex;
use waystation_store::{Message, Priority};

use super::{
    binary_mode,
    endpoint::{Connection, Endpoint},
    fleet_line::HttpFleetLine,
};
use crate::{
    api::uplink::{Answer, Fault, FleetLine, Link, Outage, Uplink, UplinkContext, Window},
    common::envelope,
    net::web,
};

pub struct HttpUplink {
    pub endpoint: Arc<Endpoint>,
    pub batch: Option<usize>,
    pub connections: usize,
}

/// Requests that must keep their order. A lane's lock is fair, so they are sent in the order in which they wait.
#[derive(Default)]
struct Lane {
    connection: Option<Connection>,
    /// Set once a request has failed, so that later requests do not overtake it.
    failed: Option<Outage>,
}

struct HttpLink {
    endpoint: Arc<Endpoint>,
    batched: bool,
    lanes: Vec<Arc<Mutex<Lane>>>,
    hasher: RandomState,
    pending: FuturesOrdered<BoxFuture<'static, Result<Vec<Answer>, Fault>>>,
}

#[async_trait]
impl Uplink for HttpUplink {
    fn window(&self) -> Window {
        self.batch.map_or(Window { batch: 1, batches: 16 * self.connections }, |batch| Window { batch, batches: 1 })
    }

    fn fleet_line(&self) -> Option<Box<dyn FleetLine>> {
        Some(Box::new(HttpFleetLine::beside(&self.endpoint)?))
    }

    async fn connect(&self, _: &UplinkContext) -> Result<Box<dyn Link>, Fault> {
        let mut first = Some(self.endpoint.connect().await?);
        let lane = |_| Arc::new(Mutex::new(Lane { connection: first.take(), failed: None }));
        Ok(Box::new(HttpLink {
            endpoint: Arc::clone(&self.endpoint),
            batched: self.batch.is_some(),
            lanes: (0..self.connections).map(lane).collect(),
            hasher: RandomState::new(),

            pending: FuturesOrdered::new(),
        }))
    }
}

#[async_trait]
impl Link for HttpLink {
    fn send(&mut self, batch: Vec<Message>) {
        let Some(first) = batch.first().cloned() else { return };
        let lane = Arc::clone(&self.lanes[self.hasher.hash_one(&first.topic) as usize % self.lanes.len()]);
        let (endpoint, batched) = (Arc::clone(&self.endpoint), self.batched);
        let exchange = async move {
            let mut lane = lane.lock().await;
            if let Some(outage) = &lane.failed {
                return Ok(vec![Answer::Retry(outage.clone()); batch.len()]);
            }
            let (mut headers, body) = if batched {
                let kind = HeaderValue::from_static("application/cloudevents-batch+json");
                (
                    HeaderMap::from_iter([(header::CONTENT_TYPE, kind)]),
                    envelope::write_all(batch.iter().map(|m| &**m)).into(),
                )
            } else {
                (binary_mode::headers(&first), first.payload.clone())
            };
            let hops = batch.iter().map(Message::hops).max().filter(|hops| *hops > 0);
            headers.extend(hops.map(|hops| (web::HOPS, hops.into())));
            let priority = Some(first.hints.priority()).filter(|priority| *priority != Priority::Normal);
            headers.extend(priority.map(|priority| (web::PRIORITY, HeaderValue::from_static(priority.name()))));
            match endpoint.post(&mut lane.connection, &first, headers, body).await {
                Ok(()) => Ok(vec![Answer::Confirmed; batch.len()]),
                Err(Fault::Rejected(reason)) if batch.len() == 1 => Ok(vec![Answer::Rejected(reason)]),
                Err(Fault::Outage(outage)) if outage.is_refusal() && batch.len() == 1 => {
                    Ok(vec![Answer::Retry(outage)])
                }
                Err(Fault::Outage(outage)) if !outage.is_refusal() => {
                    Ok(vec![Answer::Retry(lane.failed.insert(outage).clone()); batch.len()])
                }
                Err(rejected) => Err(rejected),
            }
        };
        // Unconstrained, or a request polled with tokio's task budget used up would lose its place in the lane.
        self.pending.push_back(tokio::task::unconstrained(exchange).boxed());
    }

    async fn answer(&mut self) -> Result<Vec<Answer>, Fault> {
        match self.pending.next().await {
            Some(answers) => answers,
            // A server may close an idle connection. That is no fault: the next request opens another.
            None => std::future::pending().await,
        }
    }

    fn is_gateway(&self) -> bool {
        self.endpoint.is_gateway.load(Ordering::Relaxed)
    }

    fn survives_rejection(&self) -> bool {
        self.pending.is_empty()
    }
}
