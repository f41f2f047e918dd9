//! A set of integers that stays compact for any distribution of members.
//!
//! The set is a run-length encoded bitmap of 64-bit words; each run is a piece. A million consecutive integers take at
//! most three pieces, and no pattern takes more than three bits for each integer that it spans.

use std::{collections::VecDeque, fmt, ops::Range};

use crate::wire::{Malformed, Put, Reader};

/// How many words there are. The last integer, `u64::MAX`, is never a member.
const WORDS: u64 = 1 << 58;
/// Pieces that start within this many words are saved under one key.
const GROUP: u64 = 32;

/// Work at either end is O(1), apart from a search.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct RangeSet {
    /// Sorted and disjoint. None is empty, and none touches another that has the same bits.
    pieces: VecDeque<Piece>,
    len: u64,
}

/// The words from `start` up to `end`, which all have these bits.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Piece {
    start: u64,
    end: u64,
    bits: u64,
}

impl Piece {
    /// The first, middle and last words of a range.
    fn of(range: Range<u64>) -> impl Iterator<Item = Self> {
        let (first, last) = (range.start / 64, range.end / 64);
        let head = u64::MAX << (range.start % 64);
        let tail = !(u64::MAX << (range.end % 64));
        let pieces = [
            Self { start: first, end: first + 1, bits: if first == last { head & tail } else { head } },
            Self { start: first + 1, end: last, bits: u64::MAX },
            Self { start: last, end: last + 1, bits: if first == last { 0 } else { tail } },
        ];
        pieces.into_iter().filter(move |piece| range.start < range.end && !piece.is_empty())
    }

    fn is_empty(&self) -> bool {
        self.bits == 0 || self.start >= self.end
    }

    fn len(&self) -> u64 {
        u64::from(self.bits.count_ones()) * (self.end - self.start)
    }

    fn hull(&self) -> Range<u64> {
        let last_word = (self.end - 1) * 64;
        self.start * 64 + u64::from(self.bits.trailing_zeros())..last_word + u64::from(64 - self.bits.leading_zeros())
    }

    fn encode(&self, from: u64, out: &mut Vec<u8>) {
        out.varint(self.start - from);
        out.varint((self.end - self.start) << 1 | u64::from(self.bits == u64::MAX));
        if self.bits != u64::MAX {
            out.fixed(self.bits);
        }
    }

    fn decode(from: u64, input: &mut Reader<'_>) -> Result<Self, Malformed> {
        let start = from.checked_add(input.varint()?).ok_or(Malformed)?;
        let words = input.varint()?;
        let bits = if words & 1 == 1 { u64::MAX } else { input.fixed()? };
        let end = start.checked_add(words >> 1).filter(|end| *end <= WORDS - (bits >> 63)).ok_or(Malformed)?;
        Ok(Self { start, end, bits })
    }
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
        self.pieces.front().map(|piece| piece.hull().start)
    }

    /// The smallest range that covers the set.
    pub fn hull(&self) -> Option<Range<u64>> {
        Some(self.first()?..self.pieces.back()?.hull().end)
    }

    /// Sorted half-open ranges that neither overlap nor touch.
    pub fn ranges(&self) -> impl ExactSizeIterator<Item = Range<u64>> + '_ {
        let mut count = 0;
        let mut before: Option<&Piece> = None;
        for piece in &self.pieces {
            let Piece { start, end, bits } = *piece;
            let carried =
                before.replace(piece).filter(|before| before.end == start).map_or(0, |piece| piece.bits >> 63);
            let starts = |carried: u64| u64::from((bits & !(bits << 1 | carried)).count_ones());
            count += starts(carried) + (end - start - 1) * starts(bits >> 63);
        }
        let mut ranges = self.within(0..u64::MAX);
        (0..count as usize).map(move |_| ranges.next().unwrap_or_default())
    }

    pub fn contains(&self, value: u64) -> bool {
        let piece = self.pieces.get(self.place(value / 64));
        piece.is_some_and(|piece| piece.start <= value / 64 && piece.bits >> (value % 64) & 1 == 1)
    }

    /// The parts of the set that lie inside `bounds`.
    pub fn within(&self, bounds: Range<u64>) -> impl Iterator<Item = Range<u64>> + '_ {
        let mut place = self.place(bounds.start / 64);
        let mut at = bounds.start;
        std::iter::from_fn(move || {
            let start = self.seek(&mut place, at..bounds.end, true);
            at = self.seek(&mut place, start..bounds.end, false);
            (start < at).then_some(start..at)
        })
    }

    pub fn count_within(&self, bounds: Range<u64>) -> u64 {
        Piece::of(bounds).flat_map(|mask| self.masked(mask)).map(|piece| piece.len()).sum()
    }

    /// The members that lie inside `bounds`.
    pub(crate) fn slice(&self, bounds: Range<u64>) -> Self {
        Self::of_sorted(Piece::of(bounds).flat_map(|mask| self.masked(mask)))
    }

    /// The cost is proportional to the pieces in `self`, so call this on the smaller set.
    pub fn intersection(&self, other: &Self) -> Self {
        Self::of_sorted(self.pieces.iter().flat_map(|mask| other.masked(*mask)))
    }

    pub fn add(&mut self, value: u64) {
        if value < u64::MAX {
            self.update(value / 64..value / 64 + 1, |bits| bits | 1 << (value % 64));
        }
    }

    pub fn insert(&mut self, new: Range<u64>) {
        Piece::of(new).for_each(|piece| self.set(piece));
    }

    pub fn merge(&mut self, other: &Self) {
        other.pieces.iter().for_each(|piece| self.set(*piece));
    }

    /// Returns how many integers were removed.
    pub fn remove(&mut self, gone: Range<u64>) -> u64 {
        self.clear(Piece::of(gone))
    }

    /// Returns how many integers were removed.
    pub fn subtract(&mut self, other: &Self) -> u64 {
        self.clear(other.pieces.iter().copied())
    }

    /// A count, then for each range its distance from the one before and its length.
    pub fn encode(&self, out: &mut Vec<u8>) {
        let ranges = self.ranges();
        out.varint(ranges.len() as u64);
        let mut at = 0;
        for range in ranges {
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

    /// The number of pieces. Each takes 24 bytes of memory and about 10 bytes of disk.
    pub(crate) fn pieces(&self) -> usize {
        self.pieces.len()
    }

    /// The integer after its first piece.
    pub(crate) fn end_of_first_piece(&self) -> Option<u64> {
        self.pieces.front().map(|piece| piece.hull().end)
    }

    /// Its pieces as bytes.
    pub(crate) fn pack(&self) -> Vec<u8> {
        pack(&self.pieces)
    }

    /// Like [`Self::pack`], in numbered parts of a few hundred bytes. A change leaves distant parts unchanged.
    pub(crate) fn pack_in_parts(&self) -> impl Iterator<Item = (u64, Vec<u8>)> + '_ {
        let mut from = 0;
        std::iter::from_fn(move || {
            let group = self.pieces.get(from)?.start / GROUP;
            let count = self.pieces.range(from..).take_while(|piece| piece.start / GROUP == group).count();
            from += count;
            Some((group, pack(self.pieces.range(from - count..from))))
        })
    }

    /// Reads what [`Self::pack`] wrote, or one part.
    pub(crate) fn unpack(packed: &[u8]) -> Result<Self, Malformed> {
        let input = &mut Reader(packed);
        let mut pieces: Vec<Piece> = Vec::new();
        while !input.is_empty() {
            pieces.push(Piece::decode(pieces.last().map_or(0, |last| last.end), input)?);
        }
        Ok(Self::of_sorted(pieces))
    }

    fn of_sorted(pieces: impl IntoIterator<Item = Piece>) -> Self {
        let mut set = Self::default();
        for piece in pieces.into_iter().filter(|piece| !piece.is_empty()) {
            set.len += piece.len();
            match set.pieces.back_mut() {
                Some(last) if last.end == piece.start && last.bits == piece.bits => last.end = piece.end,
                _ => set.pieces.push_back(piece),
            }
        }
        set
    }

    /// The first piece that has this word or a later one.
    fn place(&self, word: u64) -> usize {
        self.pieces.partition_point(|piece| piece.end <= word)
    }

    /// The intersection with `mask`. Some of the pieces may be empty.
    fn masked(&self, mask: Piece) -> impl Iterator<Item = Piece> + '_ {
        let overlapping = self.pieces.range(self.place(mask.start)..).take_while(move |piece| piece.start < mask.end);
        overlapping.map(move |piece| Piece {
            start: piece.start.max(mask.start),
            end: piece.end.min(mask.end),
            bits: piece.bits & mask.bits,
        })
    }

    /// The first value in `among` whose membership equals `is_member`, or `among.end`. Advances the cursor `place`.
    fn seek(&self, place: &mut usize, among: Range<u64>, is_member: bool) -> u64 {
        let mut at = among.start;
        while at < among.end {
            let word = at / 64;
            while self.pieces.get(*place).is_some_and(|piece| piece.end <= word) {
                *place += 1;
            }
            let (bits, alike_until) = match self.pieces.get(*place) {
                Some(piece) if piece.start <= word => (piece.bits, piece.end),
                later => (0, later.map_or(WORDS, |piece| piece.start)),
            };
            let wanted = if is_member { bits } else { !bits };
            match wanted & u64::MAX << (at % 64) {
                0 => at = if wanted == 0 { alike_until } else { word + 1 }.saturating_mul(64),
                found => return among.end.min(word * 64 + u64::from(found.trailing_zeros())),
            }
        }
        among.end
    }

    fn set(&mut self, piece: Piece) {
        self.update(piece.start..piece.end, |bits| bits | piece.bits);
    }

    fn clear(&mut self, pieces: impl Iterator<Item = Piece>) -> u64 {
        let before = self.len;
        for piece in pieces {
            if self.masked(piece).any(|common| common.bits != 0) {
                self.update(piece.start..piece.end, |bits| bits & !piece.bits);
            }
        }
        before - self.len
    }

    /// Applies `change` to each of `words`.
    fn update(&mut self, words: Range<u64>, change: impl Fn(u64) -> u64) {
        if self.update_in_place(&words, &change) {
            return;
        }
        // Pieces that only touch the words are rewritten too, since they may merge with them.
        let from = self.pieces.partition_point(|piece| piece.end < words.start);
        let to = self.pieces.partition_point(|piece| piece.start <= words.end);
        let mut at = words.start;
        let parts = self.pieces.range(from..to).flat_map(|old| {
            let start = old.start.clamp(words.start, words.end);
            let end = old.end.clamp(words.start, words.end);
            [
                Piece { end: words.start.min(old.end), ..*old },
                Piece { start: std::mem::replace(&mut at, end), end: start, bits: change(0) },
                Piece { start, end, bits: change(old.bits) },
                Piece { start: words.end.max(old.start), ..*old },
            ]
        });
        let covered = self.pieces.range(from..to).next_back().map_or(words.start, |last| last.end);
        let new = Self::of_sorted(parts.chain([Piece { start: covered, end: words.end, bits: change(0) }]));

        self.len = self.len - self.pieces.range(from..to).map(Piece::len).sum::<u64>() + new.len;
        let common = new.pieces.len().min(to - from);
        self.pieces.range_mut(from..from + common).zip(&new.pieces).for_each(|(old, new)| *old = *new);
        self.pieces.drain(from + common..to);
        if self.pieces.capacity() == 0 {
            self.pieces.reserve_exact(new.pieces.len());
        }
        (from..).zip(new.pieces).skip(common).for_each(|(at, piece)| self.pieces.insert(at, piece));
    }

    /// The fast path: the words are exactly one piece, which neither becomes empty nor merges.
    fn update_in_place(&mut self, words: &Range<u64>, change: impl Fn(u64) -> u64) -> bool {
        let place = self.place(words.start);
        let Some(&old) = self.pieces.get(place).filter(|piece| (piece.start..piece.end) == *words) else {
            return false;
        };
        let new = Piece { bits: change(old.bits), ..old };
        let is_alike = |other: usize| self.pieces.get(other).is_some_and(|other| other.bits == new.bits);
        if new.bits == 0 || is_alike(place.wrapping_sub(1)) || is_alike(place + 1) {
            return false;
        }
        self.len = self.len - old.len() + new.len();
        self.pieces[place] = new;
        true
    }
}

fn pack<'a>(pieces: impl IntoIterator<Item = &'a Piece>) -> Vec<u8> {
    let mut out = Vec::new();
    let mut at = 0;
    for piece in pieces {
        piece.encode(std::mem::replace(&mut at, piece.end), &mut out);
    }
    out
}

impl fmt::Debug for RangeSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.ranges()).finish()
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
        fn behaves_like_a_plain_set(
            base in prop::sample::select(vec![0, u64::MAX - 1000]),
            steps in prop::collection::vec((any::<bool>(), 0..700u64, 0..300u64, 1..4usize), 0..30),
        ) {
            let (mut set, mut model) = (RangeSet::default(), BTreeSet::new());
            for (insert, start, len, stride) in steps {
                let range = base + start..base + start + len;
                let other: RangeSet = range.clone().step_by(stride).collect();
                let common: RangeSet = range.clone().step_by(stride).filter(|value| model.contains(value)).collect();
                prop_assert_eq!(&other.intersection(&set), &common);
                prop_assert!(set.within(range.clone()).flatten().eq(model.range(range.clone()).copied()));
                prop_assert_eq!(set.count_within(range.clone()), set.slice(range.clone()).len());
                match (insert, stride) {
                    (true, 1) => set.insert(range.clone()),
                    (true, _) => set.merge(&other),
                    (false, 1) => prop_assert_eq!(set.remove(range.clone()), common.len()),
                    (false, _) => prop_assert_eq!(set.subtract(&other), common.len()),
                }
                range.step_by(stride).for_each(|value| _ = if insert { model.insert(value) } else { model.remove(&value) });
                prop_assert_eq!(set.len(), model.len() as u64);
                prop_assert_eq!(set.hull(), model.first().zip(model.last()).map(|(first, last)| *first..last + 1));
                prop_assert!(set.ranges().flatten().eq(model.iter().copied()));
                prop_assert!(set.ranges().zip(set.ranges().skip(1)).all(|(a, b)| a.end < b.start));
            }
            let mut added = RangeSet::default();
            model.iter().for_each(|value| added.add(*value));
            prop_assert!(added == set && (base..base + 1000).all(|value| set.contains(value) == model.contains(&value)));
            let mut bytes = Vec::new();
            set.encode(&mut bytes);
            prop_assert_eq!(RangeSet::decode(&mut Reader(&bytes)), Ok(set.clone()));
            prop_assert_eq!(RangeSet::unpack(&set.pack()), Ok(set));
        }
    }

    #[test]
    fn no_pattern_takes_more_than_a_piece_for_64_integers() {
        let mut random = fastrand::Rng::with_seed(1);
        let scattered: RangeSet = (0..640_000).filter(|_| random.bool()).collect();
        let alternate: RangeSet = (0..640_000).step_by(2).collect();
        assert_eq!([scattered.pieces(), alternate.pieces()], [10_000, 1]);
        let mut whole = RangeSet::default();
        for (_, part) in scattered.pack_in_parts() {
            assert!(part.len() < 400);
            whole.merge(&RangeSet::unpack(&part).unwrap());
        }
        assert!(whole == scattered);
    }
}
