//! The admin API: who may use it, the tap, and what it remembers for the page.

use std::{collections::BTreeSet, io::Write, net::TcpStream};

use serde_json::{Value, json};

use crate::{
    need,
    support::{
        Gateway, Process, TO_FILE, curl, free_port, http, mqtt::Client, output, payload_of, read_rest, readings, run,
        text, wait_for, wait_until,
    },
};

pub const TOKEN: &str = "correct-horse-battery";

pub fn with_token(listen: &str) -> Gateway {
    let (mut gateway, mqtt) = (Gateway::prepare(), "listeners: { mqtt: { url: 'mqtt://127.0.0.1:0' } }");
    gateway.write("waystation.yaml", format!("admin: {{ listen: '{listen}', token: {TOKEN} }}\n{mqtt}\n{TO_FILE}"));
    gateway.restart();
    gateway
}

fn get(gateway: &Gateway, path: &str) -> Value {
    serde_json::from_slice(&http::get(gateway.port("admin"), path).1).unwrap()
}

fn follow(gateway: &Gateway, arguments: &str) -> Process {
    Process::spawn(&mut gateway.command(&format!("{arguments} --admin 127.0.0.1:{}", gateway.port("admin"))))
}

#[test]
fn address_off_loopback_needs_a_long_token() {
    let folder = Gateway::prepare();
    let check = |admin: &str| {
        folder.write("a.yaml", format!("admin: {{ {admin} }}"));
        text(&output(&mut folder.command("check -c a.yaml"), b"").stderr)
    };
    assert!(check("listen: '0.0.0.0:8780'").contains("add `token: ${ADMIN_TOKEN}`"));
    assert!(check("listen: '[::]:8780', token: '${NOT_SET:-}'").contains("fewer than 16 characters"));
    assert_eq!(check(&format!("listen: '0.0.0.0:8780', token: {TOKEN}")), "");
    assert_eq!(check("listen: '[::1]:8780'"), "");
}

#[test]
fn token_guards_all_but_health_and_the_page_s_files() {
    let gateway = with_token(&format!("127.0.0.1:{}", free_port()));
    let ask = |line: &str, token: &str| {
        http::send(gateway.port("admin"), &format!("{line} HTTP/1.1\r\nAuthorization: Bearer {token}")).0
    };
    for line in ["GET /api/status", "GET /metrics", "GET /status.txt", "GET /api/readings", "POST /api/dead/out/purge"]
    {
        let wrong = ["", &TOKEN[..20], &format!("{TOKEN}x"), &TOKEN.replace('c', "k")].map(|token| ask(line, token));
        assert_eq!((wrong, ask(line, TOKEN)), ([401; 4], 200), "{line}");
    }
    assert_eq!(
        ["GET /healthz", "GET /", "GET /main.js", "GET /api/tap"].map(|line| ask(line, "")),
        [200, 200, 200, 401]
    );

    let by_address = format!("status --admin 127.0.0.1:{}", gateway.port("admin"));
    assert!(text(&output(&mut gateway.command(&by_address), b"").stderr).contains("set WAYSTATION_ADMIN_TOKEN"));
    assert!(run(gateway.command(&by_address).env("WAYSTATION_ADMIN_TOKEN", TOKEN)).contains("UPLINK"));
    assert!(run(&mut gateway.command("status -c waystation.yaml")).contains("UPLINK"));
    // The file's token is not shown to another gateway, even one that would take it.
    let other = with_token("127.0.0.1:0");
    let elsewhere = format!("status -c waystation.yaml --admin 127.0.0.1:{}", other.port("admin"));
    assert!(text(&output(&mut gateway.command(&elsewhere), b"").stderr).contains("asks for its admin.token"));
}

#[test]
fn foreign_origin_or_host_is_refused() {
    need!("curl");
    let gateway = Gateway::start(TO_FILE);
    let port = gateway.port("admin");
    let ask = |flags: &str, path: &str| curl(&format!("{flags} http://127.0.0.1:{port}{path}"), b"").0;
    let foreign = [
        "-H Origin:http://elsewhere.test",
        "-H Origin:null",
        "-H Origin:http://127.0.0.1:1",
        "-H Host:elsewhere.test",
        "-H Host:localhost.elsewhere.test -H Origin:http://localhost.elsewhere.test",
        "-H Sec-Fetch-Site:cross-site",
    ];
    let own = ["", &format!("-H Origin:http://127.0.0.1:{port}"), "-H Host:localhost:9000", "-H Host:[::1]:9000"];
    for (flags, status) in foreign.map(|flags| (flags, 403)).into_iter().chain(own.map(|flags| (flags, 200))) {
        let purge = ask(&format!("{flags} -X POST -H waystation-admin:1"), "/api/uplinks/out/purge");
        assert_eq!([ask(flags, "/api/status"), ask(flags, "/metrics"), purge], [status; 3], "{flags}");
    }
    assert_eq!(ask("-X POST", "/api/uplinks/out/purge"), 403);
}

#[test]
fn tap_prints_what_matches_and_does_not_make_it_wanted() {
    let gateway = Gateway::start("");
    let mut taps = ["tap track/+/note --count 3", "tap track/# --json --count 4"].map(|tap| follow(&gateway, tap));
    wait_until("the taps", || taps.iter().all(|tap| tap.stderr().contains("showing")));
    let payloads: [&[u8]; 4] = [b"{\"n\": 1.50}", b"two\nlines \x1b[2J", b"\xff\xfe", b"null"];
    let mut sensor = Client::v3(gateway.port("mqtt"));
    for (topic, payload) in
        ["track/1/note", "track/1/other", "track/2/note", "track/3/note"].into_iter().zip([3, 0, 1, 2])
    {
        sensor.publish("elsewhere", "x");
        sensor.publish(topic, payloads[payload]);
    }
    let [plain, json] = taps.each_mut().map(|tap| text(&tap.finish().stdout));
    let plain: Vec<&str> = plain.lines().map(|line| line.split_once("Z  ").unwrap().1).collect();
    assert_eq!(
        plain,
        ["track/1/note  null", "track/2/note  two lines \u{fffd}[2J", "track/3/note  (2 bytes, not text)"]
    );
    assert_eq!(json.lines().map(payload_of).collect::<Vec<Vec<u8>>>(), [3, 0, 1, 2].map(|at| payloads[at]));
    assert_eq!(gateway.status()["unrouted"], 8);
    assert!(follow(&gateway, "tap a/#/b").finish().stderr.starts_with(b"error: \"a/#/b\" is not a filter"));
}

#[test]
fn taps_that_nobody_reads_hold_up_nothing_and_are_bounded() {
    let gateway = Gateway::start("");
    let port = gateway.port("admin");
    let open = |_| {
        let mut stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
        write!(stream, "GET /api/tap HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
        stream.peek(&mut [0]).unwrap();
        stream
    };
    let (stalled, slow) = ((0..15).map(open).collect::<Vec<TcpStream>>(), follow(&gateway, "tap"));
    wait_until("the tap", || slow.stderr().contains("showing"));
    assert_eq!(http::get(port, "/api/tap").0, 429);
    let before = gateway.memory("VmRSS");
    Client::v3(gateway.port("mqtt")).publish_all("t", &vec![vec![b'x'; 10_000]; 10_000]);
    // Every message is either shown or counted.
    wait_until("the tap's account", || {
        let missed: usize =
            slow.stderr().lines().filter_map(|line| line.split(' ').next()?.parse::<usize>().ok()).sum();
        text(&slow.stdout()).matches('\n').count() + missed == 10_000
    });
    // Each was offered 100 MB.
    assert!(gateway.memory("VmHWM") - before < 150_000, "{} KiB", gateway.memory("VmHWM") - before);
    drop(stalled);
    wait_until("room for a tap", || http::send(port, "HEAD /api/tap HTTP/1.1").0 == 200);
}

#[test]
fn connection_past_the_limit_displaces_a_silent_one_or_is_refused_at_once() {
    let gateway = Gateway::start("");
    let port = gateway.port("admin");
    let connect = || TcpStream::connect(("127.0.0.1", port)).unwrap();
    let ask = |mut stream: TcpStream| {
        write!(stream, "GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
        stream.peek(&mut [0]).unwrap();
        stream
    };
    let mut working: Vec<TcpStream> = (0..62).map(|_| ask(connect())).collect();
    let (mut older, newer) = (connect(), connect());
    working.extend([ask(connect()), ask(newer)]);
    assert_eq!(read_rest(&mut older), b"");

    let (status, cause) = http::get(port, "/healthz");
    assert!(status == 503 && text(&cause).contains("64 connections"), "{status} {}", text(&cause));
    working.pop();
    wait_until("room", || http::get(port, "/healthz").0 == 200);
}

#[test]
fn watch_follows_the_counts_and_outlasts_the_gateway() {
    let mut gateway = Gateway::start(TO_FILE);
    let [mut plain, json] = ["status --watch", "status --watch --json"].map(|watch| follow(&gateway, watch));
    wait_until("a first status", || !plain.stdout().is_empty() && !json.stdout().is_empty());
    Client::v3(gateway.port("mqtt")).publish_all("t", &readings(0..7));
    wait_until("the count", || {
        let last = text(&json.stdout()).lines().last().and_then(|line| serde_json::from_str::<Value>(line).ok());
        last.is_some_and(|status| status["uplinks"]["out"]["delivered"] == 7)
    });
    gateway.stop();
    wait_until("word of it", || text(&plain.stdout()).contains("no gateway answers"));
    assert!(!plain.has_ended());
}

#[test]
fn readings_end_with_the_last_of_a_burst() {
    let gateway = Gateway::start(TO_FILE);
    let mut sensor = Client::v3(gateway.port("mqtt"));
    let find =
        |topic: &str| get(&gateway, "/api/readings").as_array()?.iter().find(|found| found["topic"] == topic).cloned();
    let senml = r#"[{"bn":"rail/","n":"temp","v":20.5},{"n":"volts","v":3.3}]"#;
    sensor.publish("senml", senml);
    sensor.publish("bare", "17.25\r\n");
    assert_eq!(wait_for("a number", || find("bare"))["series"], json!([{ "name": "", "points": [17.25] }]));
    assert_eq!(find("senml").unwrap()["series"][1], json!({ "name": "rail/volts", "points": [3.3] }));

    let many = (0..600).flat_map(|n| sensor.publish_bytes(0, 0, &format!("many/{n}"), &[], b"1")).collect::<Vec<u8>>();
    sensor.send(&many);
    wait_for("the last topic", || find("many/599"));
    sensor.publish_all("burst", &readings(0..5000));
    wait_until("the last value", || find("burst").is_some_and(|found| found["text"] == text(&readings(4999..5000)[0])));
    assert_eq!((get(&gateway, "/api/readings").as_array().unwrap().len(), find("bare").is_some()), (603, true));
    let history = get(&gateway, "/api/history?seconds=120");
    assert!(
        history["accepted"].as_array().unwrap().iter().filter_map(Value::as_f64).sum::<f64>() >= 600.0,
        "{history}"
    );
}

#[test]
fn openapi_describes_every_route_and_each_one_answers() {
    let gateway = Gateway::start(&format!("{TO_FILE}fleet: {{ collect: true }}"));
    Client::v3(gateway.port("mqtt")).publish("cam", b"\x89PNG");
    wait_until("the image", || get(&gateway, "/api/readings")[0]["image"] == "image/png");
    let document = get(&gateway, "/api/openapi.json");
    let paths = document["paths"].as_object().unwrap();

    let sources = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/src/admin")).unwrap();
    let code: String = sources.map(|file| std::fs::read_to_string(file.unwrap().path()).unwrap()).collect();
    let routed = code.split(".route(").filter_map(|call| call.trim_start().strip_prefix('"')?.split('"').next());
    assert_eq!(routed.collect::<BTreeSet<&str>>(), paths.keys().map(String::as_str).collect());

    for (path, methods) in paths {
        let (method, operation) = methods.as_object().unwrap().iter().next().unwrap();
        let required = operation["parameters"].as_array().unwrap().iter().filter(|given| given["required"] == true);
        let value = |given: &Value| if given["schema"]["type"] == "integer" { "0" } else { "cam" };
        let query: String =
            required.map(|given| format!("{}={}&", given["name"].as_str().unwrap(), value(given))).collect();
        let method = if path == "/api/tap" { "HEAD".into() } else { method.to_uppercase() };
        let head = format!(
            "{method} {}?{query} HTTP/1.1\r\nwaystation-admin: 1",
            path.replace("{name}", "out").replace("{id}", "7")
        );
        let (status, body) = http::send(gateway.port("admin"), &head);
        if status != 200 {
            // What the route acts on does not exist here, and its handler says so.
            assert!(
                status == 404 && (method != "GET" || path.starts_with("/api/fleet/")) && !body.is_empty(),
                "{head}: {status} {}",
                text(&body)
            );
            continue;
        }
        if let Some(place) = operation["responses"]["200"]["content"]["application/json"]["schema"]["$ref"].as_str() {
            let keys = |object: &Value| object.as_object().unwrap().keys().cloned().collect::<BTreeSet<String>>();
            let described = &document.pointer(&place[1..]).unwrap()["properties"];
            assert_eq!(keys(&serde_json::from_slice(&body).unwrap()), keys(described), "{path}");
        }
    }
}
