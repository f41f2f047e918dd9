//! The bundles that are on their way to one train, and how large the next should be.

use std::{
    collections::{BTreeSet, VecDeque},
    time::{Duration, Instant},
};

use waystation_store::{Lease, Priority, RangeSet, Slot};

use super::bundler::Bundle;
use crate::protocols::handover::wire::{BLOCK, BUNDLE_WINDOW, Block};

/// A bundle is sized to take this long on the link, which bounds what a lost link wastes.
const BUNDLE_TIME: Duration = Duration::from_millis(900);
const FIRST_TARGET: usize = 2 * BLOCK;
/// Larger bundles compress no better.
const MAX_TARGET: usize = 256 << 10;
/// A single-message bundle that is still in flight after this long counts as too large for the link.
const STUCK_AFTER: Duration = Duration::from_secs(5);

/// One block of one bundle.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Piece {
    pub bundle: u64,
    index: usize,
}

struct Outgoing {
    bundle: Bundle,
    /// How many of the bundle's blocks have been sent at least once.
    sent: usize,
    arrived: RangeSet,
    /// The numbers of the requests that carried the bundle. A separate response has one of them as its token.
    requests: RangeSet,
    began: Instant,
    /// Set once every block has arrived: when to ask for the train's verdict, if none has come.
    ask_at: Option<Instant>,
}

pub struct Transfer {
    /// The number of the first of `bundles`.
    floor: u64,
    bundles: VecDeque<Outgoing>,
    /// The blocks to retransmit, oldest first, since the train stores bundles in order.
    again: BTreeSet<Piece>,
    target: usize,
    /// What a bundle should take on the link.
    bundle_time: Duration,
    /// When the last bundle had arrived in full.
    last_arrival: Option<Instant>,
}

impl Default for Transfer {
    fn default() -> Self {
        Self {
            floor: 0,
            bundles: VecDeque::new(),
            again: BTreeSet::new(),
            target: FIRST_TARGET,
            bundle_time: BUNDLE_TIME,
            last_arrival: None,
        }
    }
}

impl Outgoing {
    fn blocks(&self) -> usize {
        self.bundle.bytes.len().div_ceil(BLOCK)
    }
}

impl Transfer {
    pub fn floor(&self) -> u64 {
        self.floor
    }

    pub fn is_empty(&self) -> bool {
        self.bundles.is_empty()
    }

    pub fn carries(&self, priority: Priority) -> bool {
        self.bundles.iter().any(|outgoing| outgoing.bundle.lease.priority() == priority)
    }

    /// Makes bundles larger, so that their signatures take about 2% of a link of 20 kbit/s.
    pub fn allow_for_signatures(&mut self) {
        self.bundle_time = BUNDLE_TIME * 2;
    }

    /// The compressed size that the next bundle should have.
    pub fn target(&self) -> usize {
        self.target
    }

    /// A bundle is made only when it can be sent at once, so an urgent message never waits behind an unsent bundle.
    pub fn wants_bundle(&self) -> bool {
        (self.bundles.len() as u64) < BUNDLE_WINDOW && self.bundles.back().is_none_or(|last| last.sent == last.blocks())
    }

    pub fn add(&mut self, bundle: Bundle, now: Instant) {
        let (arrived, requests) = Default::default();
        self.bundles.push_back(Outgoing { bundle, sent: 0, arrived, requests, began: now, ask_at: None });
    }

    fn place(&self, bundle: u64) -> Option<usize> {
        bundle.checked_sub(self.floor).map(|place| place as usize).filter(|place| *place < self.bundles.len())
    }

    pub fn has(&self, bundle: u64) -> bool {
        self.place(bundle).is_some()
    }

    pub fn bundle_of(&self, request: u32) -> Option<u64> {
        self.bundles
            .iter()
            .position(|outgoing| outgoing.requests.contains(request.into()))
            .map(|place| self.floor + place as u64)
    }

    /// When to ask for the oldest bundle's verdict. Later bundles cannot be stored before that one.
    pub fn deadline(&self) -> Option<Instant> {
        self.bundles.front()?.ask_at
    }

    /// The next block to send, and its request's payload.
    pub fn next_piece(&mut self, now: Instant) -> Option<(Piece, Vec<u8>)> {
        if let Some(oldest) = self.bundles.front_mut()
            && oldest.ask_at.take_if(|at| *at <= now).is_some()
        {
            // Resending any byte of a complete bundle asks for its verdict.
            let question = Block {
                bundle: self.floor,
                len: oldest.bundle.bytes.len(),
                offset: 0,
                bytes: &oldest.bundle.bytes[..1],
            };
            return Some((Piece { bundle: self.floor, index: oldest.blocks() }, question.encode()));
        }
        let piece = self.again.pop_first().or_else(|| {
            let (bundle, unsent) =
                (self.floor..).zip(&mut self.bundles).find(|(_, outgoing)| outgoing.sent < outgoing.blocks())?;
            unsent.sent += 1;
            Some(Piece { bundle, index: unsent.sent - 1 })
        })?;
        let (whole, offset) = (&self.bundles[self.place(piece.bundle)?].bundle.bytes, piece.index * BLOCK);
        Some((
            piece,
            Block {
                bundle: piece.bundle,
                len: whole.len(),
                offset,
                bytes: &whole[offset..whole.len().min(offset + BLOCK)],
            }
            .encode(),
        ))
    }

    pub fn sent(&mut self, piece: Piece, request: u32) {
        self.place(piece.bundle).into_iter().for_each(|place| self.bundles[place].requests.add(request.into()));
    }

    pub fn lost(&mut self, piece: Piece) {
        let Some(outgoing) = self.place(piece.bundle).map(|place| &mut self.bundles[place]) else { return };
        if piece.index == outgoing.blocks() {
            outgoing.ask_at = Some(outgoing.began);
        } else if !outgoing.arrived.contains(piece.index as u64) {
            self.again.insert(piece);
        }
    }

    pub fn arrived(&mut self, piece: Piece, ask_at: Instant, now: Instant) {
        self.again.remove(&piece);
        let Some(outgoing) = self.place(piece.bundle).map(|place| &mut self.bundles[place]) else { return };
        let (blocks, before) = (outgoing.blocks() as u64, outgoing.arrived.len());
        outgoing.arrived.insert(piece.index as u64..blocks.min(piece.index as u64 + 1));
        if outgoing.arrived.len() < blocks {
            return;
        }
        outgoing.ask_at = Some(ask_at);
        if before < blocks {
            let (len, full, began) = (outgoing.bundle.bytes.len(), outgoing.bundle.full, outgoing.began);
            let took = now - self.last_arrival.replace(now).map_or(began, |last| last.max(began));
            let fitting = (len as f64 * self.bundle_time.as_secs_f64() / took.as_secs_f64().max(1e-6)) as usize;
            // A bundle that the queue could not fill can show that the link is slow, but never that it is fast.
            if full || took > self.bundle_time {
                self.target = fitting.min(2 * self.target).clamp(BLOCK, MAX_TARGET);
            }
        }
    }

    /// Takes out the bundles up to this one, each with its size.
    pub fn take_through(&mut self, bundle: u64) -> Vec<(Lease, usize)> {
        let count = self.place(bundle).map_or(0, |place| place + 1);
        self.floor += count as u64;
        self.again = self.again.split_off(&Piece { bundle: self.floor, index: 0 });
        self.bundles.drain(..count).map(|Outgoing { bundle, .. }| (bundle.lease, bundle.bytes.len())).collect()
    }

    /// Abandons all bundles and requeues their messages. Returns the number of messages in the oldest bundle.
    pub fn abandon(&mut self) -> usize {
        let messages = self.bundles.front().map_or(0, |oldest| oldest.bundle.lease.len());
        *self = Self { floor: self.floor + self.bundles.len() as u64, ..Self::default() };
        messages
    }

    /// The message that has held up the transfer by its size, if one has.
    pub fn stuck(&self, until: Instant) -> Option<Slot> {
        let oldest = self
            .bundles
            .front()
            .filter(|oldest| oldest.blocks() > 2 && until.saturating_duration_since(oldest.began) > STUCK_AFTER)?;
        if let [only] = &oldest.bundle.lease[..] { Some(only.slot) } else { None }
    }
}
