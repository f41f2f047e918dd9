//! One batch is encoded while the server works on the one before. It is sent only once that one is committed.

use std::{collections::VecDeque, sync::Arc};

use async_trait::async_trait;
use tokio::sync::oneshot;
use tokio_postgres::{Client, Statement};
use tokio_util::task::AbortOnDropHandle;
use waystation_store::Message;

use super::{
    errors,
    rows::{Prefer, Rows},
    session::{Driver, Server},
    table::{Content, Table, Target},
};
use crate::api::uplink::{Answer, Fault, Link, Uplink, UplinkContext, Window};

/// The most rows in one transaction.
pub const BATCH: usize = 1000;

pub struct PostgresUplink {
    pub server: Server,
    pub table: Arc<Table>,
}

struct Inserter {
    client: Client,
    statement: Statement,
    table: Arc<Table>,
    targets: Vec<Target>,
}

struct PostgresLink {
    inserter: Arc<Inserter>,
    driver: Driver,
    ended: Option<Fault>,
    pending: VecDeque<AbortOnDropHandle<Result<Vec<Answer>, Fault>>>,
    /// Gets a value when the newest batch is committed, and is closed if it fails.
    committed: Option<oneshot::Receiver<()>>,
}

#[async_trait]
impl Uplink for PostgresUplink {
    fn window(&self) -> Window {
        Window { batch: BATCH, batches: 2 }
    }

    async fn connect(&self, context: &UplinkContext) -> Result<Box<dyn Link>, Fault> {
        let (client, driver) = self.server.log_in(context).await?;
        let (statement, targets) = self.table.prepare(&client).await?;
        let inserter = Inserter { client, statement, targets, table: Arc::clone(&self.table) };
        // With no rows, this finds a missing right, a missing index or a standby before any message is involved.
        inserter.execute(inserter.rows(&[], Prefer::Payload)).await?;
        let inserter = Arc::new(inserter);
        Ok(Box::new(PostgresLink { inserter, driver, ended: None, pending: VecDeque::new(), committed: None }))
    }
}

impl Inserter {
    fn rows(&self, batch: &[Message], prefer: Prefer) -> Rows {
        Rows::new(&self.table, &self.targets, batch, prefer)
    }

    /// One statement is one transaction, and this returns only after its commit.
    async fn execute(&self, rows: Rows) -> Result<Vec<Answer>, Fault> {
        self.client.execute_raw(&self.statement, &rows.columns).await.map_err(errors::of_insert)?;
        Ok(rows.answers)
    }

    async fn insert(&self, batch: &[Message], rows: Rows) -> Result<Vec<Answer>, Fault> {
        let error = match self.client.execute_raw(&self.statement, &rows.columns).await {
            Ok(_) => return Ok(rows.answers),
            Err(error) => error,
        };
        let may_be_payload =
            errors::is_bad_value(&error) && self.targets.iter().any(|target| target.content == Content::Body);
        let reason = match errors::of_insert(error) {
            Fault::Rejected(reason) if batch.len() == 1 => reason,
            fault => return Err(fault),
        };
        // JSON that jsonb cannot hold, such as half a surrogate pair, is kept as bytes.
        if may_be_payload {
            match self.execute(self.rows(batch, Prefer::Body)).await {
                Err(Fault::Rejected(_)) => {}
                outcome => return outcome,
            }
        }
        Ok(vec![Answer::Rejected(reason)])
    }
}

#[async_trait]
impl Link for PostgresLink {
    fn send(&mut self, batch: Vec<Message>) {
        let (report, committed) = oneshot::channel();
        let earlier = self.committed.replace(committed).filter(|_| !self.pending.is_empty());
        let inserter = Arc::clone(&self.inserter);
        self.pending.push_back(AbortOnDropHandle::new(tokio::spawn(async move {
            let rows = inserter.rows(&batch, Prefer::Payload);
            if let Some(earlier) = earlier {
                earlier.await.map_err(|_| Fault::outage("the batch before this one failed"))?;
            }
            let answers = inserter.insert(&batch, rows).await?;
            let _ = report.send(());
            Ok(answers)
        })));
    }

    async fn answer(&mut self) -> Result<Vec<Answer>, Fault> {
        if let Some(oldest) = self.pending.front_mut() {
            let outcome = oldest.await.unwrap_or_else(|error| Err(Fault::outage(error)));
            self.pending.pop_front();
            return outcome;
        }
        let fault = match self.ended.take() {
            Some(fault) => fault,
            None => (&mut self.driver).await.unwrap_or_else(Fault::outage),
        };
        Err(self.ended.insert(fault).clone())
    }

    fn survives_rejection(&self) -> bool {
        self.pending.is_empty()
    }
}
