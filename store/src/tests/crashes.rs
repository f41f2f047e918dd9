//! A fault at every disk operation of a seeded workload.

use std::collections::{BTreeMap, BTreeSet};

use super::*;

const UPLINKS: [&str; 3] = ["fast", "slow", "stuck"];

/// What the store has promised so far.
#[derive(Default)]
struct Promises {
    /// Acknowledged, and not yet confirmed by that uplink.
    owed: BTreeMap<&'static str, BTreeSet<u64>>,
    keys: BTreeSet<u64>,
}

fn options() -> Options {
    Options::new(128 << 10, WhenFull::Refuse)
}

fn workload(disk: &SimDisk, seed: u64) -> Promises {
    let (mut rng, mut promises, mut next) = (fastrand::Rng::with_seed(seed), Promises::default(), 0);
    // The larger store has segments of many blocks, with zeros ahead of the records.
    let options = || if seed.is_multiple_of(2) { options() } else { Options::new(1 << 20, WhenFull::Refuse) };
    let Ok(mut store) = Store::by_hand(disk.clone(), options()) else { return promises };
    for _ in 0..160 {
        if !disk.has_power() {
            break;
        }
        match rng.u8(..20) {
            0..10 => {
                let (mut entries, mut sent) = (Vec::new(), Vec::new());
                for _ in 0..rng.usize(1..6) {
                    next += 1;
                    let uplinks = &UPLINKS[..[1, 1, 1, 1, 1, 2, 2, 3][rng.usize(..8)]];
                    let targets = uplinks.iter().map(|name| to(name, Priority::ALL[next as usize % 3])).collect();
                    let change = Change::Put { key: next.to_string().into(), value: vec![1] };
                    entries.push(Entry::new(message(next, rng.usize(..600)), targets).with_changes(vec![change]));
                    sent.push((next, uplinks));
                }
                for (outcome, (n, uplinks)) in put(&store, entries).into_iter().zip(sent) {
                    if outcome == Outcome::Stored {
                        uplinks.iter().for_each(|uplink| _ = promises.owed.entry(uplink).or_default().insert(n));
                        promises.keys.insert(n);
                    }
                }
            }
            10..16 => {
                let uplink = UPLINKS[usize::from(rng.u8(..4) == 0)];
                let mut lease = store.queue(QueueKind::Uplink, uplink).try_lease(rng.usize(1..30), 1 << 20).unwrap();
                let confirmed = lease.take(|_| rng.u8(..10) > 0);
                promises.owed.entry(uplink).or_default().retain(|n| !numbers(&confirmed).contains(n));
                confirmed.confirm();
                drop(lease.take(|_| rng.bool()).reject("no"));
                store.commit();
            }
            16..19 => store.tend(),
            // A kill: the page cache survives.
            _ => match Store::by_hand(disk.clone(), options()) {
                Ok(reopened) => store = reopened,
                Err(_) => break,
            },
        }
    }
    promises
}

fn check(disk: &SimDisk, promises: &Promises, keys_survive: bool) -> Result<(), String> {
    let store =
        Store::by_hand(disk.clone(), Options::new(1 << 20, WhenFull::Refuse)).map_err(|error| error.to_string())?;
    for uplink in UPLINKS {
        let queue = store.queue(QueueKind::Uplink, uplink);
        let (stated, mut found) = (queue.stats().held, drain(&queue));
        if stated != found.len() as u64 || queue.stats().left(Exit::Damaged) > 0 {
            return Err(format!("{uplink} claimed {stated} messages and had {}: {:?}", found.len(), queue.stats()));
        }
        // Within a priority, which the number gives, they come in the order in which they were stored.
        if !found.windows(2).all(|pair| pair[0] % 3 != pair[1] % 3 || pair[0] < pair[1]) {
            return Err(format!("{uplink} is out of order: {found:?}"));
        }
        found.extend(drain(&store.queue(QueueKind::Dead, uplink)));
        if let Some(lost) = promises.owed.get(uplink).into_iter().flatten().find(|n| !found.contains(n)) {
            return Err(format!("{uplink} lost message {lost}"));
        }
    }
    let table = store.table(b"");
    match promises.keys.iter().find(|n| !table.contains_key(n.to_string().as_bytes())) {
        Some(lost) if keys_survive => Err(format!("key {lost} is lost")),
        _ => Ok(()),
    }
}

/// Runs `trial` once for each disk operation of the workload.
fn at_every_operation(seeds: std::ops::Range<u64>, trial: impl Fn(u64, u64) -> Result<(), String>) {
    for seed in seeds {
        let disk = SimDisk::default();
        workload(&disk, seed);
        assert!(disk.operations() > 200, "the workload is too small to mean much");
        for operation in 0..=disk.operations() {
            trial(seed, operation).unwrap_or_else(|fault| panic!("seed {seed}, operation {operation}: {fault}"));
        }
    }
}

fn cut(seed: u64, operation: u64) -> (SimDisk, Promises) {
    let disk = SimDisk::default();
    disk.lose_power_at(operation);
    let promises = workload(&disk, seed);
    (disk, promises)
}

#[test]
fn power_cut_at_any_operation_loses_nothing_acknowledged() {
    at_every_operation(0..3, |seed, operation| {
        let (disk, promises) = cut(seed, operation);
        check(&disk.after_power_cut(operation), &promises, true)
    });
}

#[test]
fn power_cut_at_any_operation_of_recovery_loses_nothing() {
    at_every_operation(3..4, |seed, operation| {
        let (disk, promises) = cut(seed, operation);
        for step in 0.. {
            let recovering = disk.after_power_cut(operation);
            recovering.lose_power_at(step);
            drop(Store::by_hand(recovering.clone(), options()));
            if recovering.has_power() {
                break;
            }
            check(&recovering.after_power_cut(step), &promises, true)?;
        }
        Ok(())
    });
}

#[test]
fn one_failed_operation_anywhere_loses_nothing() {
    at_every_operation(4..6, |seed, operation| {
        let disk = SimDisk::default();
        disk.fail_at(operation);
        let promises = workload(&disk, seed);
        check(&disk.after_power_cut(operation), &promises, true)
    });
}

#[test]
fn losing_the_keyed_state_at_any_point_loses_no_message() {
    at_every_operation(6..7, |seed, operation| {
        let (disk, promises) = cut(seed, operation);
        let disk = disk.after_power_cut(operation);
        disk.lose_state();
        check(&disk, &promises, false)
    });
}

#[test]
fn the_check_fails_when_syncs_do_nothing() {
    let disk = SimDisk::default();
    disk.ignore_syncs();
    let promises = workload(&disk, 0);
    assert!(check(&disk.after_power_cut(0), &promises, true).is_err());
}

#[test]
fn trickle_seldom_grows_its_file_or_saves_a_checkpoint() {
    let (disk, options) = (SimDisk::default(), || Options::new(1 << 30, WhenFull::Refuse));
    let store = Store::by_hand(disk.clone(), options()).unwrap();
    let (queue, mut sizes, mut checkpoints) = (store.queue(QueueKind::Uplink, "fast"), BTreeSet::new(), 0);
    for n in 0..600 {
        put_one(&store, entry(n, 200, &["fast", "stuck"]));
        drain(&queue);
        let before = disk.operations();
        store.tend();
        checkpoints += u32::from(disk.operations() > before);
        sizes.extend(
            disk::Disk::list(&disk)
                .unwrap()
                .into_iter()
                .filter(|(name, _)| name.ends_with(".wsj"))
                .map(|(_, size)| size),
        );
    }
    assert!(sizes.len() < 30 && checkpoints < 60, "{} sizes, {checkpoints} checkpoints", sizes.len());

    // A round with no confirmation saves the rest.
    store.tend();
    let store = Store::by_hand(disk.after_power_cut(1), options()).unwrap();
    assert_eq!(store.queue(QueueKind::Uplink, "fast").stats().held, 0);
    assert_eq!(drain(&store.queue(QueueKind::Uplink, "stuck")), (0..600).collect::<Vec<u64>>());
}
