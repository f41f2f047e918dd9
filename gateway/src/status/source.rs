//! The status of the sources that go and read their devices.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use waystation_adapters::api::{Ingress, polling::SourceState};

/// Counts are totals since the source was started, which a reload does only if its keys have changed.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct SourceStatus {
    pub url: String,
    pub state: SourceState,
    /// The cause of its current fault. Null while all is well.
    pub last_error: Option<String>,
    /// What to do about that.
    pub advice: Option<String>,
    /// Messages taken in.
    pub accepted: u64,
    /// Failed readings and commands.
    pub errors: u64,
    /// Readings that could not be made or stored.
    pub missed: u64,
    /// For a program: how its last run ended, and the end of its standard error.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub exit_code: Option<i32>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stderr: Option<String>,
}

pub struct SourceEntry {
    pub url: String,
    pub ingress: Ingress,
}

impl SourceEntry {
    pub fn status(&self) -> SourceStatus {
        let report = self.ingress.health().report();
        let (last_error, advice) = report.problem.map(|problem| (problem.cause, problem.advice)).unzip();
        SourceStatus {
            url: self.url.clone(),
            state: report.state,
            last_error,
            advice,
            accepted: self.ingress.stats().accepted,
            errors: report.errors,
            missed: report.missed,
            exit_code: report.exit_code,
            stderr: report.stderr,
        }
    }
}
