//! Files that are read at each interval, and spool folders.

use std::{fs, io::Write};

use super::{arrived, at_least, fault, printed, yaml};
use crate::{
    need,
    support::{Gateway, mqtt::Client, wait_until},
};

const SPOOL: &str = "url: 'file:spool', spool: true, every: 20ms, settle: 100ms, topic: 'in/{{ match }}'";

fn with_spool(yaml: &str) -> Gateway {
    let gateway = Gateway::prepare();
    fs::create_dir(gateway.path("spool")).unwrap();
    gateway.run(yaml)
}

#[test]
fn probes_come_and_go_and_one_that_fails_stops_no_other() {
    let gateway = Gateway::start(&yaml("url: 'file:28-*/temperature', every: 50ms, topic: 'probe/{{ match }}'"));
    let plug = |name: &str, reading: &str| {
        fs::create_dir(gateway.path("new")).unwrap();
        gateway.write("new/temperature", reading);
        fs::rename(gateway.path("new"), gateway.path(name)).unwrap();
    };
    assert_eq!(fault(&gateway, "no file matches")["state"], "offline");
    plug("28-a", "21500\n");
    plug("28-b", "-125\n");
    assert_eq!(at_least(2, &gateway, "probe/28-a")[1], "21500");
    assert_eq!(at_least(1, &gateway, "probe/28-b")[0], "-125");
    assert_eq!(printed(&gateway, "poll it"), (true, "probe/28-a 21500\nprobe/28-b -125\n".into()));
    gateway.write("28-b/temperature", "");
    assert_eq!(fault(&gateway, "is empty")["state"], "degraded");
    fs::remove_dir_all(gateway.path("28-b")).unwrap();
    gateway.wait_for("/sources/it/state", "online");
}

#[test]
fn spool_takes_whole_files_once_and_leaves_the_unfinished() {
    let gateway = with_spool(&yaml(SPOOL));
    let mut open = fs::File::create(gateway.path("spool/slow")).unwrap();
    open.write_all(b"first half, ").unwrap();
    gateway.write("private", "secret");
    std::os::unix::fs::symlink(gateway.path("private"), gateway.path("spool/link")).unwrap();
    ["spool/.hidden", "spool/a.part", "spool/done"].into_iter().for_each(|name| gateway.write(name, "a line\n"));
    wait_until("its deletion", || !gateway.path("spool/done").exists());
    assert!(gateway.path("spool/slow").exists());
    open.write_all(b"second half").unwrap();
    drop(open);
    wait_until("its deletion", || !gateway.path("spool/slow").exists());
    assert_eq!(gateway.payloads(), [&b"a line\n"[..], b"first half, second half"]);
    assert_eq!(fs::read_dir(gateway.path("spool")).unwrap().count(), 3);
}

#[test]
fn spooled_file_stays_until_a_route_keeps_it() {
    let mut gateway = with_spool(&format!("sources: {{ it: {{ {SPOOL} }} }}"));
    let mut subscriber = Client::v3(gateway.port("mqtt"));
    subscriber.subscribe("in/#", 1);
    gateway.write("spool/a", "1");
    fault(&gateway, "no route keeps");
    assert!(printed(&gateway, "poll it").1.starts_with("in/a 1\n") && gateway.path("spool/a").exists());
    gateway.configure(&yaml(SPOOL));
    gateway.reload();
    wait_until("its deletion", || !gateway.path("spool/a").exists());
    assert_eq!(at_least(1, &gateway, "in/a"), ["1"]);
    assert_eq!(subscriber.take(), "1");
    subscriber.ping();
}

#[test]
fn spooled_file_stays_without_a_sync_or_if_it_is_too_large() {
    need!("root", "strace");
    let gateway = with_spool(&format!("limits: {{ message_size: 1KiB }}\n{}", yaml(SPOOL)));
    gateway.write("spool/large", [b'7'; 1025]);
    fault(&gateway, "more than 1024 bytes");
    let _failing = gateway.tamper("fdatasync", "error=EIO");
    gateway.write("spool/a", "1");
    fault(&gateway, "not stored");
    assert!(gateway.path("spool/a").exists() && gateway.path("spool/large").exists());
    assert_eq!(arrived(&gateway, "in/a"), [""; 0]);
}
