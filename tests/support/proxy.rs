//! A TCP relay that fails on request.

use std::{
    io::{Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    sync::Arc,
};

use parking_lot::Mutex;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Pass,
    /// Connections are closed at once.
    Down,
    /// Each connection is cut after this many bytes toward the server.
    CutAfter(usize),
    /// Bytes are swallowed. A connection that has lost some stays open and silent for good.
    Silent,
}

pub struct Proxy {
    pub port: u16,
    state: Arc<Mutex<State>>,
}

struct State {
    mode: Mode,
    clients: Vec<TcpStream>,
    cuts: usize,
}

impl Proxy {
    pub fn to(server: u16) -> Self {
        Self::on(TcpListener::bind("127.0.0.1:0").unwrap(), server)
    }

    /// The listener may be another namespace's. The server is on this one's loopback.
    pub fn on(listener: TcpListener, server: u16) -> Self {
        let state = Arc::new(Mutex::new(State { mode: Mode::Pass, clients: Vec::new(), cuts: 0 }));
        let proxy = Self { port: listener.local_addr().unwrap().port(), state: Arc::clone(&state) };
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let mut locked = state.lock();
                if locked.mode == Mode::Down {
                    continue;
                }
                let Ok(server) = TcpStream::connect(("127.0.0.1", server)) else { continue };
                locked.clients.push(client.try_clone().unwrap());
                for (from, to, upward) in [(&client, &server, true), (&server, &client, false)] {
                    let (from, to, state) = (from.try_clone().unwrap(), to.try_clone().unwrap(), Arc::clone(&state));
                    std::thread::spawn(move || relay(from, to, upward, &state));
                }
            }
        });
        proxy
    }

    pub fn set(&self, mode: Mode) {
        let mut state = self.state.lock();
        state.mode = mode;
        if mode == Mode::Down {
            state.clients.drain(..).for_each(|client| drop(client.shutdown(Shutdown::Both)));
        }
    }

    pub fn cuts(&self) -> usize {
        self.state.lock().cuts
    }
}

fn relay(mut from: TcpStream, mut to: TcpStream, upward: bool, state: &Mutex<State>) {
    let (mut buffer, mut passed, mut silent) = ([0; 4096], 0, false);
    to.set_nodelay(true).unwrap();
    while let Ok(len @ 1..) = from.read(&mut buffer) {
        let mode = state.lock().mode;
        silent |= mode == Mode::Silent;
        let allowed = match mode {
            Mode::CutAfter(limit) if upward => len.min(limit.saturating_sub(passed)),
            _ => len,
        };
        if !silent && to.write_all(&buffer[..allowed]).is_err() {
            break;
        }
        passed += len;
        if allowed < len {
            state.lock().cuts += 1;
            break;
        }
    }
    let _ = (from.shutdown(Shutdown::Both), to.shutdown(Shutdown::Both));
}
