//! Message ids: a random run id, new at each start, and a counter.

use std::{
    collections::BTreeMap,
    fmt,
    str::FromStr,
    sync::atomic::{AtomicU64, Ordering},
};

use ring::digest::{Context, SHA256};

use crate::{
    RangeSet,
    wire::{Malformed, Put, Reader},
};

/// Written as sixteen hex digits, a dash and the counter: `9f3c2a7e51d04b68-42`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Id {
    pub run: u64,
    pub counter: u64,
}

impl Id {
    /// Stands in for an id that other software chose, which is unique only within its source.
    pub fn of_foreign(source: &str, id: &str) -> Self {
        let mut hash = Context::new(&SHA256);
        hash.update(&(source.len() as u64).to_be_bytes());
        hash.update(source.as_bytes());
        hash.update(id.as_bytes());
        let digest = hash.finish();
        let mut words = Reader(digest.as_ref());
        Self { run: words.fixed().unwrap_or_default(), counter: words.fixed().unwrap_or_default() >> 1 }
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}-{}", self.run, self.counter)
    }
}

impl FromStr for Id {
    type Err = Malformed;

    /// Takes only the exact form that `Display` writes, so that an id's text never changes on its way.
    fn from_str(text: &str) -> Result<Self, Malformed> {
        let (run, counter) = text.split_once('-').ok_or(Malformed)?;
        let run = u64::from_str_radix(run, 16).map_err(|_| Malformed)?;
        let id = Self { run, counter: counter.parse().map_err(|_| Malformed)? };
        if id.counter < u64::MAX && id.to_string() == text { Ok(id) } else { Err(Malformed) }
    }
}

/// The source of this process's ids.
///
/// Messages that travel differently (other uplinks, another priority) draw from different series, each
/// with a run id of its own. The ids that any one peer sees are then consecutive, and a few ranges name them.
#[derive(Debug)]
pub struct Run {
    base: u64,
    counters: [AtomicU64; 256],
}

impl Run {
    /// `base` must be random: it is all that keeps cloned SD cards apart.
    pub fn new(base: u64) -> Self {
        Self { base, counters: [const { AtomicU64::new(1) }; 256] }
    }

    pub fn next(&self, series: u8) -> Id {
        let counter = self.counters[usize::from(series)].fetch_add(1, Ordering::Relaxed);
        Id { run: self.base.wrapping_add(series.into()), counter }
    }

    /// A number that differs from start to start, for telling processes apart.
    pub fn tag(&self) -> u32 {
        (self.base >> 32) as u32
    }

    /// Whether this process gave out the id, which makes the message's monotonic offset meaningful.
    pub fn issued(&self, id: Id) -> bool {
        id.run.wrapping_sub(self.base) < self.counters.len() as u64
    }
}

/// A set of ids, as counter ranges per run.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct IdSet(BTreeMap<u64, RangeSet>);

impl IdSet {
    pub fn len(&self) -> u64 {
        self.0.values().fold(0, |sum, counters| sum.saturating_add(counters.len()))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn contains(&self, id: Id) -> bool {
        self.0.get(&id.run).is_some_and(|counters| counters.contains(id.counter))
    }

    pub fn runs(&self) -> impl Iterator<Item = (u64, &RangeSet)> {
        self.0.iter().map(|(run, counters)| (*run, counters))
    }

    pub fn add(&mut self, id: Id) {
        self.insert(id.run, std::iter::once(id.counter..id.counter.saturating_add(1)));
    }

    pub fn insert(&mut self, run: u64, counters: impl IntoIterator<Item = std::ops::Range<u64>>) {
        for range in counters.into_iter().filter(|range| !range.is_empty()) {
            self.0.entry(run).or_default().insert(range);
        }
    }

    pub fn merge(&mut self, other: &Self) {
        other.runs().for_each(|(run, counters)| self.insert(run, counters.ranges()));
    }

    pub fn subtract(&mut self, other: &Self) {
        for (run, counters) in other.runs() {
            if let Some(ours) = self.0.get_mut(&run) {
                ours.subtract(counters);
                if ours.is_empty() {
                    self.0.remove(&run);
                }
            }
        }
    }

    /// Costs what `self` has in ranges, so call it on the smaller set.
    pub fn intersection(&self, other: &Self) -> Self {
        let mut both = Self::default();
        for (run, ours) in self.runs() {
            if let Some(theirs) = other.0.get(&run) {
                both.insert(run, ours.intersection(theirs).ranges());
            }
        }
        both
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.varint(self.0.len() as u64);
        for (run, counters) in self.runs() {
            out.fixed(run);
            counters.encode(out);
        }
    }

    pub fn decode(input: &mut Reader<'_>) -> Result<Self, Malformed> {
        let mut set = Self::default();
        for _ in 0..input.varint()? {
            set.insert(input.fixed()?, RangeSet::decode(input)?.ranges());
        }
        Ok(set)
    }
}

impl FromIterator<Id> for IdSet {
    fn from_iter<I: IntoIterator<Item = Id>>(ids: I) -> Self {
        let mut set = Self::default();
        ids.into_iter().for_each(|id| set.add(id));
        set
    }
}
