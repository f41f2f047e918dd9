//! Reading a whole segment back, to learn of damage before a reader gets there. It changes nothing.

use std::{
    collections::HashMap,
    io,
    ops::{ControlFlow, Range},
};

use crate::{
    QueueName, RangeSet,
    journal::segment::{self, HEADER_LEN},
    shared::Shared,
};

/// What one segment was found to hold.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Verified {
    pub name: String,
    pub bytes: u64,
    pub records: u64,
    /// Offsets that hold no good record.
    pub damage: Vec<Range<u64>>,
    /// For each queue, how many of its messages should be in this segment and are missing.
    pub missing: Vec<(QueueName, u64)>,
    /// The segment number to verify next.
    pub next: u32,
}

impl Shared {
    pub fn verify(&self, from: u32) -> io::Result<Option<Verified>> {
        loop {
            let mut wanted: HashMap<QueueName, [RangeSet; 3]> = HashMap::new();
            let index = self.index.lock();
            let Some(found) = index.segments.values().find(|segment| segment.name.last >= from).copied() else {
                return Ok(None);
            };
            let name = found.name;
            for (queue, priority, lane) in index.lanes() {
                for span in lane.spans.values().filter(|span| span.segment == name.first) {
                    let held = lane.pending.within(span.ordinals.clone());
                    wanted.entry(queue.clone()).or_default()[priority as usize].extend(held);
                }
            }
            drop(index);

            let (mut records, whole) = (0, HEADER_LEN..found.len);
            let damage = match self.disk.open(&name.to_string()) {
                Ok(file) => segment::scan(&*file, name, whole, |_, record| {
                    records += 1;
                    for placement in record.placements() {
                        if let Some(lanes) = wanted.get_mut(placement.queue) {
                            let ordinal = placement.slot.ordinal;
                            lanes[placement.slot.priority as usize].remove(ordinal..ordinal + 1);
                        }
                    }
                    ControlFlow::Continue(())
                })?,
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
                // The segment was deleted or compacted since it was looked up.
                Err(_) if self.index.lock().segments.get(&name.first).is_none_or(|s| s.name != name) => continue,
                Err(_) => vec![whole],
            };
            let counted = wanted.into_iter().map(|(queue, lanes)| (queue, lanes.iter().map(RangeSet::len).sum()));
            let missing = counted.filter(|(_, count)| *count > 0).collect();
            let (bytes, next) = (found.len, name.last + 1);
            return Ok(Some(Verified { name: name.to_string(), bytes, records, damage, missing, next }));
        }
    }
}
