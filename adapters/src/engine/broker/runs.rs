//! The ids of this gateway's past runs, used to recognise its own messages when they come back after a restart.

use waystation_store::{Change, Entry, Id, Run, Store};

const KEY: &[u8] = b"runs";
/// A message from before this many starts is routed like another gateway's.
const MAX_RUNS: usize = 256;

/// Their bases, newest first.
pub(super) struct OwnRuns(Vec<u64>);

impl OwnRuns {
    /// The list is on disk before any message of `run` is.
    pub fn join(store: &Store, run: &Run) -> Self {
        let saved = store.table(KEY).into_iter().find(|(key, _)| key == KEY).unwrap_or_default().1;
        let earlier = saved.as_chunks().0.iter().copied().map(u64::from_be_bytes);
        let bases: Vec<u64> = std::iter::once(run.base()).chain(earlier).take(MAX_RUNS).collect();
        let value = bases.iter().flat_map(|base| base.to_be_bytes()).collect();
        // A store that cannot write this takes no message either.
        let _ =
            store.submit(vec![Entry::changes(vec![Change::Put { key: KEY.into(), value }]).overdrawing(true)], drop);
        Self(bases)
    }

    pub fn issued(&self, id: Id) -> bool {
        self.0.iter().any(|base| Run::series_of(*base, id).is_some())
    }

    /// Whether the id belongs to one of our own messages that was routed to no uplink.
    pub fn kept_local(&self, id: Id) -> bool {
        self.0.iter().any(|base| Run::series_of(*base, id) == Some(0))
    }
}
