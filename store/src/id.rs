//! Message ids: a random run id, new at each start, and a counter.

use std::{
    collections::BTreeMap,
    fmt,
    str::FromStr,
    sync::atomic::{AtomicU64, Ordering},
};

use ring::digest::{Context, SHA256};

use crate::{
    Fields, RangeSet,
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

    /// The id of what `maker` makes of this message. Every gateway derives the same id, so it can be deduplicated too.
    pub fn derived(self, maker: &str) -> Self {
        Self { run: Self::of_foreign(maker, &self.run.to_string()).run, counter: self.counter }
    }

    /// No run's counter reaches 2^48, and all but one hash in 32,768 exceed it.
    pub(crate) fn is_foreign(self) -> bool {
        self.counter >= 1 << 48
    }

    pub(crate) fn encode(self, out: &mut Vec<u8>) {
        out.fixed(self.run);
        out.varint(self.counter);
    }

    pub(crate) fn decode(input: &mut Reader<'_>) -> Result<Self, Malformed> {
        Ok(Self { run: input.fixed()?, counter: input.varint()? })
    }
}

/// What a foreign id is unique within.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    Source,
    /// It came with no source.
    Topic,
}

/// An id as a peer has written it. Every protocol reads ids through this.
#[derive(Debug, Clone, Copy)]
pub struct Claim<'a> {
    pub id: &'a str,
    pub source: Option<&'a str>,
    pub topic: &'a str,
    /// The peer may pass on ids of our own form.
    pub is_trusted: bool,
    /// The scope that a gateway stated for the id: see [`Scope::to_state`].
    pub scope: Option<Scope>,
}

impl Claim<'_> {
    /// The id, and whether it is a foreign one, whose text must be kept beside it.
    pub fn read(self) -> (Id, bool) {
        let stated = self.scope.filter(|_| self.is_trusted);
        match (self.id.parse(), self.source) {
            (Ok(id), _) if self.is_trusted && stated.is_none() => (id, false),
            (_, Some(source)) if stated != Some(Scope::Topic) => (Id::of_foreign(source, self.id), true),
            _ => (Id::of_foreign(&format!("\n{}", self.topic), self.id), true),
        }
    }
}

impl Scope {
    pub fn name(self) -> &'static str {
        ["source", "topic"][self as usize]
    }

    pub fn from_name(name: &str) -> Option<Self> {
        [Self::Source, Self::Topic].into_iter().find(|scope| scope.name() == name)
    }

    /// The scope to send with a foreign id that the next gateway would otherwise misread, because the id looks like one
    /// of ours or the message's origin is not the id's source.
    pub fn to_state(message: &Fields) -> Option<Self> {
        let text = message.hints.foreign_id.as_ref()?;
        if message.id != Id::of_foreign(&message.origin, text) {
            return Some(Self::Topic);
        }
        text.parse::<Id>().is_ok().then_some(Self::Source)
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
    /// `base` must be random: nothing else distinguishes the ids of gateways with cloned SD cards.
    pub fn new(base: u64) -> Self {
        Self { base, counters: [const { AtomicU64::new(1) }; 256] }
    }

    pub fn next(&self, series: u8) -> Id {
        self.reserve(series, 1)
    }

    /// The first of `count` consecutive ids.
    #[doc(hidden)]
    pub fn reserve(&self, series: u8, count: u64) -> Id {
        let counter = self.counters[usize::from(series)].fetch_add(count, Ordering::Relaxed);
        Id { run: self.base.wrapping_add(series.into()), counter }
    }

    /// A number that differs from start to start, for telling processes apart.
    pub fn tag(&self) -> u32 {
        (self.base >> 32) as u32
    }

    pub fn base(&self) -> u64 {
        self.base
    }

    /// The series that `id` is from, if the run with this `base` gave it out.
    pub fn series_of(base: u64, id: Id) -> Option<u8> {
        id.run.wrapping_sub(base).try_into().ok()
    }

    /// Whether this process gave out the id, which makes the message's monotonic offset meaningful.
    pub fn issued(&self, id: Id) -> bool {
        Self::series_of(self.base, id).is_some()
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

    pub fn counters(&self, run: u64) -> Option<&RangeSet> {
        self.0.get(&run)
    }

    pub fn iter(&self) -> impl Iterator<Item = Id> {
        self.runs().flat_map(|(run, counters)| counters.ranges().flatten().map(move |counter| Id { run, counter }))
    }

    pub fn add(&mut self, id: Id) {
        if id.counter < u64::MAX {
            self.0.entry(id.run).or_default().add(id.counter);
        }
    }

    pub fn insert(&mut self, run: u64, counters: impl IntoIterator<Item = std::ops::Range<u64>>) {
        for range in counters.into_iter().filter(|range| !range.is_empty()) {
            self.0.entry(run).or_default().insert(range);
        }
    }

    pub fn merge(&mut self, other: &Self) {
        other.runs().for_each(|(run, counters)| self.merge_run(run, counters));
    }

    pub(crate) fn merge_run(&mut self, run: u64, counters: &RangeSet) {
        if !counters.is_empty() {
            self.0.entry(run).or_default().merge(counters);
        }
    }

    pub(crate) fn pieces(&self) -> usize {
        self.0.values().map(RangeSet::pieces).sum()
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

    /// The cost is proportional to the ranges in `self`, so call this on the smaller set.
    pub fn intersection(&self, other: &Self) -> Self {
        let mut both = Self::default();
        for (run, ours) in self.runs() {
            if let Some(theirs) = other.0.get(&run) {
                both.merge_run(run, &ours.intersection(theirs));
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
