//! Messages that the far end refuses for a cause that can be mended, such as a permission.
//!
//! They stay in the queue, out of the way of the others, and are tried again with a back-off for each topic. A topic
//! that is refused three times in a row is closed: its later messages join the refused ones unsent, so they cost no
//! traffic and keep their order.

use std::{collections::BTreeMap, io, time::Duration};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;
use waystation_store::{Hold, Lease, Pick, Priorities, Priority};

const CLOSE_AFTER: u32 = 3;
const FIRST_BACKOFF: Duration = Duration::from_millis(500);
/// Further topics share one group, which is never closed.
const MAX_TOPICS: usize = 1000;
const OTHER_TOPICS: &str = "#";

pub type Key = (Priority, String);

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct RefusedStatus {
    /// `#` stands for all topics after the first 1,000.
    pub topic: String,
    pub cause: String,
    pub messages: u64,
}

struct Group {
    cause: String,
    refused: Option<Hold>,
    /// Those that came while the topic was closed.
    unsent: Option<Hold>,
    in_a_row: u32,
    /// The oldest is tried first. If that fails, so is one other, since the cause may be the oldest's own.
    has_tried_oldest: bool,
    /// The refused messages have once gone back in the queue with the unsent ones.
    has_started_over: bool,
    backoff: Duration,
    due: Instant,
}

#[derive(Default)]
pub struct Aside(BTreeMap<Key, Group>);

fn hold(place: &mut Option<Hold>, lease: Lease) {
    match place {
        Some(hold) => hold.add(lease),
        None => *place = Some(lease.into_hold()),
    }
}

impl Aside {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Sets a refused message aside. Returns false if its topic was closed already, so that the refusal is no news.
    pub fn refuse(&mut self, single: Lease, cause: &str, now: Instant) -> bool {
        let Some(item) = single.first() else { return false };
        let mut key = (single.priority(), item.message.topic.to_string());
        if self.0.len() >= MAX_TOPICS && !self.0.contains_key(&key) {
            key.1 = OTHER_TOPICS.into();
        }
        let is_shared = key.1 == OTHER_TOPICS;
        let group = self.0.entry(key).or_insert_with(|| Group {
            cause: String::new(),
            refused: None,
            unsent: None,
            in_a_row: 0,
            has_tried_oldest: false,
            has_started_over: false,
            backoff: FIRST_BACKOFF,
            due: now + FIRST_BACKOFF,
        });
        cause.clone_into(&mut group.cause);
        group.in_a_row = group.in_a_row.saturating_add(u32::from(!is_shared));
        hold(&mut group.refused, single);
        group.in_a_row <= CLOSE_AFTER
    }

    /// Takes the messages on closed topics out of a batch.
    pub fn sift(&mut self, batch: &mut Lease) {
        if self.0.values().all(|group| group.in_a_row < CLOSE_AFTER) {
            return;
        }
        let priority = batch.priority();
        let is_closed =
            |topic: &str| self.0.get(&(priority, topic.into())).is_some_and(|group| group.in_a_row >= CLOSE_AFTER);
        for single in batch.take(|item| is_closed(&item.message.topic)).into_singles() {
            let key = (priority, single.first().map(|item| item.message.topic.to_string()).unwrap_or_default());
            if let Some(group) = self.0.get_mut(&key) {
                hold(&mut group.unsent, single);
            }
        }
    }

    /// A message on this topic has got through, so the topic is open.
    pub fn confirmed(&mut self, priority: Priority, topic: &str) {
        if let Some(group) = self.0.get_mut(&(priority, topic.into())) {
            // Most likely the cause was the topic's, so its oldest messages go first. If it is their own, only once.
            if group.unsent.is_some() && !std::mem::replace(&mut group.has_started_over, true) {
                group.refused = None;
            }
            (group.in_a_row, group.unsent) = (0, None);
        }
    }

    pub fn due(&self) -> Option<Instant> {
        self.0.values().map(|group| group.due).min()
    }

    /// A message of the group that is due first, and whether that message was refused before. It reads the disk.
    pub fn next_try(&mut self, now: Instant, max_backoff: Duration) -> io::Result<Option<(Key, Lease, bool)>> {
        let due = self.0.iter_mut().filter(|(_, group)| group.due <= now).min_by_key(|(_, group)| group.due);
        let Some((key, group)) = due else { return Ok(None) };
        let key = key.clone();
        let take = |hold: &mut Option<Hold>, pick| hold.as_mut().map_or(Ok(None), |hold| hold.lease_one(pick));
        if !group.has_tried_oldest {
            group.has_tried_oldest = true;
            let oldest = take(&mut group.refused, Pick::Oldest)?;
            if oldest.is_none() {
                self.0.remove(&key);
            }
            return Ok(oldest.map(|lease| (key, lease, true)));
        }
        group.backoff = (group.backoff * 2).min(max_backoff);
        (group.has_tried_oldest, group.due) = (false, now + group.backoff);
        if let Some(newest) = take(&mut group.unsent, Pick::Newest)? {
            return Ok(Some((key, newest, false)));
        }
        let has_others = group.refused.as_ref().is_some_and(|hold| hold.ordinals().len() > 1);
        let other = if has_others { take(&mut group.refused, Pick::Any(fastrand::u64(..)))? } else { None };
        Ok(other.map(|lease| (key, lease, true)))
    }

    /// A message that was refused has got through. Its group goes back in the queue, and the others are tried at once.
    pub fn mended(&mut self, key: &Key, now: Instant) {
        self.0.remove(key);
        self.0.values_mut().for_each(|group| group.due = group.due.min(now));
    }

    /// Puts the messages of all other priorities back in the queue.
    pub fn keep_only(&mut self, priorities: Priorities) {
        self.0.retain(|(priority, _), _| priorities.contains(*priority));
    }

    pub fn status(&self) -> Vec<RefusedStatus> {
        let describe = |((_, topic), group): (&Key, &Group)| RefusedStatus {
            topic: topic.clone(),
            cause: group.cause.clone(),
            messages: group.refused.iter().chain(&group.unsent).map(Hold::count).sum(),
        };
        self.0.iter().map(describe).filter(|status| status.messages > 0).collect()
    }
}
