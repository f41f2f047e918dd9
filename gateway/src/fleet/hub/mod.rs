//! The hub's end: the latest report and the history of each node, and the operator's commands.

pub mod bundles;
mod commands;
mod node;
mod trains;
mod view;

use std::{
    collections::{BTreeMap, VecDeque},
    ops::Bound,
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use serde_json::json;
use waystation_adapters::{
    api::{Client, Draft, fleet::Signing},
    common::{envelope::format_time, topic},
    engine::broker::Broker,
};
use waystation_store::{Hints, QueueKind, QueueName, Store};

use self::{
    bundles::Bundles,
    commands::{Commands, MAX_COMMAND},
    node::{Arrival, Node, Record},
    trains::Trains,
};
pub use self::{
    commands::{CommandError, CommandView},
    view::{FleetView, NodeDetail, NodeView},
};
use super::{
    orders::Log,
    report::Report,
    saved, time,
    wire::{Command, CommandState, Note},
};
use crate::config::{PublicKey, SecretKey};

const MAX_NODES: usize = 10_000;
/// Each tick looks at this many nodes, in turn.
const NODES_IN_A_TICK: usize = 500;

pub(super) struct Hub {
    nodes: BTreeMap<String, Node>,
    pub commands: Commands,
    pub trains: Trains,
    pub bundles: Bundles,
    pub silent_after: Duration,
    /// The node after which the next tick begins.
    turn: String,
}

/// What the operator can ask of the hub.
pub struct Desk<'a> {
    pub(super) broker: &'a Broker,
    pub(super) hub: &'a mut Hub,
    pub(super) log: &'a mut Log,
}

impl Hub {
    pub fn restore(store: &Store, key: &SecretKey) -> Self {
        let read = |(name, record): (String, Record)| {
            Some((name, Node { report: Report::unpack(&record.bytes).ok()?, record, history: VecDeque::new() }))
        };
        let mut nodes: BTreeMap<String, Node> = saved::all(store, "node/").into_iter().filter_map(read).collect();
        for (name, history) in saved::all(store, "history/") {
            nodes.entry(name).and_modify(|node| node.history = history);
        }
        Self {
            nodes,
            trains: Trains::restore(store),
            bundles: Bundles::new(hex::encode(key.derive("ids"))),
            commands: Commands::restore(store),
            silent_after: Duration::MAX,
            turn: String::new(),
        }
    }

    pub fn tell_intake(&self, broker: &Broker) {
        let signers = self.nodes.iter().filter(|(_, node)| node.record.pinned.is_some() && node.signs_readings());
        broker.set_signing(Signing {
            queue: Some(QueueName::new(QueueKind::Uplink, bundles::QUEUE)),
            is_hub: true,
            max_bytes: Some(broker.store.max_size() / 8),
            signers: signers.map(|(name, _)| name.clone()).collect(),
        });
    }

    /// A pinned node's key must have signed a note, and otherwise the key that its report names.
    fn check_signature(&mut self, note: &Note, report: Option<&Report>, now: i64) -> Result<(), String> {
        let node = self.nodes.get_mut(&note.node);
        let key =
            node.as_ref().and_then(|node| node.record.pinned).or(report.and_then(|report| Some(report.signer?.key)));
        if key.is_none_or(|key| note.is_signed_by(&key)) || (report.is_none() && note.outcome.is_none()) {
            return Ok(());
        }
        node.into_iter().filter(|node| node.record.pinned.is_some()).for_each(|node| node.record.forged = Some(now));
        Err(format!("the key of {:?} has not signed it", note.node))
    }

    /// Issues again what a node has read past and does not have, since a train has withheld it.
    fn repeat_withheld(&self, broker: &Broker, log: &mut Log, name: &str, changes: &mut Vec<waystation_store::Change>) {
        let Some(signer) = self.nodes.get(name).and_then(|node| node.report.signer) else { return };
        let lacks_roster = signer.roster < self.trains.0.version;
        let passed = log.all().filter(|order| order.is_open && order.serial < signer.cursor);
        let withheld = passed.filter(|order| order.node == name || (order.id == trains::ORDER_ID && lacks_roster));
        withheld.cloned().collect::<Vec<_>>().into_iter().for_each(|order| log.append(broker, order, changes));
    }

    pub fn take(
        &mut self,
        broker: &Broker,
        log: &mut Log,
        from: &str,
        note: Note,
        report: Option<Report>,
    ) -> Result<(), String> {
        let now = (broker.node.wall_clock)();
        self.check_signature(&note, report.as_ref(), now)?;
        let Note { node: name, report: carried, arrived, outcome, .. } = note;
        let signed_readings = self.nodes.get(&name).is_some_and(Node::signs_readings);
        outcome.into_iter().for_each(|outcome| self.commands.note_outcome(broker, log, &name, outcome));
        let Some((carried, report)) = carried.zip(report) else {
            if let Some(node) = self.nodes.get_mut(&name)
                && !signed_readings
                && node.note_arrived(&arrived.0)
            {
                saved::write(&broker.store, vec![saved::put(&node::key(&name), &node.record)]);
            }
            return Ok(());
        };
        let by_age = carried.at.map(|at| now.saturating_add(time::at_least(at.saturating_sub(time::stamp(broker).1))));
        let made = by_age.or(carried.least).filter(|made| (0..=now).contains(made));
        let carried_by = (from != name).then(|| from.into());
        let arrival = Arrival { report, bytes: carried.bytes, made, now, carried_by, is_blind: carried.is_blind };
        let is_full = self.nodes.len() >= MAX_NODES;
        let (node, is_newest) = match self.nodes.entry(name.clone()) {
            std::collections::btree_map::Entry::Occupied(known) => {
                let node = known.into_mut();
                let is_newest = node.take(arrival);
                (node, is_newest)
            }
            _ if is_full => return Err(format!("the hub knows {MAX_NODES} nodes already")),
            std::collections::btree_map::Entry::Vacant(new) => (new.insert(Node::new(arrival)), true),
        };
        let mut changes = Vec::new();
        if is_newest {
            node.look_for_arrivals(&broker.store, &self.bundles.secret);
            node.sample(&name, view::state_of(&node.problems(&name, now, self.silent_after)), &mut changes);
        }
        changes.push(saved::put(&node::key(&name), &node.record));
        if node.signs_readings() != signed_readings {
            self.tell_intake(broker);
        }
        if is_newest {
            self.repeat_withheld(broker, log, &name, &mut changes);
        }
        saved::write(&broker.store, changes);
        Ok(())
    }

    /// Publishes changes of state, and expires commands. Returns whether there are new orders.
    pub fn tick(&mut self, client: &Arc<Client>, log: &mut Log) -> bool {
        let broker = client.ingress().broker();
        let has_receipts = self.bundles.tick(broker, &mut self.nodes, log);
        let (now, after, mut drafts) = ((broker.node.wall_clock)(), std::mem::take(&mut self.turn), Vec::new());
        let in_turn = self.nodes.range_mut::<str, _>((Bound::Excluded(&*after), Bound::Unbounded));
        for (count, (name, node)) in (1..=NODES_IN_A_TICK).zip(in_turn) {
            if count == NODES_IN_A_TICK {
                self.turn.clone_from(name);
            }
            let has_arrivals = node.look_for_arrivals(&broker.store, &self.bundles.secret);
            let problems = node.problems(name, now, self.silent_after);
            let state = view::state_of(&problems);
            // A full store would refuse the message, so the change waits.
            if node.record.state != Some(state) && broker.store.usage().refusing.is_none() {
                let payload = json!({ "node": name, "state": state, "previous": node.record.state.replace(state), "problems": problems });
                let topic = format!("$fleet/{}/state", name.replace(['/', '+', '#'], "_"));
                let hints =
                    Hints { qos: 1, utf8: true, content_type: Some("application/json".into()), ..Hints::default() };
                let change = saved::put(&node::key(name), &node.record);
                drafts.push(Draft::new(topic.into(), payload.to_string().into(), hints).with_changes(vec![change]));
            } else if has_arrivals && node.missing() == 0 {
                saved::write(&broker.store, vec![saved::put(&node::key(name), &node.record)]);
            }
        }
        if !drafts.is_empty() {
            drop(client.submit(drafts));
        }
        has_receipts
            | self.commands.end_all(broker, log, CommandState::Expired, |_, deadline| {
                deadline.is_some_and(|deadline| deadline <= now)
            })
    }
}

fn unknown(name: &str) -> CommandError {
    CommandError::Unknown(format!("the hub knows no node {name:?}; `waystation fleet` lists those that have reported"))
}

impl Desk<'_> {
    pub fn view(self) -> FleetView {
        let (now, silent_after) = ((self.broker.node.wall_clock)(), self.hub.silent_after);
        let view =
            |(name, node): (&String, &mut Node)| (name.clone(), node.view(name, now, silent_after, &self.hub.trains));
        self.hub
            .nodes
            .values_mut()
            .for_each(|node| _ = node.look_for_arrivals(&self.broker.store, &self.hub.bundles.secret));
        let nodes: BTreeMap<String, NodeView> = self.hub.nodes.iter_mut().map(view).collect();
        FleetView {
            now: format_time(now),
            state: nodes.values().map(|node| node.state).max().unwrap_or_default(),
            nodes,
        }
    }

    pub fn detail(self, name: &str) -> Result<NodeDetail, CommandError> {
        let node = self.hub.nodes.get_mut(name).ok_or_else(|| unknown(name))?;
        node.look_for_arrivals(&self.broker.store, &self.hub.bundles.secret);
        Ok(NodeDetail {
            node: node.view(name, (self.broker.node.wall_clock)(), self.hub.silent_after, &self.hub.trains),
            history: node.history(),
            commands: self.hub.commands.list(Some(name)),
        })
    }

    /// Its next report makes it known again.
    pub fn forget(self, name: &str) -> Result<(), CommandError> {
        self.hub.nodes.remove(name).ok_or_else(|| unknown(name))?;
        saved::write(&self.broker.store, node::deletions(name));
        self.hub.tell_intake(self.broker);
        self.hub.commands.end_all(self.broker, self.log, CommandState::Cancelled, |node, _| node == name);
        Ok(())
    }

    pub fn send(
        self,
        node: &str,
        topic: String,
        payload: Bytes,
        deadline: Option<i64>,
    ) -> Result<CommandView, CommandError> {
        let time = (self.broker.node.wall_clock)();
        self.hub.nodes.get(node).ok_or_else(|| unknown(node))?;
        topic::check_topic(&topic).map_err(|fault| CommandError::Invalid(fault.to_string()))?;
        if topic.len() + payload.len() > MAX_COMMAND {
            return Err(CommandError::Invalid("a command's topic and payload may have 16 KiB together".into()));
        }
        if deadline.is_some_and(|deadline| deadline <= time) {
            return Err(CommandError::Invalid("its deadline has passed".into()));
        }
        let command = Command { origin: self.broker.node.name.to_string(), topic, payload, time, deadline };
        self.hub.commands.add(self.broker, self.log, node, command)
    }

    /// Pins the key that the node has reported, which must be `expected` if that is given.
    pub fn pin(self, name: &str, expected: Option<PublicKey>) -> Result<PublicKey, CommandError> {
        let node = self.hub.nodes.get_mut(name).ok_or_else(|| unknown(name))?;
        let key =
            node.key().ok_or_else(|| CommandError::Conflict(format!("{name} signs nothing; give it `fleet.hub`")))?;
        if expected.is_some_and(|expected| expected != key) {
            return Err(CommandError::Conflict(format!("{name} has reported another key, {key}")));
        }
        node.record.pinned = Some(key);
        saved::write(&self.broker.store, vec![saved::put(&node::key(name), &node.record)]);
        self.hub.tell_intake(self.broker);
        Ok(key)
    }

    /// Returns the train's credential, and the known trains that have none.
    pub fn enrol(self, name: &str) -> Result<(SecretKey, Vec<String>), CommandError> {
        Ok((self.hub.trains.enrol(name)?, self.publish_roster()))
    }

    /// Returns the known trains that have no credential.
    pub fn revoke(self, name: &str) -> Result<Vec<String>, CommandError> {
        if !self.hub.trains.0.enrolled.contains_key(name) && !self.hub.nodes.contains_key(name) {
            return Err(unknown(name));
        }
        self.hub.trains.revoke(name).map(|()| self.publish_roster())
    }

    fn publish_roster(self) -> Vec<String> {
        let trains = self.hub.nodes.iter().filter(|(_, node)| node.report.condition.role == "train");
        self.hub.trains.publish(self.broker, self.log, trains.map(|(name, _)| name))
    }

    pub fn commands(self, node: Option<&str>) -> Vec<CommandView> {
        self.hub.commands.list(node)
    }

    pub fn command(self, id: &str) -> Result<CommandView, CommandError> {
        self.hub.commands.get(id)
    }

    pub fn cancel(self, id: &str) -> Result<CommandView, CommandError> {
        self.hub.commands.cancel(self.broker, self.log, id)
    }
}
