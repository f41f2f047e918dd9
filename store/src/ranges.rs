//! A set of integers kept as ranges, so that a million consecutive messages cost sixteen bytes.

use std::{collections::VecDeque, ops::Range};

use crate::wire::{Malformed, Put, Reader};

/// Sorted half-open ranges that neither overlap nor touch. Work at either end is O(1).
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct RangeSet {
    ranges: VecDeque<Range<u64>>,
    len: u64,
}

impl RangeSet {
    /// How many integers it holds.
    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn first(&self) -> Option<u64> {
        self.ranges.front().map(|range| range.start)
    }

    /// The smallest range that covers the set.
    pub fn hull(&self) -> Option<Range<u64>> {
        Some(self.first()?..self.ranges.back()?.end)
    }

    pub fn ranges(&self) -> impl ExactSizeIterator<Item = Range<u64>> + '_ {
        self.ranges.iter().cloned()
    }

    pub fn contains(&self, value: u64) -> bool {
        self.within(value..value.saturating_add(1)).next().is_some()
    }

    /// The parts of the set that lie inside `bounds`.
    pub fn within(&self, bounds: Range<u64>) -> impl Iterator<Item = Range<u64>> + '_ {
        let from = self.ranges.partition_point(|range| range.end <= bounds.start);
        self.ranges
            .range(from..)
            .map(move |range| range.start.max(bounds.start)..range.end.min(bounds.end))
            .take_while(|range| !range.is_empty())
    }

    pub fn count_within(&self, bounds: Range<u64>) -> u64 {
        self.within(bounds).map(|range| range.end - range.start).sum()
    }

    /// Costs what `self` has in ranges, so call it on the smaller set.
    pub fn intersection(&self, other: &Self) -> Self {
        self.ranges().flat_map(|range| other.within(range)).collect()
    }

    pub fn add(&mut self, value: u64) {
        self.insert(value..value.saturating_add(1));
    }

    pub fn insert(&mut self, mut new: Range<u64>) {
        if new.is_empty() {
            return;
        }
        if let Some(last) = self.ranges.back_mut().filter(|last| last.end == new.start) {
            self.len += new.end - new.start;
            last.end = new.end;
            return;
        }
        let from = self.ranges.partition_point(|range| range.end < new.start);
        let to = self.ranges.partition_point(|range| range.start <= new.end);
        for old in self.ranges.drain(from..to) {
            self.len -= old.end - old.start;
            new = new.start.min(old.start)..new.end.max(old.end);
        }
        self.len += new.end - new.start;
        if self.ranges.capacity() == 0 {
            self.ranges.reserve_exact(1);
        }
        self.ranges.insert(from, new);
    }

    /// Returns how many integers went.
    pub fn remove(&mut self, gone: Range<u64>) -> u64 {
        let from = self.ranges.partition_point(|range| range.end <= gone.start);
        let to = self.ranges.partition_point(|range| range.start < gone.end);
        if gone.is_empty() || from >= to {
            return 0;
        }
        let removed = self.count_within(gone.clone());
        let kept = [gone.end..self.ranges[to - 1].end, self.ranges[from].start..gone.start];
        self.ranges.drain(from..to);
        for part in kept.into_iter().filter(|part| !part.is_empty()) {
            self.ranges.insert(from, part);
        }
        self.len -= removed;
        removed
    }

    /// Returns how many integers went.
    pub fn subtract(&mut self, other: &Self) -> u64 {
        other.ranges().map(|range| self.remove(range)).sum()
    }

    /// A count, then for each range its distance from the one before and its length.
    pub fn encode(&self, out: &mut Vec<u8>) {
        out.varint(self.ranges.len() as u64);
        let mut at = 0;
        for range in &self.ranges {
            out.varint(range.start - at);
            out.varint(range.end - range.start);
            at = range.end;
        }
    }

    pub fn decode(input: &mut Reader<'_>) -> Result<Self, Malformed> {
        let (mut set, mut at) = (Self::default(), 0u64);
        for _ in 0..input.varint()? {
            let start = at.checked_add(input.varint()?).ok_or(Malformed)?;
            at = start.checked_add(input.varint()?).ok_or(Malformed)?;
            set.insert(start..at);
        }
        Ok(set)
    }
}

impl Extend<Range<u64>> for RangeSet {
    fn extend<I: IntoIterator<Item = Range<u64>>>(&mut self, ranges: I) {
        ranges.into_iter().for_each(|range| self.insert(range));
    }
}

impl FromIterator<Range<u64>> for RangeSet {
    fn from_iter<I: IntoIterator<Item = Range<u64>>>(ranges: I) -> Self {
        let mut set = Self::default();
        set.extend(ranges);
        set
    }
}

impl FromIterator<u64> for RangeSet {
    fn from_iter<I: IntoIterator<Item = u64>>(values: I) -> Self {
        values.into_iter().map(|value| value..value.saturating_add(1)).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn behaves_like_a_plain_set(steps in prop::collection::vec((any::<bool>(), 0..60u64, 0..9u64), 0..60)) {
            let (mut set, mut model) = (RangeSet::default(), BTreeSet::new());
            for (insert, start, len) in steps {
                let range = start..start + len;
                if insert {
                    set.insert(range.clone());
                    model.extend(range);
                } else {
                    let gone = range.clone().filter(|value| model.remove(value)).count();
                    prop_assert_eq!(set.remove(range), gone as u64);
                }
                prop_assert_eq!(set.len(), model.len() as u64);
                prop_assert!(set.ranges().flatten().eq(model.iter().copied()));
                prop_assert!(set.ranges().zip(set.ranges().skip(1)).all(|(a, b)| a.end < b.start));
            }
            let mut bytes = Vec::new();
            set.encode(&mut bytes);
            prop_assert_eq!(RangeSet::decode(&mut Reader(&bytes)), Ok(set));
        }
    }
}
