//! No secret of an uplink's is in a log, the status, the metrics or an error, even if the far end repeats it.

use std::{
    io::{Read, Write},
    net::TcpListener,
    time::Duration,
};

use serde_json::Value;

use crate::support::{Gateway, Process, free_port, http, mqtt::Client, output, text, wait_for, wait_until};

/// Every secret holds one of these. The last two are `me:` and `s3cr3t…` in a Basic login.
const MARKS: [&str; 4] = ["s3cr3t", "5ec2e7", "bWU6czNjcjN0", "czNjcjN0"];

/// A URL and further keys, for each kind of secret that each protocol has.
const UPLINKS: [(&str, &str); 19] = [
    ("amqp://me:s3cr3t-a@PEER/", ""),
    ("amqps://me:s3cr3t%2Fb@PEER/", ""),
    ("amqp10://me:s3cr3t-c@PEER", ""),
    ("mqtt://me:s3cr3t-d@PEER", ""),
    ("mqtt://s3cr3t-e@PEER", ""),
    ("mqtt+ws://PEER/mqtt?signature=s3cr3t-f", ""),
    ("stomp://me:s3cr3t%40g@PEER", ""),
    ("http://me:s3cr3t-h@PEER/", ""),
    ("http://s3cr3t-i@PEER/", ""),
    ("http://PEER/in?code=s3cr3t%20j", ""),
    ("http://PEER/", "headers: { Authorization: Bearer s3cr3t-k, X-Station: s3cr3t-l }"),
    ("http://PEER/", "proxy: 'http://me:s3cr3t-m@PEER'"),
    ("https://PEER/", "proxy: 'http://me:s3cr3t-n@PEER'"),
    ("ws://me:s3cr3t-o@PEER/?access_token=s3cr3t-p", ""),
    ("ws://PEER/", "headers: { Cookie: id=s3cr3t-q }"),
    ("xmpp://PEER", "jid: me@localhost, to: you@localhost, password: 's3cr3t, r'"),
    ("coap://PEER/in?key=s3cr3t-s", ""),
    ("coaps://PEER", "psk: { identity: me, key: 5ec2e75ec2e75ec2 }"),
    ("handover://PEER", "key: 5ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2"),
];

#[track_caller]
fn assert_no_secret(shown: &str) {
    let leak = shown.lines().find(|line| MARKS.iter().any(|mark| line.contains(mark)));
    assert_eq!(leak, None);
}

/// Refuses each connection with what it was sent, as a careless HTTP or STOMP server does.
fn parrot() -> u16 {
    let listener = TcpListener::bind(("127.0.0.1", free_port())).unwrap();
    let port = listener.local_addr().unwrap().port();
    let repeat = |mut stream: std::net::TcpStream| {
        let mut heard = [0; 4096];
        let len = stream.read(&mut heard)?;
        let heard = text(&heard[..len]).replace('\0', "");
        let (secret, plain): (Vec<&str>, Vec<&str>) =
            heard.lines().partition(|line| MARKS.iter().any(|mark| line.contains(mark)));
        let said = format!("you said {} {}", secret.join(" "), plain.join(" "));
        match heard.contains("passcode:") {
            true => write!(stream, "ERROR\nmessage:refused\n\n{said}\0"),
            false => write!(stream, "HTTP/1.1 401 No\r\nContent-Length: {}\r\n\r\n{said}", said.len()),
        }?;
        stream.set_read_timeout(Some(Duration::from_millis(200)))?;
        stream.read(&mut [0; 4096])
    };
    std::thread::spawn(move || {
        listener.incoming().flatten().for_each(|stream| drop(std::thread::spawn(move || repeat(stream))))
    });
    port
}

#[test]
fn running_gateway_shows_no_secret() {
    let (gateway, admin, mqtt) = (Gateway::prepare(), free_port(), free_port());
    let mut yaml = format!(
        "admin: {{ listen: '127.0.0.1:{admin}', token: s3cr3t-of-the-admin }}\nlisteners: {{ mqtt: {{ url: 'mqtt://127.0.0.1:{mqtt}' }} }}\nuplinks:\n"
    );
    let mut names = Vec::new();
    for (kind, port) in [("parrot", parrot()), ("closed", free_port())] {
        for (at, (url, keys)) in UPLINKS.iter().enumerate() {
            let timeout = if url.starts_with("handover") { "" } else { "timeout: 1s, " };
            yaml += &format!("  {kind}{at}: {{ url: '{url}', {timeout}{keys} }}\n")
                .replace("PEER", &format!("127.0.0.1:{port}"));
            names.push(format!("{kind}{at}"));
        }
    }
    yaml += &format!(
        "  both: {{ paths: ['amqp://me:s3cr3t-t@127.0.0.1:{0}', 'http://127.0.0.1:{0}/s3cr3tInThePath00/?s3cr3t-u'] }}\n",
        free_port()
    );
    gateway.write("waystation.yaml", format!("{yaml}routes: [{{ match: '#', to: [both, {}] }}]", names.join(", ")));
    let process = Process::spawn(&mut gateway.command("run -c waystation.yaml --log debug"));
    wait_until("the gateway", || process.stderr().contains("ready") || process.stderr().contains("error: "));
    assert!(process.stderr().contains("ready"), "{}", process.stderr());
    Client::v3(mqtt).publish("t", "1");

    let get = |path: &str, token: &str| {
        text(&http::send(admin, &format!("GET {path} HTTP/1.1\r\nAuthorization: Bearer {token}")).1)
    };
    let status = wait_for("every uplink to fail", || {
        let status: Value = serde_json::from_str(&get("/api/status", "s3cr3t-of-the-admin")).unwrap();
        status["uplinks"].as_object()?.values().all(|uplink| uplink["last_error"].is_string()).then_some(status)
    });
    for repeated in ["parrot6", "parrot7", "parrot9", "parrot10", "parrot11"] {
        let error = status["uplinks"][repeated]["last_error"].as_str().unwrap();
        assert!(error.contains("you said") && error.contains("***"), "{repeated}: {error}");
    }
    assert_no_secret(&format!("{status:#}"));
    ["/metrics", "/status.txt", "/api/history"]
        .iter()
        .for_each(|path| assert_no_secret(&get(path, "s3cr3t-of-the-admin")));
    assert_no_secret(&get("/api/status", "s3cr3t-but-wrong"));
    assert_no_secret(&process.stderr());
    let doctor = output(&mut gateway.command("doctor -c waystation.yaml"), b"");
    assert!(text(&doctor.stdout).contains("parrot6"), "{}", text(&doctor.stderr));
    assert_no_secret(&text(&[doctor.stdout, doctor.stderr].concat()));
}

#[test]
fn mistake_in_the_file_shows_no_secret() {
    let beside = UPLINKS.map(|(url, keys)| format!("uplinks:\n  a: {{ nonsense: 1, url: '{url}', {keys} }}"));
    let on_the_line = [
        "admin:\n  token: s3cr3t",
        "admin: { tokn: s3cr3t-long-enough-for-it }",
        "admin:\n  token: ${NOT_SET:-s3cr3t}",
        "uplinks:\n  a:\n    url: xmpp://PEER\n    pasword: s3cr3t, s3cr3t",
        "uplinks:\n  a:\n    url: xmpp://PEER\n    password: \"s3cr3t",
        "uplinks:\n  a:\n    url: xmpp://PEER\n    password: s3cr3t: s3cr3t",
        "uplinks:\n  a:\n    url: http://PEER\n    headers:\n      # a note\n      X Station: s3cr3t",
        "uplinks:\n  a:\n    url: http://PEER\n    headers: Bearer s3cr3t",
        "uplinks:\n  a:\n    url: http://PEER\n    proxy: socks5://me:s3cr3t@PEER",
        "uplinks:\n  a:\n    url: http://PEER\n    proxy: me:s3cr3t@PEER",
        "uplinks:\n  a:\n    url: amqp://me:s3cr3t/s3cr3t@PEER",
        "uplinks:\n  a:\n    url: amqp://me:s3cr3t?s3cr3t@s3cr3t@PEER",
        "uplinks:\n  a:\n    url: amqp:/me:s3cr3t@PEER",
        "uplinks:\n  a: amqp://me:s3cr3t@PEER",
        "uplinks:\n  a: http://PEER/?code=s3cr3t",
        "uplinks:\n  a: http://PEER/api/s3cr3tInThePath00/telemetry",
        "uplinks:\n  a:\n    url: coaps://PEER\n    psk:\n      identity: me\n      key: s3cr3t",
        "uplinks:\n  a:\n    url: handover://PEER\n    key: 5ec2e7",
        "listeners:\n  a:\n    url: coap://PEER\n    tokens: { ann: s3cr3t }",
    ];
    let folder = Gateway::prepare();
    let check = |yaml: &str| {
        folder.write("a.yaml", yaml.replace("PEER", "127.0.0.1:9"));
        let said = text(&output(&mut folder.command("check -c a.yaml"), b"").stderr);
        assert!(said.starts_with("error: a.yaml:"), "{yaml}: {said}");
        said
    };
    beside.iter().map(String::as_str).chain(on_the_line).for_each(|yaml| assert_no_secret(&check(yaml)));
    // What is no secret stays readable.
    let harmless = "a: { url: 'amqps://me:${NOT_SET}@PEER', routing_key: k, tls: { key: my.pem } }";
    assert!(check(&format!("uplinks:\n  {harmless}")).contains(&harmless.replace("PEER", "127.0.0.1:9")));
}
