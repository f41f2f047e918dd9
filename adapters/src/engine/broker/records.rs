//! Sessions and wills as keys and values in the store.
//!
//! ```text
//! session/  blob(client)  0           the record
//! session/  blob(client)  1  filter   a subscription's options
//! session/  blob(client)  2  id       a QoS 2 message from the client, not yet released
//! session/  blob(client)  3  id       a QoS 2 message to the client, not yet completed
//! session/  blob(client)  4           the will's delay, and the will
//! ```

use std::{collections::BTreeMap, time::Duration};

use bytes::Bytes;
use waystation_store::{
    Change, Fields, Store,
    wire::{Malformed, Put, Reader},
};

use super::{SubscribeOptions, Will};

const PREFIX: &[u8] = b"session/";

#[derive(Debug, Clone, Copy)]
pub enum Key<'a> {
    Record,
    Subscription(&'a str),
    Received(u16),
    Released(u16),
    Will,
}

/// What is saved of a persistent session itself.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Record {
    /// Part of its queue's name, so that it never inherits from an earlier session of the same client.
    pub nonce: u32,
    pub expiry: u32,
    /// On the store's clock. `None` while it is connected.
    pub left_at: Option<Duration>,
    /// Queued messages below this ordinal may have been sent before.
    pub sent_below: u64,
    /// Rebuilt after damage, and perhaps without its subscriptions.
    pub incomplete: bool,
}

/// All that the store has for one client.
#[derive(Default)]
pub struct Saved {
    pub record: Option<Record>,
    pub subscriptions: Vec<(String, SubscribeOptions)>,
    pub received: Vec<u16>,
    pub released: Vec<u16>,
    pub will: Option<Will>,
}

/// What all keys of one client start with.
pub fn prefix_of(client: &str) -> Vec<u8> {
    let mut prefix = PREFIX.to_vec();
    prefix.blob(client);
    prefix
}

impl Key<'_> {
    pub fn of(self, client: &str) -> Vec<u8> {
        let mut key = prefix_of(client);
        match self {
            Self::Record => key.push(0),
            Self::Subscription(filter) => key.extend([&[1], filter.as_bytes()].concat()),
            Self::Received(id) => key.extend([&[2][..], &id.to_be_bytes()].concat()),
            Self::Released(id) => key.extend([&[3][..], &id.to_be_bytes()].concat()),
            Self::Will => key.push(4),
        }
        key
    }

    pub fn put(self, client: &str, value: Vec<u8>) -> Change {
        Change::Put { key: self.of(client), value }
    }

    pub fn delete(self, client: &str) -> Change {
        Change::Delete { key: self.of(client) }
    }
}

impl Record {
    pub fn queue_owner(&self, client: &str) -> String {
        format!("{:08x}{client}", self.nonce)
    }

    /// The nonce and the client that [`Self::queue_owner`] was made of.
    pub fn parse_owner(owner: &str) -> Option<(u32, &str)> {
        let (nonce, client) = owner.split_at_checked(8)?;
        Some((u32::from_str_radix(nonce, 16).ok()?, client))
    }

    pub fn encode(&self) -> Vec<u8> {
        let (mut out, left_at) = (Vec::new(), self.left_at.map_or(0, |at| at.as_millis() as u64 + 1));
        for value in [self.nonce.into(), self.expiry.into(), left_at, self.sent_below, self.incomplete.into()] {
            out.varint(value);
        }
        out
    }

    fn decode(input: &mut Reader<'_>) -> Result<Self, Malformed> {
        Ok(Self {
            nonce: input.number()?,
            expiry: input.number()?,
            left_at: input.varint()?.checked_sub(1).map(Duration::from_millis),
            sent_below: input.varint()?,
            incomplete: input.byte()? != 0,
        })
    }
}

pub fn encode_options(options: SubscribeOptions) -> Vec<u8> {
    let mut out = vec![options.qos | u8::from(options.no_local) << 2 | u8::from(options.retain_as_published) << 3];
    out.varint(options.id.unwrap_or(0).into());
    out
}

fn decode_options(input: &mut Reader<'_>) -> Result<SubscribeOptions, Malformed> {
    let (flags, id) = (input.byte()?, Some(input.number()?).filter(|id| *id > 0));
    let (no_local, retain_as_published) = (flags & 4 != 0, flags & 8 != 0);
    Ok(SubscribeOptions { qos: flags & 3, no_local, retain_as_published, id, ..SubscribeOptions::default() })
}

pub fn encode_will(will: &Will) -> Vec<u8> {
    let mut out = Vec::new();
    out.varint(will.delay.into());
    will.message.encode(&mut out);
    out
}

/// By client.
pub fn load(store: &Store) -> BTreeMap<String, Saved> {
    let mut clients = BTreeMap::<String, Saved>::new();
    for (key, value) in store.table(PREFIX) {
        let (key, value) = (&mut Reader(&key[PREFIX.len()..]), &mut Reader(&value));
        let mut read = || {
            let saved = clients.entry(key.text()?.into()).or_default();
            match key.byte()? {
                0 => saved.record = Some(Record::decode(value)?),
                1 => saved.subscriptions.push((String::from_utf8_lossy(key.rest()).into(), decode_options(value)?)),
                2 => saved.received.push(key.short()?),
                3 => saved.released.push(key.short()?),
                4 => {
                    let delay = value.number()?;
                    saved.will = Some(Will { delay, message: Fields::decode(&Bytes::copy_from_slice(value.rest()))? });
                }
                _ => return Err(Malformed),
            }
            Ok(())
        };
        if read().is_err() {
            tracing::warn!("a saved part of a session cannot be read, and is left out");
        }
    }
    clients
}
