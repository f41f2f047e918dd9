//! `waystation route`: what the routes would do with one message.

use std::{ffi::OsString, io::Read, os::unix::ffi::OsStringExt, time::Duration};

use anyhow::{Context, ensure};
use clap::Args;
use waystation_adapters::{
    common::topic,
    engine::routes::trial::{Input, Sent, Trial},
};
use waystation_store::{Fields, Hints};

use super::{ConfigFile, say};
use crate::admin::summary;

#[derive(Args)]
pub struct Route {
    #[command(flatten)]
    file: ConfigFile,
    topic: String,
    /// The payload, or - to read it from standard input
    #[arg(default_value = "", allow_hyphen_values = true)]
    payload: OsString,
    /// The listener or uplink that it comes from [default: the first listener]
    #[arg(long, value_name = "NAME")]
    from: Option<String>,
    /// The sender's client id
    #[arg(long, default_value = "")]
    client: String,
    /// A header, as NAME=VALUE; may be repeated
    #[arg(long, value_name = "NAME=VALUE")]
    header: Vec<String>,
    /// The payload's media type
    #[arg(long, value_name = "TYPE")]
    content_type: Option<String>,
    /// Its MQTT QoS
    #[arg(long, default_value_t = 0, value_parser = clap::value_parser!(u8).range(..=2))]
    qos: u8,
    /// It has the retain flag
    #[arg(long)]
    retain: bool,
}

fn list(heading: &str, sent: &[Sent]) -> String {
    sent.iter().fold(format!("\n{heading}\n"), |all, sent| format!("{all}  {sent}\n"))
}

impl Route {
    pub fn run(self) -> anyhow::Result<()> {
        let config = self.file.source()?.load()?;
        topic::check_topic(&self.topic)?;
        let names = config
            .listeners
            .iter()
            .map(|listener| &listener.name)
            .chain(config.sources.iter().map(|source| &source.name))
            .chain(config.uplinks.iter().map(|uplink| &uplink.name));
        ensure!(
            self.from.iter().all(|from| names.clone().any(|name| name == from)),
            "--from: there is no such listener or uplink"
        );
        let mut payload = self.payload.into_vec();
        if payload == b"-" {
            payload.clear();
            std::io::stdin().take(config.core.limits.message_size.0).read_to_end(&mut payload)?;
        }
        let header = |pair: &String| {
            pair.split_once('=').map(|(name, value)| (name.into(), value.into())).context("write --header NAME=VALUE")
        };
        let hints = Hints {
            qos: self.qos,
            retain: self.retain,
            content_type: self.content_type.map(Into::into),
            headers: self.header.iter().map(header).collect::<Result<_, _>>()?,
            ..Hints::default()
        };
        let input = Input {
            message: Fields { topic: self.topic.into(), payload: payload.into(), hints, ..Fields::default() },
            via: self
                .from
                .or_else(|| config.listeners.first().map(|listener| listener.name.clone()))
                .or_else(|| config.sources.first().map(|source| source.name.clone()))
                .unwrap_or_default(),
            client: self.client,
        };

        let (rules, mut trial) = (
            &config.routes.rules,
            Trial::new(&config.routes, &config.core.node, jiff::Timestamp::now().as_millisecond()),
        );
        let (sent, notes) = trial.send(&input);
        let rows = rules.iter().enumerate().flat_map(|(number, rule)| {
            let own: Vec<String> =
                notes.iter().filter(|(noted, _)| *noted == number).map(|(_, words)| words.clone()).collect();
            let own = if own.is_empty() {
                vec![format!("no: the topic does not match {}", rule.filters.join(" or "))]
            } else {
                own
            };
            own.into_iter().map(|words| [rule.name.clone(), words])
        });
        let mut out = summary::table(["ROUTE", "RESULT"], rows.collect()).trim_start().to_owned();
        out += &list(if sent.is_empty() { "Nothing would be sent now." } else { "It would send:" }, &sent);
        let horizon = notes.iter().flat_map(|(number, _)| &rules[*number].stage).map(|stage| stage.horizon()).max();
        let later = trial.wait(horizon.unwrap_or(Duration::ZERO));
        if !later.is_empty() {
            out += &list("And later, if nothing else came:", &later);
        }
        say(&out)
    }
}
