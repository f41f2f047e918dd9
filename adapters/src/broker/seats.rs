//! Connections under one client id take turns.
//!
//! A device may reconnect while what it sent on its last connection is still unread. Taking the session at once
//! would lose those messages, or put them behind newer ones, and would publish a will that a DISCONNECT among
//! them calls off. So the newcomer asks for the seat, and its holder first finishes what has arrived.

use std::{collections::HashMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::sync::{OwnedMutexGuard, watch};

/// After this the newcomer takes the session without the seat.
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Default, Clone)]
pub struct Seats(Arc<Mutex<HashMap<String, Arc<Bench>>>>);

#[derive(Default)]
struct Bench {
    /// It is fair, so connections get it in the order in which they asked.
    turn: Arc<tokio::sync::Mutex<()>>,
    /// The holder, and those who wait.
    present: watch::Sender<usize>,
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
            bench.present.send_modify(|present| *present += 1);
            Seat { seats: self.clone(), name: name.into(), bench, turn: None }
        };
        seat.turn = tokio::time::timeout(PATIENCE, Arc::clone(&seat.bench.turn).lock_owned()).await.ok();
        seat
    }
}

impl Seat {
    /// Resolves once another connection waits for it. It borrows nothing.
    pub fn contested(&self) -> impl Future<Output = ()> + use<> {
        let (mut present, held) = (self.bench.present.subscribe(), self.turn.is_some());
        async move {
            if present.wait_for(|present| held && *present > 1).await.is_err() {
                std::future::pending().await
            }
        }
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let mut benches = self.seats.0.lock();
        self.bench.present.send_modify(|present| *present -= 1);
        if *self.bench.present.borrow() == 0 {
            benches.remove(&self.name);
        }
    }
}
