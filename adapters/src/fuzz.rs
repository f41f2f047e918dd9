//! Every parser of peers' bytes as a function that must not panic, with inputs to start from.
//!
//! `fuzz/run` gives them to libFuzzer. The test here mutates the same inputs from a seed, and what the fuzzer has found
//! is among them.

use std::{sync::Arc, time::Instant};

use bytes::BytesMut;
use futures_util::FutureExt;
use waystation_store::{Fields, Options, Store, WhenFull, disk::SimDisk};

use crate::{
    api::uplink::Command,
    common::{
        expr,
        frames::{Boundary, Framer},
    },
    engine::{
        access::Access,
        broker::{Broker, Ingress, Node},
        router::{Effects, Route, RouteContext, Router},
    },
    protocols::{
        coap,
        handover::{bundle, wire},
        modbus::codec::{Order, Point, Table, Type},
        mqtt::codec::{self, Connect, Frame, Packet, PublishOut, Version},
        mqtt_sn, stomp,
    },
};

pub struct Target {
    pub name: &'static str,
    pub run: fn(&[u8]),
    pub seeds: &'static [&'static [u8]],
}

pub const TARGETS: [Target; 9] = [
    Target {
        name: "mqtt",
        run: mqtt,
        seeds: &[
            b"\x10\x23\x00\x04MQTT\x05\xce\x00\x3c\x05\x11\x00\x00\x00\x09\x00\x01c\x00\x00\x01w\x00\x02hi\x00\x01u\x00\x01p\xc0\x00",
            b"\x32\x15\x00\x01t\x00\x01\x0e\x03\x00\x01a\x23\x00\x01\x26\x00\x01k\x00\x01vx\x62\x02\x00\x01\xe0\x01\x04",
            b"\x82\x0b\x00\x01\x02\x0b\x07\x00\x03a/#\x01\xa2\x06\x00\x02\x00\x00\x01a",
            b"\x20\x08\x00\x00\x05\x27\x00\x00\x10\x00\x90\x04\x00\x01\x00\x01\x40\x04\x00\x01\x87\x00",
        ],
    },
    Target {
        name: "mqtt-sn",
        run: |datagram| drop(mqtt_sn::codec::Packet::decode(datagram)),
        seeds: &[b"\x08\x04\x0c\x01\x00\x3csn", b"\x01\x00\x0a\x0c\x22sn\x00\x01x", b"\x08\x12\x20\x00\x01a/#", b"\x07\x0a\x00\x00\x00\x01t"],
    },
    Target {
        name: "coap",
        run: coap,
        seeds: &[
            b"\x41\x02\x00\x01a\xb1t\xd1\x03\x08\xff0123456789abcdef~~\x41\x02\x00\x02a\xb1t\xd1\x03\x10\xffend~~\x41\x01\x00\x03b\xb1t\xc1\x10",
            b"\x41\x01\x00\x01a\x60\x51t~~\x50\x03\x00\x02\xb1t\x11\x32\x36retain\xff1~~\x70\x00\x00\x01~~\x40\x04\x00\x05\xb1t",
            b"\x40\x01\x00\x01\xbb.well-known\x04core",
        ],
    },
    Target {
        name: "stomp",
        run: stomp,
        seeds: &[b"\nMESSAGE\r\nack:1\na\\c:b\\n\ncontent-length:2\n\n\x00x\x00\nRECEIPT\nreceipt-id:7\n\n\x00", b"CONNECTED\nversion:1.2\n\n\x00"],
    },
    Target {
        name: "bundle",
        run: handover,
        seeds: &[
            b"\x02\x0e\x00\x00\x00\x00\x00\x00\x00\xab\x01k\x01t\x00\x01\x02\x00\x00\x02\x0a\x02\x04\xd0\x0f\xe8\x07\x02\x02\x01217",
            b"\x01k\x00\x01\x00\x00\x00\x00\x00\x00\x00\xab\x01\x05\x02",
        ],
    },
    Target { name: "modbus", run: modbus, seeds: &[b"230.1", b"-18446744073709551615e-3", b"\"KM-7\"", b"1e38"] },
    Target { name: "frames", run: frames, seeds: &[b"one\r\ntwo\x03\xffa frame that is too long\x03\x03\xff"] },
    Target { name: "journal", run: waystation_store::fuzz::journal, seeds: waystation_store::fuzz::SEEDS },
    Target {
        name: "payload",
        run: payload,
        seeds: &[
            b"{'a': [+1.5e3, nan, True], b: \"\\u00e9\\n\",}\r\n\x00",
            br#"[{"bn":"a:","bt":-5,"bv":1,"bu":"K","n":"t","v":2,"t":1}]"#,
            b"\x82\xa3\x21\x61a\x00\x61t\x02\xf9\x4d\x60\xa2\x00\x61b\x08\x42\x00\x01",
            br#"{"subject":"t","id":"1","time":"2027-01-01T00:00:00Z","ttl":5,"data_base64":"AA=="}"#,
        ],
    },
];

/// As a server reads it and as a client does. A PUBLISH that was read must be written as one that reads the same.
fn mqtt(stream: &[u8]) {
    for version in [Version::V311, Version::V5] {
        let mut input = BytesMut::from(stream);
        while let Ok(Some(frame)) = Frame::split(&mut input, 1 << 16) {
            drop(Connect::decode(&frame));
            let Ok(Packet::Publish(read)) = frame.decode(version) else { continue };
            let mut out = BytesMut::new();
            let copy =
                PublishOut { alias: read.alias, ..PublishOut::new(&read.topic, &read.payload, &read.hints, read.id) };
            copy.write(&mut out, version, usize::MAX);
            let again = Frame::split(&mut out, usize::MAX).ok().flatten().map(|frame| frame.decode(version));
            assert!(
                matches!(again, Some(Ok(Packet::Publish(again))) if (&again.topic, &again.hints, &again.payload) == (&read.topic, &read.hints, &read.payload))
            );
        }
        let (mut input, mut decoder) = (BytesMut::from(stream), codec::client::Decoder::new(version, 64));
        while let Ok(Some(_)) = decoder.next(&mut input) {}
    }
}

/// As a command's value, and as registers.
fn modbus(bytes: &[u8]) {
    let registers: Vec<u16> = bytes.chunks_exact(2).map(|pair| u16::from_be_bytes([pair[0], pair[1]])).collect();
    for kind in [Type::I16, Type::U32, Type::I64, Type::U64, Type::F32, Type::F64, Type::Text] {
        let point = Point::plain(Table::Holding, 0, kind, Order::Dcba);
        drop(point.encode(&String::from_utf8_lossy(bytes)));
        drop(registers.get(..point.len.into()).map(|own| point.decode(own)));
    }
}

fn frames(stream: &[u8]) {
    for boundary in [Boundary::Line, Boundary::Delimiter(vec![3, 0xff]), Boundary::None] {
        drop(Framer::new(boundary, 8).push(stream));
    }
}

struct Nowhere;

impl Router for Nowhere {
    fn route(&self, _: &Fields, _: &RouteContext<'_>, _: &mut Effects) -> Route {
        Route::default()
    }
}

/// Datagrams parted by `~~`, through the whole server.
fn coap(mut rest: &[u8]) {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .build()
        .expect("a runtime without sockets needs nothing");
    let _context = runtime.enter();
    let store =
        Store::by_hand(SimDisk::default(), Options::new(1 << 20, WhenFull::Refuse)).expect("an empty disk opens");
    let broker =
        Broker::open(Node::new("n"), store.clone(), Default::default(), Arc::new(Nowhere)).expect("so does its broker");
    broker.keep_latest();
    let (mut server, address) =
        (coap::resources::Resources::new(Ingress::new(broker, "in", Access::open())), ([127, 0, 0, 1], 1).into());
    let sender = coap::resources::Sender { peer: coap::exchange::Peer::Plain(address), address, proven: None };
    while !rest.is_empty() {
        let (datagram, later) =
            memchr::memmem::find(rest, b"~~").map_or((rest, &[][..]), |at| (&rest[..at], &rest[at + 2..]));
        server.receive(&sender, datagram, Instant::now());
        for _ in 0..4 {
            store.commit();
            server.due().now_or_never().into_iter().for_each(|due| server.handle(due, Instant::now()));
        }
        while server.exchanges.poll_transmit().is_some() {}
        rest = later;
    }
    store.commit();
}

/// It must read the same whole as a byte at a time.
fn stomp(stream: &[u8]) {
    let read = |piece: usize| {
        let (mut decoder, mut input, mut frames) = (stomp::codec::Decoder::new(64), BytesMut::new(), Vec::new());
        for bytes in stream.chunks(piece) {
            input.extend_from_slice(bytes);
            loop {
                match decoder.next(&mut input) {
                    Ok(Some(frame)) => frames.push(frame),
                    Ok(None) => break,
                    Err(_) => return frames,
                }
            }
        }
        frames
    };
    assert_eq!(read(1), read(usize::MAX));
}

/// As each message of the handover, and as the inside of a bundle.
fn handover(bytes: &[u8]) {
    let _ = (
        wire::Sync::decode(bytes),
        wire::SyncAnswer::decode(bytes),
        wire::Block::decode(bytes),
        wire::Fetch::decode(bytes),
        crate::protocols::handover::SignedBundle::read(bytes).is_ok(),
    );
    let _ = (wire::answer_probe(bytes, 1), wire::read_probe_answer(bytes, [0; 4]), bundle::unpack(bytes, 1 << 16));
    // A zstd frame of one raw block.
    let block = (bytes.len().min(1 << 16) << 3 | 1).to_le_bytes();
    let framed = [b"\x28\xb5\x2f\xfd\x00\x38", &block[..3], bytes].concat();
    let numbers = &bytes[..bytes.len().min(100)];
    for packed in [[&[b'N', numbers.len() as u8], numbers, &framed].concat(), framed] {
        if let Ok(messages) = bundle::unpack(&packed, 1 << 16) {
            assert!(bundle::weight(&messages) <= 1 << 16);
        }
    }
}

/// As a route decodes it and as a command's envelope. Its own envelope must give the same bytes back.
fn payload(bytes: &[u8]) {
    let message = Fields { topic: "t".into(), payload: bytes.to_vec().into(), ..Fields::default() };
    let _ = (expr::decode(&message).map(|value| serde_json::to_string(&value)), Command::from_envelope(bytes));
    assert_eq!(
        crate::common::envelope::read(crate::common::envelope::for_xml(&message).as_bytes())
            .map(|(_, payload)| payload),
        Ok(message.payload)
    );
}

#[test]
fn mutated_inputs_break_no_parser() {
    let mut random = fastrand::Rng::with_seed(1);
    for Target { name, run, seeds } in TARGETS {
        for (round, seed) in (0..3000).zip(seeds.iter().cycle()) {
            let mut input = seed.to_vec();
            for _ in 0..round / seeds.len() % 5 {
                let (at, byte) = (random.usize(..input.len()), [0, 0x7f, 0x80, 0xff, random.u8(..)][random.usize(..5)]);
                match random.u8(..4) {
                    0 => input.insert(at, byte),
                    1 if input.len() > 1 => _ = input.remove(at),
                    _ => input[at] = byte,
                }
            }
            assert!(std::panic::catch_unwind(|| run(&input)).is_ok(), "{name}: {}", input.escape_ascii());
        }
    }
}
