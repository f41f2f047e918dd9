//! Certificates as the OpenSSL tutorials make them, and small TLS stacks.

use std::{path::Path, process::Command};

use crate::{
    need,
    support::{Gateway, TO_FILE, command, mqtt::Client, output, run, text, waystation},
};

fn openssl(folder: &Path, arguments: &str) {
    run(command(&format!("openssl {arguments}")).current_dir(folder));
}

/// `how` has further flags for `openssl x509`. With no extensions the certificate is of version 1.
fn sign(folder: &Path, name: &str, common_name: &str, issuer: &str, how: &str) {
    let key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";
    openssl(folder, &format!("req {key} -subj /CN={common_name} -keyout {name}.key -out {name}.csr"));
    openssl(folder, &format!("x509 -req -in {name}.csr -CA {issuer}.crt -CAkey {issuer}.key -out {name}.crt {how}"));
}

fn self_signed(folder: &Path, name: &str, common_name: &str) {
    openssl(
        folder,
        &format!("req -x509 -newkey rsa:2048 -nodes -subj /CN={common_name} -keyout {name}.key -out {name}.crt"),
    );
}

/// A gateway with a listener for each pair of a certificate and a `ca`, which may be empty.
fn serve(gateway: Gateway, listeners: &[(&str, &str)]) -> Gateway {
    let listener = |(name, ca): &(&str, &str)| {
        let ca = if ca.is_empty() { String::new() } else { format!(", ca: {ca}.crt") };
        format!("  {name}: {{ url: 'mqtts://127.0.0.1:0', tls: {{ cert: {name}.crt, key: {name}.key{ca} }} }}\n")
    };
    gateway.run(&format!("listeners:\n{}{TO_FILE}", listeners.iter().map(listener).collect::<String>()))
}

fn publish(gateway: &Gateway, host: &str, listener: &str, flags: &str) -> Result<(), String> {
    let line = format!("pub --url mqtts://{host}:{} {flags} t 1", gateway.port(listener));
    let ended = output(&mut gateway.command(&line), b"");
    if ended.status.success() { Ok(()) } else { Err(text(&ended.stderr)) }
}

#[test]
fn tutorial_certificates_work_for_servers_and_clients() {
    need!("openssl", "mosquitto_pub");
    let gateway = Gateway::prepare();
    let folder = &gateway.folder().to_owned();
    gateway.write("plain.ext", "basicConstraints=CA:FALSE");
    gateway.write("middle.ext", "basicConstraints=CA:TRUE");
    self_signed(folder, "ca", "line");
    self_signed(folder, "own", "localhost");
    sign(folder, "v1", "localhost", "ca", "");
    sign(folder, "named", "127.0.0.1", "ca", "-extfile plain.ext");
    sign(folder, "middle", "depot", "ca", "-extfile middle.ext");
    sign(folder, "device", "sensor-7", "middle", "");
    gateway.write(
        "device.crt",
        ["device.crt", "middle.crt"].map(|name| std::fs::read(folder.join(name)).unwrap()).concat(),
    );
    let gateway = serve(gateway, &[("v1", "ca"), ("named", "ca"), ("own", "own")]);

    let ways =
        [("v1", "localhost", "ca", "device"), ("named", "127.0.0.1", "ca", "v1"), ("own", "localhost", "own", "own")];
    for (listener, host, ca, client) in ways {
        let (port, identity) = (gateway.port(listener), format!("--cert {client}.crt --key {client}.key"));
        assert_eq!(publish(&gateway, host, listener, &format!("--ca {ca}.crt {identity}")), Ok(()));
        let line = format!("mosquitto_pub -h {host} -p {port} --cafile {ca}.crt {identity} -q 1 -t t -m 2");
        run(command(&format!("{line} --tls-version tlsv1.2")).current_dir(folder));
        let tls = format!("{{ ca: {0}/{ca}.crt, cert: {0}/{client}.crt, key: {0}/{client}.key }}", folder.display());
        let train = Gateway::start(&format!(
            "uplinks: {{ up: {{ url: 'mqtts://{host}:{port}', tls: {tls} }} }}\nroutes: [{{ match: '#', to: up }}]"
        ));
        Client::v3(train.port("mqtt")).publish("t", "3");
        train.wait_for("/uplinks/up/delivered", 1);
    }
    assert_eq!(gateway.payloads().len(), 9);
    assert!(gateway.ask("devices").contains("sensor-7"));
    let report = text(&output(&mut gateway.command("doctor -c waystation.yaml"), b"").stdout);
    for words in ["X.509 version 1", "a common name and no alternative name", "marked as an authority"] {
        assert!(report.contains(words), "{report}");
    }
}

#[test]
fn old_certificate_is_still_checked_for_its_signature_dates_and_name() {
    need!("openssl");
    let gateway = Gateway::prepare();
    let folder = &gateway.folder().to_owned();
    gateway.write("other.ext", "subjectAltName=DNS:elsewhere\nbasicConstraints=CA:TRUE");
    gateway.write("client.ext", "extendedKeyUsage=clientAuth");
    self_signed(folder, "ca", "line");
    self_signed(folder, "twin", "line");
    sign(folder, "good", "localhost", "ca", "");
    sign(folder, "past", "localhost", "ca", "-days -1");
    sign(folder, "forged", "localhost", "twin", "");
    sign(folder, "other", "localhost", "ca", "-extfile other.ext");
    sign(folder, "client", "localhost", "ca", "-extfile client.ext");
    // A version 1 certificate does not say that it is no authority, and must not act as one.
    sign(folder, "child", "localhost", "good", "");
    gateway
        .write("child.crt", ["child.crt", "good.crt"].map(|name| std::fs::read(folder.join(name)).unwrap()).concat());
    let gateway =
        serve(gateway, &[("good", "ca"), ("past", ""), ("forged", ""), ("other", ""), ("client", ""), ("child", "")]);

    for (listener, host, cause) in [
        ("good", "127.0.0.1", "NotValidForName"),
        ("past", "localhost", "Expired"),
        ("forged", "localhost", "UnknownIssuer"),
        ("other", "localhost", "NotValidForName"),
        ("client", "localhost", "InvalidPurpose"),
        ("child", "localhost", "UnknownIssuer"),
    ] {
        let error = publish(&gateway, host, listener, "--ca ca.crt").unwrap_err();
        assert!(error.contains(cause), "{listener}: {error}");
    }
    let show =
        |name: &str| publish(&gateway, "localhost", "good", &format!("--ca ca.crt --cert {name}.crt --key {name}.key"));
    assert!(["past", "forged", "child"].iter().all(|name| show(name).is_err()));
    assert_eq!(show("client"), Ok(()));
    assert_eq!(gateway.payloads().len(), 1);
}

#[test]
fn small_stack_gets_rsa_and_small_records_and_the_log_says_what_it_lacks() {
    need!("openssl");
    let gateway = Gateway::prepare();
    run(waystation("certs --rsa --server localhost --dir").arg(gateway.path("rsa")));
    run(waystation("certs --server localhost --dir").arg(gateway.path("ec")));
    let listener = |name| {
        format!(
            "{name}: {{ url: 'mqtts://127.0.0.1:0', tls: {{ cert: {name}/localhost.pem, key: {name}/localhost.key }} }}"
        )
    };
    let gateway = gateway.run(&format!("listeners: {{ {}, {} }}", listener("rsa"), listener("ec")));
    let connect = |name: &str, flags: &str| {
        let line =
            format!("openssl s_client -connect 127.0.0.1:{} -tls1_2 -verify_return_error {flags}", gateway.port(name));
        let mut client: Command = command(&line);
        output(client.arg("-CAfile").arg(gateway.path(name).join("ca.pem")), b"")
    };
    let rsa_only = "-cipher ECDHE-RSA-AES128-GCM-SHA256";
    let shown = connect("rsa", &format!("{rsa_only} -maxfraglen 512 -msg"));
    let lines: Vec<String> = text(&shown.stdout).lines().map(String::from).collect();
    let headers = lines.windows(2).filter(|pair| pair[0].starts_with("<<<") && pair[0].contains("RecordHeader"));
    let length =
        |pair: &[String]| usize::from_str_radix(&pair[1].split_whitespace().skip(3).collect::<String>(), 16).unwrap();
    assert_eq!((shown.status.success(), headers.map(length).max()), (true, Some(512)));

    assert!(!connect("ec", rsa_only).status.success());
    gateway.wait_for_log("waystation certs --rsa");
    assert!(text(&connect("rsa", "-cipher ECDHE-RSA-AES128-SHA256").stderr).contains("handshake failure"));
    gateway.wait_for_log("CBC is not served");
    assert!(gateway.log().contains("it offers TLS 1.2 with TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256"));
}
