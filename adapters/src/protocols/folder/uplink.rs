use std::{io, sync::Arc};

use async_trait::async_trait;
use tokio::{sync::Mutex, task::spawn_blocking};
use waystation_store::Message;

use super::files::{Folder, outage};
use crate::api::uplink::{Fault, Link, Outbox, Ticket, Uplink, UplinkContext, Window};

/// Each file takes a sync of its own, and a batch must end well within the time-out on an SD card.
const BATCH: usize = 32;

#[derive(Clone)]
pub struct FolderUplink {
    pub folder: Arc<Folder>,
    /// A write cannot be cancelled, so one that has timed out must end before the next begins.
    pub turn: Arc<Mutex<()>>,
}

#[async_trait]
impl Uplink for FolderUplink {
    fn window(&self) -> Window {
        Window { batch: BATCH, batches: 1 }
    }

    async fn connect(&self, _: &UplinkContext) -> Result<Box<dyn Link>, Fault> {
        self.on_disk(|folder| folder.open().map(drop)).await?;
        let uplink = self.clone();
        Ok(Outbox::spawn(|outbox| async move {
            loop {
                let (tickets, batch): (Vec<Ticket>, Vec<Message>) = outbox.next(BATCH).await.into_iter().unzip();
                match uplink.on_disk(move |folder| folder.write_all(&batch)).await {
                    Ok(answers) => {
                        tickets.into_iter().zip(answers).for_each(|(ticket, answer)| outbox.answer(ticket, answer));
                    }
                    Err(fault) => return fault,
                }
            }
        }))
    }
}

impl FolderUplink {
    async fn on_disk<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Folder) -> io::Result<T> + Send + 'static,
    ) -> Result<T, Fault> {
        let turn = Arc::clone(&self.turn).lock_owned().await;
        let folder = Arc::clone(&self.folder);
        let done = spawn_blocking(move || {
            let _turn = turn;
            work(&folder)
        });
        let result = done.await.unwrap_or_else(|error| Err(error.into()));
        result.map_err(|error| Fault::Outage(outage(&self.folder.root, &error)))
    }
}
