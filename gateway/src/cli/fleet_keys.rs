//! `waystation fleet keygen`, `pin`, `enrol` and `revoke`.

use std::path::PathBuf;

use clap::Subcommand;
use http::Method;
use waystation_adapters::common::text::printable;

use super::{
    create,
    remote::{Remote, in_path},
    say,
};
use crate::{
    admin::fleet::{Pinned, RosterChange},
    config::{PublicKey, SecretKey},
};

#[derive(Subcommand)]
pub enum KeyAction {
    /// Write a secret key, for the hub or the operator, and print its public key
    Keygen { file: PathBuf },
    /// Have the hub take only what a station's own key has signed, and print that key
    Pin {
        node: String,
        /// Its public key, as `fleet.key` in its status has it [default: the one that it has reported]
        key: Option<PublicKey>,
    },
    /// Make a train's own credential, and print it
    #[command(alias = "enroll")]
    Enrol { train: String },
    /// End a train's credential: at the hub at once, and at each station when word arrives
    Revoke { train: String },
}

impl KeyAction {
    pub async fn run(self, remote: &Remote) -> anyhow::Result<()> {
        let of_train = |train: &str, verb: &str| format!("/api/fleet/trains/{}/{verb}", in_path(train));
        match self {
            Self::Keygen { file } => {
                let key = SecretKey::random();
                create(&file, &(key.reveal() + "\n"), true)?;
                say(&format!("{}\n", key.public()))
            }
            Self::Pin { node, key } => {
                let query = key.map(|key| format!("?key={key}")).unwrap_or_default();
                let Pinned { key } =
                    remote.ask(Method::POST, &format!("/api/fleet/nodes/{}/pin{query}", in_path(&node))).await?;
                say(&format!("{key}\n"))
            }
            Self::Enrol { train } => {
                let change: RosterChange = remote.ask(Method::POST, &of_train(&train, "enrol")).await?;
                eprintln!(
                    "Give this to the train as `fleet.credential`, and as the bearer token of its uplink to the hub."
                );
                say(&format!("{}\n", change.credential.unwrap_or_default()))
            }
            Self::Revoke { train } => {
                let RosterChange { not_enrolled, .. } = remote.ask(Method::POST, &of_train(&train, "revoke")).await?;
                if !not_enrolled.is_empty() {
                    let names = printable(&not_enrolled.join(", "));
                    eprintln!("warning: until these trains are enrolled, stations refuse it only by its name: {names}");
                }
                say(&format!("{} is revoked\n", printable(&train)))
            }
        }
    }
}
