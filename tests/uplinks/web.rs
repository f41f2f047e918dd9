use std::{net::TcpListener, sync::Arc};

use parking_lot::Mutex;
use serde_json::{json, value::RawValue};
use tokio_tungstenite::tungstenite::{
    self, Message,
    protocol::{CloseFrame, frame::coding::CloseCode},
};

use super::{awkward_payloads, forwarding};
use crate::{
    contract::{Messages, Remote},
    need,
    support::{Gateway, Proxy, TO_FILE, http, id_of, make_certs, mqtt::Client, payload_of, server::Server},
};

/// Another gateway, and the keys that it takes beside a URL.
pub fn hub(port: u16) -> (Gateway, String) {
    let hub = Gateway::prepare();
    let keys = format!(
        "headers: {{ Authorization: Bearer 0123456789abcdef }}, tls: {{ ca: {}/ca.pem }}",
        make_certs(hub.folder()).display()
    );
    let tls = "tls: { cert: certs/localhost.pem, key: certs/localhost.key }";
    let web = format!(
        "web: {{ url: 'https://127.0.0.1:{port}', tokens: {{ train: '0123456789abcdef' }}, trusted: train, {tls} }}"
    );
    (hub.run(&format!("limits: {{ message_size: 100kB }}\nlisteners: {{ {web}, mqtt: {{ url: 'mqtt://127.0.0.1:0' }} }}\n{TO_FILE}")), keys)
}

pub fn arrivals(hub: &Gateway) -> Messages {
    hub.wait_for("/uplinks/out/queued", 0);
    hub.lines().iter().map(|line| (id_of(line), payload_of(line))).collect()
}

fn to_hub(url: &str) -> Option<Remote> {
    let (hub, keys) = hub(0);
    Some(Remote {
        proxy: Proxy::to(hub.port("web")),
        keys: format!("{url}, {keys}"),
        received: Box::new(move || arrivals(&hub)),
    })
}

/// A server that knows only the documented frames. Without `acks` it says nothing but pongs.
fn plain_server(acks: bool) -> Option<Remote> {
    let (listener, received) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(Mutex::new(Messages::new())));
    let (proxy, kept) = (Proxy::to(listener.local_addr().unwrap().port()), Arc::clone(&received));
    let serve = move |stream| {
        let mut socket = tungstenite::accept(stream).ok()?;
        loop {
            let Message::Text(text) = socket.read().ok()? else { continue };
            if text.len() > 100_000 {
                socket.close(Some(CloseFrame { code: CloseCode::Size, reason: "".into() })).ok()?;
                while socket.read().is_ok() {}
                return Some(());
            }
            let events: Vec<&RawValue> = serde_json::from_str(&text).unwrap();
            kept.lock().extend(events.iter().map(|event| (id_of(event.get()), payload_of(event.get()))));
            if acks {
                socket
                    .send(
                        json!({ "ack": events.iter().map(|event| id_of(event.get())).collect::<Vec<_>>() })
                            .to_string()
                            .into(),
                    )
                    .ok()?;
            }
        }
    };
    std::thread::spawn(move || {
        for (stream, serve) in listener.incoming().flatten().zip(std::iter::repeat(serve)) {
            std::thread::spawn(move || serve(stream));
        }
    });
    let keys = format!("url: 'ws://ADDRESS/in', confirm: {}", if acks { "ack" } else { "pong" });
    Some(Remote { proxy, keys, received: Box::new(move || received.lock().clone()) })
}

crate::contract!(websocket_to_a_gateway, to_hub("url: 'wss://ADDRESS/ws'"));
crate::contract!(websocket_with_acks, plain_server(true));
crate::contract!(websocket_with_pongs, plain_server(false));
crate::contract!(http_2, to_hub("url: 'https://ADDRESS/events', version: 2, batch: 20"));

#[test]
fn every_form_reaches_a_hub_through_a_proxy_that_wants_a_login() {
    need!("tinyproxy");
    let proxy =
        Server::prepare("tinyproxy -d -c FOLDER/config", "Port PORT1\nListen 127.0.0.1\nBasicAuth train secret\n")
            .started();
    let through = |password: &str| format!("proxy: 'http://train:{password}@127.0.0.1:{}'", proxy.ports[0]);
    for (scheme, rest) in [
        ("wss", "/ws'"),
        ("https", "/events', compress: gzip"),
        ("https", "/events', version: 1.1, batch: 9, compress: zstd"),
    ] {
        let (hub, keys) = hub(0);
        let keys = format!("url: '{scheme}://127.0.0.1:{}{rest}, {keys}", hub.port("web"));
        forwarding(&format!("{keys}, {}", through("wrong"))).wait_for_error("up", "the proxy answers");
        let gateway = forwarding(&format!("{keys}, {}", through("secret")));
        Client::v3(gateway.port("mqtt")).publish_all("t", &awkward_payloads());
        gateway.wait_for("/uplinks/up/delivered", awkward_payloads().len());
        assert!(hub.payloads() == awkward_payloads() && hub.events()[0]["source"] == "km-142", "{keys}");
    }

    let server = http::Server::start(|_| "200 OK");
    let url = format!("url: 'http://127.0.0.1:{}/sites/{{{{ levels[1] }}}}?kind={{{{ payload.kind }}}}'", server.port);
    let gateway = forwarding(&format!("{url}, {}", through("secret")));
    Client::v3(gateway.port("mqtt")).publish("track/..", r#"{"kind":"a&b=/ c"}"#);
    gateway.wait_for("/uplinks/up/delivered", 1);
    let request = &server.requests()[0];
    assert!(
        request.line.starts_with("POST /sites/_?kind=a%26b%3D%2F%20c ") && request.headers["via"].contains("tinyproxy"),
        "{request:?}"
    );
}
