//! A Modbus server that misbehaves as a test tells it to. Each register holds its own address.

use std::{
    io::{self, Read, Write},
    net::{TcpListener, TcpStream},
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Asked {
    pub unit: u8,
    pub function: u8,
    pub address: u16,
    /// Or the value, for a single write.
    pub count: u16,
}

pub enum Answer {
    Now,
    After(Duration),
    Never,
    Exception(u8),
    /// Behind a whole frame from another unit. For RTU.
    BehindStray,
    ThenHangUp,
}

pub struct Mock {
    pub url: String,
    asked: Arc<Mutex<Vec<Asked>>>,
}

impl Mock {
    /// `scheme` is `modbus` or `modbus-rtu+tcp`.
    pub fn start(scheme: &str, script: impl Fn(Asked) -> Answer + Send + Sync + 'static) -> Self {
        let (listener, is_rtu) = (TcpListener::bind("127.0.0.1:0").unwrap(), scheme != "modbus");
        let mock = Self { url: format!("{scheme}://{}", listener.local_addr().unwrap()), asked: Arc::default() };
        let log = Arc::clone(&mock.asked);
        let script = Arc::new(move |asked| {
            log.lock().push(asked);
            script(asked)
        });
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let script = Arc::clone(&script);
                std::thread::spawn(move || serve(stream, is_rtu, &*script));
            }
        });
        mock
    }

    pub fn asked(&self) -> Vec<Asked> {
        self.asked.lock().clone()
    }

    pub fn writes(&self) -> Vec<Asked> {
        self.asked().into_iter().filter(|asked| asked.function > 4).collect()
    }
}

fn serve(mut stream: TcpStream, is_rtu: bool, script: &dyn Fn(Asked) -> Answer) -> io::Result<()> {
    stream.set_nodelay(true)?;
    loop {
        let mut take = |len: usize| {
            let mut bytes = vec![0; len];
            stream.read_exact(&mut bytes).map(|()| bytes)
        };
        let (header, head) = (take(if is_rtu { 0 } else { 6 })?, take(6)?);
        let word = |at: usize| u16::from_be_bytes([head[at], head[at + 1]]);
        let asked = Asked { unit: head[0], function: head[1], address: word(2), count: word(4) };
        let values = if asked.function >= 15 { take(1)?[0].into() } else { 0 };
        take(values + if is_rtu { 2 } else { 0 })?;
        let mut reply = match asked.function {
            3 | 4 => {
                let words = (asked.address..asked.address + asked.count).flat_map(u16::to_be_bytes);
                [asked.unit, asked.function, 2 * asked.count as u8].into_iter().chain(words).collect()
            }
            _ => head.clone(),
        };
        let (answer, mut bytes) = (script(asked), Vec::new());
        match answer {
            Answer::Never => continue,
            Answer::After(time) => std::thread::sleep(time),
            Answer::Exception(code) => reply = vec![asked.unit, asked.function | 0x80, code],
            Answer::BehindStray => bytes = with_crc(vec![99, asked.function, 2, 0xde, 0xad]),
            Answer::Now | Answer::ThenHangUp => {}
        }
        bytes.extend(if is_rtu { with_crc(reply) } else { [&header[..5], &[reply.len() as u8], &reply].concat() });
        stream.write_all(&bytes)?;
        if matches!(answer, Answer::ThenHangUp) {
            return Ok(());
        }
    }
}

fn with_crc(mut frame: Vec<u8>) -> Vec<u8> {
    let shift = |crc: u16, _| if crc & 1 == 1 { crc >> 1 ^ 0xa001 } else { crc >> 1 };
    let crc = frame.iter().fold(0xffff, |crc, byte| (0..8).fold(crc ^ u16::from(*byte), shift));
    frame.extend(crc.to_le_bytes());
    frame
}
