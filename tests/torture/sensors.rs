//! A sensor on each protocol. Each message has a connection of its own, and any failure means "not acknowledged".

use std::{
    io::{Read, Write},
    net::{TcpStream, UdpSocket},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    thread::JoinHandle,
    time::Duration,
};

use tokio_tungstenite::tungstenite;

use crate::support::{
    coap,
    mqtt::{Hello, field, packet},
    text,
};

const PATIENCE: Duration = Duration::from_millis(500);

/// The ports of the station's MQTT, CoAP, MQTT-SN and HTTP listeners.
pub type Ports = [u16; 4];
type Publish = fn(Ports, &[u8]) -> Option<bool>;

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
                    .filter(|payload| publish(ports, payload) == Some(true))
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

fn dial(port: u16) -> Option<TcpStream> {
    TcpStream::connect(("127.0.0.1", port)).ok().filter(|stream| stream.set_read_timeout(Some(PATIENCE)).is_ok())
}

fn ask<const N: usize>(port: u16, request: &[u8]) -> Option<[u8; N]> {
    let (mut stream, mut answer) = (dial(port)?, [0; N]);
    stream.write_all(request).and_then(|()| stream.read_exact(&mut answer)).ok().map(|()| answer)
}

/// Sends each datagram after the answer to the one before, and returns the last answer.
fn converse(port: u16, datagrams: &[&[u8]]) -> Option<Vec<u8>> {
    let (socket, mut answer) = (UdpSocket::bind("127.0.0.1:0").ok()?, [0; 256]);
    socket.connect(("127.0.0.1", port)).and_then(|()| socket.set_read_timeout(Some(PATIENCE))).ok()?;
    datagrams.iter().try_fold(Vec::new(), |_, datagram| {
        let len = socket.send(datagram).and_then(|_| socket.recv(&mut answer)).ok()?;
        Some(answer[..len].into())
    })
}

fn mqtt([port, ..]: Ports, payload: &[u8]) -> Option<bool> {
    let answer: [u8; 8] =
        ask(port, &[Hello::default().bytes(), packet(0x32, &[&field("track/mqtt"), &[0, 1], payload])].concat())?;
    Some(answer[4..] == [0x40, 2, 0, 1])
}

fn coap([_, port, ..]: Ports, payload: &[u8]) -> Option<bool> {
    let request = coap::request(coap::POST, fastrand::u16(..), "track/coap", &[], payload);
    Some(converse(port, &[&request.to_bytes().ok()?])?[1] == 0x44)
}

fn mqtt_sn([_, _, port, _]: Ports, payload: &[u8]) -> Option<bool> {
    let ([high, low], len) = (fastrand::u16(1..).to_be_bytes(), (payload.len() as u16 + 9).to_be_bytes());
    let publish = [&[1, len[0], len[1], 0x0c, 0x22, b's', b'n', high, low], payload].concat();
    Some(converse(port, &[b"\x08\x04\x04\x01\x00\x3csn", &publish])? == [7, 0x0d, b's', b'n', high, low, 0])
}

fn http([.., port]: Ports, payload: &[u8]) -> Option<bool> {
    let head = format!(
        "POST /topics/track/http HTTP/1.1\r\nHost: 127.0.0.1:{port}\r\nContent-Length: {}\r\n\r\n",
        payload.len()
    );
    Some(ask::<10>(port, &[head.as_bytes(), payload].concat())? == *b"HTTP/1.1 2")
}

fn websocket([.., port]: Ports, payload: &[u8]) -> Option<bool> {
    let (mut socket, _) = tungstenite::client(format!("ws://127.0.0.1:{port}/ws"), dial(port)?).ok()?;
    socket.send(format!(r#"{{"id":1,"publish":"track/ws","data":{}}}"#, text(payload)).into()).ok()?;
    Some(socket.read().ok()?.into_text().ok()? == r#"{"ack":[1]}"#)
}
