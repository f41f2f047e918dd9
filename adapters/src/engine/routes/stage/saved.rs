//! Loads the state that stages have saved.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;
use waystation_store::{Change, Entry, Fields, Id, Outcome, Priority, QueueKind, QueueName, Store, Target};

use super::{
    Clearing, Pairs, Stage, alarm, encode_message, summary, thinning,
    watch::{Shown, Watch},
};
use crate::engine::routes::dead_letter_owner;

const PREFIX: &str = "route/";

pub fn prefix(route: &str, kind: &str) -> String {
    format!("{PREFIX}{route}/{kind}/")
}

/// By route and kind of stage.
pub struct Saved(HashMap<(String, String), Pairs>);

impl Saved {
    pub fn read(store: &Store) -> Self {
        let mut saved = Self(HashMap::new());
        for (key, value) in store.table(PREFIX.as_bytes()) {
            if let [_, route, kind, key] = String::from_utf8_lossy(&key).splitn(4, '/').collect::<Vec<&str>>()[..] {
                saved.0.entry((route.into(), kind.into())).or_default().push((key.into(), value));
            }
        }
        saved
    }

    pub fn take(&mut self, stage: &Stage) -> Pairs {
        let mut parts = stage.state.prefix.split('/').skip(1).map(String::from);
        parts.next().zip(parts.next()).and_then(|owner| self.0.remove(&owner)).unwrap_or_default()
    }

    /// Deletes the state that no stage claimed. An open window holds acknowledged readings, so it is dead-lettered. A
    /// raised alarm is returned, and stays saved until it is cleared. If it does not say where to, that is `uplinks`.
    pub fn clear_away(self, store: &Store, node: &str, uplinks: &[String]) -> (Vec<Leftover>, Sweeping) {
        let (mut leftovers, sweeping) = (Vec::new(), Sweeping { store: store.clone(), waiting: Arc::default() });
        for ((route, kind), pairs) in self.0 {
            let queue = QueueName::new(QueueKind::Dead, &dead_letter_owner(&route));
            let note = "its route was removed before its window closed".into();
            let (target, mut entries, mut dead) =
                (Target { note, ..Target::new(queue, Priority::Normal) }, Vec::new(), 0);
            for (key, value) in pairs {
                let (whole_key, time) = (prefix(&route, &kind) + &key, jiff::Timestamp::now().as_millisecond());
                let blank = Fields { id: Id::of_foreign(node, &key), origin: node.into(), time, ..Fields::default() };
                let window = match kind.as_str() {
                    summary::WORD => summary::number(&key).map(|window| (window, summary::of_saved(&value, &blank))),
                    thinning::WORD => thinning::of_saved(&value),
                    _ => {
                        if let Some(clearing) = clearing(&route, Watch::read(&key, &value), &blank, uplinks) {
                            leftovers.push(Leftover { key: whole_key, clearing });
                            continue;
                        }
                        None
                    }
                };
                let changes = vec![Change::Delete { key: whole_key.into() }];
                entries.push(match window {
                    Some((window, Some(message))) => {
                        dead += 1;
                        Entry::new(message.into(), [target.clone()].into())
                            .with_changes(changes)
                            .closing(window, Vec::new())
                    }
                    Some((window, None)) => Entry::changes(changes).closing(window, Vec::new()),
                    None => Entry::changes(changes),
                });
            }
            if dead > 0 {
                tracing::warn!(
                    "route {route:?} has gone, and its open windows are kept; see `waystation dead list route:{route}`"
                );
            }
            sweeping.waiting.lock().extend(entries.into_iter().map(|entry| entry.overdrawing(true)));
        }
        sweeping.submit();
        (leftovers, sweeping)
    }
}

/// The entries that delete removed routes' state. Those that the store refuses wait for another try.
pub struct Sweeping {
    store: Store,
    waiting: Arc<Mutex<Vec<Entry>>>,
}

impl Sweeping {
    pub fn is_done(&self) -> bool {
        self.waiting.lock().is_empty()
    }

    pub fn submit(&self) {
        let (entries, waiting) = (std::mem::take(&mut *self.waiting.lock()), Arc::clone(&self.waiting));
        if !entries.is_empty() {
            let _ = self.store.submit(entries, move |report| {
                let refused = report
                    .entries
                    .into_iter()
                    .zip(report.outcomes)
                    .filter(|(_, outcome)| matches!(outcome, Outcome::Refused(_)));
                waiting.lock().extend(refused.map(|(entry, _)| entry));
            });
        }
    }
}

/// A raised alarm whose route has gone.
#[derive(Clone)]
pub struct Leftover {
    pub key: String,
    pub clearing: Clearing,
}

fn clearing(route: &str, watch: Watch, blank: &Fields, uplinks: &[String]) -> Option<Clearing> {
    let by_default = || {
        let mut message = alarm::ending(route, &watch, &watch.about(blank));
        message.topic = format!("alarms/{route}/{}", watch.topic).into();
        Clearing {
            message: encode_message(&message),
            uplinks: uplinks.into(),
            priority: Priority::High as u8,
            publishes: false,
        }
    };
    (watch.shown() != Shown::Clear).then(|| watch.clearing.clone().unwrap_or_else(by_default))
}
