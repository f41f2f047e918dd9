//! Releases, keys and asks, with the real binaries.

use base64::{Engine, prelude::BASE64_STANDARD};
use ciborium::Value as Cbor;

use super::{
    fleet::{Fleet, api, node_when},
    *,
};
use crate::support::{disk::Disk, mqtt::Hello, output, run, text};

/// The operator's key and files are in the hub's folder, though the hub does not read them.
struct Line {
    fleet: Fleet,
    hub: Gateway,
    train: Gateway,
    /// The `fleet` keys of every node but the hub.
    keys: String,
}

impl Line {
    fn new(trial: &str) -> Self {
        let fleet = Fleet::new();
        let folder = Gateway::prepare();
        let [operator, hub_key] =
            ["operator.key", "hub.key"].map(|file| run(&mut folder.command(&format!("fleet keygen {file}"))));
        let keys = format!("trust: [{}], hub: {}, trial: {trial}", operator.trim(), hub_key.trim());
        let routes = "[{ match: '#', to: out }]";
        let hub = folder.run(&format!("{}\nfleet: {{ collect: true, key: hub.key }}", hub(fleet.port, "", routes)));
        let train = fleet.train_config("train-1", "", "[{ match: '#', to: hub }]");
        let train = Gateway::start(&train.replace("via: hub", &format!("via: hub, report_every: 1s, {keys}")));
        Self { fleet, hub, train, keys }
    }

    fn local(&self, name: &str) -> String {
        self.fleet.station_config("").replace("km-1", name).replace("via: up", &format!("via: up, {}", self.keys))
    }

    fn station(&self, name: &str) -> Gateway {
        let station = Gateway::start(&self.local(name));
        node_when(&self.hub, name, Value::is_object);
        station
    }

    /// The stations' configuration, with one more route.
    fn release(&self) -> String {
        let more = "routes: [{ name: released, match: more/#, to: up }, ";
        format!("listeners:\n  {MQTT}\n{}", self.fleet.station_config("").replace("routes: [", more))
    }

    fn sign(&self, words: &str) -> String {
        self.hub.ask(&format!("fleet {words} --key operator.key --yes"))
    }

    fn push(&self, nodes: &str, yaml: &str) -> String {
        self.hub.write("release.yaml", yaml);
        self.sign(&format!("push {nodes} --file release.yaml"))
    }

    fn failure(&self, words: &str) -> String {
        let line = format!("fleet {words} --admin 127.0.0.1:{}", self.hub.port("admin"));
        let done = output(&mut self.hub.command(&line), b"");
        assert!(!done.status.success());
        text(&done.stderr)
    }

    /// Returns the error.
    #[track_caller]
    fn reaches(&self, name: &str, state: &str) -> String {
        let node = node_when(&self.hub, name, |node| node["release"]["state"] == state);
        node["release"]["error"].as_str().unwrap_or_default().into()
    }

    fn last_sent(&self) -> Value {
        serde_json::from_slice(&std::fs::read(self.hub.path("operator.key.fleet/last-sent.json")).unwrap()).unwrap()
    }

    fn wait_for_lane(&self, name: &str, lane: &str, number: u64) -> Value {
        let view = || api(&self.hub, "/api/fleet/releases")[name][lane].take();
        wait_until(lane, || view()["state"] == "committed" && view()["number"] == number);
        view()
    }
}

fn runs_release(station: &Gateway) -> bool {
    station.status()["routes"][0]["name"] == "released"
}

/// A link to a train that carries 20 kbit/s in all, until it has been idle for five seconds. Returns its port.
fn slow_link(train: u16) -> u16 {
    let socket = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(5))).unwrap();
    let (port, mut station, mut datagram) = (socket.local_addr().unwrap().port(), 0, [0; 2048]);
    std::thread::spawn(move || {
        while let Ok((len, from)) = socket.recv_from(&mut datagram) {
            let is_down = from.port() == train;
            station = if is_down { station } else { from.port() };
            std::thread::sleep(Duration::from_micros(400 * len as u64));
            let _ = socket.send_to(&datagram[..len], ("127.0.0.1", if is_down { station } else { train }));
        }
    });
    port
}

fn login(station: &Gateway, password: &str) -> Client {
    Client::connect(station.port("mqtt"), &Hello { id: "probe", login: Some(("probe", password)), ..Hello::default() })
}

#[test]
fn release_is_committed_outlives_a_restart_and_can_be_taken_back() {
    let line = Line::new("1m");
    let mut station = line.station("km-1");
    station.write("line.key", KEY);
    line.hub.write("sensors.passwd", "");
    assert!(output(&mut line.hub.command("passwd sensors.passwd probe"), b"sesame\n").status.success());
    let guarded =
        line.release().replace(":0' }", ":0', passwords: sensors.passwd }").replace(KEY, "'${file:line.key}'");
    line.push("--all", &guarded);
    line.reaches("km-1", "committed");
    assert!(line.hub.ask("fleet").contains("1 committed"));

    station.restart();
    assert_ne!(login(&station, "wrong").connack[1], 0);
    assert_eq!(login(&station, "sesame").publish("more/1", "1"), Some(0));
    wait_until("the reading", || arrived(&line.hub) == 1);
    let checked = text(&output(&mut station.command("check -c waystation.yaml"), b"").stderr);
    assert!(checked.contains("release 1 runs") && station.ask("status").contains("use-local"), "{checked}");

    node_when(&line.hub, "km-1", |node| node["takes_releases"]["running"] == 1);
    let shown = line.push("km-1", &guarded.replace("name: released", "name: second"));
    assert!(shown.contains("-routes: [{ name: released") && !shown.contains("+listeners"), "{shown}");
    line.wait_for_lane("km-1", "release", 2);
    line.sign("rollback km-1");
    line.wait_for_lane("km-1", "release", 3);
    assert!(runs_release(&station));
    station.write("waystation-data/release/use-local", "");
    wait_until("the local file", || !runs_release(&station));
}

#[test]
fn wrong_line_key_rolls_back_by_itself_stops_the_roll_out_and_loses_nothing() {
    let line = Line::new("3s");
    let (canary, other) = (line.station("km-1"), line.station("km-2"));
    line.push("km-1 km-2 --canary 1", &line.release().replace(KEY, &"8".repeat(64)));
    canary.wait_for_log("release 1 is on trial");
    publish(&canary, "track/7", &crate::support::readings(0..50));
    assert!(line.reaches("km-1", "rolled_back").contains("no answer came"));
    assert!(line.reaches("km-2", "refused").contains("since km-1 is rolled_back"));
    wait_until("the readings", || arrived(&line.hub) == 50);
    assert!(!runs_release(&canary) && !other.log().contains("on trial"));
}

#[test]
fn false_parcels_are_refused_with_the_reason_at_the_hub() {
    let mut line = Line::new("1m");
    let (station, _other) = (line.station("km-1"), line.station("km-2"));
    line.train.stop();
    line.push("km-1 km-2", &line.release().replace("released", "never"));
    let (never, bytes) =
        (line.last_sent(), |new: &Value| BASE64_STANDARD.decode(new["parcel"].as_str().unwrap()).unwrap());
    assert!(!text(&bytes(&never[0])).contains(KEY));
    line.push("km-1", &line.release());
    line.train.restart();
    line.reaches("km-1", "committed");

    let mut altered = bytes(&never[0]);
    altered[200] ^= 1;
    let mut members = ciborium::from_reader::<Cbor, _>(&bytes(&never[0])[..]).unwrap().into_map().unwrap();
    members.retain(|(name, _)| name.as_text() != Some("signature"));
    let mut unsigned = Vec::new();
    ciborium::into_writer(&Cbor::Map(members), &mut unsigned).unwrap();
    let cases =
        [(unsigned, "unsigned"), (altered, "altered"), (bytes(&never[0]), "older"), (bytes(&never[1]), "another node")];
    for (parcel, reason) in cases {
        let mut new = never[0].clone();
        new["parcel"] = BASE64_STANDARD.encode(parcel).into();
        let url = format!("http://127.0.0.1:{}/api/fleet/releases", line.hub.port("admin"));
        assert_eq!(
            curl(&format!("-H waystation-admin:1 --data-binary @- {url}"), json!([new]).to_string().as_bytes()).0,
            200
        );
        let error = line.reaches("km-1", "refused");
        assert!(error.contains(reason), "{error}");
    }
    run(&mut line.hub.command("fleet keygen stranger.key"));
    line.hub.ask("fleet push km-1 --file release.yaml --key stranger.key --yes");
    assert!(line.reaches("km-1", "refused").contains("does not trust"));
    assert!(runs_release(&station));
}

#[test]
fn release_cannot_drop_a_backlog_start_programs_or_write_elsewhere() {
    let line = Line::new("1m");
    let with = |yaml: &str, uplink: &str| yaml.replace("uplinks: { ", &format!("uplinks: {{ spare: {uplink}, "));
    let station = Gateway::start(&with(&line.local("km-1"), &down()).replace("to: up", "to: spare"));
    publish(&station, "track/7", &["1".into()]);
    node_when(&line.hub, "km-1", Value::is_object);
    let program = "sources: { it: { url: 'exec:/bin/true', every: 1h, topic: it } }";
    for (yaml, reason) in [
        (line.release(), "holds 1 messages"),
        (with(&line.release(), "{ url: 'file:waystation-data/out/../x' }"), "write outside"),
        (line.release() + program, "start programs"),
    ] {
        line.push("km-1", &yaml);
        let error = line.reaches("km-1", "refused");
        assert!(error.contains(reason), "{error}");
    }
    line.hub.write("release.yaml", line.release() + "tests: [{ topic: track/7, expect: [] }]");
    assert!(line.failure("push km-1 --file release.yaml --key operator.key --yes").contains("1 of 1 tests fail"));
    line.hub.write("release.yaml", line.release());
    assert!(line.failure("push km-1 --file release.yaml --key operator.key").contains("nothing is sent"));
}

#[test]
fn release_that_stops_the_readings_goes_back_unless_that_is_meant() {
    let line = Line::new("1m");
    let mut station = line.station("km-1");
    // With the same listeners, their ports stay.
    let release = line.release().replace(MQTT, &format!("coap: {{ url: 'coap://127.0.0.1:0' }}\n  {MQTT}"));
    assert_eq!(login(&station, "any").publish("track/7", "1"), Some(0));
    line.hub.write("nobody.passwd", "");
    assert!(output(&mut line.hub.command("passwd nobody.passwd other"), b"sesame\n").status.success());
    let typo = release.replace("track/#", "trak/#");
    let locked = release.replace("mqtt://127.0.0.1:0'", "mqtt://127.0.0.1:0', passwords: nobody.passwd");
    for (yaml, reason) in [(&typo, "match no route"), (&locked, "login of a device")] {
        line.push("km-1", yaml);
        wait_until("the rollback", || {
            let mut probe = login(&station, "any");
            let _ = probe.try_send(&probe.publish_bytes(0, 1, "track/7", &[], b"1"));
            api(&line.hub, "/api/fleet")["nodes"]["km-1"]["release"]["state"] == "rolled_back"
        });
        let error = line.reaches("km-1", "rolled_back");
        assert!(error.contains(reason), "{error}");
    }
    station.restart();
    line.push("km-1 --stops-readings", &typo);
    station.wait_for_log("release 3 is on trial");
    publish(&station, "track/7", &["1".into()]);
    line.reaches("km-1", "committed");
}

#[test]
fn power_cuts_leave_the_old_release_or_the_new_one() {
    let Some(card) = Disk::new(64) else { return };
    let line = Line::new("1m");
    let mut station = Gateway::start(&(card.store_section() + &line.local("km-1")));
    node_when(&line.hub, "km-1", Value::is_object);
    for (round, wait) in [0, 400, 800, 1600].into_iter().enumerate() {
        let before = station.status()["routes"][0]["name"].take();
        let (name, noise) =
            (format!("round-{round}"), (0..20_000).map(|_| fastrand::alphanumeric()).collect::<String>());
        line.hub.write("name.txt", &name);
        line.push("km-1", &format!("{}# {noise}", line.release().replace("released", "'${file:name.txt}'")));
        std::thread::sleep(Duration::from_millis(wait));
        card.cut_power(&mut station);
        station.restart();
        let after = station.status()["routes"][0]["name"].take();
        assert!(after == before || after == name, "{after}");
        line.reaches("km-1", "committed");
        assert_eq!(station.status()["routes"][0]["name"], name);
    }
}

#[test]
fn release_resumes_over_short_slow_contacts_beside_the_readings() {
    let line = Line::new("1m");
    let mut station = line.station("km-1");
    station.stop();
    // 10 kB once compressed, which takes 4 s of the link alone.
    let noise: String = (0..13_000).map(|_| fastrand::alphanumeric()).collect();
    line.push("km-1", &format!("{}# {noise}", line.release()));
    line.reaches("km-1", "carried");
    let link = slow_link(line.fleet.stop);
    station.configure(&line.local("km-1").replace(&handover(line.fleet.stop), &handover(link)));
    let mut arrivals = Vec::new();
    while !station.log().contains("on trial") {
        assert!(arrivals.len() < 12, "it does not resume");
        station.restart();
        publish(&station, "track/7", &crate::support::readings(0..20));
        std::thread::sleep(Duration::from_millis(3500));
        station.stop();
        arrivals.push(arrived(&line.hub));
    }
    println!("readings at the hub after each contact: {arrivals:?}");
    assert!(arrivals.len() > 1 && arrivals[arrivals.len() - 2] >= 20, "{arrivals:?}");
}

#[test]
fn station_that_was_away_gets_the_new_key_before_the_old_one_is_retired() {
    let line = Line::new("1m");
    let mut away = line.station("km-1");
    node_when(&line.hub, "train-1", Value::is_object);
    away.stop();
    line.sign("rotate-key");
    line.wait_for_lane("train-1", "key", 1);
    assert!(line.failure("rotate-key --retire --key operator.key").contains("km-1 has not committed"));
    away.restart();
    line.wait_for_lane("km-1", "key", 1);
    line.sign("rotate-key --retire");
    line.wait_for_lane("train-1", "key", 2);
    publish(&away, "track/7", &["1".into()]);
    wait_until("the reading", || arrived(&line.hub) == 1);
    station(line.fleet.stop).wait_for_error("up", "key");
}

#[test]
fn revoked_train_is_sent_no_key_and_holds_up_no_station() {
    let line = Line::new("1m");
    let _station = line.station("km-1");
    let config = Fleet { stop: free_port(), ..line.fleet }.train_config("stolen", "", "[{ match: '#', to: hub }]");
    let mut stolen = Gateway::start(&config.replace("via: hub", &format!("via: hub, {}", line.keys)));
    ["train-1", "stolen"].iter().for_each(|name| drop(node_when(&line.hub, name, Value::is_object)));
    stolen.stop();
    assert!(line.sign("rotate-key").contains("stolen"));
    line.hub.ask("fleet revoke stolen");
    wait_until("the station's turn", || api(&line.hub, "/api/fleet/releases")["km-1"]["key"]["held"] == false);
    assert!(!line.sign("rotate-key").contains("stolen"));
    assert!(line.failure("ask stolen log --key operator.key").contains("is revoked"));
}

#[test]
fn release_may_wait_for_the_hub_s_receipts_and_outlasts_a_command_that_nobody_hears() {
    let mut line = Line::new("1m");
    let station = line.station("km-1");
    publish(&station, "track/7", &["1".into()]);
    wait_until("the reading", || arrived(&line.hub) == 1);
    let release =
        line.release().replace(&handover(line.fleet.stop), &(handover(line.fleet.stop) + ", release: on_hub_receipt"));
    line.train.stop();
    line.push("km-1", &release);
    line.train.restart();
    wait_until("the release", || {
        line.hub.ask("fleet send km-1 gate/1/set open");
        std::thread::sleep(Duration::from_millis(200));
        matches!(
            api(&line.hub, "/api/fleet")["nodes"]["km-1"]["release"]["state"].as_str(),
            Some("committed" | "rolled_back")
        )
    });
    line.reaches("km-1", "committed");
}

#[test]
fn asks_are_answered_and_done_once() {
    let line = Line::new("1m");
    let mut station = line.station("km-1");
    for (number, (ask, words)) in
        (1..).zip([("log", "listening"), ("doctor", "Checks:"), ("dead-retry up", "0 dead letters")])
    {
        line.sign(&format!("ask km-1 {ask}"));
        line.wait_for_lane("km-1", "ask", number);
        assert!(line.hub.ask("fleet releases km-1").contains(words));
    }
    line.sign("ask km-1 restart");
    station.wait_for_log("stopped");
    station.restart();
    line.wait_for_lane("km-1", "ask", 4);
    assert!(!station.log().contains("asked for a restart"));
}

#[test]
fn successor_takes_the_place_of_the_key_that_signed_it() {
    let line = Line::new("1m");
    let _station = line.station("km-1");
    let next = run(&mut line.hub.command("fleet keygen next.key"));
    line.push(&format!("km-1 --successor {next}"), &line.release());
    line.reaches("km-1", "committed");
    line.push("km-1", &line.release());
    assert!(line.reaches("km-1", "refused").contains("does not trust"));
    line.hub.ask("fleet push km-1 --file release.yaml --key next.key --yes");
    line.reaches("km-1", "committed");
}

#[test]
fn release_that_starts_a_program_lacks_a_variable_or_cannot_listen_does_not_stay() {
    let line = Line::new("1m");
    let station = line.station("km-1");
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let program = "sources: { p: { url: 'exec:/bin/true', every: 1m, topic: p } }\n";
    let cases = [
        (program.to_owned() + &line.release(), "refused", "allow"),
        (line.release().replace("name: released", "name: \"${NOT_AT_THE_STATION}\""), "refused", "NOT_AT_THE_STATION"),
        (
            line.release().replace("127.0.0.1:0", &taken.local_addr().unwrap().to_string()),
            "rolled_back",
            "cannot listen",
        ),
    ];
    for (yaml, state, words) in cases {
        line.push("km-1", &yaml);
        let error = line.reaches("km-1", state);
        assert!(error.contains(words) && !runs_release(&station), "{error}");
    }
    assert_eq!(Client::v5(station.port("mqtt")).publish("track/7", "1"), Some(0));
}
