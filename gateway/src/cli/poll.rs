//! `waystation poll`: reads a source once, and prints what it would publish. It stores nothing.

use anyhow::{Context, bail, ensure};
use clap::Args;
use waystation_adapters::common::text::printable;

use super::{ConfigFile, say};

#[derive(Args)]
pub struct Poll {
    #[command(flatten)]
    file: ConfigFile,
    /// The source's name in the configuration
    name: String,
}

impl Poll {
    pub async fn run(self) -> anyhow::Result<()> {
        let (config, name) = (self.file.source()?.load()?, &self.name);
        let Some(found) = config.sources.iter().find(|source| source.name == *name) else {
            let names: Vec<&str> = config.sources.iter().map(|source| &*source.name).collect();
            ensure!(!names.is_empty(), "the configuration has no sources; name its file with -c");
            bail!("there is no source {name:?}; there are: {}", names.join(", "));
        };
        let reading = found.source.poll(&config.core.limits);
        let reading = reading.with_context(|| format!("source {name:?} cannot be read on demand"))?;
        // A program has a process group of its own, which Ctrl-C does not reach. Dropping the reading ends it.
        let polled = tokio::select! {
            polled = reading => polled,
            _ = tokio::signal::ctrl_c() => bail!("interrupted"),
        };
        for (topic, payload) in &polled.messages {
            let text = str::from_utf8(payload).map(|text| text.replace(['\r', '\n', '\t'], " "));
            let text = text.unwrap_or_else(|_| format!("({} bytes, not text)", payload.len()));
            say(&(printable(&format!("{topic} {text}")) + "\n"))?;
        }
        say(&polled.details.lines().map(|line| printable(line.trim_end()) + "\n").collect::<String>())?;
        let problems: Vec<String> = polled.problems.iter().map(|problem| printable(&problem.to_string())).collect();
        ensure!(problems.is_empty(), "source {name:?}: {}", problems.join("\n  and: "));
        Ok(())
    }
}
