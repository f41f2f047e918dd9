//! Saves the index as small keys and values, and restores it. Only changed keys are written.
//!
//! ```text
//! a  account                                bytes
//! c                                         clock, next segment, first segment to replay, format
//! f  name                                   length, sealed
//! m  run  blob(state)  part                 counters      the ids that have a state
//! q  blob(queue)  P  priority  part         ordinals      what a lane holds
//! q  blob(queue)  O  priority  part         ordinals      its orphans
//! q  blob(queue)  s  priority  ordinal      span
//! t  key                                    value         tables of the store's users
//! w  window  m  stage  run  part            counters      what a summary's window has counted
//! w  window  s                              state
//! w  window  w  window                                    a window whose summary it has counted
//! ```

use std::io;

use crate::{
    FORMAT, Priority, QueueKind, RangeSet,
    disk::{Disk, Keyed, KeyedChanges},
    fate::{State, Window},
    index::{Index, Span},
    journal::segment::SegmentName,
    migration,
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
    /// Whether the state on disk can be updated in place. False before the first save and after a failed one.
    updatable: bool,
    /// It was saved in format 1.
    pub is_outdated: bool,
}

impl Checkpoint {
    /// Also returns the number of the first segment that the state does not cover in full.
    pub fn restore(state: Keyed) -> Result<(Self, Index, u32), Malformed> {
        let (mut index, mut horizon) = (Index::default(), 0);
        let mut is_outdated = false;
        for (key, value) in &state {
            let (key, value) = (&mut Reader(key), &mut Reader(value));
            match key.byte()? {
                b'c' => {
                    (index.clock, index.next_segment, horizon) = (value.varint()?, value.number()?, value.number()?);
                    is_outdated = value.is_empty();
                }
                b'f' => {
                    let name = SegmentName::parse(key.text()?).ok_or(Malformed)?;
                    index.set_segment(name, value.varint()?, value.byte()? != 0);
                }
                b'a' => index.accounts.set(key.fixed()?, value.varint()?),
                b'l' => migration::restore_format_1_fates(&mut index, key, value)?,
                b'm' => {
                    let (run, state) = (key.fixed()?, State::decode(&mut Reader(key.blob()?))?);
                    index.fates.table.restore(run, state, &RangeSet::unpack(value.rest())?);
                }
                b'w' => restore_window(index.fates.windows.entry(key.fixed()?).or_default(), key, value)?,
                b'q' => restore_queue(&mut index, key, value)?,
                b't' => {}
                _ => return Err(Malformed),
            }
        }
        if !is_outdated {
            index.fates.table.changed.clear();
        }
        index.segments.values_mut().for_each(|segment| segment.saved = segment.sealed);
        Ok((Self { state, unsaved: KeyedChanges::new(), updatable: true, is_outdated }, index, horizon))
    }

    /// Captures the current index for the next save.
    pub fn capture(&mut self, index: &mut Index, now: u64) {
        (index.checkpoint_due, index.checkpoint_pressing) = (false, false);
        let open = index.segments.values().find(|segment| !segment.sealed);
        let horizon = open.map_or(index.next_segment, |segment| segment.name.first);
        self.set(b"c".to_vec(), Some(varints([now, index.next_segment.into(), horizon.into(), FORMAT.into()])));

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
                    pairs.extend(set_pairs(&[&prefix[..], &[b'P', priority]].concat(), &lane.pending));
                    pairs.extend(set_pairs(&[&prefix[..], &[b'O', priority]].concat(), &lane.orphans));
                    let spans = [&prefix[..], &[b's', priority]].concat();
                    pairs.extend(lane.spans.iter().map(|(first, span)| (numbered(&spans, *first), encode_span(span))));
                }
                // Exit counts must survive without a queue handle: for dead letters, and before an uplink has started.
                let is_uplink = name.kind() == QueueKind::Uplink && name.parsed_owner().station().is_none();
                let has_counts =
                    (is_uplink || name.kind() == QueueKind::Dead) && queue.exits.iter().any(|count| *count > 0);
                if pairs.is_empty() && !has_counts && std::sync::Arc::strong_count(&queue.notify) == 1 {
                    index.queues.remove(&name);
                }
            }
            self.replace(&prefix, pairs);
        }

        self.capture_fates(index);
        for account in std::mem::take(&mut index.accounts.changed) {
            let held = index.accounts.held(account);
            self.set(numbered(b"a", account), (held > 0).then(|| varints([held])));
        }
        for (key, value) in std::mem::take(&mut index.changes) {
            self.set([b"t", &key[..]].concat(), value);
        }
    }

    fn capture_fates(&mut self, Index { fates, .. }: &mut Index) {
        if std::mem::take(&mut self.is_outdated) {
            self.replace(b"l", Keyed::new());
        }
        for run in std::mem::take(&mut fates.table.changed) {
            let (prefix, mut pairs) = (numbered(b"m", run), Keyed::new());
            for (state, counters) in fates.table.states(run) {
                let mut key = prefix.clone();
                key.blob(state.encode());
                pairs.extend(set_pairs(&key, counters));
            }
            self.replace(&prefix, pairs);
        }
        for key in std::mem::take(&mut fates.changed_windows) {
            let prefix = numbered(b"w", key);
            self.replace(
                &prefix,
                fates.windows.get(&key).map(|window| window_pairs(&prefix, window)).unwrap_or_default(),
            );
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

    /// Replaces everything under `prefix` with `pairs`.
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
        // Format 1 has one range under each key, and a small letter for it.
        let mut set = || match kind.is_ascii_uppercase() {
            true => RangeSet::unpack(value.rest()),
            false => Ok(std::iter::once(first..value.varint()?).collect()),
        };
        match kind {
            b'P' | b'p' => {
                let ordinals = set()?;
                lane.pending.merge(&ordinals);
                lane.ready.merge(&ordinals);
            }
            b'O' | b'o' => lane.orphans.merge(&set()?),
            _ => _ = lane.spans.insert(first, decode_span(first, value)?),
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

fn window_pairs(prefix: &[u8], Window { state, messages, windows }: &Window) -> Keyed {
    let under = |letter: &[u8]| [prefix, letter].concat();
    let mut pairs = Keyed::from([(under(b"s"), state.encode())]);
    pairs.extend(windows.iter().map(|inner| (numbered(&under(b"w"), *inner), Vec::new())));
    for (stage, ids) in messages {
        let prefix = numbered(&under(b"m"), (*stage).into());
        ids.runs().for_each(|(run, counters)| pairs.extend(set_pairs(&numbered(&prefix, run), counters)));
    }
    pairs
}

fn restore_window(window: &mut Window, key: &mut Reader<'_>, value: &mut Reader<'_>) -> Result<(), Malformed> {
    match key.byte()? {
        b's' => window.state = State::decode(value)?,
        b'w' => _ = window.windows.insert(key.fixed()?),
        _ => window
            .messages
            .entry(key.fixed()? as u32)
            .or_default()
            .merge_run(key.fixed()?, &RangeSet::unpack(value.rest())?),
    }
    Ok(())
}

fn set_pairs(prefix: &[u8], set: &RangeSet) -> Vec<(Vec<u8>, Vec<u8>)> {
    set.pack_in_parts().map(|(part, packed)| (numbered(prefix, part), packed)).collect()
}

fn numbered(prefix: &[u8], number: u64) -> Vec<u8> {
    [prefix, &number.to_be_bytes()].concat()
}

fn varints<const N: usize>(values: [u64; N]) -> Vec<u8> {
    let mut out = Vec::new();
    values.into_iter().for_each(|value| out.varint(value));
    out
}
