//! The handover between real processes. `adapters/src/handover/tests` has the faults, in virtual time.

use std::net::TcpListener;

use serde_json::Value;

use crate::{
    need,
    support::{
        Gateway, Mode, Proxy, TO_FILE, free_port,
        mqtt::Client,
        network::{ADDRESSES, Host},
        output,
        rabbit::{Rabbit, SERVER, unique},
        readings, run, text, wait_until, waystation,
    },
};

const KEY: &str = "00112233445566778899aabbccddeeff00112233445566778899aabbccddeeff";

fn train(port: u16, keys: &str, rest: &str) -> String {
    format!("node: train\nlisteners: {{ stations: {{ url: 'handover://127.0.0.1:{port}', key: {keys} }} }}\n{rest}")
}

fn station(node: &str, port: u16, keys: &str) -> Gateway {
    Gateway::start(&format!(
        "node: {node}\nuplinks: {{ trains: {{ url: 'handover://127.0.0.1:{port}', {keys} }} }}\nroutes: [{{ match: '#', to: trains }}]"
    ))
}

#[test]
fn whole_line_runs_from_mosquitto_pub_over_a_link_that_comes_and_goes_to_rabbitmq() {
    need!("root", "ip", "tc", "mosquitto_pub", SERVER);
    let (rabbit, queue, near, far) = (Rabbit::shared(), unique("line"), Host::create(), Host::create());
    let internet = Proxy::on(far.enter(|| TcpListener::bind("127.0.0.1:0").unwrap()), rabbit.tls_port);
    internet.set(Mode::Down);
    let init = |role: &str| run(&mut waystation(&format!("init {role} --node {role} --key {KEY} -o -")));
    let train_yaml = init("train")
        .replace(
            "${CLOUD_URL:-amqp://localhost}",
            &format!("amqps://localhost:{}\n    tls: {}", internet.port, rabbit.tls_block()),
        )
        .replace(": readings", &format!(": {queue}"));
    let (mut station, mut train) =
        (Gateway::in_namespace(&near.name).run(&init("station")), Gateway::in_namespace(&far.name).run(&train_yaml));

    // Too much for one short stop at 400 kbit/s, however well it compresses.
    let rows: Vec<Vec<u8>> = (0..1500)
        .map(|n| format!("{n}:{}", (0..200).map(|_| fastrand::alphanumeric()).collect::<String>()).into())
        .collect();
    assert!(
        output(&mut near.command("mosquitto_pub -h 127.0.0.1 -q 1 -l -t track/7/strain"), &rows.join(&b'\n'))
            .status
            .success()
    );

    // Neither has a network yet: the interfaces appear while both run.
    near.ip(&format!("link add wlan0 type veth peer name wlan0 netns {}", far.name));
    for (host, address) in [&near, &far].into_iter().zip(ADDRESSES) {
        host.ip(&format!("address add {address}/24 dev wlan0"));
        run(&mut host.command("tc qdisc add dev wlan0 root tbf rate 400kbit burst 3000 latency 200ms"));
    }
    near.ip("link set wlan0 up");
    let (link, on_train) = (
        |state: &str| far.ip(&format!("link set wlan0 {state}")),
        |train: &Gateway| train.status()["uplinks"]["cloud"]["queued"].as_u64().unwrap(),
    );

    link("up");
    wait_until("the first bundle", || on_train(&train) > 0);
    link("down");
    assert!(on_train(&train) < 1500);
    train.restart();
    link("up");
    station.wait_for("/uplinks/trains/handover/custody/train/messages", 1500);
    link("down");
    station.wait_for("/uplinks/trains/state", "offline");
    station.stop();
    station.restart();
    let trains = &station.status()["uplinks"]["trains"];
    assert!(
        trains["queued"] == 1500
            && trains["handover"]["waiting"] == 0
            && trains["handover"]["contacts"][0]["peer"] == "train",
        "{trains}"
    );

    internet.set(Mode::Pass);
    train.wait_for("/uplinks/cloud/queued", 0);
    train.stop();
    train.restart();
    link("up");
    station.wait_for("/uplinks/trains/delivered", 1500);
    let arrived = rabbit.drain(&queue);
    let origin = |at: usize| {
        arrived[at].properties.headers().as_ref().unwrap().inner()["origin"].as_long_string().unwrap().to_string()
    };
    assert!(origin(0) == "station" && arrived.iter().map(|message| &message.data).eq(&rows));
}

#[test]
fn train_serves_two_stations_and_receipts_reach_them_while_in_contact() {
    let port = free_port();
    let train = Gateway::start(&train(port, &format!("[{}, {KEY}]", "7".repeat(64)), TO_FILE));
    let stations = [
        station("north", port, &format!("key: {KEY}")),
        station("south", port, &format!("key: {}, release: on_custody", "7".repeat(64))),
    ];
    stations.iter().for_each(|station| Client::v3(station.port("mqtt")).publish_all("t", &readings(0..2000)));
    stations.iter().for_each(|station| station.wait_for("/uplinks/trains/delivered", 2000));
    let events = train.events();
    for node in ["north", "south"] {
        assert!(
            events
                .iter()
                .filter(|event| event["source"] == node)
                .map(|event| event["data"]["n"].as_u64().unwrap())
                .eq(0..2000)
        );
    }
    let shown = stations[0].ask("status");
    assert!(
        shown.contains("CONTACT") && shown.lines().any(|line| line.starts_with("train ") && line.contains(" 2000 ")),
        "{shown}"
    );
}

#[test]
fn wrong_key_is_named_at_both_ends() {
    let port = free_port();
    let (train, station) =
        (Gateway::start(&train(port, KEY, TO_FILE)), station("north", port, &format!("key: {}", "1".repeat(64))));
    Client::v3(station.port("mqtt")).publish("t", "1");
    station.wait_for_error("trains", "same key");
    train.wait_for_log("same key");
    assert_eq!(train.status()["listeners"]["stations"]["accepted"], 0);
}

#[test]
fn what_no_route_on_the_train_wants_is_kept_until_one_does() {
    let port = free_port();
    let mut carrier = Gateway::start(&train(port, KEY, ""));
    let station = station("north", port, &format!("key: {KEY}, release: on_custody"));
    Client::v3(station.port("mqtt")).publish_all("t", &readings(0..3));
    carrier.wait_for("/listeners/stations/dead", 3);
    assert_eq!(carrier.ask("dead retry stations"), "0 messages are queued again\n");
    carrier.configure(&train(port, KEY, TO_FILE));
    carrier.reload();
    assert_eq!(carrier.ask("dead retry stations"), "3 messages are queued again\n");
    assert_eq!(carrier.payloads(), readings(0..3));
    assert_eq!(carrier.status()["listeners"]["stations"]["dead"], Value::from(0));
}

#[test]
fn init_writes_files_that_pass_the_check_and_overwrites_none() {
    let folder = Gateway::prepare();
    let said = run(folder.command("init train").env_remove("LINE_KEY"));
    let key = said.split_whitespace().find(|word| word.len() == 64).unwrap();
    run(&mut folder.command(&format!("init station --key {key}")));
    run(&mut folder.command("init hub"));
    for role in ["station", "train", "hub"] {
        run(&mut folder.command(&format!("check -c {role}.yaml")));
        assert_eq!(std::fs::read_to_string(folder.path(&format!("{role}.yaml"))).unwrap().contains(key), role != "hub");
    }
    for (arguments, words) in [("init train", "exists"), ("init train -o other.yaml --key 123", "64 hex digits")] {
        assert!(text(&output(&mut folder.command(arguments), b"").stderr).contains(words));
    }
}

fn assert_nothing_missing(narration: &str) {
    let figure = |name: &str| {
        narration
            .lines()
            .find_map(|line| line.trim().strip_prefix(name)?.split_whitespace().next()?.parse::<u64>().ok())
            .unwrap()
    };
    assert!(
        narration.contains("IS LOST") && figure("sent") > 100 && figure("received") == figure("sent"),
        "{narration}"
    );
    assert!(narration.contains("gap has closed"), "{narration}");
}

/// What the hub knew of a station each time: when it had reported, `missing` and `complete_until`.
fn hub_s_views(narration: &str, station: &str) -> Vec<[f64; 3]> {
    let start = format!("the hub has {station}'s report of");
    let numbers = |line: &str| {
        let words = line.split_once(&start)?.1.split_whitespace();
        words.filter_map(|word| word.parse().ok()).collect::<Vec<f64>>().try_into().ok()
    };
    narration.lines().filter_map(numbers).collect()
}

#[test]
fn demo_loses_a_train_and_no_message() {
    let narration = run(&mut waystation("demo"));
    assert_nothing_missing(&narration);
    assert!(["as carried", "as trial", "as committed"].iter().all(|state| narration.contains(state)), "{narration}");
    let views = ["north", "south"].map(|station| hub_s_views(&narration, station));
    let stands_still = |pair: &[[f64; 3]]| {
        let ([reported, missing, until], [reported_next, missing_next, until_next]) = (pair[0], pair[1]);
        missing.min(missing_next) > 20.0 && reported_next > reported + 2.0 && (until_next - until).abs() < 0.25
    };
    assert!(views.iter().any(|own| own.windows(2).any(stands_still)), "{narration}");
    for own in views {
        let [reported, missing, until] = *own.last().unwrap();
        assert!(own.iter().any(|view| view[1] > 20.0) && missing == 0.0 && until == reported, "{narration}");
    }
}

#[test]
fn demo_can_use_a_real_broker() {
    need!(SERVER);
    let rabbit = Rabbit::shared();
    assert_nothing_missing(&run(&mut waystation(&format!("demo --amqp amqp://guest:guest@127.0.0.1:{}", rabbit.port))));
}
