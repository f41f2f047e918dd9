//! The commands that continuously show a running gateway: `tap`, and `status --watch`.

use std::{io::IsTerminal, time::Duration};

use anyhow::{Context, anyhow};
use base64::{Engine, prelude::BASE64_STANDARD as BASE64};
use clap::Args;
use http::Method;
use http_body_util::BodyExt;
use serde::Deserialize;
use serde_json::value::RawValue;
use waystation_adapters::common::{text::printable, topic};

use super::{remote::Remote, say};
use crate::admin::{summary, tap::HEARTBEAT_S};

const REFRESH: Duration = Duration::from_secs(1);
const SILENCE: Duration = Duration::from_secs(3 * HEARTBEAT_S as u64);

#[derive(Args)]
pub struct Tap {
    #[command(flatten)]
    remote: Remote,
    /// An MQTT topic filter, such as 'track/+/temperature'
    #[arg(default_value = "#")]
    filter: String,
    /// Print each message as a JSON envelope
    #[arg(long)]
    json: bool,
    /// Stop after this many messages
    #[arg(long, value_name = "N")]
    count: Option<u64>,
}

/// A line of the tap: an envelope, or a count of missed messages.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Line<'a> {
    time: String,
    subject: String,
    #[serde(borrow)]
    data: Option<&'a RawValue>,
    data_base64: Option<String>,
    /// The count is a JSON number. A sender's header of this name would be a string.
    missed: serde_json::Value,
}

impl Line<'_> {
    fn readable(&self) -> String {
        let payload = match &self.data_base64 {
            Some(encoded) => String::from_utf8(BASE64.decode(encoded).unwrap_or_default())
                .unwrap_or_else(|binary| format!("({} bytes, not text)", binary.as_bytes().len())),
            None => self.data.map_or("null", RawValue::get).into(),
        };
        printable(&format!("{}  {}  {}", self.time, self.subject, payload.replace(['\r', '\n', '\t'], " ")))
    }
}

impl Tap {
    pub async fn run(self) -> anyhow::Result<()> {
        topic::check_filter(&self.filter).with_context(|| format!("{:?} is not a filter", self.filter))?;
        let filter: String = url::form_urlencoded::byte_serialize(self.filter.as_bytes()).collect();
        let path = format!("/api/tap?filter={filter}");
        let opened = tokio::time::timeout(SILENCE, self.remote.open(Method::GET, &path, Default::default())).await;
        let mut body = opened.context("the gateway does not answer")??;
        eprintln!("showing {} as it is taken in; Ctrl-C stops", self.filter);
        let (mut unread, mut left) = (Vec::new(), self.count.unwrap_or(u64::MAX));
        while left > 0 {
            let frame = tokio::time::timeout(SILENCE, body.frame()).await.context("the gateway has fallen silent")?;
            let frame = frame.and_then(Result::ok).ok_or_else(|| anyhow!("the gateway has closed the connection"))?;
            unread.extend(frame.into_data().unwrap_or_default());
            let whole = unread.iter().rposition(|byte| *byte == b'\n').map_or(0, |end| end + 1);
            let mut out = String::new();
            for text in str::from_utf8(&unread[..whole])?.lines().filter(|text| !text.is_empty()) {
                let line: Line<'_> = serde_json::from_str(text).context("the answer is not a Waystation's")?;
                match line.missed.as_u64() {
                    _ if left == 0 => break,
                    Some(missed) => {
                        eprintln!("{missed} messages came too fast to be shown; the gateway has taken them in as usual")
                    }
                    None => {
                        out += &(if self.json { text.into() } else { line.readable() } + "\n");
                        left -= 1;
                    }
                }
            }
            say(&out)?;
            unread.drain(..whole);
        }
        Ok(())
    }
}

/// Shows the status every second. After the gateway's first answer, keeps retrying through a restart.
pub async fn status(remote: &Remote, json: bool) -> anyhow::Result<()> {
    let read = async || match json {
        true => Ok(format!("{}\n", remote.ask::<serde_json::Value>(Method::GET, "/api/status").await?)),
        false => anyhow::Ok(summary::render(&remote.ask(Method::GET, "/api/status").await?)),
    };
    let mut latest = Ok(read().await?);
    loop {
        match latest {
            Ok(line) if json => say(&line)?,
            Err(error) if json => eprintln!("{error:#}"),
            shown => say(&frame(&shown.unwrap_or_else(|error| format!("{error:#}\n"))))?,
        }
        tokio::time::sleep(REFRESH).await;
        latest = read().await;
    }
}

/// On a terminal, the frame is cut to fit and overwrites the previous one, since clearing the screen would flicker.
fn frame(text: &str) -> String {
    if !std::io::stdout().is_terminal() {
        return format!("{text}\n");
    }
    let rows = rustix::termios::tcgetwinsize(std::io::stdout()).map_or(0, |size| usize::from(size.ws_row));
    let lines = text.lines().take(rows.checked_sub(1).unwrap_or(usize::MAX));
    format!("\x1b[H{}\x1b[J", lines.map(|line| format!("{line}\x1b[K\n")).collect::<String>())
}

#[derive(Args)]
pub struct ShowStatus {
    #[command(flatten)]
    remote: Remote,
    /// Print what /api/status says
    #[arg(long)]
    json: bool,
    /// Show it anew every second, until Ctrl-C
    #[arg(long)]
    watch: bool,
}

impl ShowStatus {
    pub async fn run(self) -> anyhow::Result<()> {
        if self.watch {
            return super::watch::status(&self.remote, self.json).await;
        }
        if self.json {
            return self.remote.show_json("/api/status").await;
        }
        say(&summary::render(&self.remote.ask(Method::GET, "/api/status").await?))
    }
}
