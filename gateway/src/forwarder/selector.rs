//! The state that an uplink's paths share: one [`Choice`] and one [`Cap`].

use std::{sync::Arc, time::Duration};

use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use tokio::{sync::Notify, time::timeout};
use waystation_adapters::api::handover::PathState;
use waystation_store::{Offer, Priorities, Queue, QueueKind, Store};

use super::{Cap, Choice};
use crate::config::{Carrier, UplinkConfig};

pub struct PathSelector {
    pub cap: Cap,
    store: Store,
    queue: Queue,
    state: Mutex<State>,
    changed: Notify,
    /// The store's uptime when this selector was created. Times given to the [`Choice`] are relative to it.
    started: Duration,
}

struct State {
    choice: Choice,
    /// The path that was last in use.
    used: Option<usize>,
}

impl PathSelector {
    pub fn new(store: &Store, uplink: &UplinkConfig) -> Arc<Self> {
        let paths = uplink.paths.iter().map(|path| (path.name.clone().unwrap_or_default(), path.least));
        let handover = uplink.paths.iter().position(|path| matches!(path.carrier, Carrier::Handover(_)));
        let choice = Choice::new(uplink.select, uplink.probe_every, paths).with_handover(handover);
        Arc::new(Self {
            cap: Cap::new(uplink.rates),
            store: store.clone(),
            queue: store.queue(QueueKind::Uplink, &uplink.name),
            state: Mutex::new(State { choice, used: None }),
            changed: Notify::new(),
            started: store.uptime(),
        })
    }

    pub fn choice(&self) -> MappedMutexGuard<'_, Choice> {
        MutexGuard::map(self.state.lock(), |state| &mut state.choice)
    }

    /// Applies an event to the [`Choice`], and wakes the waiting paths if what they may take has changed.
    pub fn tell<T>(&self, event: impl FnOnce(&mut Choice, Duration) -> T) -> T {
        self.change(event).0
    }

    /// Like [`Self::tell`], for the handover, which is path `at`. Returns the priorities that the handover may take.
    pub fn tell_of_handover(&self, at: usize, state: PathState) -> Priorities {
        self.tell(|choice, now| {
            choice.handover_is(state);
            choice.update(now);
            choice.allowed(at)
        })
    }

    /// Applies an event. Also returns how soon the choice may change without any further event.
    fn change<T>(&self, event: impl FnOnce(&mut Choice, Duration) -> T) -> (T, Option<Duration>) {
        let State { choice, used } = &mut *self.state.lock();
        let offers = |choice: &Choice| (0..choice.paths.len()).map(|at| choice.offer(at)).collect::<Vec<Offer>>();
        let (before, now) = (offers(choice), self.store.uptime() - self.started);
        let result = event(choice, now);
        let due = choice.update(now);
        if let Some((at, reason)) = choice.in_use.as_ref().filter(|(at, _)| used.replace(*at) != Some(*at)) {
            self.queue.path_changed();
            if choice.paths.len() > 1 {
                tracing::info!(
                    "uplink {:?} uses path {:?}: {reason}",
                    self.queue.name().owner(),
                    choice.paths[*at].name
                );
            }
        }
        if before != offers(choice) {
            self.changed.notify_waiters();
        }
        (result, due.map(|due| due - now))
    }

    /// Waits until the queue has something that a path may take.
    pub async fn work_for(&self, at: usize) {
        loop {
            let changed = self.changed.notified();
            let (offer, due) = self.change(|choice, now| {
                choice.update(now);
                choice.offer(at)
            });
            let changed = async {
                match due {
                    Some(due) => _ = timeout(due, changed).await,
                    None => changed.await,
                }
            };
            tokio::select! {
                () = self.queue.offers(offer) => return,
                () = changed => {}
            }
        }
    }
}
