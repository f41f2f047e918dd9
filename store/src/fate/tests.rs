//! The rules, through the store's public interface.

use crate::{
    disk::Disk,
    tests::{Rig, drain, entry, message, put, put_one, to},
    *,
};

const ID: Id = Id { run: 7, counter: 0 };
const SUBJECT: Subject = Subject::Message(ID);
const COUNTED: Mark = Mark { stage: 1, decision: Decision::Counted };

fn rig() -> Rig {
    Rig::new(1 << 20, WhenFull::Refuse)
}

/// A copy that has made `hops`.
fn copy(hops: u32, uplinks: &[&str]) -> Entry {
    Entry::new(message(0, 10).with_hops(hops), uplinks.iter().map(|name| to(name, Priority::Normal)).collect())
}

fn first(queue: &Queue) -> Lease {
    queue.try_lease(1, 999).unwrap()
}

fn reject(rig: &Rig, uplink: &str) {
    drop(first(&rig.uplink(uplink)).reject("no"));
    rig.store.commit();
}

fn retry(rig: &Rig, uplink: &str) {
    drop(first(&rig.store.queue(QueueKind::Dead, uplink)).requeue());
    rig.store.commit();
}

/// A reading in window 5, and then that window's summary in the queue `sums`.
fn summarised(rig: &Rig) {
    put_one(&rig.store, copy(1, &[]).taking(vec![COUNTED], vec![Join { window: 5, stage: 1 }]));
    assert_eq!(rig.store.fate(ID), Fate::Owed);
    let summary = entry(9, 10, &["sums"]).owed_for(Subject::Window(5), Vec::new());
    put(&rig.store, vec![summary, Entry::changes(Vec::new()).closing(5, Vec::new()).chained(true)]);
}

#[test]
fn message_is_owed_until_all_that_was_made_of_it_is_confirmed_also_across_restarts() {
    for checkpoint in [false, true] {
        let mut rig = rig();
        put(
            &rig.store,
            vec![
                entry(9, 10, &["made"]).owed_for(SUBJECT, Vec::new()),
                copy(1, &["plain"]).tracked(true).chained(true),
            ],
        );
        drain(&rig.uplink("plain"));
        if checkpoint {
            rig.store.tend();
        }
        rig.power_cut();
        drain(&rig.uplink("plain"));
        assert_eq!(rig.store.fate(ID), Fate::Owed);
        drain(&rig.uplink("made"));
        assert_eq!(rig.store.fate(ID), Fate::Settled);
    }
}

#[test]
fn reading_shares_the_fate_of_its_summary_and_is_counted_anew_if_that_is_lost() {
    for (exit, fate) in [(Exit::Confirmed, Fate::Settled), (Exit::Expired, Fate::Rejected), (Exit::Purged, Fate::Gone)]
    {
        let mut rig = rig();
        summarised(&rig);
        rig.store.set_lazily(b"key".into(), None);
        rig.store.tend();
        rig.power_cut();
        assert_eq!(rig.store.fate(ID), Fate::Owed);
        first(&rig.uplink("sums")).discard(exit);
        let again = if fate == Fate::Settled { Admission::Repeat } else { Admission::Again(Vec::new()) };
        assert_eq!((rig.store.fate(ID), rig.store.admit(ID, 1)), (fate, again));
    }
}

#[test]
fn repeat_that_a_summary_passed_over_is_gone_if_the_summary_was_lost_meanwhile() {
    let rig = rig();
    summarised(&rig);
    rig.uplink("sums").purge().unwrap();
    put_one(&rig.store, copy(1, &[]).taking(vec![COUNTED], Vec::new()));
    assert_eq!(rig.store.fate(ID), Fate::Gone);
}

#[test]
fn dead_letter_that_is_sent_again_earns_the_receipt() {
    let rig = rig();
    put_one(&rig.store, copy(1, &["a", "b"]).tracked(true));
    reject(&rig, "a");
    assert_eq!(
        (rig.store.fate(ID), put_one(&rig.store, copy(1, &["a", "b"]).tracked(true))),
        (Fate::Owed, Outcome::Duplicate)
    );
    drain(&rig.uplink("b"));
    assert_eq!(rig.store.fate(ID), Fate::Rejected);
    retry(&rig, "a");
    assert_eq!(rig.store.fate(ID), Fate::Owed);
    drain(&rig.uplink("a"));
    assert_eq!(rig.store.fate(ID), Fate::Settled);
}

#[test]
fn earlier_copys_dead_letter_neither_blocks_a_receipt_nor_earns_one() {
    for (second_is_dead, fate) in [(false, Fate::Settled), (true, Fate::Rejected)] {
        let rig = rig();
        put_one(&rig.store, copy(1, &["a"]).tracked(true));
        reject(&rig, "a");
        assert_eq!(put_one(&rig.store, copy(1, &["b"]).tracked(true)), Outcome::Stored);
        if second_is_dead {
            reject(&rig, "b");
            retry(&rig, "a");
        }
        ["a", "b"].iter().for_each(|uplink| drop(drain(&rig.uplink(uplink))));
        assert_eq!(rig.store.fate(ID), fate);
    }
}

#[test]
fn copy_that_is_purged_while_in_flight_is_paid_for_once() {
    let rig = rig();
    put_one(&rig.store, copy(1, &["a"]).tracked(true));
    let in_flight = first(&rig.uplink("a"));
    rig.uplink("a").purge().unwrap();
    put_one(&rig.store, copy(1, &["a"]).tracked(true));
    in_flight.confirm();
    assert_eq!(rig.store.fate(ID), Fate::Owed);
}

#[test]
fn repeat_is_refused_if_the_copy_before_it_was_not_taken() {
    let rig = rig();
    assert_eq!(put_one(&rig.store, copy(1, &[]).repeating()), Outcome::Refused(Refusal::Busy));
    assert_eq!(rig.store.fate(ID), Fate::Gone);
    assert_eq!(put(&rig.store, vec![copy(1, &["a"]).tracked(true), copy(1, &[]).repeating()])[1], Outcome::Duplicate);
}

#[test]
fn message_that_was_passed_on_is_settled_only_for_copies_with_fewer_hops() {
    let rig = rig();
    put_one(&rig.store, copy(2, &["peer", "cloud"]).tracked(true));
    first(&rig.uplink("peer")).pass_on();
    drain(&rig.uplink("cloud"));
    let ids = IdSet::from_iter([ID]);
    assert_eq!([1, 2].map(|hops| rig.store.standing_for(&ids, hops).confirmed.len()), [1, 0]);
    assert_eq!(rig.store.admit(ID, 2), Admission::Repeat);
    let Admission::Returned(passed_on, _) = rig.store.admit(ID, 3) else { panic!() };
    assert_eq!(["peer", "cloud"].map(|uplink| passed_on.contains(rig.uplink(uplink).name())), [true, false]);
    assert_eq!(put_one(&rig.store, copy(3, &[]).returning()), Outcome::Refused(Refusal::Busy));

    assert_eq!(put_one(&rig.store, copy(3, &["peer"]).returning().circling()), Outcome::Stored);
    for (seconds, ready) in [(2, 0), (1, 1)] {
        rig.advance(seconds);
        rig.store.tend();
        assert_eq!(rig.uplink("peer").stats().ready, ready);
    }
}

#[test]
fn gateways_word_does_not_count_for_a_copy_that_it_may_have_sent_back_meanwhile() {
    let rig = rig();
    put_one(&rig.store, copy(1, &["peer"]).tracked(true));
    let in_flight = first(&rig.uplink("peer"));
    put_one(&rig.store, copy(2, &[]).returning());
    in_flight.pass_on();
    rig.uplink("peer").path_changed();
    assert_eq!(first(&rig.uplink("peer"))[0].message.hops(), 2);
}

#[test]
fn torn_write_that_loses_a_made_message_leaves_its_cause_to_be_taken_again() {
    let mut rig = rig();
    put_one(&rig.store, entry(5, 10, &["before"]));
    let noted = vec![Change::Put { key: b"alarm".into(), value: Vec::new() }];
    put(
        &rig.store,
        vec![
            entry(9, 200, &["made"]).owed_for(SUBJECT, Vec::new()),
            copy(1, &["plain"]).tracked(true).with_changes(noted).chained(true),
        ],
    );
    let (name, _) = rig.disk.list().unwrap().into_iter().find(|(name, _)| name.ends_with(".wsj")).unwrap();
    let file = rig.disk.open(&name).unwrap();
    file.write_at(&[0; 64], 200).and_then(|()| file.sync()).unwrap();
    rig.power_cut();
    assert_eq!(["before", "made", "plain"].map(|uplink| drain(&rig.uplink(uplink)).len()), [1, 0, 1]);
    assert!(rig.store.fate(ID) == Fate::Gone && rig.store.table(b"alarm").is_empty());
}

#[test]
fn nothing_is_settled_on_the_word_of_a_store_that_has_lost_its_state() {
    let mut rig = rig();
    put_one(&rig.store, copy(1, &["a"]).tracked(true));
    rig.disk.lose_state();
    rig.power_cut();
    assert_eq!(put_one(&rig.store, copy(1, &["a"]).tracked(true)), Outcome::Stored);
    for fate in [Fate::Owed, Fate::Settled] {
        first(&rig.uplink("a")).confirm();
        assert_eq!(rig.store.fate(ID), fate);
    }
}

#[test]
fn message_counts_against_its_quota_once_and_until_its_last_copy_leaves() {
    let rig = rig();
    let send = || put_one(&rig.store, entry(0, 1000, &["a", "b"]).charged(Quota::new("web", "ann", 1500)));
    let over = Outcome::Refused(Refusal::OverQuota);
    assert_eq!([send(), send()], [Outcome::Stored, over]);
    reject(&rig, "a");
    drain(&rig.uplink("b"));
    retry(&rig, "a");
    assert_eq!(send(), over);
    drain(&rig.uplink("a"));
    assert_eq!([send(), send()], [Outcome::Stored, over]);
}
