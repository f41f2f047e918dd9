//! Where an uplink's paths meet: their forwarders share one [`Choice`] and one [`Cap`] here.

use std::{sync::Arc, time::Duration};

use parking_lot::{Mutex, MutexGuard};
use tokio::{
    sync::Notify,
    time::{Instant, timeout_at},
};
use waystation_store::{Priorities, Queue};

use super::{Cap, Choice, Rates};

pub struct Junction {
    uplink: String,
    pub cap: Cap,
    choice: Mutex<Choice>,
    /// Whether there is a choice to tell the log of.
    is_logged: bool,
    changed: Notify,
    started: Instant,
}

impl Junction {
    pub fn new(uplink: &str, choice: Choice, rates: Rates, is_logged: bool) -> Arc<Self> {
        let (cap, choice) = (Cap::new(rates), Mutex::new(choice));
        Arc::new(Self {
            uplink: uplink.into(),
            cap,
            choice,
            is_logged,
            changed: Notify::new(),
            started: Instant::now(),
        })
    }

    pub fn choice(&self) -> MutexGuard<'_, Choice> {
        self.choice.lock()
    }

    /// Tells the choice of an event, and wakes the other paths if they may now take something else.
    pub fn tell<T>(&self, event: impl FnOnce(&mut Choice, Duration) -> T) -> T {
        self.change(event).0
    }

    /// Also returns when time alone may change the choice.
    fn change<T>(&self, event: impl FnOnce(&mut Choice, Duration) -> T) -> (T, Option<Instant>) {
        let mut choice = self.choice.lock();
        let allowed =
            |choice: &Choice| (0..choice.paths.len()).map(|at| choice.allowed(at)).collect::<Vec<Priorities>>();
        let (before, used, now) = (allowed(&choice), choice.in_use.as_ref().map(|(at, _)| *at), self.started.elapsed());
        let result = event(&mut choice, now);
        let due = choice.update(now);
        if let Some((at, reason)) = choice.in_use.as_ref().filter(|(at, _)| self.is_logged && used != Some(*at)) {
            tracing::info!("uplink {:?} uses path {:?}: {reason}", self.uplink, choice.paths[*at].name);
        }
        if before != allowed(&choice) {
            self.changed.notify_waiters();
        }
        (result, due.map(|due| self.started + due))
    }

    /// Waits until the queue has something that a path may take.
    pub async fn work_for(&self, at: usize, queue: &Queue) {
        loop {
            let changed = self.changed.notified();
            let (allowed, due) = self.change(|choice, now| {
                choice.update(now);
                choice.allowed(at)
            });
            let changed = async {
                match due {
                    Some(due) => _ = timeout_at(due, changed).await,
                    None => changed.await,
                }
            };
            tokio::select! {
                () = queue.ready_among(allowed) => return,
                () = changed => {}
            }
        }
    }
}
