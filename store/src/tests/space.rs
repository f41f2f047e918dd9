use super::*;

const MAX: u64 = 256 << 10;

/// Stores messages from number `from` on until one is refused, and returns that one's number.
fn fill(rig: &Rig, from: u64, refusal: Refusal) -> u64 {
    let refused = (from..from + 100_000).find(|n| match put_one(&rig.store, entry(*n, 500, &["cloud"])) {
        Outcome::Stored => false,
        outcome => outcome == Outcome::Refused(refusal) || panic!("{outcome:?}"),
    });
    refused.unwrap()
}

#[test]
fn full_store_refuses_and_accepts_again_once_drained() {
    let rig = Rig::new(MAX, WhenFull::Refuse);
    let stored = fill(&rig, 0, Refusal::Full);
    assert!(stored * 500 > MAX / 2 && rig.store.usage().used_bytes <= MAX);
    assert_eq!(put_one(&rig.store, entry(0, 1, &["cloud"])), Outcome::Refused(Refusal::Full));
    assert_eq!(put_one(&rig.store, entry(0, 1, &[])), Outcome::Stored, "what needs no room is not refused");
    assert_eq!(drain(&rig.uplink("cloud")), Vec::from_iter(0..stored));
    assert_eq!(put_one(&rig.store, entry(0, 500, &["cloud"])), Outcome::Stored);
    assert_eq!(rig.store.usage().refusing, None);
}

#[test]
fn full_store_still_takes_dead_letters() {
    let rig = Rig::new(MAX, WhenFull::Refuse);
    let stored = fill(&rig, 0, Refusal::Full);
    drop(rig.uplink("cloud").try_lease(2, 9999).unwrap().reject("no"));
    rig.store.commit();
    assert_eq!(rig.uplink("cloud").stats().held, stored - 2);
}

#[test]
fn message_larger_than_the_store_evicts_nothing() {
    let rig = Rig::new(MAX, WhenFull::DropOldest);
    (0..100).for_each(|n| _ = put_one(&rig.store, entry(n, 500, &["cloud"])));
    assert_eq!(put_one(&rig.store, entry(0, MAX as usize, &["cloud"])), Outcome::Refused(Refusal::TooLarge));
    assert_eq!(rig.uplink("cloud").stats().held, 100);
}

#[test]
fn drop_oldest_takes_the_lowest_priority_first_and_counts() {
    let rig = Rig::new(MAX, WhenFull::DropOldest);
    for n in 0..2000 {
        let priority = if n % 20 == 0 { Priority::High } else { Priority::Low };
        assert_eq!(put_one(&rig.store, Entry::new(message(n, 500), [to("cloud", priority)].into())), Outcome::Stored);
        assert!(rig.store.usage().used_bytes <= MAX);
    }
    let queue = rig.uplink("cloud");
    let (high, low): (Vec<u64>, Vec<u64>) = drain(&queue).into_iter().partition(|n| n % 20 == 0);
    assert_eq!(high.len(), 100);
    assert!(low.len() > 100 && low.iter().copied().eq((low[0]..2000).filter(|n| n % 20 != 0)), "the newest stay");
    assert_eq!(queue.stats().left(Exit::Evicted), 1900 - low.len() as u64);
}

#[test]
fn drop_oldest_does_not_drop_urgent_messages_for_a_lesser_one() {
    let rig = Rig::new(MAX, WhenFull::DropOldest);
    let send = |n, priority| put_one(&rig.store, Entry::new(message(n, 500), [to("cloud", priority)].into()));
    (0..600).for_each(|n| _ = send(n, Priority::High));
    let urgent = rig.uplink("cloud").held(Priority::High);
    (600..700).for_each(|n| _ = send(n, Priority::Low));
    assert_eq!(rig.uplink("cloud").held(Priority::High), urgent);
}

#[test]
fn parked_copies_go_before_anything_is_refused() {
    let rig = Rig::new(MAX, WhenFull::Refuse);
    (0..200).for_each(|n| _ = put_one(&rig.store, entry(n, 500, &["cloud"])));
    let queue = rig.uplink("cloud");
    queue.try_lease(100, usize::MAX).unwrap().park();
    let end = fill(&rig, 200, Refusal::Full);
    assert!(queue.stats().left(Exit::Released) > 90);
    assert_eq!(drain(&queue), Vec::from_iter(100..end));
}

#[test]
fn stuck_uplink_does_not_pin_the_segments_of_others() {
    let mut rig = Rig::new(MAX, WhenFull::Refuse);
    for n in 0..10_000 {
        let uplinks = &["cloud", "stuck"][..1 + usize::from(n % 100 == 0)];
        assert_eq!(put_one(&rig.store, entry(n, 300, uplinks)), Outcome::Stored, "message {n}");
        if n % 50 == 49 {
            drain(&rig.uplink("cloud"));
            rig.store.tend();
        }
    }
    assert!(rig.store.usage().used_bytes < MAX / 3, "{:?}", rig.store.usage());
    rig.power_cut();
    assert_eq!(drain(&rig.uplink("stuck")), Vec::from_iter((0..10_000).step_by(100)));
}

#[test]
fn full_disk_refuses_drains_and_accepts_again() {
    let mut rig = Rig::new(4 << 20, WhenFull::Refuse);
    rig.disk = SimDisk::default();
    rig.disk.set_capacity(2 << 20);
    rig.power_cut();
    let stored = fill(&rig, 0, Refusal::DiskFull);
    rig.store.tend();
    assert_eq!(rig.store.usage().refusing, Some(Refusal::DiskFull));
    // Something else takes the room that the reserve gave up.
    rig.disk.set_capacity(1 << 20);
    rig.power_cut();
    assert_eq!(put_one(&rig.store, entry(0, 500, &["cloud"])), Outcome::Refused(Refusal::DiskFull));
    assert_eq!(drain(&rig.uplink("cloud")), Vec::from_iter(0..stored));
    (0..2).for_each(|_| rig.store.tend());
    assert_eq!(put_one(&rig.store, entry(0, 500, &["cloud"])), Outcome::Stored);
}

#[test]
fn few_lesser_messages_make_room_or_are_left_alone() {
    let rig = Rig::new(1 << 20, WhenFull::DropOldest);
    let send = |n, size, priority| put_one(&rig.store, Entry::new(message(n, size), [to("cloud", priority)].into()));
    let priority = |n: u64| if n.is_multiple_of(13) { Priority::Low } else { Priority::Normal };
    (0..).take_while(|_| rig.store.usage().used_bytes < 950 << 10).for_each(|n| _ = send(n, 1000, priority(n)));
    let evicted = || rig.uplink("cloud").stats().left(Exit::Evicted);
    assert_eq!((send(0, 200_000, Priority::Low), evicted()), (Outcome::Refused(Refusal::Full), 0));
    let small = send(0, 1000, Priority::Low);
    assert!(small == Outcome::Stored && evicted() > 0, "{small:?}");
}

#[test]
fn message_that_many_stuck_uplinks_share_is_counted_once() {
    let rig = Rig::new(MAX, WhenFull::Refuse);
    for n in 0..1200 {
        let uplinks = &["cloud", "a", "b", "c", "d", "e"][..if n % 5 == 0 { 6 } else { 1 }];
        assert_eq!(put_one(&rig.store, entry(n, 500, uplinks)), Outcome::Stored, "message {n}");
        drain(&rig.uplink("cloud"));
    }
}
