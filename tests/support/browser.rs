//! Headless Chromium, driven over its DevTools protocol. It can reach nothing but loopback.

use std::{net::TcpStream, path::Path};

use base64::{Engine, prelude::BASE64_STANDARD};
use serde_json::{Value, json};
use tokio_tungstenite::tungstenite::{self, WebSocket};

use super::{PATIENCE, Process, command, wait_for, wait_until};

const FLAGS: &str = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking \
                     --disable-component-update --disable-sync --disable-dev-shm-usage --no-proxy-server --remote-debugging-port=0";
/// This name is another web site, as far as the browser knows.
pub const ELSEWHERE: &str = "elsewhere.test";

pub struct Browser {
    socket: WebSocket<TcpStream>,
    session: Value,
    next: u64,
    /// Exceptions, and what the content security policy has stopped.
    pub faults: Vec<String>,
    process: Process,
    _profile: tempfile::TempDir,
}

impl Browser {
    pub fn start() -> Self {
        let (profile, mut chromium) = (tempfile::tempdir().unwrap(), command(&format!("chromium {FLAGS}")));
        chromium.arg(format!("--host-resolver-rules=MAP {ELSEWHERE} 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"));
        chromium.args(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
        let process = Process::spawn(chromium.arg(format!("--user-data-dir={}", profile.path().display())));
        let (port, path) = wait_for("Chromium to start", || {
            let written = std::fs::read_to_string(profile.path().join("DevToolsActivePort")).ok()?;
            written.split_once('\n').map(|(port, path)| (port.to_owned(), path.trim().to_owned()))
        });
        let stream = TcpStream::connect(format!("127.0.0.1:{port}")).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let (socket, _) = tungstenite::client(format!("ws://127.0.0.1:{port}{path}"), stream).unwrap();
        let mut browser =
            Self { socket, session: Value::Null, next: 0, faults: Vec::new(), process, _profile: profile };
        let tab = browser.call("Target.createTarget", json!({ "url": "about:blank" }))["targetId"].take();
        browser.session =
            browser.call("Target.attachToTarget", json!({ "targetId": tab, "flatten": true }))["sessionId"].take();
        browser.call("Runtime.enable", json!({}));
        browser.call("Log.enable", json!({}));
        browser.resize(1280, 3000);
        browser
    }

    pub fn call(&mut self, method: &str, params: Value) -> Value {
        self.next += 1;
        let mut request = json!({ "id": self.next, "method": method, "params": params });
        if !self.session.is_null() {
            request["sessionId"] = self.session.clone();
        }
        self.socket.send(request.to_string().into()).unwrap();
        loop {
            let mut said: Value = serde_json::from_slice(&self.socket.read().unwrap().into_data()).unwrap();
            if said["id"] == self.next {
                return said["result"].take();
            }
            if said["method"] == "Runtime.exceptionThrown" || said["params"]["entry"]["source"] == "security" {
                self.faults.push(said["params"].to_string());
            }
        }
    }

    pub fn resize(&mut self, width: u32, height: u32) {
        let metrics = json!({ "width": width, "height": height, "deviceScaleFactor": 1, "mobile": false });
        self.call("Emulation.setDeviceMetricsOverride", metrics);
    }

    pub fn open(&mut self, url: &str) {
        self.call("Page.navigate", json!({ "url": url }));
        self.wait_until(&format!("location.href.startsWith({url:?}) && document.readyState == 'complete'"));
    }

    /// The value of a JavaScript expression, or null if it throws.
    pub fn eval(&mut self, expression: &str) -> Value {
        let params = json!({ "expression": expression, "returnByValue": true, "awaitPromise": true });
        let mut outcome = self.call("Runtime.evaluate", params);
        if outcome["exceptionDetails"].is_null() { outcome["result"]["value"].take() } else { Value::Null }
    }

    #[track_caller]
    pub fn wait_until(&mut self, condition: &str) {
        wait_until(condition, || self.eval(&format!("Boolean({condition})")) == true);
    }

    /// Waits until an element is shown with these words in it.
    #[track_caller]
    pub fn sees(&mut self, selector: &str, words: &str) {
        let (all, words) = (format!("[...document.querySelectorAll({selector:?})]"), json!(words));
        self.wait_until(&format!("{all}.some(found => found.checkVisibility() && found.innerText.includes({words}))"));
    }

    #[track_caller]
    pub fn click(&mut self, selector: &str) {
        self.wait_until(&format!("document.querySelector({selector:?}).click() ?? true"));
    }

    /// With `SCREENSHOTS=FOLDER`, saves what is on the screen there as `NAME.png`.
    pub fn screenshot(&mut self, name: &str) {
        let Some(folder) = std::env::var_os("SCREENSHOTS") else { return };
        let shot = self.call("Page.captureScreenshot", json!({}));
        let png = BASE64_STANDARD.decode(shot["data"].as_str().unwrap()).unwrap();
        std::fs::write(Path::new(&folder).join(format!("{name}.png")), png).unwrap();
    }

    /// Replaces what a field holds.
    pub fn fill(&mut self, selector: &str, text: &str) {
        self.eval(&format!("{{ const field = document.querySelector({selector:?}); field.focus(); field.select() }}"));
        self.call("Input.insertText", json!({ "text": text }));
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the page: {}\nits faults: {:?}", self.eval("document.body.innerText"), self.faults);
        }
        // So that it takes its other processes with it.
        let _ = self.socket.send(json!({ "id": 0, "method": "Browser.close" }).to_string().into());
        self.process.finish();
    }
}
