//! The handover in virtual time. `SEEDS=500 cargo test handover` tries more lines.

mod commands;
mod line;

use std::{collections::HashSet, ops::Range};

use proptest::prelude::*;
use waystation_store::{Exit, Fields, Hints, Id, IdSet, QueueKind, Standing, TimeQuality, disk::SimDisk};

use self::line::{EPOCH, Line, Radio};
use super::{
    Key,
    bundle::{self, BundleError},
    options::Release,
    wire::{self, SyncAnswer},
};
use crate::api::uplink::State;

fn readings(numbers: Range<usize>) -> Vec<Vec<u8>> {
    numbers.map(|n| format!("{{\"sequence\":{n},\"celsius\":{}.{}}}", n * 7 % 40, n * 13 % 97).into()).collect()
}

fn noise(line: &mut Line, count: usize, size: usize) -> Vec<Vec<u8>> {
    (0..count).map(|_| (0..size).map(|_| line.rng.u8(..)).collect()).collect()
}

fn payloads(line: &Line) -> Vec<Vec<u8>> {
    line.cloud.iter().map(|message| message.payload.to_vec()).collect()
}

fn on_train(line: &Line, train: usize) -> u64 {
    line.trains[train].queue.stats().held
}

/// Two stations and two trains, and everything goes wrong. Then the trains just run.
fn bad_day(seed: u64, release: Release) {
    let mut line = Line::new(seed, 2, 2);
    (0..2).for_each(|at| line.restart_station(at, |machine| machine.options.release = release));
    let (loss, speed) = ([0.0, 0.1, 0.3][seed as usize % 3], [2500, 25_000, 250_000][line.rng.usize(..3)]);
    line.radio = Radio {
        loss,
        duplicates: 0.1,
        delay: line.rng.u64(..50),
        jitter: line.rng.u64(..80),
        bytes_per_second: speed,
        buffer: 1500,
    };
    for turn in 0..80 {
        let (station, train) = (line.rng.usize(..2), line.rng.usize(..2));
        match line.rng.u8(..20) {
            0..4 => _ = line.publish(station, "track", readings(turn * 100..turn * 100 + 60)),
            4..6 => {
                let images = noise(&mut line, 4, 1500);
                line.publish(station, ["urgent", "track"][turn % 2], images);
            }
            // In range until some packet, whichever that is.
            6..12 => _ = line.in_range.insert((station, train), line.rng.usize(..120)),
            12 => line.in_range.clear(),
            13..16 => {
                let count = line.rng.usize(..150);
                line.upload(train, count);
            }
            16 => line.restart_station(station, |_| {}),
            17 => line.restart_train(train, |_| {}),
            // The train is lost. Another takes its place, or it comes back with a new card.
            18 if release == Release::OnReceipt => line.restart_train(train, |machine| {
                machine.disk = SimDisk::default();
                machine.name += ["", "b"][turn % 2];
            }),
            18 => {}
            _ => line.restart_train(train, |machine| machine.disk.lose_state()),
        }
        let pause = line.rng.u64(..2500);
        line.run(pause);
    }
    for round in 0.. {
        (0..2).for_each(|train| line.upload(train, usize::MAX));
        if line.stations.iter().all(|station| station.queue.stats().held == 0) {
            break;
        }
        assert!(
            round < 40,
            "seed {seed}: the stations do not empty: {:?}",
            line.stations.iter().map(|s| s.queue.stats()).collect::<Vec<_>>()
        );
        line.in_range.clear();
        (0..2).for_each(|station| line.arrive(station, (station + round) % 2));
        line.run(15_000);
    }
    let delivered: HashSet<Vec<u8>> = payloads(&line).into_iter().collect();
    let ids: HashSet<Id> = line.cloud.iter().map(|message| message.id).collect();
    assert!(
        delivered == HashSet::from_iter(line.acknowledged.clone()),
        "seed {seed}: {} of {} arrived",
        delivered.len(),
        line.acknowledged.len()
    );
    assert_eq!(ids.len(), delivered.len(), "seed {seed}: a repeat has the same id");
    line.run(1000);
    assert!(line.stations.iter().all(|station| station.contact_log.status().custody.is_empty()), "seed {seed}");
}

fn seeds(usual: u64) -> Range<u64> {
    0..std::env::var("SEEDS").map_or(usual, |seeds| seeds.parse().unwrap())
}

#[test]
fn every_message_arrives_whatever_is_lost_cut_or_crashed() {
    seeds(30).for_each(|seed| bad_day(seed, Release::OnReceipt));
}

#[test]
fn released_on_custody_every_message_arrives_unless_a_train_is_lost() {
    seeds(12).for_each(|seed| bad_day(seed, Release::OnCustody));
}

#[test]
fn contact_cut_at_any_packet_is_continued_by_the_next() {
    for packets in 0..45 {
        let mut line = Line::new(packets as u64, 1, 1);
        let images = noise(&mut line, 12, 900);
        line.publish(0, "track", images);
        line.in_range.insert((0, 0), packets);
        line.run(8000);
        line.station(0, 0, 3000);
        line.upload(0, usize::MAX);
        assert!(payloads(&line) == line.acknowledged, "cut after {packets}: each once, in order");
    }
}

#[test]
fn handshake_that_fails_on_a_slow_link_does_not_fail_the_next() {
    let fatal_alert = vec![21, 254, 253, 0, 0, 0, 0, 0, 0, 0, 9, 0, 2, 2, 40];
    for delay in (200..800).step_by(100) {
        let mut line = Line::new(delay, 1, 1);
        line.publish(0, "track", readings(0..10));
        line.radio = Radio { delay, ..Radio::GOOD };
        line.arrive(0, 0);
        line.run(2 * delay + 100);
        line.deliver(&line::Datagram { station: 0, train: 0, upward: false, bytes: fatal_alert.clone() });
        line.run_until(20_000, |line| on_train(line, 0) == 10);
        let hellos = line.overheard.iter().filter(|sent| sent.upward && sent.bytes[0] == 22 && sent.bytes[13] == 1);
        let randoms: HashSet<&[u8]> = hellos.map(|hello| &hello.bytes[27..59]).collect();
        assert_eq!(randoms.len(), 2, "handshakes with a delay of {delay} ms");
    }
}

#[test]
fn urgent_messages_go_first_and_then_the_oldest_under_their_own_id_origin_and_time() {
    let mut line = Line::new(1, 1, 1);
    line.publish(0, "track", readings(0..3000));
    line.run(5000);
    line.publish(0, "urgent", readings(3000..3010));
    let kept = line.stations[0].queue.peek(1).unwrap().remove(0).message;
    line.radio = Radio::THIN;
    line.arrive(0, 0);
    assert!(line.run_until(60_000, |line| on_train(line, 0) > 0) < 2000);
    line.upload(0, 10);
    line.run_until(60_000, |line| on_train(line, 0) == 3000);
    line.upload(0, usize::MAX);
    assert!(payloads(&line) == [readings(3000..3010), readings(0..3000)].concat());
    assert_eq!(*line.cloud[10], Fields { offset: 0, ..(*kept).clone() });
}

#[test]
fn thin_link_is_filled_and_not_flooded_and_a_cut_wastes_about_a_second() {
    for stop in (10_000..13_000).step_by(300) {
        let mut line = Line::new(2, 1, 1);
        let pieces = noise(&mut line, 600, 100);
        line.publish(0, "track", pieces);
        line.radio = Radio::THIN;
        line.station(0, 0, stop);
        let (sent, carried) = (
            line.overheard.iter().filter(|sent| sent.upward).map(|sent| sent.bytes.len()).sum::<usize>(),
            on_train(&line, 0) as f64 * 100.0,
        );
        // Of 2,500 bytes a second, headers and probes leave about 2,050. The handshake takes one second.
        let idle = stop as f64 / 1000.0 - carried / 2050.0;
        assert!(idle < 2.5 && line.overflowed == 0, "{stop} ms: {idle:.1} s unused");
        assert!(sent < stop as usize * 5 / 2 + 2500, "{sent} bytes were offered in {stop} ms");
    }
}

#[test]
fn fast_link_with_a_long_round_trip_has_many_exchanges_in_flight() {
    let mut line = Line::new(3, 1, 1);
    let images = noise(&mut line, 1000, 1500);
    line.publish(0, "track", images);
    line.radio = Radio { delay: 50, loss: 0.02, ..Radio::GOOD };
    line.arrive(0, 0);
    // The link needs 6.5 s for it, and one block for each round trip would need 130 s.
    assert!(line.run_until(60_000, |line| on_train(line, 0) == 1000) < 11_000);
}

#[test]
fn station_keeps_its_copy_until_a_receipt_comes_also_across_restarts() {
    let mut line = Line::new(4, 1, 1);
    line.publish(0, "track", readings(0..500));
    line.station(0, 0, 3000);
    line.restart_station(0, |_| {});
    let status = line.stations[0].contact_log.status();
    assert_eq!((line.stations[0].queue.stats().held, status.custody["train-0"].messages), (500, 500));
    assert!(
        matches!(&status.contacts[..], [contact] if contact.peer == "train-0" && contact.messages == 500 && !contact.open)
    );

    line.upload(0, 200);
    line.run(1000);
    line.restart_train(0, |_| {});
    line.arrive(0, 0);
    line.run_until(3000, |line| line.stations[0].queue.stats().held == 300);
    // Still in contact.
    line.upload(0, usize::MAX);
    line.run_until(3000, |line| line.stations[0].queue.stats().held == 0);
    assert!(payloads(&line) == readings(0..500));
    assert_eq!(line.stations[0].contact_log.status().contacts[0].messages, 0, "nothing was sent twice");
}

#[test]
fn messages_go_again_when_the_time_is_up_or_the_same_train_has_lost_them() {
    let mut line = Line::new(5, 1, 2);
    line.publish(0, "track", readings(0..100));
    line.station(0, 0, 3000);
    line.station(0, 1, 3000);
    assert_eq!(on_train(&line, 1), 0);
    line.restart_train(0, |machine| machine.disk = SimDisk::default());
    line.station(0, 0, 3000);
    assert_eq!(on_train(&line, 0), 100);
    line.run(60_000);
    line.station(0, 1, 3000);
    assert_eq!(on_train(&line, 1), 100);
}

#[test]
fn copies_in_custody_make_way_when_space_runs_short() {
    let mut line = Line::new(6, 1, 1);
    line.restart_station(0, |machine| machine.max_size = 256 << 10);
    let fill = |line: &mut Line| {
        let stored = (0..)
            .map(|_| noise(line, 1, 1000))
            .take(400)
            .collect::<Vec<_>>()
            .into_iter()
            .map(|one| line.publish(0, "track", one));
        stored.sum::<usize>()
    };
    let first = fill(&mut line);
    line.station(0, 0, 5000);
    let (second, stats) = (fill(&mut line), line.stations[0].queue.stats());
    assert!(
        first < 400
            && second + 20 > first
            && stats.ready == second as u64
            && stats.left(Exit::Released) + stats.parked == first as u64,
        "{stats:?}"
    );
}

#[test]
fn wrong_clock_is_corrected_and_an_earlier_runs_time_is_marked() {
    let mut line = Line::new(7, 2, 1);
    line.restart_station(0, |machine| machine.clock_error = -86_400_000);
    line.publish(0, "track", readings(0..1));
    line.restart_station(0, |_| {});
    line.run(30_000);
    line.publish(0, "track", readings(1..2));
    line.publish(1, "track", readings(2..3));
    line.run(30_000);
    (0..2).for_each(|station| line.station(station, 0, 3000));
    line.upload(0, usize::MAX);
    let [earlier, corrected, right] = &line.cloud[..] else { panic!() };
    assert_eq!((earlier.time_quality, earlier.time), (TimeQuality::Uncertain, EPOCH - 86_400_000));
    assert!(corrected.time_quality == TimeQuality::Corrected && corrected.time.abs_diff(EPOCH + 30_000) < 50);
    assert_eq!((right.time_quality, right.time), (TimeQuality::Local, EPOCH + 30_000));
}

#[test]
fn train_whose_own_clock_was_never_set_gives_no_time() {
    let mut line = Line::new(8, 1, 1);
    line.restart_train(0, |machine| machine.clock_error = -EPOCH);
    line.publish(0, "track", readings(0..1));
    line.station(0, 0, 3000);
    line.upload(0, 1);
    assert_eq!((line.cloud[0].time_quality, line.cloud[0].time), (TimeQuality::Local, EPOCH));
}

#[test]
fn without_the_key_nothing_is_taken_and_status_says_why() {
    let mut line = Line::new(9, 1, 1);
    line.restart_train(0, |machine| machine.options.key = Key([8; 32]));
    line.publish(0, "track", readings(0..10));
    line.station(0, 0, 5000);
    assert_eq!((on_train(&line, 0), line.stations[0].queue.stats().ready), (0, 10));
    assert!(line.stations[0].health.get().1.unwrap().contains("same key"));
}

#[test]
fn recorded_contact_shows_nothing_and_cannot_be_replayed() {
    let mut line = Line::new(10, 1, 1);
    let secret = noise(&mut line, 1, 64);
    line.publish(0, "track", secret.clone());
    line.arrive(0, 0);
    line.run(3000);
    line.upload(0, 1);
    line.run(3000);
    line.in_range.clear();
    let recording = std::mem::take(&mut line.overheard);
    for word in [&secret[0][..16], b"station-0", b"train-0"] {
        assert!(!recording.iter().any(|datagram| datagram.bytes.windows(word.len()).any(|window| window == word)));
    }
    // To the session while it lasts, and then to a train that has never seen the message.
    line.publish(0, "track", readings(0..1));
    for _ in 0..2 {
        for datagram in &recording {
            line.deliver(datagram);
            line.run(10);
        }
        line.run(8000);
        assert_eq!((on_train(&line, 0), line.stations[0].queue.stats().ready), (0, 1));
        line.restart_train(0, |machine| machine.disk = SimDisk::default());
    }
}

#[test]
fn full_train_refuses_politely_and_takes_the_rest_once_it_has_room() {
    let mut line = Line::new(11, 1, 1);
    line.restart_train(0, |machine| machine.max_size = 128 << 10);
    let images = noise(&mut line, 150, 1000);
    line.publish(0, "track", images);
    line.arrive(0, 0);
    line.run_until(10_000, |line| line.stations[0].health.get().0 == State::Blocked);
    assert!(line.stations[0].health.get().1.unwrap().contains("the store is full"));
    line.upload(0, usize::MAX);
    line.run_until(20_000, |line| line.cloud.len() as u64 + on_train(line, 0) == 150);
    line.upload(0, usize::MAX);
    assert!(payloads(&line) == line.acknowledged);
    assert_eq!(line.stations[0].contact_log.status().contacts.len(), 1);
}

#[test]
fn message_that_the_train_cannot_deliver_ends_in_the_dead_letters_of_both() {
    let mut line = Line::new(12, 1, 1);
    line.publish(0, "track", readings(0..3));
    line.station(0, 0, 3000);
    drop(line.trains[0].queue.try_lease(1, 999).unwrap().reject("422"));
    line.upload(0, usize::MAX);
    line.station(0, 0, 3000);
    let dead = line.stations[0].store().queue(QueueKind::Dead, "up").peek(9).unwrap();
    assert!(matches!(&dead[..], [only] if only.message.payload == readings(0..1)[0]));
    assert_eq!(line.stations[0].queue.stats().held, 0);
}

#[test]
fn message_too_large_for_one_contact_does_not_block_the_line() {
    let mut line = Line::new(13, 1, 1);
    let large = noise(&mut line, 1, 100_000);
    line.publish(0, "track", [large, readings(0..50)].concat());
    line.radio = Radio::THIN;
    (0..2).for_each(|_| line.station(0, 0, 10_000));
    assert_eq!(on_train(&line, 0), 50);
    line.station(0, 0, 60_000);
    assert_eq!(on_train(&line, 0), 51);
}

#[test]
fn receipts_too_scattered_for_one_datagram_all_arrive() {
    let mut line = Line::new(14, 1, 1);
    line.publish(0, "track", readings(0..3000));
    line.station(0, 0, 3000);
    let mut lease = line.trains[0].queue.try_lease(3000, usize::MAX).unwrap();
    lease.take(|item| item.message.id.counter % 2 == 0).confirm();
    let confirmed = 3000 - on_train(&line, 0);
    line.station(0, 0, 3000);
    assert_eq!((line.stations[0].queue.stats().parked, line.stations[0].queue.stats().ready), (3000 - confirmed, 0));
}

#[test]
fn bundle_that_would_inflate_past_the_limit_is_refused() {
    let zeros = Fields { payload: vec![0; 20 << 20].into(), ..Fields::default() };
    let wide =
        Fields { hints: Hints { correlation: Some(vec![0; 60_000].into()), ..Hints::default() }, ..Fields::default() };
    for messages in [vec![zeros], vec![wide; 100], vec![Fields::default(); 9000]] {
        let packed = bundle::pack(&messages, 3).unwrap();
        assert!(packed.len() < 2000);
        assert_eq!(bundle::unpack(&packed, 1 << 20), Err(BundleError::TooLarge));
    }
}

#[test]
fn probes_answer_is_no_longer_than_the_probe() {
    let probe = wire::probe(*b"abcd", 1);
    let answer = wire::answer_probe(&probe, 77).unwrap();
    assert!(answer.len() <= probe.len());
    assert_eq!([*b"abcd", *b"abce"].map(|token| wire::read_probe_answer(&answer, token)), [Some(77), None]);
}

/// The example in `docs/handover.md`. These bytes may never change within version 1.
#[test]
fn bundle_has_the_documented_layout() {
    let message = |counter, time, payload: &'static str| {
        let hints = Hints { qos: 1, ..Hints::default() };
        Fields {
            id: Id { run: 0xab, counter },
            origin: "k".into(),
            topic: "t".into(),
            time,
            hints,
            payload: payload.into(),
            ..Fields::default()
        }
    };
    let packed = bundle::pack(&[message(5, 1000, "21"), message(6, 1500, "7")], 3).unwrap();
    let expected = "02 0e 00000000000000ab 016b 0174 00 01 02 0000 02 0a02 04 d00fe807 02 0201 323137";
    assert_eq!(hex::encode(zstd::decode_all(&packed[..]).unwrap()), expected.replace(' ', ""));
}

proptest! {
    #[test]
    fn bundle_gives_back_what_went_in(
        parts in prop::collection::vec((0..3u64, 0..u64::MAX, any::<i64>(), "[ab]{0,2}", 0..3u8, any::<Vec<u8>>()), 0..20),
    ) {
        let messages: Vec<Fields> = parts.into_iter().map(|(run, counter, time, topic, qos, payload)| {
            let hints = Hints { qos, ..Hints::default() };
            Fields { id: Id { run, counter }, time, topic: topic.into(), hints, payload: payload.into(), ..Fields::default() }
        }).collect();
        if let Some(packed) = bundle::pack_with_numbers(&messages, 0, 1) {
            prop_assert_eq!(&bundle::unpack(&packed, bundle::weight(&messages)).unwrap(), &messages);
        }
        prop_assert_eq!(bundle::unpack(&bundle::pack(&messages, 1).unwrap(), bundle::weight(&messages)), Ok(messages));
    }

    #[test]
    fn any_bundle_is_read_or_refused(plain in prop::collection::vec(0..6u8, 0..60)) {
        let unpacked = bundle::unpack(&zstd::bulk::compress(&plain, 1).unwrap(), 4096);
        prop_assert!(unpacked.is_err() || unpacked.is_ok_and(|messages| messages.len() == usize::from(plain[0])));
    }

    #[test]
    fn answer_to_any_question_fits_a_datagram(runs in 1..40u64, stride in 2..1u64 << 50, count in 1..600u64) {
        let (mut asked, mut standing) = (IdSet::default(), Standing::default());
        for run in 0..runs {
            asked.insert(run, Some(1 << 62..(1 << 62) + stride * count));
            for n in 0..count {
                [&mut standing.held, &mut standing.confirmed, &mut standing.rejected][n as usize % 3].add(Id { run, counter: (1 << 62) + n * stride });
            }
        }
        let (covered, standing) = SyncAnswer::first_page(&asked, &standing);
        prop_assert!(!covered.is_empty());
        let answer = SyncAnswer { train: "t".repeat(255), time: Some(i64::MAX), max_bundle: 1 << 30, covered, standing, has_commands: true, takes_hops: true, has_fleet: true, takes_numbers: true };
        prop_assert!(answer.encode().len() <= wire::BLOCK);
    }
}

#[test]
fn refusal_for_want_of_memory_does_not_block_the_rest_of_the_stop() {
    let mut line = Line::new(15, 1, 1);
    line.publish(0, "track", readings(0..100));
    let hog = line.trains[0].ingress.broker().partial_packets.take(64 << 20).unwrap();
    line.arrive(0, 0);
    line.run_until(3000, |line| line.stations[0].health.get().0 == State::Blocked);
    drop(hog);
    line.run_until(8000, |line| on_train(line, 0) == 100);
}

#[test]
fn message_larger_than_the_trains_store_is_a_dead_letter_and_the_rest_go_on() {
    let mut line = Line::new(16, 1, 1);
    line.restart_train(0, |machine| machine.max_size = 128 << 10);
    line.publish(0, "track", [vec![vec![0; 200_000]], readings(0..3)].concat());
    line.station(0, 0, 3000);
    assert_eq!((on_train(&line, 0), line.stations[0].queue.stats().left(Exit::Dead)), (3, 1));
}
