//! TCP and UDP relays that fail on request.

use std::{
    io::{Read, Write},
    net::{Shutdown, TcpListener, TcpStream, UdpSocket},
    sync::Arc,
    time::{Duration, Instant},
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
    // A client is not told that the server has given up on it.
    if state.lock().mode != Mode::Silent && (upward || !silent) {
        let _ = (from.shutdown(Shutdown::Both), to.shutdown(Shutdown::Both));
    }
}

/// For one client at a time. `Down` closes its port, and a cut closes it between a request and the answer.
pub struct UdpProxy {
    pub port: u16,
    state: Arc<Mutex<UdpState>>,
}

struct UdpState {
    server: u16,
    mode: Mode,
    cuts: usize,
    socket: Option<UdpSocket>,
}

impl UdpProxy {
    /// Longer than a CoAP client waits before it sends again, and finds the port closed.
    const CUT: Duration = Duration::from_millis(3200);

    pub fn to(server: u16) -> Self {
        let (port, state) =
            (super::free_port(), Arc::new(Mutex::new(UdpState { server, mode: Mode::Pass, cuts: 0, socket: None })));
        let bind = |port| {
            UdpSocket::bind(("127.0.0.1", port)).and_then(|socket| socket.set_nonblocking(true).map(|()| socket)).ok()
        };
        let shared = Arc::downgrade(&state);
        std::thread::spawn(move || {
            let (mut client, mut passed, mut closed_until, mut buffer) = (None, 0, Instant::now(), [0; 2048]);
            while let Some(state) = shared.upgrade() {
                std::thread::sleep(Duration::from_micros(500));
                let UdpState { server, mode, cuts, socket } = &mut *state.lock();
                if socket.is_none() && *mode != Mode::Down && Instant::now() > closed_until {
                    *socket = bind(port);
                }
                let Some(front) = socket else { continue };
                if let Ok((len, from)) = front.recv_from(&mut buffer) {
                    client.take_if(|(known, _)| *known != from);
                    let (_, back) = client.get_or_insert_with(|| (from, bind(0).unwrap()));
                    if *mode != Mode::Silent {
                        passed += back.send_to(&buffer[..len], ("127.0.0.1", *server)).unwrap();
                    }
                    if matches!(*mode, Mode::CutAfter(limit) if passed > limit) {
                        (*socket, *cuts, client, passed, closed_until) =
                            (None, *cuts + 1, None, 0, Instant::now() + Self::CUT);
                    }
                } else if let Some((len, to)) =
                    client.as_ref().and_then(|(to, back)| Some((back.recv(&mut buffer).ok()?, to)))
                {
                    front.send_to(&buffer[..len], to).unwrap();
                }
            }
        });
        Self { port, state }
    }

    pub fn set(&self, mode: Mode) {
        let mut state = self.state.lock();
        state.mode = mode;
        state.socket.take_if(|_| mode == Mode::Down);
    }

    /// Another server answers at the same address from now on.
    pub fn lead_to(&self, server: u16) {
        self.state.lock().server = server;
    }

    pub fn cuts(&self) -> usize {
        self.state.lock().cuts
    }
}
