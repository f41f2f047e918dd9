//! Far ends whose answers do not mean what they seem to.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use crate::{
    need,
    support::{
        Gateway, http, mqtt::Client, output, readings, server::Server, text, wait_until, waystation, without_repeats,
    },
};

fn start(keys: &str) -> (Gateway, Client) {
    let gateway = Gateway::start(&format!(
        "uplinks: {{ up: {{ max_backoff: 200ms, {keys} }} }}\nroutes: [{{ match: '#', to: up }}]"
    ));
    let sensor = Client::v3(gateway.port("mqtt"));
    (gateway, sensor)
}

fn url(port: u16) -> String {
    format!("url: 'http://127.0.0.1:{port}/in'")
}

/// It passes requests on to `behind`. With `ssl` it answers 400 to every plain request.
fn nginx_config(ports: [u16; 2], behind: u16, ssl: &str, folder: &std::path::Path) -> String {
    let (folder, temporary) = (folder.display(), ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]);
    let temporary: String = temporary.iter().map(|kind| format!("{kind}_temp_path {folder}/{kind};")).collect();
    format!(
        "daemon off; master_process off; pid {folder}/pid; events {{}} http {{ access_log off; {temporary} server {{ \
         listen 127.0.0.1:{} {ssl}; ssl_certificate {folder}/certs/localhost.pem; \
         ssl_certificate_key {folder}/certs/localhost.key; location / {{ proxy_pass http://127.0.0.1:{behind}; }} }} }}",
        ports[0]
    )
}

#[test]
fn proxy_that_rejects_everything_blocks_the_uplink_and_costs_nothing() {
    need!("nginx");
    let (behind, spare) = (http::Server::start(|_| "200 OK"), http::Server::start(|_| "200 OK"));
    let mut nginx = Server::prepare("nginx -e stderr -c FOLDER/config", "");
    let configure = |nginx: &mut Server, ssl| {
        std::fs::write(nginx.path("config"), nginx_config(nginx.ports, behind.port, ssl, &nginx.path(""))).unwrap();
        nginx.kill();
        nginx.start();
    };
    configure(&mut nginx, "ssl");
    let front = url(nginx.ports[0]);
    let ways =
        [front.clone(), format!("{front}, batch: 100"), format!("paths: [{{ {front} }}, {{ {} }}]", url(spare.port))];
    let [single, batched, forked] = ways.map(|keys| {
        let (gateway, mut sensor) = start(&keys);
        sensor.publish_all("t", &readings(0..500));
        gateway
    });
    forked.wait_for("/uplinks/up/delivered", 500);
    assert_eq!(without_repeats(&spare.messages()), readings(0..500));
    for gateway in [&single, &batched] {
        gateway.wait_for("/uplinks/up/state", "blocked");
        gateway.wait_for_error("up", "HTTP 400");
    }
    configure(&mut nginx, "");
    for gateway in [&single, &batched] {
        gateway.wait_for("/uplinks/up/delivered", 500);
        gateway.wait_for("/uplinks/up/state", "online");
    }
    assert_eq!(without_repeats(&behind.messages()).len(), 1000);
}

#[test]
fn run_of_bad_messages_holds_up_none_behind_it_and_a_last_one_dies_too() {
    for keys in ["", ", batch: 50"] {
        let server =
            http::Server::start(|request| if text(&request.body).contains("bad") { "422 No" } else { "200 OK" });
        let (gateway, mut sensor) = start(&format!("{}{keys}", url(server.port)));
        sensor.publish_all("t", &[vec![b"\"bad\"".to_vec(); 60], readings(0..100), vec![b"\"bad\"".to_vec()]].concat());
        gateway.wait_for("/uplinks/up/dead", 61);
        gateway.wait_for("/uplinks/up/delivered", 100);
        gateway.wait_for("/uplinks/up/state", "online");
    }
}

#[test]
fn refused_messages_wait_aside_and_arrive_in_order_once_mended() {
    for (keys, status) in [("", "409 No"), (", batch: 50", "431 No")] {
        let mended = Arc::new(AtomicBool::new(false));
        let is_mended = Arc::clone(&mended);
        let server = http::Server::start(move |request| {
            let is_refused = text(&request.body).contains("secret") || text(&request.body).contains("odd");
            if is_refused && !is_mended.load(Relaxed) { status } else { "200 OK" }
        });
        let (gateway, mut sensor) = start(&format!("{}{keys}", url(server.port)));
        let secret = |n: usize| format!("\"secret {n}\"").into_bytes();
        for n in 0..30 {
            sensor.publish("closed", secret(n));
            sensor.publish_all("open", &readings(9 * n..9 * n + 9));
        }
        sensor.publish_all("open", &[b"\"odd\"".to_vec(), b"1".to_vec()]);
        gateway.wait_for("/uplinks/up/delivered", 271);
        gateway.wait_for("/uplinks/up/refused/0/messages", 30);
        let uplink = gateway.status()["uplinks"]["up"].take();
        assert!(
            uplink["refused"][0]["topic"] == "closed" && uplink["state"] == "online" && uplink["dead"] == 0,
            "{uplink}"
        );
        wait_until("the summary", || {
            gateway.ask("status").contains(&format!("1 kept aside on open: HTTP {}", &status[..3]))
        });
        mended.store(true, Relaxed);
        gateway.wait_for("/uplinks/up/queued", 0);
        let secrets =
            without_repeats(&server.messages()).into_iter().filter(|payload| text(payload).contains("secret"));
        // The mending may fall between the try of the oldest and that of one other, which then goes first.
        let secrets: Vec<Vec<u8>> = secrets.collect();
        assert!(secrets[1..].iter().cloned().eq((0..30).map(secret).filter(|payload| *payload != secrets[0])));
    }
}

#[test]
fn web_page_or_an_answer_other_than_the_stated_one_confirms_nothing() {
    let portal = http::Server::start(|_| "200 OK\r\nContent-Type: text/html; charset=utf-8");
    for (keys, doubt) in [
        ("", Some("captive portal")),
        (", confirm: { status: 202 }", Some("not in confirm.status")),
        (", confirm: { body: stored }", Some("lacks confirm.body")),
        (", confirm: { body: said }", None),
        (", confirm: { status: [200, 202] }", None),
    ] {
        let (gateway, mut sensor) = start(&format!("{}{keys}", url(portal.port)));
        sensor.publish("t", "1");
        doubt.inspect(|doubt| gateway.wait_for_error("up", doubt));
        gateway.wait_for("/uplinks/up/delivered", u8::from(doubt.is_none()));
    }
}

#[test]
fn login_keys_are_taken_as_written_and_a_url_cut_in_its_password_is_refused() {
    use base64::{Engine, prelude::BASE64_STANDARD};
    let server = http::Server::start(|_| "200 OK");
    let password = "#sig=vSg%2BHB%3D +/é";
    let (gateway, mut sensor) = start(&format!("{}, username: 'a/b?c', password: '{password}'", url(server.port)));
    sensor.publish("t", "1");
    gateway.wait_for("/uplinks/up/delivered", 1);
    assert_eq!(
        server.requests()[0].headers["authorization"],
        format!("Basic {}", BASE64_STANDARD.encode(format!("a/b?c:{password}")))
    );
    assert!(!gateway.status().to_string().contains("vSg") && !gateway.log().contains("vSg"));

    for password in ["#hunter2", "/hunter2", "12#hunter2"] {
        gateway.write("cut.yaml", format!("uplinks: {{ up: {{ url: 'amqp://me:{password}@127.0.0.1' }} }}"));
        let said = text(&output(waystation("check -c").arg(gateway.path("cut.yaml")), b"").stderr);
        assert!(said.contains("in the middle of its password") && !said.contains("hunter2"), "{said}");
    }
}
