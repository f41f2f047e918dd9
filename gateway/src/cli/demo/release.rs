//! The demo's release: the operator gives north an alarm, and a train takes it there.

use std::{ffi::OsString, path::Path, time::Duration};

use anyhow::{Context, bail};
use clap::Parser;
use tokio::time::{Instant, sleep, timeout_at};

use super::{Line, MAX_ROUNDS, STOP_TIME, Station, Train, address};
use crate::{
    cli::{create, fleet::Fleet},
    config::SecretKey,
    fleet::release::ReleaseState,
};

const ALARM: &str =
    "  - { name: hot-rail, match: track/+/temperature, alarm: { value: payload.celsius, above: 55 }, to: trains }\n";
const COVERAGE: Duration = Duration::from_millis(700);

#[derive(Parser)]
struct FleetCommand {
    #[command(flatten)]
    fleet: Fleet,
}

impl Station {
    /// Takes in the releases that a train brings while it stops.
    async fn host(&mut self, train: &Train) -> anyhow::Result<()> {
        let leaves = Instant::now() + STOP_TIME;
        self.radio.tune(Some(address(&train.gateway, "stations")?));
        while timeout_at(leaves, self.releases.due()).await.is_ok() {
            self.releases.step(&mut self.gateway).await;
        }
        self.radio.tune(None);
        Ok(())
    }
}

impl Line {
    pub(super) async fn push_release(
        &mut self,
        folder: &Path,
        operator: &SecretKey,
        train: &Train,
    ) -> anyhow::Result<()> {
        let (key, file) = (folder.join("operator.key"), folder.join("north.yaml"));
        create(&key, &operator.reveal(), true)?;
        create(&file, &(self.stations[0].yaml.clone() + ALARM), true)?;
        self.tell("the operator adds an alarm to north's file, and runs `waystation fleet push north`:")?;
        let hub = self.hub.gateway.admin.as_ref().context("the hub has no admin address")?.address.to_string();
        let words = ["fleet", "push", "north", "--yes", "--admin", &hub].map(OsString::from);
        let files = ["--key".into(), key.into(), "--file".into(), file.into()];
        FleetCommand::try_parse_from(words.into_iter().chain(files))?.fleet.run().await?;

        let mut told = ReleaseState::Waiting;
        for _ in 0..3 * MAX_ROUNDS {
            train.online.send_replace(true);
            sleep(COVERAGE).await;
            train.online.send_replace(false);
            let fleet = self.hub.gateway.registry.fleet.read().clone();
            let release = fleet.and_then(|fleet| fleet.release_of("north")).context("the release has gone")?;
            if std::mem::replace(&mut told, release.state) != told {
                self.tell(&format!("{} has coverage: the hub shows north's release as {}", train.name, told.name()))?;
            }
            match told {
                ReleaseState::Committed => return self.tell("north runs the new file, and nobody went there"),
                _ if told.is_open() => self.stations[0].host(train).await?,
                _ => bail!("the release has failed: {}", release.error.unwrap_or_default()),
            }
        }
        bail!("the release is still {}", told.name())
    }
}
