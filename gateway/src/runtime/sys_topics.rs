//! `$SYS` topics: Mosquitto's common ones under their own names, and each uplink's state.

use crate::status::Registry;

#[derive(Default)]
pub struct Publisher {
    next_second: u64,
    most_clients: u64,
    uplinks: Vec<String>,
}

impl Publisher {
    /// Publishes the values that have changed, once a second at most.
    pub fn publish(&mut self, registry: &Registry) {
        let broker = &registry.broker;
        let uptime = broker.store.uptime().as_secs();
        if uptime < self.next_second {
            return;
        }
        self.next_second = uptime + 1;
        let stats = broker.stats();
        self.most_clients = self.most_clients.max(stats.connections);
        broker.announce("$SYS/broker/version", concat!("waystation version ", env!("CARGO_PKG_VERSION")));
        broker.announce("$SYS/broker/uptime", &format!("{uptime} seconds"));
        for (topic, count) in [
            ("clients/connected", stats.connections),
            ("clients/disconnected", stats.offline_sessions),
            ("clients/total", stats.connections + stats.offline_sessions),
            ("clients/maximum", self.most_clients),
            ("subscriptions/count", stats.subscriptions),
            ("retained messages/count", stats.retained),
            ("messages/received", stats.received),
            ("messages/sent", stats.sent),
            ("bytes/received", stats.received_bytes),
            ("bytes/sent", stats.sent_bytes),
            ("publish/messages/received", stats.received),
            ("publish/messages/sent", stats.sent),
            ("publish/messages/dropped", stats.dropped),
            ("publish/bytes/received", stats.received_bytes),
            ("publish/bytes/sent", stats.sent_bytes),
            ("store/messages/bytes", broker.store.usage().used_bytes),
        ] {
            broker.announce(&format!("$SYS/broker/{topic}"), &count.to_string());
        }
        let uplinks = registry.uplinks.read().clone();
        let announce =
            |name: &str, key: &str, value: &str| broker.announce(&format!("$SYS/broker/uplinks/{name}/{key}"), value);
        for gone in self.uplinks.iter().filter(|name| !uplinks.contains_key(*name)) {
            ["state", "queued"].into_iter().for_each(|key| announce(gone, key, ""));
        }
        for (name, uplink) in &uplinks {
            announce(name, "state", uplink.health().0.name());
            announce(name, "queued", &uplink.context.backlog().to_string());
        }
        self.uplinks = uplinks.into_keys().collect();
    }
}
