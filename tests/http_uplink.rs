//! The HTTP and file uplinks, beyond the contract.

use std::{
    io::Read,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use crate::support::{Gateway, http::Server, make_certs, mqtt, payload_of, readings, without_repeats};

fn config(url: &str, keys: &str) -> String {
    format!(
        "node: km 142\nuplinks: {{ web: {{ url: '{url}', max_backoff: 50ms, {keys} }} }}\nroutes: [{{ match: '#', to: web }}]"
    )
}

fn start(server: &Server, keys: &str) -> (Gateway, mqtt::Client) {
    let gateway = Gateway::start(&config(&format!("http://me:p%40ss@127.0.0.1:{}/in?site=7", server.port), keys));
    let sensor = mqtt::Client::v5(gateway.port("mqtt"));
    (gateway, sensor)
}

#[test]
fn single_messages_go_in_binary_mode_over_one_connection() {
    let server = Server::start(|_| "202 Accepted");
    let (gateway, mut sensor) = start(&server, "headers: { X-Site: north }");
    sensor.publish("track/ü\r\nX-Evil: 1", [0, 255]);
    sensor.publish_with(2, "t", &[vec![0x03], mqtt::field("application/cloudevents+json")].concat(), "{}");
    gateway.wait_for("/uplinks/web/delivered", 2);

    let requests = server.requests();
    assert_eq!((&*requests[0].line, &requests[0].body[..]), ("POST /in?site=7 HTTP/1.1", &[0, 255][..]));
    for (name, value) in [
        ("ce-specversion", "1.0"),
        ("ce-source", "km%20142"),
        ("ce-subject", "track/%C3%BC%0D%0AX-Evil:%201"),
        ("content-type", "application/octet-stream"),
        ("authorization", "Basic bWU6cEBzcw=="),
        ("x-site", "north"),
    ] {
        assert_eq!(requests[0].headers[name], value);
    }
    assert_eq!(requests[1].headers["content-type"], "application/json");
    assert_eq!(requests[0].connection, requests[1].connection);
}

#[test]
fn batches_are_compressed_only_on_request() {
    let server = Server::start(|_| "200 OK");
    for keys in ["batch: 7", "batch: 7, compress: gzip"] {
        let (gateway, mut sensor) = start(&server, keys);
        sensor.publish_all("t", &readings(0..30));
        gateway.wait_for("/uplinks/web/delivered", 30);
    }
    let mut payloads = [Vec::new(), Vec::new()];
    for mut request in server.requests() {
        let compressed = request.headers.get("content-encoding").is_some_and(|encoding| encoding == "gzip");
        if compressed {
            flate2::read::GzDecoder::new(&std::mem::take(&mut request.body)[..])
                .read_to_end(&mut request.body)
                .unwrap();
        }
        assert!(
            request.headers["content-type"] == "application/cloudevents-batch+json" && request.messages().len() <= 7
        );
        payloads[usize::from(compressed)].extend(without_repeats(&request.messages()));
    }
    assert_eq!(payloads, [readings(0..30), readings(0..30)]);
}

#[test]
fn only_four_statuses_reject_a_message() {
    const RETRIED: [&str; 8] = ["301 M\r\nLocation: /x", "401 U", "403 F", "404 N", "408 T", "429 M", "500 E", "503 U"];
    let tries = AtomicUsize::new(0);
    let server = Server::start(move |request| match &request.body[..] {
        b"retry" => RETRIED.get(tries.fetch_add(1, Ordering::Relaxed)).unwrap_or(&"200 OK"),
        status => {
            ["400 B", "413 L", "415 T", "422 U"].into_iter().find(|line| line.as_bytes().starts_with(status)).unwrap()
        }
    });
    let (gateway, mut sensor) = start(&server, "");
    sensor.publish_all("t", &["retry", "400", "413", "415", "422"].map(Vec::from));
    gateway.wait_for("/uplinks/web/dead", 4);
    assert_eq!(without_repeats(&server.messages()), [b"retry"]);
    assert!(gateway.ask("dead list web").starts_with("{\"reason\":\"HTTP 400 Bad Request: said\""));
}

#[test]
fn retry_after_is_obeyed() {
    let tries = AtomicUsize::new(0);
    let server =
        Server::start(
            move |_| if tries.fetch_add(1, Ordering::Relaxed) == 0 { "429 Slow\r\nRetry-After: 2" } else { "200 OK" },
        );
    let (gateway, mut sensor) = start(&server, "");
    sensor.publish("t", "1");
    gateway.wait_for("/uplinks/web/delivered", 1);
    assert!(server.requests()[1].at - server.requests()[0].at >= Duration::from_secs(2));
}

#[test]
fn batch_that_is_only_too_large_is_split_and_nothing_dies() {
    let server = Server::start(|request| if request.messages().len() > 5 { "413 Too Large" } else { "200 OK" });
    let (gateway, mut sensor) = start(&server, "batch: 100");
    sensor.publish_all("t", &readings(0..200));
    gateway.wait_for("/uplinks/web/delivered", 200);
    assert_eq!(without_repeats(&server.messages()), readings(0..200));
}

#[test]
fn dead_letters_survive_a_restart_and_can_be_sent_again() {
    let mended = Arc::new(AtomicUsize::new(0));
    let answer = Arc::clone(&mended);
    let server = Server::start(move |request| match &request.body[..] {
        b"good" => "200 OK",
        _ => ["400 Bad", "200 OK"][answer.load(Ordering::Relaxed)],
    });
    let (mut gateway, mut sensor) = start(&server, "");
    sensor.publish_all("t", &[readings(0..3), vec![b"good".into()]].concat());
    gateway.wait_for("/uplinks/web/dead", 3);
    gateway.stop();
    gateway.restart();
    mended.store(1, Ordering::Relaxed);
    assert_eq!(gateway.ask("dead retry web"), "3 messages are queued again\n");
    gateway.wait_for("/uplinks/web/delivered", 3);
    assert_eq!(without_repeats(&server.messages()), [vec![b"good".into()], readings(0..3)].concat());
}

#[test]
fn https_checks_the_server_against_the_ca() {
    let gateway = Gateway::prepare();
    let server = Server::start_tls(&make_certs(gateway.folder()));
    let url = format!("https://localhost:{}/", server.port);
    let mut gateway = gateway.run(&config(&url, ""));
    mqtt::Client::v3(gateway.port("mqtt")).publish("t", "1");
    gateway.wait_for_error("web", "set tls.ca");
    gateway.configure(&config(&url, "tls: { ca: certs/ca.pem }"));
    gateway.reload();
    gateway.wait_for("/uplinks/web/delivered", 1);
}

#[test]
fn file_is_rotated_and_only_the_surplus_is_removed() {
    let gateway = Gateway::start(
        "uplinks:\n  all: { url: 'file:all/r.jsonl', rotate: 10KiB }\n  few: { url: 'file:few/r.jsonl', rotate: 10KiB, keep: 2 }\n\
         routes: [{ match: '#', to: [all, few] }]",
    );
    mqtt::Client::v3(gateway.port("mqtt")).publish_all("t", &readings(0..500));
    let read = |uplink: &str| {
        gateway.wait_for(&format!("/uplinks/{uplink}/delivered"), 500);
        let mut paths: Vec<_> =
            std::fs::read_dir(gateway.path(uplink)).unwrap().map(|entry| entry.unwrap().path()).collect();
        paths.sort();
        paths.iter().map(|path| std::fs::read_to_string(path).unwrap()).collect::<Vec<String>>()
    };
    let (all, few) = (read("all"), read("few"));
    assert!(all.len() > 5 && all.iter().all(|file| file.len() <= 10 << 10));
    assert_eq!(all.concat().lines().map(payload_of).collect::<Vec<_>>(), readings(0..500));
    assert_eq!(few, all[all.len() - 3..]);
}
