//! A configuration that came by train, laid over the local one. `docs/releases.md` is its reference.

mod draft;
mod guard;

use std::{
    collections::BTreeMap,
    path::{Component, Path, PathBuf},
    time::Duration,
};

use bytes::Bytes;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{
    Config, Files,
    error::Error,
    signing::PublicKey,
    tree::{Node, Value},
};

const LOCAL_SECTIONS: [&str; 3] = ["node", "store", "admin"];
/// The keys of `fleet` that say who is trusted, and with what.
const LOCAL_FLEET_KEYS: [&str; 5] = ["trust", "allow", "hub", "key", "commands"];

/// What the `fleet` section says of releases.
#[derive(Debug, Clone, Default)]
pub struct ReleaseSettings {
    pub trust: Vec<PublicKey>,
    pub trial: Duration,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Allowed {
    /// A release may start programs.
    Programs,
    /// A release may write outside the store.
    Writes,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Release {
    pub number: u64,
    /// Each YAML file's name and text, the main one first.
    pub texts: Vec<(String, String)>,
    /// The files that they name, by relative path.
    pub files: BTreeMap<String, Bytes>,
}

/// All that replaces the local configuration. The default replaces nothing.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Overlay {
    pub release: Option<Release>,
    /// From `fleet rotate-key`, newest first.
    pub line_keys: Vec<String>,
    /// A handover listener takes no key from the configuration.
    pub has_retired: bool,
}

/// The folder in a store that holds all that belongs to releases.
pub fn folder(store: &Path) -> PathBuf {
    store.join("release")
}

/// Whether a path stays inside the folder that it starts from.
pub fn stays_inside(path: &Path) -> bool {
    path.components().all(|part| matches!(part, Component::Normal(_) | Component::CurDir))
}

impl Release {
    /// Where a station keeps `files`.
    pub fn folder(&self, store: &Path) -> PathBuf {
        folder(store).join(format!("files-{}", self.number))
    }
}

impl Overlay {
    pub fn is_empty(&self) -> bool {
        self.release.is_none() && self.line_keys.is_empty()
    }

    fn put_line_keys(&self, root: &mut Node) {
        let Some(newest) = self.line_keys.first() else { return };
        each_entry(root, &mut |section, entry| {
            if scheme(entry) != "handover" {
                return;
            }
            let text = |key: &String| Node::new(entry.place, Value::Text(key.clone()));
            let written = entry.get("key");
            let older = written.items().iter().filter(|_| !self.has_retired).cloned();
            let value = match section {
                "listeners" => Value::List(self.line_keys.iter().map(text).chain(older).collect()),
                _ => Value::Text(newest.clone()),
            };
            set(entry, "key", Node::new(entry.place, value));
        });
    }
}

fn member<'a>(map: &'a mut Node, key: &str) -> Option<&'a mut Node> {
    let Value::Map(pairs) = &mut map.value else { return None };
    pairs.iter_mut().find(|(name, _)| name.text() == Some(key)).map(|(_, value)| value)
}

fn set(map: &mut Node, key: &str, value: Node) {
    if let Value::Map(pairs) = &mut map.value {
        pairs.retain(|(name, _)| name.text() != Some(key));
        pairs.push((Node::new(value.place, Value::Text(key.into())), value));
    }
}

/// The URL of an entry, or of a path that is only a URL.
fn url(entry: &Node) -> String {
    entry.text().or(entry.get("url").text()).unwrap_or_default().trim().into()
}

fn scheme(entry: &Node) -> String {
    url::Url::parse(&url(entry)).map(|url| url.scheme().into()).unwrap_or_default()
}

/// Visits each listener, source and uplink, and each of an uplink's paths, with the name of its section.
fn each_entry(root: &mut Node, visit: &mut dyn FnMut(&str, &mut Node)) {
    for section in ["listeners", "sources", "uplinks"] {
        let Some(Node { value: Value::Map(entries), .. }) = member(root, section) else { continue };
        for (_, entry) in entries {
            visit(section, entry);
            match member(entry, "paths") {
                Some(Node { value: Value::List(paths), .. }) => paths.iter_mut().for_each(|path| visit(section, path)),
                Some(path) => visit(section, path),
                None => {}
            }
        }
    }
}

/// Visits each value that is the path of a file to read.
fn each_named_file(root: &mut Node, visit: &mut dyn FnMut(&mut String)) {
    let mut visit_keys = |map: &mut Node, keys: [&str; 3]| {
        for key in keys {
            if let Some(Node { value: Value::Text(path), .. }) = member(map, key) {
                visit(path);
            }
        }
    };
    each_entry(root, &mut |section, entry| {
        if section == "listeners" {
            visit_keys(entry, ["passwords", "acl", "psk"]);
        }
        member(entry, "tls").into_iter().for_each(|tls| visit_keys(tls, ["ca", "cert", "key"]));
    });
}

/// A release's tree, with the local values of what a release cannot change.
fn keep_local(release: &Node, local: &Node) -> Result<Node, Error> {
    let mut root = release.split(&LOCAL_SECTIONS)?.1.inheriting(&local.split(&LOCAL_SECTIONS)?.0)?;
    let fleet = release.get("fleet").split(&LOCAL_FLEET_KEYS)?.1;
    if !fleet.has("via") {
        return Err(Error::at(
            release.place_of("fleet"),
            "with no `fleet.via`, the node could not reach the hub again",
        ));
    }
    let local = local.get("fleet");
    let fleet =
        fleet.inheriting(&local.split(&LOCAL_FLEET_KEYS)?.0)?.inheriting(&local.split(&["trial", "credential"])?.0)?;
    set(&mut root, "fleet", fleet);
    Ok(root)
}

impl Files {
    /// Loads what runs when `overlay` is laid over these files. The release's files must be in its folder.
    pub fn load_under(&self, overlay: &Overlay) -> anyhow::Result<Config> {
        if overlay.is_empty() {
            return self.load();
        }
        let mut all = self.clone();
        let texts = overlay.release.iter().flat_map(|release| &release.texts);
        texts.for_each(|(name, text)| all.push(name, text));
        let load = || {
            let mut root = self.root(&|name| self.look_up(name))?;
            if let Some(release) = &overlay.release {
                root = all.released_root(self.files.len(), release, root)?;
            }
            overlay.put_line_keys(&mut root);
            all.config(&root)
        };
        load().map_err(|error| all.explain(&error))
    }

    /// The release's texts start at the file `first`.
    fn released_root(&self, first: usize, release: &Release, local: Node) -> Result<Node, Error> {
        let store = self.core(&local)?.store_path;
        let path_of = |name: &str| release.folder(&store).join(name).display().to_string();
        let look_up = |name: &str| match name.strip_prefix("file:").filter(|path| release.files.contains_key(*path)) {
            Some(path) => self.look_up(&format!("file:{}", path_of(path))),
            None => self.look_up(name),
        };
        let mut root = keep_local(&self.root_from(first, &look_up)?, &local)?;
        guard::check(&mut root, local, &self.folder, &store)?;
        each_named_file(&mut root, &mut |path| {
            if release.files.contains_key(path) {
                *path = path_of(path);
            }
        });
        Ok(root)
    }
}
