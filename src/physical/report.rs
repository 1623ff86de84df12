//! The [`Report`] of a skyline's run, its wording, and the session's log of reports.

use std::collections::VecDeque;
use std::fmt;
use std::sync::Arc;

use datafusion::execution::TaskContext;
use datafusion::physical_plan::DisplayFormatType;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::rows_report::RowsReport;
use super::versions::TableVersion;
use skyline_core::sampling::{Method, Picked};

/// The most reports that a session keeps for the taking. Beyond that, the oldest is dropped.
const MOST_KEPT_REPORTS: usize = 10_000;

/// The sentence that starts the note of a skyline whose input is itself a sample.
const SAMPLED_INPUT: &str = "The input comes from APPROX, PICK or TABLESAMPLE, and the rows which \
                             that left out were not compared.";

/// What one run of a skyline operator did: how it found its answer, how good the answer is known to
/// be, and how much it read.
///
/// Get the reports of a session from
/// [`take_skyline_reports`](crate::SkylineContextExt::take_skyline_reports) once the query's rows
/// have been consumed. In SQL, `skyline_report()` returns the latest report, and `EXPLAIN ANALYZE`
/// shows it.
///
/// The *error* of an answer is the share of the input's rows that the answer does not cover. A row
/// is covered if a row of the answer is at least as good on every criterion.
///
/// `Serialize` gives the JSON that the program's `--report` writes. `Display` gives a summary with
/// the [`note`](Self::note), but without the [`warning`](Self::warning):
///
/// ```text
/// Exact skyline. Read 400,000 of 10,000,000 rows (4%).
/// ```
///
/// Two reports are equal if they agree on everything but their [`seconds`](Self::seconds), so a run
/// that is repeated with its seed gives an equal report.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Report {
    /// How the answer was found. This may be [`Method::Exact`] even for an `APPROX` query, if its
    /// input cannot be sampled or a sample would have taken much of the table.
    pub method: Method,
    /// True only if the answer is known to be the exact skyline. It is false if `PICK` left rows
    /// out, or if the input comes from `TABLESAMPLE` or from a skyline that is not exact.
    pub exact: bool,
    /// The error ε that `APPROX SKYLINE ε δ` asked for, or `None` for any other query.
    pub epsilon: Option<f64>,
    /// The probability of failure δ that `APPROX SKYLINE ε δ` asked for, or `None` for any other
    /// query.
    pub delta: Option<f64>,
    /// The seed of the run. Setting `skyline.seed` to it repeats the run, except under `WITHIN`.
    /// `None` if the run used no randomness, or if it sampled a streaming input while no seed was
    /// set.
    pub seed: Option<u64>,
    /// An estimate of the error, which is not guaranteed: the last one that the sampling algorithm
    /// (DOUBLE) made, or the baseline's prediction for `SAMPLE`. `None` for [`Method::Exact`],
    /// and if the input is itself a sample.
    pub estimated_error: Option<f64>,
    /// The number of verifications: the times that the answer so far was tested on a fresh sample.
    pub rounds: u64,
    /// The number of rows that were merged into the answer, which the paper calls m.
    pub sample_rows: u64,
    /// The number of the input's rows before `WHERE`, if it is known.
    pub rows_total: Option<u64>,
    /// The number of rows whose criteria were decoded.
    pub rows_read: u64,
    /// The number of bytes that were requested from storage, not counting Parquet footers. `None`
    /// if it is not known, or if the table is in memory.
    pub bytes_read: Option<u64>,
    /// Sentences for the user on why the run did not sample, what the guarantee rests on, or what
    /// would make the query faster.
    pub note: Option<String>,
    /// Sentences for the user on signs that the query does not mean what its author thinks, or that
    /// its time ran out.
    pub warning: Option<String>,
    /// The bound that the run proved: the error exceeds it with probability at most `delta`.
    ///
    /// The bound is at most `epsilon`, unless the time of `WITHIN` ran out. It is 0 for an exact
    /// answer, 1 if nothing was proved, and `None` for a query without ε and δ. It speaks of the
    /// answer before `PICK`. Nothing is proved if the input is itself a sample.
    pub certified_error: Option<f64>,
    /// The estimated share of the input that the rows of `PICK` cover, from 0 to 1. `None` without
    /// `PICK`, or if too few rows were read to estimate it.
    pub coverage: Option<f64>,
    /// Whether the query has `PER GROUP`. The errors are then those of the worst `DIFF` group.
    #[serde(default)]
    pub per_group: bool,
    /// The version of each Delta or Iceberg table that was read. With `VERSION AS OF` and the
    /// [`seed`](Self::seed), the answer can be had again after the tables have changed.
    #[serde(default)]
    pub versions: Vec<TableVersion>,
    /// The criteria as `EXPLAIN` lists them, such as `price MIN, rating MAX, city DIFF`.
    #[serde(default)]
    pub criteria: String,
    /// The seconds that the run took, with the computing of its input but without the planning of
    /// its statement. On a cluster, this is the time that the client waited for the whole job.
    #[serde(default)]
    pub seconds: f64,
}

impl Report {
    /// Returns whether rows of the answer may be dominated by rows that the run did not compare.
    pub(super) fn is_approximate(&self) -> bool {
        // Picking makes an answer inexact, but not the skyline that it is picked from.
        !(self.exact || self.method == Method::Exact) || self.is_of_a_sample()
    }

    fn is_of_a_sample(&self) -> bool {
        (self.note.iter()).any(|note| note.starts_with(SAMPLED_INPUT))
    }

    pub(crate) fn to_json(&self) -> String {
        // Serializing cannot fail here: only a map with keys that are not strings could.
        serde_json::to_string(self).unwrap_or_default()
    }

    /// Records that `PICK` has kept some of the `answer_rows` rows of the skyline.
    pub(super) fn picked(&mut self, picked: &Picked, answer_rows: usize) {
        self.exact &= picked.rows.len() == answer_rows;
        self.coverage = picked.coverage;
    }

    /// Withdraws every claim about the error, since the run has seen only a sample of the data.
    pub(super) fn rests_on_a_sample(&mut self) {
        (self.exact, self.estimated_error) = (false, None);
        self.certified_error = self.certified_error.and(Some(1.0));
        self.note = Some(match &self.note {
            Some(rest) => format!("{SAMPLED_INPUT} {rest}"),
            None => SAMPLED_INPUT.into(),
        });
    }

    /// Puts the report in the place of an `earlier` one in the session's [`ReportLog`], unless that
    /// one has been taken.
    pub(super) fn replace(&self, earlier: &Self, context: &TaskContext) {
        RowsReport::offer(self, context);
        if let Some(log) = context.session_config().get_extension::<ReportLog>() {
            let (mut last, mut untaken) = (log.last.lock(), log.untaken.lock());
            let untaken = untaken.iter_mut().rev().find(|report| *report == earlier);
            let last = last.as_mut().filter(|report| *report == earlier);
            (untaken.into_iter().chain(last)).for_each(|report| report.clone_from(self));
        }
    }

    /// Adds the report to the session's [`ReportLog`], if the session has one.
    pub(crate) fn publish(&self, context: &TaskContext) {
        RowsReport::offer(self, context);
        if let Some(log) = context.session_config().get_extension::<ReportLog>() {
            log.push(self.clone());
        }
    }
}

impl PartialEq for Report {
    fn eq(&self, other: &Self) -> bool {
        let mut other = other.clone();
        other.seconds = self.seconds;
        self.to_json() == other.to_json()
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // Such a report only carries the warning of a measure, and is of no skyline.
        if self.criteria.is_empty() && self.warning.is_some() {
            return write!(f, "Rows measured: {}.", Thousands(self.rows_read));
        }
        let is_exact = !self.is_approximate();
        match (is_exact, self.epsilon.zip(self.delta)) {
            _ if self.is_of_a_sample() => write!(f, "Skyline of a sample: nothing is certified")?,
            (true, _) if self.criteria.contains(" TOLERANCE ") => write!(
                f,
                "Rows of the exact skyline, within TOLERANCE of all others"
            )?,
            (true, _) => write!(f, "Exact skyline")?,
            _ if self.certified_error == Some(1.0) => {
                write!(f, "Approximate skyline: nothing is certified")?
            }
            (false, Some((epsilon, delta))) => write!(
                f,
                "Approximate skyline: with {} confidence it covers all but at most {} of the rows{}",
                Percent(1.0 - delta, 8),
                match self.certified_error.filter(|&error| error > epsilon) {
                    Some(error) => Percent::rounded_up(error),
                    None => Percent(epsilon, 8),
                },
                if self.per_group { " of each group" } else { "" }
            )?,
            (false, None) => write!(f, "Skyline of {} sampled rows", Thousands(self.sample_rows))?,
        }
        if let Some(error) = self.estimated_error.filter(|_| !is_exact) {
            write!(f, " (about {} uncovered)", Percent(error, 2))?;
        }
        if !is_exact {
            write!(f, ". Its rows need not be on the exact front")?;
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

/// Returns the warning for a run whose time ran out before it had certified the error asked for.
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

/// Displays a share, the first field, as a percentage. The second field is the greatest number of
/// significant digits.
struct Percent(f64, usize);

impl Percent {
    /// Rounds a share up to two significant digits, so that an upper bound stays true.
    fn rounded_up(share: f64) -> Self {
        let unit = 10f64.powf(share.log10().floor() - 1.0);
        Self((share / unit).ceil() * unit, 2)
    }
}

impl fmt::Display for Percent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // Scientific notation rounds to significant digits, and parsing it drops trailing zeros.
        let rounded = format!("{:.*e}", self.1 - 1, 100.0 * self.0);
        write!(f, "{}%", rounded.parse::<f64>().map_err(|_| fmt::Error)?)
    }
}

/// Displays a number with commas between its thousands.
pub(super) struct Thousands(pub u64);

impl fmt::Display for Thousands {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            0..1000 => write!(f, "{}", self.0),
            n => write!(f, "{},{:03}", Self(n / 1000), n % 1000),
        }
    }
}

/// A session's reports, which are kept as an extension of its configuration.
#[derive(Default)]
pub(crate) struct ReportLog {
    /// The reports that nobody has taken yet, oldest first.
    untaken: Mutex<VecDeque<Report>>,
    /// The latest report, taken or not, which `skyline_report()` returns.
    pub last: Arc<Mutex<Option<Report>>>,
}

impl ReportLog {
    /// Creates an empty log that stores its latest report in `last`, which other logs may share.
    #[cfg(feature = "flight")]
    pub fn ending_in(last: Arc<Mutex<Option<Report>>>) -> Self {
        let untaken = Mutex::default();
        Self { untaken, last }
    }

    fn push(&self, report: Report) {
        *self.last.lock() = Some(report.clone());
        let mut untaken = self.untaken.lock();
        if untaken.len() == MOST_KEPT_REPORTS {
            untaken.pop_front();
        }
        untaken.push_back(report);
    }

    /// Removes and returns the reports that have not been taken, oldest first.
    pub fn take(&self) -> Vec<Report> {
        self.untaken.lock().drain(..).collect()
    }
}

/// Writes an operator's line in `EXPLAIN` from its `parts`, and adds its report once it has run.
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
        // The tree format shows a line as a key and its value only if the line has exactly one
        // equals sign, so the signs are left out.
        DisplayFormatType::TreeRender => write!(f, "{}", parts.join(", ").replace('=', " ")),
        _ => write!(f, "{name}: {}", parts.join(", ")),
    }
}
