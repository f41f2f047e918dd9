//! The station's side of commands: it fetches a command bundle, stores it, and only then asks for the next.

use std::time::{Duration, Instant};

use coap_lite::{MessageClass, Packet, ResponseType};
use waystation_store::{Fields, Id};

use super::StationState;
use crate::{
    api::{Acknowledgement, Draft},
    protocols::handover::{
        bundle,
        wire::{Block, Fetch},
    },
};

/// How often the station checks whether the commands have been stored.
const POLL: Duration = Duration::from_millis(5);

#[derive(Default)]
pub struct CommandFetch {
    command_bundle: u64,
    bytes: Vec<u8>,
    step: Step,
}

#[derive(Default)]
enum Step {
    #[default]
    Idle,
    Due,
    Asked,
    Storing(Acknowledgement, Instant),
}

impl CommandFetch {
    /// The train has said that commands wait.
    pub fn announce(&mut self) {
        if matches!(self.step, Step::Idle) {
            self.step = Step::Due;
        }
    }

    pub fn lost(&mut self, fetch: Fetch) {
        if self.awaits(fetch) {
            self.step = Step::Due;
        }
    }

    fn awaits(&self, fetch: Fetch) -> bool {
        matches!(self.step, Step::Asked | Step::Due)
            && (fetch.command_bundle, fetch.offset) == (self.command_bundle, self.bytes.len())
    }

    pub fn deadline(&self) -> Option<Instant> {
        if let Step::Storing(_, look_at) = self.step { Some(look_at) } else { None }
    }

    /// The request that is due, if one is.
    pub fn advance(&mut self, shared: &StationState, now: Instant) -> Option<Fetch> {
        if let Step::Storing(acknowledgement, look_at) = &mut self.step {
            *look_at = now + POLL;
            // After a refusal the same bundle is fetched again at the next sync, and duplicates are dropped by id.
            let stored = acknowledgement.try_take()?.iter().all(Result::is_ok);
            self.command_bundle += u64::from(stored);
            self.step = if stored { Step::Due } else { Step::Idle };
        }
        matches!(self.step, Step::Due).then(|| {
            self.step = Step::Asked;
            Fetch {
                command_bundle: self.command_bundle,
                offset: self.bytes.len(),
                max_weight: bundle::max_weight(&shared.broker),
            }
        })
    }

    pub fn answered(&mut self, shared: &StationState, fetch: Fetch, response: &Packet, now: Instant) {
        if !self.awaits(fetch) {
            return;
        }
        let block = Block::decode(&response.payload).ok().filter(|block| {
            response.header.code == MessageClass::Response(ResponseType::Content)
                && (block.bundle, block.offset) == (fetch.command_bundle, fetch.offset)
                && block.len <= 2 * fetch.max_weight
        });
        let Some(block) = block else {
            (self.step, self.bytes) = (Step::Idle, Vec::new());
            return;
        };
        self.bytes.extend_from_slice(block.bytes);
        if self.bytes.len() < block.len {
            self.step = Step::Due;
            return;
        }
        self.step = match bundle::unpack(&std::mem::take(&mut self.bytes), fetch.max_weight) {
            Ok(commands) => Step::Storing(
                shared.context.client.submit(commands.into_iter().map(rescoped).map(Draft::relayed).collect()),
                now,
            ),
            Err(error) => {
                shared.health.warn(&format!("a train's commands are refused: {error}"));
                Step::Idle
            }
        };
    }
}

/// A train with store format 1 scopes a command's foreign id by its source and its topic together. The same command must
/// have one id, whichever train brings it.
fn rescoped(mut command: Fields) -> Fields {
    if let Some(text) = &command.hints.foreign_id
        && command.id == Id::of_foreign(&format!("{}\n{}", command.origin, command.topic), text)
    {
        command.id = Id::of_foreign(&command.origin, text);
    }
    command
}
