//! Commands that ride the train to a station.

use waystation_store::{Fields, Hints, Id, Message, QueueKind};

use super::{
    line::{Line, Radio},
    noise, seeds,
};
use crate::{
    api::uplink::UplinkContext,
    engine::broker::{CommandQueueStatus, Draft},
};

/// The cloud gives a train a command.
fn pick_up(line: &Line, train: usize, (station, counter): (usize, u64), expiry: Option<u32>, payload: &[u8]) {
    let host = &line.trains[train];
    let command = Fields {
        id: Id { run: 7, counter },
        origin: "hub".into(),
        topic: format!("commands/station-{station}/heater").into(),
        hints: Hints { expiry, ..Hints::default() },
        payload: payload.to_vec().into(),
        ..Fields::default()
    };
    let context = UplinkContext::new(host.ingress.broker(), "up", host.health.clone());
    let mut receipt = context.client.submit(vec![Draft::relayed(command)]);
    host.store().commit();
    assert!(receipt.try_take().unwrap()[0].is_ok());
}

fn applied(line: &Line, station: usize) -> Vec<Message> {
    let items = line.stations[station].store().queue(QueueKind::Uplink, "applied").peek(1000).unwrap();
    items.into_iter().map(|item| item.message).collect()
}

fn queue(line: &Line, train: usize, station: usize) -> CommandQueueStatus {
    let broker = line.trains[train].ingress.broker();
    broker.command_queues().status(&broker.store, "in").remove(&format!("station-{station}")).unwrap_or_default()
}

#[test]
fn commands_that_two_trains_carry_arrive_once_and_in_order_through_cuts_and_crashes() {
    for seed in seeds(12) {
        let mut line = Line::new(seed, 2, 2);
        line.radio = Radio { loss: [0.0, 0.3][seed as usize % 2], duplicates: 0.1, jitter: 60, ..Radio::GOOD };
        let payloads = [noise(&mut line, 30, 20), noise(&mut line, 10, 3000)].concat();
        for (counter, payload) in payloads.iter().enumerate() {
            (0..2).for_each(|train| pick_up(&line, train, (counter % 2, counter as u64), None, payload));
        }
        for _ in 0..30 {
            let (station, train) = (line.rng.usize(..2), line.rng.usize(..2));
            match line.rng.u8(..6) {
                0 => line.restart_station(station, |_| {}),
                1 => line.restart_train(train, |_| {}),
                _ => _ = line.in_range.insert((station, train), line.rng.usize(..40)),
            }
            let pause = line.rng.u64(..2000);
            line.run(pause);
        }
        let pairs = [(0, 0), (0, 1), (1, 0), (1, 1)];
        pairs.iter().for_each(|(station, train)| line.arrive(*station, *train));
        line.run_until(300_000, |line| pairs.iter().all(|(station, train)| queue(line, *train, *station).waiting == 0));
        for station in 0..2 {
            let got: Vec<Vec<u8>> = applied(&line, station).iter().map(|command| command.payload.to_vec()).collect();
            assert!(got.iter().eq(payloads.iter().skip(station).step_by(2)), "seed {seed}: {} arrived", got.len());
            assert_eq!(line.stations[station].queue.stats().held, 0, "none goes back");
        }
    }
}

#[test]
fn command_whose_time_has_run_out_is_counted_and_the_others_keep_what_is_left_of_theirs() {
    let mut line = Line::new(1, 1, 1);
    pick_up(&line, 0, (0, 1), Some(5), b"late");
    pick_up(&line, 0, (0, 2), Some(60), b"in time");
    line.run(20_000);
    line.station(0, 0, 3000);
    let got = applied(&line, 0);
    assert_eq!((got.len(), &got[0].payload[..], &*got[0].origin), (1, &b"in time"[..], "hub"));
    assert!((38..=40).contains(&got[0].hints.expiry.unwrap()));
    assert_eq!(
        queue(&line, 0, 0),
        CommandQueueStatus { waiting: 0, delivered: 1, expired: 1, ..CommandQueueStatus::default() }
    );
}

#[test]
fn command_too_large_for_the_station_does_not_hold_up_the_next() {
    let mut line = Line::new(1, 1, 1);
    line.restart_station(0, |machine| machine.max_size = 128 << 10);
    pick_up(&line, 0, (0, 1), None, &vec![0; 200_000]);
    pick_up(&line, 0, (0, 2), None, b"small");
    line.station(0, 0, 3000);
    assert_eq!(applied(&line, 0).len(), 1);
    assert_eq!(
        queue(&line, 0, 0),
        CommandQueueStatus { waiting: 0, delivered: 1, dead: 1, ..CommandQueueStatus::default() }
    );
}
