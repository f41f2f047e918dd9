//! `waystation replay`: a file's rows as messages.
//!
//! The whole file is read once before anything is sent, so a fault on its last line sends nothing.

mod layout;
mod numbers;
mod rows;
pub mod sensor;
#[cfg(test)]
mod tests;

use std::{path::PathBuf, time::Duration};

use anyhow::{Context, anyhow, ensure};
use clap::{Args, ValueEnum};
use indicatif::{ProgressBar, ProgressStyle};
use tokio::time::{Instant, sleep_until};
use url::Url;
use waystation_adapters::{
    common::{expr::decode, topic},
    engine::routes::read_time,
};
use waystation_store::Fields;

pub use self::rows::Rows;
use self::sensor::Sensor;
use crate::cli::say;

#[derive(Args)]
pub struct Replay {
    /// A CSV file with a header, or a JSON Lines file
    file: PathBuf,
    /// Where to publish: mqtt://[USER:PASSWORD@]HOST:PORT or coap://HOST:PORT
    #[arg(long, default_value = "mqtt://127.0.0.1:1883", value_name = "URL", visible_alias = "url")]
    to: Url,
    /// The topic [default: replay/ and the file's name]
    #[arg(short, long)]
    topic: Option<String>,
    /// Rows a second [default: as fast as they are acknowledged]
    #[arg(short, long)]
    rate: Option<f64>,
    /// How long to keep trying while nothing is acknowledged
    #[arg(long, default_value = "15s", value_parser = humantime::parse_duration, value_name = "TIME")]
    patience: Duration,
    /// Date each message by this column: RFC 3339, a date and time in UTC, or seconds or milliseconds since 1970
    #[arg(long, value_name = "COLUMN", conflicts_with = "raw")]
    time: Option<String>,
    /// Print the messages instead of publishing them
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    reading: Reading,
}

/// What is otherwise worked out from the file.
#[derive(Args, Default, Clone)]
#[command(next_help_heading = "Reading the file")]
pub struct Reading {
    /// Send each CSV row as it is written, instead of as a JSON object
    #[arg(long)]
    raw: bool,
    /// The character between columns; `tab` for a tab
    #[arg(long, value_parser = delimiter, value_name = "CHARACTER")]
    delimiter: Option<u8>,
    /// The decimal mark
    #[arg(long, value_enum)]
    decimal: Option<Decimal>,
    /// The encoding of a file that is not Unicode, such as windows-1252
    #[arg(long, value_name = "NAME")]
    encoding: Option<String>,
    /// The number of the line that names the columns; 0 if there is none
    #[arg(long, value_name = "LINE")]
    header_line: Option<u64>,
    /// Each row starts with a label that the header has no column for, which is left out
    #[arg(long)]
    row_labels: bool,
    /// Leave out this line, such as one of units or totals; may be given again
    #[arg(long, value_name = "LINE")]
    skip_line: Vec<u64>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Decimal {
    #[value(alias = ".")]
    Point,
    #[value(alias = ",")]
    Comma,
}

fn delimiter(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        [byte] => Ok(*byte),
        _ => Err("give one character, or `tab`"),
    }
}

fn own_time(message: &str, column: &str) -> anyhow::Result<i64> {
    let row = decode(&Fields { payload: message.to_owned().into(), ..Fields::default() }).ok();
    let cell = row.and_then(|row| row.get_attr(column).ok()).filter(|cell| !cell.is_undefined());
    let cell = cell.with_context(|| format!("it has no column {column:?}"))?;
    read_time(&cell, jiff::Timestamp::now().as_millisecond()).map_err(|cause| anyhow!("{column} is {cell}: {cause}"))
}

impl Replay {
    pub async fn run(self) -> anyhow::Result<()> {
        let name = self.file.file_stem().unwrap_or_default().to_string_lossy().replace(['+', '#'], "_");
        let topic = self.topic.clone().unwrap_or_else(|| format!("replay/{name}"));
        topic::check_topic(&topic).context("--topic")?;
        ensure!(self.rate.is_none_or(|rate| rate >= 1e-6), "--rate must be above zero; leave it out for full speed");
        let rows = Rows::open(&self.file, &self.reading).with_context(|| self.file.display().to_string())?;
        rows.warnings().iter().for_each(|doubt| eprintln!("warning: {}: {doubt}", self.file.display()));
        let time_of = |message: &str| self.time.as_deref().map(|column| own_time(message, column)).transpose();
        if self.time.is_some() {
            for (number, message) in (1u64..).zip(rows.messages()?) {
                time_of(&message?).with_context(|| format!("{}: row {number}", self.file.display()))?;
            }
        }
        if self.dry_run {
            return rows.messages()?.try_for_each(|message| say(&(message? + "\n")));
        }

        let style = ProgressStyle::with_template("{wide_bar} {human_pos}/{human_len} acknowledged, {eta} left")?;
        let progress = ProgressBar::new(rows.len()).with_style(style);
        let (mut sensor, started) = (Sensor::new(&self.to, self.patience)?, Instant::now());
        if self.time.is_some() {
            sensor = sensor.with_times()?;
        }
        let sent = async {
            for (number, message) in (0u32..).zip(rows.messages()?) {
                if let Some(rate) = self.rate {
                    sensor.flush().await?;
                    progress.set_position(sensor.acknowledged());
                    sleep_until(started + Duration::from_secs_f64(f64::from(number) / rate)).await;
                }
                let message = message?;
                let time = time_of(&message)?;
                sensor.publish_dated(&topic, message.into(), time).await?;
                progress.set_position(sensor.acknowledged());
            }
            sensor.flush().await
        }
        .await;
        progress.finish_and_clear();
        let acknowledged = sensor.close().await;
        sent.with_context(|| format!("stopped after {acknowledged} of {} rows", rows.len()))?;
        say(&format!(
            "{acknowledged} rows published to {topic} and acknowledged in {:.1} s\n",
            started.elapsed().as_secs_f64()
        ))
    }
}
