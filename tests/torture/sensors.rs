//! A sensor on each protocol. Each message has a connection of its own, and any failure means "not acknowledged".

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    thread::JoinHandle,
    time::Duration,
};

use crate::support::{
    devices::{Publish, coap, http, mqtt, mqtt_sn, websocket},
    text,
};

/// The ports of the station's MQTT, CoAP, MQTT-SN and HTTP listeners. WebSocket is on the last.
pub type Ports = [u16; 4];

pub struct Sensors {
    stop: Arc<AtomicBool>,
    threads: Vec<JoinHandle<Vec<Vec<u8>>>>,
}

/// A JSON string whose end follows from its start. One in fifty is `poison`, which the web server rejects.
fn payload(sensor: usize, number: u64) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(number * 8 + sensor as u64);
    let filler: String =
        std::iter::repeat_with(|| random.alphabetic()).take(20 + (number * 37 % 200) as usize).collect();
    format!("\"{sensor}-{number}-{}-{filler}\"", if number % 50 == 7 { "poison" } else { "" }).into()
}

pub fn is_intact(bytes: &[u8]) -> bool {
    let words = text(bytes);
    let mut numbers = words.trim_matches('"').split('-').map(|number| number.parse::<u64>().ok());
    numbers
        .next()
        .flatten()
        .zip(numbers.next().flatten())
        .is_some_and(|(sensor, number)| payload(sensor as usize, number) == bytes)
}

impl Sensors {
    pub fn start(ports: Ports, pause: Duration) -> Self {
        let stop = Arc::new(AtomicBool::new(false));
        let start = |(sensor, publish): (usize, Publish)| {
            let stop = Arc::clone(&stop);
            std::thread::spawn(move || {
                let sent =
                    (0..1_000_000).take_while(|_| !stop.load(Ordering::Relaxed)).map(|number| payload(sensor, number));
                sent.inspect(|_| std::thread::sleep(pause))
                    .filter(|payload| publish(ports[sensor.min(3)], payload) == Some(true))
                    .collect()
            })
        };
        let threads = [mqtt as Publish, coap, mqtt_sn, http, websocket].into_iter().enumerate().map(start).collect();
        Self { stop, threads }
    }

    /// What they had acknowledged. Each must have had some.
    pub fn stop(mut self) -> Vec<Vec<u8>> {
        self.stop.store(true, Ordering::Relaxed);
        let each: Vec<Vec<Vec<u8>>> = self.threads.drain(..).map(|thread| thread.join().unwrap()).collect();
        assert!(
            each.iter().all(|acknowledged| !acknowledged.is_empty()),
            "{:?}",
            each.iter().map(Vec::len).collect::<Vec<usize>>()
        );
        each.concat()
    }
}

impl Drop for Sensors {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
    }
}
