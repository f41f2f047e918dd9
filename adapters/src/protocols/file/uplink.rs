use std::{
    fs::{self, File, OpenOptions},
    io,
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
    sync::Arc,
};

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::task::{JoinHandle, spawn_blocking};
use waystation_store::{Message, disk::create_durably};

use crate::{
    api::uplink::{Answer, Fault, Link, Uplink, UplinkContext, Window},
    common::{envelope, text::describe},
};

#[derive(Clone)]
pub struct FileUplink {
    pub path: PathBuf,
    pub rotate: u64,
    pub keep: Option<usize>,
    /// A write cannot be cancelled, so one that has timed out must end before the next begins.
    pub turn: Arc<Mutex<()>>,
}

struct FileLink {
    uplink: Arc<FileUplink>,
    output: Option<Output>,
    writing: Option<JoinHandle<io::Result<(Output, usize)>>>,
}

struct Output {
    file: File,
    len: u64,
}

#[async_trait]
impl Uplink for FileUplink {
    fn window(&self) -> Window {
        Window { batch: 4096, batches: 1 }
    }

    async fn connect(&self, _: &UplinkContext) -> Result<Box<dyn Link>, Fault> {
        let (uplink, opener) = (Arc::new(self.clone()), self.clone());
        let opened = spawn_blocking(move || {
            let _turn = opener.turn.try_lock().ok_or_else(|| io::Error::other("an earlier write has not returned"))?;
            opener.open()
        });
        Ok(Box::new(FileLink { uplink, output: Some(self.outcome(opened.await)?), writing: None }))
    }
}

#[async_trait]
impl Link for FileLink {
    fn send(&mut self, batch: Vec<Message>) {
        let (uplink, output) = (Arc::clone(&self.uplink), self.output.take());
        self.writing = Some(spawn_blocking(move || {
            let _turn = uplink.turn.lock();
            uplink.append(output, &batch).map(|output| (output, batch.len()))
        }));
    }

    async fn answer(&mut self) -> Result<Vec<Answer>, Fault> {
        let Some(writing) = &mut self.writing else { return std::future::pending().await };
        let written = writing.await;
        self.writing = None;
        let (output, count) = self.uplink.outcome(written)?;
        self.output = Some(output);
        Ok(vec![Answer::Confirmed; count])
    }
}

impl FileUplink {
    fn outcome<T>(&self, joined: Result<io::Result<T>, tokio::task::JoinError>) -> Result<T, Fault> {
        let result = joined.unwrap_or_else(|error| Err(error.into()));
        result.map_err(|error| Fault::outage(format!("{}: {}", self.path.display(), describe(&error))))
    }

    fn folder(&self) -> &Path {
        self.path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
    }

    fn open(&self) -> io::Result<Output> {
        create_durably(self.folder())?;
        let file = OpenOptions::new().read(true).append(true).create(true).open(&self.path)?;
        file.try_lock()
            .map_err(|_| io::Error::other("another uplink is writing to it; give each a file of its own"))?;
        File::open(self.folder())?.sync_all()?;
        let len = repair_last_line(&file)?;
        Ok(Output { file, len })
    }

    fn append(&self, output: Option<Output>, batch: &[Message]) -> io::Result<Output> {
        // Someone may have moved, removed or emptied the file, and lines written to the old one would be lost.
        let is_current = |output: &Output| {
            let (ours, named) = (output.file.metadata(), fs::metadata(&self.path));
            matches!((ours, named), (Ok(ours), Ok(named)) if ours.ino() == named.ino() && ours.len() == output.len)
        };
        let mut output = output.filter(is_current).map_or_else(|| self.open(), Ok)?;
        let mut lines = Vec::new();
        for message in batch {
            let start = lines.len();
            envelope::write(message, true, &mut lines);
            lines.push(b'\n');
            if output.len + lines.len() as u64 > self.rotate && output.len + start as u64 > 0 {
                output.write(&lines[..start])?;
                lines.drain(..start);
                self.rotate()?;
                output = self.open()?;
            }
        }
        output.write(&lines).map(|()| output)
    }

    /// `readings.jsonl` becomes `readings.000001.jsonl`, and so on, so that the names sort by age.
    fn rotate(&self) -> io::Result<()> {
        let stem = format!("{}.", self.path.file_stem().unwrap_or_default().to_string_lossy());
        let ending = self.path.extension().map(|ending| format!(".{}", ending.to_string_lossy())).unwrap_or_default();
        let name = |number: u64| format!("{stem}{number:06}{ending}");
        let number =
            |found: &str| found.strip_prefix(&stem)?.strip_suffix(&ending)?.parse().ok().filter(|n| name(*n) == found);
        let mut numbers: Vec<u64> =
            fs::read_dir(self.folder())?.flatten().filter_map(|entry| number(entry.file_name().to_str()?)).collect();
        numbers.sort_unstable();
        let next = numbers.last().map_or(1, |last| last + 1);
        fs::rename(&self.path, self.folder().join(name(next)))?;
        numbers.push(next);
        let surplus = self.keep.map_or(0, |keep| numbers.len().saturating_sub(keep));
        numbers[..surplus].iter().try_for_each(|old| fs::remove_file(self.folder().join(name(*old))))
    }
}

impl Output {
    fn write(&mut self, lines: &[u8]) -> io::Result<()> {
        let written = io::Write::write_all(&mut self.file, lines).and_then(|()| self.file.sync_data());
        if written.is_ok() {
            self.len += lines.len() as u64;
        } else {
            let _ = self.file.set_len(self.len);
        }
        written
    }
}

/// Truncates a last line that a crash left unfinished, and returns the file's length. That line's message is still
/// queued. An unfinished line from another program is kept, and gets a newline.
fn repair_last_line(mut file: &File) -> io::Result<u64> {
    const OURS: &[u8] = b"{\"specversion\":";
    let (len, mut block) = (file.metadata()?.len(), vec![0; 4096]);
    let mut whole = len;
    while whole > 0 {
        let start = whole.saturating_sub(4096);
        let bytes = &mut block[..(whole - start) as usize];
        file.read_exact_at(bytes, start)?;
        let line_end = bytes.iter().rposition(|byte| *byte == b'\n');
        whole = line_end.map_or(start, |at| start + at as u64 + 1);
        if line_end.is_some() {
            break;
        }
    }
    if whole == len {
        return Ok(len);
    }
    let start = &mut block[..(len - whole).min(OURS.len() as u64) as usize];
    file.read_exact_at(start, whole)?;
    if OURS.starts_with(start) || start.contains(&0) {
        file.set_len(whole).map(|()| whole)
    } else {
        io::Write::write_all(&mut file, b"\n").map(|()| len + 1)
    }
}
