//! Accounts for the store's space, by user and by queue.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use crate::{
    QueueKind, QueueName,
    fate::Tag,
    index::{Index, Lane, blocks},
};

/// What each user with a quota has waiting, in bytes. A message counts once, however many queues hold it.
#[derive(Default)]
pub struct Accounts {
    held: BTreeMap<u64, u64>,
    /// The accounts that changed since the last checkpoint.
    pub changed: BTreeSet<u64>,
}

impl Accounts {
    pub fn held(&self, account: u64) -> u64 {
        self.held.get(&account).copied().unwrap_or(0)
    }

    pub fn set(&mut self, account: u64, bytes: u64) {
        match bytes {
            0 => self.held.remove(&account),
            _ => self.held.insert(account, bytes),
        };
        self.changed.insert(account);
    }

    pub fn charge(&mut self, tag: &Tag) {
        tag.account.into_iter().for_each(|account| self.set(account, self.held(account) + tag.bytes));
    }

    pub fn refund(&mut self, tag: &Tag) {
        tag.account.into_iter().for_each(|account| self.set(account, self.held(account).saturating_sub(tag.bytes)));
    }

    pub fn clear(&mut self) {
        self.changed.extend(std::mem::take(&mut self.held).into_keys());
    }
}

impl Lane {
    /// An estimate of what its messages take on disk.
    pub fn bytes(&self) -> u64 {
        self.spans.values().map(|span| span.bytes_of(self.pending.count_within(span.ordinals.clone()))).sum()
    }
}

/// Estimates the live bytes in each segment. A segment with none is absent. Each lane is paired with whether its parked
/// messages count.
pub fn wanted_bytes<'a>(lanes: impl Iterator<Item = (&'a Lane, bool)>) -> HashMap<u32, u64> {
    // Identical spans are the same records, which several queues share and the disk holds once.
    let mut by_records = HashMap::new();
    for (lane, count_parked) in lanes {
        for span in lane.spans.values() {
            let parked = if count_parked { 0 } else { lane.parked.count_within(span.ordinals.clone()) };
            let bytes = span.bytes_of(lane.pending.count_within(span.ordinals.clone()) - parked);
            let most = by_records.entry((span.segment, span.extent.clone(), span.bytes)).or_insert(0);
            *most = bytes.max(*most);
        }
    }
    let mut wanted = HashMap::new();
    for ((segment, ..), bytes) in by_records.into_iter().filter(|(_, bytes)| *bytes > 0) {
        *wanted.entry(segment).or_default() += bytes;
    }
    wanted
}

impl Index {
    /// An estimate of what the chosen queues take together, with their part of what a segment's last block wastes.
    pub fn bytes_of(&self, chosen: impl Fn(&QueueName) -> bool) -> u64 {
        let lanes = self.lanes().filter(|(name, ..)| chosen(name)).map(|(.., lane)| (lane, true));
        let taken = |(number, bytes): (u32, u64)| {
            let len = self.segments.get(&number).map_or(0, |segment| segment.len);
            bytes.min(len) * blocks(len) / len.max(1)
        };
        wanted_bytes(lanes).into_iter().map(taken).sum()
    }

    /// Notes what takes most of the store, for the refusals to name.
    pub fn note_what_fills_it(&mut self) {
        let sessions = self.bytes_of(|name| name.kind() == QueueKind::Session);
        let others = self.queues.iter().filter(|(name, _)| name.kind() != QueueKind::Session);
        let largest = others.map(|(name, queue)| (queue.lanes.iter().map(Lane::bytes).sum::<u64>(), name)).max();
        self.filled_by =
            match largest.filter(|(bytes, _)| *bytes > sessions).map(|(_, name)| (name.kind(), name.owner())) {
                Some((QueueKind::Uplink, owner)) => {
                    Some(format!("the backlog of uplink {owner:?}; it accepts again once that drains"))
                }
                Some((QueueKind::Dead, owner)) => Some(format!(
                    "dead letters; run `waystation dead retry {owner}` or `waystation dead purge {owner}`"
                )),
                Some(_) => Some("retained messages; delete some".into()),
                None => (sessions > 0).then(|| "what waits for persistent sessions; set limits.session_expiry".into()),
            };
    }
}
