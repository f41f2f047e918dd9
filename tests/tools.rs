//! The operator's tools: `pub` and `sub`, `doctor`, the metrics, the watchdog, and what is in `deploy/`.

use std::{
    collections::BTreeSet,
    net::TcpListener,
    os::unix::net::UnixDatagram,
    path::{Path, PathBuf},
    time::Duration,
};

use serde_json::{Value, json};

use crate::{
    need,
    support::{
        Gateway, PATIENCE, Process, TO_FILE, command, disk::Disk, free_port, http, make_certs, output, run, snapshot,
        text, wait_until, waystation,
    },
};

fn deployed(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../deploy").join(name)
}

fn client(gateway: &Gateway, arguments: &str) -> std::process::Command {
    gateway.command(&format!("{arguments} --url mqtt://127.0.0.1:{}", gateway.port("mqtt")))
}

#[test]
fn sub_shows_what_pub_sent_and_no_payload_drives_the_terminal() {
    let gateway = Gateway::start(TO_FILE);
    run(&mut client(&gateway, "pub a/kept -3.5 --retain"));
    let mut listening = Process::spawn(&mut client(&gateway, "sub a/# -n 3"));
    wait_until("the subscription", || listening.stderr().contains("subscribed"));
    for payload in [&b"red\x1b[31m\nline"[..], b"\xff\0"] {
        assert!(output(&mut client(&gateway, "pub a/b"), payload).status.success());
    }
    let shown = text(&listening.finish().stdout);
    assert_eq!(shown, "a/kept -3.5\na/b red\u{fffd}[31m line\na/b (2 bytes that are not text)\n");
    assert_eq!(gateway.payloads(), [&b"-3.5"[..], b"red\x1b[31m\nline", b"\xff\0"]);
    assert_eq!(run(&mut client(&gateway, "sub a/kept -n 1 --raw")), "-3.5");
    assert!(!output(&mut client(&gateway, "sub other --timeout 50ms"), b"").status.success());
}

#[test]
fn pub_speaks_tls_and_says_why_a_message_is_not_kept() {
    let gateway = Gateway::prepare();
    make_certs(gateway.folder());
    let tls = "{ cert: certs/localhost.pem, key: certs/localhost.key, ca: certs/ca.pem }";
    let gateway = gateway.run(&format!(
        "limits: {{ message_size: 1KiB }}\nlisteners: {{ mqtt: {{ url: 'mqtts://127.0.0.1:0', tls: {tls} }} }}"
    ));
    let publish = |options: &str, payload: &[u8]| {
        let url = format!("mqtts://127.0.0.1:{}", gateway.port("mqtt"));
        let done = output(&mut gateway.command(&format!("pub a --url {url} {options}")), payload);
        (done.status.success(), text(&done.stderr))
    };
    let login = "--ca certs/ca.pem --cert certs/device.pem --key certs/device.key";
    assert!(matches!(publish("", b"1"), (false, said) if said.contains("--ca")));
    assert!(matches!(publish(login, b"1"), (true, said) if said.contains("is not kept")));
    assert!(matches!(publish(login, &[0; 2000]), (false, said) if said.contains("large")));
}

#[test]
fn doctor_names_each_fault_of_a_stopped_gateway_and_leaves_no_file() {
    let (gateway, taken) = (Gateway::prepare(), TcpListener::bind("127.0.0.1:0").unwrap());
    let mut expired = rcgen::CertificateParams::new(["localhost".into()]).unwrap();
    expired.not_after = rcgen::date_time_ymd(2020, 1, 1);
    gateway.write("old.pem", expired.self_signed(&rcgen::KeyPair::generate().unwrap()).unwrap().pem());
    let (peer, closed) = (Gateway::start(""), free_port());
    gateway.configure(&format!(
        "store: {{ max_size: 900TiB }}
listeners: {{ busy: {{ url: 'mqtt://{}' }} }}
uplinks:
  there: {{ url: 'mqtt://127.0.0.1:{}' }}
  pinged: {{ url: 'coap://127.0.0.1:{}' }}
  silent: {{ url: 'coap://127.0.0.1:{closed}' }}
  gone: {{ url: 'https://me:hunter22@127.0.0.1:{closed}', tls: {{ ca: old.pem }} }}
  out: {{ url: 'file:out.jsonl' }}
routes: [{{ match: '#', to: [there, pinged, silent, gone, out] }}]",
        taken.local_addr().unwrap(),
        peer.port("mqtt"),
        peer.port("coap"),
    ));
    let before = snapshot(gateway.folder());
    let done = output(&mut gateway.command("doctor -c waystation.yaml"), b"");
    let report = text(&done.stdout);
    for (start, words) in [
        ("WARN  free space", "may grow by 900"),
        ("FAIL  certificate", "expired at 2020-01-01"),
        ("FAIL  listener busy", "already in use"),
        ("ok    uplink there", "answers"),
        ("ok    uplink pinged", "answers"),
        ("WARN  uplink silent", "refused"),
        ("WARN  uplink gone", "refused"),
        ("ok    uplink out", "can be written"),
    ] {
        assert!(report.lines().any(|line| line.starts_with(start) && line.contains(words)), "{start}:\n{report}");
    }
    assert!(!done.status.success() && report.contains("sync time") && !report.contains("hunter22"));
    assert_eq!(snapshot(gateway.folder()), before);
}

#[test]
fn doctor_asks_a_running_gateway_instead_of_taking_its_ports() {
    let listeners = format!("listeners: {{ mqtt: {{ url: 'mqtt://127.0.0.1:{}' }} }}\n", free_port());
    let gateway = Gateway::start(&(listeners + TO_FILE));
    gateway.wait_for("/uplinks/out/state", "online");
    let doctor = format!("doctor -c waystation.yaml --admin 127.0.0.1:{}", gateway.port("admin"));
    let report = text(&output(&mut gateway.command(&doctor), b"").stdout);
    assert!(report.contains("ok    listener mqtt: open at") && report.contains("out.jsonl): online"), "{report}");
}

#[test]
fn metrics_pass_promtool_and_have_all_that_the_alerts_and_the_dashboard_ask_for() {
    need!("promtool");
    let (key, closed) = ("ab".repeat(32), free_port());
    let gateway = Gateway::start(&format!(
        "node: 'km \"1\" \\'
listeners:
  mqtt: {{ url: 'mqtt://127.0.0.1:0' }}
  stations: {{ url: 'handover://127.0.0.1:0', key: {key} }}
uplinks:
  out: {{ paths: [{{ name: web, url: 'http://127.0.0.1:{closed}' }}, {{ name: disk, url: 'file:out.jsonl' }}] }}
  trains: {{ url: 'handover://127.0.0.1:{closed}', key: {key} }}
routes: [{{ match: '#', to: out }}]"
    ));
    run(&mut client(&gateway, "pub a 1"));
    gateway.wait_for("/uplinks/out/delivered", 1);
    let metrics = text(&http::get(gateway.port("admin"), "/metrics").1);
    let checked = output(&mut command("promtool check metrics"), metrics.as_bytes());
    assert!(checked.status.success(), "{}", text(&checked.stderr));
    for sample in [
        "store_refusing 0",
        "path_online{uplink=\"out\",path=\"web\"} 0",
        "path_in_use{uplink=\"out\",path=\"disk\"} 1",
    ] {
        assert!(metrics.contains(&format!("\nwaystation_{sample}\n")), "{sample}:\n{metrics}");
    }

    let [alerts, dashboard] =
        ["alerts.yaml", "grafana.json"].map(|name| std::fs::read_to_string(deployed(name)).unwrap());
    let names = |text: &str| -> BTreeSet<String> {
        let words = text.split(|letter: char| !letter.is_ascii_alphanumeric() && letter != '_');
        words.filter(|word| word.starts_with("waystation_")).map(String::from).collect()
    };
    let hub = Gateway::start("fleet: { collect: true }");
    let of_hub = text(&http::get(hub.port("admin"), "/metrics").1);
    let (used, served) = (names(&format!("{alerts}{dashboard}")), names(&format!("{metrics}{of_hub}")));
    assert!(used.len() > 10 && used.is_subset(&served), "{:?}", used.difference(&served));
    run(command("promtool test rules").arg(deployed("alerts.test.yaml")));

    let dashboard: Value = serde_json::from_str(&dashboard.replace("$__rate_interval", "5m")).unwrap();
    let targets = dashboard["panels"].as_array().unwrap().iter().flat_map(|panel| panel["targets"].as_array().unwrap());
    let rules: Vec<Value> = (0..)
        .zip(targets)
        .map(|(n, target)| json!({ "record": format!("panel:{n}"), "expr": target["expr"] }))
        .collect();
    gateway.write("panels.json", json!({ "groups": [{ "name": "panels", "rules": rules }] }).to_string());
    run(command("promtool check rules").arg(gateway.path("panels.json")));
}

/// A gateway as systemd runs it, and the socket on which systemd would listen.
struct Supervised {
    _process: Process,
    socket: UnixDatagram,
    mqtt: u16,
    gateway: Gateway,
}

impl Supervised {
    fn start(store: &str) -> Self {
        let (gateway, mqtt) = (Gateway::prepare(), free_port());
        gateway.configure(&format!("{store}listeners: {{ mqtt: {{ url: 'mqtt://127.0.0.1:{mqtt}' }} }}\n{TO_FILE}"));
        let socket = UnixDatagram::bind(gateway.path("notify")).unwrap();
        let mut shell = command("sh -c");
        shell.args(["WATCHDOG_PID=$$ exec \"$0\" run -c waystation.yaml", env!("CARGO_BIN_EXE_waystation")]);
        shell.current_dir(gateway.folder()).env("NOTIFY_SOCKET", gateway.path("notify")).env("WATCHDOG_USEC", "400000");
        let supervised = Self { _process: Process::spawn(shell.env_remove("STATE_DIRECTORY")), socket, mqtt, gateway };
        assert_eq!(supervised.hear(PATIENCE).as_deref(), Some("READY=1\n"));
        supervised
    }

    fn hear(&self, time: Duration) -> Option<String> {
        let mut said = [0; 1024];
        self.socket.set_read_timeout(Some(time)).unwrap();
        self.socket.recv(&mut said).ok().map(|len| text(&said[..len]))
    }

    fn expect_feeds(&self, count: usize) {
        (0..count).for_each(|_| assert!(self.hear(PATIENCE).unwrap().starts_with("WATCHDOG=1\n")));
    }
}

#[test]
fn watchdog_is_fed_without_a_write_to_an_idle_store() {
    let supervised = Supervised::start("");
    supervised.expect_feeds(1);
    let before = snapshot(&supervised.gateway.path("waystation-data"));
    // More than a checkpoint's interval.
    supervised.expect_feeds(15);
    assert_eq!(snapshot(&supervised.gateway.path("waystation-data")), before);
}

#[test]
fn watchdog_starves_while_the_disk_hangs() {
    struct Frozen<'a>(&'a Path);
    impl Drop for Frozen<'_> {
        fn drop(&mut self) {
            output(command("fsfreeze --unfreeze").arg(self.0), b"");
        }
    }
    need!("fsfreeze");
    let Some(disk) = Disk::new(64) else { return };
    let supervised = Supervised::start(&disk.store_section());
    supervised.expect_feeds(1);

    run(command("fsfreeze --freeze").arg(&disk.mount_point));
    let frozen = Frozen(&disk.mount_point);
    let mut sensor = Process::spawn(&mut waystation(&format!("pub a 1 --url mqtt://127.0.0.1:{}", supervised.mqtt)));
    wait_until("the feeding to stop", || supervised.hear(Duration::from_secs(1)).is_none());
    assert!(!sensor.has_ended());
    drop(frozen);
    supervised.expect_feeds(2);
    assert!(sensor.finish().status.success());
}

#[test]
fn packages_configuration_manual_and_completions_are_usable() {
    assert!(run(waystation("check -c").arg(deployed("waystation.yaml"))).contains("is OK"));
    let folder = Gateway::prepare();
    run(&mut folder.command("manual man"));
    assert!(std::fs::read_to_string(folder.path("man/waystation-queue-export.1")).unwrap().contains("JSON Lines"));
    folder.write("completions", run(&mut waystation("completions bash")));
    let complete = ". ./completions; COMP_WORDS=(waystation queue ve) COMP_CWORD=2; _waystation waystation ve queue; echo $COMPREPLY";
    assert_eq!(run(command("bash -c").arg(complete).current_dir(folder.folder())), "verify\n");
}
