//! The demo's hub: it collects the fleet's reports, and the demo tells what it knows of each station.

use std::path::Path;

use anyhow::{Context, ensure};
use serde_json::Value;
use waystation_adapters::{
    common::{envelope::parse_time, random},
    engine::broker::Feed,
};

use super::{Line, address, configure, local_client};
use crate::{fleet::hub::FleetView, runtime::Runtime};

/// Longer than a train's round, so that only the lost train falls silent.
const SILENT_AFTER: &str = "20s";

pub struct Hub {
    pub gateway: Runtime,
    token: String,
    /// Subscribes to the nodes' changes of state, as whoever is on call would.
    on_call: Feed,
}

impl Hub {
    /// `rest` has its uplinks and routes, if it is the cloud too.
    pub async fn start(folder: &Path, rest: &str) -> anyhow::Result<Self> {
        let token = hex::encode(random::<16>());
        let yaml = format!(
            "listeners: {{ trains: {{ url: 'http://127.0.0.1:0', tokens: {{ trains: '{token}' }}, trusted: trains }} }}\n\
             fleet: {{ collect: true, silent_after: {SILENT_AFTER} }}\n{rest}"
        );
        let gateway = Runtime::start(configure(folder, "hub", &yaml)?).await?;
        let mut on_call = Feed::new(&local_client(&gateway, "trains", "on-call")?);
        on_call.subscribe("$fleet/+/state", false)?;
        Ok(Self { gateway, token, on_call })
    }

    /// The keys of an uplink that leads here, as the contents of a YAML flow map.
    pub fn uplink_keys(&self, scheme: &str, path: &str) -> anyhow::Result<String> {
        let address = address(&self.gateway, "trains")?;
        Ok(format!("url: '{scheme}://{address}/{path}', headers: {{ Authorization: Bearer {} }}", self.token))
    }

    /// Leaves out `on_call`.
    pub fn subscribed_trains(&self) -> u64 {
        self.gateway.registry.broker.stats().subscriptions.saturating_sub(1)
    }

    pub fn fleet(&self) -> anyhow::Result<FleetView> {
        let fleet = self.gateway.registry.fleet.read().clone();
        fleet.and_then(|fleet| fleet.with_hub(|desk| desk.view())).context("the hub does not collect")
    }
}

impl Line {
    /// A time of the hub's, on the scale of the demo's narration.
    fn seconds(&self, time: &str) -> Option<f64> {
        Some((parse_time(time)? - self.started_at).max(0) as f64 / 1e3)
    }

    pub(super) fn tell_completeness(&self) -> anyhow::Result<()> {
        let fleet = self.hub.fleet()?;
        for (name, node) in self.stations.iter().filter_map(|station| fleet.nodes.get_key_value(station.name)) {
            let until = node.complete_until.as_ref().and_then(|time| self.seconds(time));
            self.tell(&format!(
                "the hub has {name}'s report of {:.1} s: {} missing, complete until {}",
                self.seconds(&node.reported_at).unwrap_or_default(),
                node.missing,
                until.map_or("an unknown time".into(), |until| format!("{until:.1} s"))
            ))?;
        }
        Ok(())
    }

    pub(super) fn tell_troubles(&self) -> anyhow::Result<()> {
        while let Some(delivery) = self.hub.on_call.try_next() {
            let change: Value = serde_json::from_slice(&delivery.message.payload)?;
            let words = ["/node", "/state", "/problems/0/what"].map(|member| change.pointer(member)?.as_str());
            if let [Some(node), Some(state), Some(what)] = words {
                self.tell(&format!("the hub tells whoever is on call: {node}, {state}: {what}"))?;
            }
        }
        Ok(())
    }

    /// Whether the hub knows that it has all that the stations took in before `time`, in milliseconds since 1970.
    pub(super) fn is_complete(&self, time: i64) -> anyhow::Result<bool> {
        let fleet = self.hub.fleet()?;
        let until = |name| parse_time(fleet.nodes.get(name).filter(|node| node.missing == 0)?.complete_until.as_ref()?);
        Ok(self.stations.iter().all(|station| until(station.name) >= Some(time)))
    }

    pub(super) fn check_complete(&self, time: i64) -> anyhow::Result<()> {
        ensure!(self.is_complete(time)?, "the hub does not know that it has every reading");
        self.tell("the lost train's gap has closed: the hub knows that no reading is missing")
    }
}
