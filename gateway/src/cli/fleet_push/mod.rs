//! The verbs of `waystation fleet` that sign something for a node: `push`, `rollback`, `ask` and `rotate-key`.

mod book;

use std::{io::IsTerminal, path::PathBuf};

use anyhow::{Context, anyhow, bail, ensure};
use base64::{Engine, prelude::BASE64_STANDARD};
use clap::{Args, Subcommand, ValueEnum};
use http::Method;
use waystation_adapters::common::{random, text::printable};

use self::book::{Book, Known};
use super::{
    remote::{Remote, in_path},
    say,
};
use crate::{
    admin::summary::table,
    config::{Files, PublicKey, SecretKey},
    fleet::{
        hub::{FleetView, NodeView},
        release::{
            NewParcel, ReleaseState, ReleaseView, ReleaseViews,
            parcel::{Ask, Content, Lane},
        },
    },
};

const PATH: &str = "/api/fleet/releases";

#[derive(Subcommand)]
pub enum Verb {
    /// Check a configuration, sign it, and leave it at the hub for trains to carry
    Push(Box<Push>),
    /// Have nodes return to the release before
    Rollback {
        #[command(flatten)]
        nodes: Nodes,
        #[command(flatten)]
        signing: Signing,
    },
    /// Have a node do one thing. `fleet releases NODE` shows its answer
    Ask {
        node: String,
        action: Action,
        /// For dead-retry: the uplink or listener
        #[arg(required_if_eq("action", "dead-retry"))]
        name: Option<String>,
        #[command(flatten)]
        signing: Signing,
    },
    /// Give the line a new key: first the trains, and then the stations
    RotateKey {
        /// Make no key, but have the trains stop taking the older ones
        #[arg(long)]
        retire: bool,
        #[command(flatten)]
        signing: Signing,
    },
    /// Show what has become of each release, key and ask, or of one node's with its answer
    Releases { node: Option<String> },
}

#[derive(Args)]
pub struct Push {
    #[command(flatten)]
    nodes: Nodes,
    /// The configuration. The files that it names by a relative path go with it
    #[arg(long, value_name = "FILE")]
    file: PathBuf,
    /// The others follow only when the first N have committed, and a rollback stops the roll-out
    #[arg(long, value_name = "N", default_value_t = 0)]
    canary: usize,
    /// It is meant to refuse devices, or to stop routing something
    #[arg(long)]
    stops_readings: bool,
    /// Once it is committed, this public key is trusted in place of the one that signs
    #[arg(long, value_name = "PUBLIC-KEY")]
    successor: Option<PublicKey>,
    /// The trusted key that the successor replaces, if not the one that signs
    #[arg(long, value_name = "PUBLIC-KEY", requires = "successor")]
    replaces: Option<PublicKey>,
    #[command(flatten)]
    signing: Signing,
}

#[derive(Args)]
pub struct Nodes {
    #[arg(value_name = "NODE", required_unless_present = "all", conflicts_with = "all")]
    names: Vec<String>,
    /// Every station
    #[arg(long)]
    all: bool,
}

#[derive(Args)]
pub struct Signing {
    /// The operator's secret key
    #[arg(long, value_name = "FILE")]
    key: PathBuf,
    /// Do not ask, and pin the key of a node that is not pinned
    #[arg(long)]
    yes: bool,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Action {
    DeadRetry,
    Log,
    Doctor,
    Restart,
}

struct Operator<'a> {
    remote: &'a Remote,
    key: SecretKey,
    is_sure: bool,
    book: Book,
    fleet: FleetView,
    sent: ReleaseViews,
}

impl Verb {
    pub async fn run(self, remote: &Remote, json: bool) -> anyhow::Result<()> {
        match self {
            Self::Push(push) => Operator::new(remote, &push.signing).await?.push(&push).await,
            Self::Rollback { nodes, signing } => {
                let mut operator = Operator::new(remote, &signing).await?;
                operator.send(&operator.choose(&nodes)?, 0, &Content::Back, None).await
            }
            Self::Ask { node, action, name, signing } => {
                let ask = match (action, name) {
                    (Action::DeadRetry, name) => Ask::DeadRetry(name.unwrap_or_default()),
                    (_, Some(name)) => bail!("only dead-retry takes a name, such as {name:?}"),
                    (Action::Log, None) => Ask::Log,
                    (Action::Doctor, None) => Ask::Doctor,
                    (Action::Restart, None) => Ask::Restart,
                };
                let mut operator = Operator::new(remote, &signing).await?;
                let is_open = operator.state(&node, Lane::Ask).is_some_and(ReleaseState::is_open);
                ensure!(
                    !is_open || signing.yes,
                    "{node} has not answered the last ask; wait, or replace it with --yes"
                );
                operator.send(&[node], 0, &Content::Ask(ask), None).await
            }
            Self::RotateKey { retire, signing } => Operator::new(remote, &signing).await?.rotate(retire).await,
            Self::Releases { .. } if json => remote.show_json(PATH).await,
            Self::Releases { node } => say(&progress(&remote.ask(Method::GET, PATH).await?, node.as_deref())),
        }
    }
}

/// For a table's cell.
pub fn summary(release: Option<&ReleaseView>) -> String {
    release.map(|release| format!("{} {}", release.number, release.state.name())).unwrap_or_default()
}

fn progress(all: &ReleaseViews, only: Option<&str>) -> String {
    let (mut rows, mut answer) = (Vec::new(), String::new());
    for (node, lanes) in all.iter().filter(|(node, _)| only.is_none_or(|only| only == *node)) {
        for (lane, view) in lanes {
            let note = view.error.clone().or(view.held.then(|| "held until the canaries have committed".into()));
            rows.push([node.clone(), lane.name().into(), summary(Some(view)), note.unwrap_or_default()]);
            let lines = view.answer.iter().filter(|_| only.is_some()).flat_map(|text| text.lines());
            answer.extend(lines.map(|line| printable(line) + "\n"));
        }
    }
    match rows.is_empty() {
        true => "nothing has been sent\n".into(),
        false => table(["NODE", "KIND", "STATE", "NOTE"], rows).trim_start().to_owned() + &answer,
    }
}

impl<'a> Operator<'a> {
    async fn new(remote: &'a Remote, Signing { key, yes }: &Signing) -> anyhow::Result<Self> {
        Ok(Self {
            remote,
            key: SecretKey::read(key).map_err(|fault| anyhow!(fault))?,
            is_sure: *yes,
            book: Book::open(key)?,
            fleet: remote.ask(Method::GET, "/api/fleet").await?,
            sent: remote.ask(Method::GET, PATH).await?,
        })
    }

    fn node(&self, name: &str) -> anyhow::Result<&NodeView> {
        self.fleet
            .nodes
            .get(name)
            .with_context(|| format!("the hub knows no node {name:?}; `waystation fleet` lists them"))
    }

    fn state(&self, node: &str, lane: Lane) -> Option<ReleaseState> {
        Some(self.sent.get(node)?.get(&lane)?.state)
    }

    fn with_role(&self, role: &str) -> Vec<String> {
        let nodes = self.fleet.nodes.iter().filter(|(_, node)| node.condition.role == role && !node.revoked);
        nodes.map(|(name, _)| name.clone()).collect()
    }

    fn choose(&self, Nodes { names, all }: &Nodes) -> anyhow::Result<Vec<String>> {
        let names = if *all { self.with_role("station") } else { names.clone() };
        ensure!(!names.is_empty(), "no station has reported");
        let twice = names.iter().enumerate().find(|(at, name)| names[..*at].contains(name));
        twice.map_or(Ok(()), |(_, name)| Err(anyhow!("{name} is named twice")))?;
        Ok(names)
    }

    fn confirm(&self, question: &str) -> anyhow::Result<()> {
        if self.is_sure {
            return Ok(());
        }
        eprint!("{question} [y/N] ");
        let mut answer = String::new();
        std::io::stdin().read_line(&mut answer)?;
        let advice = if std::io::stdin().is_terminal() { "" } else { "; give --yes to send without being asked" };
        ensure!(matches!(answer.trim(), "y" | "Y" | "yes"), "nothing is sent{advice}");
        Ok(())
    }

    async fn push(&mut self, push: &Push) -> anyhow::Result<()> {
        let (names, files) = (self.choose(&push.nodes)?, Files::read(Some(&push.file))?);
        let (release, config, unset) = files.draft(&names[0])?;
        config.warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
        for name in &names {
            let failures: Vec<String> =
                config.tests.iter().filter_map(|test| test.run(&config.routes, name).err()).collect();
            ensure!(
                failures.is_empty(),
                "{} of {} tests fail\n\n{}",
                failures.len(),
                config.tests.len(),
                failures.join("\n\n")
            );
        }
        if !unset.is_empty() {
            eprintln!("note: each node must have these, which are not set here: {}", unset.join(", "));
        }
        let (new, mut groups) = (book::listing(&release), Vec::<(Option<String>, Vec<&str>)>::new());
        for name in &names {
            let running = self.node(name)?.condition.takes_releases.as_ref().map_or(0, |own| own.running);
            let old = self.book.listing_of(name, running);
            match groups.iter_mut().find(|(known, _)| *known == old) {
                Some((_, same)) => same.push(name),
                None => groups.push((old, vec![name])),
            }
        }
        for (old, names) in groups {
            let from = if old.is_some() { "the release that runs" } else { "a configuration that is not known here" };
            let old = old.unwrap_or_default();
            let difference = similar::TextDiff::from_lines(old.as_str(), new.as_str()).unified_diff().to_string();
            let difference = if difference.is_empty() { "no difference\n" } else { &difference };
            say(&format!("{}, compared with {from}:\n{difference}", printable(&names.join(", "))))?;
        }
        self.confirm(&format!(
            "Send this to {}?",
            if let [only] = &names[..] { printable(only) } else { format!("{} nodes", names.len()) }
        ))?;
        let successor = push.successor.map(|new| (push.replaces.unwrap_or(self.key.public()), new));
        let content = Content::Release { release, stops_readings: push.stops_readings, successor };
        self.send(&names, push.canary, &content, Some(&new)).await
    }

    async fn rotate(&mut self, retire: bool) -> anyhow::Result<()> {
        let (trains, stations) = (self.with_role("train"), self.with_role("station"));
        ensure!(!trains.is_empty(), "no train has reported");
        let all = [&trains[..], &stations].concat();
        if retire {
            let is_behind = |name: &&String| self.state(name, Lane::Key) != Some(ReleaseState::Committed);
            if let Some(name) = all.iter().find(is_behind) {
                bail!(
                    "{} has not committed the newest key, and would be cut off; wait for it, or forget it",
                    printable(name)
                );
            }
            return self.send(&trains, 0, &Content::RetireKeys, None).await;
        }
        let key = hex::encode::<[u8; 32]>(random());
        let path = self.book.keep_line_key(&key)?;
        self.send(&all, trains.len(), &Content::NewKey(key), None).await?;
        say(&format!("The new key is in {}, for new stations and trains.\n", path.display()))
    }

    /// The node's keys, which must be those that were used before.
    async fn identify(&mut self, name: &str) -> anyhow::Result<()> {
        let (node, shown) = (self.node(name)?, printable(name));
        ensure!(!node.revoked, "{shown} is revoked, and is sent nothing; enrol it again first");
        let keys = node.key.clone().zip(node.condition.takes_releases.as_ref().map(|own| own.sealing.clone()));
        let (key, sealing) =
            keys.with_context(|| format!("{shown} takes no releases: its file lacks `fleet.trust`"))?;
        if self.book.nodes.get(name).is_some_and(|known| (&known.key, &known.sealing) != (&key, &sealing)) {
            bail!(
                "the key of {shown} has changed; if its card was replaced, remove it from {}",
                self.book.index().display()
            );
        }
        if !node.pinned {
            ensure!(
                self.is_sure,
                "{shown} is not pinned; run `waystation fleet pin {shown}`, or give --yes to pin {key}"
            );
            self.remote
                .request(Method::POST, &format!("/api/fleet/nodes/{}/pin?key={}", in_path(name), in_path(&key)))
                .await?;
            eprintln!("note: {shown} is pinned to {}", printable(&key));
        }
        let (numbers, releases) = Default::default();
        self.book.nodes.entry(name.into()).or_insert(Known { key, sealing, numbers, releases });
        Ok(())
    }

    /// The first `canaries` go before the others.
    async fn send(
        &mut self,
        names: &[String],
        canaries: usize,
        content: &Content,
        listing: Option<&str>,
    ) -> anyhow::Result<()> {
        let (lane, mut parcels) = (content.lane(), Vec::new());
        let listing = listing.map(|listing| self.book.keep_listing(listing)).transpose()?;
        for (place, name) in names.iter().enumerate() {
            self.identify(name).await?;
            let taken =
                self.node(name)?.condition.takes_releases.as_ref().and_then(|own| own.numbers.get(&lane).copied());
            let at_hub = self.sent.get(name).and_then(|lanes| lanes.get(&lane)).map(|view| view.number);
            let known = self.book.nodes.get_mut(name).context("the node is not in the book")?;
            let last = taken.max(at_hub).max(known.numbers.get(&lane).copied()).unwrap_or(0);
            // A hub that lies must not be able to use up the numbers.
            ensure!(last < u64::from(u32::MAX), "the hub gives {last} as the last number, which cannot be");
            let number = last + 1;
            let parcel =
                content.pack(&self.key, name, &known.sealing, number).map_err(|fault| anyhow!("{name}: {fault}"))?;
            known.numbers.insert(lane, number);
            known.releases.extend(listing.clone().map(|file| (number, file)));
            let (node_key, parcel) =
                (known.key.parse().map_err(|fault| anyhow!("{name}: {fault}"))?, BASE64_STANDARD.encode(parcel));
            parcels.push(NewParcel { node: name.clone(), node_key, lane, number, canary: place < canaries, parcel });
        }
        let request = serde_json::to_vec(&parcels)?;
        self.book.save(&request)?;
        drop(self.remote.open(Method::POST, PATH, request.into()).await?);
        let line =
            |new: &NewParcel| format!("{}: {} {} is at the hub\n", printable(&new.node), lane.name(), new.number);
        say(&parcels.iter().map(line).collect::<String>())
    }
}
