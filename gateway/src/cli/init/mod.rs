//! `waystation init`: the railway examples with the key filled in, or a Mosquitto configuration carried over.

mod mosquitto;

use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, ensure};
use clap::{Args, ValueEnum};
use url::Url;
use waystation_adapters::protocols::handover::Key;

use super::{create, passwd, say};
use crate::config::installed;

#[derive(Args)]
pub struct Init {
    #[arg(required_unless_present = "from")]
    role: Option<Role>,
    /// Carry a mosquitto.conf over, and name every setting that cannot be
    #[arg(long, value_name = "FILE", conflicts_with_all = ["role", "key", "hub"])]
    from: Option<PathBuf>,
    /// The file to write, or - for standard output [default: ROLE.yaml, or waystation.yaml with --from]
    #[arg(short, long, value_name = "FILE", short_alias = 'c', alias = "config")]
    output: Option<PathBuf>,
    /// The line's key, 64 hex digits [default: LINE_KEY from the environment, or a new one]
    #[arg(long)]
    key: Option<String>,
    /// For a train that sends to a hub: the hub's address, such as https://hub.example.org:8443
    #[arg(long, value_name = "URL", requires = "token")]
    hub: Option<Url>,
    /// The token that `init hub` printed
    #[arg(long, requires = "hub")]
    token: Option<String>,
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
        match (self.role, &self.from) {
            (Some(role), _) => self.write_example(role),
            (None, from) => self.carry_over(from.as_deref().context("name a role, or a file with --from")?),
        }
    }

    fn carry_over(&self, from: &Path) -> anyhow::Result<()> {
        let (text, left_out) = mosquitto::convert(from)?;
        left_out.iter().for_each(|note| eprintln!("warning: {note}"));
        let node = self.node.as_deref().map(|name| format!("node: {}\n", quoted(name))).unwrap_or_default();
        self.write(&(node + &text), "waystation", "")
    }

    fn write_example(&self, kind: Role) -> anyhow::Result<()> {
        let (role, template) = match kind {
            Role::Station => ("station", include_str!("../../../../examples/railway/station.yaml")),
            Role::Train if self.hub.is_some() => {
                ("train", include_str!("../../../../examples/railway/train-to-hub.yaml"))
            }
            Role::Train => ("train", include_str!("../../../../examples/railway/train.yaml")),
            Role::Hub => ("hub", include_str!("../../../../examples/railway/hub.yaml")),
        };
        let is_hub = kind == Role::Hub;
        ensure!(
            !(is_hub && self.key.is_some()),
            "a hub does not use the line's key; leave --key out, and it makes a token for the trains"
        );
        ensure!(kind == Role::Train || self.hub.is_none(), "only a train takes --hub");
        let events = self.hub.as_ref().map(events_url).transpose()?.unwrap_or_default();
        let given =
            self.key.clone().or_else(|| std::env::var("LINE_KEY").ok().filter(|key| !key.is_empty() && !is_hub));
        let key = given
            .as_ref()
            .map_or_else(|| Ok(Key::random()), |key| key.parse().map_err(|fault: &str| anyhow!(fault)))?;

        let node = self.node.as_deref().map(|name| format!("node: {}", quoted(name)));
        // The service can write only to its store.
        let is_installed = self.output.as_ref().is_some_and(|path| path.as_os_str() == installed::FILE);
        let archive = if is_installed { format!("file://{}/", installed::STORE) } else { "file:readings/".into() };
        let values = [
            ("file:readings/", archive),
            ("${HUB_URL:-http://127.0.0.1:8080/events}", quoted(&events)),
            ("\"Bearer ${HUB_TOKEN}\"", quoted(&format!("Bearer {}", self.token.as_deref().unwrap_or_default()))),
            ("${LINE_KEY}", format!("\"{key}\"")),
            (": ${HUB_TOKEN}", format!(": \"{key}\"")),
        ];
        let fill = |line: &str| match (line.starts_with("node:"), &node) {
            (true, Some(node)) => format!("{node}\n"),
            (true, None) => format!("# {line}\n"),
            (false, _) => values.iter().fold(line.to_owned(), |line, (name, value)| line.replace(name, value)) + "\n",
        };
        let secret = match (is_hub, given) {
            (true, _) => format!("Trains log in with this token:\n\n  {key}\n\n"),
            (false, None) => format!(
                "This is the line's new key. Give it to every other station and train with --key:\n\n  {key}\n\n"
            ),
            (false, Some(_)) => String::new(),
        };
        self.write(&template.lines().map(fill).collect::<String>(), role, &secret)
    }

    /// `name` is the file's if none was given, and `secret` is printed after it is written.
    fn write(&self, text: &str, name: &str, secret: &str) -> anyhow::Result<()> {
        let path = self.output.clone().unwrap_or_else(|| format!("{name}.yaml").into());
        if path.as_os_str() == "-" {
            return say(text);
        }
        if path.exists() {
            ensure!(self.replace, "{} exists; add --replace, or name another file with -o", path.display());
            let old = PathBuf::from(format!("{}.old", path.display()));
            std::fs::copy(&path, &old).with_context(|| format!("cannot write {}", old.display()))?;
            passwd::replace(&path, text)?;
        } else {
            create(&path, text, true)?;
        }
        let next = match path.as_os_str() == installed::FILE {
            true => "sudo systemctl restart waystation".into(),
            false => format!("waystation run -c {}", path.display()),
        };
        say(&format!("{} is written.\n{secret}Read it, and then: {next}\n", path.display()))
    }
}

/// A hub's address with no path means its `/events`.
fn events_url(hub: &Url) -> anyhow::Result<String> {
    ensure!(["http", "https"].contains(&hub.scheme()), "--hub must start with http:// or https://");
    Ok(if hub.path() == "/" { hub.join("events")?.into() } else { hub.to_string() })
}

/// A JSON string is a YAML string, whatever it holds.
fn quoted(text: &str) -> String {
    serde_json::Value::from(text.replace("${", "$${")).to_string()
}
