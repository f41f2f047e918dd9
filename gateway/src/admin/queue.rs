//! The store operations behind `waystation queue`. `queue_routes` serves them for a running gateway, and the command
//! line calls them directly on the store folder of a stopped gateway.

use std::{collections::BTreeMap, io, sync::Arc};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use tokio::sync::oneshot;
use waystation_adapters::{
    api::{Accepted, Refused, Verdict, events::Event},
    common::{envelope, topic},
    engine::broker::Broker,
};
use waystation_store::{
    Entry, Exit, Fields, Item, Outcome, Priority, Queue, QueueKind, QueueName, RangeSet, Refusal, Store, Target,
};

const PAGE_BYTES: usize = 256 << 10;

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
        Ok(Self { reason, event: serde_json::from_slice(&event)? })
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
        let priority = Priority::ALL.into_iter().find(|priority| priority.name() == self.priority)?;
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

/// Parses a line of an export, of `dead list`, or of a file uplink.
pub fn read_line(line: &str) -> Result<Fields, String> {
    let event = |json: &str| Event::structured(json.as_bytes())?.into_fields(None, true, now);
    let fields = event(line).or_else(|fault| match serde_json::from_str::<Held>(line) {
        Ok(letter) => event(letter.event.get()),
        Err(_) => Err(fault),
    });
    let fields = fields.map_err(|fault| fault.to_string())?;
    topic::check_topic(&fields.topic).map_err(|fault| fault.to_string())?;
    Ok(fields)
}

fn now() -> i64 {
    jiff::Timestamp::now().as_millisecond()
}

/// Puts messages in one uplink's queue, whatever the routes say.
pub async fn enqueue(store: &Store, uplink: &str, messages: Vec<Fields>) -> Vec<Verdict> {
    let targets: Arc<[Target]> = [Target::new(QueueName::new(QueueKind::Uplink, uplink), Priority::Normal)].into();
    let (count, (tell, told)) = (messages.len(), oneshot::channel());
    let entries = messages.into_iter().map(|fields| Entry::new(fields.into(), Arc::clone(&targets)).tracked(true));
    let submitted = store.submit(entries.collect(), move |report| _ = tell.send(report.outcomes));
    let refusal = submitted.err().unwrap_or(Refusal::Closed);
    let verdict = |outcome| match outcome {
        Outcome::Stored => Ok(Accepted::Routed),
        Outcome::Duplicate => Ok(Accepted::Duplicate),
        Outcome::Refused(refusal) => Err(refusal.into()),
    };
    told.await.unwrap_or_else(|_| vec![Outcome::Refused(refusal); count]).into_iter().map(verdict).collect()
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
