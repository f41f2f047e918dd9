//! The status in Prometheus's text format. Names of listeners and uplinks hold nothing that needs escaping.

use std::fmt::Write;

use waystation_adapters::uplink::State;

use crate::status::{Status, UplinkStatus};

pub fn render(status: &Status) -> String {
    let mut out = String::new();
    let mut family = |name: &str, help: &str, samples: Vec<(String, u64)>| {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let _ = writeln!(out, "# HELP waystation_{name} {help}\n# TYPE waystation_{name} {kind}");
        for (labels, value) in samples {
            let _ = writeln!(out, "waystation_{name}{labels} {value}");
        }
    };
    let one = |value: u64| vec![(String::new(), value)];
    family("store_used_bytes", "What the journal takes.", one(status.store.used_bytes));
    family("store_max_bytes", "The most that it may take.", one(status.store.max_bytes));
    family("unrouted_total", "Messages that nothing wanted.", one(status.unrouted));
    family("duplicates_total", "Relayed messages dropped because their id was seen.", one(status.broker.duplicates));
    family(
        "subscriber_dropped_total",
        "Messages that a subscriber was too far behind for.",
        one(status.broker.dropped),
    );

    let listeners = || status.listeners.iter().map(|(name, listener)| (format!("listener=\"{name}\""), listener));
    family(
        "clients",
        "Connected clients.",
        listeners().map(|(label, l)| (format!("{{{label}}}"), l.clients)).collect(),
    );
    family(
        "accepted_total",
        "Messages taken in.",
        listeners().map(|(label, l)| (format!("{{{label}}}"), l.accepted)).collect(),
    );
    let refused = listeners().flat_map(|(label, listener)| {
        listener
            .refused_by_reason
            .iter()
            .map(move |(reason, count)| (format!("{{{label},reason=\"{reason}\"}}"), *count))
    });
    family("refused_total", "Messages turned away.", refused.collect());

    let uplinks = |value: fn(&UplinkStatus) -> u64| {
        status.uplinks.iter().map(|(name, up)| (format!("{{uplink=\"{name}\"}}"), value(up))).collect()
    };
    family("uplink_online", "1 while the uplink works.", uplinks(|up| (up.state == State::Online).into()));
    family("queued", "Messages held for the uplink.", uplinks(|up| up.queued));
    family("oldest_age_seconds", "The age of the oldest of them.", uplinks(|up| up.oldest_age_s.unwrap_or(0)));
    family("dead", "Dead letters held.", uplinks(|up| up.dead));
    family("delivered_total", "Messages that the far end confirmed.", uplinks(|up| up.delivered));
    let removed = status.uplinks.iter().flat_map(|(name, uplink)| {
        uplink.removed().map(|(reason, count)| (format!("{{uplink=\"{name}\",reason=\"{reason}\"}}"), count))
    });
    family("removed_total", "Messages that left the queue unconfirmed.", removed.collect());
    out
}
