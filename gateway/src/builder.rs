//! Collects a configuration, and starts a [`Gateway`] from it.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use serde_json::{Value, json};
use waystation_adapters::{
    api::{SourceSettings, uplink::UplinkSettings},
    protocols::Registry,
};

use crate::{
    config::{Config, Files, Schemes, release::Overlay},
    gateway::{Error, Gateway},
    runtime::file_limit,
};

/// The configuration of a [`Gateway`]. A file, YAML and values are joined as the files in `conf.d` are: routes are
/// appended in the order given, and no other key may come twice. Nothing is checked before [`Self::start`].
#[derive(Default)]
#[must_use]
pub struct Builder {
    inputs: Inputs,
    schemes: Schemes,
}

#[derive(Default)]
struct Inputs {
    file: Option<PathBuf>,
    folder: Option<PathBuf>,
    /// Each with the name that an error gives it.
    texts: Vec<(String, String)>,
    is_standalone: bool,
}

impl Gateway {
    /// A gateway with no listeners, uplinks or routes, and no admin address. Its store is the folder `waystation-data`.
    pub fn builder() -> Builder {
        Builder::default()
    }
}

impl Builder {
    /// Reads this file and the `conf.d` beside it, at the start and at each reload. Relative paths start at its folder.
    pub fn file(mut self, path: impl AsRef<Path>) -> Self {
        self.inputs.file = Some(path.as_ref().into());
        self
    }

    /// Where relative paths start if there is no [`Self::file`]. It is the current directory if not given.
    pub fn folder(mut self, path: impl AsRef<Path>) -> Self {
        self.inputs.folder = Some(path.as_ref().into());
        self
    }

    /// Adds keys as the daemon's file has them, with `${VARIABLES}`.
    pub fn yaml(self, text: &str) -> Self {
        self.named_yaml("the YAML text", text)
    }

    pub(crate) fn named_yaml(mut self, name: &str, text: &str) -> Self {
        self.inputs.texts.push((name.into(), text.into()));
        self
    }

    /// Sets any key, with dots between its levels, as in `set("store.max_size", "64MiB")`. Text in a value is taken as
    /// it is, so `${NAME}` is no variable.
    pub fn set(self, key: &str, value: impl Into<Value>) -> Self {
        let value = key.rsplit('.').fold(value.into(), |inner, level| json!({ level: inner }));
        self.values(key, &value)
    }

    /// The origin of the messages that start here. It is the host name if not given.
    pub fn node(self, name: &str) -> Self {
        self.set("node", name)
    }

    /// Adds a listener, or a source of the program's own. `keys` is a URL, or an object that has `url`.
    pub fn listener(self, name: &str, keys: impl Into<Value>) -> Self {
        self.entry("listeners", name, keys.into())
    }

    /// Adds a source that goes and reads its devices. `keys` is an object that has `url`.
    pub fn source(self, name: &str, keys: impl Into<Value>) -> Self {
        self.entry("sources", name, keys.into())
    }

    /// Adds an uplink. `keys` is a URL, or an object that has `url` or `paths`.
    pub fn uplink(self, name: &str, keys: impl Into<Value>) -> Self {
        self.entry("uplinks", name, keys.into())
    }

    /// Adds a route, such as `json!({ "match": "track/#", "to": "cloud" })`.
    pub fn route(self, keys: impl Into<Value>) -> Self {
        self.set("routes", vec![keys.into()])
    }

    /// Lets a listener's or a source's URL have these schemes, which are in lower case. `S` reads its other keys. A
    /// built-in scheme can be replaced.
    pub fn register_source<S: SourceSettings>(mut self, schemes: &'static [&'static str]) -> Self {
        self.schemes.source::<S>(schemes);
        self.schemes.polled::<S>(schemes);
        self
    }

    /// The same for an uplink's URL.
    pub fn register_uplink<S: UplinkSettings>(mut self, schemes: &'static [&'static str]) -> Self {
        self.schemes.uplink::<S>(schemes);
        self
    }

    /// For a program that is only the gateway, as the `waystation` command is. It raises the process's limit on open
    /// files, and serves the admin page on `127.0.0.1:8780` if `admin.listen` is not set.
    pub fn standalone(mut self) -> Self {
        self.inputs.is_standalone = true;
        self
    }

    /// Checks the configuration, recovers the store, and then opens the ports.
    pub async fn start(self) -> Result<Gateway, Error> {
        let schemes = Arc::new(self.schemes);
        Gateway::start(Box::new(move |overlay| self.inputs.load(&schemes, overlay))).await
    }

    fn entry(self, section: &str, name: &str, keys: Value) -> Self {
        let keys = if keys.is_string() { json!({ "url": keys }) } else { keys };
        self.values(&format!("{section}.{name}"), &json!({ section: { name: keys } }))
    }

    /// JSON is YAML, so values get the same checks and error messages as a file.
    fn values(self, key: &str, values: &Value) -> Self {
        self.named_yaml(&format!("the value of {key}"), &format!("{values:#}").replace("${", "$${"))
    }
}

impl Inputs {
    fn load(&self, schemes: &Arc<Schemes>, overlay: &Overlay) -> anyhow::Result<Config> {
        let mut files = match &self.file {
            Some(path) => Files::read(Some(path))?,
            None => Files::new(
                "the configuration",
                "",
                &std::path::absolute(self.folder.as_deref().unwrap_or(".".as_ref()))?,
            ),
        };
        self.texts.iter().for_each(|(name, text)| files.push(name, text));
        let mut config = files.with_schemes(Arc::clone(schemes)).load_under(overlay)?;
        config.core.tries_default_admin = self.is_standalone;
        if self.is_standalone {
            file_limit::raise_and_fit(&mut config.core.limits);
        }
        Ok(config)
    }
}
