//! A submission as it is put together, and what is left to do for each of its entries after the sync.

use std::{collections::HashSet, sync::Arc, time::Duration};

use parking_lot::Mutex;
use waystation_store::{Change, Entry, Fields, Id, Quota, Target};

use super::{Claim, audience::AudienceKey, fanout::Recipients, subscriber::Subscriber, subscriptions::Subscriptions};
use crate::{
    common::budget::Share,
    engine::{
        broker::{Client, Refused},
        router::{RouteContext, Router, Undo},
    },
};

/// How many sessions one record of a small message names.
const MAX_TARGETS: usize = 256;

pub(super) struct Batch<'a> {
    pub client: Option<&'a Arc<Client>>,
    pub own: Option<&'a Arc<Subscriber>>,
    pub subscriptions: &'a Subscriptions,
    pub router: &'a dyn Router,
    /// It holds the broker's turn, since the routes remember some of its messages.
    pub has_turn: bool,
    pub context: RouteContext<'a>,
    /// The uplink that the messages arrived from. They are not routed back to it.
    pub came_down: Option<&'a str>,
    pub quota: Option<Quota>,
    pub time: i64,
    pub uptime: Duration,
    pub retained_growth: usize,
    /// What it adds to the part of the store that sessions and retained messages have.
    pub subscribers_bytes: Option<Share>,
    /// The previous message's recipients, reused if the next message has the same key.
    pub audience: Option<(AudienceKey, Recipients)>,
    pub entries: Vec<Entry>,
    pub plans: Vec<Plan>,
}

/// What to do for one entry after the sync. An entry with no message is a duplicate, unless `refused` or `is_made`.
#[derive(Default)]
pub(super) struct Plan {
    pub refused: Option<Refused>,
    pub live: Option<Recipients>,
    pub retained: bool,
    /// The message becomes its topic's latest value.
    pub shown: bool,
    pub wanted: bool,
    /// The message is dead-lettered because nothing else stores it.
    pub is_dead_letter: bool,
    /// The message counts as a duplicate even if it is stored.
    pub is_repeat: bool,
    /// A route has made it. It is not counted as received.
    pub is_made: bool,
    /// Another entry of the same draft follows. The last gives the verdict.
    pub continues: bool,
    pub claim: Option<Claim>,
    pub undo: Undo,
    /// Dropped after `undo`, so that the routes forget a refused message before its retransmission is admitted.
    pub _underway: Option<Entered>,
}

/// The ids of relayed messages that have been through the routes and are not yet on disk.
#[derive(Clone, Default)]
pub(super) struct Underway(Arc<Mutex<HashSet<Id>>>);

/// Keeps an id in [`Underway`] until dropped.
pub(super) struct Entered(Underway, Id);

impl Plan {
    pub fn of_made() -> Self {
        Self { wanted: true, is_made: true, continues: true, ..Self::default() }
    }
}

impl Batch<'_> {
    pub fn add(&mut self, entry: Entry, plan: Plan) {
        self.entries.push(entry.chained(self.plans.last().is_some_and(|last| last.continues)));
        self.plans.push(plan);
    }

    pub fn refuse(&mut self, refused: Refused, topic: &str, changes: Vec<Change>) {
        self.client.inspect(|client| client.refuse(refused, topic));
        self.add(Entry::changes(changes), Plan { refused: Some(refused), ..Plan::default() });
    }

    /// Each reader of a record reads all of its targets. So a message for many sessions is several records, which
    /// together take at most twice the room of one. The last of `targets` stay for the caller's record.
    pub fn spread(&mut self, fields: &Fields, targets: &mut Vec<Target>) {
        let most = || MAX_TARGETS.max(fields.weight() / 16);
        while targets.len() > MAX_TARGETS && targets.len() > most() {
            let part = targets.drain(..most()).collect();
            self.add(Entry::new(fields.clone().into(), part), Plan::of_made());
        }
    }

    pub fn onward(&self, targets: Arc<[Target]>) -> Arc<[Target]> {
        match self.came_down {
            Some(uplink) => targets.iter().filter(|target| target.queue.owner() != uplink).cloned().collect(),
            None => targets,
        }
    }

    /// Logs why a message is dead-lettered, and returns the owner of the dead-letter queue. `None` without a client.
    pub fn dead_letter_owner(&self, reason: &str) -> Option<String> {
        let client = self.client?;
        let owner = client.ingress.dead_letter_owner();
        client
            .warn(format_args!("a message is kept in the dead letters: {reason}; see `waystation dead list {owner}`"));
        Some(owner)
    }
}

impl Underway {
    pub fn contains(&self, id: Id) -> bool {
        self.0.lock().contains(&id)
    }

    pub fn enter(&self, id: Id) -> Entered {
        self.0.lock().insert(id);
        Entered(self.clone(), id)
    }
}

impl Drop for Entered {
    fn drop(&mut self) {
        self.0.0.lock().remove(&self.1);
    }
}
