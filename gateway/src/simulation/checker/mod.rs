//! Checks a simulated line's invariants, using only externally visible behaviour.
//!
//! - **Safety.** When a gateway deletes a message as delivered, everything that downstream routes must produce from it
//!   has reached a far end, or is on the disk of a gateway that took it over HTTP or `on_custody`.
//! - **Progress.** Every acknowledged reading eventually arrives, or is dropped in a way that the operator chose.
//!
//! The checker also verifies that different messages never share an id, that a summary counts a reading once, that no
//! message is dropped to make room for a lower priority, and that no message loops at full speed or stays queued while
//! a far end is up.

mod complete;

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, HashSet},
    hash::{DefaultHasher, Hash, Hasher},
    rc::Rc,
};

use waystation_store::{Exit, Id, Priority, QueueKind, Store};

use super::{
    model::{Content, Debt, Item, times_in},
    setup::{Path, Setup, UPLINKS},
};

/// How many times one gateway may put the same message in a queue.
const MAX_ROUNDS: usize = 40;
/// How long a reading may wait while its uplink has a far end that is up, in milliseconds.
const MAX_WAIT: u64 = 25_000;

/// The condition under which a sender deletes its copy.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Release {
    /// The receiver's disk is enough.
    Keeps,
    Acknowledgement,
}

#[derive(Clone)]
struct Held {
    item: Item,
    since: u64,
}

/// A queue's name, with `uplink/` or `dead/`.
type Queue = String;

#[derive(Default)]
struct Gateway {
    name: String,
    /// What has left the first uplink's queue in a way that the hub shows as lost.
    lost: HashSet<Item>,
    setups: Vec<Rc<Setup>>,
    /// By uplink: every gateway that it has been configured to send to.
    receivers: [BTreeSet<(usize, Release)>; 2],
    held: BTreeMap<Queue, BTreeMap<(Priority, u64), Held>>,
    exits: BTreeMap<Queue, [u64; 7]>,
    /// The open summary windows, as route, sensor and sum.
    windows: Vec<(String, String, u64)>,
    /// For each item: the setups and listeners under which it was routed.
    routed: HashMap<Item, BTreeSet<(usize, String)>>,
    /// For each item: the queues that it has been in, and under which setup.
    queued: BTreeMap<Item, Vec<(Queue, Option<usize>)>>,
    /// The items that it was the first to queue under some id. Routes of one name make the same item at two gateways.
    made: HashSet<Item>,
    /// The summaries that this gateway has made, with their queues.
    summaries: BTreeMap<Item, BTreeSet<Queue>>,
    arrived: HashSet<(usize, Item)>,
    /// Items dropped from a queue in a way that the operator chose, or lost with a disk.
    dropped: HashSet<(Queue, Item)>,
    lost_windows: Vec<(String, String, u64)>,
    /// The highest priority that may be evicted to make room for the messages awaiting the next sync.
    may_drop: Option<Option<Priority>>,
}

#[derive(Default)]
pub struct Checker {
    gateways: Vec<Gateway>,
    ids: HashMap<Id, Item>,
    /// What no `complete_until` has covered yet, by its node's name.
    uncovered: BTreeMap<String, Vec<complete::Queued>>,
    acknowledged: Vec<(usize, Item)>,
    /// Events as time, item and text. An event with no item appears in every message's history.
    history: Vec<(u64, Option<Item>, String)>,
    failure: Option<(Option<Item>, String)>,
    pub now: u64,
    /// What is routed now is dead letters, whichever listener they once came by.
    pub is_retrying: bool,
}

fn uplink_queue(uplink: usize) -> Queue {
    format!("uplink/{}", UPLINKS[uplink])
}

impl Gateway {
    fn holds(&self, is_queue: impl Fn(&str) -> bool, item: &Item) -> bool {
        let is_there = |(queue, slots): (&Queue, &BTreeMap<_, Held>)| {
            is_queue(queue) && slots.values().any(|held| held.item == *item)
        };
        self.held.iter().any(is_there) || self.dropped.iter().any(|(queue, dropped)| dropped == item && is_queue(queue))
    }

    fn summaries_of<'a>(&'a self, reading: &'a Item) -> impl Iterator<Item = &'a Item> {
        self.summaries.keys().filter(|summary| summary.counts(reading) > 0)
    }
}

impl Checker {
    pub fn new(count: usize) -> Self {
        Self { gateways: (0..count).map(|_| Gateway::default()).collect(), ..Self::default() }
    }

    pub fn note(&mut self, item: Option<&Item>, words: String) {
        if self.failure.is_none() {
            self.history.push((self.now, item.cloned(), words));
        }
    }

    pub fn fail(&mut self, item: Option<&Item>, words: String) {
        self.failure.get_or_insert((item.cloned(), words));
    }

    pub fn configured(&mut self, at: usize, setup: &Rc<Setup>) {
        let gateway = &mut self.gateways[at];
        gateway.setups.push(Rc::clone(setup));
        for (paths, receivers) in setup.uplinks.iter().zip(&mut gateway.receivers) {
            receivers.extend(paths.iter().flat_map(|path| {
                match path {
                    Path::FarEnd { .. } => Vec::new(),
                    Path::Http(other) => vec![(*other, Release::Keeps)],
                    Path::Handover { trains, on_custody } => trains
                        .iter()
                        .map(|train| (*train, if *on_custody { Release::Keeps } else { Release::Acknowledgement }))
                        .collect(),
                }
            }));
        }
        self.note(
            None,
            format!("g{at} has {:?}\n{}", setup.uplinks, setup.yaml("").split("routes:\n").nth(1).unwrap()),
        );
    }

    pub fn acknowledged(&mut self, at: usize, item: Item) {
        self.note(Some(&item), format!("g{at} acknowledges it"));
        self.acknowledged.push((at, item));
    }

    pub fn routed(&mut self, at: usize, item: Item, via: String) {
        self.note(Some(&item), format!("g{at} routes it, from {via:?}"));
        let gateway = &mut self.gateways[at];
        let setup = gateway.setups.len() - 1;
        let priority = gateway.setups[setup].priority(&item, &via);
        let lower = Priority::ALL.into_iter().rfind(|lower| *lower < priority);
        let is_handed_over = via == gateway.setups[setup].listener && !self.is_retrying;
        let may_drop = if is_handed_over { lower } else { Some(priority) };
        gateway.may_drop = gateway.may_drop.max(Some(may_drop));
        gateway.routed.entry(item).or_default().insert((setup, via));
    }

    pub fn arrived(&mut self, at: usize, uplink: usize, item: Item) {
        self.note(Some(&item), format!("a far end has it from g{at} {}", UPLINKS[uplink]));
        self.gateways[at].arrived.insert((uplink, item));
    }

    /// The gateway's disk has gone for good. `is_known` says that the hub has a report from it.
    pub fn disk_lost(&mut self, at: usize, is_known: bool) {
        self.orphan(at, is_known);
        let gateway = &mut self.gateways[at];
        for (queue, slots) in std::mem::take(&mut gateway.held) {
            gateway.dropped.extend(slots.into_values().map(|held| (queue.clone(), held.item)));
        }
        gateway.lost_windows.append(&mut gateway.windows);
    }

    /// Inspects a gateway's store after each action. `has_started` means that a restart has reset its counters.
    pub fn observe(&mut self, at: usize, store: &Store, has_started: bool) {
        if has_started {
            self.gateways[at].exits.clear();
        }
        let on_disk =
            store.queues().into_iter().filter(|name| matches!(name.kind(), QueueKind::Uplink | QueueKind::Dead));
        let mut names: BTreeSet<Queue> = on_disk.map(|name| name.to_string()).collect();
        names.extend(self.gateways[at].held.keys().cloned());
        let mut left = Vec::new();
        for name in names.iter().filter(|name| name.starts_with("dead/") || !name.contains(':')) {
            let (kind, owner) = name.split_once('/').unwrap();
            let queue = store.queue(if kind == "dead" { QueueKind::Dead } else { QueueKind::Uplink }, owner);
            left.extend(self.compare(at, name, &queue, has_started));
        }
        let window = |(key, json): (Vec<u8>, Vec<u8>)| {
            let window: serde_json::Value = serde_json::from_slice(&json).ok()?;
            let route = String::from_utf8(key).ok()?.split('/').nth(1)?.to_owned();
            Some((route, window["sensor"].as_str()?.to_owned(), window["values"][0][1]["sum"].as_f64()? as u64))
        };
        self.gateways[at].windows = store.table(b"route/").into_iter().filter_map(window).collect();
        let may_drop = self.gateways[at].may_drop.take();
        left.into_iter().for_each(|(queue, priority, item, exits)| {
            self.judge_exit(at, queue, (priority, may_drop), item, &exits, has_started)
        });
    }

    /// Records a queue's new messages. Returns those that have left, with the exit reasons counted since the last call.
    fn compare(
        &mut self,
        at: usize,
        name: &Queue,
        queue: &waystation_store::Queue,
        has_started: bool,
    ) -> Vec<(Queue, Priority, Item, Vec<Exit>)> {
        let stats = queue.stats();
        let counts = Exit::ALL.map(|exit| stats.left(exit));
        let before = self.gateways[at].exits.insert(name.clone(), counts).unwrap_or_default();
        let mut slots = self.gateways[at].held.remove(name).unwrap_or_default();
        let mut left = Vec::new();
        if counts != before || stats.held != slots.len() as u64 || has_started {
            let exits: Vec<Exit> =
                Exit::ALL.into_iter().filter(|exit| counts[*exit as usize] > before[*exit as usize]).collect();
            let held = Priority::ALL.map(|priority| queue.held(priority));
            slots.retain(|(priority, ordinal), Held { item, .. }| {
                let stays = held[*priority as usize].contains(*ordinal);
                left.extend((!stays).then(|| (name.clone(), *priority, item.clone(), exits.clone())));
                stays
            });
            for priority in Priority::ALL {
                let new = held[priority as usize]
                    .ranges()
                    .flatten()
                    .find(|ordinal| !slots.contains_key(&(priority, *ordinal)));
                for found in
                    new.into_iter().flat_map(|first| queue.browse(priority, first..u64::MAX, usize::MAX).unwrap())
                {
                    if let std::collections::btree_map::Entry::Vacant(slot) =
                        slots.entry((priority, found.slot.ordinal))
                    {
                        let item = &slot.insert(Held { item: Item::of(&found.message), since: self.now }).item;
                        self.note(
                            Some(item),
                            format!("g{at} {name} has it as {} after {} hops", found.message.id, found.message.hops()),
                        );
                        self.judge_arrival(at, name, item, found.message.id, has_started);
                    }
                }
            }
        }
        self.gateways[at].held.insert(name.clone(), slots);
        left
    }

    fn judge_arrival(&mut self, at: usize, queue: &Queue, item: &Item, id: Id, has_started: bool) {
        if *queue == uplink_queue(0) {
            self.await_cover(at, item);
        }
        let gateway = &mut self.gateways[at];
        if matches!(item.content, Content::Summary { .. }) && !gateway.routed.contains_key(item) {
            gateway.summaries.entry(item.clone()).or_default().insert(queue.clone());
        }
        gateway.made.extend((!self.ids.contains_key(&id)).then(|| item.clone()));
        let queues = gateway.queued.entry(item.clone()).or_default();
        queues.push((queue.clone(), (!has_started).then(|| gateway.setups.len() - 1)));
        if queues.iter().filter(|(other, _)| other == queue).count() > MAX_ROUNDS {
            self.fail(Some(item), format!("g{at} has queued it more than {MAX_ROUNDS} times"));
        }
        let first = self.ids.entry(id).or_insert_with(|| item.clone()).clone();
        if first != *item {
            self.fail(Some(item), format!("it shares the id {id} with {first}"));
        }
    }

    fn judge_exit(
        &mut self,
        at: usize,
        queue: Queue,
        (priority, may_drop): (Priority, Option<Option<Priority>>),
        item: Item,
        exits: &[Exit],
        has_started: bool,
    ) {
        self.note(Some(&item), format!("it leaves g{at} {queue}: {exits:?}"));
        let uplink = (0..UPLINKS.len()).find(|uplink| uplink_queue(*uplink) == queue);
        if uplink == Some(0) && exits != [Exit::Confirmed] {
            self.gateways[at].lost.insert(item.clone());
        }
        let is_for_room = !exits.is_empty() && exits.iter().all(|exit| matches!(exit, Exit::Evicted | Exit::Released));
        match (uplink, exits) {
            // A move interrupted by the power cut may have reached the disk. The message is not marked as dropped.
            (_, []) if has_started => {}
            (_, []) => self.fail(Some(&item), format!("it has left g{at} {queue} uncounted")),
            _ if exits.contains(&Exit::Damaged) => self.fail(Some(&item), format!("g{at} takes its disk for damaged")),
            (Some(uplink), [Exit::Confirmed]) => {
                if !self.has_left_safely(at, uplink, &item, &mut Vec::new()) {
                    self.fail(
                        Some(&item),
                        format!("g{at} has deleted it from {queue}, and something is still owed for it"),
                    );
                }
            }
            (_, [Exit::Confirmed] | [Exit::Dead]) => {}
            (Some(_), _) if is_for_room && may_drop.is_some_and(|highest| Some(priority) > highest) => {
                self.fail(Some(&item), format!("g{at} has dropped it for messages that may not displace it"))
            }
            _ => _ = self.gateways[at].dropped.insert((queue, item)),
        }
    }

    /// `asking` is the stack of checks in progress. They cannot justify this one, which prevents circular reasoning.
    fn has_left_safely(&self, at: usize, uplink: usize, item: &Item, asking: &mut Vec<(usize, Item, Release)>) -> bool {
        let gateway = &self.gateways[at];
        gateway.arrived.contains(&(uplink, item.clone()))
            || gateway.receivers[uplink]
                .iter()
                .any(|(other, release)| self.owes_nothing(*other, item, *release, asking))
    }

    fn owes_nothing(&self, at: usize, item: &Item, release: Release, asking: &mut Vec<(usize, Item, Release)>) -> bool {
        let (gateway, question) = (&self.gateways[at], (at, item.clone(), release));
        let Some(visits) = gateway.routed.get(item).filter(|_| !asking.contains(&question)) else { return false };
        asking.push(question);
        let is_paid = visits.iter().any(|(setup, via)| {
            let mut debts = gateway.setups[*setup].debts(item, via);
            // A message that originated here and has come back is only forwarded unchanged.
            let is_as_it_is = |debt: &Debt| matches!(debt, Debt::Queued { item: it, .. } | Debt::UnlessHeldBack { item: it, .. } if it == item);
            if via != "sensors" && visits.iter().any(|(_, via)| via == "sensors") && debts.iter().any(is_as_it_is) {
                debts.retain(is_as_it_is);
            }
            debts.iter().all(|debt| self.is_paid(at, *setup, item, debt, release, asking))
        });
        asking.pop();
        is_paid
    }

    fn is_paid(
        &self,
        at: usize,
        setup: usize,
        cause: &Item,
        debt: &Debt,
        release: Release,
        asking: &mut Vec<(usize, Item, Release)>,
    ) -> bool {
        let (gateway, keeps) = (&self.gateways[at], release == Release::Keeps);
        let mut is_sent = |uplink: usize, item: &Item| {
            (keeps && gateway.holds(|queue| queue.ends_with(&format!("/{}", UPLINKS[uplink])), item))
                || self.has_left_safely(at, uplink, item, asking)
        };
        let was_queued = |item: &Item, uplink| {
            let is_from_here = item == cause || gateway.made.contains(item) || !gateway.routed.contains_key(item);
            let is_there = |queues: &Vec<_>| queues.contains(&(uplink_queue(uplink), Some(setup)));
            is_from_here && gateway.queued.get(item).is_some_and(is_there)
        };
        let is_dead_letter =
            |item: &Item| keeps && gateway.holds(|queue| queue.starts_with("dead/") && queue.contains(':'), item);
        match debt {
            Debt::Queued { uplink, item } => is_sent(*uplink, item),
            Debt::UnlessHeldBack { uplink, item } => !was_queued(item, *uplink) || is_sent(*uplink, item),
            Debt::DeadLetter => is_dead_letter(cause),
            Debt::Counted { route } => {
                let counts = |(by, sensor, sum): &(String, String, u64)| {
                    by == route
                        && *sensor == format!("{}\n{}", cause.origin, cause.topic)
                        && times_in(*sum, cause.reading().unwrap()) > 0
                };
                (keeps && gateway.windows.iter().chain(&gateway.lost_windows).any(counts))
                    || gateway.summaries_of(cause).any(|summary| {
                        let mut uplinks = (0..UPLINKS.len())
                            .filter(|uplink| gateway.summaries[summary].contains(&uplink_queue(*uplink)))
                            .peekable();
                        let is_its = matches!(&summary.content, Content::Summary { route: by, .. } if by == route);
                        is_dead_letter(summary)
                            || (is_its && uplinks.peek().is_some() && uplinks.all(|uplink| is_sent(uplink, summary)))
                    })
            }
        }
    }

    /// Checks for stuck messages, given a far end that has been up from `since` and takes priority `least` and above.
    pub fn far_end_is_up(&mut self, at: usize, uplink: usize, least: Priority, since: u64) {
        let gateway = &self.gateways[at];
        let slots = gateway.held.get(&uplink_queue(uplink)).into_iter().flatten();
        let mut waiting =
            slots.filter(|((priority, _), held)| *priority >= least && self.now - held.since.max(since) > MAX_WAIT);
        // A message that has come back around a ring is allowed to wait.
        if let Some((_, Held { item, .. })) = waiting.find(|(_, held)| gateway.queued[&held.item].len() == 1) {
            self.fail(Some(&item.clone()), format!("it waits at g{at} {} though a far end is up", UPLINKS[uplink]));
        }
    }

    /// Finds a gateway that still has a message in an uplink queue, or an open summary window.
    pub fn waiting(&self) -> Option<(usize, Option<Item>)> {
        self.gateways.iter().enumerate().find_map(|(at, gateway)| {
            let queued = gateway
                .held
                .iter()
                .filter(|(queue, _)| queue.starts_with("uplink/"))
                .flat_map(|(_, slots)| slots.values());
            let item = queued.map(|held| held.item.clone()).next();
            (item.is_some() || !gateway.windows.is_empty()).then_some((at, item))
        })
    }

    /// Checks the progress invariant. Call this long after the faults have stopped.
    pub fn check_progress(&mut self) {
        if let Some((at, item)) = self.waiting() {
            self.fail(item.as_ref(), format!("it never leaves g{at}"));
        }
        for (at, item) in self.acknowledged.clone() {
            if !self.owes_nothing(at, &item, Release::Keeps, &mut Vec::new()) {
                self.fail(Some(&item), "it was acknowledged, and has neither arrived nor been counted".into());
            }
            // Skip the origin, which records no fate for its own readings, and reconfigured gateways, where a new route
            // counts again.
            let others =
                (0..self.gateways.len()).filter(|other| *other != at && self.gateways[*other].setups.len() == 1);
            if let Some(other) = others.into_iter().find(|other| self.counts_twice(*other, &item)) {
                self.fail(Some(&item), format!("a summary of g{other} counts it twice"));
            }
        }
    }

    fn counts_twice(&self, at: usize, reading: &Item) -> bool {
        let gateway = &self.gateways[at];
        let mut counts = BTreeMap::<&String, u64>::new();
        for summary in gateway.summaries_of(reading) {
            let has_failed = gateway.holds(|_| true, summary)
                || gateway.queued[summary].iter().any(|(queue, _)| queue.starts_with("dead/"));
            if let (Content::Summary { route, .. }, false) = (&summary.content, has_failed) {
                *counts.entry(route).or_default() += summary.counts(reading);
            }
        }
        counts.values().any(|count| *count > 1)
    }

    /// A digest of all that has happened, or else the first failure with its message's history.
    pub fn verdict(&self) -> Result<u64, String> {
        let mut digest = DefaultHasher::new();
        self.result()?;
        self.history.hash(&mut digest);
        Ok(digest.finish())
    }

    pub fn result(&self) -> Result<(), String> {
        let Some((subject, words)) = &self.failure else { return Ok(()) };
        let name = |item: &Option<Item>| item.as_ref().map(|item| format!("[{item}] ")).unwrap_or_default();
        let belongs = |item: &Item| subject.as_ref().is_some_and(|subject| item.concerns(subject));
        let lines = self.history.iter().filter(|(_, item, _)| item.as_ref().is_none_or(belongs));
        let lines = lines.map(|(at, item, words)| format!("\n{:7.2} s  {}{words}", *at as f64 / 1000.0, name(item)));
        Err(format!("{}{words}{}", name(subject), lines.collect::<String>()))
    }
}
