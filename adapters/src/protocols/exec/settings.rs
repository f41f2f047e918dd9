use std::{collections::BTreeMap, time::Duration};

use schemars::JsonSchema;
use serde::Deserialize;

use super::{process::Program, source::ExecSource};
use crate::{
    api::{
        Source, SourceSettings,
        polling::{Schedule, check_topic},
        settings::{Period, SettingError, Site, Size, written_path},
    },
    common::secrets,
};

const TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SourceConfig {
    topic: String,
    /// Each is given to the program as it is. No shell sees them.
    #[serde(default)]
    args: Vec<String>,
    /// Its environment, beside PATH, HOME, LANG and TZ.
    #[serde(default)]
    env: BTreeMap<String, String>,
    /// How often to run it. Without this it runs all the time, and each line is a message.
    every: Option<Period>,
    /// How long one run may take: 30s if not given. Without `every`, how long it may print no line.
    timeout: Option<Period>,
    /// The bound on one run's output, or on one line. `limits.message_size` if not given.
    max_output: Option<Size>,
    content_type: Option<String>,
}

impl SourceSettings for SourceConfig {
    fn build(self, site: &Site) -> Result<Box<dyn Source>, SettingError> {
        check_topic("topic", &self.topic)?;
        let written = written_path(&site.written_url);
        if written.is_empty() || written.contains('\0') {
            return Err(SettingError::new("url", "it names no program; write it like exec:/usr/local/bin/shoot"));
        }
        if self.args.iter().any(|argument| argument.contains('\0')) {
            return Err(SettingError::new("args", "an argument cannot hold a NUL character"));
        }
        for (name, value) in &self.env {
            if name.is_empty() || name.contains(['=', '\0']) || value.contains('\0') {
                return Err(SettingError::new("env", format!("{name:?} cannot be set in an environment")));
            }
            // The program may repeat it on its standard error.
            if ["PASS", "SECRET", "TOKEN", "KEY"].iter().any(|word| name.to_uppercase().contains(word)) {
                secrets::remember(value);
            }
        }
        if self.max_output == Some(Size(0)) {
            return Err(SettingError::new("max_output", "0 would let nothing in; leave it out for the default"));
        }
        let folder = std::path::absolute(site.folder.join(".")).map_err(|error| SettingError::new("url", error))?;
        let path = if written.contains('/') { folder.join(written) } else { written.into() };
        Ok(Box::new(ExecSource {
            program: Program { path, args: self.args, env: self.env, folder },
            topic: self.topic,
            content_type: self.content_type,
            every: self.every.map(Schedule::period).transpose()?,
            timeout: self.timeout.map(|period| period.0).or(self.every.map(|_| TIMEOUT)),
            max_output: self.max_output.map(Size::bytes),
        }))
    }
}
