//! Other nodes' reports and outcomes, on their way to the hub. A power cut may take the last second's, since a node says
//! it all again to the next train.

use std::collections::BTreeMap;

use waystation_store::{IdSet, Store};

use super::{
    report::{Ids, Report},
    saved,
    wire::Note,
};

const MAX_NOTES: usize = 8192;
/// A note that has been carried this often is going round in a ring.
const MAX_HOPS: u8 = 8;
pub const RANGES_IN_A_NOTE: usize = 32;

/// A note's key, and what tells it from a newer note under that key.
pub type Ticket = (String, u64);

struct Held {
    note: Note,
    report: Option<Report>,
    serial: u64,
    is_sent: bool,
    /// The report's ids of which the hub has not been told that they have arrived.
    untold: IdSet,
}

#[derive(Default)]
pub struct Carrier {
    held: BTreeMap<String, Held>,
    serial: u64,
}

/// Of a node's reports only the newest waits, but two machines under one name must both reach the hub.
fn key(note: &Note, report: Option<&Report>) -> String {
    if let Some(word) = note.word.as_ref().filter(|_| report.is_none()) {
        return format!("carried/{}\nw{}", note.node, word.slot);
    }
    match (report, &note.outcome) {
        (Some(report), _) => format!("carried/{}\nr{}", note.node, report.machine),
        (_, Some(outcome)) => format!("carried/{}\no{}", note.node, outcome.id),
        _ => format!("carried/{}\na", note.node),
    }
}

impl Carrier {
    pub fn restore(store: &Store) -> Self {
        let mut carrier = Self::default();
        for (_, (mut note, is_sent)) in saved::all::<(Note, bool)>(store, "carried/") {
            note.report.iter_mut().for_each(|carried| carried.at = None);
            let report = note.report.as_ref().and_then(|carried| Report::unpack(&carried.bytes).ok());
            carrier.insert(note, report, is_sent);
        }
        carrier
    }

    fn insert(&mut self, note: Note, report: Option<Report>, is_sent: bool) {
        self.serial += 1;
        let (key, untold) = (key(&note, report.as_ref()), report.as_ref().map(Report::ids).unwrap_or_default());
        self.held.insert(key, Held { note, report, serial: self.serial, is_sent, untold });
    }

    pub fn take(&mut self, store: &Store, mut note: Note, report: Option<Report>) -> Result<(), String> {
        let key = key(&note, report.as_ref());
        let version = |note: &Note| note.outcome.as_ref().map(|outcome| outcome.version);
        let is_stale = self.held.get(&key).is_some_and(|held| match held.report.as_ref().zip(report.as_ref()) {
            Some((known, new)) => known.follows(new),
            None => version(&held.note) > version(&note),
        });
        if is_stale || note.hops >= MAX_HOPS {
            return Ok(());
        }
        if self.held.len() >= MAX_NOTES && !self.held.contains_key(&key) {
            let sent = self.held.iter().filter(|(_, held)| held.is_sent).min_by_key(|(_, held)| held.serial);
            let sent =
                sent.map(|(key, _)| key.clone()).ok_or(format!("this gateway carries {MAX_NOTES} notes already"))?;
            self.held.remove(&sent);
            saved::write_lazily(store, [saved::delete(&sent)]);
        }
        note.hops += 1;
        saved::write_lazily(store, [saved::put(&key, &(&note, false))]);
        self.insert(note, report, false);
        Ok(())
    }

    pub fn waiting(&self) -> impl Iterator<Item = (Ticket, &Note)> {
        self.held.iter().filter(|(_, held)| !held.is_sent).map(|(key, held)| ((key.clone(), held.serial), &held.note))
    }

    /// The hub sees no id of a message that a route here has held back, reshaped, or sent to another far end.
    pub fn arrivals<'a>(&'a self, store: &'a Store) -> impl Iterator<Item = (Ticket, Note)> {
        self.held.iter().filter(|(_, held)| held.is_sent).filter_map(|(key, held)| {
            let arrived = Ids(store.standing(&held.untold).confirmed).cut(RANGES_IN_A_NOTE);
            let note = || Note { node: held.note.node.clone(), arrived: arrived.clone(), ..Note::default() };
            (!arrived.is_empty()).then(|| ((key.clone(), held.serial), note()))
        })
    }

    /// The next gateway has taken this note, with these `arrived` ids.
    pub fn sent(&mut self, store: &Store, (key, serial): &Ticket, arrived: &IdSet) {
        let Some(held) = self.held.get_mut(key).filter(|held| held.serial == *serial) else { return };
        held.untold.subtract(arrived);
        if held.untold.is_empty() {
            self.held.remove(key);
            saved::write_lazily(store, [saved::delete(key)]);
        } else if !std::mem::replace(&mut held.is_sent, true) {
            saved::write_lazily(store, [saved::put(key, &(&held.note, true))]);
        }
    }
}
