//! What a gateway remembers and writes does not depend on how its traffic interleaves.

use super::*;
use crate::need;

/// Publishes to two topics in turn.
fn alternate(gateway: &Gateway, count: usize) {
    let mut client = Client::v3(gateway.port("mqtt"));
    let burst: Vec<u8> =
        (1..=1000).flat_map(|id| client.publish_bytes(2, id, ["a", "b"][usize::from(id % 2)], &[], b"21.5")).collect();
    for _ in 0..count / 1000 {
        client.send(&burst);
        (0..1000).for_each(|_| drop(client.expect(0x40)));
    }
}

#[test]
fn train_forgets_nothing_that_it_holds_when_every_other_message_is_stuck() {
    let port = free_port();
    let station = station(port);
    alternate(&station, 140_000);
    let routes = "[{ match: a, to: out }, { match: b, to: stuck }]";
    let train =
        Gateway::start(&train(port, &format!("uplinks: {{ out: {FILE}, stuck: {} }}\nroutes: {routes}", down())));
    train.wait_for("/uplinks/out/delivered", 70_000);
    station.wait_for("/uplinks/up/queued", 70_000);
    wait_for_syncs(&station);
    let counts = ["/uplinks/stuck/queued", "/listeners/stations/accepted", "/broker/duplicates"];
    assert_eq!(counts.map(|pointer| count(&train, pointer)), [70_000, 140_000, 0]);
}

#[test]
fn every_other_message_expires_at_no_cost_in_memory_or_writes() {
    let gateway = Gateway::start(&format!(
        "uplinks: {{ up: {} }}\nroutes: [{{ match: a, ttl: 3s, to: up }}, {{ match: b, to: up }}]",
        down()
    ));
    alternate(&gateway, 600_000);
    gateway.wait_for("/uplinks/up/expired", 300_000);
    let written = || {
        let io = std::fs::read_to_string(format!("/proc/{}/io", gateway.process().id())).unwrap();
        io.lines().find_map(|line| line.strip_prefix("wchar: ")?.parse::<u64>().ok()).unwrap()
    };
    let before = written();
    (0..10).for_each(|_| ["a", "b"].iter().for_each(|topic| publish(&gateway, topic, &["1".into()])));
    gateway.wait_for("/uplinks/up/expired", 300_010);
    let (memory, written) = (gateway.memory("RssAnon"), written() - before);
    println!(
        "{memory} KiB of its own resident, {} at the peak with its code, {written} bytes written",
        gateway.memory("VmHWM")
    );
    assert!(memory < 48 << 10 && written < 16 << 20, "{memory} KiB, {written} bytes");
}

/// The bytes that a station reads while it hands over `count` events with ids of their own, until it has their receipts.
fn read_for_foreign_ids(count: u64) -> u64 {
    let (port, web) = (free_port(), free_port());
    let station = Gateway::start(&format!(
        "listeners: {{ web: {{ url: 'http://127.0.0.1:{web}' }} }}\nuplinks: {{ up: {{ {} }} }}\nroutes: [{{ match: '#', to: up }}]",
        handover(port)
    ));
    assert_eq!(post(web, "", (0..count).map(|n| event(format!("e{n}"), "office", n))).0, 200);
    let read = || {
        let io = std::fs::read_to_string(format!("/proc/{}/io", station.process().id())).unwrap();
        io.lines().find_map(|line| line.strip_prefix("rchar: ")?.parse::<u64>().ok()).unwrap()
    };
    let before = read();
    let train = Gateway::start(&train(port, crate::support::TO_FILE));
    station.wait_for("/uplinks/up/delivered", count);
    assert_eq!(train.lines().len() as u64, count);
    read() - before
}

#[test]
fn receipts_for_ten_times_the_foreign_ids_cost_about_ten_times_as_much() {
    need!("curl");
    let [few, many] = [500, 5000].map(read_for_foreign_ids);
    println!("the station read {few} bytes for 500, and {many} for 5,000");
    assert!(many < 25 * few, "{few} and {many} bytes");
}
