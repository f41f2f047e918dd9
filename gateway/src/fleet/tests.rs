//! The fleet on stores without threads: reports that are odd, late or too many.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};

use waystation_adapters::{
    api::fleet::{Fleet as _, FleetExchange},
    engine::{
        broker::{Broker, Node},
        routes::Routes,
    },
};
use waystation_store::{Options, Store, WhenFull, disk::SimDisk};

use super::{
    Exchange, Fleet, Kind,
    hub::NodeDetail,
    report::{self, Condition, NodeState, Problem, Report, Span},
    saved,
    wire::{Answer, Carried, Note, Request},
};
use crate::config::FleetConfig;

const EPOCH: i64 = 1_798_761_600_000;

#[derive(Clone, Default)]
struct Clock(Arc<AtomicU64>);

impl Clock {
    fn pass(&self, seconds: u64) {
        self.0.fetch_add(seconds * 1000, Ordering::Relaxed);
    }

    fn start(&self, name: &str, disk: SimDisk) -> Arc<Fleet> {
        let (booted, uptime, wall) = (self.0.load(Ordering::Relaxed), self.clone(), self.clone());
        let uptime = Arc::new(move || Duration::from_millis(uptime.0.load(Ordering::Relaxed) - booted));
        let store = Store::by_hand(disk, Options { max_size: 1 << 30, when_full: WhenFull::Refuse, uptime }).unwrap();
        let node =
            Node { wall_clock: Box::new(move || EPOCH + wall.0.load(Ordering::Relaxed) as i64), ..Node::new(name) };
        let broker = Broker::open(node, store, Default::default(), Arc::new(Routes::new(Vec::new()))).unwrap();
        let (collect, hour) = (name == "hub", Duration::from_secs(3600));
        let via = (!collect).then(|| "up".into());
        let is_train = name.starts_with("train");
        Fleet::open(
            &broker,
            FleetConfig { via, report_every: hour, collect, silent_after: hour, is_train, ..FleetConfig::default() },
        )
    }
}

fn talk(from: &Arc<Fleet>, to: &Fleet) {
    let mut exchange = Exchange::new(Arc::clone(from), if to.is_train() { Kind::Train } else { Kind::Direct });
    while let Some(request) = exchange.request(false) {
        exchange.answered(&to.serve(&request).unwrap()).unwrap();
    }
    to.broker.store.commit();
}

fn make_report(fleet: &Fleet, queued: u64) {
    fleet.state.lock().made = None;
    fleet.report(fleet.report_due().unwrap(), Condition { queued, ..Condition::default() }).unwrap();
}

fn detail(hub: &Fleet, name: &str) -> NodeDetail {
    hub.with_hub(|desk| desk.detail(name)).unwrap().unwrap()
}

fn noise(len: usize) -> String {
    std::iter::repeat_with(fastrand::alphanumeric).take(len).collect()
}

fn busy_report(number: u64, problems: usize, spans: u64) -> Report {
    let span = |since| Span {
        since,
        count: 100,
        ids: (0..5).map(|_| (fastrand::u64(..), fastrand::u64(..1 << 40), 20)).collect::<Vec<_>>().into(),
    };
    let problem = |number| {
        Problem::new(if number == 5 { NodeState::Critical } else { NodeState::Warning }, noise(150), noise(60))
    };
    let condition = Condition { problems: (0..problems).map(problem).collect(), ..Condition::default() };
    let backlog = (7..7 + spans).map(span).collect();
    Report {
        machine: 1,
        starts: 1,
        run: 1,
        number,
        clock: 9000,
        uptime: 9000,
        wall: EPOCH,
        backlog,
        lost: Default::default(),
        signer: None,
        condition,
    }
}

/// Hands reports to a gateway as a train would.
fn bring(to: &Fleet, from: &str, reports: impl IntoIterator<Item = (String, bytes::Bytes)>) {
    let mut request = Request { from: from.into(), ..Request::default() };
    let stamp = saved::decode::<Answer>(&to.serve(&saved::encode(&request)).unwrap()).unwrap().stamp;
    for (node, bytes) in reports {
        let report = Some(Carried { bytes, at: Some(stamp.1), least: None, is_blind: false });
        (request.echo, request.notes) = (Some(stamp), vec![Note { node, report, ..Note::default() }]);
        to.serve(&saved::encode(&request)).unwrap();
    }
    to.broker.store.commit();
}

#[test]
fn busiest_report_fits_and_keeps_its_counts_and_its_worst_problem() {
    let packed = busy_report(1, 20, 5000).pack();
    let report = Report::unpack(&packed).unwrap();
    assert!(packed.len() <= report::MAX_BYTES);
    assert_eq!((report.backlog.iter().map(|span| span.count).sum::<u64>(), report.backlog[0].since), (500_000, 7));
    assert_eq!(report.condition.problems[0].level, NodeState::Critical);

    let note = Note {
        node: noise(16),
        report: Some(Carried {
            bytes: vec![0; report::MAX_BYTES].into(),
            at: Some(1 << 40),
            least: Some(EPOCH),
            is_blind: false,
        }),
        ..Note::default()
    };
    let (echo, after) = (Some(super::wire::Stamp(u32::MAX, 1 << 40)), super::wire::Cursor(u32::MAX, EPOCH as u64));
    let request = saved::encode(&Request { from: noise(16), echo, after, notes: vec![note], ..Request::default() });
    // CoAP takes 15 bytes, DTLS 29, and UDP over IPv4 28.
    assert!(request.len() + 72 < 1000, "{}", request.len());
}

#[test]
fn older_report_that_comes_late_replaces_nothing_and_only_the_newest_waits() {
    let clock = Clock::default();
    let [station, slow, fast, hub] =
        ["km-1", "train-1", "train-2", "hub"].map(|name| clock.start(name, SimDisk::default()));
    for (queued, train) in [(1, &slow), (2, &fast), (3, &fast)] {
        clock.pass(60);
        make_report(&station, queued);
        talk(&station, train);
    }
    assert_eq!(fast.status().carried_reports, 1);
    clock.pass(600);
    talk(&fast, &hub);
    talk(&slow, &hub);
    let node = detail(&hub, "km-1").node;
    assert_eq!((node.condition.queued, node.carried_by.as_deref(), node.state), (3, Some("train-2"), NodeState::Ok));
    assert!(node.complete_until.unwrap().starts_with("2027-01-01T00:02:59"));
    clock.pass(3601);
    assert_eq!(detail(&hub, "km-1").node.state, NodeState::Silent);
}

#[test]
fn history_keeps_its_newest_points_through_a_power_cut_until_the_node_is_forgotten() {
    let (clock, disk) = (Clock::default(), SimDisk::default());
    let (station, hub) = (clock.start("km-1", SimDisk::default()), clock.start("hub", disk.clone()));
    for (queued, seconds) in (0..70).map(|queued| (queued, 1000)).chain([(70, 60), (71, 60)]) {
        clock.pass(seconds);
        make_report(&station, queued);
        talk(&station, &hub);
    }
    let disk = disk.after_power_cut(1);
    let hub = clock.start("hub", disk.clone());
    let queued: Vec<u64> = detail(&hub, "km-1").history.iter().map(|point| point.queued).collect();
    assert_eq!(queued, (7..70).chain([71]).collect::<Vec<_>>());

    hub.with_hub(|desk| desk.forget("km-1")).unwrap().unwrap();
    hub.broker.store.commit();
    assert!(clock.start("hub", disk.after_power_cut(2)).broker.store.table(b"fleet/history/").is_empty());
}

#[test]
fn replaced_card_stops_complete_until_and_twins_are_critical() {
    let clock = Clock::default();
    let [first, second, hub] = ["km-1", "km-1", "hub"].map(|name| clock.start(name, SimDisk::default()));
    let seen = [&first, &second, &second, &first].map(|station| {
        clock.pass(60);
        make_report(station, 0);
        talk(station, &hub);
        let node = detail(&hub, "km-1").node;
        (node.state, node.complete_until.unwrap())
    });
    assert!(seen.iter().all(|(_, until)| *until == seen[0].1));
    assert_eq!(
        seen.map(|(state, _)| state),
        [NodeState::Ok, NodeState::Warning, NodeState::Warning, NodeState::Critical]
    );
    hub.with_hub(|desk| desk.forget("km-1")).unwrap().unwrap();
    talk(&first, &hub);
    assert_eq!(detail(&hub, "km-1").node.state, NodeState::Ok);
}

#[test]
fn malformed_and_oversized_reports_are_refused_and_counted() {
    let hub = Clock::default().start("hub", SimDisk::default());
    let good = busy_report(1, 1, 1).pack();
    let bad = [
        ("a".into(), vec![7; 100].into()),
        ("b".into(), vec![0; 800].into()),
        ("c\n".into(), good.clone()),
        (noise(65), good.clone()),
    ];
    bring(&hub, "train", bad);
    assert!(hub.serve(b"\xff\x00").is_err() && hub.serve(&[0; 2000]).is_err());
    assert_eq!((hub.status().refused, hub.with_hub(|desk| desk.view().nodes.len())), (6, Some(0)));

    // Whatever is read at all must be safe to show.
    for _ in 0..3000 {
        let extreme = || [0, 1, u64::MAX, u64::MAX / 2, fastrand::u64(..)][fastrand::usize(..5)];
        let span = || Span { since: extreme(), count: extreme(), ids: vec![(extreme(), extreme(), extreme())].into() };
        let (backlog, lost) = (vec![span()], [("evicted".into(), extreme()), ("x".into(), extreme())].into());
        let (starts, clock, uptime, wall) = (extreme(), extreme(), extreme(), extreme() as i64);
        let mut bytes =
            Report { starts, clock, uptime, wall, backlog, lost, ..busy_report(extreme(), 0, 0) }.pack().to_vec();
        let place = fastrand::usize(..bytes.len() * 4);
        bytes.get_mut(place).into_iter().for_each(|byte| *byte = fastrand::u8(..));
        bring(&hub, "train", [(fastrand::u8(..3).to_string(), bytes.into())]);
        hub.with_hub(|desk| desk.view());
    }
}

/// `cargo test --release -p waystation --lib thousand_stations -- --ignored --nocapture`
#[test]
#[ignore = "it is a measurement"]
fn thousand_stations_and_fifty_trains() {
    let folder = tempfile::tempdir().unwrap();
    let clock = Clock::default();
    let wall = clock.clone();
    let node = Node { wall_clock: Box::new(move || EPOCH + wall.0.load(Ordering::Relaxed) as i64), ..Node::new("hub") };
    let store = Store::open(folder.path(), Options::new(1 << 30, WhenFull::Refuse)).unwrap();
    let broker = Broker::open(node, store, Default::default(), Arc::new(Routes::new(Vec::new()))).unwrap();
    let hour = Duration::from_secs(3600);
    let settings = FleetConfig {
        via: None,
        report_every: hour,
        collect: true,
        silent_after: hour,
        is_train: false,
        ..FleetConfig::default()
    };
    let (hub, runtime) =
        (Fleet::open(&broker, settings), tokio::runtime::Builder::new_current_thread().build().unwrap());
    for round in 1..=100 {
        clock.pass(1000);
        for train in 0..50 {
            let names = (0..20).map(|station| format!("km-{}", train * 20 + station)).chain([format!("train-{train}")]);
            let report = || Report { clock: round * 1_000_000, ..busy_report(round, 1, 2) }.pack();
            bring(&hub, &format!("train-{train}"), names.map(|name| (name, report())));
            runtime.block_on(broker.store.apply(Vec::new())).unwrap();
        }
        hub.tick();
        // So each checkpoint has one report of every node, and not those of several rounds.
        broker.store.tend();
    }
    let mut times: Vec<(Duration, usize)> = (0..21)
        .map(|_| Instant::now())
        .map(|began| {
            let bytes = serde_json::to_vec(&hub.with_hub(|desk| desk.view())).unwrap().len();
            (began.elapsed(), bytes)
        })
        .collect();
    times.sort();
    assert_eq!((hub.with_hub(|desk| desk.view().nodes.len()), detail(&hub, "km-7").history.len()), (Some(1050), 64));
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    println!(
        "{:?} for {} bytes; {}",
        times[10].0,
        times[10].1,
        status.lines().find(|line| line.starts_with("VmHWM")).unwrap()
    );
}
