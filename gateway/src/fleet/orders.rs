//! The hub's log of orders, or a train's copy of it. A reader asks for what is after its cursor, so an idle line costs
//! one small request.

use std::collections::{BTreeMap, HashMap};

use waystation_adapters::engine::broker::Broker;
use waystation_store::{Change, Store};

use super::{
    saved,
    wire::{Content, Cursor, Order, Request},
};
use crate::config::SecretKey;

pub const MAX_COMMANDS: usize = 4096;
const MAX_ORDERS: usize = 4 * MAX_COMMANDS;
/// An answer is filled to about this weight.
const ANSWER_BYTES: usize = 2 << 10;
const CURSOR: &str = "cursor";

pub struct Log {
    /// All that the hub has up to here is in `orders`, or was for another node.
    pub through: Cursor,
    orders: BTreeMap<u64, Order>,
    serials: HashMap<u64, u64>,
    /// On a hub that has a key.
    pub signer: Option<SecretKey>,
}

fn key(id: u64) -> String {
    format!("order/{id:016x}")
}

impl Log {
    pub fn restore(store: &Store) -> Self {
        let orders = saved::all::<Order>(store, "order/").into_iter().map(|(_, order)| (order.serial, order));
        let orders: BTreeMap<u64, Order> = orders.collect();
        let serials = orders.values().map(|order| (order.id, order.serial)).collect();
        Self { through: saved::one(store, CURSOR).unwrap_or_default(), orders, serials, signer: None }
    }

    pub fn all(&self) -> impl Iterator<Item = &Order> {
        self.orders.values()
    }

    /// Begins a copy of another log.
    pub fn restart(&mut self, log: u32, changes: &mut Vec<Change>) {
        changes.extend(self.serials.drain().map(|(id, _)| saved::delete(&key(id))));
        self.orders.clear();
        self.advance(Cursor(log, 0), changes);
    }

    pub fn advance(&mut self, through: Cursor, changes: &mut Vec<Change>) {
        if std::mem::replace(&mut self.through, through) != through {
            changes.push(saved::put(CURSOR, &through));
        }
    }

    /// On the hub: writes an order.
    pub fn issue(&mut self, broker: &Broker, (id, node): (u64, &str), content: &Content, changes: &mut Vec<Change>) {
        let (is_open, content) = (content.command.is_some() || content.roster.is_some(), saved::encode(content).into());
        self.append(broker, Order { serial: 0, id, node: node.into(), is_open, content, signature: None }, changes);
    }

    /// Serial numbers follow the clock, so that they still rise after the hub is restored from a backup.
    pub fn append(&mut self, broker: &Broker, mut order: Order, changes: &mut Vec<Change>) {
        order.serial = (self.through.1 + 1).max((broker.node.wall_clock)().max(0) as u64);
        order.signature =
            self.signer.as_ref().map(|key| key.sign(Order::SIGNED_AS, &order.signed_bytes(self.through.0)).into());
        self.advance(Cursor(self.through.0, order.serial), changes);
        self.add(order, changes);
    }

    pub fn add(&mut self, order: Order, changes: &mut Vec<Change>) {
        changes.push(saved::put(&key(order.id), &order));
        self.serials.insert(order.id, order.serial).and_then(|earlier| self.orders.remove(&earlier));
        self.orders.insert(order.serial, order);
        if self.orders.len() > MAX_ORDERS {
            let ended = self.all().find(|order| !order.is_open).or(self.all().next());
            if let Some(gone) = ended.map(|order| order.serial).and_then(|serial| self.orders.remove(&serial)) {
                self.serials.remove(&gone.id);
                changes.push(saved::delete(&key(gone.id)));
            }
        }
    }

    fn wanted<'a>(&'a self, request: &'a Request) -> impl Iterator<Item = &'a Order> {
        let after = if request.after.0 == self.through.0 { request.after.1 } else { 0 };
        let later = self.orders.range(after.saturating_add(1)..).map(|(_, order)| order);
        later.filter(|order| request.carries || order.node == request.from || order.node.is_empty())
    }

    pub fn has_news(&self, request: &Request) -> bool {
        self.wanted(request).next().is_some()
    }

    /// The next orders for a reader, and how far they reach.
    pub fn read(&self, request: &Request) -> (Vec<Order>, Cursor) {
        let (mut orders, mut weight) = (Vec::<Order>::new(), 0);
        for order in self.wanted(request) {
            if let Some(last) = orders.last().filter(|_| weight >= ANSWER_BYTES) {
                let through = Cursor(self.through.0, last.serial);
                return (orders, through);
            }
            weight += order.weight();
            orders.push(order.clone());
        }
        (orders, self.through)
    }
}
