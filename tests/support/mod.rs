//! Peers and faults for the tests. All of it stays on loopback or in namespaces of its own.

pub mod broker;
pub mod browser;
pub mod coap;
pub mod devices;
pub mod disk;
pub mod ejabberd;
mod gateway;
pub mod http;
pub mod mqtt;
pub mod network;
pub mod postgres;
pub mod prosody;
mod proxy;
pub mod rabbit;
pub mod server;
pub mod sn;
pub mod websocket;

use std::{
    io::{Read, Seek, Write},
    net::{TcpListener, UdpSocket},
    path::{Path, PathBuf},
    process::{Child, Command, Output, Stdio},
    sync::atomic::{AtomicU32, Ordering},
    thread::sleep,
    time::{Duration, Instant},
};

pub use gateway::{Gateway, TO_FILE, id_of, payload_of, waystation};
pub use proxy::{Mode, Proxy, UdpProxy};
use rustix::process::{Pid, Signal, kill_process};

/// Long enough for a busy machine. A test that passes never waits this long.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Leaves the test, loudly, unless the programs are installed. `"root"` asks for root.
#[macro_export]
macro_rules! need {
    ($($what:expr),+) => {
        if !$crate::support::available(&[$($what),+]) {
            return;
        }
    };
}

pub fn find(program: &str) -> Option<PathBuf> {
    let path = format!(
        "{}:/usr/sbin:/sbin:{}/../target/peers/bin",
        std::env::var("PATH").unwrap_or_default(),
        env!("CARGO_MANIFEST_DIR")
    );
    std::env::split_paths(&path).map(|folder| folder.join(program)).find(|found| found.exists())
}

pub fn available(needs: &[&str]) -> bool {
    let has = |need: &str| if need == "root" { rustix::process::geteuid().is_root() } else { find(need).is_some() };
    needs.iter().find(|need| !has(need)).inspect(|missing| cannot_run(&format!("it needs {missing}"))).is_none()
}

pub fn cannot_run(cause: &str) {
    let test = std::thread::current().name().unwrap_or_default().to_owned();
    assert!(std::env::var("CI").as_deref() != Ok("true"), "{test} cannot run: {cause}");
    // Not `eprintln!`, which the harness would swallow.
    let notice = format!("\n*** NOT RUN: {test}: {cause}; run tests/run, as root for all of them\n");
    std::io::stderr().write_all(notice.as_bytes()).unwrap();
}

#[track_caller]
pub fn wait_for<T>(what: &str, mut found: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(found) = found() {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        sleep(Duration::from_millis(20));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

/// A port that is free for TCP and UDP, from below the range that the kernel hands out by itself.
pub fn free_port() -> u16 {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    loop {
        let port = 12_000 + ((std::process::id() * 977 + NEXT.fetch_add(1, Ordering::Relaxed)) % 20_000) as u16;
        if TcpListener::bind(("127.0.0.1", port)).is_ok() && UdpSocket::bind(("127.0.0.1", port)).is_ok() {
            return port;
        }
    }
}

/// A command from words parted by spaces.
pub fn command(line: &str) -> Command {
    let mut words = line.split_whitespace();
    let program = words.next().unwrap();
    let mut command = Command::new(find(program).unwrap_or(program.into()));
    command.args(words);
    command
}

pub fn output(command: &mut Command, input: &[u8]) -> Output {
    let mut stdin = tempfile::tempfile().unwrap();
    stdin.write_all(input).and_then(|()| stdin.rewind()).unwrap();
    Process::spawn(command.stdin(stdin)).finish()
}

/// Runs a command that must succeed, and returns what it printed.
#[track_caller]
pub fn run(command: &mut Command) -> String {
    let output = output(command, b"");
    assert!(output.status.success(), "{command:?}: {}{}", text(&output.stdout), text(&output.stderr));
    text(&output.stdout)
}

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

/// A child that is killed when it is dropped.
pub struct Process {
    child: Child,
    printed: [tempfile::NamedTempFile; 2],
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        let printed = [(); 2].map(|()| tempfile::NamedTempFile::new().unwrap());
        let [stdout, stderr] = [0, 1].map(|at| Stdio::from(printed[at].reopen().unwrap()));
        Self { child: command.stdout(stdout).stderr(stderr).spawn().unwrap(), printed }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn stdout(&self) -> Vec<u8> {
        std::fs::read(&self.printed[0]).unwrap()
    }

    pub fn stderr(&self) -> String {
        text(&std::fs::read(&self.printed[1]).unwrap())
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn finish(&mut self) -> Output {
        let deadline = Instant::now() + 2 * PATIENCE;
        while !self.has_ended() {
            assert!(Instant::now() < deadline, "a process does not end: {}{}", text(&self.stdout()), self.stderr());
            sleep(Duration::from_millis(2));
        }
        Output { status: self.child.wait().unwrap(), stdout: self.stdout(), stderr: self.stderr().into() }
    }

    pub fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}

/// Runs curl, and returns the status and the body.
pub fn curl(arguments: &str, input: &[u8]) -> (u16, String) {
    let printed = text(
        &output(
            command(&format!("curl --silent --noproxy * {arguments}")).args(["--write-out", "%{http_code}"]),
            input,
        )
        .stdout,
    );
    let (body, status) = printed.split_at(printed.len() - 3);
    (status.parse().unwrap(), body.into())
}

/// Makes `ca`, `localhost` and `device` certificates in `folder/certs`.
pub fn make_certs(folder: &Path) -> PathBuf {
    let dir = folder.join("certs");
    run(waystation("certs --server localhost,127.0.0.1 --client device --dir").arg(&dir));
    dir
}

/// Reads to the end, or as far as the peer's reset allows.
pub fn read_rest(stream: &mut impl Read) -> Vec<u8> {
    let mut rest = Vec::new();
    let read = stream.read_to_end(&mut rest);
    assert!(!read.is_err_and(|error| error.kind() == std::io::ErrorKind::WouldBlock), "the connection stays open");
    rest
}

/// Numbered readings, so that order and loss show.
pub fn readings(numbers: std::ops::Range<usize>) -> Vec<Vec<u8>> {
    numbers.map(|n| format!("{{\"n\":{n},\"celsius\":{}.50}}", n % 40).into()).collect()
}

/// Each item's first appearance, which is what a far end keeps of at-least-once delivery.
pub fn without_repeats(received: &[(String, Vec<u8>)]) -> Vec<Vec<u8>> {
    let mut seen = std::collections::HashSet::new();
    received.iter().filter(|(id, _)| seen.insert(id)).map(|(_, payload)| payload.clone()).collect()
}

/// Every file and folder below one, with its time of last change and a hash of its bytes.
pub fn snapshot(folder: &Path) -> Vec<(PathBuf, std::time::SystemTime, u64)> {
    use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
    let mut found = Vec::new();
    for path in std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        let hash = BuildHasherDefault::<DefaultHasher>::new().hash_one(std::fs::read(&path).ok());
        found.push((path.clone(), path.metadata().and_then(|metadata| metadata.modified()).unwrap(), hash));
        found.extend(if path.is_dir() { snapshot(&path) } else { Vec::new() });
    }
    found.sort();
    found
}
