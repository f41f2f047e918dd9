//! How a source is doing, for the status and the log.
//!
//! A source reports on each of its parts, such as a Modbus unit or a file. Its state follows from those reports.

use std::{collections::BTreeMap, fmt};

use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::common::{secrets, throttle::Throttle};

/// Reports on further parts are counted, and not kept.
const MAX_PARTS: usize = 2048;

/// What is wrong with a source, and what to do about it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Problem {
    pub cause: String,
    pub advice: String,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum SourceState {
    /// Its first reading has not ended yet.
    #[default]
    Starting,
    Online,
    /// Some readings arrive, and some do not.
    Degraded,
    Offline,
}

/// A source's health at one moment.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct SourceReport {
    pub state: SourceState,
    /// The worst of its current problems.
    pub problem: Option<Problem>,
    pub errors: u64,
    pub missed: u64,
    /// For a program: how its last run ended, and the end of its standard error.
    pub exit_code: Option<i32>,
    pub stderr: Option<String>,
}

pub struct SourceHealth {
    name: String,
    inner: Mutex<Inner>,
    log: Throttle,
}

#[derive(Default)]
struct Inner {
    parts: BTreeMap<String, Option<Fault>>,
    /// Why the last reading was not stored.
    refusal: Option<Problem>,
    counts: SourceReport,
}

struct Fault {
    problem: Problem,
    is_down: bool,
    times: u64,
}

impl Problem {
    pub fn new(cause: impl fmt::Display, advice: impl fmt::Display) -> Self {
        Self { cause: secrets::hide(&cause.to_string()), advice: advice.to_string() }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}; {}", self.cause, self.advice)
    }
}

impl SourceState {
    pub fn name(self) -> &'static str {
        ["starting", "online", "degraded", "offline"][self as usize]
    }
}

impl SourceHealth {
    pub(crate) fn new(name: &str) -> Self {
        Self { name: name.into(), inner: Mutex::default(), log: Throttle::default() }
    }

    /// A source that has one part may call it `""`.
    pub fn works(&self, part: &str) {
        let parts = &mut self.inner.lock().parts;
        if let Some(known) = parts.get_mut(part) {
            if let Some(Fault { problem, times: times @ 2.., .. }) = known.take() {
                tracing::info!(times, "source {:?} has recovered from: {}", self.name, problem.cause);
            }
        } else if parts.len() < MAX_PARTS {
            parts.insert(part.into(), None);
        }
    }

    /// The part gives some of its readings. It counts as an error.
    pub fn impaired(&self, part: &str, problem: Problem) {
        self.note(part, Fault { problem, is_down: false, times: 1 });
    }

    /// The part gives no readings. It counts as an error.
    pub fn down(&self, part: &str, problem: Problem) {
        self.note(part, Fault { problem, is_down: true, times: 1 });
    }

    /// A fault is logged when it starts. Its cause may vary in detail, so it is the advice that tells faults apart.
    fn note(&self, part: &str, mut fault: Fault) {
        let mut inner = self.inner.lock();
        inner.counts.errors += 1;
        if inner.parts.len() >= MAX_PARTS && !inner.parts.contains_key(part) {
            return;
        }
        let known = inner.parts.entry(part.into()).or_default();
        match known.as_ref().filter(|known| known.problem.advice == fault.problem.advice) {
            Some(known) => fault.times += known.times,
            None => self.log.warn(&format!("source {:?}: {}", self.name, fault.problem)),
        }
        *known = Some(fault);
    }

    /// Counts and logs an error that says nothing of the source's state, such as a refused command.
    pub fn error(&self, cause: &str) {
        self.inner.lock().counts.errors += 1;
        self.log.warn(&format!("source {:?}: {cause}", self.name));
    }

    /// Forgets the parts that have gone.
    pub fn retain(&self, is_present: impl Fn(&str) -> bool) {
        self.inner.lock().parts.retain(|part, _| is_present(part));
    }

    /// Counts readings that could not be made or stored.
    pub fn miss(&self, count: u64) {
        self.inner.lock().counts.missed += count;
    }

    pub(crate) fn set_refusal(&self, refusal: Option<Problem>) {
        self.inner.lock().refusal = refusal;
    }

    pub(crate) fn set_exit_code(&self, code: Option<i32>) {
        self.inner.lock().counts.exit_code = code;
    }

    pub(crate) fn set_stderr(&self, text: Option<String>) {
        self.inner.lock().counts.stderr = text;
    }

    pub fn report(&self) -> SourceReport {
        let inner = self.inner.lock();
        let faults = || inner.parts.values().flatten();
        let worst = faults().min_by_key(|fault| !fault.is_down).map(|fault| &fault.problem);
        let mut problem = inner.refusal.as_ref().or(worst).cloned();
        let others = (faults().count() + usize::from(inner.refusal.is_some())).saturating_sub(1);
        if let Some(problem) = problem.as_mut().filter(|_| others > 0) {
            problem.cause += &format!(" (and {others} more)");
        }
        let state = match faults().filter(|fault| fault.is_down).count() {
            0 if inner.parts.is_empty() && problem.is_none() => SourceState::Starting,
            down if down > 0 && down == inner.parts.len() => SourceState::Offline,
            _ if problem.is_some() => SourceState::Degraded,
            _ => SourceState::Online,
        };
        SourceReport { state, problem, ..inner.counts.clone() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn state_follows_from_the_parts() {
        let health = SourceHealth::new("meters");
        assert_eq!(health.report().state, SourceState::Starting);
        health.down("1", Problem::new("silent", "wire it"));
        assert_eq!(health.report().state, SourceState::Offline);
        health.impaired("0", Problem::new("a point fails", "mend it"));
        let report = health.report();
        assert_eq!((report.state, &*report.problem.unwrap().cause), (SourceState::Degraded, "silent (and 1 more)"));
        health.works("0");
        health.retain(|part| part == "0");
        let report = health.report();
        assert_eq!((report.state, report.problem, report.errors), (SourceState::Online, None, 2));
    }
}
