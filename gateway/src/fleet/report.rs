//! What a node says of itself, as deflated JSON.

use std::{
    collections::BTreeMap,
    io::{Read, Write},
};

use bytes::Bytes;
use flate2::{Compression, read::DeflateDecoder, write::DeflateEncoder};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use waystation_store::IdSet;

use super::release::TakesReleases;
use crate::config::PublicKey;

/// With its request and the datagram's headers, this stays under 1,000 bytes.
pub const MAX_BYTES: usize = 720;
/// What a signature adds to the request.
const SIGNATURE_BYTES: usize = 76;
const MAX_INFLATED: u64 = 8 << 10;
const MAX_SPANS: usize = 12;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Report {
    /// Random, and kept with the store.
    pub machine: u32,
    /// Counts the starts with this store.
    pub starts: u64,
    /// Random at each start.
    pub run: u32,
    /// Counts the reports of this start.
    pub number: u64,
    /// When it was made, in milliseconds: on the store's clock, since the start, and on the system clock.
    pub clock: u64,
    pub uptime: u64,
    pub wall: i64,
    /// All that was queued for `via` by `clock`, and is not known to have arrived or counted in `lost`.
    pub backlog: Vec<Span>,
    pub lost: BTreeMap<String, u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub signer: Option<Signer>,
    #[serde(flatten)]
    pub condition: Condition,
}

/// What a node that signs its reports adds to them.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Signer {
    pub key: PublicKey,
    pub signs_readings: bool,
    /// The serial number of the last order that it has taken. A train may have withheld earlier ones.
    pub cursor: u64,
    /// The version of its roster.
    pub roster: u64,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Condition {
    /// `station` or `train`.
    pub role: String,
    pub version: String,
    pub problems: Vec<Problem>,
    /// Messages that wait for `via`.
    pub queued: u64,
    /// Dead letters of every kind.
    pub dead: u64,
    pub used_bytes: u64,
    pub max_bytes: u64,
    /// At the rate at which the store has been filling.
    pub full_in_s: Option<u64>,
    /// How far its clock is ahead.
    pub clock_error_s: Option<i64>,
    pub alarms: u64,
    pub silent_devices: u64,
    pub uplinks: BTreeMap<String, UplinkCondition>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub takes_releases: Option<TakesReleases>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct UplinkCondition {
    pub state: String,
    pub queued: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub budget_bytes: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub budget_used: Option<u64>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Problem {
    pub level: NodeState,
    pub what: String,
    pub advice: String,
}

/// From best to worst.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum NodeState {
    #[default]
    Ok,
    Warning,
    Critical,
    Silent,
}

/// Messages that were queued at about one time.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Span {
    /// On the store's clock. None of them was queued earlier.
    pub since: u64,
    pub count: u64,
    /// The ids of some or all of them. The hub waits for the rest until a later report leaves them out.
    pub ids: Ids,
}

/// It is written as a list of run, first counter and length.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "Vec<(u64, u64, u64)>", into = "Vec<(u64, u64, u64)>")]
pub struct Ids(pub IdSet);

impl From<Vec<(u64, u64, u64)>> for Ids {
    fn from(ranges: Vec<(u64, u64, u64)>) -> Self {
        let mut ids = IdSet::default();
        ranges
            .into_iter()
            .for_each(|(run, first, len)| ids.insert(run, std::iter::once(first..first.saturating_add(len))));
        Self(ids)
    }
}

impl From<Ids> for Vec<(u64, u64, u64)> {
    fn from(ids: Ids) -> Self {
        ids.ranges().collect()
    }
}

impl Ids {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn ranges(&self) -> impl Iterator<Item = (u64, u64, u64)> {
        self.0
            .runs()
            .flat_map(|(run, counters)| counters.ranges().map(move |own| (run, own.start, own.end - own.start)))
    }

    /// No more than `ranges` of them.
    pub fn cut(&self, ranges: usize) -> Self {
        self.ranges().take(ranges).collect::<Vec<_>>().into()
    }
}

impl NodeState {
    pub const ALL: [Self; 4] = [Self::Ok, Self::Warning, Self::Critical, Self::Silent];

    pub fn name(self) -> &'static str {
        ["ok", "warning", "critical", "silent"][self as usize]
    }
}

impl Problem {
    pub fn new(level: NodeState, what: impl Into<String>, advice: impl Into<String>) -> Self {
        Self { level, what: what.into(), advice: advice.into() }
    }
}

impl Span {
    pub fn join(&mut self, other: &Self, ranges: usize) {
        (self.since, self.count) = (self.since.min(other.since), self.count.saturating_add(other.count));
        self.ids.0.merge(&other.ids.0);
        self.ids = self.ids.cut(ranges);
    }

    /// Joins neighbours in time until there are no more than `count`, each with up to `ranges` ranges of ids.
    pub fn thin(mut spans: Vec<Self>, count: usize, ranges: usize) -> Vec<Self> {
        spans.sort_by_key(|span| span.since);
        let joined = |neighbours: &[Self]| {
            let mut all = Self { since: u64::MAX, ..Self::default() };
            neighbours.iter().for_each(|span| all.join(span, ranges));
            all
        };
        spans.chunks(spans.len().div_ceil(count).max(1)).map(joined).collect()
    }

    pub fn missing(&self, arrived: &IdSet) -> u64 {
        self.count.saturating_sub(self.ids.0.intersection(arrived).len())
    }
}

impl Report {
    pub fn ids(&self) -> IdSet {
        let mut all = IdSet::default();
        self.backlog.iter().for_each(|span| all.merge(&span.ids.0));
        all
    }

    /// Whether it comes after `other` from the same store.
    pub fn follows(&self, other: &Self) -> bool {
        let is_later_in_its_run = (self.starts, self.run) == (other.starts, other.run) && self.number > other.number;
        self.machine == other.machine && (self.starts > other.starts || is_later_in_its_run)
    }

    /// Leaves detail out until it fits. The counts and the oldest span's time always stay.
    pub fn pack(mut self) -> Bytes {
        let (mut ranges, room) = (32, MAX_BYTES - self.signer.map_or(0, |_| SIGNATURE_BYTES));
        self.backlog = Span::thin(self.backlog, MAX_SPANS, ranges);
        self.condition.problems.sort_by_key(|problem| std::cmp::Reverse(problem.level));
        self.condition.problems.truncate(8);
        loop {
            let json = serde_json::to_vec(&self).unwrap_or_default();
            let mut packer = DeflateEncoder::new(Vec::new(), Compression::best());
            let packed = packer.write_all(&json).and_then(|()| packer.finish()).unwrap_or_default();
            let (spans, Condition { problems, uplinks, .. }) = (self.backlog.len(), &mut self.condition);
            match () {
                () if packed.len() <= room && json.len() as u64 <= MAX_INFLATED => return packed.into(),
                () if spans > 3 => self.backlog = Span::thin(self.backlog, spans.div_ceil(2), ranges),
                () if ranges > 4 || (ranges > 0 && problems.len() <= 2) => {
                    ranges /= 2;
                    self.backlog = Span::thin(self.backlog, MAX_SPANS, ranges);
                }
                () if problems.len() > 1 => drop(problems.pop()),
                () if uplinks.pop_last().is_some() || problems.pop().is_some() => {}
                () => return packed.into(),
            }
        }
    }

    pub fn unpack(bytes: &[u8]) -> Result<Self, String> {
        if bytes.len() > MAX_BYTES {
            return Err(format!("it has more than {MAX_BYTES} bytes"));
        }
        let mut json = Vec::new();
        DeflateDecoder::new(bytes).take(MAX_INFLATED).read_to_end(&mut json).map_err(|_| "it is not deflated")?;
        serde_json::from_slice(&json).map_err(|error| format!("its JSON is wrong at byte {}", error.column()))
    }
}
