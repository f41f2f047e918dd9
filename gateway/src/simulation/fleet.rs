//! The fleet on a simulated line. The last gateway is the hub, and the others report by their first uplink.
//!
//! The invariant: whatever a gateway queued for that uplink before its `complete_until` has arrived, or has left by a way
//! that is counted as lost.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use waystation_adapters::{
    api::fleet::{Fleet as _, FleetExchange},
    common::envelope::parse_time,
};

use super::{
    line::Line,
    node::{Direct, EPOCH, Machine},
    setup::{Path, UPLINKS},
};
use crate::{
    config::FleetConfig,
    fleet::{Exchange, Kind, report::Condition},
};

/// How many messages a `complete_until` has covered, over all seeds.
pub static COVERED: AtomicU64 = AtomicU64::new(0);

pub fn settings(machine: &Machine) -> FleetConfig {
    FleetConfig {
        via: (!machine.is_hub).then(|| UPLINKS[0].into()),
        report_every: Duration::from_secs(4),
        collect: machine.is_hub,
        silent_after: Duration::from_secs(3600),
        is_train: true,
        gives_away: machine.setup.uplinks[0].iter().any(|path| matches!(path, Path::Handover { on_custody: true, .. })),
        ..FleetConfig::default()
    }
}

impl Line {
    pub fn tick_fleet(&mut self, at: usize) {
        let fleet = Arc::clone(&self.nodes[at].fleet);
        fleet.tick();
        if let Some(moment) = fleet.report_due() {
            self.settle(at);
            fleet.report(moment, Condition::default()).unwrap();
        }
        if let Some(view) = fleet.with_hub(|desk| desk.view()).filter(|_| self.is_hub_on_time) {
            for (name, node) in view.nodes {
                let until = node.complete_until.and_then(|time| parse_time(&time)).map_or(0, |time| time - EPOCH);
                COVERED.fetch_add(self.checker.check_complete(&name, until), Ordering::Relaxed);
            }
        }
    }

    /// One request over a link that is up.
    pub fn exchange(&mut self, at: usize, peer: usize, direct: &mut Direct) {
        let exchange = direct
            .exchange
            .get_or_insert_with(|| Exchange::new(Arc::clone(&self.nodes[at].fleet), Kind::Direct).into());
        if let Some(request) = exchange.request(false) {
            exchange.answered(&self.nodes[peer].fleet.serve(&request).unwrap()).unwrap();
        }
    }
}
