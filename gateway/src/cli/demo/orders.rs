//! The demo's commands: both trains carry them from the cloud, and each reaches its station once or expires.

use anyhow::ensure;
use waystation_adapters::api::uplink::State;

use super::{LONGEST_STOP, Line, Train, until, uplink};

/// The station, the command, and its time to live in seconds. The last command expires before a train reaches north.
const ORDERS: [(&str, &str, u32); 3] = [("north", "close", 600), ("south", "open", 600), ("north", "test", 1)];

impl Line {
    /// The trains are still at the depot, which has coverage.
    pub(super) async fn give_orders(&self, trains: [&Train; 2]) -> anyhow::Result<()> {
        let all = |done: fn(&crate::status::UplinkStatus) -> bool| {
            trains.iter().try_fold(true, |all, train| Ok(all && done(&uplink(&train.gateway)?)))
        };
        trains.iter().for_each(|train| _ = train.online.send_replace(true));
        until(LONGEST_STOP, || {
            let have_reported = self.hub.fleet()?.nodes.len() == trains.len();
            Ok(have_reported
                && all(|cloud| cloud.state == State::Online)?
                && self.cloud.has_subscribers(&self.hub, trains.len()))
        })
        .await?;
        for (station, order, ttl) in ORDERS {
            self.cloud.command(&self.hub, &format!("commands/{station}/gate"), order, ttl).await?;
        }
        until(LONGEST_STOP, || all(|cloud| cloud.commands.accepted == ORDERS.len() as u64)).await?;
        trains.iter().for_each(|train| _ = train.online.send_replace(false));
        self.tell(
            "the control room gives a command for each station's gate, and one that lasts a second; \
             both trains pick them up",
        )
    }

    pub(super) fn check_orders(&self, train: &Train) -> anyhow::Result<()> {
        for (station, (_, order, _)) in self.stations.iter().zip(ORDERS) {
            let heard: Vec<String> = std::iter::from_fn(|| station.gate.try_next())
                .map(|delivery| String::from_utf8_lossy(&delivery.message.payload).into())
                .collect();
            ensure!(heard == [order], "the gate at {} was to get {order:?} once, and got {heard:?}", station.name);
            self.tell(&format!("the gate at {} has had {order:?} once, though both trains brought it", station.name))?;
        }
        let status = train.gateway.registry.status();
        let bags = status
            .listeners
            .values()
            .flat_map(|listener| &listener.handover)
            .flat_map(|handover| handover.commands.values());
        self.tell(&format!(
            "{} dropped {} command whose time had run out",
            train.name,
            bags.map(|bag| bag.expired).sum::<u64>()
        ))
    }
}
