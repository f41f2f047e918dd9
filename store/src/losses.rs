//! What each uplink has lost over all starts. The counts are saved in the checkpoint that saves the removals, so a power
//! cut never leaves one without the other.

use std::collections::BTreeMap;

use crate::{
    Exit, Owner, QueueKind, QueueName,
    disk::{Keyed, KeyedChanges},
    wire::{Put, Reader},
};

pub const PREFIX: &[u8] = b"lost/";

/// By uplink and by [`Exit`]. An uplink's dead letters count with it.
#[derive(Default)]
pub struct Losses(BTreeMap<String, [u64; Exit::ALL.len()]>);

impl Losses {
    pub fn restore(table: Keyed) -> Self {
        let read = |(key, value): (Vec<u8>, Vec<u8>)| {
            let mut counts = Reader(&value);
            (String::from_utf8_lossy(&key[PREFIX.len()..]).into(), Exit::ALL.map(|_| counts.varint().unwrap_or(0)))
        };
        Self(table.into_iter().map(read).collect())
    }

    pub fn count(&mut self, queue: &str, exit: Exit, removed: u64, changes: &mut KeyedChanges) {
        let is_kept = matches!(exit, Exit::Confirmed | Exit::Dead);
        if is_kept || removed == 0 || !matches!(QueueKind::of(queue), QueueKind::Uplink | QueueKind::Dead) {
            return;
        }
        let name = QueueName::from_stored(queue);
        let Owner::Uplink(uplink) = name.parsed_owner() else { return };
        let (counts, mut value) = (self.0.entry(uplink.into()).or_default(), Vec::new());
        counts[exit as usize] += removed;
        counts.iter().for_each(|count| value.varint(*count));
        changes.insert([PREFIX, uplink.as_bytes()].concat(), Some(value));
    }

    pub fn of(&self, uplink: &str) -> Vec<(Exit, u64)> {
        let counts = self.0.get(uplink).copied().unwrap_or_default();
        Exit::ALL.into_iter().zip(counts).skip(Exit::Expired as usize).collect()
    }
}
