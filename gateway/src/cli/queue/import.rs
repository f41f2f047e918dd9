//! `queue import`. The whole file is read once before anything is queued, so a fault on its last line queues nothing.

use std::{
    fs::File,
    io::{BufRead, BufReader, Read, Seek},
    path::PathBuf,
};

use anyhow::{Context, anyhow, bail, ensure};
use clap::Args;
use encoding_rs_io::DecodeReaderBytesBuilder;
use waystation_adapters::common::text::{self, printable};

use super::{messages_are, place::Place, progress};
use crate::{
    admin::{export::read_line, queue::Imported, queue_routes::MAX_IMPORT},
    cli::say,
};

const BATCH_BYTES: usize = 512 << 10;
const MAX_LINE: usize = MAX_IMPORT - BATCH_BYTES;

#[derive(Args)]
pub struct Import {
    /// JSON Lines from `queue export`, or from a file uplink
    file: PathBuf,
    /// Queue them for this uplink [default: wherever the gateway's routes send them]
    #[arg(long, value_name = "UPLINK", value_parser = uplink_name)]
    to: Option<String>,
    /// Pass over lines that are no messages, such as the last of a file that was cut short
    #[arg(long)]
    skip_damaged: bool,
}

pub fn uplink_name(text: &str) -> Result<String, &'static str> {
    let is_name = !text.is_empty() && text.chars().all(|letter| letter.is_alphanumeric() || "-_.".contains(letter));
    is_name.then(|| text.into()).ok_or("give an uplink's name, as under `uplinks` in the configuration")
}

impl Import {
    pub async fn run(&self, place: &Place) -> anyhow::Result<()> {
        let name = self.file.display().to_string();
        ensure!(self.file.is_file(), "{name} is not a file");
        let file = File::open(&self.file).with_context(|| format!("cannot read {name}"))?;
        let len = self.check(&file).with_context(|| format!("nothing is imported: {name}"))?;

        let (progress, mut total) = (progress(len, "{human_pos}/{human_len} imported")?, Imported::default());
        let sent = async {
            let (mut lines, mut batch, mut count) = (lines(&file)?.peekable(), String::new(), 0);
            while let Some(line) = lines.next() {
                if let (_, Ok(line)) = line? {
                    (batch, count) = (batch + &line + "\n", count + 1);
                }
                if batch.len() >= BATCH_BYTES || lines.peek().is_none() {
                    let tally = place.import(std::mem::take(&mut batch), self.to.as_deref()).await?;
                    (total.stored, total.duplicates) =
                        (total.stored + tally.stored, total.duplicates + tally.duplicates);
                    tally.left_out.into_iter().for_each(|(cause, n)| *total.left_out.entry(cause).or_default() += n);
                    if let Some(cause) = tally.stopped {
                        bail!("{cause}. Keep the file and import it again later: what is queued already is skipped");
                    }
                    progress.set_position(count);
                }
            }
            Ok(())
        }
        .await;
        drop(progress);
        let said = say(&format!(
            "{} of {len} messages are imported, and {} were known already\n",
            total.stored, total.duplicates
        ));
        if let Some(uplink) = self.to.as_ref().filter(|_| total.duplicates > 0) {
            eprintln!(
                "warning: what was known may be held for another uplink than {uplink:?}, so look before you purge; \
                 to move a backlog within a gateway, use `waystation queue move`"
            );
        }
        let causes: Vec<String> =
            total.left_out.iter().map(|(cause, count)| format!("{} left out: {cause}", messages_are(*count))).collect();
        sent?;
        ensure!(causes.is_empty(), "{}", causes.join("\n"));
        let taken = total.stored + total.duplicates;
        ensure!(taken >= len, "{name} gave fewer messages when it was read again; keep it, and import it again");
        said
    }

    /// Returns the number of messages.
    fn check(&self, file: &File) -> anyhow::Result<u64> {
        let mut count = 0;
        for line in lines(file)? {
            match line? {
                (_, Ok(_)) => count += 1,
                (number, Err(fault)) if self.skip_damaged => eprintln!("warning: line {number} is skipped: {fault}"),
                (number, Err(fault)) => bail!("line {number}: {fault}; --skip-damaged passes over such lines"),
            }
        }
        Ok(count)
    }
}

/// A line number, with the line's text or the reason why it is not a message.
pub type Line = (u64, Result<String, String>);

/// The file's non-blank lines, decoded from UTF-8 or from the UTF-16 that a Windows shell writes.
pub fn lines(mut file: &File) -> anyhow::Result<impl Iterator<Item = anyhow::Result<Line>>> {
    let mut start = Vec::new();
    file.rewind()?;
    file.take(16).read_to_end(&mut start)?;
    file.rewind()?;
    ensure!(
        !start.starts_with("\u{feff}id,source".as_bytes()),
        "it is CSV; only an export in JSON Lines can be imported"
    );
    // UTF-8 is passed through, since decoding would hide damage behind replacement characters.
    let encoding = text::detect(&start)?.map(|(encoding, _)| encoding).filter(|found| *found != encoding_rs::UTF_8);
    let decoded = DecodeReaderBytesBuilder::new().encoding(encoding).utf8_passthru(true).strip_bom(true).build(file);
    let (mut input, mut number) = (BufReader::new(decoded), 0);
    Ok(std::iter::from_fn(move || {
        loop {
            let mut bytes = Vec::new();
            number += 1;
            match input.by_ref().take(MAX_LINE as u64).read_until(b'\n', &mut bytes) {
                Ok(0) => return None,
                Ok(MAX_LINE) => return Some(Err(anyhow!("line {number} is longer than any message"))),
                Ok(_) => {}
                Err(error) => return Some(Err(anyhow!("line {number}: {error}"))),
            }
            let Ok(text) = std::str::from_utf8(&bytes) else {
                return Some(Ok((number, Err("it is not UTF-8".into()))));
            };
            // Concatenated files can have a byte-order mark at the start of any line.
            let line = text.trim_start_matches('\u{feff}').trim();
            if !line.is_empty() {
                return Some(Ok((number, read_line(line).map(|_| line.into()).map_err(|fault| printable(&fault)))));
            }
        }
    }))
}
