use std::cell::RefCell;

use super::{awkward_payloads, forwarding};
use crate::{
    contract::Remote,
    need,
    support::{Proxy, available, ejabberd, mqtt, payload_of, prosody, readings, wait_until, without_repeats},
};

const NODE: &str = "pubsub: { service: pubsub.localhost, node: readings, create: true }";

/// The recipient is offline, and reads it all at the end.
fn chat_over_starttls() -> Option<Remote> {
    let server = available(&["prosody"]).then(prosody::start)?;
    let keys = format!("url: 'xmpp://ADDRESS', to: cloud@localhost, {}", prosody::login(&server));
    let proxy = Proxy::to(server.ports[0]);
    Some(Remote { proxy, keys, received: Box::new(move || prosody::Client::log_in(&server, "cloud").messages()) })
}

fn node_over_direct_tls() -> Option<Remote> {
    let server = available(&["prosody"]).then(prosody::start)?;
    let keys = format!("url: 'xmpps://ADDRESS', {NODE}, {}", prosody::login(&server));
    forwarding(&keys.replace("ADDRESS", &format!("127.0.0.1:{}", server.ports[1])))
        .wait_for("/uplinks/up/state", "online");
    let mut reader = prosody::Client::log_in(&server, "cloud");
    let request =
        "<pubsub xmlns='http://jabber.org/protocol/pubsub'><subscribe node='readings' jid='cloud@localhost'/></pubsub>";
    reader.ask(&format!("<iq type='set' id='s' to='pubsub.localhost'>{request}</iq>"), "subscribed");
    let (proxy, far) = (Proxy::to(server.ports[1]), RefCell::new((reader, server)));
    Some(Remote { proxy, keys, received: Box::new(move || far.borrow_mut().0.messages()) })
}

crate::contract!(chat, chat_over_starttls());
crate::contract!(pubsub, node_over_direct_tls());

#[test]
fn any_payload_and_topic_is_safe_inside_xml_and_presence_shows_the_backlog() {
    need!("prosody");
    let (server, topic) = (prosody::start(), "a/<b>&'\u{1}\u{ffff}");
    let mut reader = prosody::Client::log_in(&server, "cloud");
    let login = prosody::login(&server);
    let gateway = forwarding(&format!(
        "url: 'xmpp://127.0.0.1:{}', to: cloud@localhost, max_messages_per_s: 1, {login}",
        server.ports[0]
    ));
    reader.ask("", "<status>0 queued</status>");
    mqtt::Client::v3(gateway.port("mqtt")).publish_all(topic, &[awkward_payloads(), awkward_payloads()].concat()[..8]);
    gateway.wait_for("/uplinks/up/delivered", 8);
    let heard = reader.catch_up();
    let envelopes = prosody::envelopes(&heard);
    assert!(envelopes.iter().map(|envelope| payload_of(envelope)).take(6).eq(awkward_payloads()));
    assert_eq!(serde_json::from_str::<serde_json::Value>(&envelopes[0]).unwrap()["subject"], topic);
    assert!((1..8).any(|backlog| heard.contains(&format!("<status>{backlog} queued"))), "{heard}");
}

#[test]
fn uplinks_own_faults_keep_the_messages_and_show_their_cause() {
    need!("prosody");
    let server = prosody::start();
    let login = format!("url: 'xmpp://127.0.0.1:{}', {}", server.ports[0], prosody::login(&server));
    for (keys, words) in [
        (format!("{}, to: cloud@localhost", login.replace("secret", "wrong")), "check jid and password"),
        (format!("{}, to: cloud@localhost", login.split(", tls").next().unwrap()), "set tls.ca"),
        (format!("{login}, to: nobody@localhost"), "check that the account exists"),
        (format!("{login}, pubsub: {{ service: pubsub.localhost, node: none }}"), "item-not-found"),
    ] {
        let gateway = forwarding(&keys);
        mqtt::Client::v3(gateway.port("mqtt")).publish("t", "1");
        gateway.wait_for_error("up", words);
        assert_eq!(gateway.status()["uplinks"]["up"]["queued"], 1);
    }
}

#[test]
fn ejabberd_bounces_for_a_missing_account_and_a_full_offline_store_keep_the_messages() {
    need!(ejabberd::CONTROL);
    let server = ejabberd::start();
    let send_twenty = |to: &str, bounce: &str| {
        let gateway =
            forwarding(&format!("url: 'xmpp://127.0.0.1:{}', to: {to}, {}", server.ports[0], prosody::login(&server)));
        mqtt::Client::v3(gateway.port("mqtt")).publish_all("track/7", &readings(0..20));
        wait_until(bounce, || gateway.status()["uplinks"]["up"].to_string().contains(bounce));
        gateway
    };
    let gateway = send_twenty("nobody@localhost", "service-unavailable");
    assert_eq!(gateway.status()["uplinks"]["up"]["queued"], 20);
    drop(gateway);

    let gateway = send_twenty("cloud@localhost", "resource-constraint");
    gateway.wait_for("/uplinks/up/queued", 20 - ejabberd::OFFLINE_STORE);
    let mut reader = prosody::Client::log_in(&server, "cloud");
    gateway.wait_for("/uplinks/up/delivered", 20);
    let mut received = Vec::new();
    wait_until("all twenty", || {
        received.extend(reader.messages());
        without_repeats(&received).len() == 20
    });
    assert!(!gateway.log().contains("is lost"), "{}", gateway.log());
}
