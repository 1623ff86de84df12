//! What a run of the operator says it did, and where that goes.

use std::collections::VecDeque;
use std::fmt;
use std::sync::Arc;

use datafusion::execution::TaskContext;
use datafusion::physical_plan::DisplayFormatType;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use skyline_core::sampling::{Method, Picked};

const MOST_KEPT: usize = 10_000;

/// What one run of the skyline operator did. `Display` gives it as a sentence, and `Serialize` as
/// the JSON of `--report`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Report {
    /// How the answer was found, which may be [`Method::Exact`] for an `APPROX` query.
    pub method: Method,
    /// True only if the answer is known to be the exact skyline.
    pub exact: bool,
    /// The error asked for.
    pub epsilon: Option<f64>,
    /// The chance of failure asked for.
    pub delta: Option<f64>,
    /// As `skyline.seed`, it repeats this run.
    pub seed: Option<u64>,
    /// DOUBLE's last estimate of the error, or the baseline's prediction.
    pub estimated_error: Option<f64>,
    /// Verifications made.
    pub rounds: u64,
    /// Rows merged into the answer: the paper's m.
    pub sample_rows: u64,
    /// Input rows before `WHERE`, where known.
    pub rows_total: Option<u64>,
    /// Rows whose criteria were decoded.
    pub rows_read: u64,
    /// Bytes asked of storage, footers aside, where known.
    pub bytes_read: Option<u64>,
    /// Why it did not sample, what the guarantee rests on, or what would make it faster.
    pub note: Option<String>,
    /// A sign that the query does not mean what its author thinks, or that its time ran out.
    pub warning: Option<String>,
    /// The error exceeds this with probability at most `delta`. It is at most `epsilon`, unless
    /// the time of `WITHIN` ran out. It speaks of the answer before `PICK`.
    pub certified_error: Option<f64>,
    /// The estimated share of the input that the rows of `PICK` cover.
    pub coverage: Option<f64>,
}

impl Report {
    pub(crate) fn to_json(&self) -> String {
        // Only a map with keys that are not strings could fail.
        serde_json::to_string(self).unwrap_or_default()
    }

    /// After `PICK` has kept some of an answer's rows.
    pub(super) fn picked(&mut self, picked: &Picked, answer_rows: usize) {
        self.exact &= picked.rows.len() == answer_rows;
        self.coverage = picked.coverage;
    }

    pub(crate) fn publish(&self, context: &TaskContext) {
        if let Some(log) = context.session_config().get_extension::<ReportLog>() {
            log.push(self.clone());
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // Picking makes an answer inexact, but not the skyline that it is picked from.
        let is_exact = self.exact || self.method == Method::Exact;
        match (is_exact, self.epsilon.zip(self.delta)) {
            (true, _) => write!(f, "Exact skyline")?,
            _ if self.certified_error == Some(1.0) => {
                write!(f, "Approximate skyline: nothing is certified")?
            }
            (false, Some((epsilon, delta))) => write!(
                f,
                "Approximate skyline: with {} confidence it covers all but at most {} of the rows",
                Percent(1.0 - delta, 8),
                match self.certified_error.filter(|&error| error > epsilon) {
                    Some(error) => Percent::rounded_up(error),
                    None => Percent(epsilon, 8),
                }
            )?,
            (false, None) => write!(f, "Skyline of {} sampled rows", Thousands(self.sample_rows))?,
        }
        if let Some(error) = self.estimated_error.filter(|_| !is_exact) {
            write!(f, " (about {} uncovered)", Percent(error, 2))?;
        }
        match self.coverage {
            Some(_) if self.exact => write!(f, ". All of it was picked")?,
            Some(share) => write!(f, ". The picked rows cover about {}", Percent(share, 3))?,
            None => {}
        }
        write!(f, ". Read {}", Thousands(self.rows_read))?;
        match self.rows_total.filter(|&total| total > self.rows_read) {
            Some(total) => {
                let share = Percent(self.rows_read as f64 / total as f64, 2);
                write!(f, " of {} rows ({share}).", Thousands(total))?;
            }
            None if self.rows_read == 1 => write!(f, " row.")?,
            None => write!(f, " rows.")?,
        }
        self.note.iter().try_for_each(|note| write!(f, " {note}"))
    }
}

/// The warning of a run that has certified less than was asked.
pub(super) fn out_of_time(certified_error: f64, epsilon: f64) -> String {
    let proved = match certified_error < 1.0 {
        true => format!("an error of {} was", Percent::rounded_up(certified_error)),
        false => "nothing was".into(),
    };
    format!(
        "The time ran out when {proved} certified, where {} was asked. Allow more time with WITHIN.",
        Percent(epsilon, 8)
    )
}

/// A share, with at most this many significant digits.
struct Percent(f64, usize);

impl Percent {
    /// With two digits, for a bound that must stay true.
    fn rounded_up(share: f64) -> Self {
        let unit = 10f64.powf(share.log10().floor() - 1.0);
        Self((share / unit).ceil() * unit, 2)
    }
}

impl fmt::Display for Percent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rounded = format!("{:.*e}", self.1 - 1, 100.0 * self.0);
        write!(f, "{}%", rounded.parse::<f64>().map_err(|_| fmt::Error)?)
    }
}

struct Thousands(u64);

impl fmt::Display for Thousands {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            0..1000 => write!(f, "{}", self.0),
            n => write!(f, "{},{:03}", Self(n / 1000), n % 1000),
        }
    }
}

/// A session's reports, as an extension of its configuration.
#[derive(Default)]
pub(crate) struct ReportLog {
    untaken: Mutex<VecDeque<Report>>,
    /// For `skyline_report()`.
    pub last: Arc<Mutex<Option<Report>>>,
}

impl ReportLog {
    /// An empty log that shares its last report with others.
    #[cfg(feature = "flight")]
    pub fn ending_in(last: Arc<Mutex<Option<Report>>>) -> Self {
        let untaken = Mutex::default();
        Self { untaken, last }
    }

    fn push(&self, report: Report) {
        *self.last.lock() = Some(report.clone());
        let mut untaken = self.untaken.lock();
        if untaken.len() == MOST_KEPT {
            untaken.pop_front();
        }
        untaken.push_back(report);
    }

    pub fn take(&self) -> Vec<Report> {
        self.untaken.lock().drain(..).collect()
    }
}

/// An operator's line in `EXPLAIN`, with its report once it has run.
pub(super) fn explain(
    name: &str,
    mut parts: Vec<String>,
    report: &Mutex<Option<Report>>,
    format: DisplayFormatType,
    f: &mut fmt::Formatter<'_>,
) -> fmt::Result {
    parts.extend(
        report
            .lock()
            .iter()
            .map(|report| format!("report={}", report.to_json())),
    );
    match format {
        // The tree shows a line as a key and its value only if it has one equals sign.
        DisplayFormatType::TreeRender => write!(f, "{}", parts.join(", ").replace('=', " ")),
        _ => write!(f, "{name}: {}", parts.join(", ")),
    }
}
