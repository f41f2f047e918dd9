//! The fleet's tasks: its timers and reports, and its requests over HTTP.

use std::{sync::Arc, time::Duration};

use futures_util::{FutureExt, future::BoxFuture};
use tokio::{
    task::spawn_blocking,
    time::{sleep, timeout},
};
use waystation_adapters::api::{fleet::FleetExchange, uplink::FleetLine};
use waystation_store::{Priority, QueueKind};

use crate::{
    config::{Carrier, Connect, Timing, UplinkConfig},
    fleet::{Exchange, Fleet, Kind, hub::bundles},
    forwarder::Budget,
    status::{Registry, Trend},
};

const TICK: Duration = Duration::from_secs(1);
const BUSY_TICK: Duration = Duration::from_millis(20);
const BUNDLE_TICK: Duration = Duration::from_millis(100);
/// A hub holds a request for 50 s while it has no orders.
const PATIENCE: Duration = Duration::from_secs(100);
const MAX_BACKOFF: Duration = Duration::from_secs(30);
/// What an exchange may cost of a budget, with a TLS handshake.
const EXCHANGE_BYTES: u64 = 8 << 10;

/// A connection to the hub, beside one path of `via`.
pub struct Line {
    line: Box<dyn FleetLine>,
    place: usize,
    kind: Kind,
    timing: Timing,
}

/// A path that counts its bytes, or connects on demand, does not wait for orders. It gets them with each report.
pub fn lines_of(uplink: &UplinkConfig) -> Vec<Line> {
    let mut lines = Vec::new();
    for (place, path) in uplink.paths.iter().enumerate() {
        let Carrier::Forwarder(carrier) = &path.carrier else { continue };
        let is_metered = path.connect == Connect::OnDemand || path.budget.or(uplink.budget).is_some();
        let kinds = [Kind::Direct].into_iter().chain((!is_metered).then_some(Kind::Listening));
        lines.extend(
            kinds.filter_map(|kind| Some(Line { line: carrier.fleet_line()?, place, kind, timing: path.timing })),
        );
    }
    lines
}

pub fn tasks(registry: &Arc<Registry>, fleet: &Arc<Fleet>, lines: Vec<Line>) -> Vec<BoxFuture<'static, ()>> {
    let via = fleet.via().and_then(|via| registry.uplinks.read().get(&via).cloned());
    let talking = lines.into_iter().filter_map(|line| {
        let (traffic, budgets) = via.as_ref()?.metering(line.place)?;
        Some(traffic.scope(line.run(Arc::clone(fleet), budgets)).boxed())
    });
    talking.chain([keep_time(Arc::clone(registry), Arc::clone(fleet)).boxed()]).collect()
}

async fn keep_time(registry: Arc<Registry>, fleet: Arc<Fleet>) {
    let (mut trend, bundles) = (Trend::default(), registry.broker.store.queue(QueueKind::Uplink, bundles::QUEUE));
    loop {
        let is_busy = fleet.tick();
        if let Some((moment, via)) = fleet.report_due().zip(fleet.via()) {
            let _ = registry.broker.store.apply(Vec::new()).await;
            let (registry, fleet) = (Arc::clone(&registry), Arc::clone(&fleet));
            let report = move || {
                let mut condition = registry.status().condition(&via, fleet.is_train(), &mut trend);
                condition.takes_releases = fleet.takes_releases();
                let own = (registry.broker.node.wall_clock)();
                condition.clock_error_s = registry.broker.true_time().map(|time| own.saturating_sub(time) / 1000);
                if let Err(error) = fleet.report(moment, condition) {
                    tracing::warn!("fleet: no report is made, since the queue cannot be read: {error}");
                }
                trend
            };
            trend = spawn_blocking(report).await.unwrap_or_default();
        }
        let has_bundles = async {
            sleep(BUNDLE_TICK).await;
            bundles.ready().await;
        };
        tokio::select! {
            () = sleep(if is_busy { BUSY_TICK } else { TICK }) => {}
            () = fleet.tick_soon.notified() => {}
            () = has_bundles => {}
        }
    }
}

impl Line {
    async fn run(mut self, fleet: Arc<Fleet>, budgets: Vec<Arc<Budget>>) {
        let (mut exchange, mut backoff) = (Exchange::new(Arc::clone(&fleet), self.kind), self.timing.min_backoff);
        let patience = if self.kind == Kind::Listening { PATIENCE } else { self.timing.timeout };
        loop {
            let changed = fleet.changed.notified();
            let has_room = budgets.iter().all(|budget| budget.room(Priority::High) >= EXCHANGE_BYTES);
            let Some(request) = has_room.then(|| exchange.request(self.kind == Kind::Listening)).flatten() else {
                let _ = timeout(TICK, changed).await;
                continue;
            };
            let answer = timeout(patience, self.line.ask(request)).await.unwrap_or(Err("it does not answer".into()));
            let error = answer.and_then(|answer| exchange.answered(&answer)).err();
            if self.kind == Kind::Direct {
                fleet.note_link(error.clone());
            }
            if error.is_some() {
                sleep(backoff).await;
                // A hub that has come back may have lost the last report with its store.
                exchange = Exchange::new(Arc::clone(&fleet), self.kind);
            }
            backoff =
                error.map_or(self.timing.min_backoff, |_| (backoff * 2).min(self.timing.max_backoff).min(MAX_BACKOFF));
        }
    }
}
