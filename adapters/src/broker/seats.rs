//! Connections under one client id take turns.
//!
//! A device may reconnect while what it sent on its last connection is still unread. Taking the session at once
//! would lose those messages, or put them behind newer ones, and would publish a will that a DISCONNECT among
//! them calls off. So the newcomer asks for the seat, and its holder first finishes what has arrived.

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

/// After this the newcomer takes the session without the seat.
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Default, Clone)]
pub struct Seats(Arc<Mutex<HashMap<String, Arc<Bench>>>>);

#[derive(Default)]
struct Bench {
    /// It is fair, so connections get it in the order in which they asked.
    turn: Arc<tokio::sync::Mutex<()>>,
    /// The holder, and those who wait.
    present: AtomicUsize,
    arrived: Notify,
}

/// Dropping it gives the seat to the next.
pub struct Seat {
    seats: Seats,
    name: String,
    bench: Arc<Bench>,
    turn: Option<OwnedMutexGuard<()>>,
}

impl Seats {
    pub async fn take(&self, name: &str) -> Seat {
        let mut seat = {
            let mut benches = self.0.lock();
            let bench = Arc::clone(benches.entry(name.into()).or_default());
            bench.present.fetch_add(1, SeqCst);
            bench.arrived.notify_waiters();
            Seat { seats: self.clone(), name: name.into(), bench, turn: None }
        };
        seat.turn = tokio::time::timeout(PATIENCE, Arc::clone(&seat.bench.turn).lock_owned()).await.ok();
        seat
    }
}

impl Seat {
    /// Resolves once another connection waits for it. It borrows nothing.
    pub fn contested(&self) -> impl Future<Output = ()> + use<> {
        let (bench, held) = (Arc::clone(&self.bench), self.turn.is_some());
        async move {
            loop {
                let arrived = bench.arrived.notified();
                if held && bench.present.load(SeqCst) > 1 {
                    return;
                }
                arrived.await;
            }
        }
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let mut benches = self.seats.0.lock();
        if self.bench.present.fetch_sub(1, SeqCst) == 1 {
            benches.remove(&self.name);
        }
    }
}
