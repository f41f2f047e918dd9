//! The status in Prometheus's text format. `deploy/alerts.yaml` and `deploy/grafana.json` use these names.

use std::fmt::Write;

use waystation_adapters::{
    api::{polling::SourceState, uplink::State},
    common::envelope::parse_time,
    engine::routes::RouteStatus,
};

use crate::fleet::{
    hub::{FleetView, NodeView},
    report::NodeState,
};
use crate::status::{ListenerStatus, PathStatus, SourceStatus, Status, UplinkStatus};

#[derive(Default)]
struct Metrics(String);

impl Metrics {
    /// A name that ends in `_total` is a counter.
    fn family<'a, const N: usize>(
        &mut self,
        name: &str,
        help: &str,
        labels: [&str; N],
        samples: impl IntoIterator<Item = ([&'a str; N], f64)>,
    ) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let _ = writeln!(self.0, "# HELP waystation_{name} {help}\n# TYPE waystation_{name} {kind}");
        for (values, sample) in samples {
            let pairs: Vec<String> = labels.iter().zip(values).map(|(label, value)| pair(label, value)).collect();
            let labels = if N == 0 { String::new() } else { format!("{{{}}}", pairs.join(",")) };
            let _ = writeln!(self.0, "waystation_{name}{labels} {sample}");
        }
    }

    fn one(&mut self, name: &str, help: &str, value: u64) {
        self.family(name, help, [], [([], value as f64)]);
    }
}

fn pair(label: &str, value: &str) -> String {
    format!("{label}=\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n"))
}

pub fn render(status: &Status) -> String {
    let mut out = Metrics::default();
    out.family("build_info", "Always 1.", ["node", "version"], [([&*status.node, &status.version], 1.0)]);
    out.one("uptime_seconds", "Since the gateway started.", status.uptime_s);
    out.one("store_used_bytes", "What the journal takes.", status.store.used_bytes);
    out.one("store_max_bytes", "The most that it may take.", status.store.max_bytes);
    out.one("store_refusing", "1 while the store takes no messages.", status.store.refusing.is_some().into());
    out.one("unrouted_total", "Messages that nothing wanted.", status.unrouted);
    out.one("duplicates_total", "Relayed messages dropped because their id was seen.", status.broker.duplicates);
    out.one("subscriber_dropped_total", "Messages that a subscriber was too far behind for.", status.broker.dropped);
    out.one("devices", "Devices that have been seen.", status.devices.known);
    out.one("devices_silent", "Those with no message for three of their usual intervals.", status.devices.silent);
    out.one("devices_offline", "Those that are offline and not silent.", status.devices.offline);
    let exits = status
        .store
        .exits
        .iter()
        .flat_map(|(group, exits)| exits.iter().map(move |(exit, count)| ([&**group, exit], *count as f64)));
    out.family("exits_total", "Messages that have left any queue, by each way.", ["queues", "reason"], exits);
    listeners(&mut out, status);
    sources(&mut out, status);
    uplinks(&mut out, status);
    paths(&mut out, status);
    routes(&mut out, status);
    if let Some(fleet) = &status.fleet {
        out.one("fleet_refused_total", "Malformed and oversized reports.", fleet.refused);
        out.one("fleet_carried_reports", "Other nodes' reports and outcomes that wait here.", fleet.carried_reports);
    }
    out.0
}

pub fn of_fleet(fleet: &FleetView) -> String {
    let (mut out, all) = (Metrics::default(), || fleet.nodes.iter().map(|(name, node)| (name.as_str(), node)));
    let about = all().map(|(name, node)| ([name, &node.condition.role, &node.condition.version], 1.0));
    out.family("fleet_info", "Always 1.", ["node", "role", "version"], about);
    let states = all()
        .flat_map(|(name, node)| NodeState::ALL.map(|state| ([name, state.name()], f64::from(state == node.state))));
    out.family("fleet_state", "1 for the state that the node is in.", ["node", "state"], states);
    let lost = all().flat_map(|(name, node)| node.lost.iter().map(move |(way, count)| ([name, way], *count as f64)));
    out.family("fleet_lost", "Its messages that will not come.", ["node", "reason"], lost);
    let mut each = |name, help, value: fn(&NodeView) -> Option<f64>| {
        out.family(name, help, ["node"], all().filter_map(|(name, node)| Some(([name], value(node)?))));
    };
    each("fleet_heard_seconds", "When its latest report came.", |node| Some(parse_time(&node.heard_at)? as f64 / 1e3));
    each("fleet_complete_until_seconds", "All that it queued before this has arrived, or is lost.", |node| {
        Some(parse_time(node.complete_until.as_ref()?)? as f64 / 1e3)
    });
    each("fleet_missing", "Its messages that are on their way.", |node| Some(node.missing as f64));
    each("fleet_queued", "Messages that it holds for the hub.", |node| Some(node.condition.queued as f64));
    each("fleet_dead", "Its dead letters.", |node| Some(node.condition.dead as f64));
    each("fleet_store_used_bytes", "What its journal takes.", |node| Some(node.condition.used_bytes as f64));
    each("fleet_store_max_bytes", "The most that it may take.", |node| Some(node.condition.max_bytes as f64));
    each("fleet_full_in_seconds", "Until its store is full.", |node| Some(node.condition.full_in_s? as f64));
    each("fleet_clock_error_seconds", "How far its clock is ahead.", |node| Some(node.condition.clock_error_s? as f64));
    each("fleet_alarms", "Its raised alarms.", |node| Some(node.condition.alarms as f64));
    each("fleet_silent_devices", "Its devices that have stopped publishing.", |node| {
        Some(node.condition.silent_devices as f64)
    });
    each("fleet_restarts_total", "How often it has been restarted.", |node| Some(node.restarts as f64));
    out.0
}

fn listeners(out: &mut Metrics, status: &Status) {
    let all = || status.listeners.iter().map(|(name, listener)| (name.as_str(), listener));
    let mut each = |name, help, value: fn(&ListenerStatus) -> Option<u64>| {
        out.family(name, help, ["listener"], all().filter_map(|(name, own)| Some(([name], value(own)? as f64))));
    };
    each("clients", "Connected clients.", |listener| Some(listener.clients));
    each("accepted_total", "Messages taken in.", |listener| Some(listener.accepted));
    each("listener_dead", "Other gateways' messages that nothing else keeps.", |listener| Some(listener.dead));
    each("commands_waiting", "Commands that a train holds for stations.", |listener| {
        Some(listener.handover.as_ref()?.commands.values().map(|station| station.waiting).sum())
    });
    let refused = all().flat_map(|(name, listener)| {
        listener.refused_by_reason.iter().map(move |(reason, count)| ([name, reason], *count as f64))
    });
    out.family("refused_total", "Messages turned away.", ["listener", "reason"], refused);
    let removed = all().flat_map(|(name, listener)| {
        listener.dead_removed.iter().map(move |(reason, count)| ([name, reason], *count as f64))
    });
    out.family(
        "listener_dead_removed_total",
        "Its dead letters that have left unsent.",
        ["listener", "reason"],
        removed,
    );
}

fn sources(out: &mut Metrics, status: &Status) {
    let mut each = |name, help, value: fn(&SourceStatus) -> u64| {
        out.family(name, help, ["source"], status.sources.iter().map(|(name, own)| ([&**name], value(own) as f64)));
    };
    each("source_online", "1 while all of the source works.", |source| (source.state == SourceState::Online).into());
    each("source_accepted_total", "Messages that the source has taken in.", |source| source.accepted);
    each("source_errors_total", "Its failed readings and commands.", |source| source.errors);
    each("source_missed_total", "Readings that could not be made or stored.", |source| source.missed);
}

fn uplinks(out: &mut Metrics, status: &Status) {
    let all = || status.uplinks.iter().map(|(name, uplink)| (name.as_str(), uplink));
    let mut each = |name, help, value: fn(&UplinkStatus) -> Option<u64>| {
        out.family(name, help, ["uplink"], all().filter_map(|(name, own)| Some(([name], value(own)? as f64))));
    };
    each("uplink_online", "1 while the uplink works.", |uplink| Some((uplink.state == State::Online).into()));
    each("queued", "Messages held for the uplink.", |uplink| Some(uplink.queued));
    each("oldest_age_seconds", "The age of the oldest of them.", |uplink| uplink.oldest_age_s.or(Some(0)));
    each("in_custody", "Those of them that a train has too.", |uplink| {
        Some(uplink.handover.as_ref()?.custody.values().map(|train| train.messages).sum())
    });
    each("custody_overdue", "Those in custody with no receipt within resend_after.", |uplink| {
        Some(uplink.handover.as_ref()?.custody.values().map(|train| train.overdue).sum())
    });
    each("resent_total", "Messages taken out of a train's custody and queued again, over all starts.", |uplink| {
        Some(uplink.handover.as_ref()?.resent)
    });
    each("dead", "Dead letters held.", |uplink| Some(uplink.dead));
    each("delivered_total", "Messages that the far end confirmed.", |uplink| Some(uplink.delivered));
    each("unheard_total", "Those that an MQTT broker had no subscriber for.", |uplink| Some(uplink.unheard));
    each("commands_accepted_total", "Commands that came down the uplink.", |uplink| Some(uplink.commands.accepted));
    each("commands_dead", "Commands held as dead letters.", |uplink| Some(uplink.commands.dead));
    each("sent_bytes_total", "Bytes sent on the wire, over all starts.", |uplink| Some(uplink.sent_bytes));
    each("received_bytes_total", "Bytes received on it.", |uplink| Some(uplink.received_bytes));
    each("budget_bytes", "The uplink's budget for a period.", |uplink| Some(uplink.budget.as_ref()?.bytes));
    each("budget_used_bytes", "What is used of it.", |uplink| Some(uplink.budget.as_ref()?.used));
    each("set_aside", "Queued messages that the far end refuses.", |uplink| {
        Some(uplink.refused.iter().map(|refused| refused.messages).sum())
    });
    let removed =
        all().flat_map(|(name, uplink)| uplink.removed().map(|(reason, count)| ([name, reason], count as f64)));
    out.family("removed_total", "Messages that left the queue unconfirmed.", ["uplink", "reason"], removed);
}

fn paths(out: &mut Metrics, status: &Status) {
    let mut each = |name, help, value: fn(&UplinkStatus, &PathStatus) -> Option<f64>| {
        let samples = status.uplinks.iter().flat_map(|(name, uplink)| {
            uplink.paths.iter().filter_map(move |path| Some(([name.as_str(), &path.name], value(uplink, path)?)))
        });
        out.family(name, help, ["uplink", "path"], samples);
    };
    each("path_online", "1 while the path works.", |_, path| Some((path.state == State::Online).into()));
    each("path_in_use", "1 for the path that the uplink has chosen.", |uplink, path| {
        Some((uplink.path.as_ref() == Some(&path.name)).into())
    });
    each("path_delivered_total", "Messages confirmed over the path.", |_, path| Some(path.delivered? as f64));
    each("path_sent_bytes_total", "Bytes sent over the path.", |_, path| Some(path.sent_bytes as f64));
    each("path_received_bytes_total", "Bytes received over it.", |_, path| Some(path.received_bytes as f64));
    each("path_budget_bytes", "The path's budget for a period.", |_, path| Some(path.budget.as_ref()?.bytes as f64));
    each("path_budget_used_bytes", "What is used of it.", |_, path| Some(path.budget.as_ref()?.used as f64));
    each("path_confirm_seconds", "How long a confirmation last took on it.", |_, path| Some(path.confirm_ms? / 1e3));
}

fn routes(out: &mut Metrics, status: &Status) {
    let mut each = |name, help, value: fn(&RouteStatus) -> u64| {
        out.family(name, help, ["route"], status.routes.iter().map(|route| ([&*route.name], value(route) as f64)));
    };
    each("route_matched_total", "Messages that the route matched.", |route| route.matched);
    each("route_errors_total", "Messages that it could not evaluate.", |route| route.errors);
    each("route_dead", "Messages that it could not reshape, held as dead letters.", |route| route.dead);
    let raised = |name: &String| status.alarms_raised.get(name).copied().unwrap_or(0) as f64;
    let counts = status.routes.iter().map(|route| ([&*route.name], raised(&route.name)));
    out.family("alarms_raised", "The route's raised alarms.", ["route"], counts);
    let since = status.alarms.iter().filter_map(|raised| {
        Some(([&*raised.alarm, &raised.origin, &raised.topic], parse_time(&raised.since)? as f64 / 1e3))
    });
    out.family("alarm_since_seconds", "When each of the oldest 100 was raised.", ["route", "origin", "topic"], since);
    let values = status
        .alarms
        .iter()
        .filter_map(|raised| Some(([&*raised.alarm, &raised.origin, &raised.topic], raised.value?)));
    out.family("alarm_value", "Its latest value.", ["route", "origin", "topic"], values);
}
