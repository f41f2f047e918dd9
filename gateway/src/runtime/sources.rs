//! Starts and stops the sources that go and read their devices.

use std::sync::Arc;

use tokio_util::sync::CancellationToken;
use waystation_adapters::{api::Ingress, common::text::describe};

use super::{Runtime, Task, stop_all};
use crate::{config::SourceConfig, status::SourceEntry};

impl Runtime {
    pub(super) fn start_source(&mut self, config: SourceConfig) -> anyhow::Result<()> {
        let SourceConfig { name, url, source, identity } = config;
        let ingress = Ingress::of_source(Arc::clone(&self.registry.broker), &name);
        let stop = CancellationToken::new();
        let running = source.start(ingress.clone(), stop.clone());
        let running =
            running.map_err(|error| anyhow::anyhow!("source {name:?}: cannot start: {}", describe(&error)))?;
        tracing::info!(source = name, url, "reading");
        self.registry.sources.write().insert(name.clone(), SourceEntry { url, ingress });
        self.sources.insert(name, (Task::spawn(stop, &self.failed, running.work), identity));
        Ok(())
    }

    /// Leaves unchanged sources running. The others stop first, since a new one may need the same port. Returns why
    /// any could not start.
    pub(super) async fn reload_sources(&mut self, configs: Vec<SourceConfig>) -> Vec<String> {
        let mut old = std::mem::take(&mut self.sources);
        let is_kept =
            |config: &SourceConfig| old.get(&config.name).is_some_and(|(_, identity)| *identity == config.identity);
        let (kept, fresh): (Vec<_>, Vec<_>) = configs.into_iter().partition(is_kept);
        self.sources.extend(kept.iter().filter_map(|config| old.remove_entry(&config.name)));
        self.registry.sources.write().retain(|name, _| !old.contains_key(name));
        stop_all(old.into_values().map(|(task, _)| task).collect()).await;
        fresh.into_iter().filter_map(|config| self.start_source(config).err()).map(|error| error.to_string()).collect()
    }
}
