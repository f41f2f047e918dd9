//! A running gateway: the store, the broker, and a task for each listener, source and uplink.

pub mod file_limit;
mod fleet;
pub mod releases;
mod sources;
mod sys_topics;

use std::{collections::BTreeMap, net::SocketAddr, sync::Arc, time::Duration};

use anyhow::Context;
use futures_util::FutureExt;
use parking_lot::RwLock;
use tokio::{
    sync::mpsc,
    task::{JoinHandle, spawn_blocking},
};
use tokio_util::sync::CancellationToken;
use waystation_adapters::{
    api::{Ingress, Running},
    common::text::describe,
    engine::broker::{Broker, Node},
};
use waystation_store::{Options, Owner, QueueKind, Store};

use crate::{
    admin,
    config::{Config, Core, FleetConfig, Identity, ListenerConfig, SourceConfig, UplinkConfig},
    fleet::Fleet,
    status::{ListenerEntry, Registry, ReloadRequest, RunningUplink},
};

/// How long listeners and uplinks get to finish, which leaves the store time to close within five seconds.
const STOP_TIME: Duration = Duration::from_millis(3500);
const TICK: Duration = Duration::from_millis(200);

pub struct Runtime {
    core: Core,
    pub registry: Arc<Registry>,
    pub admin: Option<admin::Admin>,
    /// Reload requests from the admin API, for the caller that can re-read the configuration files.
    pub reloads: Option<mpsc::Receiver<ReloadRequest>>,
    listeners: BTreeMap<String, (Task, Identity, Option<SocketAddr>)>,
    sources: BTreeMap<String, (Task, Identity)>,
    uplinks: Vec<Task>,
    services: Vec<Task>,
    /// Cancelled if a task ends that should not have.
    pub failed: CancellationToken,
}

/// A listener that has bound its port but is not serving yet.
struct Opened {
    name: String,
    url: String,
    identity: Identity,
    ingress: Ingress,
    stop: CancellationToken,
    running: Running,
}

struct Task {
    stop: CancellationToken,
    handle: JoinHandle<()>,
}

impl Task {
    fn spawn(
        stop: CancellationToken,
        failed: &CancellationToken,
        work: impl Future<Output = ()> + Send + 'static,
    ) -> Self {
        let guard = FailureGuard { stop: stop.clone(), failed: failed.clone() };
        Self { stop, handle: tokio::spawn(work.map(move |()| drop(guard))) }
    }
}

/// A drop guard that cancels `failed` if its task ends or panics without being told to stop. A gateway that has lost a
/// task should be restarted, not keep running without it.
struct FailureGuard {
    stop: CancellationToken,
    failed: CancellationToken,
}

impl Drop for FailureGuard {
    fn drop(&mut self) {
        if !self.stop.is_cancelled() {
            self.failed.cancel();
        }
    }
}

/// Each listener's name, and whether it takes handovers.
fn names_of(listeners: &[ListenerConfig]) -> BTreeMap<String, bool> {
    listeners.iter().map(|config| (config.name.clone(), config.is_handover())).collect()
}

async fn stop_all(tasks: Vec<Task>) {
    let deadline = tokio::time::Instant::now() + STOP_TIME;
    tasks.iter().for_each(|task| task.stop.cancel());
    for mut task in tasks {
        if tokio::time::timeout_at(deadline, &mut task.handle).await.is_err() {
            task.handle.abort();
        }
    }
}

impl Runtime {
    /// Recovers the store, and only then opens the ports.
    pub async fn start(config: Config) -> anyhow::Result<Self> {
        let Config { core, listeners, sources, uplinks, mut routes, fleet, warnings, .. } = config;
        warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        let settings = core.clone();
        let opened = spawn_blocking(move || {
            let store = Store::open(&settings.store_path, Options::new(settings.max_size, settings.when_full))?;
            routes.resume(&store, None);
            let routes = Arc::new(routes);
            let broker = Broker::open(Node::new(&settings.node), store, settings.limits, routes.clone());
            anyhow::Ok((broker.context("cannot read the store")?, routes))
        });
        let ((broker, routes), (ask_reload, reloads)) = (opened.await??, mpsc::channel(1));
        routes.sweep(&broker.store, &core.node).await;
        let registry = Arc::new(Registry {
            broker,
            routes: RwLock::new(routes),
            listeners: RwLock::default(),
            sources: RwLock::default(),
            uplinks: RwLock::default(),
            fleet: RwLock::default(),
            ask_reload,
        });
        let mut gateway = Self {
            core,
            registry,
            admin: None,
            reloads: Some(reloads),
            listeners: BTreeMap::new(),
            sources: BTreeMap::new(),
            uplinks: Vec::new(),
            services: Vec::new(),
            failed: CancellationToken::new(),
        };
        if let Err(error) = gateway.open(listeners, sources, uplinks, fleet) {
            gateway.stop().await;
            return Err(error);
        }
        Ok(gateway)
    }

    fn open(
        &mut self,
        listeners: Vec<ListenerConfig>,
        sources: Vec<SourceConfig>,
        uplinks: Vec<UplinkConfig>,
        fleet: Option<FleetConfig>,
    ) -> anyhow::Result<()> {
        self.note_listeners(&names_of(&listeners));
        self.start_uplinks(uplinks, fleet);
        listeners.into_iter().try_for_each(|listener| self.bind(listener).map(|opened| self.serve(opened)))?;
        sources.into_iter().try_for_each(|source| self.start_source(source))?;

        let (stop, registry) = (CancellationToken::new(), Arc::clone(&self.registry));
        if let Some((admin, serve)) = admin::bind(&self.core, Arc::clone(&registry), stop.clone())? {
            self.admin = Some(admin);
            self.services.push(Task::spawn(stop.clone(), &self.failed, serve));
        }
        let ticking = stop.clone().run_until_cancelled_owned(async move {
            let mut sys = sys_topics::Publisher::default();
            loop {
                registry.broker.tick();
                registry.tick_uplinks(false);
                sys.publish(&registry);
                // Wake on the whole second, as the page's history sampler does, so an idle gateway wakes once for both.
                let rest = Duration::from_secs(1) - Duration::new(0, registry.broker.store.uptime().subsec_nanos());
                tokio::time::sleep(if registry.broker.has_deadlines() { rest.min(TICK) } else { rest }).await;
            }
        });
        self.services.push(Task::spawn(stop, &self.failed, async { _ = ticking.await }));
        Ok(())
    }

    /// Tells the command queues which handover listeners exist, and warns of dead letters whose listener is not
    /// configured.
    fn note_listeners(&self, listeners: &BTreeMap<String, bool>) {
        let broker = &self.registry.broker;
        let trains: Vec<&str> =
            listeners.iter().filter(|(_, is_handover)| **is_handover).map(|(name, _)| &**name).collect();
        broker.command_queues().set_listeners(&trains);
        for queue in broker.store.queues().iter().filter(|queue| queue.kind() == QueueKind::Dead) {
            if let Owner::Listener(name) = queue.parsed_owner()
                && !listeners.contains_key(name)
            {
                tracing::warn!(
                    "listener {name:?} is not configured and has dead letters; see `waystation dead list listener:{name}`"
                );
            }
        }
    }

    fn bind(&self, config: ListenerConfig) -> anyhow::Result<Opened> {
        let ListenerConfig { name, scheme, listener, access, identity } = config;
        let (ingress, stop) =
            (Ingress::new(Arc::clone(&self.registry.broker), &name, access), CancellationToken::new());
        let running = listener.start(ingress.clone(), stop.clone()).map_err(|error| {
            let advice = match error.kind() {
                std::io::ErrorKind::AddrInUse => {
                    "; stop the program that has the port (Mosquitto, perhaps), or choose another"
                }
                std::io::ErrorKind::AddrNotAvailable => {
                    "; this machine has no such address, and 0.0.0.0 listens on all that it has"
                }
                _ => "",
            };
            let step = listener.address().map_or("start".into(), |address| format!("listen on {address}"));
            anyhow::anyhow!("listener {name:?}: cannot {step}: {}{advice}", describe(&error))
        })?;
        let url = running.address.map_or_else(|| format!("{scheme}:"), |address| format!("{scheme}://{address}"));
        Ok(Opened { url, name, identity, ingress, stop, running })
    }

    fn serve(&mut self, Opened { name, url, identity, ingress, stop, running }: Opened) {
        tracing::info!(listener = name, url, "listening");
        self.registry.listeners.write().insert(
            name.clone(),
            ListenerEntry { url, address: running.address, ingress, contact_log: running.contact_log },
        );
        self.listeners.insert(name, (Task::spawn(stop, &self.failed, running.work), identity, running.address));
    }

    fn open_fleet(&self, settings: Option<FleetConfig>) -> Option<Arc<Fleet>> {
        let (broker, mut fleet) = (&self.registry.broker, self.registry.fleet.write());
        match (&*fleet, settings) {
            (Some(fleet), Some(settings)) => fleet.configure(settings),
            (_, settings) => {
                broker.set_fleet(None);
                broker.set_signing(Default::default());
                *fleet = settings.map(|settings| Fleet::open(broker, settings));
            }
        }
        fleet.clone()
    }

    fn start_uplinks(&mut self, uplinks: Vec<UplinkConfig>, fleet: Option<FleetConfig>) {
        self.registry.broker.set_has_uplinks(!uplinks.is_empty());
        self.registry.broker.set_relies_on_trains(uplinks.iter().any(|uplink| uplink.handovers().next().is_some()));
        let fleet = self.open_fleet(fleet);
        let via = fleet.as_ref().and_then(|fleet| fleet.via());
        let lines =
            uplinks.iter().filter(|uplink| Some(&uplink.name) == via.as_ref()).flat_map(fleet::lines_of).collect();
        let mut entries = BTreeMap::new();
        for config in uplinks {
            let (name, stop) = (config.name.clone(), CancellationToken::new());
            let (running, work) = RunningUplink::start(&self.registry.broker, config, &stop);
            self.uplinks.extend(work.into_iter().map(|work| Task::spawn(stop.clone(), &self.failed, work)));
            entries.insert(name, running);
        }
        for queue in self.registry.broker.store.queues() {
            if let (QueueKind::Uplink, Owner::Uplink(name)) = (queue.kind(), queue.parsed_owner())
                && !entries.contains_key(name)
                && name != crate::fleet::hub::bundles::QUEUE
            {
                tracing::warn!(
                    "uplink {name:?} is not configured and still has a backlog; if it was renamed, run \
                     `waystation queue move {name} NEW-NAME`, and otherwise put it back or run `waystation purge {name}`"
                );
            }
        }
        *self.registry.uplinks.write() = entries;
        for work in fleet.map(|fleet| fleet::tasks(&self.registry, &fleet, lines)).unwrap_or_default() {
            let stop = CancellationToken::new();
            self.uplinks.push(Task::spawn(stop.clone(), &self.failed, stop.run_until_cancelled_owned(work).map(drop)));
        }
    }

    /// Applies a changed configuration and returns its warnings. A listener whose address and protocol keys are
    /// unchanged keeps its clients.
    pub async fn reload(&mut self, config: Config) -> anyhow::Result<Vec<String>> {
        let Config { core, listeners, sources, uplinks, mut routes, fleet, mut warnings, .. } = config;
        if core != self.core {
            warnings.push("changes to node, store, admin and limits take effect at the next start".into());
        }
        let names = names_of(&listeners);
        let is_kept = |config: &ListenerConfig| {
            self.listeners.get(&config.name).is_some_and(|(_, identity, _)| *identity == config.identity)
        };
        let (kept, fresh): (Vec<_>, Vec<_>) = listeners.into_iter().partition(is_kept);
        // New ports are bound first, so that a failure to bind leaves the running configuration unchanged.
        let is_ours = |config: &ListenerConfig| {
            let port = config.listener.address().map(|address| address.port());
            self.listeners.values().any(|(.., address)| address.map(|address| address.port()) == port)
        };
        let (replacing, added): (Vec<_>, Vec<_>) = fresh.into_iter().partition(is_ours);
        for ListenerConfig { name, listener, .. } in &replacing {
            let Some(address) = listener.address() else { continue };
            std::net::UdpSocket::bind((address.ip(), 0)).map_err(|error| {
                anyhow::anyhow!("listener {name:?}: cannot listen on {address}: {}", describe(&error))
            })?;
        }
        let added: Vec<Opened> = added.into_iter().map(|config| self.bind(config)).collect::<Result<_, _>>()?;

        let (broker, earlier) = (&self.registry.broker, Arc::clone(&self.registry.routes.read()));
        routes.resume(&broker.store, Some(&earlier));
        let routes = Arc::new(routes);
        *self.registry.routes.write() = Arc::clone(&routes);
        broker.set_router(routes.clone());
        routes.sweep(&broker.store, &broker.node.name).await;
        self.note_listeners(&names);
        let mut old = std::mem::take(&mut self.listeners);
        for config in kept {
            self.registry.listeners.read().get(&config.name).inspect(|entry| entry.ingress.set_access(config.access));
            self.listeners.extend(old.remove_entry(&config.name));
        }
        self.registry.listeners.write().retain(|name, _| !old.contains_key(name));
        stop_all(old.into_values().map(|(task, ..)| task).chain(self.uplinks.drain(..)).collect()).await;
        self.registry.tick_uplinks(true);
        self.start_uplinks(uplinks, fleet);
        added.into_iter().for_each(|opened| self.serve(opened));
        for config in replacing {
            warnings.extend(self.bind(config).map(|opened| self.serve(opened)).err().map(|error| error.to_string()));
        }
        warnings.extend(self.reload_sources(sources).await);
        warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        tracing::info!("the configuration is reloaded");
        Ok(warnings)
    }

    /// Acknowledges the messages already accepted, waits for the uplinks' outstanding answers, and closes the store.
    pub async fn stop(self) {
        self.registry.broker.begin_stop();
        let listeners = self.listeners.into_values().map(|(task, ..)| task);
        let sources = self.sources.into_values().map(|(task, _)| task);
        stop_all(listeners.chain(sources).chain(self.uplinks).chain(self.services).collect()).await;
        self.registry.tick_uplinks(true);
        let broker = Arc::clone(&self.registry.broker);
        let _ = spawn_blocking(move || broker.close()).await;
    }
}
