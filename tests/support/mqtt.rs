//! An MQTT client written from the standard, for what real clients cannot be made to do.

use std::{
    collections::VecDeque,
    io::{self, BufReader, Read, Write},
    net::TcpStream,
    time::Duration,
};

use super::{PATIENCE, Process, command, free_port, wait_until};

pub fn field(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    [&(bytes.as_ref().len() as u16).to_be_bytes(), bytes.as_ref()].concat()
}

fn with_length(body: &[u8]) -> Vec<u8> {
    let (mut out, mut len) = (Vec::new(), body.len());
    while len > 127 {
        out.push(len as u8 | 0x80);
        len >>= 7;
    }
    [&out, &[len as u8][..], body].concat()
}

pub fn packet(first: u8, body: &[&[u8]]) -> Vec<u8> {
    [vec![first], with_length(&body.concat())].concat()
}

/// What a CONNECT says.
#[derive(Default, Clone)]
pub struct Hello<'a> {
    pub v5: bool,
    pub id: &'a str,
    pub persistent: bool,
    pub keep_alive: u16,
    pub properties: &'a [u8],
    /// Its properties, topic and payload. It has QoS 1.
    pub will: Option<(&'a [u8], &'a str, &'a str)>,
    pub login: Option<(&'a str, &'a str)>,
}

impl Hello<'_> {
    pub fn bytes(&self) -> Vec<u8> {
        let properties = |list: &[u8]| if self.v5 { with_length(list) } else { Vec::new() };
        let flags = u8::from(!self.persistent) << 1 | self.will.map_or(0, |_| 0x0c) | self.login.map_or(0, |_| 0xc0);
        let will = self.will.map(|(list, topic, payload)| [properties(list), field(topic), field(payload)].concat());
        let login = self.login.map(|(user, password)| [field(user), field(password)].concat());
        let (start, keep_alive) = ([4 + u8::from(self.v5), flags], self.keep_alive.to_be_bytes());
        let rest = [properties(self.properties), field(self.id), will.unwrap_or_default(), login.unwrap_or_default()];
        packet(0x10, &[&field("MQTT"), &start, &keep_alive, &rest.concat()])
    }
}

/// A PUBLISH from the broker.
#[derive(Debug, PartialEq, Eq)]
pub struct Received {
    pub flags: u8,
    pub id: u16,
    pub topic: String,
    pub properties: Vec<u8>,
    pub payload: Vec<u8>,
}

pub struct Client {
    pub stream: BufReader<TcpStream>,
    v5: bool,
    /// The CONNACK's flags and code.
    pub connack: [u8; 2],
    /// Messages that came before an acknowledgement that was awaited.
    early: VecDeque<(u8, Vec<u8>)>,
}

impl Client {
    /// Only the TCP connection.
    pub fn open(port: u16, v5: bool) -> Self {
        let stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
        stream.set_nodelay(true).and_then(|()| stream.set_read_timeout(Some(PATIENCE))).unwrap();
        Self { stream: BufReader::new(stream), v5, connack: [0; 2], early: VecDeque::new() }
    }

    pub fn connect(port: u16, hello: &Hello) -> Self {
        let mut client = Self::open(port, hello.v5);
        client.send(&hello.bytes());
        let body = client.expect(0x20);
        client.connack = [body[0], body[1]];
        client
    }

    pub fn v3(port: u16) -> Self {
        Self::connect(port, &Hello::default())
    }

    pub fn v5(port: u16) -> Self {
        Self::connect(port, &Hello { v5: true, ..Hello::default() })
    }

    pub fn try_send(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.stream.get_mut().write_all(bytes)
    }

    pub fn send(&mut self, bytes: &[u8]) {
        self.try_send(bytes).unwrap();
    }

    fn byte(&mut self) -> io::Result<u8> {
        let mut byte = [0];
        self.stream.read_exact(&mut byte).map(|()| byte[0])
    }

    /// The first byte and the body, or `None` once the connection is closed.
    pub fn read(&mut self) -> Option<(u8, Vec<u8>)> {
        self.early.pop_front().or_else(|| self.read_stream())
    }

    /// The next packet that is no PUBLISH. A client that subscribes to what it publishes may get its own message
    /// before the acknowledgement or after it, so messages are kept for [`Self::read`].
    fn answer(&mut self) -> Option<(u8, Vec<u8>)> {
        loop {
            match self.read_stream()? {
                message @ (0x30..=0x3f, _) => self.early.push_back(message),
                answer => return Some(answer),
            }
        }
    }

    fn read_stream(&mut self) -> Option<(u8, Vec<u8>)> {
        let mut read = || {
            let (first, mut len) = (self.byte()?, 0);
            for shift in [0, 7, 14, 21] {
                let byte = self.byte()?;
                len |= usize::from(byte & 0x7f) << shift;
                if byte < 0x80 {
                    break;
                }
            }
            let mut body = vec![0; len];
            self.stream.read_exact(&mut body).map(|()| (first, body))
        };
        read().inspect_err(|error| assert_ne!(error.kind(), io::ErrorKind::WouldBlock, "the broker says nothing")).ok()
    }

    #[track_caller]
    pub fn expect(&mut self, first: u8) -> Vec<u8> {
        let acknowledges = matches!(first, 0x40 | 0x50 | 0x70);
        let (found, body) = if acknowledges { self.answer() } else { self.read() }.expect("the connection is closed");
        assert_eq!(found, first, "{}", body.escape_ascii());
        body
    }

    /// `flags` are the low four bits of the first byte.
    pub fn publish_bytes(&self, flags: u8, id: u16, topic: &str, properties: &[u8], payload: &[u8]) -> Vec<u8> {
        let (id, properties) = (id.to_be_bytes(), if self.v5 { with_length(properties) } else { Vec::new() });
        packet(0x30 | flags, &[&field(topic), if flags & 6 == 0 { &[] } else { &id }, &properties, payload])
    }

    /// At QoS 1. Returns the reason code, or `None` if the connection is closed instead.
    pub fn publish(&mut self, topic: &str, payload: impl AsRef<[u8]>) -> Option<u8> {
        self.publish_with(2, topic, &[], payload)
    }

    pub fn publish_with(&mut self, flags: u8, topic: &str, properties: &[u8], payload: impl AsRef<[u8]>) -> Option<u8> {
        self.try_send(&self.publish_bytes(flags, 1, topic, properties, payload.as_ref())).ok()?;
        self.answer().map(|(first, body)| if first == 0xe0 { body[0] } else { body.get(2).copied().unwrap_or(0) })
    }

    /// At QoS 1, a hundred at a time, and each must be acknowledged.
    #[track_caller]
    pub fn publish_all(&mut self, topic: &str, payloads: &[Vec<u8>]) {
        for chunk in payloads.chunks(100) {
            self.send(
                &(1..)
                    .zip(chunk)
                    .flat_map(|(id, payload)| self.publish_bytes(2, id, topic, &[], payload))
                    .collect::<Vec<u8>>(),
            );
            (1..=chunk.len() as u16).for_each(|id| assert_eq!(self.expect(0x40), id.to_be_bytes()));
        }
    }

    /// Returns the SUBACK's code.
    pub fn subscribe(&mut self, filter: &str, options: u8) -> u8 {
        self.subscribe_with(filter, options, &[])
    }

    pub fn subscribe_with(&mut self, filter: &str, options: u8, properties: &[u8]) -> u8 {
        let properties = if self.v5 { with_length(properties) } else { Vec::new() };
        self.send(&packet(0x82, &[&[0, 1], &properties, &field(filter), &[options]]));
        self.expect(0x90).pop().unwrap()
    }

    /// The next packet, which must be a PUBLISH. It is not acknowledged.
    #[track_caller]
    pub fn receive(&mut self) -> Received {
        let (first, body) = self.read().expect("the connection is closed");
        assert_eq!(first >> 4, 3, "{first:#x} {}", body.escape_ascii());
        let mut rest = &body[..];
        let mut take = |len: usize| rest.split_off(..len).unwrap().to_vec();
        let short = |bytes: Vec<u8>| u16::from_be_bytes([bytes[0], bytes[1]]);
        let len = short(take(2));
        let topic = String::from_utf8(take(len.into())).unwrap();
        let id = if first & 6 == 0 { 0 } else { short(take(2)) };
        let len = if self.v5 { take(1)[0] } else { 0 };
        let properties = take(len.into());
        Received { flags: first & 15, id, topic, properties, payload: rest.into() }
    }

    pub fn ack(&mut self, first: u8, id: u16) {
        self.send(&packet(first, &[&id.to_be_bytes()]));
    }

    /// The next message's payload, acknowledged if it has QoS 1.
    #[track_caller]
    pub fn take(&mut self) -> String {
        let message = self.receive();
        if message.flags & 6 == 2 {
            self.ack(0x40, message.id);
        }
        super::text(&message.payload)
    }

    /// Shows that all that was sent has been handled, and that no other packet was waiting.
    #[track_caller]
    pub fn ping(&mut self) {
        self.send(&[0xc0, 0]);
        self.expect(0xd0);
    }

    pub fn disconnect(mut self) {
        self.send(&[0xe0, 0]);
        while self.read().is_some() {}
    }

    /// Ends the connection with a reset, as a device does that loses power and comes back.
    pub fn vanish(self) {
        socket2::SockRef::from(self.stream.get_ref()).set_linger(Some(Duration::ZERO)).unwrap();
    }
}

/// A real Mosquitto on a free loopback port.
pub struct Mosquitto {
    pub port: u16,
    _process: Process,
    _config: tempfile::NamedTempFile,
}

impl Mosquitto {
    pub fn start(settings: &str) -> Self {
        let (port, config) = (free_port(), tempfile::NamedTempFile::new().unwrap());
        std::fs::write(&config, format!("user root\nlistener {port} 127.0.0.1\nlog_dest none\n{settings}\n")).unwrap();
        let process = Process::spawn(command("mosquitto -c").arg(config.path()));
        wait_until("Mosquitto", || TcpStream::connect(("127.0.0.1", port)).is_ok());
        Self { port, _process: process, _config: config }
    }
}
