//! A scripted HTTP/1.1 server, and the least of clients.

use std::{
    collections::HashMap,
    io::{BufRead, BufReader, Read, Write},
    net::{TcpListener, TcpStream},
    path::Path,
    sync::Arc,
    time::Instant,
};

use parking_lot::Mutex;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use serde_json::value::RawValue;

use super::{PATIENCE, payload_of, read_rest, text};

/// The status and the body.
pub fn send(port: u16, head: &str) -> (u16, Vec<u8>) {
    let mut stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    write!(stream, "{head}\r\nHost: 127.0.0.1:{port}\r\nConnection: close\r\n\r\n").unwrap();
    let response = read_rest(&mut stream);
    let body = response.windows(4).position(|end| end == b"\r\n\r\n").unwrap() + 4;
    (text(&response[9..12]).parse().unwrap(), response[body..].into())
}

pub fn get(port: u16, path: &str) -> (u16, Vec<u8>) {
    send(port, &format!("GET {path} HTTP/1.1"))
}

#[derive(Debug, Clone)]
pub struct Request {
    pub line: String,
    /// By lower-case name.
    pub headers: HashMap<String, String>,
    pub body: Vec<u8>,
    pub connection: usize,
    pub at: Instant,
    pub accepted: bool,
}

impl Request {
    /// The id and payload of each message in it.
    pub fn messages(&self) -> Vec<(String, Vec<u8>)> {
        if let Some(id) = self.headers.get("ce-id") {
            return vec![(id.clone(), self.body.clone())];
        }
        let id = |event: &RawValue| {
            serde_json::from_str::<serde_json::Value>(event.get()).unwrap()["id"].as_str().unwrap().to_owned()
        };
        let events: Vec<&RawValue> = serde_json::from_slice(&self.body).unwrap();
        events.into_iter().map(|event| (id(event), payload_of(event.get()))).collect()
    }
}

/// Gives the status line's code, and after it any further header lines.
type Script = dyn Fn(&Request) -> &'static str + Send + Sync;

pub struct Server {
    pub port: u16,
    requests: Arc<Mutex<Vec<Request>>>,
}

impl Server {
    pub fn start(script: impl Fn(&Request) -> &'static str + Send + Sync + 'static) -> Self {
        Self::listen(None, Arc::new(script))
    }

    /// With the `localhost` certificate in `certs`.
    pub fn start_tls(certs: &Path) -> Self {
        let chain = vec![CertificateDer::from_pem_file(certs.join("localhost.pem")).unwrap()];
        let key = PrivateKeyDer::from_pem_file(certs.join("localhost.key")).unwrap();
        #[allow(deprecated, reason = "it takes the one provider that is built in")]
        let config = rustls::ServerConfig::builder().with_no_client_auth().with_single_cert(chain, key).unwrap();
        Self::listen(Some(Arc::new(config)), Arc::new(|_| "200 OK"))
    }

    fn listen(tls: Option<Arc<rustls::ServerConfig>>, script: Arc<Script>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let server = Self { port: listener.local_addr().unwrap().port(), requests: Arc::default() };
        let requests = Arc::clone(&server.requests);
        std::thread::spawn(move || {
            for (number, stream) in listener.incoming().flatten().enumerate() {
                let (tls, script, requests) = (tls.clone(), Arc::clone(&script), Arc::clone(&requests));
                stream.set_nodelay(true).unwrap();
                std::thread::spawn(move || match tls {
                    Some(tls) => serve(
                        rustls::StreamOwned::new(rustls::ServerConnection::new(tls).unwrap(), stream),
                        number,
                        &*script,
                        &requests,
                    ),
                    None => serve(stream, number, &*script, &requests),
                });
            }
        });
        server
    }

    pub fn requests(&self) -> Vec<Request> {
        self.requests.lock().clone()
    }

    /// What it has answered with a success.
    pub fn messages(&self) -> Vec<(String, Vec<u8>)> {
        self.requests.lock().iter().filter(|request| request.accepted).flat_map(Request::messages).collect()
    }
}

fn serve(stream: impl Read + Write, connection: usize, script: &Script, requests: &Mutex<Vec<Request>>) -> Option<()> {
    let mut stream = BufReader::new(stream);
    loop {
        let mut head = (&mut stream).lines().map_while(Result::ok).take_while(|line| !line.is_empty());
        let line = head.next()?;
        let headers: HashMap<String, String> = head
            .filter_map(|line| line.split_once(':').map(|(name, value)| (name.to_lowercase(), value.trim().into())))
            .collect();
        let mut body = vec![0; headers.get("content-length")?.parse().ok()?];
        stream.read_exact(&mut body).ok()?;
        let mut request = Request { line, headers, body, connection, at: Instant::now(), accepted: false };
        let answer = script(&request);
        request.accepted = answer.starts_with('2');
        requests.lock().push(request);
        stream.get_mut().write_all(format!("HTTP/1.1 {answer}\r\nContent-Length: 4\r\n\r\nsaid").as_bytes()).ok()?;
    }
}
