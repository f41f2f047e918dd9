//! The message type and the durable queues. No protocols, no sockets.
//!
//! # Invariants
//!
//! 1. An [`Entry`] is reported as stored only after `fdatasync` has returned for its record.
//! 2. A message leaves a queue only through a counted [`Exit`].
//! 3. The checkpoint in sled is never ahead of the journal, and everything that the queues need can be
//!    rebuilt from the journal alone.
//! 4. A queue's ordinals are never used twice, so a stale reference cannot name a newer message.
//!
//! # Parts
//!
//! One thread appends to the journal (`journal::writer`), and one saves checkpoints and reclaims space (`maintenance`).
//! Both work on the `index`, which costs memory per segment and not per message. Readers take a [`Lease`] from a
//! [`Queue`]. `fate` tracks what has become of each message that came from another gateway. `docs/disk-format.md`
//! describes the file formats.

mod checkpoint;
pub mod disk;
mod entry;
mod fate;
#[cfg(feature = "sim")]
pub mod fuzz;
mod id;
mod index;
mod journal;
mod lease;
mod losses;
mod maintenance;
mod message;
mod migration;
mod owner;
mod priority;
mod queue;
mod ranges;
mod recovery;
mod room;
mod shared;
mod store;
mod verify;
pub mod wire;

#[cfg(test)]
mod tests;

pub use entry::{Change, Entry, Outcome, Quota, Refusal, Report, Target};
pub use fate::{
    Admission, Custody, Decision, Fate, Join, Mark, PassedOn, Question, Receipts, Resend, Standing, Subject,
};
pub use id::{Claim, Id, IdSet, Run, Scope};
pub use lease::{Hold, Item, Lease, Pick, Unmoved};
pub use message::{Fields, Hints, Message, TimeQuality};
pub use owner::Owner;
pub use priority::{Priorities, Priority, Turns};
pub use queue::{Exit, Offer, Queue, QueueKind, QueueName, QueueStats, Slot};
pub use ranges::RangeSet;
pub use shared::{Options, WhenFull};
pub use store::{OpenError, Store, Usage};
pub use verify::Verified;

/// The version of everything under the store's folder.
pub const FORMAT: u16 = 2;
