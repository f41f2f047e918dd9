//! `waystation queue`, against a running gateway and against the folder that a dead one has left.

use std::{
    fs,
    os::unix::fs::{FileExt, symlink},
    path::PathBuf,
};

use serde_json::Value;

use crate::support::{
    Gateway, Process, TO_FILE, command, disk::Disk, free_port, http, mqtt::Client, output, payload_of, readings, run,
    snapshot, text, wait_until,
};

const AT_REST: &str = "--store waystation-data";

/// A gateway whose uplink `cloud` is away, with these messages for it.
fn holding(store: &str, payloads: &[Vec<u8>]) -> Gateway {
    let uplinks = format!("uplinks: {{ cloud: {{ url: 'http://127.0.0.1:{}' }} }}", free_port());
    let routes = "routes: [{ match: '#', to: cloud }, { match: alarm, priority: high, to: cloud }]";
    let gateway = Gateway::start(&format!("{store}node: km-1\n{uplinks}\n{routes}"));
    Client::v3(gateway.port("mqtt")).publish_all("track/7", payloads);
    gateway
}

fn payloads(lines: &str) -> Vec<Vec<u8>> {
    lines.lines().map(payload_of).collect()
}

/// What a command that must fail has printed.
#[track_caller]
fn failure(gateway: &Gateway, arguments: &str) -> String {
    let admin = if arguments.contains("--store") {
        String::new()
    } else {
        format!("--admin 127.0.0.1:{}", gateway.port("admin"))
    };
    let done = output(&mut gateway.command(&format!("{arguments} {admin}")), b"");
    assert!(!done.status.success(), "{arguments}: {}", text(&done.stdout));
    text(&done.stdout) + &text(&done.stderr)
}

fn newest_segment(gateway: &Gateway) -> PathBuf {
    let files = fs::read_dir(gateway.path("waystation-data/journal")).unwrap().map(|file| file.unwrap().path());
    files.filter(|path| path.extension().is_some_and(|end| end == "wsj")).max().unwrap()
}

#[test]
fn stick_carries_a_backlog_to_another_gateway_once_and_unchanged() {
    let mut sent = readings(0..3000);
    sent.extend([b"\xff\0\n".into(), b"{\n\"a\": 1.50}".into(), Vec::new(), vec![7; 1 << 20]]);
    let station = holding("", &sent);
    Client::v3(station.port("mqtt")).publish("alarm", "1");
    sent.insert(0, b"1".into());
    assert!(station.ask("queue list").contains("uplink/cloud  3005"));
    assert_eq!(payloads(&station.ask("queue peek cloud -n 3")), sent[..3]);

    // The temporary folder may be in memory.
    let media = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    symlink(media.path(), station.path("media")).unwrap();
    assert!(failure(&station, "queue export cloud -o media/stick --remove").contains("--yes"));
    assert!(failure(&station, "queue export clod -o media/stick").contains("uplink/cloud"));
    station.ask("queue export cloud -o media/stick --remove --yes");
    station.wait_for("/uplinks/cloud/queued", 0);
    assert!(failure(&station, "queue export cloud -o media/stick").contains("exists"));
    assert_eq!(fs::read_dir(media.path()).unwrap().count(), 1);
    let stick = fs::read_to_string(station.path("media/stick")).unwrap();
    assert_eq!(payloads(&stick), sent);

    let hub = Gateway::start(TO_FILE);
    hub.write("stick", &stick);
    assert_eq!(hub.ask("queue import stick"), "3005 of 3005 messages are imported, and 0 were known already\n");
    // As PowerShell would have saved it.
    let wide = format!("\u{feff}{}", stick.replace('\n', "\r\n"));
    hub.write("wide", wide.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<u8>>());
    assert_eq!(hub.ask("queue import wide"), "0 of 3005 messages are imported, and 3005 were known already\n");
    hub.wait_for("/uplinks/out/queued", 0);
    let without_state = |line: &str| line.split(",\"waystationstate\":").next().unwrap().to_owned() + "}";
    assert!(hub.lines().into_iter().eq(stick.lines().map(without_state)));
}

#[test]
fn removal_after_an_export_spares_what_came_meanwhile() {
    let station = holding("", &readings(0..5));
    let overview: Value = serde_json::from_str(&station.ask("queue list --json")).unwrap();
    Client::v3(station.port("mqtt")).publish_all("track/7", &readings(5..7));
    let stretch = &overview["queues"][0]["stretches"][0];
    let query = format!("queue=uplink/cloud&priority=normal&from={}&to={}", stretch["from"], stretch["to"]);
    let url = format!("http://127.0.0.1:{}/api/queues/remove?{query}", station.port("admin"));
    assert_eq!(crate::support::curl(&format!("-X POST -H waystation-admin:1 {url}"), b"").0, 200);
    assert_eq!(payloads(&station.ask("queue export cloud")), readings(5..7));
}

#[test]
fn import_queues_nothing_from_a_faulty_file_and_owns_up_to_what_it_leaves_out() {
    let stick = holding("", &readings(0..3)).ask("queue export cloud");
    let hub = Gateway::start(&TO_FILE.replace("'#'", "other"));
    hub.write("cut", &stick[..stick.len() - 9]);
    assert!(failure(&hub, "queue import cut --to out").contains("line 3"));
    assert!(failure(&hub, "queue import cut --skip-damaged").contains("2 messages are left out: no route"));
    assert!(failure(&hub, "queue import cut --skip-damaged --to nowhere").contains("no uplink"));
    assert!(hub.payloads().is_empty());
    hub.ask("queue import cut --skip-damaged --to out");
    assert_eq!(hub.payloads(), readings(0..2));

    let small = holding("store: { max_size: 64KiB }\n", &[]);
    small.write("stick", holding("", &readings(0..2000)).ask("queue export cloud"));
    assert!(failure(&small, "queue import stick").contains("the store is full"));
}

#[test]
fn export_that_would_not_last_or_is_cut_short_fails() {
    let station = holding("", &readings(0..5));
    if let Ok(memory) = tempfile::tempdir_in("/dev/shm") {
        let refusal = failure(&station, &format!("queue export cloud -o {}/x --remove --yes", memory.path().display()));
        assert!(refusal.contains("in memory"), "{refusal}");
    }
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let mut export = station.command(&format!("queue export cloud --admin 127.0.0.1:{}", station.port("admin")));
    let said = text(&export.stdout(writer).output().unwrap().stderr);
    assert!(said.contains("error: the export is cut short"), "{said}");
    assert_eq!(payloads(&station.ask("queue export cloud")), readings(0..5));
}

#[test]
fn import_that_only_a_subscriber_wants_is_left_out() {
    let hub = Gateway::start(&TO_FILE.replace("'#'", "other"));
    hub.write("stick", holding("", &readings(0..3)).ask("queue export cloud"));
    let url = format!("mqtt://127.0.0.1:{}", hub.port("mqtt"));
    let watcher = Process::spawn(&mut hub.command(&format!("sub --url {url}")));
    wait_until("the subscription", || watcher.stderr().contains("subscribed"));
    assert!(failure(&hub, "queue import stick").contains("3 messages are left out: no route"));
    assert!(hub.ask("queue import stick --to out").starts_with("3 of 3"));
}

#[test]
fn csv_holds_no_formula_and_every_byte() {
    let station = holding("", &[b"=1+1".into(), b"-2.5".into(), "\"é\",b".into(), b"\xff".into()]);
    station.ask("queue export cloud -o rows.csv");
    let rows = fs::read_to_string(station.path("rows.csv")).unwrap();
    let ends = [
        "payload,payload_base64,reason",
        ",\"'=1+1\",\"PTErMQ==\",",
        ",\"-2.5\",,",
        ",\"\"\"é\"\",b\",,",
        ",,\"/w==\",",
    ];
    assert_eq!(rows.lines().count(), ends.len());
    rows.lines().zip(ends).for_each(|(row, end)| assert!(row.ends_with(end), "{row}"));
    assert!(failure(&station, "queue import rows.csv").contains("it is CSV"));
}

#[test]
fn dead_gateways_folder_is_read_past_its_damage_and_left_as_it_was() {
    let mut station = holding("", &readings(0..200));
    assert!(station.ask("queue verify").contains("Records intact: 20"));
    assert!(failure(&station, &format!("queue list {AT_REST}")).contains("is in use"));
    station.stop();
    let segment = fs::OpenOptions::new().write(true).open(newest_segment(&station)).unwrap();
    let len = segment.metadata().unwrap().len();
    segment.write_all_at(b"\xff", len / 2).and_then(|()| segment.write_all_at(b"half a record", len)).unwrap();

    let before = snapshot(station.folder());
    let report = failure(&station, &format!("queue verify {AT_REST}"));
    assert!(report.contains("bytes are damaged") && report.contains("uplink/cloud: 1 message is lost"), "{report}");
    let export = output(&mut station.command(&format!("queue export cloud {AT_REST}")), b"");
    let saved = payloads(&text(&export.stdout));
    assert!(saved.len() == 199 && readings(0..200).iter().filter(|sent| saved.contains(sent)).eq(&saved));
    assert!(text(&export.stderr).contains("1 message is lost"));
    assert!(failure(&station, "queue purge cloud --yes --store elsewhere").contains("is not a store"));
    assert_eq!(snapshot(station.folder()), before);

    fs::write(station.path("waystation-data/state-1/db"), [0x55; 4096]).unwrap();
    let export = output(&mut station.command(&format!("queue export cloud {AT_REST}")), b"");
    assert_eq!(payloads(&text(&export.stdout)), saved);
    assert!(text(&export.stderr).contains("checkpoint"));

    station.restart();
    assert!(failure(&station, "queue verify").contains("bytes are damaged"));
}

#[test]
fn card_is_exported_read_only_after_a_power_cut() {
    let Some(card) = Disk::new(64) else { return };
    let mut station = holding(&card.store_section(), &readings(0..500));
    card.cut_power(&mut station);
    run(command("mount -o remount,ro").arg(&card.mount_point));
    let exported = run(station.command("queue export cloud --store").arg(card.mount_point.join("store")));
    assert_eq!(payloads(&exported), readings(0..500));
}

#[test]
fn stopped_gateway_starts_with_what_was_retried_imported_and_purged() {
    let refusing = http::Server::start(|request| if request.body == b"good" { "200 OK" } else { "400 Bad Request" });
    let uplinks = format!("uplinks: {{ out: {{ url: 'http://127.0.0.1:{}' }} }}\n", refusing.port);
    let mut gateway = Gateway::start(&format!("{uplinks}routes: [{{ match: '#', to: out }}]"));
    Client::v3(gateway.port("mqtt")).publish_all("a", &[readings(0..2), vec![b"good".into()]].concat());
    gateway.wait_for("/uplinks/out/dead", 2);
    gateway.stop();
    let at_rest = |arguments: &str| run(&mut gateway.command(&format!("{arguments} {AT_REST}")));
    gateway.write("letters", at_rest("queue export dead/out"));
    assert!(fs::read_to_string(gateway.path("letters")).unwrap().starts_with("{\"reason\":\"HTTP 400"));
    assert_eq!(at_rest("queue retry out"), "2 messages are queued again\n");
    assert!(at_rest("queue import letters --to spare").starts_with("2 of 2"));
    assert!(failure(&gateway, &format!("queue purge spare {AT_REST}")).contains("2 messages are to be deleted"));
    assert_eq!(at_rest("queue purge spare --yes"), "2 messages are purged\n");
    gateway.write("stick", holding("", &readings(2..4)).ask("queue export cloud"));
    at_rest("queue import stick --to out");

    let gateway = gateway.run(TO_FILE);
    assert_eq!(gateway.payloads(), readings(0..4));
    assert_eq!(gateway.ask("queue list"), "every queue is empty\n");
}
