//! `waystation bench` at its smallest. These check what it counts and writes, and never a speed.

use serde_json::Value;

use crate::{
    need,
    support::{Gateway, Process, free_port, output, rabbit, run, text, wait_until, waystation},
};

struct Report(tempfile::TempDir);

impl Report {
    fn of(arguments: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        run(waystation(&format!("bench --rounds 1 {arguments} --out")).arg(folder.path()));
        Self(folder)
    }

    fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.0.path().join(name)).unwrap()
    }

    fn column(&self, table: &str, column: &str) -> Vec<Value> {
        let results: Value = serde_json::from_str(&self.read("results.json")).unwrap();
        let table = results["tables"].as_array().unwrap().iter().find(|found| found["name"] == table).unwrap();
        table["rows"].as_array().unwrap().iter().map(|row| row[column].clone()).collect()
    }

    fn numbers(&self, table: &str, column: &str) -> Vec<f64> {
        self.column(table, column).iter().map(|value| value.as_f64().unwrap()).collect()
    }
}

#[test]
fn brokers_are_compared_in_one_report() {
    need!("mosquitto");
    let report = Report::of(
        "intake fanout connections idle-clients memory --peers mosquitto --time 50ms --clients 4 --messages 200",
    );
    assert_eq!(report.column("fanout", "server"), ["Waystation", "Mosquitto"]);
    let (rates, ratios) = (report.numbers("intake", "per_second"), report.numbers("intake", "times_mosquitto"));
    assert!((ratios[0] * rates[1] / rates[0] - 1.0).abs() < 0.1, "{rates:?} {ratios:?}");
    assert_eq!(report.numbers("connections", "delivered_%"), [100.0; 12]);
    assert_eq!(report.numbers("backlog", "queued"), [20.0, 200.0]);
    assert_eq!(report.numbers("idle-clients", "clients"), [4.0; 2]);
    assert_eq!(report.numbers("intake-routes", "per_second").len(), 5);
    assert_eq!(report.read("intake.csv").lines().count(), 7);
    let page = report.read("report.html");
    assert!(page.contains(&report.read("fanout-1.svg")) && page.contains("persistence false"));
    assert!(!page.contains(" src=") && !page.contains(" href="));
}

#[test]
fn durable_rival_is_measured_or_named_as_missing() {
    let report = Report::of("intake --peers rabbitmq --time 50ms");
    let rows = report.column("intake", "server").iter().filter(|name| *name == "RabbitMQ 4, quorum queue").count();
    let is_missing = report.read("report.html").contains("RabbitMQ 4 is not installed");
    assert_eq!(rows, if is_missing { 0 } else { 3 }, "{}", report.read("results.json"));
}

#[test]
fn every_protocol_crosses_the_link_and_pays_for_its_bytes() {
    need!(rabbit::SERVER, "prosody");
    let report = Report::of("protocols --messages 10 --payload 1100 --clients 2 --link 2000");
    let (ways, bytes) = (report.column("protocols", "way"), report.numbers("protocols", "wire_bytes"));
    assert_eq!(ways.len(), 25, "{}", report.read("results.json"));
    let of = |way: &str| bytes[ways.iter().position(|found| found == way).unwrap()];
    // A PUBLISH with its topic of 19 bytes, a PUBACK, and their headers. TLS 1.3 adds 22 bytes to each.
    assert_eq!([of("MQTT QoS 1, plain"), of("MQTT QoS 1, TLS")], [1100.0 + 26.0 + 4.0 + 80.0, 1210.0 + 44.0]);
    assert!(of("HTTP no keep-alive, plain") > of("HTTP keep-alive, plain"));
    // No message crosses 2,000 kbit/s in less.
    assert!(report.numbers("protocols", "mean_ms").iter().all(|time| *time >= 4.4));
    assert_eq!(report.column("protocols-pick", "security"), ["plain", "encrypted"]);
}

#[test]
fn three_protocols_go_through_one_broker_and_back() {
    need!(rabbit::SERVER);
    assert_eq!(Report::of("sizes --messages 10 --payload 1100").numbers("sizes", "lost"), [0.0; 3]);
}

#[test]
fn backlog_is_drained_to_each_broker() {
    need!(rabbit::SERVER, "mosquitto");
    assert_eq!(
        Report::of("drain --messages 10 --peers rabbitmq,mosquitto").column("drain", "uplink"),
        ["AMQP", "MQTT"]
    );
}

#[test]
fn backlog_is_drained_to_each_database() {
    need!("influxd");
    let Some(_) = crate::support::postgres::programs() else { return };
    let report = Report::of("drain --messages 1500 --peers postgresql,influxdb");
    assert_eq!(report.column("drain", "server"), ["PostgreSQL", "InfluxDB"], "{}", report.read("results.json"));
}

#[test]
fn contact_carries_a_file_s_rows_by_handover_and_by_bridge() {
    need!("root", "ip", "tc", "/dev/net/tun", "mosquitto");
    let rows = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&rows, (0..300).fold("n;celsius\r\n".to_owned(), |all, n| all + &format!("{n};21,5\r\n"))).unwrap();
    let report = Report::of(&format!("handover --link 500 --time 10s --rows {}", rows.path().display()));
    assert_eq!(report.column("handover", "carrier")[..2], ["Waystation", "Mosquitto bridge, 20 in flight"]);
    assert_eq!(report.numbers("handover", "messages"), [300.0; 3]);
}

#[test]
fn what_a_given_server_drops_is_counted_as_lost() {
    let gateway = Gateway::prepare();
    gateway.write("acl", "topic read #\ntopic write +/0\n");
    let gateway = gateway
        .run("listeners: { mqtt: { url: 'mqtt://127.0.0.1:0', acl: acl }, sn: { url: 'mqtt-sn://127.0.0.1:0' } }");
    let servers =
        format!("mqtt://127.0.0.1:{} --server mqtt-sn://127.0.0.1:{}", gateway.port("mqtt"), gateway.port("sn"));
    let report = Report::of(&format!("pubsub --clients 2 --rate 100 --time 100ms --server {servers}"));
    // Two to one, one to two, and two to two. Over MQTT, the second publisher may not write.
    assert_eq!(report.numbers("pubsub", "lost"), [10.0, 0.0, 0.0, 0.0, 20.0, 0.0]);
    assert_eq!(report.column("pubsub-loss", "loss_begins")[..2], ["100 a second", "none at any rate"]);
}

#[test]
fn mistakes_are_explained() {
    let (folder, closed) = (tempfile::tempdir().unwrap(), format!("127.0.0.1:{}", free_port()));
    for (arguments, words) in [
        (format!("intake --server mqtt://{closed}"), "connection refused"),
        (format!("intake --server coap://{closed}"), "needs --server mqtt://"),
        (format!("intake --server ftp://{closed}"), "no client for ftp://"),
        (format!("protocols --server coaps://{closed}"), "IDENTITY:HEXKEY"),
        ("drain --peers none".into(), "nothing was measured"),
        ("handover --link 0".into(), "above 0"),
        ("handover --rows missing.csv".into(), "--rows missing.csv"),
        ("pubsub --rate 0".into(), "--rate"),
    ] {
        let ended = output(waystation(&format!("bench {arguments} --out")).arg(folder.path()), b"");
        assert!(!ended.status.success() && text(&ended.stderr).contains(words), "{arguments}: {}", text(&ended.stderr));
    }
}

#[test]
fn interrupted_run_leaves_no_server_behind() {
    let folder = tempfile::tempdir().unwrap();
    let mut bench = Process::spawn(waystation("bench pubsub --rate 1 --time 1m --out").arg(folder.path()));
    wait_until("the first run", || bench.stderr().contains("1/"));
    let works_there = |process: std::fs::DirEntry| {
        std::fs::read_link(process.path().join("cwd")).is_ok_and(|cwd| cwd.starts_with(folder.path()))
    };
    let servers = || std::fs::read_dir("/proc").unwrap().flatten().map(works_there).filter(|there| *there).count();
    assert_eq!(servers(), 1);
    bench.signal(rustix::process::Signal::INT);
    assert!(text(&bench.finish().stderr).contains("stopped before the end"));
    assert_eq!((servers(), folder.path().read_dir().unwrap().count()), (0, 0));
}
