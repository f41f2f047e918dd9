//! Orders the takeover between connections that use the same client id.
//!
//! A device may reconnect while packets from its last connection are still unread. An immediate takeover would lose or
//! reorder those messages, and would publish a will that a buffered DISCONNECT cancels. So the new connection waits up
//! to 2 s for the old one to process its buffered packets.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedMutexGuard};

/// After this long, the new connection takes over the session without waiting further.
const TAKEOVER_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Default, Clone)]
pub struct Takeovers(Arc<Mutex<HashMap<String, Arc<Waiting>>>>);

#[derive(Default)]
struct Waiting {
    /// The mutex is fair, so connections get their turn in order of arrival.
    turn: Arc<tokio::sync::Mutex<()>>,
    /// The number of connections that hold or wait for the turn.
    present: AtomicUsize,
    arrived: Notify,
}

/// A connection's turn to use a client id. Dropping it lets the next connection take over.
pub struct TakeoverTurn {
    takeovers: Takeovers,
    name: String,
    waiting: Arc<Waiting>,
    turn: Option<OwnedMutexGuard<()>>,
}

impl Takeovers {
    pub async fn take(&self, name: &str) -> TakeoverTurn {
        let mut turn = {
            let mut by_client_id = self.0.lock();
            let waiting = Arc::clone(by_client_id.entry(name.into()).or_default());
            waiting.present.fetch_add(1, SeqCst);
            waiting.arrived.notify_waiters();
            TakeoverTurn { takeovers: self.clone(), name: name.into(), waiting, turn: None }
        };
        turn.turn = tokio::time::timeout(TAKEOVER_TIMEOUT, Arc::clone(&turn.waiting.turn).lock_owned()).await.ok();
        turn
    }
}

impl TakeoverTurn {
    /// Resolves once another connection is waiting to take over. The future does not borrow `self`.
    pub fn contested(&self) -> impl Future<Output = ()> + use<> {
        let (waiting, held) = (Arc::clone(&self.waiting), self.turn.is_some());
        async move {
            loop {
                let arrived = waiting.arrived.notified();
                if held && waiting.present.load(SeqCst) > 1 {
                    return;
                }
                arrived.await;
            }
        }
    }
}

impl Drop for TakeoverTurn {
    fn drop(&mut self) {
        let mut by_client_id = self.takeovers.0.lock();
        if self.waiting.present.fetch_sub(1, SeqCst) == 1 {
            by_client_id.remove(&self.name);
        }
    }
}
