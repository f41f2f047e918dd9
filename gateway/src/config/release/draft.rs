//! Makes a release of the operator's files, and checks it as a station would.

use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet},
    path::Path,
};

use anyhow::{Context, anyhow};

use super::{Release, each_named_file, keep_local, stays_inside};
use crate::config::{Config, Files, SecretKey, tree::Node};

/// A variable that only the stations have is checked with the first of these that its setting takes.
const STAND_INS: [&str; 6] = [
    "5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a",
    "1",
    "127.0.0.1",
    "1s",
    "1MiB",
    "http://127.0.0.1/events",
];

impl Files {
    /// The release, the configuration that it gives on `node`, and the variables that are not set here.
    pub fn draft(&self, node: &str) -> anyhow::Result<(Release, Config, Vec<String>)> {
        // Only the node knows whose receipts it believes, so any key stands in.
        let hub = SecretKey::random().public().to_string();
        let local = serde_json::json!({ "node": node, "fleet": { "hub": hub } }).to_string().replace("${", "$${");
        let local = Node::parse(&local, 0, &|_| Ok(None)).map_err(|error| anyhow!("{error}"))?;
        let (unset, named) = (RefCell::new(BTreeMap::<String, usize>::new()), RefCell::new(BTreeSet::new()));
        let look_up = |name: &str| {
            let value = self.look_up(name)?;
            let has_default = self.files.iter().any(|(_, text)| text.contains(&format!("${{{name}:-")));
            if value.is_some() || has_default {
                named.borrow_mut().extend(name.strip_prefix("file:").filter(|_| value.is_some()).map(String::from));
                return Ok(value);
            }
            Ok(Some(STAND_INS[*unset.borrow_mut().entry(name.into()).or_default()].to_owned()))
        };
        let (mut root, config) = loop {
            let root = self.root(&look_up).and_then(|root| keep_local(&root, &local));
            let error = match root.and_then(|root| Ok((self.config(&root)?, root))) {
                Ok((config, root)) => break (root, config),
                Err(error) => error,
            };
            let line = error.place.and_then(|at| self.files[at.file].1.lines().nth(at.line.saturating_sub(1)));
            let mut unset = unset.borrow_mut();
            let mut suspects: Vec<_> = unset
                .iter_mut()
                .filter(|(name, _)| line.is_some_and(|line| line.contains(&format!("${{{name}}}"))))
                .collect();
            // They count through every combination, as the wheels of a counter do.
            let Some(wheel) = suspects.iter().take(3).position(|(_, tried)| **tried + 1 < STAND_INS.len()) else {
                let advice =
                    suspects.first().map(|(name, _)| format!("\nif {name} is the cause, set it for this check"));
                return Err(anyhow!("{}{}", self.explain(&error), advice.unwrap_or_default()));
            };
            suspects[..wheel].iter_mut().for_each(|(_, tried)| **tried = 0);
            *suspects[wheel].1 += 1;
        };
        let mut named = named.take();
        each_named_file(&mut root, &mut |path| _ = named.insert(path.clone()));
        let mut release = Release::default();
        for name in named.into_iter().filter(|name| !Path::new(name).is_absolute()) {
            anyhow::ensure!(stays_inside(name.as_ref()), "{name} is not in the configuration's folder; move it there");
            let bytes = std::fs::read(self.folder.join(&name)).with_context(|| format!("cannot read {name}"))?;
            release.files.insert(name, bytes.into());
        }
        let short = |name: &str| Path::new(name).file_name().unwrap_or_default().to_string_lossy().into_owned();
        release.texts = self.files.iter().map(|(name, text)| (short(name), text.clone())).collect();
        Ok((release, config, unset.take().into_keys().collect()))
    }
}
