use std::{
    collections::HashMap,
    path::{Path, PathBuf},
    process::Command,
};

use base64::{Engine, prelude::BASE64_STANDARD};
use rustix::process::Signal;
use serde_json::{Value, value::RawValue};

use super::{Process, command, http, text, wait_for, wait_until};

/// Sends everything to the file that [`Gateway::events`] reads.
pub const TO_FILE: &str = "uplinks: { out: { url: 'file:out.jsonl' } }\nroutes: [{ match: '#', to: out }]\n";
const LISTENERS: &str = "listeners:\n  mqtt: { url: 'mqtt://127.0.0.1:0' }\n  coap: { url: 'coap://127.0.0.1:0' }\n";

pub fn waystation(arguments: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_waystation"));
    command.args(arguments.split_whitespace()).env_remove("WAYSTATION_CONFIG").env_remove("STATE_DIRECTORY");
    command
}

/// The payload of an envelope, byte for byte.
pub fn payload_of(envelope: &str) -> Vec<u8> {
    let members: HashMap<String, &RawValue> = serde_json::from_str(envelope).unwrap();
    match members.get("data") {
        Some(data) => data.get().into(),
        None => BASE64_STANDARD.decode(members["data_base64"].get().trim_matches('"')).unwrap(),
    }
}

pub fn id_of(envelope: &str) -> String {
    serde_json::from_str::<Value>(envelope).unwrap()["id"].as_str().unwrap().into()
}

/// The built binary, in a folder of its own.
pub struct Gateway {
    process: Option<Process>,
    folder: tempfile::TempDir,
    namespace: Option<String>,
    /// A command that the binary is run under, such as `prlimit --nofile=256`.
    pub wrapper: Option<String>,
    ports: HashMap<String, u16>,
}

impl Gateway {
    /// Without a `listeners` section it gets `mqtt` and `coap`.
    pub fn start(yaml: &str) -> Self {
        Self::prepare().run(yaml)
    }

    /// For putting files in its folder first.
    pub fn prepare() -> Self {
        Self {
            process: None,
            folder: tempfile::tempdir().unwrap(),
            namespace: None,
            wrapper: None,
            ports: HashMap::new(),
        }
    }

    pub fn in_namespace(namespace: &str) -> Self {
        let mut gateway = Self::prepare();
        gateway.namespace = Some(namespace.into());
        gateway
    }

    pub fn run(mut self, yaml: &str) -> Self {
        self.configure(yaml);
        self.restart();
        self
    }

    pub fn configure(&self, yaml: &str) {
        let listeners = if yaml.contains("listeners:") { "" } else { LISTENERS };
        self.write("waystation.yaml", format!("admin: {{ listen: '127.0.0.1:0' }}\n{listeners}{yaml}"));
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), content).unwrap();
    }

    /// The binary with these arguments, in the gateway's folder and namespace.
    pub fn command(&self, arguments: &str) -> Command {
        let mut built = waystation(arguments);
        let entering = self.namespace.as_ref().map(|namespace| format!("ip netns exec {namespace}"));
        if let Some(wrapper) = entering.as_ref().or(self.wrapper.as_ref()) {
            let plain = built;
            built = command(wrapper);
            built.arg(plain.get_program()).args(plain.get_args());
        }
        built.current_dir(self.folder());
        built
    }

    /// A command that asks this gateway.
    pub fn ask(&self, arguments: &str) -> String {
        super::run(&mut self.command(&format!("{arguments} --admin 127.0.0.1:{}", self.port("admin"))))
    }

    /// Kills it if it runs, and starts it. Its ports are new.
    pub fn restart(&mut self) {
        self.process = None;
        let mut process = Process::spawn(&mut self.command("run -c waystation.yaml --log-format json"));
        let log = wait_for("the gateway to start", || {
            assert!(!process.has_ended(), "the gateway ended: {}", process.stderr());
            Some(process.stderr()).filter(|log| log.contains("\"message\":\"ready\""))
        });
        self.process = Some(process);
        self.learn_ports(&log);
    }

    fn learn_ports(&mut self, log: &str) {
        for line in log.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok()) {
            let name = line["listener"].as_str().or(line["message"].as_str().filter(|message| *message == "admin"));
            if let Some((name, url)) = name.zip(line["url"].as_str()) {
                self.ports.insert(name.into(), url.rsplit(':').next().unwrap().parse().unwrap());
            }
        }
    }

    pub fn process(&self) -> &Process {
        self.process.as_ref().unwrap()
    }

    /// Has strace fail or delay these system calls, until the returned process ends.
    pub fn tamper(&self, calls: &str, how: &str) -> Process {
        let line =
            format!("strace -f -o /dev/null -e trace={calls} -e inject={calls}:{how} -p {}", self.process().id());
        let mut tracer = Process::spawn(&mut command(&line));
        wait_until("strace", || {
            assert!(!tracer.has_ended(), "{}", tracer.stderr());
            tracer.stderr().contains("attached")
        });
        tracer
    }

    pub fn kill(&mut self) {
        self.process.as_mut().unwrap().kill();
    }

    pub fn stop(&mut self) {
        self.process().signal(Signal::TERM);
        assert!(self.process.as_mut().unwrap().finish().status.success());
    }

    /// Sends SIGHUP, and waits until the log says how it went.
    pub fn reload(&mut self) {
        let before = self.log().matches("reloaded").count();
        self.process().signal(Signal::HUP);
        let log = wait_for("the reload", || Some(self.log()).filter(|log| log.matches("reloaded").count() > before));
        self.learn_ports(&log);
    }

    pub fn port(&self, listener: &str) -> u16 {
        self.ports[listener]
    }

    pub fn log(&self) -> String {
        self.process().stderr()
    }

    #[track_caller]
    pub fn wait_for_log(&self, words: &str) {
        super::wait_until(&format!("{words:?} in the log"), || self.log().contains(words));
    }

    pub fn status(&self) -> Value {
        match self.namespace {
            Some(_) => serde_json::from_str(&self.ask("status --json")).unwrap(),
            None => serde_json::from_slice(&http::get(self.port("admin"), "/api/status").1).unwrap(),
        }
    }

    /// Waits until the status has `value` at a JSON pointer.
    #[track_caller]
    pub fn wait_for(&self, pointer: &str, value: impl Into<Value>) {
        let value = value.into();
        super::wait_until(&format!("{pointer} to be {value}"), || self.status().pointer(pointer) == Some(&value));
    }

    /// Waits until an uplink's last error has these words.
    #[track_caller]
    pub fn wait_for_error(&self, uplink: &str, words: &str) {
        let error = || self.status()["uplinks"][uplink]["last_error"].as_str().map(String::from);
        super::wait_until(&format!("{words:?} from {uplink}"), || error().is_some_and(|error| error.contains(words)));
    }

    /// The whole lines of [`TO_FILE`]'s file.
    pub fn lines(&self) -> Vec<String> {
        let written = text(&std::fs::read(self.path("out.jsonl")).unwrap_or_default());
        written.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n')).map(String::from).collect()
    }

    /// Those lines, once the queue is empty.
    #[track_caller]
    pub fn events(&self) -> Vec<Value> {
        self.wait_for("/uplinks/out/queued", 0);
        self.lines().iter().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    #[track_caller]
    pub fn payloads(&self) -> Vec<Vec<u8>> {
        self.wait_for("/uplinks/out/queued", 0);
        self.lines().iter().map(|line| payload_of(line)).collect()
    }

    /// A figure in KiB from `/proc`, such as `VmRSS`, or `VmHWM` for its peak.
    pub fn memory(&self, field: &str) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.process().id())).unwrap();
        status.lines().find_map(|line| line.strip_prefix(field)?.split_whitespace().nth(1)?.parse().ok()).unwrap()
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        if let Some(process) = &mut self.process {
            if std::thread::panicking() {
                let running = !process.has_ended();
                eprintln!("the gateway's log:\n{}", process.stderr());
                if running && self.namespace.is_none() {
                    eprintln!("its status: {}", text(&http::get(self.port("admin"), "/api/status").1));
                }
            } else {
                assert!(!process.stderr().contains("panicked"), "{}", process.stderr());
            }
        }
    }
}
