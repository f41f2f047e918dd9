//! Passwords, ACLs and certificates.

use crate::{
    need,
    support::{
        Gateway, TO_FILE,
        coap::{GET, POST, Socket, request},
        command, curl, make_certs,
        mqtt::{Client, Hello, Mosquitto},
        output, run, sn, text, websocket,
    },
};

const ACL: &str = "# Everyone\ntopic read public/#\n\nuser ann\ntopic a/#\ntopic deny a/secret\ntopic write drop/box\n\n\
                   user admin\ntopic #\n\npattern readwrite home/%u/#\npattern write devices/%c\npattern deny a/b\n";

fn login(port: u16, id: &str, login: Option<(&str, &str)>) -> Client {
    Client::connect(port, &Hello { v5: true, id, login, ..Hello::default() })
}

fn secured(listeners: &str) -> Gateway {
    let gateway = Gateway::prepare();
    gateway.write("acl", ACL);
    for user in ["ann", "admin"] {
        run(&mut gateway.command(&format!("passwd passwd {user} pw")));
    }
    gateway.run(&format!("listeners:\n{listeners}\n{TO_FILE}"))
}

#[test]
fn files_that_mosquitto_passwd_wrote_are_read_and_ours_are_read_by_mosquitto() {
    need!("mosquitto", "mosquitto_passwd");
    let gateway = Gateway::prepare();
    let file = gateway.path("passwd").display().to_string();
    run(&mut command(&format!("mosquitto_passwd -c -b -H sha512 {file} six pw")));
    run(&mut command(&format!("mosquitto_passwd -b {file} seven pw")));
    assert!(output(&mut gateway.command("passwd passwd ours"), b"pw\n").status.success());
    assert_eq!(
        login(Mosquitto::start(&format!("password_file {file}")).port, "c", Some(("ours", "pw"))).connack,
        [0, 0]
    );
    run(&mut gateway.command("passwd passwd argon pw --argon2"));

    let mut gateway = gateway.run("listeners: { mqtt: { url: 'mqtt://127.0.0.1:0', passwords: passwd } }");
    let code = |gateway: &Gateway, user: &str, password: &str| {
        login(gateway.port("mqtt"), "c", Some((user, password))).connack[1]
    };
    for user in ["six", "seven", "ours", "argon"] {
        assert_eq!([code(&gateway, user, "pw"), code(&gateway, user, "wrong")], [0, 0x87], "{user}");
    }
    assert_eq!([code(&gateway, "nobody", "pw"), Client::v3(gateway.port("mqtt")).connack[1]], [0x87, 5]);
    for words in ["wrong password for user", "add it with `waystation passwd`", "set anonymous: true"] {
        assert!(gateway.log().contains(words), "{words}");
    }
    let mut dismissed = login(gateway.port("mqtt"), "d", Some(("six", "pw")));
    run(&mut gateway.command("passwd passwd six --delete"));
    run(&mut gateway.command("passwd passwd seven new"));
    gateway.reload();
    assert_eq!(dismissed.publish("t", "1"), Some(0x87));
    assert_eq!(
        [code(&gateway, "six", "pw"), code(&gateway, "seven", "pw"), code(&gateway, "seven", "new")],
        [0x87, 0x87, 0]
    );
}

#[test]
fn acl_decides_as_a_real_mosquitto_does() {
    need!("mosquitto");
    let gateway = secured("  mqtt: { url: 'mqtt://127.0.0.1:0', passwords: passwd, acl: acl, anonymous: true }");
    let folder = gateway.folder().display();
    let mosquitto =
        Mosquitto::start(&format!("allow_anonymous true\npassword_file {folder}/passwd\nacl_file {folder}/acl"));
    let topics =
        ["public/x", "a", "a/b", "a/secret", "drop/box", "home/ann/x", "home/admin", "devices/c", "devices/d", "other"];
    let behaviour = |port: u16| {
        let mut admin = login(port, "admin", Some(("admin", "pw")));
        [("c", None), ("c", Some(("ann", "pw"))), ("+", Some(("ann", "pw")))].map(|(id, user)| {
            let mut client = login(port, id, user);
            let writes = topics.map(|topic| client.publish(topic, "w") != Some(0x87));
            let granted = client.subscribe("#", 0);
            topics.iter().for_each(|topic| _ = admin.publish(topic, topic));
            // Both may read one of these, and it marks the end.
            ["public/end", "a/end"].iter().for_each(|topic| _ = admin.publish(topic, "end"));
            (
                writes,
                granted,
                std::iter::repeat_with(|| client.take()).take_while(|read| read != "end").collect::<Vec<String>>(),
            )
        })
    };
    let ours = behaviour(gateway.port("mqtt"));
    assert_eq!(ours, behaviour(mosquitto.port));
    assert_eq!(ours[1].2, ["a", "a/b", "home/ann/x"]);
}

#[test]
fn one_acl_and_one_password_file_hold_on_every_listener() {
    need!("curl");
    let gateway = secured(
        "  mqtt: { url: 'mqtt://127.0.0.1:0', passwords: passwd, acl: acl }\n  coap: { url: 'coap://127.0.0.1:0', passwords: passwd, acl: acl }\n  \
         web: { url: 'http://127.0.0.1:0', passwords: passwd, acl: acl, tokens: { ann: t0ken } }\n  sn: { url: 'mqtt-sn://127.0.0.1:0', acl: acl }",
    );
    let old_client = |topic: &str| {
        Client::connect(gateway.port("mqtt"), &Hello { login: Some(("ann", "pw")), ..Hello::default() })
            .publish(topic, "1")
    };
    assert_eq!([old_client("a/x"), old_client("a/secret")], [Some(0), None]);
    let will = Hello { v5: true, login: Some(("ann", "pw")), will: Some((&[], "a/secret", "1")), ..Hello::default() };
    Client::connect(gateway.port("mqtt"), &will).vanish();
    gateway.wait_for_log("connected without its will");

    let coap = |method: u8, topic: &str, password: &str| {
        let query =
            [(coap_lite::CoapOption::UriQuery, &b"u=ann"[..]), (coap_lite::CoapOption::UriQuery, password.as_bytes())];
        Socket::to(gateway.port("coap")).code(&request(method, 1, topic, &query, b"1"))
    };
    let codes = [
        coap(POST, "a/x", "p=pw"),
        coap(POST, "a/x", "p=no"),
        coap(POST, "a/secret", "p=pw"),
        coap(GET, "drop/box", "p=pw"),
    ];
    assert_eq!(codes, ["2.04", "4.01", "4.03", "4.03"]);

    let http = |arguments: &str| {
        curl(&arguments.replace("URL", &format!("http://127.0.0.1:{}/topics", gateway.port("web"))), b"").0
    };
    let requests = [
        "-u ann:pw -d 1 URL/a/x",
        "--oauth2-bearer t0ken URL/a/x",
        "URL/a/x",
        "-u ann:pw -d 1 URL/a/secret",
        "-u ann:pw URL/drop/%23",
    ];
    assert_eq!(requests.map(http), [200, 200, 401, 403, 403]);
    assert_eq!(websocket::Socket::open(gateway.port("web"), "/ws", &[]).err(), Some(401));
    let mut browser = websocket::Socket::open(gateway.port("web"), "/ws?access_token=t0ken", &[]).unwrap();
    assert_eq!(browser.ask(r#"{"publish":"a/secret"}"#)["status"], 403);

    let radio = sn::Device::connect(gateway.port("sn"), sn::CLEAN, "r");
    assert_eq!([radio.publish("devices/r", b"1"), radio.publish("devices/s", b"1")], [0, 3]);
    assert!(gateway.payloads().len() == 4 && gateway.log().contains("add a `topic write`"));
}

#[test]
fn client_certificate_is_the_login_and_its_name_the_user() {
    need!("mosquitto_pub", "curl");
    let (gateway, stranger) = (Gateway::prepare(), Gateway::prepare());
    let (ours, theirs) =
        (make_certs(gateway.folder()).display().to_string(), make_certs(stranger.folder()).display().to_string());
    gateway.write("acl", ACL);
    let keys = "acl: acl, tls: { ca: certs/ca.pem, cert: certs/localhost.pem, key: certs/localhost.key }";
    let gateway = gateway.run(&format!("listeners:\n  mqtts: {{ url: 'mqtts://127.0.0.1:0', {keys} }}\n  web: {{ url: 'https://127.0.0.1:0', {keys} }}\n{TO_FILE}"));
    let identity = |folder: &str| format!("--cert {folder}/device.pem --key {folder}/device.key");
    for (shown, topic, status) in [
        (identity(&ours), "home/device", 200),
        (identity(&ours), "home/ann", 403),
        (identity(&theirs), "home/device", 0),
        (String::new(), "home/device", 0),
    ] {
        output(
            &mut command(&format!(
                "mosquitto_pub -h localhost -p {} -V 5 -u ann --cafile {ours}/ca.pem {shown} -q 1 -t {topic} -m 1",
                gateway.port("mqtts")
            )),
            b"",
        );
        assert_eq!(
            curl(
                &format!(
                    "--cacert {ours}/ca.pem {shown} -d 1 https://127.0.0.1:{}/topics/{topic}",
                    gateway.port("web")
                ),
                b""
            )
            .0,
            status
        );
        assert_eq!(gateway.payloads().len(), 2);
    }
    let version = run(&mut command(&format!(
        "curl -sI --noproxy * --cacert {ours}/ca.pem {} https://localhost:{}/topics/home/device",
        identity(&ours),
        gateway.port("web")
    )));
    assert!(version.starts_with("HTTP/2 200") && gateway.log().contains("TLS failed"), "{version}");
    assert!(text(&output(&mut gateway.command("certs --client device"), b"").stderr).contains("exists"));
}

#[test]
fn slow_password_checks_hold_up_no_other_traffic() {
    let gateway = Gateway::prepare();
    run(&mut gateway.command("passwd passwd quick pw"));
    // So many rounds that it will not finish while the test runs.
    let quick = std::fs::read_to_string(gateway.path("passwd")).unwrap();
    let slow = (0..8)
        .map(|n| quick.replace("quick", &format!("slow{n}")).replace("$1000$", "$4000000000$"))
        .collect::<String>();
    gateway.write("passwd", quick + &slow);
    let gateway = gateway
        .run("limits: { connect_time: 1h }\nlisteners: { mqtt: { url: 'mqtt://127.0.0.1:0', passwords: passwd } }");
    let guess = |n: usize| {
        let mut client = Client::open(gateway.port("mqtt"), false);
        client.send(&Hello { login: Some((&format!("slow{}", n % 8), "guess")), ..Hello::default() }.bytes());
        client
    };
    let _guessers: Vec<Client> = (0..40).map(guess).collect();
    assert_eq!(login(gateway.port("mqtt"), "c", Some(("quick", "pw"))).publish("t", "1"), Some(0x10));
}
