//! Who wants which topics.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
};

use bytes::Bytes;
use waystation_store::{
    Fields,
    wire::{Put, Reader},
};

use super::subscriber::Subscriber;
use crate::common::topic::{self, FilterTree, TopicError};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct SubscribeOptions {
    pub qos: u8,
    /// Leave out what this client itself publishes.
    pub no_local: bool,
    pub retain_as_published: bool,
    pub retain_handling: RetainHandling,
    pub id: Option<u32>,
}

/// When a subscription is sent the retained messages.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum RetainHandling {
    #[default]
    Always,
    IfNew,
    Never,
}

/// How one subscriber gets one message.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Grant {
    pub qos: u8,
    pub retain: bool,
    /// The identifiers of the subscriptions that matched.
    pub ids: Vec<u32>,
}

pub type Recipient = (Arc<Subscriber>, Grant);
type Member = (Arc<Subscriber>, SubscribeOptions);

#[derive(Default)]
pub struct Subscriptions {
    tree: FilterTree<Audience>,
    len: usize,
}

/// The subscribers of one filter.
#[derive(Default)]
struct Audience {
    direct: HashMap<u64, Member>,
    groups: BTreeMap<String, Group>,
}

/// A shared subscription: each message goes to one member, in turn.
#[derive(Default)]
struct Group {
    members: Vec<Member>,
    turn: AtomicUsize,
}

/// Splits `$share/GROUP/FILTER`.
pub fn split_shared(filter: &str) -> (Option<&str>, &str) {
    match filter.strip_prefix("$share/") {
        Some(rest) => rest.split_once('/').map_or((Some(rest), ""), |(group, filter)| (Some(group), filter)),
        None => (None, filter),
    }
}

pub fn check_subscription(filter: &str) -> Result<(), TopicError> {
    topic::check_filter(filter)?;
    let (group, filter) = split_shared(filter);
    group.map_or(Ok(()), topic::check_name).and_then(|()| topic::check_filter(filter))
}

impl Grant {
    fn new(options: SubscribeOptions, message: &Fields) -> Self {
        let (qos, retain) = (options.qos.min(message.hints.qos), options.retain_as_published && message.hints.retain);
        Self { qos, retain, ids: options.id.into_iter().collect() }
    }

    pub(super) fn encode(&self) -> Bytes {
        let mut out = vec![self.qos | u8::from(self.retain) << 2];
        self.ids.iter().for_each(|id| out.varint((*id).into()));
        out.into()
    }

    pub(super) fn decode(note: &[u8]) -> Self {
        let mut input = Reader(note);
        let flags = input.byte().unwrap_or(1);
        Self { qos: flags & 3, retain: flags & 4 != 0, ids: std::iter::from_fn(|| input.number().ok()).collect() }
    }
}

impl Subscriptions {
    pub fn len(&self) -> usize {
        self.len
    }

    /// Replaces the subscriber's earlier subscription to the same filter.
    pub fn add(&mut self, filter: &str, subscriber: &Arc<Subscriber>, options: SubscribeOptions) {
        self.remove(filter, subscriber);
        self.len += 1;
        let (member, (group, filter)) = ((Arc::clone(subscriber), options), split_shared(filter));
        let audience = self.tree.entry(filter);
        match group {
            Some(group) => audience.groups.entry(group.into()).or_default().members.push(member),
            None => drop(audience.direct.insert(subscriber.id, member)),
        }
    }

    pub fn remove(&mut self, filter: &str, subscriber: &Subscriber) {
        let (group, filter) = split_shared(filter);
        self.tree.retain(filter, |audience| {
            if let Some(name) = group {
                if let Some(Group { members, .. }) = audience.groups.get_mut(name) {
                    self.len -= members.extract_if(.., |(member, _)| member.id == subscriber.id).count();
                    if members.is_empty() {
                        audience.groups.remove(name);
                    }
                }
            } else {
                self.len -= usize::from(audience.direct.remove(&subscriber.id).is_some());
            }
            !audience.direct.is_empty() || !audience.groups.is_empty()
        });
    }

    /// Each subscriber once, at the highest QoS of its matching subscriptions [MQTT-3.3.4-2]. Also returns whether a
    /// shared subscription matched, in which case the next message may have different recipients.
    pub fn recipients(&self, message: &Fields, sender: Option<&Arc<Subscriber>>) -> (Vec<Recipient>, bool) {
        let (mut recipients, mut apart, mut filters, mut in_turns) = (Vec::new(), Vec::new(), 0, false);
        if self.len == 0 {
            return (recipients, false);
        }
        let wants = |(subscriber, options): &&Member| {
            !(options.no_local && sender.is_some_and(|sender| sender.id == subscriber.id))
                && subscriber.may_read(&message.topic)
        };
        self.tree.visit(&message.topic, &mut |audience| {
            filters += 1 + audience.groups.len();
            in_turns |= !audience.groups.is_empty();
            let shared = audience.groups.values().filter_map(|group| {
                let turn = group.turn.fetch_add(1, Ordering::Relaxed) % group.members.len();
                let in_turn = || group.members[turn..].iter().chain(&group.members[..turn]);
                in_turn().filter(|(member, _)| member.is_online()).find(wants).or_else(|| in_turn().find(wants))
            });
            let grant = |(subscriber, options): &Member| (Arc::clone(subscriber), Grant::new(*options, message));
            recipients.extend(audience.direct.values().filter(wants).map(grant));
            // A shared subscription gets a separate copy, except on disk, where a queue holds a message only once.
            for (subscriber, grant) in shared.map(grant) {
                if subscriber.queue().is_some() && grant.qos > 0 { &mut recipients } else { &mut apart }
                    .push((subscriber, grant));
            }
        });
        if filters > 1 {
            recipients.sort_by_key(|(subscriber, _)| subscriber.id);
            recipients.dedup_by(|(later, extra), (subscriber, grant)| {
                if later.id == subscriber.id {
                    (grant.qos, grant.retain) = (grant.qos.max(extra.qos), grant.retain || extra.retain);
                    grant.ids.append(&mut extra.ids);
                }
                later.id == subscriber.id
            });
        }
        recipients.append(&mut apart);
        (recipients, in_turns)
    }
}
