use super::{awkward_payloads, forwarding};
use crate::{
    contract::{FarEnd, Messages},
    need,
    support::{
        Gateway, Mode, TO_FILE, UdpProxy, available, command, mqtt::Client, output, server::Server, text, wait_until,
    },
};

pub const PSK: &str = "psk: { identity: km-142, key: '736563726574' }";

struct Far {
    proxy: UdpProxy,
    keys: String,
    received: Box<dyn Fn() -> Messages>,
}

impl FarEnd for Far {
    fn keys(&self) -> String {
        self.keys.replace("ADDRESS", &format!("127.0.0.1:{}", self.proxy.port))
    }

    fn set(&self, _: &mut Gateway, mode: Mode) {
        self.proxy.set(mode);
    }

    fn await_cut(&self) {
        wait_until("two cuts", || self.proxy.cuts() >= 2);
    }

    fn received(&self, _: &Gateway) -> Messages {
        (self.received)()
    }
}

/// The id and payload of each request that libcoap has printed.
pub fn requests(server: &Server) -> Messages {
    let read = |line: &str| {
        let id = line.split_once("c:PUT")?.1.split_once("Uri-Query:id=")?.1.split_once(',')?.0;
        Some((id.to_owned(), line.split_once(" :: '")?.1.strip_suffix('\'')?.into()))
    };
    let mut requests: Messages = server.output().lines().filter_map(read).collect();
    // It prints a request as it arrives, and again as it is handled.
    requests.dedup();
    requests
}

fn libcoap(secure: bool) -> Option<Far> {
    let server = available(&["coap-server-openssl"]).then(Server::libcoap)?;
    let keys = if secure {
        format!("url: 'coaps://ADDRESS', method: put, {PSK}")
    } else {
        "url: 'coap://ADDRESS', method: put".into()
    };
    Some(Far {
        proxy: UdpProxy::to(server.ports[usize::from(secure)]),
        keys,
        received: Box::new(move || requests(&server)),
    })
}

fn gateway_with_a_size_limit() -> Option<Far> {
    let hub = Gateway::start(&format!("limits: {{ message_size: 100kB }}\n{TO_FILE}"));
    let (proxy, keys) = (UdpProxy::to(hub.port("coap")), "url: 'coap://ADDRESS'".into());
    Some(Far {
        proxy,
        keys,
        received: Box::new(move || hub.payloads().into_iter().map(|payload| (text(&payload), payload)).collect()),
    })
}

// libcoap's server rejects nothing for what it is.
crate::contract!(plain, libcoap(false), outage, cut_in_mid_batch, silent_peer, restart);
crate::contract!(dtls, libcoap(true), outage, cut_in_mid_batch, silent_peer, restart);
crate::contract!(limited, gateway_with_a_size_limit(), rejected_message);

#[test]
fn large_payload_goes_in_blocks_and_a_missing_resource_is_the_uplinks_fault() {
    need!("coap-server-openssl", "coap-client-notls");
    let (server, image) = (Server::libcoap(), awkward_payloads().concat().repeat(3));
    let gateway = forwarding(&format!("url: 'coaps://127.0.0.1:{}/line', method: put, {PSK}", server.ports[1]));
    Client::v3(gateway.port("mqtt")).publish("7/image", &image);
    gateway.wait_for("/uplinks/up/delivered", 1);
    let (copy, port) = (server.path("copy"), server.ports[0]);
    output(&mut command(&format!("coap-client-notls -o {} coap://127.0.0.1:{port}/line/7/image", copy.display())), b"");
    assert!(std::fs::read(copy).unwrap() == image);

    let gateway = forwarding(&format!("url: 'coap://127.0.0.1:{port}'"));
    Client::v3(gateway.port("mqtt")).publish("time", "1");
    gateway.wait_for_error("up", "check the URL's path");
}
