use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use super::{
    pattern::{Pattern, WILDCARDS},
    source::FileSource,
    spool::Spool,
};
use crate::api::{
    Source, SourceSettings,
    polling::Schedule,
    settings::{Period, SettingError, Site, written_path},
};

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SourceConfig {
    /// `{{ match }}` stands for the parts of the path that have a wildcard.
    topic: String,
    /// How often to read the files: 10s if not given. A spool is looked at every second.
    every: Option<Period>,
    /// How long one file's reading may take. 5s if not given.
    timeout: Option<Period>,
    /// Take each file in once, and delete it when it is on the gateway's disk.
    #[serde(default)]
    spool: bool,
    /// How long a file in a spool must stay unchanged. 2s if not given.
    settle: Option<Period>,
    content_type: Option<String>,
}

impl SourceSettings for SourceConfig {
    fn build(self, site: &Site) -> Result<Box<dyn Source>, SettingError> {
        SettingError::if_idle([
            ("settle", self.settle.is_some() && !self.spool, "without `spool: true`"),
            ("timeout", self.timeout.is_some() && self.spool, "on a spool"),
        ])?;
        let mut written = written_path(&site.written_url);
        if written.is_empty() {
            return Err(SettingError::new("url", "it names no file; write it like file:/sys/class/thermal/*/temp"));
        }
        // The folder may not be there yet, as on a disk that is mounted later.
        let path = site.folder.join(&written);
        let is_plain_name = path.extension().is_none() && !written.contains(WILDCARDS) && !path.is_file();
        if self.spool && (written.ends_with('/') || path.is_dir() || is_plain_name) {
            written = format!("{}/*", written.trim_end_matches('/'));
        }
        let (pattern, content_type) = (Pattern::new(&site.folder, &written, &self.topic)?, self.content_type);
        let or_seconds = |period: Option<Period>, seconds| period.unwrap_or(Period(Duration::from_secs(seconds)));
        Ok(if self.spool {
            let every = Schedule::period(or_seconds(self.every, 1))?;
            Box::new(Spool { pattern, content_type, every, settle: or_seconds(self.settle, 2).0 })
        } else {
            let every = Schedule::period(or_seconds(self.every, 10))?;
            Box::new(FileSource { pattern, content_type, every, timeout: or_seconds(self.timeout, 5).0 })
        })
    }
}
