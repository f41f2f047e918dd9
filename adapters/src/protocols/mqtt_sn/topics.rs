//! Topic ids: those that the configuration predefines, and those registered for one client.

use std::{collections::HashMap, sync::Arc};

use super::codec::Topic;
use crate::{api::Ingress, common::budget::Share};

/// Some clients read ids as signed numbers, so ours stay below this.
pub const ID_LIMIT: u16 = 0x8000;
/// A registration's memory cost, in addition to twice the length of its name.
const ENTRY_BYTES: usize = 128;

#[derive(Debug, Default)]
pub struct Predefined {
    pub names: HashMap<u16, String>,
    pub ids: HashMap<String, u16>,
}

impl Predefined {
    /// The name of a topic that needs no registration.
    pub fn name(&self, topic: &Topic) -> Option<String> {
        match topic {
            Topic::Predefined(id) => self.names.get(id).cloned(),
            Topic::Short(name) => std::str::from_utf8(name).ok().map(|name| name.trim_end_matches('\0').into()),
            Topic::Name(name) => Some(name.clone()),
            Topic::Registered(_) => None,
        }
    }
}

/// What the client knows of a topic's id.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Registration {
    Unknown,
    Known,
    Refused,
}

pub struct Topics {
    predefined: Arc<Predefined>,
    names: HashMap<u16, String>,
    ids: HashMap<String, (u16, Registration)>,
    /// The last id assigned. Ids start at random, so an id that a client remembers from before a restart is refused
    /// instead of naming another topic, and a client that uses a valid id has shown that it receives our packets.
    last: u16,
    limit: usize,
    bytes: Share,
}

impl Topics {
    pub fn new(predefined: Arc<Predefined>, ingress: &Ingress) -> Self {
        let (bytes, limit) =
            (ingress.broker().subscription_bytes.empty_share(), ingress.limits().subscriptions.min(30_000));
        let limit = limit.min(usize::from(ID_LIMIT - 1).saturating_sub(predefined.names.len()));
        Self {
            predefined,
            names: HashMap::new(),
            ids: HashMap::new(),
            last: u16::from_be_bytes(crate::common::random()),
            limit,
            bytes,
        }
    }

    pub fn name(&self, topic: &Topic) -> Option<String> {
        if let Topic::Registered(id) = topic { self.names.get(id).cloned() } else { self.predefined.name(topic) }
    }

    /// How to name a topic to the client, if that needs no REGISTER first.
    pub fn known(&self, name: &str) -> Option<Topic> {
        let registered =
            self.ids.get(name).filter(|(_, state)| *state == Registration::Known).map(|(id, _)| Topic::Registered(*id));
        let predefined = || self.predefined.ids.get(name).copied().map(Topic::Predefined);
        registered.or_else(predefined).or_else(|| name.as_bytes().try_into().ok().map(Topic::Short))
    }

    /// Returns `None` past the subscription limits, which also apply to registrations.
    pub fn register(&mut self, name: &str, known: bool) -> Option<u16> {
        if let Some((id, state)) = self.ids.get_mut(name) {
            if known {
                *state = Registration::Known;
            }
            return Some(*id);
        }
        if self.ids.len() >= self.limit || !self.bytes.resize(self.bytes.size() + 2 * name.len() + ENTRY_BYTES) {
            return None;
        }
        // Many clients keep one table for both kinds of id. 0 is reserved.
        loop {
            self.last = self.last.wrapping_add(1) % ID_LIMIT;
            if self.last != 0 && !self.predefined.names.contains_key(&self.last) {
                break;
            }
        }
        self.names.insert(self.last, name.into());
        self.ids.insert(name.into(), (self.last, if known { Registration::Known } else { Registration::Unknown }));
        Some(self.last)
    }

    /// The client has refused the topic's REGISTER, and is not asked again until it registers the topic or reconnects.
    pub fn mark_refused(&mut self, name: &str) {
        self.ids.get_mut(name).into_iter().for_each(|(_, state)| *state = Registration::Refused);
    }

    pub fn is_refused(&self, name: &str) -> bool {
        self.ids.get(name).is_some_and(|(_, state)| *state == Registration::Refused)
    }

    /// Marks all topic ids as unknown to the client, so that each is registered again before it is used.
    pub fn mark_unknown(&mut self) {
        self.ids.values_mut().for_each(|(_, state)| *state = Registration::Unknown);
    }

    pub fn clear(&mut self) {
        (self.names, self.ids, self.last) =
            (HashMap::new(), HashMap::new(), u16::from_be_bytes(crate::common::random()));
        self.bytes.force(0);
    }
}
