//! `--keep`: a page that shows the whole line, and a train that keeps running after the final count.

use std::time::Duration;

use tokio::{task::JoinSet, time::sleep};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use super::{Line, Train, address, say};
use crate::admin;

/// Long enough for the page to show the train in mobile coverage.
const COVERAGE: Duration = Duration::from_secs(3);

impl Line {
    /// Gives the page's address, and serves it for as long as the handle is held.
    pub(super) fn open_page(&self, trains: [&Train; 2]) -> anyhow::Result<(String, AbortOnDropHandle<()>)> {
        let stations = self.stations.iter().map(|station| (station.name, &station.gateway));
        let gateways =
            stations.chain(trains.map(|train| (train.name, &train.gateway))).chain([("hub", &self.hub.gateway)]);
        let (address, serve) = admin::bind_line(
            gateways.filter_map(|(name, gateway)| Some((name.into(), gateway.admin.as_ref()?))).collect(),
        )?;
        say(&format!("Watch the line at http://{address}\n\n"))?;
        Ok((format!("http://{address}"), AbortOnDropHandle::new(tokio::spawn(serve))))
    }

    pub(super) async fn run_on(&self, train: &Train, page: &str) -> anyhow::Result<()> {
        say(&format!("  the page: {page}\n"))?;
        let stations = self.stations.iter().map(|station| (station.name, &station.gateway));
        for (name, gateway) in stations.chain([(train.name, &train.gateway)]) {
            let mut admins = gateway.admin.iter();
            admins.try_for_each(|admin| say(&format!("  {name}: waystation status --admin {}\n", admin.address)))?;
        }
        let mut admins = self.hub.gateway.admin.iter();
        admins.try_for_each(|admin| say(&format!("  the fleet: waystation fleet --admin {}\n", admin.address)))?;
        say(&format!(
            "  publish: mosquitto_pub -p {} -q 1 -t track/9/note -m hello\n",
            address(&self.stations[0].gateway, "mqtt")?.port()
        ))?;
        say(&format!("  the cloud: {}\n\nCtrl-C stops.\n\n", self.cloud.place()))?;
        let mut sensors = JoinSet::new();
        self.stations.iter().try_for_each(|station| station.sensors(&mut sensors, &CancellationToken::new()))?;
        loop {
            self.round(train).await?;
            train.online.send_replace(true);
            sleep(COVERAGE).await;
            train.online.send_replace(false);
            self.stations.iter().for_each(|station| while station.subscriber.try_next().is_some() {});
        }
    }
}
