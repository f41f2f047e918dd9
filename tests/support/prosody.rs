//! A real Prosody, and a client that is only text on a socket.

use std::{
    io::{Read, Write},
    net::TcpStream,
};

use base64::{Engine, prelude::BASE64_STANDARD};

use super::{PATIENCE, payload_of, server::Server, text};

const CONFIG: &str = r#"
run_as_root = true
data_path = "FOLDER"
certificates = "FOLDER/none"
log = { warn = "*console" }
interfaces = { "127.0.0.1" }
c2s_ports = { PORT1 }
c2s_direct_tls_ports = { PORT2 }
modules_enabled = { "roster", "saslauth", "tls", "ping", "smacks" }
modules_disabled = { "s2s", "s2s_auth_certs" }
ssl = { certificate = "FOLDER/certs/localhost.pem", key = "FOLDER/certs/localhost.key" }
c2s_direct_tls_ssl = ssl
c2s_require_encryption = false
allow_unencrypted_plain_auth = true
c2s_stanza_size_limit = 90000
storage_archive_item_limit = 100000
network_settings = { nagle = false }
authentication = "internal_plain"
admins = { "gateway@localhost" }
VirtualHost "localhost"
Component "pubsub.localhost" "pubsub"
"#;

/// STARTTLS is on its first port, and direct TLS on its second.
pub fn start() -> Server {
    let server = Server::prepare("prosody -F --config FOLDER/prosody.cfg.lua", CONFIG);
    std::fs::create_dir_all(server.path("localhost/accounts")).unwrap();
    for user in ["gateway", "cloud", "stranger"] {
        std::fs::write(server.path(&format!("localhost/accounts/{user}.dat")), "return { password = \"secret\" };")
            .unwrap();
    }
    server.started()
}

/// The gateway's keys, but for its URL and its recipient.
pub fn login(server: &Server) -> String {
    format!("jid: gateway@localhost/km-142, password: secret, tls: {{ ca: {} }}", server.path("certs/ca.pem").display())
}

pub struct Client {
    stream: TcpStream,
    heard: Vec<u8>,
}

impl Client {
    pub fn log_in(server: &Server, user: &str) -> Self {
        let mut client =
            Self { stream: TcpStream::connect(("127.0.0.1", server.ports[0])).unwrap(), heard: Vec::new() };
        client.stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let open = "<stream:stream to='localhost' version='1.0' xmlns='jabber:client' xmlns:stream='http://etherx.jabber.org/streams'>";
        let login = BASE64_STANDARD.encode(format!("\0{user}\0secret"));
        client.ask(open, "</stream:features>");
        client.ask(
            &format!("<auth xmlns='urn:ietf:params:xml:ns:xmpp-sasl' mechanism='PLAIN'>{login}</auth>"),
            "<success",
        );
        client.ask(open, "</stream:features>");
        client.ask("<iq type='set' id='b'><bind xmlns='urn:ietf:params:xml:ns:xmpp-bind'/></iq><presence/>", "</iq>");
        client
    }

    /// Sends XML, and returns what is heard up to `until`.
    pub fn ask(&mut self, xml: &str, until: &str) -> String {
        self.stream.write_all(xml.as_bytes()).unwrap();
        let mut from = 0;
        loop {
            if let Some(at) = self.heard[from..].windows(until.len()).position(|bytes| bytes == until.as_bytes()) {
                return text(&self.heard.drain(..from + at + until.len()).collect::<Vec<u8>>());
            }
            from = self.heard.len().saturating_sub(until.len());
            let mut buffer = [0; 16384];
            let len = self.stream.read(&mut buffer).ok().filter(|len| *len > 0);
            let len = len.unwrap_or_else(|| panic!("no {until} in {}", text(&self.heard)));
            self.heard.extend(&buffer[..len]);
        }
    }

    /// All that has come since the last question.
    pub fn catch_up(&mut self) -> String {
        self.ask("<iq type='get' id='the-end'><ping xmlns='urn:xmpp:ping'/></iq>", "the-end")
    }

    pub fn messages(&mut self) -> Vec<(String, Vec<u8>)> {
        envelopes(&self.catch_up()).iter().map(|envelope| (super::id_of(envelope), payload_of(envelope))).collect()
    }
}

/// Those in the bodies and items of some XML.
pub fn envelopes(xml: &str) -> Vec<String> {
    let texts = xml.split(['<', '>']).filter(|text| text.starts_with("{&quot;specversion"));
    let entities = [("&quot;", "\""), ("&apos;", "'"), ("&lt;", "<"), ("&gt;", ">"), ("&amp;", "&")];
    texts
        .map(|text| entities.iter().fold(text.to_owned(), |text, (entity, letter)| text.replace(entity, letter)))
        .collect()
}
