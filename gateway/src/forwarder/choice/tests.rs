use super::*;

const NORMAL: Priority = Priority::Normal;

fn seconds(time: f64) -> Duration {
    Duration::from_secs_f64(time)
}

fn connected(select: Select, least: [Priority; 2]) -> Choice {
    let mut choice = Choice::new(select, seconds(30.0), ["a", "b"].map(String::from).into_iter().zip(least));
    (0..2).for_each(|at| choice.connected(at, Duration::ZERO));
    choice
}

fn carrier(choice: &mut Choice, priority: Priority, now: f64) -> Option<usize> {
    choice.update(seconds(now));
    (0..2).find(|at| choice.allowed(*at).contains(priority))
}

/// Ten messages a second for ten minutes. Returns how many each path carried, and how often the lead changed.
fn run(confirm_time: impl Fn(usize, f64) -> f64) -> ([usize; 2], usize) {
    let (mut choice, mut carried, mut leaders) = (connected(Select::Fastest, [Priority::Low; 2]), [0; 2], Vec::new());
    for now in (0..6000).map(|tick| f64::from(tick) / 10.0) {
        let at = carrier(&mut choice, NORMAL, now).unwrap();
        assert_eq!(carrier(&mut choice, Priority::High, now), Some(choice.leader));
        let took = confirm_time(at, now);
        choice.sent(at, seconds(now));
        choice.confirmed(at, 200, seconds(took), true, seconds(now + took));
        carried[at] += 1;
        leaders.push(choice.leader);
    }
    leaders.dedup();
    (carried, leaders.len() - 1)
}

#[test]
fn order_fails_over_at_once_and_returns_later_with_each_failure() {
    let mut choice = connected(Select::Order, [Priority::Low; 2]);
    for (now, hold_off) in [(10.0, 2.0), (20.0, 4.0), (30.0, 8.0)] {
        choice.failed(0);
        choice.failed(0);
        assert_eq!(carrier(&mut choice, NORMAL, now), Some(1));
        assert_eq!(choice.in_use.as_ref().unwrap().1, "\"a\" is down");
        choice.connected(0, seconds(now));
        assert_eq!(choice.update(seconds(now)), Some(seconds(now + hold_off)));
        assert_eq!([-0.1, 0.0].map(|early| carrier(&mut choice, NORMAL, now + hold_off + early)), [Some(1), Some(0)]);
    }
}

#[test]
fn worse_path_waits_briefly_for_a_better_one_at_the_start() {
    let mut choice = Choice::new(Select::Order, seconds(30.0), ["a", "b"].map(|name| (name.into(), Priority::Low)));
    choice.connected(1, Duration::ZERO);
    assert_eq!([1.0, 2.0].map(|now| carrier(&mut choice, NORMAL, now)), [None, Some(1)]);
}

#[test]
fn priority_moves_only_when_the_old_path_has_let_go_of_it() {
    let mut choice = connected(Select::Order, [Priority::Low; 2]);
    choice.holds(1, Priorities::of(|priority| priority == NORMAL));
    assert_eq!([NORMAL, Priority::High].map(|priority| carrier(&mut choice, priority, 0.0)), [None, Some(0)]);
    choice.holds(1, Priorities::default());
    assert_eq!(carrier(&mut choice, NORMAL, 0.0), Some(0));
}

#[test]
fn path_with_a_least_priority_never_carries_less() {
    let mut choice = connected(Select::Order, [Priority::Low, Priority::High]);
    choice.failed(0);
    assert_eq!(Priority::ALL.map(|priority| carrier(&mut choice, priority, 5.0)), [None, None, Some(1)]);
}

#[test]
fn fastest_follows_the_faster_path_and_probes_the_other() {
    let (carried, changes) = run(|at, _| [0.08, 0.02][at]);
    assert!(changes == 1 && (100..400).contains(&carried[0]), "{carried:?}");
    assert_eq!(run(|at, now| if (at == 0) == (now < 300.0) { 0.02 } else { 0.08 }).1, 1);
}

#[test]
fn fastest_does_not_flap_between_paths_that_are_alike() {
    let random = std::cell::RefCell::new(fastrand::Rng::with_seed(1));
    assert_eq!(run(|at, _| [0.04, 0.036][at] * (0.5 + random.borrow_mut().f64())).1, 0);
    assert_eq!(run(|at, _| [0.0009, 0.0002][at]).1, 0);
}

/// Path 0 is a handover with a train in contact, and path 1 is up too.
fn with_a_train(select: Select) -> Choice {
    let paths = ["trains", "modem"].map(|name| (name.into(), Priority::Low));
    let mut choice = Choice::new(select, seconds(30.0), paths).with_handover(Some(0));
    choice.connected(1, Duration::ZERO);
    assert_eq!(carrier(&mut choice, NORMAL, 0.0), Some(1), "no train is waited for");
    choice.handover_is(PathState { is_up: true, ..PathState::default() });
    choice
}

#[test]
fn handover_has_its_place_in_the_order_except_for_high_priority_and_is_never_the_fastest() {
    let carriers = |select| [NORMAL, Priority::High].map(|priority| carrier(&mut with_a_train(select), priority, 1.0));
    assert_eq!([Select::Order, Select::Fastest].map(carriers), [[Some(0), Some(1)], [Some(1), Some(1)]]);
}

#[test]
fn other_path_takes_what_is_in_custody_once_its_receipt_is_overdue_or_the_train_has_left() {
    for (is_up, overdue, expected) in
        [(true, Priorities::NONE, false), (true, Priorities::ALL, true), (false, Priorities::NONE, true)]
    {
        let mut choice = with_a_train(Select::Order);
        choice.handover_is(PathState { is_up, overdue, ..PathState::default() });
        choice.update(seconds(1.0));
        choice.holds(1, choice.offer(1).parked);
        assert_eq!((choice.offer(1).parked.contains(NORMAL), choice.offer(0).contains(NORMAL)), (expected, is_up));
    }
}
