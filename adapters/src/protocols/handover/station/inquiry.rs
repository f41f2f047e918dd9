//! One contact's receipt queries about the messages in custody. A round asks about all of them, one page per sync.

use std::{
    collections::VecDeque,
    io,
    time::{Duration, Instant},
};

use waystation_store::{Custody, Question, Receipts, Standing};

use crate::protocols::handover::wire::{RUNS_IN_A_SYNC, Sync, SyncAnswer};

/// After a round of several pages, the next round waits this multiple of its duration, to leave the link to bundles.
const PAUSE_FACTOR: u32 = 4;
const MAX_PAUSE: Duration = Duration::from_secs(30);

/// The state at the time of a query, which is needed to interpret its answer.
#[derive(Clone, Copy)]
pub struct Asked {
    hops: u32,
    serial: u64,
}

pub struct Inquiry {
    questions: VecDeque<Question>,
    /// The pages answered in this round.
    pages: u32,
    began: Instant,
    next_round: Instant,
}

impl Inquiry {
    pub fn new(now: Instant) -> Self {
        Self { questions: VecDeque::new(), pages: 0, began: now, next_round: now }
    }

    /// Whether a round is under way.
    pub fn has_more(&self) -> bool {
        !self.questions.is_empty()
    }

    /// Builds the next sync. Between rounds, a sync asks about no ids.
    pub fn ask(&mut self, custody: &Custody, station: String, floor: u64, now: Instant) -> (Sync, Asked) {
        if self.questions.is_empty() && now >= self.next_round {
            *self = Self { questions: custody.questions(RUNS_IN_A_SYNC), ..Self::new(now) };
        }
        let (hops, ids) =
            self.questions.front().map(|next| (next.hops, Sync::first_page(&next.ids))).unwrap_or_default();
        let has_floors = self.pages == 0 && self.questions.len() == 1;
        (Sync { station, floor, ids, hops, has_floors }, Asked { hops, serial: custody.serial() })
    }

    /// Takes the place of an answer that is not believed: only what is overdue goes again.
    pub fn answered_by_nobody(&mut self, custody: &mut Custody, asked: Asked) -> io::Result<u64> {
        let (standing, mut deleted) = (&Standing::default(), 0);
        for mut question in std::mem::take(&mut self.questions) {
            let covered = &question.ids.clone();
            deleted +=
                custody.settle(&mut question, Receipts { train: "", covered, standing, asked_at: asked.serial })?;
        }
        Ok(deleted)
    }

    /// Applies an answer, and returns how many messages its receipts deleted.
    pub fn answered(
        &mut self,
        custody: &mut Custody,
        asked: Asked,
        answer: &SyncAnswer,
        now: Instant,
    ) -> io::Result<u64> {
        let Some(question) = self.questions.front_mut().filter(|question| question.hops == asked.hops) else {
            return Ok(0);
        };
        let SyncAnswer { train, covered, standing, .. } = answer;
        let deleted = custody.settle(question, Receipts { train, covered, standing, asked_at: asked.serial });
        self.pages += 1;
        if question.ids.is_empty() {
            self.questions.pop_front();
        }
        if self.questions.is_empty() && self.pages > 1 {
            self.next_round = now + ((now - self.began) * PAUSE_FACTOR).min(MAX_PAUSE);
        }
        deleted
    }
}
