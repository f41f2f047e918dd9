//! The commands that the operator has left at the hub, and what has become of each.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use waystation_adapters::{common::envelope::format_time, engine::broker::Broker};
use waystation_store::{Change, Id, Store};

use crate::fleet::{
    inbox::message_id,
    orders::{Log, MAX_COMMANDS},
    saved,
    wire::{Command, CommandState, Content, Order, Outcome, Request},
};

/// Its topic and payload together.
pub const MAX_COMMAND: usize = 16 << 10;
/// Every train carries all open commands.
const MAX_OPEN_BYTES: usize = 4 << 20;
const SHOWN_PAYLOAD: usize = 256;

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct CommandView {
    /// Also the message's id at the station.
    pub id: String,
    pub node: String,
    pub topic: String,
    /// Its first 256 bytes, as text.
    pub payload: String,
    pub state: CommandState,
    pub error: Option<String>,
    pub deadline: Option<String>,
    pub sent_at: String,
    /// When the hub last learned something of it.
    pub changed_at: String,
}

#[derive(Serialize, Deserialize)]
struct Record {
    view: CommandView,
    deadline: Option<i64>,
    /// The version of the station's newest outcome.
    heard: u32,
}

#[derive(Debug, thiserror::Error)]
pub enum CommandError {
    #[error("{0}")]
    Unknown(String),
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    Conflict(String),
}

#[derive(Default)]
pub struct Commands(BTreeMap<u64, Record>);

fn key(id: u64) -> String {
    format!("command/{id:016x}")
}

impl Commands {
    pub fn restore(store: &Store) -> Self {
        let read = |(id, record): (String, Record)| Some((u64::from_str_radix(&id, 16).ok()?, record));
        Self(saved::all(store, "command/").into_iter().filter_map(read).collect())
    }

    fn number(&self, id: &str) -> Result<u64, CommandError> {
        let known = id.parse::<Id>().ok().filter(|id| *id == message_id(id.run) && self.0.contains_key(&id.run));
        known.map(|id| id.run).ok_or_else(|| CommandError::Unknown(format!("there is no command {id:?}")))
    }

    pub fn get(&self, id: &str) -> Result<CommandView, CommandError> {
        Ok(self.0[&self.number(id)?].view.clone())
    }

    /// Newest first.
    pub fn list(&self, node: Option<&str>) -> Vec<CommandView> {
        let all = self.0.values().map(|record| &record.view);
        let mut views: Vec<CommandView> =
            all.filter(|view| node.is_none_or(|node| node == view.node)).cloned().collect();
        views.sort_by(|one, other| other.sent_at.cmp(&one.sent_at));
        views
    }

    pub fn add(
        &mut self,
        broker: &Broker,
        log: &mut Log,
        node: &str,
        command: Command,
    ) -> Result<CommandView, CommandError> {
        let open: usize = log.all().filter(|order| order.is_command()).map(Order::weight).sum();
        let ended = self.0.iter().filter(|(_, record)| !record.view.state.is_open());
        let ended = ended.min_by_key(|(_, record)| &record.view.changed_at).map(|(id, _)| *id);
        let is_full = self.0.len() >= MAX_COMMANDS;
        if open > MAX_OPEN_BYTES || (is_full && ended.is_none()) {
            return Err(CommandError::Conflict(format!(
                "{MAX_COMMANDS} commands or 4 MiB are on their way; cancel some"
            )));
        }
        let mut changes: Vec<Change> = ended
            .filter(|id| is_full && self.0.remove(id).is_some())
            .map(|id| saved::delete(&key(id)))
            .into_iter()
            .collect();
        let id = fastrand::u64(..);
        let view = CommandView {
            id: message_id(id).to_string(),
            node: node.into(),
            topic: command.topic.clone(),
            payload: String::from_utf8_lossy(&command.payload[..command.payload.len().min(SHOWN_PAYLOAD)]).into(),
            state: CommandState::Waiting,
            error: None,
            deadline: command.deadline.map(format_time),
            sent_at: format_time(command.time),
            changed_at: format_time(command.time),
        };
        let record = Record { view: view.clone(), deadline: command.deadline, heard: 0 };
        changes.push(saved::put(&key(id), &record));
        self.0.insert(id, record);
        log.issue(broker, (id, node), &Content { command: Some(command), ..Content::default() }, &mut changes);
        saved::write(&broker.store, changes);
        Ok(view)
    }

    /// A train that is offline does not hear of it, and may still deliver the command. The station's word then counts.
    pub fn cancel(&mut self, broker: &Broker, log: &mut Log, id: &str) -> Result<CommandView, CommandError> {
        let number = self.number(id)?;
        match self.0[&number].view.state {
            CommandState::Waiting | CommandState::Carried => self.end(broker, log, number, CommandState::Cancelled),
            CommandState::Cancelled => {}
            state => return Err(CommandError::Conflict(format!("it is too late: the command is {}", state.name()))),
        }
        self.get(id)
    }

    /// Ends the commands that no station has and that `is_over`, given their node and deadline. Returns whether there was any.
    pub fn end_all(
        &mut self,
        broker: &Broker,
        log: &mut Log,
        state: CommandState,
        is_over: impl Fn(&str, Option<i64>) -> bool,
    ) -> bool {
        let is_due = |record: &Record| {
            record.heard == 0 && record.view.state.is_open() && is_over(&record.view.node, record.deadline)
        };
        let due: Vec<u64> = self.0.iter().filter(|(_, record)| is_due(record)).map(|(id, _)| *id).collect();
        due.iter().for_each(|id| self.end(broker, log, *id, state));
        !due.is_empty()
    }

    pub fn note_outcome(
        &mut self,
        broker: &Broker,
        log: &mut Log,
        node: &str,
        Outcome { id, version, state, error }: Outcome,
    ) {
        match self.0.get_mut(&id) {
            Some(record) if record.view.node == node && version > record.heard => {
                (record.heard, record.view.error) = (version, error);
                self.end(broker, log, id, state);
            }
            _ => {}
        }
    }

    /// Sets a command's state, and tells the trains that it needs no more carrying.
    fn end(&mut self, broker: &Broker, log: &mut Log, id: u64, state: CommandState) {
        let Some(record) = self.0.get_mut(&id) else { return };
        (record.view.state, record.view.changed_at) = (state, format_time((broker.node.wall_clock)()));
        let mut changes = vec![saved::put(&key(id), record)];
        log.issue(
            broker,
            (id, &record.view.node),
            &Content { heard: Some(record.heard), ..Content::default() },
            &mut changes,
        );
        saved::write(&broker.store, changes);
    }

    /// A request's cursor shows which orders its sender has.
    pub fn note_carried(&mut self, broker: &Broker, log: &Log, request: &Request) {
        let has_it =
            |order: &&Order| request.carries && request.after.0 == log.through.0 && order.serial <= request.after.1;
        let mut changes = Vec::new();
        for order in log.all().filter(|order| order.is_command()).filter(has_it) {
            if let Some(record) = self.0.get_mut(&order.id).filter(|record| record.view.state == CommandState::Waiting)
            {
                (record.view.state, record.view.changed_at) =
                    (CommandState::Carried, format_time((broker.node.wall_clock)()));
                changes.push(saved::put(&key(order.id), record));
            }
        }
        saved::write(&broker.store, changes);
    }
}
