//! The index as small keys and values, and back. Only what has changed is written.
//!
//! ```text
//! c                                      clock, next segment, first segment to replay
//! f  name                                length, sealed
//! l  run  fate  start                    end           the ledger
//! q  blob(queue)  p  priority  start     end           what a lane holds
//! q  blob(queue)  o  priority  start     end           its orphans
//! q  blob(queue)  s  priority  ordinal   span
//! t  key                                 value         tables of the store's users
//! ```

use std::io;

use crate::{
    Priority, RangeSet,
    disk::{Disk, Keyed, KeyedChanges},
    index::{Index, Span},
    journal::segment::SegmentName,
    wire::{Malformed, Put, Reader},
};

/// More changes than this, if they are also over a quarter of the state, are saved by writing it anew. An update in
/// place holds kilobytes of memory for each.
const MANY_CHANGES: usize = 8192;

/// The keyed state as it is on disk, or will be after the next [`Checkpoint::save`].
#[derive(Default)]
pub struct Checkpoint {
    state: Keyed,
    unsaved: KeyedChanges,
    /// What is on disk can be updated in place. Not so before the first save, nor after a failed one.
    updatable: bool,
}

impl Checkpoint {
    /// Also returns the number of the first segment that the state does not cover in full.
    pub fn restore(state: Keyed) -> Result<(Self, Index, u32), Malformed> {
        let (mut index, mut horizon) = (Index::default(), 0);
        for (key, value) in &state {
            let (key, value) = (&mut Reader(key), &mut Reader(value));
            match key.byte()? {
                b'c' => {
                    (index.clock, index.next_segment, horizon) = (value.varint()?, value.number()?, value.number()?)
                }
                b'f' => {
                    let name = SegmentName::parse(key.text()?).ok_or(Malformed)?;
                    index.set_segment(name, value.varint()?, value.byte()? != 0);
                }
                b'l' => {
                    let (run, fate, range) = (key.fixed()?, key.byte()?, key.fixed()?..value.varint()?);
                    index.ledger.change(run, |sets| sets[usize::from(fate) % 3].insert(range));
                }
                b'q' => restore_queue(&mut index, key, value)?,
                b't' => {}
                _ => return Err(Malformed),
            }
        }
        index.ledger.changed.clear();
        index.segments.values_mut().for_each(|segment| segment.saved = segment.sealed);
        Ok((Self { state, unsaved: KeyedChanges::new(), updatable: true }, index, horizon))
    }

    /// Takes in the index as it is now.
    pub fn capture(&mut self, index: &mut Index, now: u64) {
        index.checkpoint_due = false;
        let open = index.segments.values().find(|segment| !segment.sealed);
        let horizon = open.map_or(index.next_segment, |segment| segment.name.first);
        self.set(b"c".to_vec(), Some(varints([now, index.next_segment.into(), horizon.into()])));

        let segments = index.segments.values().map(|segment| {
            let mut key = b"f".to_vec();
            key.blob(segment.name.to_string());
            (key, varints([segment.len, segment.sealed.into()]))
        });
        self.replace(b"f", segments.collect());

        for name in std::mem::take(&mut index.changed_queues) {
            let (mut prefix, mut pairs) = (b"q".to_vec(), Keyed::new());
            prefix.blob(name.stored());
            if let Some(queue) = index.queues.get_mut(&name) {
                queue.changed = false;
                for (priority, lane) in (0..).zip(&mut queue.lanes) {
                    lane.spans.retain(|_, span| lane.pending.within(span.ordinals.clone()).next().is_some());
                    pairs.extend(range_pairs(&[&prefix[..], &[b'p', priority]].concat(), &lane.pending));
                    lane.orphans = lane.orphans.intersection(&lane.pending);
                    pairs.extend(range_pairs(&[&prefix[..], &[b'o', priority]].concat(), &lane.orphans));
                    let spans = [&prefix[..], &[b's', priority]].concat();
                    pairs.extend(lane.spans.iter().map(|(first, span)| (numbered(&spans, *first), encode_span(span))));
                }
                if pairs.is_empty() && std::sync::Arc::strong_count(&queue.notify) == 1 {
                    index.queues.remove(&name);
                }
            }
            self.replace(&prefix, pairs);
        }

        for run in std::mem::take(&mut index.ledger.changed) {
            let (prefix, mut pairs) = (numbered(b"l", run), Keyed::new());
            for (fate, set) in (0..).zip(index.ledger.sets(run).into_iter().flatten()) {
                pairs.extend(range_pairs(&[&prefix[..], &[fate]].concat(), set));
            }
            self.replace(&prefix, pairs);
        }

        for (key, value) in std::mem::take(&mut index.changes) {
            self.set([b"t", &key[..]].concat(), value);
        }
    }

    pub fn save(&mut self, disk: &dyn Disk) -> io::Result<()> {
        let changes = std::mem::take(&mut self.unsaved);
        let in_place = self.updatable && changes.len() <= MANY_CHANGES.max(self.state.len() / 4);
        let result = if in_place { disk.update_state(&changes) } else { disk.replace_state(&self.state) };
        self.updatable = result.is_ok();
        result
    }

    /// The users' keys that start with `prefix`.
    pub fn table(&self, prefix: &[u8]) -> Keyed {
        self.under(&[b"t", prefix].concat()).map(|(key, value)| (key[1..].to_vec(), value.clone())).collect()
    }

    fn under<'a>(&'a self, prefix: &'a [u8]) -> impl Iterator<Item = (&'a Vec<u8>, &'a Vec<u8>)> {
        self.state.range(prefix.to_vec()..).take_while(move |(key, _)| key.starts_with(prefix))
    }

    /// Makes `pairs` all that there is under `prefix`.
    fn replace(&mut self, prefix: &[u8], pairs: Keyed) {
        let gone: Vec<Vec<u8>> =
            self.under(prefix).map(|(key, _)| key).filter(|key| !pairs.contains_key(*key)).cloned().collect();
        gone.into_iter().for_each(|key| self.set(key, None));
        pairs.into_iter().for_each(|(key, value)| self.set(key, Some(value)));
    }

    fn set(&mut self, key: Vec<u8>, value: Option<Vec<u8>>) {
        if self.state.get(&key) == value.as_ref() {
            return;
        }
        match &value {
            Some(value) => self.state.insert(key.clone(), value.clone()),
            None => self.state.remove(&key),
        };
        self.unsaved.insert(key, value);
    }
}

fn restore_queue(index: &mut Index, key: &mut Reader<'_>, value: &mut Reader<'_>) -> Result<(), Malformed> {
    let (name, kind, priority, first) = (key.text()?, key.byte()?, Priority::try_from(key.byte()?)?, key.fixed()?);
    index.change_queue(name, |queue| {
        let lane = &mut queue.lanes[priority as usize];
        if kind == b'p' {
            let range = first..value.varint()?;
            lane.pending.insert(range.clone());
            lane.ready.insert(range);
        } else if kind == b'o' {
            lane.orphans.insert(first..value.varint()?);
        } else {
            lane.spans.insert(first, decode_span(first, value)?);
        }
        Ok(())
    })
}

fn encode_span(Span { segment, ordinals, extent, records, bytes, expires, tracked }: &Span) -> Vec<u8> {
    varints([(*segment).into(), ordinals.end, extent.start, extent.end, *records, *bytes, *expires, (*tracked).into()])
}

fn decode_span(first: u64, value: &mut Reader<'_>) -> Result<Span, Malformed> {
    Ok(Span {
        segment: value.number()?,
        ordinals: first..value.varint()?,
        extent: value.varint()?..value.varint()?,
        records: value.varint()?,
        bytes: value.varint()?,
        expires: value.varint()?,
        tracked: value.byte()? != 0,
    })
}

fn range_pairs(prefix: &[u8], set: &RangeSet) -> Vec<(Vec<u8>, Vec<u8>)> {
    set.ranges().map(|range| (numbered(prefix, range.start), varints([range.end]))).collect()
}

fn numbered(prefix: &[u8], number: u64) -> Vec<u8> {
    [prefix, &number.to_be_bytes()].concat()
}

fn varints<const N: usize>(values: [u64; N]) -> Vec<u8> {
    let mut out = Vec::new();
    values.into_iter().for_each(|value| out.varint(value));
    out
}
