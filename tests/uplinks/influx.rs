use std::sync::atomic::{AtomicUsize, Ordering};

use serde_json::{Value, json};
use url::form_urlencoded::byte_serialize;

use super::forwarding;
use crate::{
    contract::{Messages, Remote, publish},
    support::{Gateway, Proxy, available, curl, http, mqtt::Client, readings, server::Server, text, wait_for},
};

const ADMIN: &str = "admin:s3cret";

/// InfluxDB 1 with TLS, a login, and the database `line`.
struct Influx(Server);

impl Influx {
    fn start() -> Option<Self> {
        // Debian's build has a key of its own for the usage reports.
        let config = "reporting-disabled = true\nreporting-enabled = false\nbind-address = '127.0.0.1:PORT2'\n\
            [meta]\ndir = 'FOLDER/meta'\n[data]\ndir = 'FOLDER/data'\nwal-dir = 'FOLDER/wal'\n[monitor]\nstore-enabled = false\n\
            [http]\nbind-address = '127.0.0.1:PORT1'\nauth-enabled = true\nmax-body-size = 90000\nhttps-enabled = true\n\
            https-certificate = 'FOLDER/certs/localhost.pem'\nhttps-private-key = 'FOLDER/certs/localhost.key'\n";
        let server =
            available(&["influxd", "curl"]).then(|| Server::prepare("influxd run -config FOLDER/config", config));
        let influx = Self(server?.started());
        influx.query("CREATE USER admin WITH PASSWORD 's3cret' WITH ALL PRIVILEGES");
        influx.query("CREATE DATABASE line");
        Some(influx)
    }

    fn keys_at(&self, address: &str) -> String {
        format!("url: 'influxs://{ADMIN}@{address}', database: line, tls: {}", self.0.tls_block())
    }

    fn keys(&self) -> String {
        self.keys_at(&format!("127.0.0.1:{}", self.0.ports[0]))
    }

    /// Each point as a map, with its measurement under `@` and without its nulls.
    fn query(&self, query: &str) -> Vec<Value> {
        let (ca, port) = (self.0.path("certs/ca.pem"), self.0.ports[0]);
        let form = format!("db=line&epoch=ns&q={}", byte_serialize(query.as_bytes()).collect::<String>());
        let (status, body) = curl(
            &format!("--cacert {} -u {ADMIN} -d @- https://127.0.0.1:{port}/query", ca.display()),
            form.as_bytes(),
        );
        let result = &serde_json::from_str::<Value>(&body).unwrap()["results"][0];
        assert!(status == 200 && result["error"].is_null(), "{query}: {body}");
        let items = |list: &Value| list.as_array().cloned().unwrap_or_default();
        let point = |series: &Value, row: &Value| {
            let names = items(&series["columns"]).into_iter().map(|name| name.as_str().unwrap().to_owned());
            let members = names.zip(items(row)).filter(|(_, value)| !value.is_null());
            Value::Object(members.chain([("@".into(), series["name"].clone())]).collect())
        };
        let points = |series: &Value| items(&series["values"]).iter().map(|row| point(series, row)).collect::<Vec<_>>();
        items(&result["series"]).iter().flat_map(points).collect()
    }

    fn points(&self) -> Vec<Value> {
        self.query("SELECT * FROM /.*/")
    }
}

/// A database keeps no order of arrival, so these are put in the order of their numbers.
fn as_readings(mut numbers: Vec<usize>) -> Messages {
    numbers.sort_unstable();
    numbers.into_iter().map(|n| (n.to_string(), readings(n..n + 1).remove(0))).collect()
}

fn influxdb() -> Option<Remote> {
    let server = Influx::start()?;
    let (proxy, keys) = (Proxy::to(server.0.ports[0]), server.keys_at("ADDRESS"));
    let received = move || {
        let points = server.points();
        let number = |point: &Value| point["n"].as_u64().unwrap() as usize;
        assert!(points.iter().all(|point| point["celsius"] == (number(point) % 40) as f64 + 0.5));
        // An id for each point, so that a repeat which did not overwrite itself fails the test.
        let all = as_readings(points.iter().map(number).collect());
        (0..).zip(all).map(|(place, (_, payload))| (place.to_string(), payload)).collect()
    };
    Some(Remote { proxy, keys, received: Box::new(received) })
}

fn victoria() -> Option<Server> {
    let line = "victoria-metrics -httpListenAddr 127.0.0.1:PORT1 -storageDataPath FOLDER/data -search.latencyOffset 0s";
    available(&["victoria-metrics"]).then(|| Server::prepare(line, "").started())
}

/// Every series, once all the samples that the server has taken in can be read.
fn series(server: &Server) -> Vec<Value> {
    let get = |path: &str| text(&http::send(server.ports[0], &format!("GET {path} HTTP/1.0")).1);
    let taken = |line: &str| line.strip_prefix("vm_rows_inserted_total{type=\"influx\"} ")?.parse::<usize>().ok();
    let taken = wait_for("its count", || get("/metrics").lines().find_map(taken).filter(|count| *count > 0));
    wait_for("the samples", || {
        get("/internal/force_flush");
        let body = get("/api/v1/export?match[]=%7Borigin!=%22%22%7D");
        let found: Vec<Value> = body.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        let samples: usize = found.iter().map(|series| series["values"].as_array().unwrap().len()).sum();
        (samples >= taken).then_some(found)
    })
}

fn victoria_metrics(place: &str) -> Option<Remote> {
    let server = victoria()?;
    let proxy = Proxy::to(server.ports[0]);
    let received = move || {
        let all = series(&server).into_iter().filter(|series| series["metric"]["__name__"] == "7_n");
        let values = all.flat_map(|series| series["values"].as_array().unwrap().clone());
        as_readings(values.map(|n| n.as_f64().unwrap() as usize).collect())
    };
    Some(Remote { proxy, keys: format!("url: 'influx://ADDRESS', {place}"), received: Box::new(received) })
}

crate::contract!(version_1, influxdb());
// VictoriaMetrics rejects no well-formed point. It serves version 2's path too.
crate::contract!(victoria_metrics, victoria_metrics("database: line"), outage, cut_in_mid_batch, silent_peer, restart);
crate::contract!(
    version_2_path,
    victoria_metrics("org: rail, bucket: line, token: t, compress: gzip"),
    outage,
    restart
);

const AWKWARD_TOPIC: &str = "a b,c=d\\e\\/x y,\"z\\";
const AWKWARD: &str = r#"{"a":{"b":1,"c":[2,{"d":true}]},"a_b":3,"time":4,"k ,=\"\n\\":5,"":6,"none":null,"big":1e300,"say":"x\" y=1,\\\nm z=2\\"}"#;

fn send_awkward(keys: &str) {
    let gateway = forwarding(&format!("{keys}, measurement: '#{{{{ levels[-1] }}}}'"));
    Client::v3(gateway.port("mqtt")).publish(AWKWARD_TOPIC, AWKWARD);
    gateway.wait_for("/uplinks/up/delivered", 1);
}

#[test]
fn nested_members_are_flattened_and_no_name_or_text_breaks_the_line() {
    let Some(server) = Influx::start() else { return };
    send_awkward(&server.keys());
    let mut points = server.points();
    points.iter_mut().for_each(|point| drop(point.as_object_mut().unwrap().remove("time")));
    let expected = json!({
        "@": "_#x y,\"z_", "origin": "km-142", "topic": "a b,c=d\\e\\/x y,\"z_", "a_b": 1, "a_c_0": 2, "a_c_1_d": true,
        "a_b_": 3, "time_": 4, "k ,=___": 5, "_": 6, "big": 1e300, "say": "x\" y=1,\\\\nm z=2\\",
    });
    assert_eq!(points, [expected]);
}

#[test]
fn victoria_metrics_reads_the_same_names() {
    let Some(server) = victoria() else { return };
    send_awkward(&format!("url: 'influx://127.0.0.1:{}', database: line", server.ports[0]));
    let found = series(&server);
    let has = |field: &str, value: f64| {
        found.iter().any(|one| one["metric"]["__name__"] == format!("_#x y,\"z__{field}") && one["values"][0] == value)
    };
    assert!(found.len() == 9 && has("k ,=___", 5.0) && has("a_c_1_d", 1.0), "{found:?}");
    assert!(found.iter().all(|one| one["metric"]["topic"] == "a b,c=d\\e\\/x y,\"z_"), "{found:?}");
}

#[test]
fn readings_of_one_millisecond_are_all_kept_and_a_repeat_overwrites_itself() {
    let Some(server) = Influx::start() else { return };
    let event = |n: u64| {
        let (id, time) = (format!("9f3c2a7e51d04b68-{n}"), "2020-02-03T04:05:06.789Z");
        let data = if n.is_multiple_of(2) { json!(21) } else { json!(21.5) };
        json!({ "specversion": "1.0", "id": id, "source": "km-1", "type": "t", "subject": "a/rail", "time": time, "data": data })
    };
    let events = Value::from_iter((0..200).map(event)).to_string();
    for _train in 0..2 {
        let gateway = Gateway::start(&format!(
            "listeners: {{ web: {{ url: 'http://127.0.0.1:0', tokens: {{ line: s3cret }}, trusted: line }} }}\n\
             uplinks: {{ up: {{ {} }} }}\nroutes: [{{ match: '#', to: up }}]",
            server.keys()
        ));
        let arguments = "--data-binary @- --oauth2-bearer s3cret -H Content-Type:application/cloudevents-batch+json";
        assert_eq!(
            curl(&format!("{arguments} http://127.0.0.1:{}/events", gateway.port("web")), events.as_bytes()).0,
            200
        );
        gateway.wait_for("/uplinks/up/delivered", 200);
    }
    let points = server.query("SELECT value FROM rail");
    assert_eq!(points.iter().map(|point| point["value"].as_f64().unwrap()).sum::<f64>(), 100.0 * 42.5);
    assert!(points.iter().all(|point| point["time"].as_i64().unwrap() / 1_000_000 == 1_580_702_706_789));
}

#[test]
fn missing_database_holds_everything_and_a_partial_write_leaves_its_bad_point_as_a_dead_letter() {
    let Some(server) = Influx::start() else { return };
    server.query("DROP DATABASE line");
    let gateway = forwarding(&server.keys());
    // The first conflict is within one request, on a field that the server does not have yet.
    let (conflict, unreadable) = (vec![br#"{"n":"many"}"#.to_vec()], vec![vec![0xff, 0], b"{}".to_vec()]);
    publish(&gateway, &[readings(0..3), conflict.clone(), readings(3..200), conflict, readings(200..250)].concat());
    gateway.wait_for_error("up", "create the database");
    let status = &gateway.status()["uplinks"]["up"];
    assert!(status["queued"] == 252 && status["dead"] == 0, "{status}");
    server.query("CREATE DATABASE line");
    publish(&gateway, &[unreadable, readings(250..300)].concat());
    gateway.wait_for("/uplinks/up/queued", 0);
    let dead = gateway.ask("dead list up");
    assert!(dead.lines().count() == 4 && dead.matches("field type conflict").count() == 2, "{dead}");
    assert_eq!(server.points().len(), 300);
}

/// The statuses are those in version 2's documents.
#[test]
fn version_2_gets_its_token_and_only_its_204_confirms() {
    let tries = AtomicUsize::new(0);
    let server = http::Server::start(move |request| match tries.fetch_add(1, Ordering::Relaxed) {
        0 => "200 OK\r\nContent-Type: text/html",
        1 => "401 Unauthorized",
        2 => "404 Not Found",
        3 => "429 Too Many Requests\r\nRetry-After: 1",
        _ if text(&request.body).contains("many") => "422 Unprocessable Entity",
        _ => "204 No Content\r\nConnection: close",
    });
    let url = format!("url: 'influx://127.0.0.1:{}/influx/'", server.port);
    let gateway = forwarding(&format!("{url}, org: 'a&b', bucket: line/1, token: 'abc=='"));
    publish(&gateway, &[readings(0..20), vec![br#"{"n":"many"}"#.into()], readings(20..40)].concat());
    gateway.wait_for("/uplinks/up/queued", 0);
    assert_eq!(gateway.status()["uplinks"]["up"]["dead"], 1);
    let requests = server.requests();
    assert_eq!(requests[0].line, "POST /influx/api/v2/write?org=a%26b&bucket=line%2F1&precision=ns HTTP/1.1");
    assert_eq!(requests[0].headers["authorization"], "Token abc==");
    let written: String = requests[4..].iter().filter(|one| one.accepted).map(|one| text(&one.body)).collect();
    assert!((0..40).all(|n| written.contains(&format!("n={n}.0"))), "{written}");
}
