//! What the operator's machine remembers, in the folder `KEY.fleet` beside the key. The hub is not trusted with it.

use std::{
    collections::BTreeMap,
    io::{ErrorKind, Write},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
};

use anyhow::Context;
use serde::{Deserialize, Serialize};

use crate::{
    config::release::Release,
    fleet::release::parcel::{Lane, digest},
};

pub struct Book {
    folder: PathBuf,
    pub nodes: BTreeMap<String, Known>,
}

#[derive(Serialize, Deserialize)]
pub struct Known {
    pub key: String,
    pub sealing: String,
    /// The highest that were signed.
    pub numbers: BTreeMap<Lane, u64>,
    /// The file that holds each release's listing.
    pub releases: BTreeMap<u64, String>,
}

/// A release as one text to compare. A file that it names may be secret, so only its digest is there.
pub fn listing(release: &Release) -> String {
    let texts = release.texts.iter().map(|(_, text)| format!("{}\n", text.trim_end()));
    let files =
        release.files.iter().map(|(name, bytes)| format!("# file {name}: {}\n", hex::encode(&digest(bytes)[..8])));
    texts.chain(files).collect()
}

impl Book {
    pub fn open(key: &Path) -> anyhow::Result<Self> {
        let folder = PathBuf::from(format!("{}.fleet", key.display()));
        let mut book = Self { folder, nodes: BTreeMap::new() };
        let read = match std::fs::read(book.index()) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(book),
            read => read.map_err(anyhow::Error::from).and_then(|bytes| Ok(serde_json::from_slice(&bytes)?)),
        };
        book.nodes = read.with_context(|| format!("cannot read {}", book.index().display()))?;
        Ok(book)
    }

    pub fn index(&self) -> PathBuf {
        self.folder.join("nodes.json")
    }

    pub fn listing_of(&self, node: &str, number: u64) -> Option<String> {
        std::fs::read_to_string(self.folder.join(self.nodes.get(node)?.releases.get(&number)?)).ok()
    }

    /// Returns the name of its file.
    pub fn keep_listing(&self, listing: &str) -> anyhow::Result<String> {
        let name = format!("{}.txt", hex::encode(&digest(listing.as_bytes())[..8]));
        self.write(&name, listing.as_bytes()).map(|()| name)
    }

    pub fn keep_line_key(&self, key: &str) -> anyhow::Result<PathBuf> {
        let name = format!("line-key-{}", jiff::Timestamp::now().strftime("%Y%m%dT%H%M%SZ"));
        self.write(&name, format!("{key}\n").as_bytes()).map(|()| self.folder.join(name))
    }

    /// `request` is what is about to go to the hub.
    pub fn save(&self, request: &[u8]) -> anyhow::Result<()> {
        self.write("last-sent.json", request)?;
        self.write("nodes.json", &serde_json::to_vec_pretty(&self.nodes)?)
    }

    fn write(&self, name: &str, bytes: &[u8]) -> anyhow::Result<()> {
        let write = || {
            std::fs::DirBuilder::new().recursive(true).mode(0o700).create(&self.folder)?;
            let mut file = tempfile::NamedTempFile::new_in(&self.folder)?;
            file.write_all(bytes)?;
            file.as_file().sync_all()?;
            anyhow::Ok(file.persist(self.folder.join(name))?)
        };
        write().map(drop).with_context(|| format!("cannot write to {}", self.folder.display()))
    }
}
