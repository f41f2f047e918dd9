//! What became of the messages that other nodes handed over: the source of both deduplication and receipts.

use std::collections::{BTreeMap, HashMap, HashSet};

use crate::{Id, IdSet, RangeSet};

/// Past this many ranges the run unused for longest is forgotten, from its lowest ids up. That can cost repeats and
/// nothing else.
const MAX_RANGES: usize = 50_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    Held = 0,
    Confirmed = 1,
    Rejected = 2,
}

/// What a store knows of some ids. An id in none of the sets is one that it never had, or has lost.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Standing {
    /// On disk here, and waiting for an uplink.
    pub held: IdSet,
    /// Confirmed by every uplink that wanted it.
    pub confirmed: IdSet,
    /// In the dead letters here, or expired by a route.
    pub rejected: IdSet,
}

#[derive(Default)]
pub struct Ledger {
    runs: HashMap<u64, RunFates>,
    /// Run ids by time of last use.
    recency: BTreeMap<u64, u64>,
    ranges: usize,
    pub changed: HashSet<u64>,
}

#[derive(Default)]
struct RunFates {
    sets: [RangeSet; 3],
    used: u64,
}

impl RunFates {
    fn ranges(&self) -> usize {
        self.sets.iter().map(|set| set.ranges().len()).sum()
    }

    fn forget_lowest_range(&mut self) {
        if let Some(set) = self.sets.iter_mut().filter(|set| !set.is_empty()).min_by_key(|set| set.first()) {
            let lowest = set.ranges().next().unwrap_or_default();
            set.remove(lowest);
        }
    }
}

impl Ledger {
    pub fn fate(&self, id: Id) -> Option<Fate> {
        let sets = self.sets(id.run)?;
        [Fate::Held, Fate::Confirmed, Fate::Rejected].into_iter().find(|fate| sets[*fate as usize].contains(id.counter))
    }

    /// A rejected id counts as unseen: it comes again only because someone retried it.
    pub fn has_seen(&self, id: Id) -> bool {
        matches!(self.fate(id), Some(Fate::Held | Fate::Confirmed))
    }

    /// Indexed by [`Fate`].
    pub fn sets(&self, run: u64) -> Option<&[RangeSet; 3]> {
        self.runs.get(&run).map(|fates| &fates.sets)
    }

    pub fn set(&mut self, id: Id, fate: Option<Fate>) {
        self.change(id.run, |sets| {
            for set in sets.iter_mut() {
                set.remove(id.counter..id.counter.saturating_add(1));
            }
            if let Some(fate) = fate {
                sets[fate as usize].add(id.counter);
            }
        });
    }

    pub fn forget_held(&mut self) {
        for run in self.recency.values().copied().collect::<Vec<u64>>() {
            self.change(run, |sets| sets[Fate::Held as usize] = RangeSet::default());
        }
    }

    pub fn change(&mut self, run: u64, change: impl FnOnce(&mut [RangeSet; 3])) {
        let latest = self.recency.last_key_value().map_or(0, |(used, _)| *used);
        let fates = self.runs.entry(run).or_default();
        self.ranges -= fates.ranges();
        change(&mut fates.sets);
        self.ranges += fates.ranges();
        if fates.used != latest || latest == 0 {
            self.recency.remove(&fates.used);
            fates.used = latest + 1;
            self.recency.insert(fates.used, run);
        }
        self.changed.insert(run);
        while self.ranges.max(self.runs.len()) > MAX_RANGES
            && let Some((&used, &oldest)) = self.recency.first_key_value()
        {
            let may_stay = self.runs.len() <= MAX_RANGES;
            if let Some(fates) = self.runs.get_mut(&oldest).filter(|fates| may_stay && fates.ranges() > 1) {
                fates.forget_lowest_range();
                self.ranges -= 1;
            } else {
                self.recency.remove(&used);
                self.ranges -= self.runs.remove(&oldest).map_or(0, |fates| fates.ranges());
            }
            self.changed.insert(oldest);
        }
    }

    pub fn standing(&self, ids: &IdSet) -> Standing {
        let mut standing = Standing::default();
        for (run, counters) in ids.runs() {
            let answers = [&mut standing.held, &mut standing.confirmed, &mut standing.rejected];
            for (answer, set) in answers.into_iter().zip(self.sets(run).into_iter().flatten()) {
                answer.insert(run, counters.intersection(set).ranges());
            }
        }
        standing
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn run_with_too_many_gaps_loses_only_its_oldest_ids() {
        let (mut ledger, id) = (Ledger::default(), |n: usize| Id { run: 7, counter: 2 * n as u64 });
        (0..=MAX_RANGES).for_each(|n| ledger.set(id(n), Some(Fate::Confirmed)));
        assert_eq!([0, 1, MAX_RANGES].map(|n| ledger.has_seen(id(n))), [false, true, true]);
    }
}
