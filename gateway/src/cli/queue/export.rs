//! `queue peek` and `queue export`. Neither leases a message, so the uplink goes on meanwhile.

use std::{
    fs::{self, File},
    io::{self, BufWriter, IsTerminal, Write},
    path::{Path, PathBuf},
};

use anyhow::{Context, anyhow, bail, ensure};
use clap::{Args, ValueEnum};
use indicatif::ProgressBar;
use rustix::fs::{Advice, fadvise};
use waystation_store::QueueName;

use super::{
    REBUILT, confirm, csv, find, import, messages_are,
    place::{Place, Purpose},
    progress, queue_name,
};
use crate::{
    admin::{
        export::with_state,
        queue::{Held, Stretch, is_uplink_or_dead},
    },
    cli::{escape_c1, medium::Medium},
};

#[derive(Args)]
pub struct Export {
    /// An uplink's name, or a queue's as `queue list` shows it
    #[arg(value_parser = queue_name)]
    queue: QueueName,
    /// The file to write, which must not exist yet [default: standard output]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Only JSON Lines can be imported again [default: csv for FILE.csv, else jsonl]
    #[arg(long, value_enum)]
    format: Option<Format>,
    /// Once the file is on its disk and has been read back, delete exactly its messages from the queue, after asking
    #[arg(long, requires = "output")]
    remove: bool,
    /// Do not ask
    #[arg(long, requires = "remove")]
    yes: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Format {
    Jsonl,
    Csv,
    /// JSON Lines with nothing that only an import needs.
    #[value(skip)]
    Plain,
}

pub async fn peek(place: &Place, name: &QueueName, limit: u64) -> anyhow::Result<()> {
    let stretches = find(place, place.overview().await?, name).await?.map(|found| found.stretches).unwrap_or_default();
    copy(place, &stretches, limit, Format::Plain, &mut io::stdout(), &ProgressBar::hidden()).await.map(drop)
}

impl Export {
    pub fn purpose(&self) -> Purpose {
        if self.remove { Purpose::Changing } else { Purpose::Reading }
    }

    pub async fn run(&self, place: &Place) -> anyhow::Result<()> {
        let output = self.output.as_deref().filter(|path| path.as_os_str() != "-");
        let named_csv = output.and_then(Path::extension).is_some_and(|end| end.eq_ignore_ascii_case("csv"));
        let format = self.format.unwrap_or(if named_csv { Format::Csv } else { Format::Jsonl });
        ensure!(
            !self.remove || (output.is_some() && format == Format::Jsonl && is_uplink_or_dead(self.queue.kind())),
            "--remove is for an uplink's messages, and needs a JSON Lines file that they can be imported from"
        );
        let sole_copy = output.filter(|_| self.remove);
        sole_copy.map_or(Ok(()), check_medium)?;
        let overview = place.overview().await?;
        if overview.rebuilt {
            eprintln!("warning: {REBUILT}");
        }
        let found = find(place, overview, &self.queue).await?;
        let (len, stretches) = found.map(|found| (found.messages, found.stretches)).unwrap_or_default();
        if self.remove && len > 0 {
            confirm(
                &format!("{} to be deleted from the queue, and kept in the file alone", messages_are(len)),
                self.yes,
            )?;
        }

        let progress = progress(len, "{human_pos}/{human_len} exported")?;
        let count = match output {
            Some(path) => save(place, &stretches, format, path, &progress).await?,
            // Convert the error to text, since a broken pipe would otherwise be treated as success.
            None => copy(place, &stretches, u64::MAX, format, &mut io::stdout(), &progress)
                .await
                .map_err(|error| anyhow!("the export is cut short: {error:#}"))?,
        };
        drop(progress);
        eprintln!("{} exported", messages_are(count));
        if let Some(lost) = place.overview().await?.lost.get(&self.queue.to_string()) {
            eprintln!("warning: {} lost to damage on the disk", messages_are(*lost));
        }
        if let Some(path) = sole_copy {
            read_back(path, count)
                .with_context(|| format!("nothing is removed, since {} could not be imported", path.display()))?;
            let removed = place.remove(&stretches).await?;
            eprintln!("{} removed from the queue", messages_are(removed));
        }
        Ok(())
    }
}

fn folder_of(file: &Path) -> &Path {
    file.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Checks that the destination is durable, for a file that will be the only copy.
fn check_medium(path: &Path) -> anyhow::Result<()> {
    let name = path.display();
    match Medium::of(folder_of(path)) {
        Medium::Memory => bail!("{name} would be in memory, and lost in a power cut; with --remove, write to a disk"),
        Medium::Overlay => eprintln!("warning: {name} is on an overlay, which a read-only Pi forgets at each boot"),
        Medium::Disk => {}
    }
    Ok(())
}

/// The file gets its final name only once it is complete and synced, since a partial export would look complete.
async fn save(
    place: &Place,
    stretches: &[Stretch],
    format: Format,
    path: &Path,
    progress: &ProgressBar,
) -> anyhow::Result<u64> {
    let mut draft = path.as_os_str().to_owned();
    draft.push(".part");
    let draft = PathBuf::from(draft);
    // While the draft exists, no other export can take the name.
    let mut file = File::create_new(&draft).with_context(|| format!("cannot create {}", draft.display()))?;
    let written = async {
        ensure!(path.symlink_metadata().is_err(), "it exists already");
        let count = copy(place, stretches, u64::MAX, format, &mut file, progress).await?;
        file.sync_all()?;
        fs::rename(&draft, path)?;
        // Sync again after the rename, since FAT stores a file's length in its directory entry.
        file.sync_all()?;
        File::open(folder_of(path))?.sync_all()?;
        anyhow::Ok(count)
    };
    let written = written.await.inspect_err(|_| drop(fs::remove_file(&draft)));
    written.with_context(|| format!("{} is not written", path.display()))
}

/// Reads the export back as `import` would, bypassing the page cache. Only lines are counted, since a dead letter may
/// have a topic that no import accepts.
fn read_back(path: &Path, count: u64) -> anyhow::Result<()> {
    let (file, mut found) = (File::open(path)?, 0);
    let _ = fadvise(&file, 0, None, Advice::DontNeed);
    for line in import::lines(&file)? {
        match line? {
            (_, Ok(_)) => found += 1,
            (number, Err(fault)) => bail!("line {number}: {fault}"),
        }
    }
    ensure!(found == count, "it holds {found} of the {count} messages");
    Ok(())
}

/// Returns the number of messages written.
async fn copy(
    place: &Place,
    stretches: &[Stretch],
    limit: u64,
    format: Format,
    out: &mut (impl Write + IsTerminal),
    progress: &ProgressBar,
) -> anyhow::Result<u64> {
    let is_shown = out.is_terminal();
    let (mut out, mut count) = (BufWriter::new(out), 0);
    if format == Format::Csv {
        out.write_all(csv::HEADER.as_bytes())?;
    }
    for mut rest in stretches.iter().cloned() {
        while rest.from < rest.to && count < limit {
            let page = place.page(&rest).await?;
            for held in page.messages.iter().take(usize::try_from(limit - count).unwrap_or(usize::MAX)) {
                let text = line(held, format)?;
                out.write_all(if is_shown { escape_c1(&text) } else { text }.as_bytes())?;
                count += 1;
            }
            rest.from = page.next;
            progress.set_position(count);
        }
    }
    out.flush()?;
    Ok(count)
}

fn line(held: &Held, format: Format) -> anyhow::Result<String> {
    let event = match (format, &held.state) {
        (Format::Csv, _) => return csv::row(held),
        (Format::Jsonl, Some(state)) => with_state(held.event.get(), state),
        _ => held.event.get().into(),
    };
    Ok(match &held.reason {
        Some(reason) => format!("{{\"reason\":{},\"event\":{event}}}\n", serde_json::to_string(reason)?),
        None => event + "\n",
    })
}
