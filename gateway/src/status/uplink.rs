//! A running uplink: its paths and their health.

use std::sync::Arc;

use futures_util::{FutureExt, future::BoxFuture};
use tokio_util::sync::CancellationToken;
use waystation_adapters::{
    api::uplink::{Health, State, UplinkContext},
    engine::{broker::Broker, contacts::ContactLog},
};
use waystation_store::Priority;

use crate::{
    config::{Carrier, PathConfig, UplinkConfig},
    forwarder::{Forwarder, PathSelector},
    status::PathStatus,
};

#[derive(Clone)]
pub struct RunningUplink {
    pub context: UplinkContext,
    pub contact_log: Option<Arc<ContactLog>>,
    paths: Vec<Path>,
    selector: Arc<PathSelector>,
}

#[derive(Clone)]
struct Path {
    name: Option<String>,
    url: String,
    least: Priority,
    health: Arc<Health>,
    is_handover: bool,
}

impl RunningUplink {
    /// Returns the uplink and a future for each path, which runs until `stop` is cancelled.
    pub fn start(
        broker: &Arc<Broker>,
        config: UplinkConfig,
        stop: &CancellationToken,
    ) -> (Self, Vec<BoxFuture<'static, ()>>) {
        let selector = PathSelector::new(&broker.store, &config);
        let UplinkConfig { name: uplink, paths, .. } = config;
        let context = UplinkContext::new(broker, &uplink, Health::new(&uplink));
        let (mut running, mut work) = (Self { context, contact_log: None, paths: Vec::new(), selector }, Vec::new());
        for (place, PathConfig { name, url, carrier, timing, rates, least }) in paths.into_iter().enumerate() {
            let named = |name: &String| running.context.for_path(name, Health::new(&format!("{uplink}/{name}")));
            let context = name.as_ref().map_or_else(|| running.context.clone(), named);
            tracing::info!(uplink, path = name, url, queued = context.backlog(), "forwarding");
            let is_handover = matches!(carrier, Carrier::Handover(_));
            running.paths.push(Path { name, url, least, health: Arc::clone(&context.health), is_handover });
            let selector = Arc::clone(&running.selector);
            work.push(match carrier {
                Carrier::Forwarder(carrier) => {
                    Forwarder::new(carrier, context, (selector, place), timing, rates).run(stop.clone()).boxed()
                }
                Carrier::Handover(handover) => {
                    let contact_log = Arc::clone(running.contact_log.insert(ContactLog::open(&broker.store, &uplink)));
                    let choose = Box::new(move |state| selector.tell_of_handover(place, state));
                    handover.run(context, contact_log, choose, stop.clone())
                }
            });
        }
        (running, work)
    }

    /// The URL of the path in use, or else of the first path.
    pub fn url(&self) -> String {
        self.in_use().map(|(path, _)| path).or(self.paths.first()).map(|path| path.url.clone()).unwrap_or_default()
    }

    /// The best state among its paths, and the causes if none is online.
    pub fn health(&self) -> (State, Option<String>) {
        let healths: Vec<(State, Option<String>)> = self.paths.iter().map(|path| path.health.get()).collect();
        let state =
            [State::Online, State::Blocked].into_iter().find(|state| healths.iter().any(|(found, _)| found == state));
        let causes = self.paths.iter().zip(healths).filter_map(|(path, (_, cause))| match &path.name {
            Some(name) => Some(format!("path {name}: {}", cause?)),
            None => cause,
        });
        let causes = causes.reduce(|all, cause| format!("{all}; {cause}")).filter(|_| state != Some(State::Online));
        (state.unwrap_or(State::Offline), causes)
    }

    /// The name of the path in use and the reason for it, if the uplink has `paths`.
    pub fn path(&self) -> Option<(String, String)> {
        self.in_use().and_then(|(path, reason)| Some((path.name.clone()?, reason)))
    }

    fn in_use(&self) -> Option<(&Path, String)> {
        let (place, reason) = self.selector.choice().in_use.clone()?;
        Some((self.paths.get(place)?, reason))
    }

    pub fn paths(&self) -> Vec<PathStatus> {
        let describe = |(place, path): (usize, &Path)| {
            let (measure, (state, last_error)) = (self.selector.choice().paths[place].measure, path.health.get());
            Some(PathStatus {
                name: path.name.clone()?,
                url: path.url.clone(),
                state,
                last_error,
                min_priority: path.least.name().into(),
                delivered: (!path.is_handover).then(|| path.health.delivered()),
                confirm_ms: measure.map(|measure| (measure.confirm_time.as_secs_f64() * 1e4).round() / 10.0),
                bytes_per_s: measure.map(|measure| measure.bytes_per_s as u64),
            })
        };
        self.paths.iter().enumerate().filter_map(describe).collect()
    }
}
