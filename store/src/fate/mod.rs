//! Tracks the fate of each message that came from another gateway. Receipts, deduplication and custody are all decided
//! here. This module uses no socket and no clock.
//!
//! # Invariants
//!
//! 1. Each id has a reference count, its debts: one for every queued copy of the message, everything that a route made
//!    of it, and every open summary that counts it. A debt is added when its record is on disk, and is removed exactly
//!    once, when the copy leaves its queue.
//! 2. An id is [`Fate::Settled`] only if all its records are on disk and every debt was confirmed.
//! 3. An id with a debt or a dead letter is never forgotten. Forgetting any other id can only cause a duplicate.
//! 4. Each copy counts its hops between gateways. A gateway deletes its copy on another gateway's confirmation only if
//!    the other's copy has made more hops or has reached a far end. So gateways cannot rely on each other in a cycle.
//! 5. Fates change with the queues, under one lock, and are saved in the same checkpoint.
//!
//! # Parts
//!
//! This file has the rules. A record's `tag` names the id that it is a debt on, and the `table` holds a state for each
//! id. `custody` is the sender's side: which train has which messages, and what the train's answers mean.

mod custody;
mod table;
mod tag;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

pub use self::{
    custody::{Custody, Question, Receipts, Resend},
    tag::{Decision, Join, Mark, Subject},
};
pub(crate) use self::{
    table::{State, Table},
    tag::{Role, Tag},
};
use crate::{Exit, Id, IdSet, QueueKind, QueueName};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    /// A queue holds the message or something that a route made of it, or an open summary has it.
    Owed,
    /// All that was owed is confirmed, or a route held it back on purpose.
    Settled,
    /// Some of it is a dead letter or has expired, and nothing is owed.
    Rejected,
    /// Some of it was purged, evicted or damaged, or it is not known here.
    Gone,
}

/// The fates reported to a sender for a set of ids. An id in none of the sets is [`Fate::Gone`].
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Standing {
    /// [`Fate::Owed`].
    pub held: IdSet,
    /// [`Fate::Settled`]. These are the receipts.
    pub confirmed: IdSet,
    /// [`Fate::Rejected`].
    pub rejected: IdSet,
}

/// What to do with a message that arrives under an id from elsewhere.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Admission {
    /// The id is new: store the message.
    New,
    /// Store the message again: its first copy is gone or rejected. The marks are the stages' decisions on that copy.
    Again(Vec<Mark>),
    /// The message has made more hops than our copy, so its sender may be the gateway that we rely on. Queue it again
    /// for the uplinks that passed our copy on, or store it again if the routes have changed since.
    Returned(PassedOn, Vec<Mark>),
    /// A duplicate: drop the message.
    Repeat,
    /// The id is new, but the limit on tracked foreign ids is reached.
    Overflow,
}

/// The uplinks that passed a message to another gateway, as a Bloom filter. A false positive causes a duplicate.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct PassedOn(pub(crate) u64);

impl PassedOn {
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn contains(self, queue: &QueueName) -> bool {
        self.covers(Self::default().with(queue.stored()))
    }

    /// Whether `queues` include every uplink in the filter.
    pub fn is_within<'a>(self, queues: impl IntoIterator<Item = &'a QueueName>) -> bool {
        queues.into_iter().fold(Self::default(), |all, queue| all.with(queue.stored())).covers(self)
    }

    fn covers(self, other: Self) -> bool {
        other.0 & !self.0 == 0
    }

    fn with(self, queue: &str) -> Self {
        let hash = u64::from(crc32fast::hash(queue.as_bytes())).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        Self([58, 52, 46, 40].into_iter().fold(self.0, |bits, shift| bits | 1 << (hash >> shift & 63)))
    }
}

/// How a copy leaves its queue.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Leaving {
    By(Exit),
    /// Another gateway has confirmed it.
    PassedOn,
}

impl Leaving {
    pub fn exit(self) -> Exit {
        match self {
            Self::By(exit) => exit,
            Self::PassedOn => Exit::Confirmed,
        }
    }
}

/// A summary window that counts messages from other gateways. It is one debt on each until its own debts are cleared.
#[derive(Default)]
pub(crate) struct Window {
    /// An open window has one extra debt, which closing it removes.
    pub state: State,
    /// The counted ids, by the stage that counted them.
    pub messages: BTreeMap<u32, IdSet>,
    /// Windows whose summaries it counts.
    pub windows: BTreeSet<u64>,
}

#[derive(Default)]
pub(crate) struct Fates {
    pub table: Table,
    pub windows: BTreeMap<u64, Window>,
    /// The windows that changed since the last checkpoint.
    pub changed_windows: BTreeSet<u64>,
}

impl State {
    pub fn fate(&self) -> Fate {
        if !self.is_whole {
            Fate::Gone
        } else if self.debts > 0 {
            Fate::Owed
        } else if self.dead > 0 || self.has_failed {
            Fate::Rejected
        } else {
            Fate::Settled
        }
    }

    /// Whether our copy may depend on a sender's copy that has made `hops`, so that the sender must not delete it.
    fn may_rely_on(&self, hops: u32) -> bool {
        hops >= self.hops && (self.debts > 0 || !self.passed_on.is_empty())
    }

    /// Applies the last record of a copy, once all of that copy's records are on disk.
    fn take(&mut self, tag: &Tag) {
        let earlier = self.dead.saturating_sub(tag.dead_letters);
        self.dead -= earlier;
        self.earlier_dead += earlier;
        self.has_failed = false;
        self.passed_on = PassedOn::default();
        self.hops = self.hops.max(tag.hops);
        self.is_whole = true;
        for mark in &tag.marks {
            let is_new = mark.decision != Decision::Counted || tag.joins.iter().any(|join| join.stage == mark.stage);
            if is_new {
                self.marks.retain(|known| known.stage != mark.stage);
                self.marks.push(*mark);
            } else {
                // A summary counted the first copy and skipped this one, and that summary may since have been lost.
                self.is_whole &= self.marks.contains(mark);
            }
        }
    }

    fn pay(&mut self, exit: Exit) {
        self.debts = self.debts.saturating_sub(1);
        match exit {
            Exit::Confirmed => {}
            Exit::Dead => self.has_failed |= self.dead == 0,
            Exit::Expired => self.has_failed = true,
            Exit::Evicted | Exit::Released | Exit::Purged | Exit::Damaged => self.is_whole = false,
        }
    }

    /// A dead letter does not record which copy it came from. A retried one is attributed to an earlier copy, and a
    /// lost one to the latest copy.
    fn remove_dead_letter(&mut self, exit: Exit) {
        self.is_whole &= exit == Exit::Confirmed || self.dead == 0;
        match self.earlier_dead.checked_sub(1) {
            Some(left) => self.earlier_dead = left,
            None => self.dead = self.dead.saturating_sub(1),
        }
    }
}

impl Fates {
    pub fn fate(&self, id: Id) -> Fate {
        self.table.get(id).map_or(Fate::Gone, State::fate)
    }

    /// Whether the message is rejected, is still a dead letter, and has no copy that depends on another gateway.
    pub fn is_dead_letter(&self, id: Id) -> bool {
        self.table
            .get(id)
            .is_some_and(|state| state.fate() == Fate::Rejected && state.dead > 0 && state.passed_on.is_empty())
    }

    /// Decides what to do with a relayed message. `hops` includes the hop to this gateway.
    pub fn admit(&self, id: Id, hops: u32) -> Admission {
        let Some(state) = self.table.get(id) else {
            return if self.table.has_room_for(id) { Admission::New } else { Admission::Overflow };
        };
        match state.fate() {
            Fate::Gone | Fate::Rejected => Admission::Again(state.marks.clone()),
            _ if state.may_rely_on(hops.saturating_sub(1)) => Admission::Returned(state.passed_on, state.marks.clone()),
            _ => Admission::Repeat,
        }
    }

    /// Like [`Self::admit`], for one of our dead letters that is routed again.
    pub fn readmit(&self, id: Id) -> Admission {
        match self.table.get(id) {
            Some(state) if state.dead > 0 => Admission::Again(state.marks.clone()),
            Some(_) => self.admit(id, 0),
            None => Admission::New,
        }
    }

    /// For a sender whose own copies have made `hops`.
    pub fn standing(&self, ids: &IdSet, hops: u32) -> Standing {
        let mut standing = Standing::default();
        for (run, asked) in ids.runs() {
            for (state, counters) in self.table.states(run) {
                let answer = match state.fate() {
                    Fate::Owed => &mut standing.held,
                    Fate::Settled if !state.may_rely_on(hops) => &mut standing.confirmed,
                    Fate::Rejected => &mut standing.rejected,
                    Fate::Settled | Fate::Gone => continue,
                };
                answer.merge_run(run, &asked.intersection(counters));
            }
        }
        standing
    }

    /// The effective hop count of a queued copy: the highest among it and the duplicates dropped in its favour.
    pub fn hops(&self, tag: &Tag) -> u32 {
        let state = tag.own_id().and_then(|id| self.table.get(id));
        state.map_or(tag.hops, |state| state.hops.max(tag.hops))
    }

    /// Applies a record that is on disk, with a copy in each of `queues`. `in_doubt` means that an earlier record of
    /// the same write is missing.
    pub fn stored<'a>(&mut self, tag: &Tag, queues: impl Iterator<Item = &'a str>, in_doubt: bool) {
        let Some(subject) = tag.subject else { return };
        let (mut debts, mut dead) = (0, 0);
        let mut queued_for = PassedOn::default();
        for queue in queues {
            debts += u32::from(tag.is_debt_in(QueueKind::of(queue)));
            dead += u32::from(QueueKind::of(queue) == QueueKind::Dead);
            queued_for = queued_for.with(queue);
        }
        debts += tag.joins.iter().filter(|join| !in_doubt && self.join(subject, **join)).count() as u32;
        self.change(subject, |state| {
            state.debts += debts;
            state.dead += dead;
            match tag.role {
                Role::Take | Role::Retry if in_doubt => state.is_whole = false,
                _ if in_doubt => {}
                Role::Take | Role::Retry => state.take(tag),
                Role::Return if queued_for.covers(state.passed_on) => {
                    state.passed_on = PassedOn::default();
                    state.hops = state.hops.max(tag.hops);
                }
                Role::Close => state.pay(Exit::Confirmed),
                Role::Return | Role::Part | Role::Show | Role::Repeat => {}
            }
        });
    }

    /// A copy has left `queue`.
    pub fn left(&mut self, tag: &Tag, queue: &str, leaving: Leaving) {
        let kind = QueueKind::of(queue);
        let Some(subject) = tag.subject.filter(|_| kind == QueueKind::Dead || tag.is_debt_in(kind)) else { return };
        self.change(subject, |state| {
            if kind == QueueKind::Dead {
                return state.remove_dead_letter(leaving.exit());
            }
            state.pay(leaving.exit());
            if leaving == Leaving::PassedOn && tag.own_id().is_some() {
                state.passed_on = state.passed_on.with(queue);
            }
        });
    }

    /// Marks every id that has a debt as gone, so that its sender resends it. Used when the debts cannot be trusted.
    pub fn write_off(&mut self) {
        while let Some(key) = self.windows.keys().next().copied() {
            self.change(Subject::Window(key), |state| state.is_whole = false);
        }
        self.table.change_all(|state| {
            if state.is_pinned() {
                *state = State { hops: state.hops, marks: std::mem::take(&mut state.marks), ..State::default() };
            }
        });
    }

    /// Adds `subject` to a window, and returns whether that is a new debt.
    fn join(&mut self, subject: Subject, Join { window, stage }: Join) -> bool {
        if matches!(subject, Subject::Window(key) if !self.windows.contains_key(&key)) {
            return false;
        }
        self.changed_windows.insert(window);
        let open = || Window { state: State { is_whole: true, debts: 1, ..State::default() }, ..Window::default() };
        let window = self.windows.entry(window).or_insert_with(open);
        match subject {
            Subject::Window(key) => window.windows.insert(key),
            Subject::Message(id) => {
                let ids = window.messages.entry(stage).or_default();
                let is_new = !ids.contains(id);
                ids.add(id);
                is_new
            }
        }
    }

    fn change(&mut self, subject: Subject, change: impl FnOnce(&mut State)) {
        match subject {
            Subject::Message(id) => self.table.change(id, |state| {
                change(state);
                if state.fate() == Fate::Settled && state.passed_on.is_empty() {
                    state.marks = Vec::new();
                }
            }),
            Subject::Window(key) => {
                let Some(window) = self.windows.get_mut(&key) else { return };
                self.changed_windows.insert(key);
                change(&mut window.state);
                match window.state.fate() {
                    Fate::Owed => {}
                    Fate::Settled => self.end_window(key, Exit::Confirmed),
                    Fate::Rejected => self.end_window(key, Exit::Expired),
                    Fate::Gone => self.end_window(key, Exit::Purged),
                }
            }
        }
    }

    /// Passes a window's fate to everything that it counted. If the summary was not delivered, resent messages are
    /// counted again.
    fn end_window(&mut self, key: u64, exit: Exit) {
        let Some(window) = self.windows.remove(&key) else { return };
        for (stage, ids) in window.messages {
            for id in ids.iter() {
                self.change(Subject::Message(id), |state| {
                    state.marks.retain(|mark| mark.stage != stage || exit == Exit::Confirmed);
                    state.pay(exit);
                });
            }
        }
        window.windows.into_iter().for_each(|inner| self.change(Subject::Window(inner), |state| state.pay(exit)));
    }
}
