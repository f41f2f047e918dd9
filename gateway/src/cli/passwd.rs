//! `waystation passwd`: edits a Mosquitto password file, and leaves its other lines as they are.

use std::{
    fs,
    io::{self, IsTerminal},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, anyhow, ensure};
use clap::Args;
use rustix::termios::{LocalModes, OptionalActions, tcgetattr, tcsetattr};
use waystation_adapters::{
    common::text,
    engine::access::passwords::{self, Method},
};

use super::{create, say};

#[derive(Args)]
pub struct Passwd {
    /// The password file, which is made if it is missing
    file: PathBuf,
    user: String,
    /// The password [default: asked for, or read from standard input]
    #[arg(conflicts_with = "delete")]
    password: Option<String>,
    /// Remove the user
    #[arg(short = 'D', long)]
    delete: bool,
    /// Hash with argon2id, which is harder to guess at and which Mosquitto 2.0 cannot read
    #[arg(long, conflicts_with = "delete")]
    argon2: bool,
}

impl Passwd {
    pub fn run(self) -> anyhow::Result<()> {
        let user = &self.user;
        let plain = !user.is_empty()
            && user.trim() == user
            && !user.starts_with('#')
            && !user.contains(|c: char| c == ':' || c.is_control());
        ensure!(
            plain,
            "{user:?} cannot be a user's name: it may hold no colon or control character, \
             and not start with # or a space"
        );
        let entry = (!self.delete).then(|| self.entry()).transpose()?;

        // Resolve symbolic links, so that the target is replaced and the link is kept.
        let path = fs::canonicalize(&self.file).or_else(|_| std::path::absolute(&self.file))?;
        let folder = fs::File::open(path.parent().unwrap_or(Path::new("/")))
            .with_context(|| format!("cannot open the folder of {}", path.display()))?;
        folder.lock().context("cannot lock the folder against another edit")?;
        let old = match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => String::new(),
            read => text::decode(&read.with_context(|| format!("cannot read {}", path.display()))?)?,
        };
        let is_theirs = |line: &&str| line.split_once(':').is_some_and(|(name, _)| name.trim() == user);
        let place = old.lines().position(|line| is_theirs(&line));
        ensure!(place.is_some() || !self.delete, "{} has no user {user:?}", self.file.display());
        let mut lines: Vec<&str> = old.lines().filter(|line| !is_theirs(line)).collect();
        entry.iter().for_each(|entry| lines.insert(place.unwrap_or(lines.len()), entry));

        replace(&path, &lines.iter().flat_map(|line| [line, "\n"]).collect::<String>())?;
        folder.sync_all()?;
        let done = if self.delete {
            "removed from"
        } else if place.is_some() {
            "changed in"
        } else {
            "added to"
        };
        say(&format!("{user} is {done} {}; a running gateway takes it on SIGHUP\n", self.file.display()))
    }

    fn entry(&self) -> anyhow::Result<String> {
        let password = self.password.clone().map_or_else(ask_twice, Ok)?;
        ensure!(!password.is_empty(), "the password is empty");
        let hash = passwords::hash(password.as_bytes(), if self.argon2 { Method::Argon2id } else { Method::Pbkdf2 });
        Ok(format!("{}:{}", self.user, hash.map_err(|error| anyhow!("cannot hash the password: {error}"))?))
    }
}

fn ask_twice() -> anyhow::Result<String> {
    let (input, read) = (io::stdin(), || io::stdin().lines().next().unwrap_or(Ok(String::new())));
    if !input.is_terminal() {
        return Ok(read()?);
    }
    let before = tcgetattr(&input)?;
    let mut hidden = before.clone();
    hidden.local_modes = (hidden.local_modes - LocalModes::ECHO) | LocalModes::ECHONL;
    tcsetattr(&input, OptionalActions::Now, &hidden)?;
    let [first, second] = ["Password: ", "Again: "].map(|prompt| {
        eprint!("{prompt}");
        read()
    });
    tcsetattr(&input, OptionalActions::Now, &before)?;
    let first = first?;
    ensure!(first == second?, "the two differ; nothing is changed");
    Ok(first)
}

/// Replaces a file atomically, keeping its owner and mode. A power cut leaves either the old file or the new one.
pub fn replace(path: &Path, content: &str) -> anyhow::Result<()> {
    let draft = path.with_file_name(format!(".{}.tmp", path.file_name().unwrap_or_default().to_string_lossy()));
    let _ = fs::remove_file(&draft);
    let file = create(&draft, content, true)?;
    if let Ok(old) = fs::metadata(path) {
        file.set_permissions(old.permissions())?;
        let kept = std::os::unix::fs::fchown(&file, Some(old.uid()), Some(old.gid()));
        kept.inspect_err(|_| drop(fs::remove_file(&draft)))
            .context("cannot keep the file's owner; run this as its owner, or as root")?;
    }
    Ok(fs::rename(draft, path)?)
}
