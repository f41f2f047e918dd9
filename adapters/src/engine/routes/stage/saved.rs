//! Loads the state that stages have saved.

use std::collections::HashMap;

use waystation_store::{Change, Entry, Fields, Id, Priority, QueueKind, QueueName, Store, Target};

use super::{Pairs, Stage, summary};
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

    /// Deletes the state that no stage claimed. An open window holds acknowledged readings, so it is dead-lettered.
    pub fn clear_away(self, store: &Store, node: &str) {
        for ((route, kind), pairs) in self.0 {
            let queue = QueueName::new(QueueKind::Dead, &dead_letter_owner(&route));
            let target = Target {
                note: "its route was removed before its window closed".into(),
                ..Target::new(queue, Priority::Normal)
            };
            let entry = |(key, value): (String, Vec<u8>)| {
                let changes = vec![Change::Delete { key: (prefix(&route, &kind) + &key).into() }];
                let blank = Fields {
                    id: Id::of_foreign(node, &key),
                    time: jiff::Timestamp::now().as_millisecond(),
                    ..Fields::default()
                };
                match summary::of_saved(&value, &blank).zip(summary::number(&key)).filter(|_| kind == summary::WORD) {
                    Some((summary, window)) => Entry::new(summary.into(), [target.clone()].into())
                        .with_changes(changes)
                        .closing(window, Vec::new()),
                    None => Entry::changes(changes),
                }
            };
            if kind == summary::WORD {
                tracing::warn!(
                    "route {route:?} has gone, and its open windows are kept; see `waystation dead list route:{route}`"
                );
            }
            // A full store takes them too. If the disk fails they stay where they are, for the next start.
            let _ = store.submit(pairs.into_iter().map(|pair| entry(pair).overdrawing(true)).collect(), drop);
        }
    }
}
