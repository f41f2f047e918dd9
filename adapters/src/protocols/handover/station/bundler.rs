//! Makes bundles from the queue: high priority first, then oldest first.

use std::{
    collections::{HashSet, VecDeque},
    io,
};

use waystation_store::{Fields, Hold, Item, Lease, Priorities, Queue, Slot, Turns};

use super::{
    super::{options::Release, signed},
    StationState,
};
use crate::{
    api::uplink::Health,
    protocols::handover::{bundle, wire::BLOCK},
};

/// The most that is read for one bundle, however well it compresses.
const MAX_WEIGHT: usize = 1 << 20;
/// A target size up to this means a slow link, where high compression levels are worth their CPU time.
const THOROUGH_UP_TO: usize = 16 << 10;
const MAX_BULKY: usize = 1024;
const MAX_TOO_LARGE: usize = 64;

pub struct Bundle {
    pub lease: Lease,
    pub bytes: Vec<u8>,
    /// The bundle was limited by its target size: more messages were waiting.
    pub full: bool,
}

/// What a train has announced of the bundles that it reads.
#[derive(Clone, Copy)]
pub struct Takes {
    pub max_bundle: usize,
    pub hops: bool,
    pub numbers: bool,
}

pub struct Bundler {
    pub closed: bool,
    /// The priorities that the uplink's path selection assigns to the handover.
    pub allowed: Priorities,
    /// The most messages in a bundle. A train that refuses a bundle may have stored part of it, and on each retry would
    /// store again the messages that it has rejected. So this limit falls with each refusal, until a whole bundle is
    /// accepted.
    most: usize,
    /// The last bundle's compression ratio: its weight divided by its compressed size.
    ratio: f64,
    /// Messages that failed to transfer within a whole contact. They are sent only when nothing else waits, since they
    /// would otherwise block the queue for ever.
    bulky: HashSet<Slot>,
    passed_over: VecDeque<(Slot, Hold)>,
    /// The bulky message whose turn it is.
    admitted: Option<Slot>,
    turns: Turns,
    /// Messages that a train which is not believed has no room for.
    too_large: Vec<Hold>,
}

impl Default for Bundler {
    fn default() -> Self {
        Self {
            closed: false,
            allowed: Priorities::ALL,
            most: bundle::MAX_MESSAGES,
            ratio: 8.0,
            bulky: HashSet::new(),
            passed_over: VecDeque::new(),
            admitted: None,
            turns: Turns::default(),
            too_large: Vec::new(),
        }
    }
}

impl Bundler {
    pub fn refused(&mut self, messages: usize) {
        self.most = (messages / 2).max(1);
    }

    pub fn taken(&mut self) {
        self.most = (self.most * 4).min(bundle::MAX_MESSAGES);
    }

    pub fn contact_ended(&mut self, stuck: Option<Slot>, queue: &Queue, health: &Health) {
        (self.passed_over, self.admitted, self.too_large) = (VecDeque::new(), None, Vec::new());
        self.bulky.retain(|slot| queue.held(slot.priority).contains(slot.ordinal));
        if let Some(slot) = stuck.filter(|_| self.bulky.len() < MAX_BULKY) {
            health.warn(
                "a message is too large to cross in one contact; the others go before it, \
                 and it needs a longer stop or a faster link",
            );
            self.bulky.insert(slot);
        }
    }
}

fn weight_of(item: &Item) -> usize {
    item.message.at_priority(item.slot.priority).weight()
}

impl StationState {
    /// A bundle of about `target` bytes that inflates to no more than `max_bundle`, if anything waits.
    pub fn load(&mut self, target: usize, takes: Takes) -> io::Result<Option<Bundle>> {
        let max_bundle = takes.max_bundle;
        let is_signed = self.options.release == Release::OnHubReceipt;
        // Aim slightly below a block boundary, to leave a margin for error in the size estimate.
        let target = target.next_multiple_of(BLOCK).min(target + BLOCK / 2) - BLOCK / 16;
        let weight = ((target as f64 * self.bundler.ratio) as usize).min(MAX_WEIGHT).min(max_bundle);
        while let Some(mut lease) = self.next_lease(weight)? {
            let mut total = bundle::weight([]);
            let fitting = lease.iter().take_while(|item| {
                total += weight_of(item);
                total <= weight
            });
            let rest = lease.split_off(fitting.count().max(1));
            if bundle::weight([]) + lease.iter().map(weight_of).sum::<usize>() > max_bundle {
                let reason =
                    "the message is larger than the train takes; raise limits.message_size or store.max_size there";
                if is_signed {
                    self.health.warn(reason);
                    if self.bundler.too_large.len() == MAX_TOO_LARGE {
                        return Err(io::Error::other(reason));
                    }
                    self.bundler.too_large.push(lease.into_hold());
                    continue;
                }
                self.health.warn(&format!("a message is kept in the dead letters: {reason}"));
                drop(lease.reject(reason));
                continue;
            }
            drop(rest);
            let mut bundle = self.pack(lease, target, takes)?;
            if let Some(fleet) = self.broker.fleet().filter(|_| is_signed) {
                let signature = fleet.sign_bundle(&bundle.lease, &bundle.bytes);
                bundle.bytes = signed::wrap(bundle.lease.priority(), &signature, &bundle.bytes);
            }
            return Ok(Some(bundle));
        }
        Ok(None)
    }

    fn next_lease(&mut self, bytes: usize) -> io::Result<Option<Lease>> {
        while !self.bundler.closed && !self.custody.is_full() {
            let Some(priority) = self.bundler.turns.next(self.queue.waiting().and(self.bundler.allowed)) else {
                let Some((slot, _held)) = self.bundler.passed_over.pop_front() else { break };
                self.bundler.admitted = Some(slot);
                continue;
            };
            let mut lease = self.queue.try_lease_at(priority, self.bundler.most, bytes)?;
            for single in lease
                .take(|item| self.bundler.bulky.contains(&item.slot) && self.bundler.admitted != Some(item.slot))
                .into_singles()
            {
                self.bundler.passed_over.push_back((single[0].slot, single.into_hold()));
            }
            if !lease.is_empty() {
                return Ok(Some(lease));
            }
        }
        Ok(None)
    }

    /// Messages that turn out not to fit go back to the queue.
    fn pack(&mut self, mut lease: Lease, target: usize, takes: Takes) -> io::Result<Bundle> {
        let mut messages: Vec<Fields> = lease
            .iter()
            .map(|item| self.clock.corrected(&self.broker.node, &item.message.at_priority(item.slot.priority)))
            .collect();
        loop {
            let weight = bundle::weight(&messages);
            let level = match (target <= THOROUGH_UP_TO, weight) {
                (true, ..=0x1_0000) => 19,
                (true, _) => 9,
                (false, _) => 3,
            };
            let hops = lease.iter().map(|item| item.message.hops()).max().filter(|_| takes.hops).unwrap_or(0);
            let plain = bundle::pack_with_hops(&messages, hops, level)?;
            let coded =
                (takes.numbers && target <= THOROUGH_UP_TO).then(|| bundle::pack_with_numbers(&messages, hops, level));
            let bytes = coded.flatten().filter(|coded| coded.len() < plain.len()).unwrap_or(plain);
            if bytes.len() > target / 4 {
                self.bundler.ratio = weight as f64 / bytes.len() as f64;
            } else if self.queue.stats().ready > 0 {
                self.bundler.ratio = self.bundler.ratio.max(weight as f64 / bytes.len() as f64);
            }
            if bytes.len() <= target + target / 3 || messages.len() == 1 {
                return Ok(Bundle { full: self.queue.stats().ready > 0, lease, bytes });
            }
            let keep = (messages.len() * target / bytes.len()).max(1);
            messages.truncate(keep);
            drop(lease.split_off(keep));
        }
    }
}
