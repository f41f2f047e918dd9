//! A state for each id. The ids of a run that share a state are one set, so the cost does not depend on their number or
//! their order.

use std::collections::{BTreeMap, BTreeSet};

use super::{Mark, PassedOn};
use crate::{
    Id, RangeSet,
    wire::{Malformed, Put, Reader},
};

/// How many [`RangeSet`] pieces of ids without debts are kept. A piece covers at least 64 ids, or any consecutive run.
const MAX_PIECES: usize = 100_000;
/// The same limit for foreign ids, which take one piece each.
const MAX_FOREIGN: usize = 50_000;
/// Foreign ids that may be owed at one time.
const MAX_FOREIGN_OWED: usize = 100_000;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct State {
    /// All records of its last copy were stored, and none has been lost.
    pub is_whole: bool,
    /// Some of it has expired, or was in a summary that did not arrive.
    pub has_failed: bool,
    pub debts: u32,
    /// Dead letters of its last copy, and of those before.
    pub dead: u32,
    pub earlier_dead: u32,
    pub hops: u32,
    pub passed_on: PassedOn,
    pub marks: Vec<Mark>,
}

impl State {
    /// Whether something in the store still refers to it.
    pub fn is_pinned(&self) -> bool {
        self.debts > 0 || self.dead > 0 || self.earlier_dead > 0
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = vec![u8::from(self.is_whole) | u8::from(self.has_failed) << 1];
        [self.debts, self.dead, self.earlier_dead, self.hops].into_iter().for_each(|count| out.varint(count.into()));
        out.varint(self.passed_on.0);
        Mark::encode_all(&self.marks, &mut out);
        out
    }

    pub fn decode(input: &mut Reader<'_>) -> Result<Self, Malformed> {
        let flags = input.byte()?;
        Ok(Self {
            is_whole: flags & 1 != 0,
            has_failed: flags & 2 != 0,
            debts: input.number()?,
            dead: input.number()?,
            earlier_dead: input.number()?,
            hops: input.number()?,
            passed_on: PassedOn(input.varint()?),
            marks: Mark::decode_all(input)?,
        })
    }
}

#[derive(Default)]
pub struct Table {
    runs: foldhash::HashMap<u64, Run>,
    /// One pool for Waystation ids, and one for foreign ids.
    pools: [Pool; 2],
    /// By run: the sender holds no id below this counter, so those ids are forgotten first.
    floors: BTreeMap<u64, u64>,
    /// Runs that differ from the last checkpoint.
    pub changed: BTreeSet<u64>,
}

#[derive(Default)]
struct Run {
    /// No set is empty.
    sets: Vec<(State, RangeSet)>,
    is_foreign: bool,
    /// Its key in its pool's `by_age`, or zero.
    used: u64,
}

#[derive(Default)]
struct Pool {
    /// The runs that have something to forget, by time of last change.
    by_age: BTreeMap<u64, u64>,
    /// How many pieces may be forgotten.
    pieces: usize,
    pinned_runs: usize,
}

impl Run {
    fn forgettable(&self) -> impl Iterator<Item = &RangeSet> {
        self.sets.iter().filter(|(state, _)| !state.is_pinned()).map(|(_, counters)| counters)
    }

    fn costs(&self) -> (usize, usize) {
        let is_pinned = self.sets.iter().any(|(state, _)| state.is_pinned());
        (self.forgettable().map(RangeSet::pieces).sum(), is_pinned.into())
    }

    fn set_of(&mut self, state: State) -> &mut RangeSet {
        let place = self.sets.iter().position(|(known, _)| *known == state).unwrap_or_else(|| {
            self.sets.reserve_exact(1);
            self.sets.push((state, RangeSet::default()));
            self.sets.len() - 1
        });
        &mut self.sets[place].1
    }
}

impl Table {
    pub fn get(&self, id: Id) -> Option<&State> {
        self.states(id.run).iter().find(|(_, counters)| counters.contains(id.counter)).map(|(state, _)| state)
    }

    pub fn states(&self, run: u64) -> &[(State, RangeSet)] {
        self.runs.get(&run).map_or(&[], |run| &run.sets)
    }

    pub fn runs(&self) -> Vec<u64> {
        let mut runs: Vec<u64> = self.runs.keys().copied().collect();
        runs.sort_unstable();
        runs
    }

    pub fn has_room_for(&self, id: Id) -> bool {
        !id.is_foreign() || self.pools[1].pinned_runs < MAX_FOREIGN_OWED
    }

    pub fn set_floor(&mut self, floor: Id) {
        if !floor.is_foreign() && self.runs.contains_key(&floor.run) {
            self.floors.insert(floor.run, floor.counter);
        }
    }

    /// An id that is not known starts from the default.
    pub fn change(&mut self, id: Id, change: impl FnOnce(&mut State)) {
        self.edit(id, |run| {
            let mut state = State::default();
            if let Some((old, counters)) = run.sets.iter_mut().find(|(_, counters)| counters.contains(id.counter)) {
                counters.remove(id.counter..id.counter + 1);
                state = old.clone();
            }
            run.sets.retain(|(_, counters)| !counters.is_empty());
            change(&mut state);
            run.set_of(state).add(id.counter);
        });
        self.trim();
    }

    pub fn change_all(&mut self, mut change: impl FnMut(&mut State)) {
        for run in self.runs() {
            self.edit(Id { run, counter: 0 }, |run| {
                for (mut state, counters) in std::mem::take(&mut run.sets) {
                    change(&mut state);
                    run.set_of(state).merge(&counters);
                }
            });
        }
    }

    /// Takes in a part of a checkpoint.
    pub fn restore(&mut self, run: u64, state: State, counters: &RangeSet) {
        if let Some(counter) = counters.first() {
            self.edit(Id { run, counter }, |run| run.set_of(state).merge(counters));
        }
    }

    /// Edits the run of `id`, and updates its pool's totals.
    fn edit(&mut self, id: Id, edit: impl FnOnce(&mut Run)) {
        let run = self.runs.entry(id.run).or_insert_with(|| Run { is_foreign: id.is_foreign(), ..Run::default() });
        let pool = &mut self.pools[usize::from(run.is_foreign)];
        let before = run.costs();
        edit(run);
        run.sets.retain(|(_, counters)| !counters.is_empty());
        let after = run.costs();
        pool.pieces = pool.pieces - before.0 + after.0;
        pool.pinned_runs = pool.pinned_runs - before.1 + after.1;

        let latest = pool.by_age.last_key_value().map_or(0, |(used, _)| *used);
        if after.0 == 0 {
            pool.by_age.remove(&std::mem::take(&mut run.used));
        } else if run.used == 0 || (run.used != latest && after.0 >= before.0) {
            pool.by_age.remove(&std::mem::replace(&mut run.used, latest + 1));
            pool.by_age.insert(run.used, id.run);
        }
        if run.sets.is_empty() {
            self.runs.remove(&id.run);
            self.floors.remove(&id.run);
        }
        self.changed.insert(id.run);
    }

    /// Forgets ids when over a limit: first those below a floor, then the lowest of the least recently changed run.
    fn trim(&mut self) {
        while self.pools[0].pieces > MAX_PIECES
            && let Some((run, floor)) = self.floors.pop_first()
        {
            self.forget_below(Id { run, counter: floor });
        }
        for (pool, bound) in [MAX_PIECES, MAX_FOREIGN].into_iter().enumerate() {
            while self.pools[pool].pieces > bound
                && let Some(&run) = self.pools[pool].by_age.values().next()
                && let Some(counter) = self.runs[&run].forgettable().filter_map(RangeSet::end_of_first_piece).min()
            {
                self.forget_below(Id { run, counter });
            }
        }
    }

    fn forget_below(&mut self, end: Id) {
        self.edit(end, |run| {
            let sets = run.sets.iter_mut().filter(|(state, _)| !state.is_pinned());
            sets.for_each(|(_, counters)| _ = counters.remove(0..end.counter));
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each in a piece of its own.
    fn scattered(run: u64, n: usize) -> Id {
        Id { run, counter: 128 * n as u64 }
    }

    fn settle(table: &mut Table, id: Id) {
        table.change(id, |state| state.is_whole = true);
    }

    #[test]
    fn lowest_settled_ids_are_forgotten_and_none_that_is_owed() {
        let mut table = Table::default();
        table.change(scattered(7, 0), |state| state.debts = 1);
        (1..=MAX_PIECES + 1).for_each(|n| settle(&mut table, scattered(7, n)));
        assert_eq!([0, 1, 2].map(|n| table.get(scattered(7, n)).is_some()), [true, false, true]);
    }

    #[test]
    fn ids_below_a_senders_floor_are_forgotten_before_older_ones() {
        let mut table = Table::default();
        settle(&mut table, scattered(1, 0));
        (0..10).for_each(|n| settle(&mut table, scattered(2, n)));
        table.set_floor(scattered(2, 5));
        (0..MAX_PIECES - 10).for_each(|n| settle(&mut table, scattered(3, n)));
        assert_eq!(
            [(1, 0), (2, 4), (2, 5)].map(|(run, n)| table.get(scattered(run, n)).is_some()),
            [true, false, true]
        );
    }

    #[test]
    fn foreign_ids_push_out_only_each_other_and_only_so_many_may_be_owed() {
        let foreign = |n: usize| Id { run: n as u64 + 100, counter: 1 << 60 };
        let mut table = Table::default();
        settle(&mut table, scattered(7, 0));
        (0..=MAX_FOREIGN).for_each(|n| settle(&mut table, foreign(n)));
        assert_eq!([scattered(7, 0), foreign(0), foreign(1)].map(|id| table.get(id).is_some()), [true, false, true]);
        (0..MAX_FOREIGN_OWED).for_each(|n| table.change(foreign(n), |state| state.debts = 1));
        assert!(!table.has_room_for(foreign(MAX_FOREIGN_OWED)) && table.has_room_for(scattered(8, 0)));
    }
}
