//! A PostgreSQL server of the test's own, with TLS and SCRAM. As root, it runs as the user nobody.

use std::{
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::Command,
};

use rustix::process::{Signal, geteuid};

use super::{Process, cannot_run, command, find, free_port, make_certs, output, run, wait_until};

const NOBODY: u32 = 65_534;
/// Of the user `gateway`, who may create tables.
pub const PASSWORD: &str = "p%41ss w@rd/#";

pub struct Postgres {
    pub port: u16,
    process: Option<Process>,
    programs: PathBuf,
    folder: tempfile::TempDir,
}

/// Debian keeps each version's programs off the PATH.
pub fn programs() -> Option<PathBuf> {
    let versions = std::fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let newest = versions.map(|version| version.path().join("bin/initdb")).filter(|path| path.exists()).max();
    let found = newest.or_else(|| find("initdb")).and_then(|initdb| initdb.parent().map(PathBuf::from));
    if found.is_none() {
        cannot_run("it needs postgresql");
    }
    found
}

/// Gives a folder to the user that the server runs as.
pub fn hand_over(folder: &Path) {
    if geteuid().is_root() {
        run(command(&format!("chown -R {NOBODY}:{NOBODY}")).arg(folder));
    }
}

impl Postgres {
    /// `settings` are further lines of its configuration.
    pub fn start(settings: &str) -> Option<Self> {
        let folder = tempfile::tempdir().unwrap();
        let mut server = Self { port: free_port(), process: None, programs: programs()?, folder };
        let certs = make_certs(server.folder.path());
        hand_over(server.folder.path());
        run(server.program("initdb").args("-U admin -A trust -E UTF8 --no-locale --no-sync data".split(' ')));
        let config = format!(
            "listen_addresses = '127.0.0.1'\nport = {}\nunix_socket_directories = '{}'\nshared_buffers = 16MB\nssl = on\n\
             ssl_cert_file = '{2}/localhost.pem'\nssl_key_file = '{2}/localhost.key'\n{settings}\n",
            server.port,
            server.folder.path().display(),
            certs.display(),
        );
        std::fs::write(server.path("data/postgresql.conf"), config).unwrap();
        let access = "local all admin trust\nhost all gateway 127.0.0.1/32 scram-sha-256\n";
        std::fs::write(server.path("data/pg_hba.conf"), access).unwrap();
        server.restart();
        server.sql(&format!("CREATE USER gateway PASSWORD '{PASSWORD}'; GRANT ALL ON SCHEMA public TO gateway"));
        Some(server)
    }

    fn program(&self, name: &str) -> Command {
        let mut program = Command::new(self.programs.join(name));
        if geteuid().is_root() {
            program.uid(NOBODY).gid(NOBODY);
        }
        program.current_dir(&self.folder);
        program
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Ends it with no checkpoint. What it has not written from its own buffers is lost.
    pub fn crash(&mut self) {
        if let Some(mut process) = self.process.take()
            && !process.has_ended()
        {
            process.signal(Signal::QUIT);
            process.finish();
        }
    }

    pub fn restart(&mut self) {
        self.crash();
        let mut process = Process::spawn(self.program("postgres").args(["-D", "data"]));
        wait_until("PostgreSQL", || {
            assert!(!process.has_ended(), "{}", process.stderr());
            output(&mut self.psql("SELECT 1"), b"").status.success()
        });
        self.process = Some(process);
    }

    fn psql(&self, sql: &str) -> Command {
        let mut psql = self.program("psql");
        psql.args(["-XAtq", "-U", "admin", "-d", "postgres", "-p", &self.port.to_string(), "-c", sql, "-h"]);
        psql.arg(self.folder.path()).env("PGCLIENTENCODING", "UTF8").env("PGTZ", "UTC");
        psql
    }

    /// As the superuser. Each row is a line, with `|` between its columns.
    #[track_caller]
    pub fn sql(&self, sql: &str) -> String {
        run(&mut self.psql(sql)).trim_end().into()
    }

    /// An uplink's keys for it, over TLS.
    pub fn keys_at(&self, address: &str) -> String {
        let ca = self.path("certs/ca.pem");
        format!("url: 'postgres://gateway@{address}/postgres', password: '{PASSWORD}', tls: {{ ca: {} }}", ca.display())
    }

    pub fn keys(&self) -> String {
        self.keys_at(&format!("127.0.0.1:{}", self.port))
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.crash();
    }
}
