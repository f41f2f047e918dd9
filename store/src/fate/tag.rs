//! The part of a record that says whose fate depends on it, and whose quota it counts against.

use crate::{
    Id, QueueKind,
    wire::{Malformed, Put, Reader},
};

/// The message or window whose fate depends on a record.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Subject {
    /// A message from another gateway.
    Message(Id),
    /// A summary's window, and through it all that it has counted.
    Window(u64),
}

/// One route stage's decision on a message. It is kept while the message may be resent, so that the resent copy gets
/// the same treatment and does not change the stage's state.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Mark {
    pub stage: u32,
    pub decision: Decision,
}

/// The numbers are stored.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Decision {
    HeldBack = 0,
    Passed = 1,
    Raised = 2,
    Cleared = 3,
    /// It is in a summary that is still owed, or was confirmed.
    Counted = 4,
}

/// A stage has counted the subject in a window.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Join {
    pub window: u64,
    pub stage: u32,
}

/// What a record does for its subject, beside being a debt. The numbers are stored.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Role {
    #[default]
    Part = 0,
    /// The last record of an accepted copy.
    Take = 1,
    /// Like `Take`, for a dead letter that is routed again.
    Retry = 2,
    /// A copy that has come back from another gateway.
    Return = 3,
    /// The message goes to subscribers and is not stored.
    Show = 4,
    /// The record closes its subject, a window.
    Close = 5,
    /// A duplicate of a copy that is being written to disk. This role is never written.
    Repeat = 6,
}

#[derive(Debug, Clone, Default)]
pub struct Tag {
    pub subject: Option<Subject>,
    /// The subject is the record's own message.
    pub is_own: bool,
    pub role: Role,
    pub hops: u32,
    /// Only persistent sessions keep the subject, so their copies are debts.
    pub is_for_sessions: bool,
    /// The message came back through a routing loop, and is delayed before it goes to a gateway.
    pub is_circling: bool,
    /// With [`Role::Take`]: the dead letters in this record and those before it.
    pub dead_letters: u32,
    pub marks: Vec<Mark>,
    pub joins: Vec<Join>,
    pub account: Option<u64>,
    /// With an account, for a message that moves between queues: the targets of the record that it leaves.
    pub former_targets: Vec<u8>,
    /// What the account is charged. It is the message's length, and is not stored.
    pub bytes: u64,
}

const OWN: u64 = 1 << 3;
const MESSAGE: u64 = 1 << 4;
const HAS_STAGES: u64 = 1 << 5;
const ACCOUNT: u64 = 1 << 6;
const WINDOW: u64 = 1 << 7;
const FOR_SESSIONS: u64 = 1 << 8;
const CIRCLING: u64 = 1 << 9;
const HAS_DEAD: u64 = 1 << 10;

impl Mark {
    pub(super) fn encode_all(marks: &[Self], out: &mut Vec<u8>) {
        out.varint(marks.len() as u64);
        marks.iter().for_each(|mark| out.varint(u64::from(mark.stage) << 3 | mark.decision as u64));
    }

    pub(super) fn decode_all(input: &mut Reader<'_>) -> Result<Vec<Self>, Malformed> {
        use Decision::{Cleared, Counted, HeldBack, Passed, Raised};
        let decode = |word: u64| {
            let decision = *[HeldBack, Passed, Raised, Cleared, Counted].get(word as usize & 7).ok_or(Malformed)?;
            Ok(Self { stage: (word >> 3) as u32, decision })
        };
        (0..input.varint()?).map(|_| decode(input.varint()?)).collect()
    }
}

impl Tag {
    /// For a message that is taken under its own id, with no routes.
    pub fn taking(id: Id, hops: u32) -> Self {
        Self { subject: Some(Subject::Message(id)), is_own: true, role: Role::Take, hops, ..Self::default() }
    }

    pub fn own_id(&self) -> Option<Id> {
        match self.subject {
            Some(Subject::Message(id)) if self.is_own => Some(id),
            _ => None,
        }
    }

    pub fn is_debt_in(&self, kind: QueueKind) -> bool {
        kind == QueueKind::Uplink || (kind == QueueKind::Session && self.is_for_sessions)
    }

    /// Whether a fate or an account must be updated when a copy leaves its queue.
    pub fn is_followed(&self) -> bool {
        self.subject.is_some() || self.account.is_some()
    }

    /// Keeps only the fields that apply to a queued copy.
    pub fn of_copy(self) -> Self {
        let Self { subject, is_own, hops, is_for_sessions, account, bytes, .. } = self;
        Self { subject, is_own, hops, is_for_sessions, account, bytes, ..Self::default() }
    }

    /// An upper bound on its encoded size.
    pub fn weight(&self) -> usize {
        48 + 5 * self.marks.len() + 13 * self.joins.len() + self.former_targets.len()
    }

    /// An own id is left out if the record `has_message`, which starts with it.
    pub fn encode(&self, has_message: bool, out: &mut Vec<u8>) {
        let bit = |is_set: bool, bit: u64| if is_set { bit } else { 0 };
        let subject = self.subject.filter(|_| !(self.is_own && has_message));
        let has_stages = !self.marks.is_empty() || !self.joins.is_empty();
        out.varint(
            self.role as u64
                | bit(self.is_own && has_message, OWN)
                | bit(matches!(subject, Some(Subject::Message(_))), MESSAGE)
                | bit(matches!(subject, Some(Subject::Window(_))), WINDOW)
                | bit(has_stages, HAS_STAGES)
                | bit(self.account.is_some(), ACCOUNT)
                | bit(self.is_for_sessions, FOR_SESSIONS)
                | bit(self.is_circling, CIRCLING)
                | bit(self.dead_letters > 0, HAS_DEAD),
        );
        out.varint(self.hops.into());
        match subject {
            Some(Subject::Message(id)) => id.encode(out),
            Some(Subject::Window(key)) => out.fixed(key),
            None => {}
        }
        if self.dead_letters > 0 {
            out.varint(self.dead_letters.into());
        }
        if has_stages {
            Mark::encode_all(&self.marks, out);
            out.varint(self.joins.len() as u64);
            for join in &self.joins {
                out.fixed(join.window);
                out.varint(join.stage.into());
            }
        }
        if let Some(account) = self.account {
            out.fixed(account);
            out.extend_from_slice(&self.former_targets);
        }
    }

    pub fn decode(bytes: &[u8], message: &[u8]) -> Result<Self, Malformed> {
        use Role::{Close, Part, Retry, Return, Show, Take};
        let input = &mut Reader(bytes);
        let flags = input.varint()?;
        let has = |bit: u64| flags & bit != 0;
        let mut tag = Self {
            role: *[Part, Take, Retry, Return, Show, Close].get(flags as usize & 7).ok_or(Malformed)?,
            hops: input.number()?,
            is_own: has(OWN),
            is_for_sessions: has(FOR_SESSIONS),
            is_circling: has(CIRCLING),
            bytes: message.len() as u64,
            ..Self::default()
        };
        tag.subject = match flags & (OWN | MESSAGE | WINDOW) {
            0 => None,
            OWN => Some(Subject::Message(Id::decode(&mut Reader(message))?)),
            MESSAGE => Some(Subject::Message(Id::decode(input)?)),
            WINDOW => Some(Subject::Window(input.fixed()?)),
            _ => return Err(Malformed),
        };
        if has(HAS_DEAD) {
            tag.dead_letters = input.number()?;
        }
        if has(HAS_STAGES) {
            tag.marks = Mark::decode_all(input)?;
            let joins = (0..input.varint()?).map(|_| Ok(Join { window: input.fixed()?, stage: input.number()? }));
            tag.joins = joins.collect::<Result<_, _>>()?;
        }
        if has(ACCOUNT) {
            tag.account = Some(input.fixed()?);
            tag.former_targets = input.rest().into();
        }
        Ok(tag)
    }
}
