//! Finds the files that a pattern names, gives each its topic, and reads one. All of it may block.

use std::{
    fs::File,
    io::{self, Read},
    path::{Component, Path, PathBuf},
};

use crate::{
    api::{
        polling::{Problem, check_topic},
        settings::SettingError,
    },
    common::text::describe,
};

pub const WILDCARDS: [char; 3] = ['*', '?', '['];

#[derive(Clone)]
pub struct Pattern {
    text: String,
    /// The folder above the first wildcard.
    pub base: PathBuf,
    /// For each part of the path below `base`: whether it has a wildcard.
    wild: Vec<bool>,
    /// The topic, cut at each `{{ match }}`.
    topic: Vec<String>,
}

impl Pattern {
    pub fn new(folder: &Path, written: &str, topic: &str) -> Result<Self, SettingError> {
        if written.contains("**") {
            return Err(SettingError::new("url", "** would follow links in circles; write a * for each level"));
        }
        let parts: Vec<Component<'_>> = Path::new(written).components().collect();
        let is_wild = |part: &Component<'_>| part.as_os_str().to_string_lossy().contains(WILDCARDS);
        let (fixed, rest) = parts.split_at(parts.iter().position(is_wild).unwrap_or(parts.len().saturating_sub(1)));
        let base = folder.join(fixed.iter().collect::<PathBuf>());
        let text = Path::new(&glob::Pattern::escape(&base.to_string_lossy())).join(rest.iter().collect::<PathBuf>());
        let text = text.to_string_lossy().into_owned();
        glob::Pattern::new(&text).map_err(|error| SettingError::new("url", format!("not a pattern: {}", error.msg)))?;

        let plain = ["{{match}}", "{{ match}}", "{{match }}"];
        let topic = plain.iter().fold(topic.to_owned(), |topic, form| topic.replace(form, "{{ match }}"));
        let topic: Vec<String> = topic.split("{{ match }}").map(String::from).collect();
        check_topic("topic", &topic.join("match"))?;
        let wild: Vec<bool> = rest.iter().map(is_wild).collect();
        if topic.len() > 1 && !wild.contains(&true) {
            return Err(SettingError::new("topic", "{{ match }} needs a wildcard in the url"));
        }
        Ok(Self { text, base, wild, topic })
    }

    /// What matches, in the order of the names. A wildcard does not match a leading dot.
    pub fn matches(&self) -> impl Iterator<Item = Result<PathBuf, Problem>> + use<> {
        let paths = glob::glob(&self.text).into_iter().flatten();
        let this = self.clone();
        paths.map(|path| path.map_err(|error| cannot_read(error.path(), error.error()))).filter(move |path| {
            !path.as_ref().is_ok_and(|path| this.matched(path).iter().any(|part| part.starts_with('.')))
        })
    }

    /// The parts of a path that wildcards have matched.
    fn matched(&self, path: &Path) -> Vec<String> {
        let parts = path.iter().rev().zip(self.wild.iter().rev()).filter(|(_, is_wild)| **is_wild);
        let mut parts: Vec<String> = parts.map(|(part, _)| part.to_string_lossy().into_owned()).collect();
        parts.reverse();
        parts
    }

    pub fn topic(&self, path: &Path) -> String {
        let is_special = |letter: char| letter.is_control() || letter == '+' || letter == '#';
        self.topic.join(&self.matched(path).join("/").replace(is_special, "_"))
    }

    pub fn no_match(&self) -> Problem {
        let advice = "check the path and the probe's wiring; 1-Wire on a Pi needs dtoverlay=w1-gpio in config.txt";
        Problem::new(format!("no file matches {}", self.text), advice)
    }
}

/// Reads a regular file. The size that sysfs states means nothing, so the bound is on what is read.
pub fn read(path: &Path, bound: usize) -> Result<Vec<u8>, Problem> {
    let read = || {
        // Opening a pipe or a device may wait for ever.
        if !path.metadata()?.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        let mut bytes = Vec::new();
        File::open(path)?.take(bound as u64 + 1).read_to_end(&mut bytes).map(|_| bytes)
    };
    match read().map_err(|error| cannot_read(path, &error))? {
        bytes if bytes.len() > bound => {
            Err(Problem::new(format!("{} has more than {bound} bytes", path.display()), "raise limits.message_size"))
        }
        bytes => Ok(bytes),
    }
}

pub fn cannot_read(path: &Path, error: &io::Error) -> Problem {
    let advice = match error.kind() {
        io::ErrorKind::PermissionDenied => "let the gateway's user read it",
        _ => "check the path, and the wiring if it is a sensor",
    };
    Problem::new(format!("cannot read {}: {}", path.display(), describe(error)), advice)
}

/// Runs what may block on a thread of its own.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Problem> + Send + 'static,
) -> Result<T, Problem> {
    let done = tokio::task::spawn_blocking(work).await;
    done.unwrap_or_else(|error| Err(Problem::new(error, "report this as a fault in Waystation")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn match_is_each_part_of_the_path_that_has_a_wildcard() {
        let pattern = Pattern::new("/etc/[a]".as_ref(), "iio:device*/raw/in_?", "adc/{{match}}/v").unwrap();
        assert_eq!(pattern.topic("/etc/[a]/iio:device0/raw/in_#".as_ref()), "adc/iio:device0/in__/v");
        assert_eq!(pattern.base, Path::new("/etc/[a]"));
    }
}
