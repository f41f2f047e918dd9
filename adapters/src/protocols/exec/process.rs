//! One run of a program, in a process group of its own.

use std::{
    collections::BTreeMap,
    io,
    os::unix::process::ExitStatusExt,
    path::PathBuf,
    process::{ExitStatus, Stdio},
};

use rustix::{
    fs::Access,
    process::{Pid, Signal, kill_process_group},
};
use tokio::{
    io::AsyncReadExt,
    process::{Child, ChildStderr, ChildStdout, Command},
};

use crate::{
    api::polling::Problem,
    common::{secrets, text::describe},
};

/// All that a program gets of the gateway's environment.
const INHERITED: [&str; 4] = ["PATH", "HOME", "LANG", "TZ"];
const STDERR_KEPT: usize = 4096;
const STDERR_SHOWN: usize = 500;

#[derive(Clone)]
pub struct Program {
    /// A bare name is looked for in `PATH`.
    pub path: PathBuf,
    pub args: Vec<String>,
    pub env: BTreeMap<String, String>,
    pub folder: PathBuf,
}

/// Dropping it kills the program and its children.
pub struct Process {
    child: Child,
    pipes: (Option<ChildStdout>, Option<ChildStderr>),
    group: Option<Pid>,
    stderr: Vec<u8>,
    status: Option<ExitStatus>,
}

pub enum Event {
    Output(Vec<u8>),
    /// There is more on its standard error.
    Stderr,
    /// It has ended, and all its output has been read.
    Ended(ExitStatus),
}

impl Program {
    pub fn spawn(&self) -> Result<Process, Problem> {
        let inherited = INHERITED.into_iter().filter_map(|name| Some((name, std::env::var_os(name)?)));
        let mut command = Command::new(&self.path);
        command.args(&self.args).env_clear().envs(inherited).envs(&self.env).current_dir(&self.folder);
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).process_group(0).kill_on_drop(true);
        let mut child = command.spawn().map_err(|error| self.cannot_run(&error))?;
        let group = child.id().and_then(|id| Pid::from_raw(id.try_into().ok()?));
        Ok(Process {
            pipes: (child.stdout.take(), child.stderr.take()),
            child,
            group,
            stderr: Vec::new(),
            status: None,
        })
    }

    /// Checks that it could be run, without running it.
    pub fn inspect(&self) -> Result<(), Problem> {
        let search = self.env.get("PATH").map(Into::into).or_else(|| std::env::var_os("PATH")).unwrap_or_default();
        // Joining an absolute path gives that path.
        let found = std::env::split_paths(&search).map(|folder| folder.join(&self.path)).find(|path| path.is_file());
        let found = found.ok_or(rustix::io::Errno::NOENT).and_then(|path| rustix::fs::access(path, Access::EXEC_OK));
        found.map_err(|error| self.cannot_run(&error.into()))
    }

    fn cannot_run(&self, error: &io::Error) -> Problem {
        let advice = "check that it exists and that the gateway's user may run it; its arguments go in `args`";
        Problem::new(format!("cannot run {}: {}", self.path.display(), describe(error)), advice)
    }
}

impl Process {
    /// It is safe to cancel.
    pub async fn next(&mut self) -> Event {
        let (mut output, mut errors) = (vec![0; 16 << 10], [0; 1024]);
        loop {
            if let Some(status) = self.status.filter(|_| self.pipes.0.is_none() && self.pipes.1.is_none()) {
                return Event::Ended(status);
            }
            tokio::select! {
                len = read(&mut self.pipes.0, &mut output) => {
                    if len > 0 {
                        output.truncate(len);
                        return Event::Output(output);
                    }
                }
                len = read(&mut self.pipes.1, &mut errors) => {
                    self.stderr.extend_from_slice(&errors[..len]);
                    self.stderr.drain(..self.stderr.len().saturating_sub(STDERR_KEPT));
                    return Event::Stderr;
                }
                status = self.child.wait(), if self.status.is_none() => {
                    self.status = Some(status.unwrap_or_else(|_| ExitStatus::from_raw(Signal::KILL.as_raw())));
                    // A child that it has left behind would hold the pipes open.
                    self.kill_group();
                }
            }
        }
    }

    /// The end of its standard error, on one line and without secrets.
    pub fn stderr(&self) -> Option<String> {
        let text = secrets::hide(&String::from_utf8_lossy(&self.stderr)).replace(char::is_control, " ");
        let skipped = text.trim().chars().count().saturating_sub(STDERR_SHOWN);
        Some(text.trim().chars().skip(skipped).collect::<String>()).filter(|text| !text.is_empty())
    }

    pub fn exit_code(&self) -> Option<i32> {
        self.status?.code()
    }

    fn kill_group(&mut self) {
        if let Some(group) = self.group.take() {
            // It fails if the group is empty already.
            let _ = kill_process_group(group, Signal::KILL);
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill_group();
    }
}

/// Reads from a pipe, and closes it at its end. A closed one is never ready.
async fn read(pipe: &mut Option<impl AsyncReadExt + Unpin>, buffer: &mut [u8]) -> usize {
    let Some(open) = pipe else { return std::future::pending().await };
    let len = open.read(buffer).await.unwrap_or(0);
    if len == 0 {
        *pipe = None;
    }
    len
}
