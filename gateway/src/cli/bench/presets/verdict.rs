//! Summarises the results of `protocols`: a ranking, and a recommended protocol for each link.

use serde_json::json;

use crate::cli::bench::{
    clients::Style,
    report::{Plot, Row, Table},
};

const STUDY: &str = "A 2019 study of this grid on ESP8266 boards ranked MQTT and WebSocket first, then CoAP, AMQP, HTTP and \
                     XMPP, with TLS adding 6 to 26% and DTLS 18 to 40%. Its boards paid for encryption in CPU time too.";

fn study_rank(style: Style) -> &'static str {
    match style.protocol {
        "mqtt" | "ws" => "1",
        "coap" => "3",
        "amqp" => "4",
        "http" => "5",
        "xmpp" => "6",
        _ => "not in it",
    }
}

/// The geometric mean of the round trips, in which the slowest cells weigh no more than the others.
fn round_trip(grid: &Table, style: Style, secure: bool, links: &[u32]) -> Option<f64> {
    let wanted =
        |row: &&Row| (row["security"] != "plain") == secure && links.iter().any(|link| row["link"] == link_name(*link));
    let rows = grid.having(json!({ "protocol": style.name })).filter(wanted);
    let logs: Vec<f64> = rows.filter_map(|row| row["mean_ms"].as_f64()).map(f64::ln).collect();
    (!logs.is_empty()).then(|| (logs.iter().sum::<f64>() / logs.len() as f64).exp())
}

fn quickest_first(grid: &Table, secure: bool, links: &[u32]) -> Vec<(Style, f64)> {
    let timed = Style::ALL.into_iter().filter_map(|style| Some((style, round_trip(grid, style, secure, links)?)));
    let mut timed: Vec<(Style, f64)> = timed.collect();
    timed.sort_by(|one, other| one.1.total_cmp(&other.1));
    timed
}

pub fn ranking(grid: &Table, links: &[u32]) -> Table {
    let slow: Vec<u32> = links.iter().copied().filter(|link| *link > 0).collect();
    let (links, which) = if slow.is_empty() { (links, "unlimited link") } else { (&slow[..], "slow links") };
    let method = format!("Geometric means over all runs on the {which}. {STUDY}");
    let mut table = Table::new("protocols-ranking", "Protocols, ranked", method);
    for (rank, (style, plain)) in (1..).zip(quickest_first(grid, false, links)) {
        let secure = round_trip(grid, style, true, links);
        let rows = grid.having(json!({ "protocol": style.name, "security": "plain" }));
        let overheads = rows.filter_map(|row| Some(row["wire_bytes"].as_f64()? - row["payload_bytes"].as_f64()?));
        table.push(json!({
            "protocol": style.name,
            "rank": rank,
            "rank_in_the_study": study_rank(style),
            "plain_ms": plain,
            "encrypted_ms": secure,
            "encryption_adds_%": secure.map(|secure| 100.0 * (secure / plain - 1.0)),
            "least_overhead_bytes": overheads.reduce(f64::min).map(f64::round),
        }));
    }
    table.plots.push(Plot::bars(
        format!("Round trip in ms on the {which}, plain"),
        table.rows.iter(),
        "protocol",
        "plain_ms",
    ));
    table
}

pub fn picks(grid: &Table, links: &[u32]) -> Table {
    let method = "The quickest of those that resend what is not acknowledged, so not QoS 0 or NON. On the unlimited link the \
                  servers' disks decide, and not the protocols.";
    let mut table = Table::new("protocols-pick", "The protocol to pick", method);
    for (&link, secure) in links.iter().flat_map(|link| [(link, false), (link, true)]) {
        let mut reliable = quickest_first(grid, secure, &[link]).into_iter().filter(|(style, _)| style.is_reliable());
        let (Some((best, time)), next) = (reliable.next(), reliable.next()) else { continue };
        table.push(json!({
            "link": link_name(link),
            "security": if secure { "encrypted" } else { "plain" },
            "pick": best.name,
            "round_trip_ms": time,
            "next": next.map(|(style, _)| style.name),
            "next_is_slower_by_%": next.map(|(_, slower)| 100.0 * (slower / time - 1.0)),
        }));
    }
    table
}

pub fn link_name(kilobits: u32) -> String {
    if kilobits == 0 { "unlimited".into() } else { format!("{kilobits} kbit/s") }
}
