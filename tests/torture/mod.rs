//! The real binaries as a station, two trains and a hub, with every listener and uplink at work, under faults drawn from a seed.
//! The checker is outside them: it knows what the sensors had acknowledged, and asks each far end what it got.
//!
//! `FAULTS=1000 SEED=7 tests/run torture -- --nocapture` is the long form. A seed replays the faults and their order.
//! `SOAK_MINUTES=30 tests/run soak -- --ignored --nocapture` only flaps the links, and watches what the gateways hold.

mod faults;
mod line;
mod sensors;

use std::{
    collections::{BTreeMap, HashSet},
    time::{Duration, Instant},
};

use self::{faults::Fault, line::Line, sensors::Sensors};
use crate::support::{Gateway, text};

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |number| number.parse().unwrap())
}

/// Every acknowledged message is at every far end, or is that uplink's dead letter, and nothing else has arrived.
/// So is all that the trains' routes have made of it.
fn check(mut line: Line, sensors: Sensors) {
    line.heal();
    let acknowledged = sensors.stop();
    line.drain();
    for topic in ["made/copy", "made/change"] {
        let made: HashSet<Vec<u8>> = line.made(topic).iter().map(|data| data.to_string().into()).collect();
        let lost = acknowledged.iter().find(|payload| !made.contains(*payload));
        assert_eq!(lost.map(|payload| text(payload)), None, "{topic} lacks it");
    }
    // Both trains may have counted a reading.
    let counted: u64 = line.made("made/sum").iter().map(|summary| summary["count"].as_u64().unwrap()).sum();
    println!("summaries count {counted} readings of {} acknowledged", acknowledged.len());
    assert!(counted >= acknowledged.len() as u64);
    for (far_end, arrived) in line.arrivals() {
        let payloads: HashSet<&[u8]> = arrived.iter().map(|(_, payload)| &payload[..]).collect();
        let lost: Vec<String> = acknowledged
            .iter()
            .filter(|payload| !payloads.contains(&payload[..]))
            .map(|payload| text(payload))
            .collect();
        let ids: BTreeMap<&str, &[u8]> = arrived.iter().map(|(id, payload)| (&**id, &payload[..])).collect();
        println!(
            "{far_end}: {} acknowledged, {} lost, {} repeats",
            acknowledged.len(),
            lost.len(),
            arrived.len() - ids.len()
        );
        assert!(lost.is_empty(), "{far_end} lacks {:?}", &lost[..lost.len().min(10)]);
        assert!(
            arrived.iter().all(|(id, payload)| sensors::is_intact(payload) && ids[&**id] == payload),
            "{far_end} has garbled bytes"
        );
    }
}

#[test]
fn every_acknowledged_message_outlives_every_fault() {
    let Some(mut line) = Line::start() else { return };
    let (seed, count) = (setting("SEED", 1), setting("FAULTS", Fault::DECK.len() as u64) as usize);
    let (sensors, mut random, mut tally) =
        (Sensors::start(line.listeners, Duration::from_millis(60)), fastrand::Rng::with_seed(seed), BTreeMap::new());
    let mut deck = Vec::new();
    for number in 0..count {
        if deck.is_empty() {
            deck = Fault::DECK.to_vec();
            random.shuffle(&mut deck);
        }
        let (fault, target) = (deck.pop().unwrap(), random.usize(..));
        std::thread::sleep(Duration::from_millis(random.u64(50..600)));
        eprintln!("seed {seed}, fault {number}: {}", line.inflict(fault, target, random.usize(1..4)));
        *tally.entry(fault).or_insert(0) += 1;
    }
    println!("seed {seed}: {tally:?}");
    check(line, sensors);
}

/// Resident KiB, open files, tasks, and KiB in the store.
fn holdings(gateway: &Gateway) -> [u64; 4] {
    let (status, files) =
        (gateway.status(), std::fs::read_dir(format!("/proc/{}/fd", gateway.process().id())).unwrap().count());
    [
        gateway.memory("VmRSS"),
        files as u64,
        status["tasks"].as_u64().unwrap(),
        status["store"]["used_bytes"].as_u64().unwrap() >> 10,
    ]
}

#[test]
#[ignore = "it takes SOAK_MINUTES"]
fn soak_leaves_memory_files_tasks_and_disk_flat() {
    let Some(mut line) = Line::start() else { return };
    let (sensors, mut random) =
        (Sensors::start(line.listeners, Duration::from_millis(400)), fastrand::Rng::with_seed(setting("SEED", 1)));
    let third = Duration::from_secs(setting("SOAK_MINUTES", 30) * 20);
    let medians: [[[u64; 4]; 4]; 3] = std::array::from_fn(|_| {
        let (end, mut samples) = (Instant::now() + third, Vec::new());
        while Instant::now() < end {
            line.inflict([Fault::CutLink, Fault::SilentLink][random.usize(..2)], random.usize(..), 2);
            std::thread::sleep(Duration::from_secs(2));
            samples.push(line.nodes.each_ref().map(|node| holdings(&node.gateway)));
        }
        let mut median = |node: usize, figure: usize| {
            samples.sort_by_key(|sample| sample[node][figure]);
            samples[samples.len() / 2][node][figure]
        };
        std::array::from_fn(|node| std::array::from_fn(|figure| median(node, figure)))
    });
    println!("resident KiB, files, tasks and store KiB of station, trains and hub, in each third:\n{medians:?}");
    check(line, sensors);
    // The first third is for tables and caches to fill. A segment of the store is 512 KiB.
    for (middle, last) in medians[1].iter().zip(&medians[2]) {
        assert!(
            (0..4).all(|figure| last[figure] <= middle[figure] + [2048, 6, 10, 1024][figure]),
            "{middle:?} grew to {last:?}"
        );
    }
}
