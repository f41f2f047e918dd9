//! PostgreSQL and InfluxDB, each with its default settings, which sync every write.

use std::{
    fs::{File, create_dir, read_to_string, write},
    io::Write,
    os::unix::{
        fs::{OpenOptionsExt, chown},
        process::CommandExt,
    },
    path::{Path, PathBuf},
    process::Command,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use rustix::process::{Signal, geteuid};
use waystation_adapters::common::secrets::quote;

use super::{Process, START_TIME, Started, find, free_ports};

/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65_534;

/// Debian keeps each version's programs off the PATH.
pub fn find_postgres() -> anyhow::Result<PathBuf> {
    let versions = std::fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let newest = versions.map(|version| version.path().join("bin/postgres")).filter(|path| path.is_file()).max();
    newest.map_or_else(|| find("postgres"), Ok)
}

pub async fn postgres(server: &mut Command, folder: &Path) -> anyhow::Result<Started> {
    let [port] = free_ports()?;
    let data = folder.join("data");
    let mut initdb = Command::new(Path::new(server.get_program()).with_file_name("initdb"));
    create_dir(&data)?;
    if geteuid().is_root() {
        chown(&data, Some(NOBODY), Some(NOBODY))?;
        initdb.uid(NOBODY).gid(NOBODY);
        server.uid(NOBODY).gid(NOBODY);
    }
    // Other users of this machine can reach the port, and this login is a superuser's.
    let password = format!("{:016x}{:016x}", getrandom::u64()?, getrandom::u64()?);
    let secret = data.with_file_name("password");
    write_private(&secret, &password)?;
    initdb.args(["-U", "bench", "-A", "scram-sha-256", "-E", "UTF8", "--no-locale", "--no-sync", "--pwfile"]);
    let made = initdb.arg(&secret).arg(&data).current_dir("/").output().context("cannot run initdb")?;
    ensure!(made.status.success(), "{}; as root, give an --out that the user nobody can reach", quote(&made.stderr));

    server.args(["-h", "127.0.0.1", "-k", "", "-p", &port.to_string(), "-D"]).arg(&data);
    let mut process = Process::spawn(server, folder)?;
    // Its children leave the process group, and on this signal it ends them and frees its shared memory.
    process.stop = Signal::QUIT;
    process.wait_for_port(port).await?;
    let started = Instant::now();
    while !read_to_string(data.join("postmaster.pid"))?.contains("ready") {
        ensure!(started.elapsed() < START_TIME, "it does not become ready");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    Ok((vec![process], vec![format!("postgresql://bench:{password}@127.0.0.1:{port}/postgres")]))
}

/// A file that only the server's user can read.
fn write_private(path: &Path, text: &str) -> std::io::Result<()> {
    File::options().write(true).create_new(true).mode(0o600).open(path)?.write_all(text.as_bytes())?;
    chown(path, geteuid().is_root().then_some(NOBODY), None)
}

pub fn influxdb(server: &mut Command, folder: &Path) -> anyhow::Result<Started> {
    let [port, backups] = free_ports()?;
    // Debian's build has a key of its own for the usage reports.
    let config = format!(
        "reporting-disabled = true\nreporting-enabled = false\nbind-address = '127.0.0.1:{backups}'\n\
         [meta]\ndir = 'meta'\n[data]\ndir = 'data'\nwal-dir = 'wal'\n[monitor]\nstore-enabled = false\n\
         [http]\nbind-address = '127.0.0.1:{port}'\nlog-enabled = false\n"
    );
    write(folder.join("influxdb.conf"), config)?;
    let process = Process::spawn(server.args(["run", "-config", "influxdb.conf"]), folder)?;
    Ok((vec![process], vec![format!("influx://127.0.0.1:{port}")]))
}
