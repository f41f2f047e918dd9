//! Writing the files. Each is written under a hidden name, synced and then renamed, and none is ever replaced.

use std::{
    collections::BTreeSet,
    fs::{self, File},
    io::{self, ErrorKind, Write},
    path::{Path, PathBuf},
};

use waystation_store::{Message, disk::create_durably};

use crate::{
    api::uplink::{Answer, Outage, unsendable},
    common::{
        expr::Template,
        text::{describe, printable},
    },
};

pub struct Folder {
    pub root: PathBuf,
    pub name: Template,
}

/// Whether a path leads to a visible file below the folder.
pub fn stays_inside(name: &str) -> bool {
    name.split('/').all(|part| !part.is_empty() && !part.starts_with('.') && !part.contains('\0'))
}

/// What an operator can mend is a refusal.
pub fn outage(path: &Path, error: &io::Error) -> Outage {
    let advice = match error.kind() {
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded => "make room on its disk",
        ErrorKind::PermissionDenied => "let the gateway's user write there",
        ErrorKind::ReadOnlyFilesystem => "mount its disk for writing; under systemd, add it to ReadWritePaths",
        _ => return Outage::new(explain(path, error)),
    };
    Outage::refusal(format!("{}; {advice}", explain(path, error)))
}

fn explain(path: &Path, error: &io::Error) -> String {
    format!("{}: {}", printable(&path.to_string_lossy()), describe(error))
}

impl Folder {
    pub fn open(&self) -> io::Result<File> {
        create_durably(&self.root)?;
        File::open(&self.root)
    }

    pub fn write_all(&self, batch: &[Message]) -> io::Result<Vec<Answer>> {
        // Uplinks that share the folder take turns. NFS cannot lock a folder, which is no reason to stop.
        let root = self.open()?;
        let _ = root.lock();
        let mut folders = BTreeSet::new();
        let answer = |message| match self.write(message) {
            Ok(path) => {
                // All of them, since a crash may have come between the making of one and its sync.
                let above = path.ancestors().skip(1).take_while(|folder| folder.starts_with(&self.root));
                folders.extend(above.map(PathBuf::from));
                Answer::Confirmed
            }
            Err(answer) => answer,
        };
        let answers = batch.iter().map(answer).collect();
        folders.iter().try_for_each(|folder| File::open(folder)?.sync_all())?;
        Ok(answers)
    }

    fn write(&self, message: &Message) -> Result<PathBuf, Answer> {
        let name = self.name.address("name", message).map_err(|cause| Answer::Rejected(unsendable(cause)))?;
        if !stays_inside(&name) {
            return Err(Answer::Rejected(unsendable("name: a part of it is empty or starts with a dot")));
        }
        let path = self.root.join(name);
        place(&path, message).map(|()| path.clone()).map_err(|error| match error.kind() {
            ErrorKind::InvalidFilename | ErrorKind::InvalidInput => {
                Answer::Rejected(unsendable(format!("name: {}", describe(&error))))
            }
            ErrorKind::AlreadyExists | ErrorKind::NotADirectory => {
                Answer::Retry(Outage::refusal(format!("{}; move the file that is in its way", explain(&path, &error))))
            }
            _ => Answer::Retry(outage(&path, &error)),
        })
    }
}

/// Puts the payload at `path`. If something else is there, the id goes before the name's ending.
fn place(path: &Path, message: &Message) -> io::Result<()> {
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    let ending = path.extension().map(|ending| format!(".{}", ending.to_string_lossy())).unwrap_or_default();
    for path in [path, &path.with_extension(format!("{}{ending}", message.id))] {
        match fs::symlink_metadata(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return create(path, message),
            Err(error) => return Err(error),
            Ok(found) if found.is_file() && found.len() == message.payload.len() as u64 => {
                if fs::read(path)? == message.payload {
                    return File::open(path)?.sync_all();
                }
            }
            Ok(_) => {}
        }
    }
    Err(ErrorKind::AlreadyExists.into())
}

fn create(path: &Path, message: &Message) -> io::Result<()> {
    // Named for the message, so that its next try removes what a crash has left.
    let hidden = path.with_file_name(format!(".{}.part", message.id));
    let _ = fs::remove_file(&hidden);
    let mut file = File::create_new(&hidden)?;
    let written = file.write_all(&message.payload).and_then(|()| file.sync_all());
    written.and_then(|()| fs::rename(&hidden, path)).inspect_err(|_| drop(fs::remove_file(&hidden)))
}
