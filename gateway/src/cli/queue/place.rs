//! Where the queues are: in a running gateway, or in the folder of a stopped one.

use std::{
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, anyhow, bail, ensure};
use clap::Args;
use http::Method;
use http_body_util::BodyExt;
use url::form_urlencoded::Serializer;
use waystation_adapters::engine::broker::Broker;
use waystation_store::{OpenError, Options, Owner, QueueKind, Store, WhenFull};

use crate::{
    admin::{
        dead_letters::{self, Count},
        export,
        queue::{self, Imported, Overview, Page, Segment, Stretch},
    },
    cli::remote::{Remote, in_path},
    status::Status,
};

#[derive(Args)]
pub struct Whereabouts {
    #[command(flatten)]
    remote: Remote,
    /// Work on the store in this folder, whose gateway is stopped, instead of asking a running one
    #[arg(long, value_name = "FOLDER", global = true, conflicts_with = "admin")]
    store: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Reading,
    Changing,
}

pub enum Place {
    Running(Remote),
    Folder { store: Store, _scratch: Option<tempfile::TempDir> },
}

impl Whereabouts {
    pub fn open(self, purpose: Purpose) -> anyhow::Result<Place> {
        let Some(folder) = &self.store else { return Ok(Place::Running(self.remote)) };
        let owner = owner_of_store(folder)?;
        let (opened, scratch) = if purpose == Purpose::Reading {
            let scratch = tempfile::tempdir().context("cannot make a temporary folder; set TMPDIR")?;
            (Store::inspect(folder, scratch.path()), Some(scratch))
        } else {
            ensure!(
                owner == rustix::process::geteuid().as_raw(),
                "{} is another user's, whose gateway could not open the files that this would write; \
                 run it as `sudo -u '#{owner}' waystation …`",
                folder.display()
            );
            // Open with no size limit: the configuration may be lost, and a guessed limit could refuse or evict
            // messages.
            (Store::open(folder, Options::new(u64::MAX / 2, WhenFull::Refuse)), None)
        };
        match opened {
            Ok(store) => Ok(Place::Folder { store, _scratch: scratch }),
            Err(OpenError::Locked(_)) => {
                bail!("{} is in use; leave --store out to ask the gateway that runs on it", folder.display())
            }
            Err(error) => Err(error.into()),
        }
    }
}

fn owner_of_store(folder: &Path) -> anyhow::Result<u32> {
    let journal = folder.join("journal").metadata().map_err(|error| match error.kind() {
        std::io::ErrorKind::PermissionDenied => anyhow!("cannot read {}; run this with sudo", folder.display()),
        _ => anyhow!("{} is not a store; name the folder that has `journal` in it", folder.display()),
    });
    Ok(journal?.uid())
}

fn query(Stretch { queue, priority, from, to }: &Stretch) -> String {
    let pairs = [("queue", queue), ("priority", priority), ("from", &from.to_string()), ("to", &to.to_string())];
    Serializer::new(String::new()).extend_pairs(pairs).finish()
}

impl Place {
    pub async fn overview(&self) -> anyhow::Result<Overview> {
        match self {
            Self::Running(remote) => remote.ask(Method::GET, "/api/queues").await.map_err(|error| {
                match error.to_string().starts_with("no gateway answers") {
                    true => anyhow!("{error}, or a stopped one's folder with --store"),
                    false => error,
                }
            }),
            Self::Folder { store, .. } => Ok(queue::overview(store)?),
        }
    }

    /// Whether an uplink, a listener or a route has this name. Always false for a stopped gateway, whose folder records
    /// only non-empty queues.
    pub async fn knows(&self, name: &str) -> anyhow::Result<bool> {
        let Self::Running(remote) = self else { return Ok(false) };
        let status: Status = remote.ask(Method::GET, "/api/status").await?;
        Ok(match Owner::parse(name) {
            Owner::Route(name) => status.routes.iter().any(|route| route.name == name),
            Owner::CommandsFrom(name) => status.uplinks.contains_key(name),
            Owner::Listener(name) | Owner::Station { listener: name, .. } => status.listeners.contains_key(name),
            Owner::Uplink(name) => status.uplinks.contains_key(name) || status.listeners.contains_key(name),
        })
    }

    pub async fn page(&self, stretch: &Stretch) -> anyhow::Result<Page> {
        match self {
            Self::Running(remote) => remote.ask(Method::GET, &format!("/api/queues/messages?{}", query(stretch))).await,
            Self::Folder { store, .. } => Ok(stretch.page(store)?),
        }
    }

    pub async fn verify(&self, from: u32) -> anyhow::Result<Option<Segment>> {
        match self {
            Self::Running(remote) => remote.ask(Method::GET, &format!("/api/queues/verify?from={from}")).await,
            Self::Folder { store, .. } => Ok(queue::verify(store, from)?),
        }
    }

    /// Deletes the messages in `stretches`, and returns how many were still queued. Messages that arrived later stay.
    pub async fn remove(&self, stretches: &[Stretch]) -> anyhow::Result<u64> {
        let mut removed = 0;
        for stretch in stretches {
            removed += match self {
                Self::Running(remote) => count(remote, &format!("/api/queues/remove?{}", query(stretch))).await?,
                Self::Folder { store, .. } => stretch.remove(store)?,
            };
        }
        Ok(removed)
    }

    pub async fn purge_session(&self, client: &str) -> anyhow::Result<u64> {
        match self {
            Self::Running(remote) => count(remote, &format!("/api/sessions/purge?client={}", in_path(client))).await,
            Self::Folder { store, .. } => {
                Broker::purge_saved_session(store, client).await.with_context(|| format!("session {client:?}"))
            }
        }
    }

    pub async fn move_backlog(&self, from: &str, to: &str) -> anyhow::Result<u64> {
        match self {
            Self::Running(remote) => {
                count(remote, &format!("/api/queues/move?from={}&to={}", in_path(from), in_path(to))).await
            }
            Self::Folder { store, .. } => queue::move_backlog(store, from, to).await.map_err(|cause| anyhow!(cause)),
        }
    }

    pub async fn retry(&self, owner: &str) -> anyhow::Result<u64> {
        match self {
            Self::Running(remote) => count(remote, &format!("/api/dead/{}/retry", in_path(owner))).await,
            Self::Folder { store, .. } => dead_letters::send_again(&store.queue(QueueKind::Dead, owner), None)
                .await
                .map_err(|(_, cause)| anyhow!(cause)),
        }
    }

    /// The caller must have validated `lines`.
    pub async fn import(&self, lines: String, to: Option<&str>) -> anyhow::Result<Imported> {
        match self {
            Self::Running(remote) => {
                let query = Serializer::new(String::new()).extend_pairs(to.map(|to| ("to", to))).finish();
                let answer = remote.open(Method::POST, &format!("/api/queues/import?{query}"), lines.into()).await?;
                Ok(serde_json::from_slice(&answer.collect().await?.to_bytes())?)
            }
            Self::Folder { store, .. } => {
                let uplink = to.context("a stopped gateway has no routes; name the uplink with --to")?;
                let messages: Result<Vec<_>, String> =
                    lines.lines().map(|line| Ok((uplink.into(), export::read_line(line)?))).collect();
                Ok(export::enqueue(store, messages.map_err(|fault| anyhow!(fault))?).await.into_iter().collect())
            }
        }
    }
}

async fn count(remote: &Remote, path: &str) -> anyhow::Result<u64> {
    remote.ask(Method::POST, path).await.map(|Count { count }| count)
}
