//! Orders the takeover between connections that use the same client id.
//!
//! A device may reconnect while packets from its last connection are still unread. An immediate takeover would lose or
//! reorder those messages, and would publish a will that a buffered DISCONNECT cancels. So the new connection waits up
//! to 2 s for the old one to process its buffered packets.

use std::{collections::HashMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::sync::OwnedMutexGuard;

use super::{Attachment, Broker, session::Session};

/// After this long, the new connection takes over the session without waiting further.
const TAKEOVER_TIMEOUT: Duration = Duration::from_secs(2);

/// What a new connection does about the one that holds a session.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Takeover {
    #[default]
    AtOnce,
    /// It asks, and waits.
    OnRequest,
    Requested,
}

/// The client ids under which connections are logging in. The mutex is fair, so they get their turns in order.
#[derive(Default)]
pub struct Takeovers(Mutex<HashMap<String, Arc<tokio::sync::Mutex<()>>>>);

/// A connection's turn to log in under a client id. Dropping it lets the next one go on.
pub struct TakeoverTurn<'a> {
    takeovers: &'a Takeovers,
    name: &'a str,
    /// `None` once it is dropped.
    queue: Option<Arc<tokio::sync::Mutex<()>>>,
    turn: Option<OwnedMutexGuard<()>>,
}

impl Broker {
    /// Waits for earlier logins under this client id, and for the connection that holds its session to let go.
    pub(crate) async fn await_turn<'a>(&'a self, name: &'a str) -> TakeoverTurn<'a> {
        let queue = Arc::clone(self.takeovers.0.lock().entry(name.into()).or_default());
        let mut own = TakeoverTurn { takeovers: &self.takeovers, name, queue: Some(Arc::clone(&queue)), turn: None };
        let wait = async {
            own.turn = Some(queue.lock_owned().await);
            let session = self.sessions.lock().get(name);
            if let Some(session) = session {
                session.request_takeover().await;
            }
        };
        let _ = tokio::time::timeout(TAKEOVER_TIMEOUT, wait).await;
        own
    }
}

impl Session {
    async fn request_takeover(&self) {
        let changed = &self.subscriber.changed;
        {
            let mut state = self.state.lock();
            if state.takeover == Takeover::AtOnce {
                return;
            }
            state.takeover = Takeover::Requested;
        }
        changed.notify_waiters();
        loop {
            let change = changed.notified();
            if self.state.lock().takeover != Takeover::Requested {
                return;
            }
            change.await;
        }
    }
}

impl TakeoverTurn<'_> {
    /// Ends the turn. Later connections ask `attachment` before they take its session over.
    pub fn finish(self, attachment: &Attachment) {
        attachment.state().into_iter().for_each(|mut state| state.takeover = Takeover::OnRequest);
    }
}

impl Attachment {
    /// Whether another connection has taken the session over, or is waiting to.
    pub(crate) fn is_contested(&self) -> bool {
        self.state().is_none_or(|state| state.takeover == Takeover::Requested)
    }
}

impl Drop for TakeoverTurn<'_> {
    fn drop(&mut self) {
        let mut queues = self.takeovers.0.lock();
        (self.turn, self.queue) = (None, None);
        if queues.get(self.name).is_some_and(|queue| Arc::strong_count(queue) == 1) {
            queues.remove(self.name);
        }
    }
}
