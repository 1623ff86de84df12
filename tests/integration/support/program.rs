//! Runs the `skyline` program.

use std::path::Path;
use std::process::{Command, Stdio};

use datafusion_skyline::Report;
use serde_json::Value;

/// With an empty environment, so that no setting or credential of the developer's leaks in.
pub fn program() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_skyline"));
    command.env_clear().stdin(Stdio::null());
    // Nor may it touch the developer's cache and profiles, or ask a metadata address.
    let home = Path::new(env!("CARGO_TARGET_TMPDIR")).join("home");
    command
        .env("HOME", home)
        .env("AWS_EC2_METADATA_DISABLED", "true");
    command
}

pub fn program_in(folder: impl AsRef<Path>) -> Command {
    let mut command = program();
    command.current_dir(folder);
    command
}

#[derive(Debug)]
pub struct Finished {
    pub succeeded: bool,
    pub stdout: String,
    pub stderr: String,
    pub reports: Vec<Report>,
}

pub trait Run {
    fn finish(&mut self) -> Finished;

    /// Runs statements, with results as `ndjson`.
    fn sql(&mut self, sql: &str) -> Finished;
}

impl Run for Command {
    fn finish(&mut self) -> Finished {
        let output = self.output().unwrap();
        let stderr = String::from_utf8(output.stderr).unwrap();
        assert!(
            output.status.code().is_some() && !stderr.contains("panicked"),
            "crashed: {stderr}"
        );
        Finished {
            succeeded: output.status.success(),
            stdout: String::from_utf8(output.stdout).unwrap(),
            stderr,
            reports: Vec::new(),
        }
    }

    fn sql(&mut self, sql: &str) -> Finished {
        let file = tempfile::NamedTempFile::new().unwrap();
        let finished = self
            .args(["--format", "ndjson", "-c", sql, "--report"])
            .arg(file.path())
            .finish();
        let reports = std::fs::read_to_string(file.path()).unwrap();
        let reports = reports
            .lines()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect();
        Finished {
            reports,
            ..finished
        }
    }
}

impl Finished {
    #[track_caller]
    pub fn output(&self) -> &str {
        assert!(self.succeeded, "{}", self.stderr);
        &self.stdout
    }

    #[track_caller]
    pub fn rows(&self) -> Vec<Value> {
        self.output()
            .lines()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect()
    }

    #[track_caller]
    pub fn ids(&self) -> Vec<usize> {
        let mut ids: Vec<_> = self
            .rows()
            .iter()
            .map(|row| row["id"].as_u64().unwrap() as usize)
            .collect();
        ids.sort_unstable();
        ids
    }

    #[track_caller]
    pub fn assert_refused(&self, cause: &str) {
        assert!(!self.succeeded, "accepted, with {}", self.stdout);
        super::assert_contains(&self.stderr, cause);
    }
}
