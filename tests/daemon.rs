//! Starting, stopping, reloading, and what an operator sees.

use rustix::process::Signal;

use crate::{
    need,
    support::{
        Gateway, Mode, Process, Proxy, TO_FILE, command, free_port, http, mqtt::Client, output, readings, run, text,
        wait_until, waystation,
    },
};

fn stalled(extra: &str) -> String {
    format!(
        "uplinks: {{ cloud: {{ url: 'http://127.0.0.1:{}' }} }}\nroutes: [{{ match: '#', to: cloud }}]\n{extra}",
        free_port()
    )
}

#[test]
fn with_no_file_it_takes_mqtt_and_coap_to_a_file_and_says_what_to_try() {
    need!("root", "unshare", "nsenter", "ip");
    // Its ports are fixed, so it gets a network of its own.
    let folder = tempfile::tempdir().unwrap();
    let mut start = command("unshare --net sh -c");
    start.args(["ip link set lo up && exec \"$0\" run", env!("CARGO_BIN_EXE_waystation")]).current_dir(&folder);
    let gateway = Process::spawn(start.env_remove("STATE_DIRECTORY").env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin"));
    wait_until("its advice", || text(&gateway.stdout()).contains("mosquitto_pub"));
    let inside = |arguments: &str| {
        let mut entered = command(&format!("nsenter --net --target {}", gateway.id()));
        run(entered.arg(env!("CARGO_BIN_EXE_waystation")).args(arguments.split(' ')).current_dir(&folder))
    };
    std::fs::write(folder.path().join("r.csv"), "a;b\n1,5;x\n").unwrap();
    inside("replay r.csv");
    inside("replay r.csv --to coap://127.0.0.1 --rate 100");
    let written = || std::fs::read_to_string(folder.path().join("waystation-data/messages.jsonl")).unwrap_or_default();
    wait_until("both rows", || written().matches("\"data\":{\"a\":1.5,\"b\":\"x\"}").count() == 2);
    assert!(inside("status").contains("online"));
}

#[test]
fn check_passes_a_good_file_and_points_into_a_bad_one() {
    let gateway = Gateway::prepare();
    gateway.configure(TO_FILE);
    assert!(run(&mut gateway.command("check -c waystation.yaml")).contains("is OK"));
    assert_eq!(std::fs::read_dir(gateway.folder()).unwrap().count(), 1, "check makes nothing");
    gateway.write("bad.yaml", "store:\n  max_sise: 1GiB\n");
    for verb in ["check", "run"] {
        let failed = output(&mut gateway.command(&format!("{verb} -c bad.yaml")), b"");
        assert!(failed.status.code() == Some(1) && text(&failed.stderr).contains("bad.yaml:2:3: unknown key"));
    }
    gateway.write("zero.yaml", "limits: { message_size: 0 }");
    for (command, cause) in [("check -c zero.yaml", "0 does not mean unlimited"), ("run --log warning", "one of error")]
    {
        assert!(text(&output(&mut gateway.command(command), b"").stderr).contains(cause), "{command}");
    }
}

#[test]
fn second_process_is_locked_out() {
    let gateway = Gateway::start(TO_FILE);
    let second = output(&mut gateway.command("run -c waystation.yaml"), b"");
    assert!(!second.status.success() && text(&second.stderr).contains("another waystation is using it"));
}

#[test]
fn status_health_and_metrics_agree_while_an_uplink_is_down() {
    let gateway = Gateway::start(&stalled("node: km-142"));
    let mut sensor = Client::v3(gateway.port("mqtt"));
    sensor.publish_all("t", &readings(0..5));
    gateway.wait_for_error("cloud", "connection refused");
    let (status, admin) =
        (serde_json::from_str::<serde_json::Value>(&gateway.ask("status --json")).unwrap(), gateway.port("admin"));
    assert!(
        status["node"] == "km-142"
            && status["store"]["used_bytes"].as_u64() > Some(0)
            && status["store"]["max_bytes"] == 2u64 << 30
    );
    assert!(
        status["listeners"]["mqtt"]["clients"] == 1
            && status["listeners"]["mqtt"]["accepted"] == 5
            && status["uplinks"]["cloud"]["queued"] == 5
    );
    assert!(gateway.ask("status").contains("cloud: connection refused"));
    assert_eq!(http::get(admin, "/healthz").0, 200);
    assert!(text(&http::get(admin, "/metrics").1).contains("\nwaystation_queued{uplink=\"cloud\"} 5\n"));
    assert_eq!(gateway.log().matches("connection refused").count(), 1);

    let nobody = output(&mut waystation(&format!("status --admin 127.0.0.1:{}", free_port())), b"");
    assert!(!nobody.status.success() && text(&nobody.stderr).contains("is it running?"));
}

#[test]
fn silent_uplink_holds_up_neither_another_nor_the_shutdown() {
    let proxy = Proxy::to(http::Server::start(|_| "200 OK").port);
    proxy.set(Mode::Silent);
    let uplinks = format!(
        "uplinks: {{ out: {{ url: 'file:out.jsonl' }}, mute: {{ url: 'http://127.0.0.1:{}', timeout: 1h }} }}",
        proxy.port
    );
    let mut gateway = Gateway::start(&format!("{uplinks}\nroutes: [{{ match: '#', to: [mute, out] }}]"));
    let mut sensor = Client::v5(gateway.port("mqtt"));
    sensor.publish_all("t", &readings(0..300));
    assert_eq!(gateway.payloads(), readings(0..300));
    gateway.process().signal(Signal::TERM);
    assert_eq!(sensor.expect(0xe0)[0], 0x8b);
    gateway.wait_for_log("\"stopped\"");
    gateway.restart();
    assert_eq!((gateway.payloads().len(), &gateway.status()["uplinks"]["mute"]["queued"]), (300, &300.into()));
}

#[test]
fn removed_uplink_keeps_its_backlog_until_it_is_purged() {
    let mut gateway = Gateway::start(&stalled(""));
    let mut sensor = Client::v3(gateway.port("mqtt"));
    sensor.publish_all("t", &readings(0..5));
    gateway.configure("routes: nonsense");
    gateway.reload();
    sensor.publish_all("t", &readings(5..6));
    gateway.configure(TO_FILE);
    gateway.reload();
    sensor.publish_all("t", &readings(6..7));
    assert_eq!(gateway.payloads(), readings(6..7));

    gateway.restart();
    let cloud = &gateway.status()["uplinks"]["cloud"];
    assert!(cloud["state"] == "removed" && cloud["queued"] == 6, "{cloud}");
    assert_eq!(http::send(gateway.port("admin"), "POST /api/uplinks/cloud/purge HTTP/1.1").0, 403);
    assert_eq!(gateway.ask("purge cloud --yes"), "6 messages are purged\n");
    gateway.restart();
    assert!(gateway.status()["uplinks"]["cloud"].is_null());
}

#[test]
fn replay_sends_nothing_of_a_file_with_a_fault() {
    let gateway = Gateway::start(TO_FILE);
    gateway.write("r.csv", format!("a,b\n{}1,2,3\n", "1,2\n".repeat(900)));
    let failed =
        output(&mut gateway.command(&format!("replay r.csv --to mqtt://127.0.0.1:{}", gateway.port("mqtt"))), b"");
    assert!(
        !failed.status.success() && text(&failed.stderr).contains("r.csv: line 902 has 3 values"),
        "{}",
        text(&failed.stderr)
    );
    assert_eq!(gateway.status()["listeners"]["mqtt"]["accepted"], 0);
}
