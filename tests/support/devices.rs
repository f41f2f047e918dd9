//! A device on each protocol that publishes one message. Anything but `Some(true)` means "not acknowledged".

use std::{
    io::{Read, Write},
    net::{TcpStream, UdpSocket},
    time::Duration,
};

use tokio_tungstenite::tungstenite;

use super::{
    coap,
    mqtt::{Hello, field, packet},
    text,
};

const PATIENCE: Duration = Duration::from_millis(500);

pub type Publish = fn(u16, &[u8]) -> Option<bool>;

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

pub fn mqtt(port: u16, payload: &[u8]) -> Option<bool> {
    let answer: [u8; 8] =
        ask(port, &[Hello::default().bytes(), packet(0x32, &[&field("track/mqtt"), &[0, 1], payload])].concat())?;
    Some(answer[4..] == [0x40, 2, 0, 1])
}

pub fn coap(port: u16, payload: &[u8]) -> Option<bool> {
    let request = coap::request(coap::POST, fastrand::u16(..), "track/coap", &[], payload);
    Some(converse(port, &[&request.to_bytes().ok()?])?[1] == 0x44)
}

pub fn mqtt_sn(port: u16, payload: &[u8]) -> Option<bool> {
    let ([high, low], len) = (fastrand::u16(1..).to_be_bytes(), (payload.len() as u16 + 9).to_be_bytes());
    let publish = [&[1, len[0], len[1], 0x0c, 0x22, b's', b'n', high, low], payload].concat();
    Some(converse(port, &[b"\x08\x04\x04\x01\x00\x3csn", &publish])? == [7, 0x0d, b's', b'n', high, low, 0])
}

pub fn http(port: u16, payload: &[u8]) -> Option<bool> {
    let head = format!(
        "POST /topics/track/http HTTP/1.1\r\nHost: 127.0.0.1:{port}\r\nContent-Length: {}\r\n\r\n",
        payload.len()
    );
    Some(ask::<10>(port, &[head.as_bytes(), payload].concat())? == *b"HTTP/1.1 2")
}

pub fn websocket(port: u16, payload: &[u8]) -> Option<bool> {
    let (mut socket, _) = tungstenite::client(format!("ws://127.0.0.1:{port}/ws"), dial(port)?).ok()?;
    socket.send(format!(r#"{{"id":1,"publish":"track/ws","data":{}}}"#, text(payload)).into()).ok()?;
    Some(socket.read().ok()?.into_text().ok()? == r#"{"ack":[1]}"#)
}
