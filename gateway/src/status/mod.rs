//! The response of `/api/status`, and the sources of its values.

mod condition;
mod registry;
mod source;
mod uplink;

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use waystation_adapters::{
    api::uplink::State,
    engine::{
        broker::{BrokerStats, DevicesStatus},
        contacts::HandoverStatus,
        routes::{RouteStatus, stage::RaisedAlarm},
    },
};

pub use self::{
    condition::Trend,
    registry::{ListenerEntry, Registry, ReloadRequest},
    source::{SourceEntry, SourceStatus},
    uplink::RunningUplink,
};
use crate::fleet::FleetStatus;
pub use crate::forwarder::{BudgetStatus, RefusedStatus};

/// Counts are totals since startup, except `queued` and `dead`, which count the messages currently held.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct Status {
    pub node: String,
    pub version: String,
    pub uptime_s: u64,
    /// Running tasks, for spotting leaks. Expect about one per connection.
    #[serde(default)]
    pub tasks: usize,
    pub store: StoreStatus,
    pub listeners: BTreeMap<String, ListenerStatus>,
    #[serde(default)]
    pub sources: BTreeMap<String, SourceStatus>,
    pub uplinks: BTreeMap<String, UplinkStatus>,
    #[serde(default)]
    pub routes: Vec<RouteStatus>,
    /// The oldest 100 raised alarms. `/api/alarms` has all.
    #[serde(default)]
    pub alarms: Vec<RaisedAlarm>,
    /// How many are raised, by route.
    #[serde(default)]
    pub alarms_raised: BTreeMap<String, u64>,
    /// Messages that matched no route or subscriber and were not retained.
    pub unrouted: u64,
    pub broker: BrokerStats,
    #[serde(default)]
    pub devices: DevicesStatus,
    /// Null without a `fleet` section.
    #[serde(default)]
    pub fleet: Option<FleetStatus>,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct StoreStatus {
    pub used_bytes: u64,
    pub max_bytes: u64,
    /// Why the store is refusing messages, if it is.
    pub refusing: Option<String>,
    /// How many messages have left the queues, by group of queues and by reason.
    #[serde(default)]
    pub exits: BTreeMap<String, BTreeMap<String, u64>>,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct ListenerStatus {
    pub url: String,
    pub clients: u64,
    pub accepted: u64,
    pub refused: u64,
    pub refused_by_reason: BTreeMap<String, u64>,
    /// Dead letters: messages from other gateways that nothing else kept.
    pub dead: u64,
    /// Dead letters that were removed without being sent again, by reason.
    #[serde(default)]
    pub dead_removed: BTreeMap<String, u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub handover: Option<HandoverStatus>,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct UplinkStatus {
    pub url: String,
    pub state: State,
    pub last_error: Option<String>,
    pub queued: u64,
    pub delivered: u64,
    pub dead: u64,
    pub oldest_age_s: Option<u64>,
    /// This and the next four counts are messages that left the queue undelivered.
    pub expired: u64,
    pub evicted: u64,
    pub released: u64,
    pub purged: u64,
    pub damaged: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub handover: Option<HandoverStatus>,
    #[serde(default)]
    pub commands: CommandStatus,
    /// For an uplink with `paths`: the path in use, and why.
    pub path: Option<String>,
    pub path_reason: Option<String>,
    #[serde(default)]
    pub paths: Vec<PathStatus>,
    /// Bytes on the wire, over all starts.
    #[serde(default)]
    pub sent_bytes: u64,
    #[serde(default)]
    pub received_bytes: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub budget: Option<BudgetStatus>,
    /// Queued messages that the far end refuses, and that are tried again from time to time.
    #[serde(default)]
    pub refused: Vec<RefusedStatus>,
    /// Delivered messages of which an MQTT broker said that they had no subscriber.
    #[serde(default)]
    pub unheard: u64,
}

/// Counts of the commands received over an uplink.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
pub struct CommandStatus {
    pub accepted: u64,
    /// Commands kept as dead letters because of their topic or size.
    pub dead: u64,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct PathStatus {
    pub name: String,
    pub url: String,
    pub state: State,
    pub last_error: Option<String>,
    pub min_priority: String,
    /// Messages delivered since the last reload. A handover reports its contacts instead.
    pub delivered: Option<u64>,
    /// Measured when the path last carried traffic.
    pub confirm_ms: Option<f64>,
    pub bytes_per_s: Option<u64>,
    #[serde(default)]
    pub sent_bytes: u64,
    #[serde(default)]
    pub received_bytes: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub budget: Option<BudgetStatus>,
}

impl UplinkStatus {
    /// How many messages have left the queue unconfirmed, by reason.
    pub fn removed(&self) -> [(&'static str, u64); 5] {
        [
            ("expired", self.expired),
            ("evicted", self.evicted),
            ("released", self.released),
            ("purged", self.purged),
            ("damaged", self.damaged),
        ]
    }
}
