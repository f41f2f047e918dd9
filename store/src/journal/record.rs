//! One record's bytes.
//!
//! ```text
//! frame   marker (4)  length of body (4, LE)  CRC-32 of body (4, LE)
//! body    flags  stored_at  blob(targets)  [blob(tag)]  [blob(changes)]  message
//! ```
//!
//! The marker is the segment's random salt. It finds the next record after damage, and a payload that
//! imitates a record cannot know it. A record names its queues, so the journal alone can rebuild them.

use crate::{
    Change, Exit, Id, Priority, Slot,
    fate::Tag,
    wire::{Malformed, Put, Reader},
};

pub const FRAME_LEN: usize = 12;
pub const MAX_BODY: usize = 64 << 20;
/// Nine thousand years of running time.
const MAX_CLOCK: u64 = 1 << 48;

// A record's flags.
/// Format 1 had this in place of a tag.
const TRACKED: u8 = 1;
const HAS_CHANGES: u8 = 2;
const HAS_TAG: u8 = 4;
const OPENS_WRITE: u8 = 8;
const CHAINED: u8 = 16;
// A placement's flags, above its priority.
const EXPIRES: u8 = 4;
const HAS_NOTE: u8 = 8;
// The kinds of change.
const PUT: u8 = 1;
const DELETE: u8 = 2;
const SETTLE: u8 = 3;

/// A record's sections, still encoded.
#[derive(Debug, Clone, Copy, Default)]
pub struct Record<'a> {
    pub tracked: bool,
    /// This is the first record of a group commit.
    pub opens_write: bool,
    /// This record is in the same group as the previous one.
    pub chained: bool,
    /// On the store's clock, in milliseconds.
    pub stored_at: u64,
    pub targets: &'a [u8],
    pub tag: &'a [u8],
    pub changes: &'a [u8],
    pub message: &'a [u8],
}

/// A record's place in one queue.
#[derive(Debug, Clone, Copy)]
pub struct Placement<'a> {
    pub queue: &'a str,
    pub slot: Slot,
    /// On the store's clock, in milliseconds.
    pub expires: Option<u64>,
    pub note: &'a [u8],
}

#[derive(Debug, Clone, Copy)]
pub enum StoredChange<'a> {
    Set { key: &'a [u8], value: Option<&'a [u8]> },
    Settle { queue: &'a str, slot: Slot, exit: Exit },
}

impl<'a> Record<'a> {
    pub fn decode(body: &'a [u8]) -> Result<Self, Malformed> {
        let mut input = Reader(body);
        let flags = input.byte()?;
        Ok(Self {
            tracked: flags & TRACKED != 0,
            opens_write: flags & OPENS_WRITE != 0,
            chained: flags & CHAINED != 0,
            stored_at: below(MAX_CLOCK, &mut input)?,
            targets: input.blob()?,
            tag: if flags & HAS_TAG != 0 { input.blob()? } else { &[] },
            changes: if flags & HAS_CHANGES != 0 { input.blob()? } else { &[] },
            message: input.rest(),
        })
    }

    /// Appends the framed record. `message` writes whatever follows `self.message`, which saves a copy.
    pub fn encode(&self, marker: [u8; 4], out: &mut Vec<u8>, message: impl FnOnce(&mut Vec<u8>)) {
        let start = out.len();
        out.extend_from_slice(&marker);
        out.extend_from_slice(&[0; 8]);
        out.push(
            flag(self.tracked, TRACKED)
                | flag(self.opens_write, OPENS_WRITE)
                | flag(self.chained, CHAINED)
                | flag(!self.tag.is_empty(), HAS_TAG)
                | flag(!self.changes.is_empty(), HAS_CHANGES),
        );
        out.varint(self.stored_at);
        out.blob(self.targets);
        [self.tag, self.changes].into_iter().filter(|part| !part.is_empty()).for_each(|part| out.blob(part));
        out.extend_from_slice(self.message);
        message(out);
        let (frame, body) = out[start..].split_at_mut(FRAME_LEN);
        frame[4..8].copy_from_slice(&(body.len() as u32).to_le_bytes());
        frame[8..].copy_from_slice(&crc32fast::hash(body).to_le_bytes());
    }

    pub fn tag(&self) -> Option<Tag> {
        if self.tracked {
            return Id::decode(&mut Reader(self.message)).ok().map(|id| Tag::taking(id, 1));
        }
        (!self.tag.is_empty()).then(|| Tag::decode(self.tag, self.message).ok())?
    }

    /// What is needed of its tag when a copy leaves its queue, if anything is.
    pub fn tag_of_copy(&self) -> Option<Tag> {
        let tag = self.tag().filter(Tag::is_followed)?.of_copy();
        Some(Tag { former_targets: tag.account.map(|_| self.targets.into()).unwrap_or_default(), ..tag })
    }

    pub fn placements(&self) -> impl Iterator<Item = Placement<'a>> + use<'a> {
        Placement::all(self.targets)
    }

    pub fn changes(&self) -> impl Iterator<Item = StoredChange<'a>> + use<'a> {
        let mut input = Reader(self.changes);
        std::iter::from_fn(move || StoredChange::decode(&mut input).ok())
    }
}

impl<'a> Placement<'a> {
    pub fn all(targets: &'a [u8]) -> impl Iterator<Item = Self> {
        let mut input = Reader(targets);
        std::iter::from_fn(move || Self::decode(&mut input).ok())
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.blob(self.queue);
        encode_slot(self.slot, flag(self.expires.is_some(), EXPIRES) | flag(!self.note.is_empty(), HAS_NOTE), out);
        if let Some(expires) = self.expires {
            out.varint(expires);
        }
        if !self.note.is_empty() {
            out.blob(self.note);
        }
    }

    fn decode(input: &mut Reader<'a>) -> Result<Self, Malformed> {
        let (queue, (slot, flags)) = (input.text()?, decode_slot(input)?);
        let expires = (flags & EXPIRES != 0).then(|| input.varint()).transpose()?;
        Ok(Self { queue, slot, expires, note: if flags & HAS_NOTE != 0 { input.blob()? } else { &[] } })
    }
}

impl<'a> StoredChange<'a> {
    pub fn encode(change: &Change, out: &mut Vec<u8>) {
        match change {
            Change::Put { key, value } => {
                out.push(PUT);
                out.blob(key);
                out.blob(value);
            }
            Change::Delete { key } => {
                out.push(DELETE);
                out.blob(key);
            }
            Change::Settle { queue, slot, exit } => {
                out.push(SETTLE);
                out.blob(queue.stored());
                encode_slot(*slot, 0, out);
                out.push(*exit as u8);
            }
        }
    }

    fn decode(input: &mut Reader<'a>) -> Result<Self, Malformed> {
        match input.byte()? {
            PUT => Ok(Self::Set { key: input.blob()?, value: Some(input.blob()?) }),
            DELETE => Ok(Self::Set { key: input.blob()?, value: None }),
            SETTLE => Ok(Self::Settle {
                queue: input.text()?,
                slot: decode_slot(input)?.0,
                exit: *Exit::ALL.get(usize::from(input.byte()?)).ok_or(Malformed)?,
            }),
            _ => Err(Malformed),
        }
    }
}

/// Reads a number below `limit`, so that counting on from it cannot overflow.
fn below(limit: u64, input: &mut Reader<'_>) -> Result<u64, Malformed> {
    Some(input.varint()?).filter(|number| *number < limit).ok_or(Malformed)
}

fn flag(is_set: bool, flag: u8) -> u8 {
    if is_set { flag } else { 0 }
}

fn encode_slot(slot: Slot, flags: u8, out: &mut Vec<u8>) {
    out.push(slot.priority as u8 | flags);
    out.varint(slot.ordinal);
}

fn decode_slot(input: &mut Reader<'_>) -> Result<(Slot, u8), Malformed> {
    let byte = input.byte()?;
    let flags = byte & (EXPIRES | HAS_NOTE);
    Ok((Slot { priority: Priority::try_from(byte ^ flags)?, ordinal: below(u64::MAX, input)? }, flags))
}
