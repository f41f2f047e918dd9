//! tungstenite's client, which the gateway's own protocols know nothing of.

use std::net::TcpStream;

use serde_json::Value;
use tokio_tungstenite::tungstenite::{self, ClientRequestBuilder, Message, WebSocket};

use super::PATIENCE;

pub struct Socket(pub WebSocket<TcpStream>);

impl Socket {
    /// An error is the status with which the upgrade was refused.
    pub fn open(port: u16, path: &str, headers: &[(&str, &str)]) -> Result<Self, u16> {
        let stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let request = ClientRequestBuilder::new(format!("ws://127.0.0.1:{port}{path}").parse().unwrap());
        match tungstenite::client(
            headers.iter().fold(request, |request, (name, value)| request.with_header(*name, *value)),
            stream,
        ) {
            Ok((socket, _)) => Ok(Self(socket)),
            Err(tungstenite::HandshakeError::Failure(tungstenite::Error::Http(response))) => {
                Err(response.status().as_u16())
            }
            Err(error) => panic!("{error}"),
        }
    }

    pub fn json(port: u16) -> Self {
        Self::open(port, "/ws", &[]).unwrap()
    }

    pub fn mqtt(port: u16) -> Self {
        Self::open(port, "/mqtt", &[("Sec-WebSocket-Protocol", "mqtt")]).unwrap()
    }

    pub fn send_bytes(&mut self, bytes: &[u8]) {
        self.0.send(Message::binary(bytes.to_vec())).unwrap();
    }

    pub fn receive_bytes(&mut self) -> Vec<u8> {
        std::iter::repeat_with(|| self.0.read().unwrap()).find(|frame| !frame.is_ping()).unwrap().into_data().into()
    }

    pub fn receive(&mut self) -> Value {
        serde_json::from_slice(&self.receive_bytes()).unwrap()
    }

    pub fn ask(&mut self, request: impl ToString) -> Value {
        self.0.send(Message::text(request.to_string())).unwrap();
        self.receive()
    }
}
