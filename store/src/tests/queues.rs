use super::*;

fn rig() -> Rig {
    Rig::new(1 << 20, WhenFull::Refuse)
}

#[test]
fn every_field_of_a_message_survives() {
    let text = |text: &str| Some(text.into());
    let hints = Hints {
        qos: 2,
        retain: true,
        utf8: true,
        expiry: Some(0),
        content_type: text("image/tiff"),
        response_topic: text("reply"),
        correlation: Some(vec![0, 255].into()),
        foreign_id: text("A-1"),
        event_type: text("reading"),
        headers: vec![("a".into(), "1".into()), ("a".into(), "".into())],
    };
    let sent: Message = Fields {
        origin: "km-142".into(),
        time: -5,
        time_quality: TimeQuality::Uncertain,
        offset: 9,
        hints,
        ..(*message(1, 99)).clone()
    }
    .into();
    let mut rig = rig();
    put_one(&rig.store, Entry::new(sent.clone(), [to("cloud", Priority::Low)].into()));
    rig.power_cut();
    assert_eq!(rig.uplink("cloud").peek(1).unwrap()[0].message, sent);
}

#[test]
fn high_priority_goes_first_and_then_the_oldest() {
    let rig = rig();
    for n in 0..9 {
        put_one(&rig.store, Entry::new(message(n, 10), [to("cloud", Priority::ALL[n as usize % 3])].into()));
    }
    assert_eq!(drain(&rig.uplink("cloud")), [2, 5, 8, 1, 4, 7, 0, 3, 6]);
}

#[test]
fn dropped_lease_is_delivered_again_in_its_place() {
    let rig = rig();
    put(&rig.store, (0..6).map(|n| entry(n, 10, &["cloud"])).collect());
    let queue = rig.uplink("cloud");
    let mut lease = queue.try_lease(4, usize::MAX).unwrap();
    lease.take(|item| item.message.id.counter == 1).confirm();
    assert_eq!((queue.stats().held, queue.stats().ready), (5, 2));
    drop(lease);
    assert_eq!(drain(&queue), [0, 2, 3, 4, 5]);
    assert_eq!(queue.stats().left(Exit::Confirmed), 6);
}

#[test]
fn lease_stops_at_its_byte_limit() {
    let rig = rig();
    put(&rig.store, (0..6).map(|n| entry(n, 1000, &["cloud"])).collect());
    let lease = rig.uplink("cloud").try_lease(100, 1500).unwrap();
    assert_eq!(numbers(&lease), [0, 1]);
    assert_eq!(drain(&rig.uplink("cloud")), [2, 3, 4, 5]);
}

#[test]
fn rejected_message_keeps_its_reason_and_can_be_requeued() {
    let mut rig = rig();
    put(&rig.store, (0..2).map(|n| entry(n, 10, &["cloud"])).collect());
    drop(rig.uplink("cloud").try_lease(1, 999).unwrap().reject("422 no such sensor"));
    rig.store.commit();
    rig.power_cut();
    assert_eq!(rig.uplink("cloud").stats().held, 1);
    let dead = rig.store.queue(QueueKind::Dead, "cloud").try_lease(9, 999).unwrap();
    assert_eq!((numbers(&dead), &dead[0].note[..]), (vec![0], &b"422 no such sensor"[..]));
    drop(dead.requeue());
    rig.store.commit();
    assert_eq!(drain(&rig.uplink("cloud")), [1, 0]);
}

#[test]
fn messages_expire_unread_and_time_switched_off_does_not_count() {
    let mut rig = rig();
    for (n, ttl) in [(0, Some(60)), (1, None), (2, Some(600))] {
        let target = Target { ttl: ttl.map(Duration::from_secs), ..to("cloud", Priority::Normal) };
        put_one(&rig.store, Entry::new(message(n, 10), [target].into()));
    }
    rig.power_cut();
    rig.advance(59);
    rig.store.tend();
    assert_eq!(rig.uplink("cloud").stats().held, 3);
    rig.advance(2);
    rig.store.tend();
    assert_eq!(rig.uplink("cloud").stats().left(Exit::Expired), 1);
    rig.advance(600);
    assert_eq!(drain(&rig.uplink("cloud")), [1]);
}

#[test]
fn tracked_id_is_stored_once_and_confirmed_only_when_every_uplink_has_it() {
    let mut rig = rig();
    let tracked = |n| entry(n, 10, &["cloud", "archive"]).tracked(true);
    let ids: IdSet = (0..3).map(|counter| Id { run: 7, counter }).collect();
    let outcomes = put(&rig.store, vec![tracked(0), tracked(0), tracked(1), tracked(2)]);
    assert_eq!(outcomes, [Outcome::Stored, Outcome::Duplicate, Outcome::Stored, Outcome::Stored]);
    rig.power_cut();
    assert_eq!(put_one(&rig.store, tracked(1)), Outcome::Duplicate);

    drain(&rig.uplink("archive"));
    assert_eq!(rig.store.standing(&ids).held, ids);
    rig.uplink("cloud").try_lease(1, 999).unwrap().confirm();
    drop(rig.uplink("cloud").try_lease(1, 999).unwrap().reject("no"));
    rig.store.commit();
    rig.uplink("cloud").purge().unwrap();
    rig.store.tend();
    rig.power_cut();
    let only = |counter| IdSet::from_iter([Id { run: 7, counter }]);
    assert_eq!(rig.store.standing(&ids), Standing { held: IdSet::default(), confirmed: only(0), rejected: only(1) });
    assert_eq!(put(&rig.store, vec![tracked(0), tracked(2)]), [Outcome::Duplicate, Outcome::Stored]);
}

#[test]
fn ordinals_are_not_used_again_after_the_queue_has_emptied() {
    let mut rig = rig();
    let mut seen = Vec::new();
    for n in 0..6 {
        put_one(&rig.store, entry(n, 10, &["cloud"]));
        seen.push(rig.uplink("cloud").peek(1).unwrap()[0].slot.ordinal);
        drain(&rig.uplink("cloud"));
        rig.store.tend();
        if n % 2 == 1 {
            rig.power_cut();
        }
    }
    assert!(seen.is_sorted_by(|a, b| a < b), "{seen:?}");
}

#[test]
fn idle_store_writes_nothing() {
    let rig = rig();
    put(&rig.store, (0..500).map(|n| entry(n, 200, &["cloud", "stuck"][..1 + usize::from(n == 9)])).collect());
    drain(&rig.uplink("cloud"));
    (0..3).for_each(|_| rig.store.tend());
    let before = rig.disk.operations();
    for _ in 0..10 {
        rig.advance(60);
        rig.uplink("stuck").peek(1).unwrap();
        rig.store.tend();
    }
    assert_eq!(rig.disk.operations(), before);
}

#[test]
fn failed_sync_refuses_the_batch_and_the_next_one_is_stored() {
    let mut rig = rig();
    put_one(&rig.store, entry(0, 10, &["cloud"]));
    rig.disk.fail_at(rig.disk.operations() + 1);
    assert_eq!(put_one(&rig.store, entry(1, 10, &["cloud"])), Outcome::Refused(Refusal::DiskFailed));
    assert_eq!(rig.store.usage().refusing, Some(Refusal::DiskFailed));
    assert_eq!(put_one(&rig.store, entry(2, 10, &["cloud"])), Outcome::Stored);
    assert_eq!(rig.store.usage().refusing, None);
    rig.power_cut();
    assert_eq!(drain(&rig.uplink("cloud")), [0, 2]);
}

#[test]
fn unreadable_sector_costs_only_the_records_in_it_and_a_dead_device_costs_none() {
    let rig = Rig::new(1 << 20, WhenFull::Refuse);
    put(&rig.store, (0..50).map(|n| entry(n, 100, &["cloud"])).collect());
    put(&rig.store, (0..2).map(|n| entry(n, 100, &["small"])).collect());
    put(&rig.store, (50..100).map(|n| entry(n, 100, &["cloud"])).collect());
    rig.disk.wear_out(0..u64::MAX);
    assert!(rig.uplink("small").try_lease(9, 1 << 20).is_err() && rig.uplink("small").stats().ready == 2);
    rig.disk.wear_out(4096..8192);
    assert_eq!((drain(&rig.uplink("small")).len(), rig.uplink("small").stats().left(Exit::Damaged)), (0, 2));
    assert!((70..100).contains(&drain(&rig.uplink("cloud")).len()));
}
