//! What someone who comes from Mosquitto expects.

use crate::{
    need,
    support::{
        Gateway, command, curl, free_port, make_certs,
        mqtt::{Client, Hello},
        output, run,
        server::Server,
        text, wait_until,
    },
};

fn bridge(port: u16, keys: &str) -> String {
    format!(
        "uplinks: {{ up: {{ url: 'mqtt://127.0.0.1:{port}', max_backoff: 200ms, {keys} }} }}\nroutes: [{{ match: 'up/#', to: up }}]"
    )
}

#[test]
fn broker_that_restarts_empty_gets_the_retained_messages_again() {
    need!("mosquitto");
    let mut broker = Server::mosquitto("mqtt", "");
    let mut gateway = Gateway::start(&bridge(broker.ports[0], ""));
    let mut sensor = Client::v3(gateway.port("mqtt"));
    for (topic, payload) in [("up/door", "open"), ("up/door", "shut"), ("local/secret", "1")] {
        sensor.publish_with(3, topic, &[], payload);
    }
    gateway.wait_for("/uplinks/up/delivered", 2);
    gateway.stop();
    gateway.restart();
    broker.kill();
    broker.start();
    let mut reader = Client::v3(broker.ports[0]);
    reader.subscribe("#", 0);
    assert_eq!(reader.take(), "shut");
    Client::v3(gateway.port("mqtt")).publish("up/next", "next");
    assert_eq!(reader.take(), "next");
}

#[test]
fn filter_that_is_removed_is_unsubscribed() {
    let hub = Gateway::start("");
    let mut gateway = Gateway::start(&bridge(hub.port("mqtt"), "subscribe: [a/#, b/#, c/#]"));
    hub.wait_for("/broker/subscriptions", 3);
    gateway.stop();
    gateway.configure(&bridge(hub.port("mqtt"), "subscribe: [b/#]"));
    gateway.restart();
    hub.wait_for("/broker/subscriptions", 1);
    Client::v3(hub.port("mqtt")).publish("b/1", "1");
    gateway.wait_for("/uplinks/up/commands/accepted", 1);
}

#[test]
fn two_devices_with_one_id_are_named_once_and_a_plain_broker_is_quiet() {
    let gateway = Gateway::start("");
    let connect = |id| Client::connect(gateway.port("mqtt"), &Hello { id, ..Hello::default() });
    (0..5).for_each(|_| connect("restless").vanish());
    let mut twins: Vec<Client> = (0..5).map(|_| connect("twin")).collect();
    assert_eq!(twins[4].publish("nobody/listens", "1"), Some(0));
    let address = |at: usize| twins[at].stream.get_ref().local_addr().unwrap();
    let log = gateway.log();
    assert!(log.contains(&format!("in use at both {} and {}", address(1), address(2))), "{log}");
    assert_eq!((log.matches("throw each other out").count(), log.contains("unrouted")), (1, false));
    assert!(gateway.ask("devices").contains(&format!("one id at {} and {}", address(3), address(4))));
}

#[test]
fn retired_session_is_listed_and_purged_by_its_client_id() {
    let mut gateway = Gateway::start("");
    let connect = |gateway: &Gateway, id| {
        Client::connect(gateway.port("mqtt"), &Hello { id, persistent: true, ..Hello::default() })
    };
    for id in ["old/1", "old/2"] {
        let mut device = connect(&gateway, id);
        device.subscribe("t", 1);
        device.disconnect();
    }
    Client::v3(gateway.port("mqtt")).publish("t", "1");
    assert!(
        gateway.ask("queue list").contains("session/old/1 ")
            && gateway.ask("queue peek session/old/1").contains("\"data\":1")
    );
    assert!(gateway.ask("purge session/old/1 --yes").contains("1 message is purged"));
    gateway.stop();
    run(&mut gateway.command("purge session/old/2 --yes --store waystation-data"));
    gateway.restart();
    assert_eq!(
        (gateway.ask("queue list").as_str(), &gateway.status()["broker"]["subscriptions"]),
        ("every queue is empty\n", &0.into())
    );
    assert_eq!(connect(&gateway, "old/1").connack, [0, 0]);
}

/// Converts `mosquitto.conf` in the gateway's folder, starts the result, and returns the warnings.
fn carry_over(gateway: &mut Gateway) -> String {
    let converted = output(&mut gateway.command("init --from mosquitto.conf -o -"), b"");
    assert!(converted.status.success(), "{}", text(&converted.stderr));
    gateway.write("waystation.yaml", text(&converted.stdout).replace("admin:\n", "admin:\n  listen: 127.0.0.1:0\n"));
    gateway.restart();
    text(&converted.stderr)
}

#[test]
fn converted_listeners_let_in_whom_mosquitto_would() {
    need!("mosquitto_passwd", "mosquitto_pub", "curl");
    let (mut gateway, [open, locked, both, web, mounted]) = (Gateway::prepare(), [(); 5].map(|()| free_port()));
    make_certs(gateway.folder());
    run(command("mosquitto_passwd -c -b users ann secret").current_dir(gateway.folder()));
    gateway.write("acl", "user ann\ntopic ann/#\n");
    std::fs::create_dir(gateway.path("conf.d")).unwrap();
    gateway.write(
        "mosquitto.conf",
        "per_listener_settings true\r\nmessage_size_limit 1000\r\npid_file /run/m.pid\r\ninclude_dir conf.d\r\n",
    );
    gateway.write("conf.d/README", "not a setting");
    gateway.write(
        "conf.d/a.conf",
        format!(
            "listener {open} 127.0.0.1\nallow_anonymous true\nlistener {locked} 127.0.0.1\npassword_file users\nacl_file acl\n\
             listener {web} 127.0.0.1\nprotocol websockets\nallow_anonymous true\n\
             listener {mounted} 127.0.0.1\nallow_anonymous true\nmount_point guests/\nlistener {both} 127.0.0.1\n"
        ),
    );
    let tls = "cafile certs/ca.pem\ncertfile certs/localhost.pem\nkeyfile certs/localhost.key";
    gateway.write("conf.d/B.conf", format!("{tls}\nrequire_certificate true\npassword_file users\n"));
    let warnings = carry_over(&mut gateway);
    assert!(
        warnings.contains("line 3: pid_file is not carried over") && warnings.contains("no mount_point"),
        "{warnings}"
    );
    assert_eq!(warnings.lines().count(), 2, "{warnings}");

    let publishes = |port: u16, flags: &str| {
        let line = format!("mosquitto_pub -h localhost -p {port} -q 1 -m 1 -t ann/1 {flags}");
        output(command(&line).current_dir(gateway.folder()), b"").status.success()
    };
    let (login, ca) = ("-u ann -P secret", "--cafile certs/ca.pem");
    let certificate = format!("{ca} --cert certs/device.pem --key certs/device.key");
    assert!(publishes(open, "") && publishes(locked, login) && publishes(both, &format!("{certificate} {login}")));
    assert!(!publishes(locked, "") && !publishes(mounted, ""));
    assert!(!publishes(both, &certificate) && !publishes(both, &format!("{ca} {login}")));
    let mut ann = Client::connect(locked, &Hello { v5: true, login: Some(("ann", "secret")), ..Hello::default() });
    assert_eq!([ann.publish("bob/1", "1"), ann.publish("ann/1", [0; 1001])], [Some(0x87), Some(0x97)]);
    assert_ne!(curl(&format!("--data 1 http://127.0.0.1:{web}/topics/t"), b"").0, 200);
    assert_eq!(curl(&format!("http://127.0.0.1:{}/api/readings", gateway.port("admin")), b"").0, 401);
}

#[test]
fn converted_bridge_maps_topics_both_ways_and_sends_nothing_back() {
    need!("mosquitto");
    let (mut gateway, port, broker) = (Gateway::prepare(), free_port(), Server::mosquitto("mqtt", ""));
    gateway.write(
        "mosquitto.conf",
        format!(
            "listener {port} 127.0.0.1\nallow_anonymous true\nconnection head office\naddress 127.0.0.1:{}\n\
             remote_username km-142\nremote_password #50%25 ${{x}}\ntopic # out 1 \"\" km-142/\ntopic +/set in 1 cmd/ orders/\n",
            broker.ports[0]
        ),
    );
    carry_over(&mut gateway);
    let (mut office, mut device) = (Client::v3(broker.ports[0]), Client::v3(port));
    office.subscribe("km-142/#", 0);
    device.subscribe("cmd/#", 0);
    wait_until("both uplinks", || gateway.log().matches("is online").count() == 2);
    office.publish("orders/gate/set", "open");
    assert_eq!(device.receive().topic, "cmd/gate/set");
    device.publish("track/7", "1");
    assert_eq!(office.receive().topic, "km-142/track/7");
}
