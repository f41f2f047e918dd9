//! Submits a source's readings, and counts those that are not stored.

use std::sync::Arc;

use bytes::Bytes;
use waystation_store::Hints;

use crate::engine::{
    broker::{Accepted, Client, Draft, Ingress, Refused},
    source_health::{Problem, SourceHealth},
};

/// A message gets its time as it is submitted, so a source submits each reading as soon as it has it.
#[derive(Clone)]
pub struct Publisher {
    client: Arc<Client>,
    hints: Hints,
}

impl Publisher {
    pub fn new(ingress: &Ingress, content_type: Option<&str>) -> Self {
        let hints = Hints { qos: 1, content_type: content_type.map(Into::into), ..Hints::default() };
        Self { client: ingress.local_client(), hints }
    }

    pub fn ingress(&self) -> &Ingress {
        self.client.ingress()
    }

    pub fn health(&self) -> &SourceHealth {
        self.ingress().health()
    }

    /// Submits readings, and does not wait for the disk, which must not delay the next poll. The store bounds what
    /// waits for it, and a reading that it refuses is counted as missed.
    pub fn publish(&self, topic: &str, payloads: impl IntoIterator<Item = Bytes>) {
        let draft = |payload| Draft::new(topic.into(), payload, self.hints.clone());
        let drafts: Vec<Draft> = payloads.into_iter().map(draft).collect();
        if drafts.is_empty() {
            return;
        }
        let (acknowledgement, this) = (self.client.submit(drafts), self.clone());
        tokio::spawn(async move {
            let refused: Vec<Refused> = acknowledgement.await.into_iter().filter_map(Result::err).collect();
            this.health().miss(refused.len() as u64);
            this.health().set_refusal(refused.first().map(|refused| this.problem(*refused)));
        });
    }

    /// Returns `Ok` once a route has the message on disk, so that the source may delete its own copy.
    pub async fn keep(&self, topic: &str, payload: Bytes) -> Result<(), Problem> {
        let draft = Draft::to_keep(topic.into(), payload, self.hints.clone());
        match self.client.submit(vec![draft]).single().await {
            Ok(Accepted::Unrouted) => {
                Err(Problem::new(format!("no route keeps {topic:?}"), "add a route that leads it to an uplink"))
            }
            Ok(_) => Ok(()),
            Err(refused) => Err(self.problem(refused)),
        }
    }

    fn problem(&self, refused: Refused) -> Problem {
        let advice = match refused {
            Refused::TooLarge => "raise limits.message_size",
            Refused::Topic(_) => "change the source's topic",
            _ => "see the store in `waystation status`",
        };
        Problem::new(format!("a reading is not stored: {}", self.client.explain(refused)), advice)
    }
}
