//! A scripted MQTT broker over TLS, to stand in for a service that cannot be run here.

use std::{
    io::{BufReader, Read, Write},
    net::{TcpListener, TcpStream},
    path::Path,
    sync::Arc,
};

use parking_lot::Mutex;
use rustls::{
    RootCertStore, ServerConfig, ServerConnection, StreamOwned,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::WebPkiClientVerifier,
};

use super::{mqtt::packet, text};

/// What a client has shown in its handshake and its CONNECT.
#[derive(Debug, Clone)]
pub struct Login {
    pub server_name: Option<String>,
    pub alpn: Option<Vec<u8>>,
    pub has_certificate: bool,
    /// 4 for MQTT 3.1.1, or 5.
    pub level: u8,
    pub client_id: String,
    pub user: String,
    pub password: String,
}

#[derive(Debug, Clone)]
pub struct Publish {
    pub topic: String,
    pub retain: bool,
    pub payload: Vec<u8>,
}

pub enum Reaction {
    /// MQTT 3.1.1 has no place for the reason code, and gets a plain PUBACK.
    Acknowledge(u8),
    Ignore,
    HangUp,
}

pub trait Service: Send + 'static {
    fn admits(&mut self, login: &Login) -> bool;
    fn publish(&mut self, login: &Login, publish: Publish) -> Reaction;
    /// The packets that follow a SUBACK.
    fn subscribed(&mut self) -> Vec<u8> {
        Vec::new()
    }
}

pub struct Broker<S> {
    pub port: u16,
    pub service: Arc<Mutex<S>>,
}

impl<S: Service> Broker<S> {
    /// With the `localhost` certificate in `certs`. It agrees to the protocols in `alpn`.
    #[allow(deprecated, reason = "it takes the one provider that is built in")]
    pub fn start(certs: &Path, alpn: &[&str], service: S) -> Self {
        let read = |name: &str| CertificateDer::from_pem_file(certs.join(name)).unwrap();
        let mut roots = RootCertStore::empty();
        roots.add(read("ca.pem")).unwrap();
        let clients = WebPkiClientVerifier::builder(roots.into()).allow_unauthenticated().build().unwrap();
        let key = PrivateKeyDer::from_pem_file(certs.join("localhost.key")).unwrap();
        let builder = ServerConfig::builder().with_client_cert_verifier(clients);
        let mut config = builder.with_single_cert(vec![read("localhost.pem")], key).unwrap();
        config.alpn_protocols = alpn.iter().map(|name| name.as_bytes().into()).collect();

        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let broker = Self { port: listener.local_addr().unwrap().port(), service: Arc::new(Mutex::new(service)) };
        let (config, service) = (Arc::new(config), Arc::clone(&broker.service));
        std::thread::spawn(move || {
            for socket in listener.incoming().flatten() {
                socket.set_nodelay(true).unwrap();
                let stream = StreamOwned::new(ServerConnection::new(Arc::clone(&config)).unwrap(), socket);
                let service = Arc::clone(&service);
                std::thread::spawn(move || serve(BufReader::new(stream), &service));
            }
        });
        broker
    }
}

fn length(input: &mut impl Read) -> Option<usize> {
    let mut len = 0;
    for shift in [0, 7, 14, 21] {
        let byte = take(input, 1)?[0];
        len |= usize::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            break;
        }
    }
    Some(len)
}

fn take(input: &mut impl Read, len: usize) -> Option<Vec<u8>> {
    let mut bytes = vec![0; len];
    input.read_exact(&mut bytes).ok().map(|()| bytes)
}

/// A packet's body, or a list of properties.
fn sized(input: &mut impl Read) -> Option<Vec<u8>> {
    let len = length(input)?;
    take(input, len)
}

fn string(input: &mut &[u8]) -> Option<String> {
    let len = take(input, 2)?;
    take(input, u16::from_be_bytes([len[0], len[1]]).into()).map(|bytes| text(&bytes))
}

fn read_login(mut body: &[u8], tls: &ServerConnection) -> Option<Login> {
    string(&mut body)?;
    let level = take(&mut body, 4)?[0];
    if level == 5 {
        sized(&mut body)?;
    }
    Some(Login {
        server_name: tls.server_name().map(String::from),
        alpn: tls.alpn_protocol().map(Vec::from),
        has_certificate: tls.peer_certificates().is_some(),
        level,
        client_id: string(&mut body)?,
        user: string(&mut body).unwrap_or_default(),
        password: string(&mut body).unwrap_or_default(),
    })
}

fn serve(mut stream: BufReader<StreamOwned<ServerConnection, TcpStream>>, service: &Mutex<impl Service>) -> Option<()> {
    take(&mut stream, 1)?;
    let login = read_login(&sized(&mut stream)?, &stream.get_ref().conn)?;
    let v5 = login.level == 5;
    let no_properties: &[u8] = if v5 { &[0] } else { &[] };
    let admitted = service.lock().admits(&login);
    let refusal = if v5 { 0x87 } else { 5 };
    stream.get_mut().write_all(&packet(0x20, &[&[0, if admitted { 0 } else { refusal }], no_properties])).ok()?;
    admitted.then_some(())?;
    loop {
        let first = take(&mut stream, 1)?[0];
        let body = sized(&mut stream)?;
        let mut body = &body[..];
        let answer = match first >> 4 {
            3 => {
                let topic = string(&mut body)?;
                let id = take(&mut body, 2)?;
                if v5 {
                    sized(&mut body)?;
                }
                match service.lock().publish(&login, Publish { topic, retain: first & 1 != 0, payload: body.into() }) {
                    Reaction::Acknowledge(code) => packet(0x40, &[&id, &[code][..usize::from(v5)]]),
                    Reaction::Ignore => continue,
                    Reaction::HangUp => return None,
                }
            }
            4 => continue,
            8 => [packet(0x90, &[&body[..2], no_properties, &[1]]), service.lock().subscribed()].concat(),
            12 => vec![0xd0, 0],
            _ => return None,
        };
        stream.get_mut().write_all(&answer).ok()?;
    }
}
