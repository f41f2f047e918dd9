//! The configuration's files: the main one, those in the `conf.d` beside it, and those that hold secrets.

use std::{
    io::{ErrorKind, Read},
    net::SocketAddr,
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context, anyhow};
use waystation_adapters::common::text::{self, describe};

use super::{
    BUILT_IN, Config, Schemes,
    error::{Error, Place},
    tree::{Node, Value},
    variables::Lookup,
};

const MAX_FILE: u64 = 16 << 20;
const MAX_SECRET: u64 = 64 << 10;

#[derive(Clone)]
pub struct Files {
    /// Each file's name and text, the main one first.
    pub(super) files: Vec<(String, String)>,
    /// The base folder for relative paths.
    pub(super) folder: PathBuf,
    pub(super) schemes: Arc<Schemes>,
}

fn read_text(path: &Path, most: u64) -> std::io::Result<String> {
    let mut bytes = Vec::new();
    if std::fs::File::open(path)?.take(most + 1).read_to_end(&mut bytes)? as u64 > most {
        return Err(std::io::Error::other(format!("it is larger than {}", bytesize::ByteSize(most))));
    }
    text::decode(&bytes).map_err(|error| std::io::Error::other(error.to_string()))
}

/// The YAML files of a folder, by name. Editors' hidden and backup files are not among them.
fn parts(folder: &Path) -> std::io::Result<Vec<PathBuf>> {
    let is_part = |path: &PathBuf| {
        let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
        !name.starts_with('.') && (name.ends_with(".yaml") || name.ends_with(".yml"))
    };
    let mut paths: Vec<PathBuf> = match std::fs::read_dir(folder) {
        Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
        entries => entries?.map(|entry| Ok(entry?.path())).collect::<std::io::Result<_>>()?,
    };
    paths.retain(is_part);
    paths.sort();
    Ok(paths)
}

impl Files {
    /// Reads the files at `path`, or the built-in configuration if there is no path.
    pub fn read(path: Option<&Path>) -> anyhow::Result<Self> {
        let Some(path) = path else {
            return Ok(Self::new("the built-in configuration", BUILT_IN, &std::env::current_dir()?));
        };
        let more = path.with_file_name("conf.d");
        let paths =
            [vec![path.to_owned()], parts(&more).with_context(|| format!("cannot read {}", more.display()))?].concat();
        let read = |path: &PathBuf| {
            let text = read_text(path, MAX_FILE)
                .map_err(|error| anyhow!("cannot read {}: {}", path.display(), describe(&error)))?;
            anyhow::Ok((path.display().to_string(), text))
        };
        let folder = std::path::absolute(path)?.parent().unwrap_or(Path::new("/")).into();
        Ok(Self { files: paths.iter().map(read).collect::<Result<_, _>>()?, folder, schemes: Arc::default() })
    }

    pub fn new(name: &str, text: &str, folder: &Path) -> Self {
        Self { files: vec![(name.into(), text.into())], folder: folder.into(), schemes: Arc::default() }
    }

    /// Adds a text that is read after the others, as a file in `conf.d` is.
    pub fn push(&mut self, name: &str, text: &str) {
        self.files.push((name.into(), text.into()));
    }

    pub fn with_schemes(self, schemes: Arc<Schemes>) -> Self {
        Self { schemes, ..self }
    }

    /// The base folder for relative paths.
    pub fn folder(&self) -> &Path {
        &self.folder
    }

    pub fn load(&self) -> anyhow::Result<Config> {
        self.load_with(&|name| self.look_up(name))
    }

    pub(super) fn load_with(&self, lookup: Lookup<'_>) -> anyhow::Result<Config> {
        self.root(lookup).and_then(|root| self.config(&root)).map_err(|error| self.explain(&error))
    }

    /// Reads only the admin address and token, for commands that need no other secret and no referenced file.
    pub fn admin(&self) -> anyhow::Result<(Option<SocketAddr>, Option<String>)> {
        self.part(|root| super::admin::read(&root.get("admin")))
    }

    /// Reads part of the configuration, leaving any unavailable secret empty.
    pub(super) fn part<T>(&self, read: impl FnOnce(&Node) -> Result<T, Error>) -> anyhow::Result<T> {
        let root = self.root(&|name| Ok(Some(self.look_up(name).ok().flatten().unwrap_or_default())));
        root.and_then(|root| read(&root)).map_err(|error| self.explain(&error))
    }

    /// Formats a place as `FILE:LINE`.
    pub(super) fn name_of(&self, place: Place) -> String {
        format!("{}:{}", self.files[place.file].0, place.line)
    }

    pub(super) fn look_up(&self, name: &str) -> Result<Option<String>, String> {
        let Some(path) = name.strip_prefix("file:") else { return super::installed::variable(&self.folder, name) };
        match read_text(&self.folder.join(path), MAX_SECRET) {
            Ok(secret) => Ok(Some(secret.trim_end().into())),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(format!("cannot read {path}: {}", describe(&error))),
        }
    }

    /// Merges all files into one tree. Lists are concatenated and maps are merged; a duplicate key is an error.
    pub(super) fn root(&self, lookup: Lookup<'_>) -> Result<Node, Error> {
        self.root_from(0, lookup)
    }

    /// The same, without the files before `start`.
    pub(super) fn root_from(&self, start: usize, lookup: Lookup<'_>) -> Result<Node, Error> {
        let mut sections: Vec<(Node, Node)> = Vec::new();
        for (file, (_, text)) in self.files.iter().enumerate().skip(start) {
            for (key, more) in Node::parse(text, file, lookup)?
                .pairs()?
                .iter()
                .filter(|(_, value)| file == start || value.value != Value::Null)
            {
                let Some((first, known)) = sections.iter_mut().find(|(known, _)| known == key) else {
                    sections.push((key.clone(), more.clone()));
                    continue;
                };
                let twice = |key: &Node, first: &Node| {
                    Error::at(key.place, format!("{:?} is given twice", key.text().unwrap_or_default()))
                        .help(format!("it is also at {}", self.name_of(first.place)))
                };
                known.value = match (key.text(), &known.value) {
                    (_, Value::Null) => more.value.clone(),
                    (Some("routes" | "tests"), _) => Value::List([known.items(), more.items()].concat()),
                    (_, Value::Map(pairs)) => {
                        let clash = more
                            .pairs()?
                            .iter()
                            .find_map(|(key, _)| Some(twice(key, &pairs.iter().find(|(first, _)| first == key)?.0)));
                        clash.map_or(Ok(Value::Map([pairs, more.pairs()?].concat())), Err)?
                    }
                    _ => return Err(twice(key, first)),
                };
            }
        }
        Ok(Node::new(Node::EMPTY.place, Value::Map(sections)))
    }

    pub(super) fn explain(&self, error: &Error) -> anyhow::Error {
        let (name, text) = &self.files[error.place.map_or(0, |place| place.file)];
        anyhow!(error.render(name, text))
    }
}
