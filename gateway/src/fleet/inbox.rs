//! A node's own commands: it publishes each once, and keeps its outcome until the hub has heard of it.

use std::{collections::BTreeMap, sync::Arc};

use serde::{Deserialize, Serialize};
use waystation_adapters::{
    api::{Acknowledgement, Client, Draft, Refused},
    common::envelope::format_time,
    engine::broker::{Broker, DEADLINE, Timeliness},
};
use waystation_store::{Change, Fields, Hints, Id, Store};

use super::{
    orders::MAX_COMMANDS,
    saved,
    wire::{Command, CommandState, Outcome},
};

/// In characters.
const MAX_ERROR: usize = 160;
/// A source says within this time whether it could carry out a command that it was given.
const SOURCE_TIME_MS: u64 = 120_000;

#[derive(Clone, Serialize, Deserialize)]
struct Record {
    outcome: Outcome,
    /// `None` once it is published.
    command: Option<Command>,
    deadline: Option<i64>,
    /// The version of the outcome that the hub has.
    heard: u32,
    /// On the store's clock.
    changed: u64,
}

pub struct Inbox {
    records: BTreeMap<u64, Record>,
    /// Commands on their way to the disk, with whether anything subscribes to them.
    publishing: BTreeMap<u64, (Acknowledgement, bool)>,
}

/// The id under which a command is published.
pub fn message_id(id: u64) -> Id {
    Id { run: id, counter: 1 }
}

fn key(id: u64) -> String {
    format!("inbox/{id:016x}")
}

impl Record {
    fn set(&mut self, store: &Store, state: CommandState, error: Option<String>) -> Change {
        let error = error.map(|error| error.chars().take(MAX_ERROR).collect());
        self.outcome = Outcome { state, error, version: self.outcome.version + 1, ..self.outcome };
        (self.command, self.changed) = (None, store.clock().as_millis() as u64);
        saved::put(&key(self.outcome.id), self)
    }
}

impl Inbox {
    pub fn restore(broker: &Broker) -> Self {
        let records = saved::all::<Record>(&broker.store, "inbox/").into_iter();
        let inbox = Self {
            records: records.map(|(_, record)| (record.outcome.id, record)).collect(),
            publishing: BTreeMap::new(),
        };
        inbox.watch(broker);
        inbox
    }

    /// The end of a command that never came is kept too, in case a train with an older log brings the command.
    pub fn take(&mut self, store: &Store, id: u64, command: Option<Command>, heard: u32, changes: &mut Vec<Change>) {
        let (state, version) = if command.is_some() { (CommandState::Stored, 1) } else { (CommandState::Cancelled, 0) };
        let record = self.records.entry(id).or_insert_with(|| Record {
            outcome: Outcome { id, version, state, error: None },
            deadline: command.as_ref().and_then(|command| command.deadline),
            command,
            heard: 0,
            changed: store.clock().as_millis() as u64,
        });
        record.heard = record.heard.max(heard);
        changes.push(saved::put(&key(id), record));
        if self.records.len() > MAX_COMMANDS {
            let oldest = self.records.values().min_by_key(|record| (record.outcome.state.is_open(), record.changed));
            let id = oldest.map_or(id, |oldest| oldest.outcome.id);
            changes.extend(self.records.remove(&id).map(|_| saved::delete(&key(id))));
        }
    }

    /// The outcomes that the hub has not heard of.
    pub fn outcomes(&self) -> impl Iterator<Item = &Outcome> {
        let is_news = |record: &&Record| {
            record.outcome.version > record.heard && !self.publishing.contains_key(&record.outcome.id)
        };
        self.records.values().filter(is_news).map(|record| &record.outcome)
    }

    pub fn is_busy(&self) -> bool {
        !self.publishing.is_empty()
    }

    pub fn tick(&mut self, client: &Arc<Client>) {
        let (broker, mut changes) = (client.ingress().broker(), Vec::new());
        self.finish_publishing(&broker.store, &mut changes);
        let mut delivered: Vec<(Id, Option<String>)> = broker.take_delivered().into_iter().collect();
        delivered.sort();
        for (id, refusal) in delivered {
            let state = if refusal.is_some() { CommandState::Refused } else { CommandState::Delivered };
            let record = self
                .records
                .get_mut(&id.run)
                .filter(|record| ![state, CommandState::Refused].contains(&record.outcome.state));
            changes.extend(record.map(|record| record.set(&broker.store, state, refusal)));
        }
        self.watch(broker);
        let mut due = Vec::new();
        let is_stored = |record: &&mut Record| {
            record.outcome.state == CommandState::Stored && !self.publishing.contains_key(&record.outcome.id)
        };
        for record in self.records.values_mut().filter(is_stored) {
            match record.deadline.map(|deadline| broker.timeliness_of(deadline)) {
                Some(Timeliness::Expired) => changes.push(record.set(&broker.store, CommandState::Expired, None)),
                Some(Timeliness::Unknown) => {}
                _ => due.extend(record.command.clone().map(|command| (command, record.clone()))),
            }
        }
        saved::write(&broker.store, changes);
        due.sort_by_key(|(command, _)| command.time);
        due.into_iter().for_each(|(command, record)| self.publish(client, command, record));
    }

    /// The record that says so is in the message's own journal record, so no power cut publishes it twice.
    fn publish(&mut self, client: &Arc<Client>, command: Command, record: Record) {
        let (id, Command { origin, topic, payload, time, deadline }) = (record.outcome.id, command);
        let headers = deadline.map(|deadline| (DEADLINE.into(), format_time(deadline).into())).into_iter().collect();
        let hints = Hints { qos: 1, headers, ..Hints::default() };
        let message = Fields {
            id: message_id(id),
            origin: origin.into(),
            topic: topic.into(),
            time,
            hints,
            payload,
            ..Fields::default()
        };
        let (broker, mut published) = (client.ingress().broker(), Record { command: None, ..record });
        let is_heard = broker.has_audience(&message);
        let change = match is_heard {
            true => saved::put(&key(id), &published),
            false => published.set(&broker.store, CommandState::Unheard, None),
        };
        self.publishing.insert(id, (client.submit(vec![Draft::relayed(message).with_changes(vec![change])]), is_heard));
    }

    fn finish_publishing(&mut self, store: &Store, changes: &mut Vec<Change>) {
        self.publishing.retain(|id, (acknowledgement, is_heard)| {
            let Some(verdicts) = acknowledgement.try_take() else { return true };
            let Some(record) = self.records.get_mut(id).filter(|record| record.command.is_some()) else { return false };
            match verdicts.first() {
                Some(Ok(_)) if *is_heard => record.command = None,
                Some(Ok(_)) => changes.push(record.set(store, CommandState::Unheard, None)),
                // It is published again at the next tick.
                Some(Err(Refused::Store(_))) | None => {}
                Some(Err(refused)) => changes.push(record.set(store, CommandState::Refused, Some(refused.to_string()))),
            }
            false
        });
    }

    fn watch(&self, broker: &Broker) {
        let now = broker.store.clock().as_millis() as u64;
        let is_watched = |record: &&Record| match record.outcome.state {
            CommandState::Stored => true,
            CommandState::Delivered | CommandState::Unheard | CommandState::Expired => {
                now < record.changed + SOURCE_TIME_MS
            }
            _ => false,
        };
        broker.watch_deliveries(
            self.records.values().filter(is_watched).map(|record| message_id(record.outcome.id)).collect(),
        );
    }
}
