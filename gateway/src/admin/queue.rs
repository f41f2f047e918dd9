//! The store operations behind `waystation queue`. `queue_routes` serves them for a running gateway, and the command
//! line calls them directly on the store folder of a stopped gateway.

use std::{collections::BTreeMap, io};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use waystation_adapters::{
    api::{Accepted, Refused, Verdict},
    common::envelope,
    engine::broker::Broker,
};
use waystation_store::{Exit, Item, Priority, Queue, QueueKind, QueueName, RangeSet, Refusal, Store};

const PAGE_BYTES: usize = 256 << 10;
const MOVE_BYTES: usize = 16 << 10;

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Overview {
    pub queues: Vec<Holding>,
    pub journal_bytes: u64,
    /// By queue: messages found lost to damage since the store was opened.
    pub lost: BTreeMap<String, u64>,
    /// The checkpoint was lost, so the queues may hold messages that were confirmed.
    pub rebuilt: bool,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Holding {
    pub name: String,
    pub messages: u64,
    pub bytes: u64,
    /// When its origin received the oldest message.
    pub oldest: Option<String>,
    /// Everything that the queue holds at this moment, in sending order.
    pub stretches: Vec<Stretch>,
}

/// A range of positions in a queue. Positions are never reused, so a stretch never gains messages.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
pub struct Stretch {
    pub queue: String,
    pub priority: String,
    pub from: u64,
    pub to: u64,
}

/// The first messages of a stretch. `next` is where the rest begins.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Page {
    pub messages: Vec<Held>,
    pub next: u64,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Held {
    /// For a dead letter: why it was rejected.
    pub reason: Option<String>,
    /// The message as a CloudEvents 1.0 envelope.
    #[schemars(with = "serde_json::Map<String, serde_json::Value>")]
    pub event: Box<RawValue>,
    /// For an import: its priority, time to live and properties, as Base64.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub state: Option<String>,
}

/// One segment of the journal, read back.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Segment {
    pub name: String,
    pub bytes: u64,
    pub records: u64,
    pub damaged_bytes: u64,
    /// By queue.
    pub missing: BTreeMap<String, u64>,
    pub next: u32,
}

#[derive(Default, Serialize, Deserialize, JsonSchema)]
pub struct Imported {
    pub stored: u64,
    pub duplicates: u64,
    /// Messages that were not imported, by cause.
    pub left_out: BTreeMap<String, u64>,
    /// Why the store has stopped accepting messages for now.
    pub stopped: Option<String>,
}

pub fn overview(store: &Store) -> io::Result<Overview> {
    let holding = |name: QueueName| {
        let queue = store.queue(name.kind(), name.owner());
        let stretch = |priority: Priority| {
            let held = queue.held(priority).hull()?;
            Some(Stretch { queue: name.to_string(), priority: priority.name().into(), from: held.start, to: held.end })
        };
        Ok(Holding {
            name: Broker::client_of(&name).map_or_else(|| name.to_string(), |client| format!("session/{client}")),
            oldest: queue.peek(1)?.pop().map(|item| envelope::format_time(item.message.time)),
            messages: queue.stats().held,
            bytes: queue.held_bytes(),
            stretches: Priority::ALL.into_iter().rev().filter_map(stretch).collect(),
        })
    };
    Ok(Overview {
        queues: store.queues().into_iter().map(holding).collect::<io::Result<_>>()?,
        journal_bytes: store.usage().used_bytes,
        lost: by_name(store.lost()),
        rebuilt: store.was_rebuilt(),
    })
}

fn by_name(counts: Vec<(QueueName, u64)>) -> BTreeMap<String, u64> {
    counts.into_iter().map(|(queue, count)| (queue.to_string(), count)).collect()
}

pub fn verify(store: &Store, from: u32) -> io::Result<Option<Segment>> {
    Ok(store.verify(from)?.map(|found| Segment {
        name: found.name,
        bytes: found.bytes,
        records: found.records,
        damaged_bytes: found.damage.iter().map(|extent| extent.end - extent.start).sum(),
        missing: by_name(found.missing),
        next: found.next,
    }))
}

/// Whether this is an uplink or dead-letter queue. Session and retained queues belong to the broker, which keeps state
/// for them outside the queue.
pub fn is_uplink_or_dead(kind: QueueKind) -> bool {
    matches!(kind, QueueKind::Uplink | QueueKind::Dead)
}

impl Held {
    pub fn of(queue: &Queue, item: &Item) -> io::Result<Self> {
        let mut event = Vec::new();
        envelope::write(&item.message, true, &mut event);
        let reason = (queue.name().kind() == QueueKind::Dead).then(|| String::from_utf8_lossy(&item.note).into());
        Ok(Self { reason, event: serde_json::from_slice(&event)?, state: Some(super::export::state_of(queue, item)) })
    }
}

/// Runs `remove` on a queue, logs how many messages it deleted, and persists the deletion at once.
pub fn purge(store: &Store, queue: &Queue, remove: impl FnOnce(&Queue) -> io::Result<u64>) -> io::Result<u64> {
    let count = remove(queue)?;
    tracing::warn!("{}: {count} messages are purged by an operator", queue.name());
    store.tend();
    Ok(count)
}

impl Stretch {
    /// `None` if the queue or priority does not exist, or the range is empty.
    fn find(&self, store: &Store) -> Option<(Queue, Priority)> {
        let name = store.queues().into_iter().find(|name| name.to_string() == self.queue)?;
        let priority = Priority::from_name(&self.priority)?;
        (self.from < self.to).then(|| (store.queue(name.kind(), name.owner()), priority))
    }

    pub fn page(&self, store: &Store) -> io::Result<Page> {
        let Some((queue, priority)) = self.find(store) else { return Ok(Page { messages: Vec::new(), next: self.to }) };
        let items = queue.browse(priority, self.from..self.to, PAGE_BYTES)?;
        let held = |item: &Item| Held::of(&queue, item);
        let next = items.last().map_or(self.to, |last| last.slot.ordinal + 1);
        Ok(Page { messages: items.iter().map(held).collect::<io::Result<_>>()?, next })
    }

    /// Deletes the messages in this stretch, and returns how many were still queued.
    pub fn remove(&self, store: &Store) -> io::Result<u64> {
        let found = self.find(store).filter(|(queue, _)| is_uplink_or_dead(queue.name().kind()));
        let Some((queue, priority)) = found else { return Ok(0) };
        let ordinals: RangeSet = queue.held(priority).within(self.from..self.to).collect();
        purge(store, &queue, |queue| queue.remove(priority, &ordinals, Exit::Purged))
    }
}

/// Moves an uplink's backlog and dead letters to another, and returns how many messages that was.
pub async fn move_backlog(store: &Store, from: &str, to: &str) -> Result<u64, String> {
    if from == to {
        return Err("these are the same uplink".into());
    }
    let mut count = 0;
    for queue in [QueueKind::Uplink, QueueKind::Dead].map(|kind| store.queue(kind, from)) {
        // Only what is there now, since routes may go on adding to it.
        let (mut left, mut has_waited) = (queue.stats().ready, false);
        while left > 0 && queue.stats().ready > 0 {
            let lease = queue.lease(left.min(1024) as usize, MOVE_BYTES).await.map_err(|error| error.to_string())?;
            let len = lease.len() as u64;
            match lease.give_to(to).await.map_err(|unmoved| unmoved.refusal) {
                Ok(()) => (left, count, has_waited) = (left - len, count + len, false),
                Err(refusal) if has_waited => return Err(format!("{refusal}; {count} are moved, so run this again")),
                // What has been moved takes room until its segment is reclaimed.
                Err(_) => {
                    let store = store.clone();
                    has_waited = tokio::task::spawn_blocking(move || store.tend()).await.is_ok();
                }
            }
        }
    }
    tracing::warn!("{count} messages are moved from uplink {from:?} to {to:?} by an operator");
    Ok(count)
}

impl FromIterator<Verdict> for Imported {
    fn from_iter<I: IntoIterator<Item = Verdict>>(verdicts: I) -> Self {
        let mut tally = Self::default();
        for verdict in verdicts {
            match verdict {
                Ok(Accepted::Routed) => tally.stored += 1,
                Ok(Accepted::Duplicate) => tally.duplicates += 1,
                Ok(Accepted::Unrouted) => {
                    let cause = "no route wants their topic; add one, or name an uplink with --to";
                    *tally.left_out.entry(cause.into()).or_default() += 1;
                }
                Err(Refused::Store(refusal)) if refusal != Refusal::TooLarge => {
                    tally.stopped = Some(refusal.to_string());
                }
                Err(refused) => *tally.left_out.entry(refused.to_string()).or_default() += 1,
            }
        }
        tally
    }
}
