//! The serial source, on a pair of pseudo-terminals.

use std::{
    fs::File,
    io::{Read, Write},
};

use rustix::{
    fs::{Mode, OFlags},
    process::Signal,
};

use super::{at_least, cable, count, fault, printed, yaml};
use crate::{
    need,
    support::{Gateway, Process, wait_until},
};

/// The device's end of the cable. A read that finds nothing fails at once.
pub fn device(gateway: &Gateway) -> File {
    rustix::fs::open(gateway.path("theirs"), OFlags::RDWR | OFlags::NOCTTY | OFlags::NONBLOCK, Mode::empty())
        .unwrap()
        .into()
}

fn start(keys: &str) -> (Gateway, Process, File) {
    let gateway = Gateway::prepare();
    let (cable, device) = (cable(gateway.folder()), device(&gateway));
    let keys = format!("url: 'serial://{}', topic: t, {keys}", gateway.path("ours").display());
    (gateway.run(&yaml(&keys)), cable, device)
}

#[test]
fn lines_arrive_whole_and_a_long_one_is_counted() {
    need!("socat");
    let (gateway, _cable, mut device) = start("baud: 19200, parity: even, max_length: 16B");
    gateway.wait_for("/sources/it/state", "online");
    device.write_all(b"one\r\ntwo\rth").unwrap();
    at_least(2, &gateway, "t");
    device.write_all(&[b"ree\n", &[b'x'; 100][..]].concat()).unwrap();
    fault(&gateway, "more than 16 bytes");
    device.write_all(b"xx\nfour\n").unwrap();
    assert_eq!(at_least(4, &gateway, "t"), ["one", "two", "three", "four"]);
    assert_eq!(count(&gateway, "missed"), 1);
    let (is_ok, said) = printed(&gateway, "poll it");
    assert!(!is_ok && said.contains("is in use"), "{said}");
}

#[test]
fn frames_end_at_a_delimiter_or_a_silence() {
    need!("socat");
    let (gateway, _cable, mut device) = start(r#"delimiter: "\x03\xff", silence: 300ms"#);
    gateway.wait_for("/sources/it/state", "online");
    device.write_all(b"a\nb\x03\xffc\x03d").unwrap();
    assert_eq!(at_least(2, &gateway, "t"), ["a\nb", "c\x03d"]);
}

#[test]
fn request_is_sent_at_each_interval_and_no_answer_is_missed() {
    need!("socat");
    let (gateway, _cable, mut device) = start(r#"request: "R\xfe", every: 100ms"#);
    assert_eq!(fault(&gateway, "has sent nothing")["state"], "offline");
    assert!(count(&gateway, "missed") > 0);
    let mut heard = Vec::new();
    wait_until("two requests", || device.read_to_end(&mut heard).is_err() && heard.len() >= 4);
    assert_eq!(heard[..4], *b"R\xfeR\xfe");
    device.write_all(b"21.5\n").unwrap();
    assert_eq!(at_least(1, &gateway, "t"), ["21.5"]);
}

#[test]
fn adapter_that_is_unplugged_is_found_again_and_its_half_line_is_dropped() {
    need!("socat");
    let (gateway, mut first, mut old) = start("");
    gateway.wait_for("/sources/it/state", "online");
    old.write_all(b"1\nhalf").unwrap();
    at_least(1, &gateway, "t");
    first.signal(Signal::TERM);
    first.finish();
    let status = fault(&gateway, "cannot open");
    assert!(status["state"] == "offline" && status["advice"].as_str().unwrap().contains("allow-devices"), "{status}");
    let _second = cable(gateway.folder());
    let mut new = device(&gateway);
    gateway.wait_for("/sources/it/state", "online");
    new.write_all(b"2\n").unwrap();
    assert_eq!(at_least(2, &gateway, "t"), ["1", "2"]);
}
