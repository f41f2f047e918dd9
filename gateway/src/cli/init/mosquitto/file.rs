//! Reads `mosquitto.conf` and its `include_dir`s into sections.

use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use waystation_adapters::common::text;

use super::quoted;

/// With `per_listener_settings true` each listener has its own.
const SECURITY: &str = "acl_file allow_anonymous allow_zero_length_clientid auth_plugin auto_id_prefix password_file \
                        plugin psk_file";
const OF_A_LISTENER: &str = "bind_address bind_interface cafile capath certfile ciphers ciphers_tls1.3 crlfile \
                             dhparamfile http_dir keyfile max_connections max_qos max_topic_alias mount_point port \
                             protocol psk_hint require_certificate socket_domain tls_engine tls_keyform tls_version \
                             use_identity_as_username use_subject_as_username use_username_as_clientid";
const OF_A_BRIDGE: &str = "address addresses cleansession clientid idle_timeout keepalive_interval local_cleansession \
                           local_clientid local_password local_username notification_topic notifications \
                           notifications_local_only password remote_clientid remote_password remote_username \
                           restart_timeout round_robin start_type threshold topic try_private username";

#[derive(Clone)]
pub struct Line {
    /// The file and the line's number.
    pub place: String,
    pub key: String,
    pub value: String,
}

/// The settings that have not been carried over yet.
#[derive(Default, Clone)]
pub struct Section(pub Vec<Line>);

#[derive(Default)]
pub struct Conf {
    pub global: Section,
    /// The first has the settings that come before any `listener` line.
    pub listeners: Vec<Section>,
    pub bridges: Vec<Section>,
    pub is_per_listener: bool,
    folder: PathBuf,
}

fn is_among(keys: &str, key: &str) -> bool {
    keys.split(' ').any(|known| known == key)
}

impl Conf {
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        let folder = std::path::absolute(path)?.parent().map(PathBuf::from).unwrap_or_default();
        let mut conf = Self { listeners: vec![Section::default()], folder, ..Self::default() };
        for line in lines(path)? {
            if line.key != "include_dir" {
                conf.add(line)?;
                continue;
            }
            let folder = conf.locate(&line.value);
            let entries =
                std::fs::read_dir(&folder).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
            let mut files: Vec<PathBuf> =
                entries.with_context(|| format!("{}: cannot read {}", line.place, folder.display()))?;
            files.retain(|file| file.extension().is_some_and(|ending| ending == "conf"));
            // Mosquitto's order: by letter, and upper case first among equals.
            files.sort_by_key(|file| (file.to_string_lossy().to_lowercase(), file.clone()));
            for file in files {
                lines(&file)?.into_iter().try_for_each(|line| conf.add(line))?;
            }
        }
        Ok(conf)
    }

    fn add(&mut self, line: Line) -> anyhow::Result<()> {
        let key = line.key.as_str();
        match key {
            "per_listener_settings" => {
                self.is_per_listener = line.value == "true";
                return Ok(());
            }
            "listener" => self.listeners.push(Section::default()),
            "connection" => self.bridges.push(Section::default()),
            _ => {}
        }
        let section = if matches!(key, "port" | "bind_address") {
            self.listeners.first_mut()
        } else if key == "listener" || is_among(OF_A_LISTENER, key) || (self.is_per_listener && is_among(SECURITY, key))
        {
            self.listeners.last_mut()
        } else if key == "connection" || key.starts_with("bridge_") || is_among(OF_A_BRIDGE, key) {
            self.bridges.last_mut()
        } else {
            Some(&mut self.global)
        };
        let section = section.with_context(|| format!("{}: {key} comes before any `connection`", line.place))?;
        section.0.push(line);
        Ok(())
    }

    /// Mosquitto starts a relative path at its working folder, which is likely to be the file's or ours.
    fn locate(&self, path: &str) -> PathBuf {
        let beside = self.folder.join(path);
        let here = std::path::absolute(path).ok().filter(|here| here.exists() && !beside.exists());
        here.unwrap_or(beside)
    }

    /// A file's absolute path, as YAML.
    pub fn path(&self, path: &str) -> String {
        quoted(&self.locate(path).to_string_lossy())
    }
}

fn lines(path: &Path) -> anyhow::Result<Vec<Line>> {
    let bytes = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    let text = text::decode(&bytes).with_context(|| path.display().to_string())?;
    let line = |(number, line): (usize, &str)| {
        let place = format!("{}, line {number}", path.display());
        let (key, value) = line.split_once([' ', '\t']).unwrap_or((line, ""));
        let is_key = key.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_.-".contains(&byte));
        ensure!(is_key && !value.is_empty(), "{place}: this is no setting of Mosquitto's; each is a key and a value");
        Ok(Line { place, key: key.into(), value: value.trim().into() })
    };
    text::entries(&text).map(line).collect()
}

impl Section {
    /// The last line with this key, which is the one that counts.
    pub fn get(&self, key: &str) -> Option<&Line> {
        self.0.iter().rfind(|line| line.key == key)
    }

    /// Takes a setting out if `read` can use its value.
    pub fn take_with<T>(&mut self, key: &str, read: impl FnOnce(&str) -> Option<T>) -> Option<T> {
        let value = read(&self.get(key)?.value)?;
        self.0.retain(|line| line.key != key);
        Some(value)
    }

    pub fn take(&mut self, key: &str) -> Option<String> {
        self.take_with(key, |value| Some(value.into()))
    }

    pub fn take_flag(&mut self, key: &str) -> Option<bool> {
        self.take_with(key, |value| match value.split_whitespace().next()? {
            "true" | "1" => Some(true),
            "false" | "0" => Some(false),
            _ => None,
        })
    }

    pub fn take_number(&mut self, key: &str) -> Option<u64> {
        self.take_with(key, |value| value.split_whitespace().next()?.parse().ok())
    }

    pub fn take_all(&mut self, keys: &[&str]) -> Vec<Line> {
        self.0.extract_if(.., |line| keys.contains(&line.key.as_str())).collect()
    }
}
