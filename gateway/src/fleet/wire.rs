//! Requests towards the hub and their answers, in CBOR. `docs/fleet.md` specifies them. A reader ignores the members and
//! the kinds of note that it does not know.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{
    release::{Supply, Wants, Word},
    report::Ids,
    saved,
};
use crate::config::PublicKey;

pub const MAX_NAME: usize = 64;

#[derive(Default, Serialize, Deserialize)]
pub struct Request {
    pub from: String,
    /// The `stamp` of the last answer. Times in `notes` are on that clock.
    pub echo: Option<Stamp>,
    pub after: Cursor,
    /// The sender wants every node's orders, to carry them on.
    #[serde(default, skip_serializing_if = "is_false")]
    pub carries: bool,
    /// The answer may wait until there are orders.
    #[serde(default, skip_serializing_if = "is_false")]
    pub waits: bool,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub notes: Vec<Note>,
    /// A random number for a train to sign with its credential.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub challenge: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub wants: Option<Wants>,
}

#[derive(Serialize, Deserialize)]
pub struct Answer {
    pub from: String,
    pub stamp: Stamp,
    /// The request's notes are taken. Otherwise its `echo` was out of date.
    pub took: bool,
    pub is_hub: bool,
    /// What this gateway calls confirmed has reached the hub or a far end.
    pub is_sure: bool,
    /// The hub's time, if this gateway has run ever since it learned it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub time: Option<i64>,
    /// The hub's time is this or later.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub least: Option<i64>,
    /// `orders` has all that the sender wants up to here.
    pub through: Cursor,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub orders: Vec<Order>,
    /// The ids in the sender's report that have arrived.
    #[serde(default, skip_serializing_if = "Ids::is_empty")]
    pub arrived: Ids,
    /// The signature of the request's `challenge`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub proof: Option<Bytes>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub supply: Option<Supply>,
}

/// A start of a gateway, and its monotonic clock in milliseconds.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Stamp(pub u32, pub i64);

/// A hub's log of orders, and a serial number in it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cursor(pub u32, pub u64);

/// Something for the hub, about one node. It has one of `report`, `arrived`, `outcome` and `word`.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Note {
    pub node: String,
    /// How many gateways have carried it.
    pub hops: u8,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub report: Option<Carried>,
    /// Ids in the node's report that a train has delivered.
    #[serde(skip_serializing_if = "Ids::is_empty")]
    pub arrived: Ids,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub outcome: Option<Outcome>,
    /// What has become of a release. It bears its own signature.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub word: Option<Word>,
    /// The node's own, of its report or outcome.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub signature: Option<Bytes>,
}

/// A report, with what is known of when it was made. No time here is later than the truth.
#[derive(Clone, Serialize, Deserialize)]
pub struct Carried {
    pub bytes: Bytes,
    /// On the holder's monotonic clock. Lost when the holder restarts.
    pub at: Option<i64>,
    /// On the hub's clock.
    pub least: Option<i64>,
    /// The node deletes messages on the word of a gateway that may still lose them, and does not list them.
    #[serde(default, skip_serializing_if = "is_false")]
    pub is_blind: bool,
}

/// Something from the hub for one node, or with no name for all. Each change has a new serial number, and replaces the
/// order with the same id.
#[derive(Clone, Serialize, Deserialize)]
pub struct Order {
    pub serial: u64,
    pub id: u64,
    pub node: String,
    /// A full log drops other orders first.
    pub is_open: bool,
    /// A [`Content`], which trains pass on unread.
    pub content: Bytes,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub signature: Option<Bytes>,
}

/// With nothing but `heard`, it is the end of a command.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Content {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub command: Option<Command>,
    /// The `version` of the command's newest outcome that the hub has.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub heard: Option<u32>,
    /// The digests of signed bundles whose messages are on the hub's disk, one after the other.
    #[serde(skip_serializing_if = "Bytes::is_empty")]
    pub receipts: Bytes,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub roster: Option<Roster>,
}

/// The trains that the hub has enrolled and revoked.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Roster {
    pub version: u64,
    pub enrolled: BTreeMap<String, PublicKey>,
    pub revoked: BTreeSet<String>,
    /// Only enrolled trains are served, so a revoked one gains nothing by another name.
    pub is_strict: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Command {
    /// The hub's name.
    pub origin: String,
    pub topic: String,
    pub payload: Bytes,
    pub time: i64,
    pub deadline: Option<i64>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Outcome {
    pub id: u64,
    /// It counts the outcomes of this command, from 1.
    pub version: u32,
    pub state: CommandState,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum CommandState {
    /// At the hub.
    Waiting,
    Carried,
    /// At the station, for a device that is away.
    Stored,
    Delivered,
    /// Nothing at the station subscribes to its topic.
    Unheard,
    Expired,
    Cancelled,
    Refused,
}

impl CommandState {
    pub fn is_open(self) -> bool {
        matches!(self, Self::Waiting | Self::Carried | Self::Stored)
    }

    pub fn name(self) -> &'static str {
        ["waiting", "carried", "stored", "delivered", "unheard", "expired", "cancelled", "refused"][self as usize]
    }
}

impl Order {
    pub const SIGNED_AS: &str = "order";

    pub fn weight(&self) -> usize {
        128 + self.node.len() + self.content.len()
    }

    pub fn is_command(&self) -> bool {
        self.is_open && !self.node.is_empty()
    }

    pub fn signed_bytes(&self, log: u32) -> Vec<u8> {
        saved::encode(&(log, self.serial, self.id, &self.node, &self.content))
    }
}

impl Note {
    pub const SIGNED_AS: &str = "note";

    pub fn signed_bytes(&self) -> Vec<u8> {
        let outcome = self.outcome.as_ref().map(|own| (own.id, own.version, own.state, &own.error));
        saved::encode(&(&self.node, self.report.as_ref().map(|carried| &carried.bytes), outcome))
    }

    pub fn is_signed_by(&self, key: &PublicKey) -> bool {
        self.signature.as_ref().is_some_and(|signature| key.verifies(Self::SIGNED_AS, &self.signed_bytes(), signature))
    }
}

pub const PROOF: &str = "train";

/// What a train signs to prove its name to a station.
pub fn proof_bytes(challenge: u64, station: &str, train: &str) -> Vec<u8> {
    saved::encode(&(challenge, station, train))
}

pub fn is_name(name: &str) -> bool {
    (1..=MAX_NAME).contains(&name.len()) && !name.contains(char::is_control)
}

fn is_false(flag: &bool) -> bool {
    !flag
}
