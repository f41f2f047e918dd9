//! `waystation init`: the railway examples, with the key filled in.

use std::path::PathBuf;

use anyhow::{Context, anyhow, ensure};
use clap::{Args, ValueEnum};
use waystation_adapters::protocols::handover::Key;

use super::{create, passwd, say};
use crate::config::installed;

#[derive(Args)]
pub struct Init {
    role: Role,
    /// The file to write, or - for standard output [default: ROLE.yaml]
    #[arg(short, long, value_name = "FILE", short_alias = 'c', alias = "config")]
    output: Option<PathBuf>,
    /// The line's key, 64 hex digits [default: LINE_KEY from the environment, or a new one]
    #[arg(long)]
    key: Option<String>,
    /// This gateway's name [default: the host name]
    #[arg(long, value_name = "NAME")]
    node: Option<String>,
    /// Replace the file if it exists. It keeps its owner and mode, and the old text is kept as FILE.old
    #[arg(long)]
    replace: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Role {
    Station,
    Train,
    Hub,
}

impl Init {
    pub fn run(self) -> anyhow::Result<()> {
        let (role, template) = match self.role {
            Role::Station => ("station", include_str!("../../../examples/railway/station.yaml")),
            Role::Train => ("train", include_str!("../../../examples/railway/train.yaml")),
            Role::Hub => ("hub", include_str!("../../../examples/railway/hub.yaml")),
        };
        let is_hub = self.role == Role::Hub;
        ensure!(
            !(is_hub && self.key.is_some()),
            "a hub does not use the line's key; leave --key out, and it makes a token for the trains"
        );
        let given = self.key.or_else(|| std::env::var("LINE_KEY").ok().filter(|key| !key.is_empty() && !is_hub));
        let key = given
            .as_ref()
            .map_or_else(|| Ok(Key::random()), |key| key.parse().map_err(|fault: &str| anyhow!(fault)))?;

        // A JSON string is a YAML string, whatever it holds.
        let node = self.node.map(|name| format!("node: {}", serde_json::Value::from(name.replace("${", "$${"))));
        let fill = |line: &str| match (line.starts_with("node:"), &node) {
            (true, Some(node)) => format!("{node}\n"),
            (true, None) => format!("# {line}\n"),
            (false, _) => {
                line.replace("${LINE_KEY}", &format!("\"{key}\"")).replace("${HUB_TOKEN}", &format!("\"{key}\"")) + "\n"
            }
        };
        let (text, path) = (
            template.lines().map(fill).collect::<String>(),
            self.output.unwrap_or_else(|| format!("{role}.yaml").into()),
        );
        if path.as_os_str() == "-" {
            return say(&text);
        }
        if path.exists() {
            ensure!(self.replace, "{} exists; add --replace, or name another file with -o", path.display());
            let old = PathBuf::from(format!("{}.old", path.display()));
            std::fs::copy(&path, &old).with_context(|| format!("cannot write {}", old.display()))?;
            passwd::replace(&path, &text)?;
        } else {
            create(&path, &text, true)?;
        }
        let secret = match (is_hub, given) {
            (true, _) => format!("Trains log in with this token:\n\n  {key}\n\n"),
            (false, None) => format!(
                "This is the line's new key. Give it to every other station and train with --key:\n\n  {key}\n\n"
            ),
            (false, Some(_)) => String::new(),
        };
        let next = match path.as_os_str() == installed::FILE {
            true => "sudo systemctl restart waystation".into(),
            false => format!("waystation run -c {}", path.display()),
        };
        say(&format!("{} is written.\n{secret}Read it, and then: {next}\n", path.display()))
    }
}
