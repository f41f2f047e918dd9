//! `waystation queue`: inspects and repairs a store, whether or not its gateway is running. `dead` and `purge` are
//! shortcuts for its subcommands.

mod csv;
mod export;
mod import;
mod place;

use std::{
    collections::BTreeMap,
    convert::Infallible,
    io::{IsTerminal, stdin},
    time::Duration,
};

use anyhow::{bail, ensure};
use bytesize::ByteSize;
use clap::{Args, Subcommand};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use waystation_adapters::common::text::printable;
use waystation_store::{QueueKind, QueueName};

use self::place::{Place, Purpose, Whereabouts};
use super::say;
use crate::admin::{
    queue::{Holding, Overview, is_uplink_or_dead},
    summary::table,
};

#[derive(Args)]
pub struct Queue {
    #[command(flatten)]
    whereabouts: Whereabouts,
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// List the queues that hold messages
    List {
        /// Print what /api/queues says
        #[arg(long)]
        json: bool,
    },
    /// Print the next messages to be sent, as JSON Lines
    Peek {
        /// An uplink's name, or a queue's as `queue list` shows it
        #[arg(value_parser = queue_name)]
        queue: QueueName,
        /// How many
        #[arg(short = 'n', long, default_value_t = 10)]
        limit: u64,
    },
    /// Copy a queue's messages to a file, as JSON Lines or CSV
    Export(export::Export),
    /// Queue the messages of an export under their own ids. Those that were imported before are skipped
    Import(import::Import),
    /// Move an uplink's backlog and dead letters to another uplink, as after renaming it
    Move {
        #[arg(value_parser = import::uplink_name)]
        from: String,
        #[arg(value_parser = import::uplink_name)]
        to: String,
    },
    /// Put dead letters back at the end of their queue
    Retry {
        /// An uplink's name, or dead/NAME as `queue list` shows it
        #[arg(value_parser = queue_name)]
        queue: QueueName,
    },
    /// Delete a queue's messages for good, after asking
    Purge(PurgeTarget),
    /// Read the whole journal back, and report any damage
    Verify,
}

#[derive(Args)]
pub struct Dead {
    #[command(flatten)]
    whereabouts: Whereabouts,
    #[command(subcommand)]
    action: DeadAction,
}

#[derive(Subcommand)]
enum DeadAction {
    /// Print the first as JSON Lines, each with its reason
    List {
        uplink: String,
        /// How many
        #[arg(long, default_value_t = 100)]
        limit: u64,
    },
    /// Put them back at the end of the queue
    Retry { uplink: String },
    /// Delete them for good
    Purge(PurgeTarget),
}

#[derive(Args)]
pub struct Purge {
    #[command(flatten)]
    whereabouts: Whereabouts,
    #[command(flatten)]
    target: PurgeTarget,
}

#[derive(Args)]
struct PurgeTarget {
    /// An uplink's name, or a queue's as `queue list` shows it
    #[arg(value_parser = queue_name)]
    queue: QueueName,
    /// Do not ask whether the messages are to be lost
    #[arg(long)]
    yes: bool,
}

fn queue_name(text: &str) -> Result<QueueName, Infallible> {
    Ok(match text.split_once('/') {
        Some(("uplink", owner)) => QueueName::new(QueueKind::Uplink, owner),
        Some(("dead", owner)) => QueueName::new(QueueKind::Dead, owner),
        Some(("session", owner)) => QueueName::new(QueueKind::Session, owner),
        Some(("retained", owner)) => QueueName::new(QueueKind::Retained, owner),
        _ => QueueName::new(QueueKind::Uplink, text),
    })
}

impl Queue {
    pub async fn run(self) -> anyhow::Result<()> {
        let open = |purpose| self.whereabouts.open(purpose);
        match self.action {
            Action::List { json } => list(&open(Purpose::Reading)?.overview().await?, json),
            Action::Peek { queue, limit } => export::peek(&open(Purpose::Reading)?, &queue, limit).await,
            Action::Export(export) => export.run(&open(export.purpose())?).await,
            Action::Import(import) => import.run(&open(Purpose::Changing)?).await,
            Action::Move { from, to } => move_backlog(&open(Purpose::Changing)?, &from, &to).await,
            Action::Retry { queue } => retry(&open(Purpose::Changing)?, &queue).await,
            Action::Purge(target) => target.purge(&open(Purpose::Changing)?).await,
            Action::Verify => verify(&open(Purpose::Reading)?).await,
        }
    }
}

impl Dead {
    pub async fn run(self) -> anyhow::Result<()> {
        let dead = |owner: &str| QueueName::new(QueueKind::Dead, owner);
        let action = match self.action {
            DeadAction::List { uplink, limit } => Action::Peek { queue: dead(&uplink), limit },
            DeadAction::Retry { uplink } => Action::Retry { queue: dead(&uplink) },
            DeadAction::Purge(PurgeTarget { queue, yes }) => {
                Action::Purge(PurgeTarget { queue: dead(queue.owner()), yes })
            }
        };
        Queue { whereabouts: self.whereabouts, action }.run().await
    }
}

impl Purge {
    pub async fn run(self) -> anyhow::Result<()> {
        Queue { whereabouts: self.whereabouts, action: Action::Purge(self.target) }.run().await
    }
}

fn list(overview: &Overview, json: bool) -> anyhow::Result<()> {
    if json {
        return say(&format!("{}\n", serde_json::to_string_pretty(overview)?));
    }
    let row = |queue: &Holding| {
        let oldest = queue.oldest.clone().unwrap_or_default();
        [queue.name.clone(), queue.messages.to_string(), ByteSize(queue.bytes).to_string(), oldest]
    };
    let table = table(["QUEUE", "MESSAGES", "SIZE", "OLDEST"], overview.queues.iter().map(row).collect());
    say(if table.is_empty() { "every queue is empty\n" } else { table.trim_start() })
}

/// `None` for a queue that is empty. A name that is probably mistyped is an error, and not an empty export.
async fn find(place: &Place, overview: Overview, name: &QueueName) -> anyhow::Result<Option<Holding>> {
    let names: Vec<String> = overview.queues.iter().map(|queue| printable(&queue.name)).collect();
    let of_listener = format!("dead/listener:{}", name.owner());
    let mut found = overview.queues.into_iter().filter(|queue| {
        // A session's queue is stored under a longer name than it is listed by.
        let mut names = std::iter::once(&queue.name).chain(queue.stretches.first().map(|stretch| &stretch.queue));
        names.any(|known| *known == name.to_string()) || (name.kind() == QueueKind::Dead && queue.name == of_listener)
    });
    let found = found.next();
    if found.is_none() && !place.knows(name.owner()).await? {
        let held = if names.is_empty() {
            "every queue is empty".into()
        } else {
            format!("these hold messages: {}", names.join(", "))
        };
        bail!("there is no uplink {:?}, or nothing in {name}; {held}", name.owner());
    }
    Ok(found)
}

async fn move_backlog(place: &Place, from: &str, to: &str) -> anyhow::Result<()> {
    let (count, backlog) = (place.move_backlog(from, to).await?, QueueName::new(QueueKind::Uplink, from));
    let overview = place.overview().await?;
    if let Some(left) = overview.queues.iter().find(|queue| queue.name == backlog.to_string()) {
        eprintln!(
            "warning: {} left, in flight, in a train's custody, or new; remove the uplink first",
            messages_are(left.messages)
        );
    } else if count == 0 {
        find(place, overview, &backlog).await?;
    }
    say(&format!("{} moved to {to}\n", messages_are(count)))
}

async fn retry(place: &Place, queue: &QueueName) -> anyhow::Result<()> {
    ensure!(is_uplink_or_dead(queue.kind()), "{queue} has no dead letters");
    let dead = QueueName::new(QueueKind::Dead, queue.owner());
    let found = find(place, place.overview().await?, &dead).await?;
    let owner = found.as_ref().and_then(|found| found.name.strip_prefix("dead/")).unwrap_or(queue.owner());
    let spinner = ProgressBar::new_spinner().with_message("moving dead letters").with_finish(ProgressFinish::AndClear);
    spinner.enable_steady_tick(Duration::from_millis(100));
    let count = place.retry(owner).await?;
    drop(spinner);
    if let Some(Holding { name, messages, .. }) = found.as_ref().filter(|found| found.messages > count) {
        eprintln!("warning: {} left in {}; mend the routes first", messages_are(messages - count), printable(name));
    }
    say(&format!("{} queued again\n", messages_are(count)))
}

impl PurgeTarget {
    async fn purge(&self, place: &Place) -> anyhow::Result<()> {
        let Self { queue, yes } = self;
        if queue.kind() == QueueKind::Session {
            confirm(
                &format!("{} is to be deleted, with its subscriptions and messages", printable(&queue.to_string())),
                *yes,
            )?;
            let count = place.purge_session(queue.owner()).await?;
            return say(&format!("the session is deleted, and {} purged\n", messages_are(count)));
        }
        ensure!(is_uplink_or_dead(queue.kind()), "only an uplink's backlog, dead letters and sessions can be purged");
        let Some(found) = find(place, place.overview().await?, queue).await? else {
            return say("0 messages are purged\n");
        };
        let name = printable(&found.name);
        confirm(&format!("{} to be deleted from {name} undelivered", messages_are(found.messages)), *yes)?;
        let count = place.remove(&found.stretches).await?;
        say(&format!("{} purged\n", messages_are(count)))
    }
}

fn confirm(deed: &str, yes: bool) -> anyhow::Result<()> {
    if yes {
        return Ok(());
    }
    ensure!(stdin().is_terminal(), "{deed}; add --yes if that is what you want");
    eprint!("warning: {deed}\nType yes to go on: ");
    let mut answer = String::new();
    stdin().read_line(&mut answer)?;
    ensure!(answer.trim().eq_ignore_ascii_case("yes"), "nothing is deleted");
    Ok(())
}

async fn verify(place: &Place) -> anyhow::Result<()> {
    let overview = place.overview().await?;
    let progress = progress(overview.journal_bytes, "{bytes}/{total_bytes} read")?;
    let (mut from, mut segments, mut records, mut damaged) = (0, 0, 0, String::new());
    let mut lost: BTreeMap<String, u64> = overview.lost;
    while let Some(segment) = place.verify(from).await? {
        (from, segments, records) = (segment.next, segments + 1, records + segment.records);
        if segment.damaged_bytes > 0 {
            damaged += &format!("journal/{}: {} bytes are damaged\n", segment.name, segment.damaged_bytes);
        }
        segment.missing.into_iter().for_each(|(queue, count)| *lost.entry(queue).or_default() += count);
        progress.inc(segment.bytes);
    }
    drop(progress);
    lost.iter().for_each(|(queue, count)| damaged += &format!("{}: {} lost\n", printable(queue), messages_are(*count)));
    say(&format!("{damaged}Segments read: {segments}. Records intact: {records}.\n"))?;
    if overview.rebuilt {
        eprintln!("warning: {REBUILT}");
    }
    ensure!(
        damaged.is_empty(),
        "the store is damaged; all that is intact is still sent and exported, but replace the card"
    );
    Ok(())
}

fn messages_are(count: u64) -> String {
    if count == 1 { "1 message is".into() } else { format!("{count} messages are") }
}

const REBUILT: &str = "the checkpoint was missing or damaged, so the queues may hold messages that were delivered";

/// A progress bar that is drawn only on a terminal, and is cleared when dropped.
fn progress(len: u64, counts: &str) -> anyhow::Result<ProgressBar> {
    let style = ProgressStyle::with_template(&format!("{{wide_bar}} {counts}, {{eta}} left"))?;
    Ok(ProgressBar::new(len).with_style(style).with_finish(ProgressFinish::AndClear))
}
