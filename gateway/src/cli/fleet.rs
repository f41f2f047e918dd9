//! `waystation fleet`.

use std::cmp::Reverse;

use anyhow::{Context, bail, ensure};
use bytesize::ByteSize;
use clap::{Args, Subcommand};
use http::Method;
use http_body_util::BodyExt;
use waystation_adapters::common::{envelope::parse_time, text::printable};

use super::{
    fleet_keys::KeyAction,
    remote::{Remote, in_path},
    say,
};
use crate::{
    admin::{
        dead_letters::Count,
        fleet::NewCommand,
        summary::{age, table},
    },
    fleet::hub::{CommandView, FleetView, NodeDetail, NodeView},
};

#[derive(Args)]
pub struct Fleet {
    #[command(flatten)]
    remote: Remote,
    /// Show this node in detail
    node: Option<String>,
    /// Print what the API says
    #[arg(long, global = true)]
    json: bool,
    /// Fail unless every station is complete to this time: RFC 3339, or a date, which means its start in UTC
    #[arg(long, value_name = "TIME")]
    complete_until: Option<String>,
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(Subcommand)]
enum Action {
    /// Leave a command at the hub, for trains to carry to a node. It prints the command's id
    Send {
        node: String,
        topic: String,
        #[arg(allow_hyphen_values = true)]
        payload: String,
        /// It is not delivered after this: a length of time such as 2h, or a time in RFC 3339
        #[arg(long, value_name = "TIME")]
        deadline: Option<String>,
    },
    /// List the commands, newest first, or show one
    Commands { id: Option<String> },
    /// Cancel a command that no station has yet
    Cancel { id: String },
    /// Forget a node that has been removed or replaced. It is known again if it reports again
    Forget { node: String },
    #[command(flatten)]
    Signed(super::fleet_push::Verb),
    #[command(flatten)]
    Keys(KeyAction),
}

impl Fleet {
    pub async fn run(mut self) -> anyhow::Result<()> {
        if let Some(action) = self.action.take() {
            return self.act(action).await;
        }
        let path = self.node.as_ref().map_or("/api/fleet".into(), |node| format!("/api/fleet/nodes/{}", in_path(node)));
        if self.json {
            self.remote.show_json(&path).await?;
        }
        match (&self.complete_until, &self.node) {
            (Some(time), _) => self.check_complete(time).await,
            _ if self.json => Ok(()),
            (None, Some(name)) => say(&detail(name, &self.remote.ask(Method::GET, &path).await?)),
            (None, None) => say(&overview(&self.remote.ask(Method::GET, &path).await?)),
        }
    }

    async fn act(&self, action: Action) -> anyhow::Result<()> {
        let (remote, of_command) = (&self.remote, |id: &str| format!("/api/fleet/commands/{}", in_path(id)));
        let command: CommandView = match action {
            Action::Send { node, topic, payload, deadline } => {
                let body = serde_json::to_vec(&NewCommand {
                    node,
                    topic,
                    payload: payload.into(),
                    deadline: deadline.into(),
                })?;
                let answer = remote.open(Method::POST, "/api/fleet/commands", body.into()).await?.collect().await?;
                let command: CommandView = serde_json::from_slice(&answer.to_bytes())?;
                if !self.json {
                    return say(&format!("{}\n", command.id));
                }
                command
            }
            Action::Commands { id: None } if self.json => return remote.show_json("/api/fleet/commands").await,
            Action::Commands { id: None } => {
                let all: Vec<CommandView> = remote.ask(Method::GET, "/api/fleet/commands").await?;
                return say(&if all.is_empty() {
                    "there are no commands\n".into()
                } else {
                    commands(&all).trim_start().to_owned()
                });
            }
            Action::Commands { id: Some(id) } => remote.ask(Method::GET, &of_command(&id)).await?,
            Action::Cancel { id } => remote.ask(Method::POST, &(of_command(&id) + "/cancel")).await?,
            Action::Signed(verb) => return verb.run(remote, self.json).await,
            Action::Keys(action) => return action.run(remote).await,
            Action::Forget { node } => {
                remote.ask::<Count>(Method::POST, &format!("/api/fleet/nodes/{}/forget", in_path(&node))).await?;
                return say(&format!("{} is forgotten\n", printable(&node)));
            }
        };
        say(&if self.json {
            format!("{:#}\n", serde_json::json!(command))
        } else {
            commands(&[command]).trim_start().to_owned()
        })
    }

    async fn check_complete(&self, written: &str) -> anyhow::Result<()> {
        let time = parse_time(written).or_else(|| parse_time(&format!("{written}T00:00:00Z")));
        let time = time.with_context(|| format!("{written:?} is not a time; write it like 2027-01-05T06:00:00Z"))?;
        let FleetView { mut nodes, .. } = self.remote.ask(Method::GET, "/api/fleet").await?;
        nodes.retain(|name, node| self.node.as_ref().map_or(node.condition.role == "station", |only| only == name));
        ensure!(!nodes.is_empty(), "no such station has reported");
        let is_behind =
            |node: &NodeView| node.complete_until.as_deref().and_then(parse_time).is_none_or(|until| until < time);
        let behind = nodes.iter().filter(|(_, node)| is_behind(node));
        let behind: Vec<String> =
            behind.map(|(name, node)| printable(&format!("{name}: {}", completeness(node)))).collect();
        if !behind.is_empty() {
            bail!("{} of {} stations are not complete to {written}\n{}", behind.len(), nodes.len(), behind.join("\n"));
        }
        for (name, node) in nodes.iter().filter(|(_, node)| lost(node) > 0) {
            eprintln!("warning: {} has lost {} messages since it was set up", printable(name), lost(node));
        }
        if self.json { Ok(()) } else { say(&format!("every station ({}) is complete to {written}\n", nodes.len())) }
    }
}

fn lost(node: &NodeView) -> u64 {
    node.lost.values().fold(0, |sum: u64, count| sum.saturating_add(*count))
}

fn to_the_second(time: &str) -> String {
    format!("{}Z", time.get(..19).unwrap_or(time))
}

fn completeness(node: &NodeView) -> String {
    let until = node
        .complete_until
        .as_ref()
        .map_or("not known".into(), |time| format!("complete until {}", to_the_second(time)));
    let why = node.unknown.as_ref().map(|why| format!(" ({why})")).unwrap_or_default();
    format!("{until}{why}, {} missing, {} lost", node.missing, lost(node))
}

fn overview(fleet: &FleetView) -> String {
    if fleet.nodes.is_empty() {
        return "no node has reported; give each station and train `fleet: { via: UPLINK }`\n".into();
    }
    let mut nodes: Vec<(&String, &NodeView)> = fleet.nodes.iter().collect();
    nodes.sort_by_key(|(_, node)| Reverse((node.state, node.missing)));
    let ago = |time: &str| {
        parse_time(&fleet.now).zip(parse_time(time)).map_or(0, |(now, then)| (now - then).max(0) as u64 / 1000)
    };
    let rows = nodes.into_iter().map(|(name, node)| {
        [
            name.clone(),
            node.condition.role.clone(),
            node.state.name().into(),
            format!("{} ago", age(ago(&node.reported_at))),
            node.complete_until.as_deref().map_or("not known".into(), to_the_second),
            node.missing.to_string(),
            lost(node).to_string(),
            super::fleet_push::summary(node.release.as_ref()),
            node.condition.problems.first().map(|problem| problem.what.clone()).unwrap_or_default(),
        ]
    });
    table(
        ["NODE", "ROLE", "STATE", "REPORTED", "COMPLETE UNTIL", "MISSING", "LOST", "RELEASE", "PROBLEM"],
        rows.collect(),
    )
    .trim_start()
    .into()
}

fn detail(name: &str, NodeDetail { node, history, commands: sent }: &NodeDetail) -> String {
    let own = &node.condition;
    let mut lines = vec![
        format!("{name}: {}, {} {}, {} restarts", node.state.name(), own.role, own.version, node.restarts),
        format!(
            "reported {}{}",
            to_the_second(&node.reported_at),
            node.carried_by.as_ref().map(|train| format!(", by {train}")).unwrap_or_default()
        ),
        completeness(node),
        format!(
            "store {} of {}{}, {} dead letters, {} alarms, {} silent devices",
            ByteSize(own.used_bytes),
            ByteSize(own.max_bytes),
            own.full_in_s.map(|seconds| format!(" (full in {})", age(seconds))).unwrap_or_default(),
            own.dead,
            own.alarms,
            own.silent_devices
        ),
    ];
    lines.extend(own.clock_error_s.filter(|error| *error != 0).map(|error| format!("its clock is {error:+} s off")));
    lines.extend(node.lost.iter().filter(|(_, count)| **count > 0).map(|(way, count)| format!("lost: {count} {way}")));
    lines.extend(
        own.problems.iter().map(|problem| format!("{}: {}; {}", problem.level.name(), problem.what, problem.advice)),
    );
    let uplinks = own.uplinks.iter().map(|(name, uplink)| {
        let budget = uplink
            .budget_used
            .zip(uplink.budget_bytes)
            .map(|(used, all)| format!("{} of {}", ByteSize(used), ByteSize(all)));
        [name.clone(), uplink.state.clone(), uplink.queued.to_string(), budget.unwrap_or_default()]
    });
    let points = history.iter().rev().take(10).map(|point| {
        let [queued, missing, lost] = [point.queued, point.missing, point.lost].map(|count| count.to_string());
        [to_the_second(&point.time), point.state.name().into(), queued, missing, lost]
    });
    lines.iter().map(|line| printable(line) + "\n").collect::<String>()
        + &table(["UPLINK", "STATE", "QUEUED", "BUDGET"], uplinks.collect())
        + &table(["REPORT", "STATE", "QUEUED", "MISSING", "LOST"], points.collect())
        + &commands(&sent[..sent.len().min(10)])
}

fn commands(commands: &[CommandView]) -> String {
    let rows = commands.iter().map(|command| {
        let state = command.state.name().to_owned()
            + &command.error.as_ref().map(|error| format!(": {error}")).unwrap_or_default();
        [command.id.clone(), command.node.clone(), command.topic.clone(), to_the_second(&command.sent_at), state]
    });
    table(["COMMAND", "NODE", "TOPIC", "SENT", "STATE"], rows.collect())
}
