//! The members of a request, an answer and a note that carry parcels down, and their outcomes up.

use bytes::Bytes;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::parcel::Lane;
use crate::{
    config::{PublicKey, SecretKey},
    fleet::saved::{decode, encode},
};

/// The hub signs a parcel's digest as this, once it has heard that the parcel is on trial.
pub const ANSWER_SIGNED_AS: &str = "trial";
const SIGNED_AS: &str = "outcome";
/// A long answer to an ask goes up in parts, each of which fits a request.
const PART: usize = 512;
pub const MAX_PARTS: usize = 12;
pub const MAX_ANSWER: usize = PART * MAX_PARTS;

/// A start of a gateway, and a count of the changes to its offers. It lasts for one contact, so no peer's lie outlives that.
pub type Seen = (u32, u64);

#[derive(Serialize, Deserialize)]
pub struct Wants {
    pub seen: Seen,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub piece: Option<WantedPiece>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct WantedPiece {
    pub node: String,
    pub lane: Lane,
    pub digest: Bytes,
    pub offset: usize,
    pub chunks: usize,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Supply {
    pub seen: Seen,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub offers: Vec<Offer>,
    /// Empty if the answerer does not have the wanted piece.
    #[serde(skip_serializing_if = "Bytes::is_empty")]
    pub piece: Bytes,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Offer {
    pub node: String,
    pub lane: Lane,
    pub number: u64,
    /// SHA-256 of the parcel.
    pub digest: Bytes,
    /// Zero once it needs no more carrying.
    pub len: usize,
    /// The hub's answer to the node's word that it is on trial. Empty until then.
    pub answer: Bytes,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum ReleaseState {
    /// At the hub.
    Waiting,
    Carried,
    Trial,
    /// For an ask: done.
    Committed,
    RolledBack,
    Refused,
}

/// What has become of a parcel at its node.
#[derive(Clone, Serialize, Deserialize)]
pub struct Outcome {
    pub lane: Lane,
    pub number: u64,
    pub digest: Bytes,
    pub state: ReleaseState,
    pub error: Option<String>,
    /// The deflated answer to an ask, or one part of it.
    pub answer: Bytes,
}

/// An outcome, with the number of its part and the count of parts, as the node signed it.
#[derive(Clone, Serialize, Deserialize)]
pub struct Word {
    /// A train keeps the newest word in each of a node's slots.
    pub slot: u8,
    body: Bytes,
    signature: Bytes,
}

impl ReleaseState {
    pub fn is_open(self) -> bool {
        self < Self::Committed
    }

    pub fn name(self) -> &'static str {
        ["waiting", "carried", "trial", "committed", "rolled_back", "refused"][self as usize]
    }
}

impl Outcome {
    pub fn words(&self, key: &SecretKey, first_slot: u8) -> Vec<Word> {
        let parts = self.answer.len().div_ceil(PART).clamp(1, MAX_PARTS);
        let word = |part: usize| {
            let answer = self.answer.slice(part * PART..self.answer.len().min((part + 1) * PART));
            let body = encode(&(Self { answer, ..self.clone() }, part, parts));
            Word { slot: first_slot + part as u8, signature: key.sign(SIGNED_AS, &body).into(), body: body.into() }
        };
        (0..parts).map(word).collect()
    }
}

impl Word {
    /// What it claims. Believe that only if [`Self::is_from`] the node.
    pub fn read(&self) -> Option<(Outcome, usize, usize)> {
        decode::<(Outcome, usize, usize)>(&self.body).filter(|(_, part, parts)| part < parts && *parts <= MAX_PARTS)
    }

    pub fn is_from(&self, key: &PublicKey) -> bool {
        key.verifies(SIGNED_AS, &self.body, &self.signature)
    }
}
