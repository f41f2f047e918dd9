//! A whole line in virtual time: the real configuration, intake, routes, store, path selection and handover, on
//! simulated disks and links. A seed determines the line, its routes and its faults.
//!
//! `setup` generates a gateway's configuration, `node` runs a gateway, `line` connects gateways, and `faults` injects
//! events. The `checker` sees only what is routed, what the queues hold and what far ends receive, and compares that
//! with the `model`.
//!
//! `SEEDS=10000 tests/run simulation` tries more lines, and `SEED=7 tests/run simulation` replays one.

mod checker;
mod faults;
mod fleet;
mod line;
mod lying;
mod model;
mod node;
mod setup;

use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use self::line::Line;

/// In steps of a quarter of a second.
const ROUGH_STEPS: usize = 160;
/// A path to a nearly full gateway is held off for up to two minutes after each batch that is refused (seed 9199).
const MAX_CALM_STEPS: usize = 4800;

/// Returns a digest of all that happened, or what went wrong and that message's history.
fn run(seed: u64) -> Result<u64, String> {
    // Seed the product's own random numbers too.
    fastrand::seed(seed);
    let mut line = Line::new(seed);
    for _ in 0..ROUGH_STEPS {
        line.act();
        line.step()?;
    }
    line.stop_faults();
    for step in 1..=MAX_CALM_STEPS {
        if step % 160 == 0 {
            line.purge_dead_letters();
        }
        line.step()?;
        if line.is_drained() {
            break;
        }
    }
    line.finish()
}

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|number| number.parse().unwrap())
}

/// Runs `usual` seeds unless others are asked for, and returns how many it has run.
fn try_seeds(usual: u64, run: fn(u64) -> Result<u64, String>) -> u64 {
    let seeds = setting("SEED").map_or(0..setting("SEEDS").unwrap_or(usual), |seed| seed..seed + 1);
    let (next, failures) = (AtomicU64::new(seeds.start), Mutex::new(Vec::new()));
    let work = || {
        while let seed = next.fetch_add(1, Ordering::Relaxed)
            && seed < seeds.end
            && failures.lock().len() < 5
        {
            let failure = run(seed).err();
            failures.lock().extend(failure.map(|failure| (seed, failure)));
        }
    };
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    std::thread::scope(|scope| (0..threads).for_each(|_| _ = scope.spawn(work)));
    let mut failures = failures.into_inner();
    failures.sort();
    if let Some((seed, first)) = failures.first() {
        let causes =
            failures.iter().map(|(seed, failure)| format!("SEED={seed}: {}\n", failure.lines().next().unwrap()));
        panic!("{}\nThe history of seed {seed}: {first}", causes.collect::<String>());
    }
    seeds.end - seeds.start
}

#[test]
fn every_line_keeps_the_promise() {
    let seeds = try_seeds(200, run);
    let covered = fleet::COVERED.load(Ordering::Relaxed);
    println!("{covered} messages were checked against a complete_until");
    assert!(covered > 0 || seeds < 20);
}

/// Among them: a late message of `send_last` that is then lost, a route that is removed while the store is full,
/// handshakes that fail each other (6856), and a summary behind a hole in a torn write (6922, 7831).
#[test]
fn seeds_that_have_found_a_fault_pass() {
    [841, 1350, 1450, 1840, 2539, 4118, 4615, 6856, 6922, 7831]
        .into_iter()
        .for_each(|seed| _ = run(seed).unwrap_or_else(|failure| panic!("{seed}: {failure}")));
}

#[test]
fn lying_train_loses_and_forges_nothing() {
    try_seeds(60, lying::run);
}

#[test]
fn seed_replays_exactly() {
    (0..4).for_each(|seed| assert_eq!(run(seed), run(seed), "seed {seed}"));
}
