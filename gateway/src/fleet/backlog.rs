//! Lists what a node has queued for the hub and does not know to have arrived, as spans of ids.

use std::{io, time::Duration};

use serde::{Deserialize, Serialize};
use waystation_store::{IdSet, Item, Lease, Priority, Queue, RangeSet, Store};

use super::{
    report::{Ids, Span},
    saved,
};

const PART_BYTES: usize = 256 << 10;
/// One survey reads this much, and leaves the rest to the next.
const SURVEY_BYTES: usize = 16 << 20;
const MAX_PARTS: usize = 512;
const MAX_RANGES: usize = 32;
const MAX_GIVEN: usize = 32;
/// Messages that were given away count as lost if no word of them has come in this much running time.
const GIVE_UP_AFTER: Duration = Duration::from_secs(30 * 86_400);

/// The ids in a queue. It remembers what it has read, so a survey reads only what is new or has partly left.
#[derive(Default)]
pub struct Survey {
    /// By priority, in the order of their ordinals.
    lanes: [Vec<(RangeSet, Span)>; 3],
    /// The last survey has left some ids unread.
    pub is_behind: bool,
}

fn span_of(store: &Store, queue: &Queue, items: &[Item]) -> Span {
    let clock = store.clock();
    let since = items.first().map_or(0, |first| clock.saturating_sub(queue.age(first)).as_millis() as u64);
    let ids = Ids(items.iter().map(|item| item.message.id).collect()).cut(MAX_RANGES);
    Span { since, count: items.len() as u64, ids }
}

impl Survey {
    pub fn take(&mut self, store: &Store, queue: &Queue) -> io::Result<Vec<Span>> {
        let (mut spans, mut budget) = (Vec::new(), SURVEY_BYTES);
        self.is_behind = false;
        for (priority, parts) in Priority::ALL.into_iter().zip(&mut self.lanes) {
            let mut unread = queue.held(priority);
            parts.retain(|(ordinals, _)| ordinals.intersection(&unread).len() == ordinals.len());
            parts.iter().for_each(|(ordinals, _)| _ = unread.subtract(ordinals));
            while let Some(wanted) = unread.hull() {
                let place = parts.partition_point(|(ordinals, _)| ordinals.first() < Some(wanted.start));
                let end = parts.get(place).and_then(|(ordinals, _)| ordinals.first()).unwrap_or(wanted.end);
                let items = queue.browse(priority, wanted.start..end, PART_BYTES.min(budget.max(1)))?;
                let span = span_of(store, queue, &items);
                if budget == 0 && !items.is_empty() {
                    spans.push(Span { count: unread.len(), ids: Ids::default(), ..span });
                    self.is_behind = true;
                    break;
                }
                unread.remove(wanted.start..items.last().map_or(end, |last| last.slot.ordinal + 1));
                budget = budget.saturating_sub(items.iter().map(|item| item.message.weight() + 64).sum());
                if !items.is_empty() {
                    parts.insert(place, (items.iter().map(|item| item.slot.ordinal).collect(), span));
                }
            }
            // Parts that are joined must have nothing unread between them.
            if parts.len() > MAX_PARTS && unread.is_empty() {
                *parts = parts.chunks(2).map(joined).collect();
            }
            spans.extend(parts.iter().map(|(_, span)| span.clone()));
        }
        Ok(spans)
    }
}

fn joined(neighbours: &[(RangeSet, Span)]) -> (RangeSet, Span) {
    let (mut ordinals, mut span) = neighbours[0].clone();
    for (more, other) in &neighbours[1..] {
        ordinals.merge(more);
        span.join(other, MAX_RANGES);
    }
    (ordinals, span)
}

/// What `release: on_custody` has deleted here, until a train says that it has arrived. Each change is saved no later
/// than the deletion.
#[derive(Default, Serialize, Deserialize)]
pub struct GivenAway {
    pub spans: Vec<Span>,
    /// Messages of which no word came in time.
    pub unconfirmed: u64,
}

impl GivenAway {
    const KEY: &str = "given";

    pub fn restore(store: &Store) -> Self {
        saved::one(store, Self::KEY).unwrap_or_default()
    }

    pub fn add(&mut self, store: &Store, lease: &Lease) {
        let queue = store.queue(lease.queue().kind(), lease.queue().owner());
        self.spans.push(span_of(store, &queue, lease));
        if self.spans.len() > MAX_GIVEN {
            self.spans = Span::thin(std::mem::take(&mut self.spans), MAX_GIVEN / 2, MAX_RANGES);
        }
        self.save(store);
    }

    pub fn settle(&mut self, store: &Store, arrived: &IdSet) {
        let (oldest, mut has_changed) = (store.clock().saturating_sub(GIVE_UP_AFTER).as_millis() as u64, false);
        self.spans.retain_mut(|span| {
            let missing = span.missing(arrived);
            has_changed |= missing < span.count || span.since < oldest;
            span.count = missing;
            span.ids.0.subtract(arrived);
            self.unconfirmed += if span.since < oldest { missing } else { 0 };
            missing > 0 && span.since >= oldest
        });
        if has_changed {
            self.save(store);
        }
    }

    fn save(&self, store: &Store) {
        saved::write_lazily(store, [saved::put(Self::KEY, self)]);
    }
}
