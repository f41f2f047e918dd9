//! A peer's process that can be killed and started again on the same ports, in a folder with certificates.

use std::{net::TcpStream, path::PathBuf};

use super::{Process, command, free_port, make_certs, text, wait_until};

pub struct Server {
    /// Two in a row.
    pub ports: [u16; 2],
    process: Option<Process>,
    line: String,
    earlier_output: String,
    folder: tempfile::TempDir,
}

impl Server {
    /// `line` and `config` may name `PORT1`, `PORT2` and `FOLDER`. The line's last word is the config's path.
    pub fn prepare(line: &str, config: &str) -> Self {
        let ports = std::iter::repeat_with(|| [free_port(), free_port()]).find(|[one, two]| one + 1 == *two).unwrap();
        let folder = tempfile::tempdir().unwrap();
        make_certs(folder.path());
        let fill = |text: &str| {
            text.replace("PORT1", &ports[0].to_string())
                .replace("PORT2", &ports[1].to_string())
                .replace("FOLDER", folder.path().to_str().unwrap())
        };
        if !config.is_empty() {
            std::fs::write(fill(line.rsplit(' ').next().unwrap()), fill(config)).unwrap();
        }
        Self { ports, process: None, line: fill(line), earlier_output: String::new(), folder }
    }

    /// Plain on the first port, and `secure` on the second with a certificate asked of the client.
    pub fn mosquitto(secure: &str, settings: &str) -> Self {
        let config = format!(
            "user root\nallow_anonymous true\nmax_queued_messages 0\nset_tcp_nodelay true\n{settings}\nlistener PORT1 127.0.0.1\n\
             listener PORT2 127.0.0.1\nprotocol {secure}\nsocket_domain ipv4\ncafile FOLDER/certs/ca.pem\ncertfile FOLDER/certs/localhost.pem\n\
             keyfile FOLDER/certs/localhost.key\nrequire_certificate true\n"
        );
        Self::prepare("mosquitto -c FOLDER/config", &config).started()
    }

    /// It prints each request. The second port is DTLS with the key `secret`.
    pub fn libcoap() -> Self {
        Self::prepare("coap-server-openssl -A 127.0.0.1 -p PORT1 -k secret -d 10000 -v 7", "").started()
    }

    pub fn started(mut self) -> Self {
        self.start();
        self
    }

    pub fn start(&mut self) {
        self.process = Some(Process::spawn(&mut command(&self.line)));
        wait_until(&self.line, || TcpStream::connect(("127.0.0.1", self.ports[0])).is_ok());
    }

    pub fn kill(&mut self) {
        self.process.iter_mut().for_each(Process::kill);
        (self.earlier_output, self.process) = (self.output(), None);
    }

    /// All that it has printed, in all its lives.
    pub fn output(&self) -> String {
        self.process
            .iter()
            .fold(self.earlier_output.clone(), |all, process| all + &text(&process.stdout()) + &process.stderr())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn tls_block(&self) -> String {
        format!("{{ ca: {0}/ca.pem, cert: {0}/device.pem, key: {0}/device.key }}", self.path("certs").display())
    }
}
