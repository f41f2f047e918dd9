//! Whether the store takes what is submitted. Entries that are chained are a group, and are judged as one.

use std::collections::HashMap;

use super::record::MAX_BODY;
use crate::{
    Admission, Entry, Id, Outcome, Priority, QueueKind, Refusal,
    fate::{Role, Tag},
    index::Index,
    shared::Limits,
};

/// A message and what routes have made of it. The message is last.
#[derive(Clone, Copy)]
pub struct Group<'a> {
    pub entries: &'a [Entry],
    /// An upper bound on the size of its records. Zero if nothing is to be written.
    pub weight: u64,
}

/// What one commit has taken so far, which the index learns of only after the sync.
#[derive(Default)]
pub struct Taken {
    /// With their roles and hops.
    ids: HashMap<Id, (Role, u32)>,
    /// Bytes by account.
    charges: HashMap<u64, u64>,
}

impl<'a> Group<'a> {
    pub fn all(entries: &'a [Entry]) -> impl Iterator<Item = Self> {
        let weight = |entries: &[Entry]| entries.iter().filter(|entry| !entry.is_blank()).map(Entry::weight).sum();
        entries.chunk_by(|_, next| next.chained).map(move |entries| Self { entries, weight: weight(entries) })
    }

    fn written(self) -> impl Iterator<Item = &'a Entry> {
        self.entries.iter().filter(|entry| !entry.is_blank())
    }

    pub fn is_blank(self) -> bool {
        self.weight == 0
    }

    pub fn is_housekeeping(self) -> bool {
        self.written().all(|entry| entry.housekeeping)
    }

    /// Such a group may exceed `max_size` by one segment, since other housekeeping can fill the store to its last
    /// block.
    pub fn deletes_retained(self) -> bool {
        self.entries.last().is_some_and(|entry| {
            entry.count_of(QueueKind::Retained) > 0 && entry.message().is_some_and(|message| message.payload.is_empty())
        })
    }

    pub fn dead_letters(self) -> u32 {
        self.entries.iter().map(|entry| entry.count_of(QueueKind::Dead)).sum()
    }

    /// The highest priority that may be dropped to make room for it.
    pub fn displaces(self) -> Option<Priority> {
        let targets = || self.entries.iter().flat_map(|entry| entry.targets.iter());
        let routed = targets().filter(|target| target.queue.kind() == QueueKind::Uplink).map(|target| target.priority);
        let own = routed.max().or_else(|| targets().map(|target| target.priority).max())?;
        match self.entries.iter().any(|entry| entry.is_offered) {
            _ if self.is_housekeeping() => None,
            true => Priority::ALL.into_iter().rfind(|lower| *lower < own),
            false => Some(own),
        }
    }

    /// The id and tag by which the group is deduplicated, if its message came from another node.
    pub fn claim(self) -> Option<(Id, &'a Tag)> {
        let tag = self.entries.last()?.tag.as_deref().filter(|tag| tag.role != Role::Part)?;
        Some((tag.own_id()?, tag))
    }

    /// The group's account, that account's limit, and the bytes that the group would add.
    fn charge(self) -> Option<(u64, u64, u64)> {
        let (account, limit) = self.entries.iter().find_map(|entry| entry.tag.as_ref()?.account.zip(entry.quota))?;
        let waits = |entry: &&Entry| entry.targets.iter().any(|target| target.queue.kind().counts_for_quota());
        let bytes =
            self.entries.iter().filter(waits).filter_map(Entry::message).map(|message| message.weight() as u64).sum();
        (bytes > 0).then_some((account, limit, bytes))
    }
}

impl Taken {
    /// The outcome, unless it depends only on whether there is room.
    pub fn judge(&mut self, group: Group<'_>, index: &Index, limits: &Limits) -> Option<Outcome> {
        if group.is_blank() {
            return Some(Outcome::Stored);
        }
        if let Some(outcome) = group.claim().and_then(|(id, tag)| self.judge_repeat(id, tag, index)) {
            return Some(outcome);
        }
        let is_oversized = |entry: &Entry| entry.weight() > MAX_BODY as u64;
        if (group.weight > MAX_BODY as u64 && group.written().any(is_oversized))
            || (group.weight > limits.largest && !group.is_housekeeping())
        {
            return Some(Outcome::Refused(Refusal::TooLarge));
        }
        let (account, limit, bytes) = group.charge()?;
        let charged = self.charges.entry(account).or_default();
        if index.accounts.held(account).saturating_add(*charged).saturating_add(bytes) <= limit {
            return None;
        }
        // A smaller message must not overtake this one.
        *charged = limit;
        Some(Outcome::Refused(if bytes > limit { Refusal::TooLarge } else { Refusal::OverQuota }))
    }

    /// Deduplicates at commit time. If the fate changed since the submitter checked it, the submitter must retry.
    fn judge_repeat(&self, id: Id, tag: &Tag, index: &Index) -> Option<Outcome> {
        let again = Some(Outcome::Refused(Refusal::Busy));
        if let Some(&(role, hops)) = self.ids.get(&id) {
            let stands_in = match (role, tag.role) {
                (_, Role::Show) | (Role::Retry, Role::Retry) => true,
                (Role::Show, _) => false,
                _ => tag.hops <= hops,
            };
            return if stands_in { Some(Outcome::Duplicate) } else { again };
        }
        let admission = if tag.role == Role::Retry { index.fates.readmit(id) } else { index.fates.admit(id, tag.hops) };
        match (tag.role, admission) {
            (_, Admission::Repeat) | (Role::Show, Admission::Again(_) | Admission::Returned(..)) => {
                Some(Outcome::Duplicate)
            }
            (Role::Return, Admission::Returned(..)) => None,
            (Role::Return | Role::Repeat, _) => again,
            (_, Admission::Returned(passed_on, _)) if passed_on.is_empty() => again,
            _ => None,
        }
    }

    pub fn add(&mut self, group: Group<'_>) {
        if let Some((id, tag)) = group.claim() {
            self.ids.insert(id, (tag.role, tag.hops));
        }
        if let Some((account, _, bytes)) = group.charge() {
            *self.charges.entry(account).or_default() += bytes;
        }
    }
}
