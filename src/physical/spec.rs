//! Everything that the planner decided about one skyline, which its execution plans share.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use serde::{Deserialize, Serialize};

use super::messages::Message;
use super::report::{self, Report};
use super::sampled_input;
use super::sql_text::SqlText;
use super::versions::TableVersion;
use skyline_core::dominance::{Direction, Order};
use skyline_core::sampling::{Algorithm, Method, Outcome};

/// The description of one skyline, with all parameters evaluated. It is serialized for a cluster.
///
/// The operator's input has the columns of the logical node's input, followed by a column for each
/// criterion that is not among them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct SkylineSpec {
    /// The criteria, as columns of the operator's input, together with `DISTINCT` and the layers.
    pub order: Order,
    /// The criteria as the user wrote them.
    pub names: Vec<String>,
    /// The criteria as SQL, for a warning that suggests a filter.
    pub sql: Vec<SqlText>,
    /// The algorithm that the query asked for. If there is a `note`, the exact skyline is computed
    /// in its place.
    pub algorithm: Algorithm,
    /// The time budget of `WITHIN`.
    pub seconds: Option<f64>,
    /// The number of rows that `PICK` keeps in each `DIFF` group.
    pub pick: Option<usize>,
    /// The value of the setting `skyline.seed`.
    pub seed: Option<u64>,
    /// The number of the input's leading columns that the answer has.
    pub outputs: usize,
    /// Whether each of the answer's columns may be NULL. The final stage of `PICK` cannot tell from
    /// its input, since all columns are nullable between the stages.
    #[serde(default)]
    pub nullable: Vec<bool>,
    /// The name of an added last column that holds each row's layer, if the query has one.
    pub rank: Option<String>,
    /// The reason why the input is not sampled, although the query asked for a sample.
    pub note: Option<String>,
    /// What the input's tables say of themselves, for the report's note.
    pub table_notes: Vec<String>,
    /// The versions of the input's tables, for the report.
    pub versions: Vec<TableVersion>,
    /// The warnings about the input's tables and criteria that were known at planning.
    pub table_warnings: Vec<String>,
    /// The number of steps in the input that may sample it, such as other `APPROX` skylines.
    pub sampling_steps: usize,
    /// Whether the stages run on a cluster, in other processes than the one that wants the report.
    pub distributed: bool,
    /// A random number by which a cluster's client tells which stages belong to one skyline.
    pub id: u32,
}

impl SkylineSpec {
    /// Returns the schema of the answer, given the schema of the operator's input.
    pub(super) fn output_schema(&self, input: &Schema) -> SchemaRef {
        let rank = self
            .rank
            .iter()
            .map(|name| Arc::new(Field::new(name, DataType::Int64, false)));
        let mut fields: Vec<_> = input.fields()[..self.outputs].to_vec();
        if self.pick.is_some() {
            for (field, &nullable) in fields.iter_mut().zip(&self.nullable) {
                Arc::make_mut(field).set_nullable(nullable);
            }
        }
        fields.extend(rank);
        Arc::new(Schema::new_with_metadata(fields, input.metadata().clone()))
    }

    /// Returns whether the answer may leave out rows of the exact skyline.
    pub(super) fn samples(&self) -> bool {
        !matches!(self.algorithm, Algorithm::Exact) || self.pick.is_some()
    }

    /// Returns the sentence that tells what a query got in the place of a sample.
    pub(super) fn without_sample(&self) -> &'static str {
        match self.sampling_steps {
            0 => "The answer is exact.",
            _ => "All of the input is used.",
        }
    }

    /// Returns the seed for one run: the setting if there is one, and otherwise a fresh seed.
    ///
    /// A fresh seed has 53 bits, so that it survives any JSON reader. An exact query outside a
    /// cluster gets 0 instead: it has no guarantee that rests on chance, and should pick the same
    /// rows each time.
    pub(super) fn draw_seed(&self) -> u64 {
        self.seed.unwrap_or_else(|| match self.algorithm {
            Algorithm::Exact if !self.distributed => 0,
            _ => rand::random::<u64>() >> 11,
        })
    }

    /// Sends a report to whoever ran the query. On a cluster, it travels in the `metrics`.
    pub(super) fn publish(
        &self,
        report: &Report,
        metrics: &ExecutionPlanMetricsSet,
        context: &TaskContext,
    ) {
        if self.distributed {
            Message::Report(self.id, report.clone()).send(metrics);
        } else {
            report.publish(context);
        }
    }

    /// Returns the criteria as text, such as `price MIN, rating MAX`.
    fn criteria(&self) -> String {
        Direction::list(self.names.iter().zip(self.order.directions()))
    }

    /// Returns the report's note: the `remarks` about one run, followed by the planner's notes.
    fn note(&self, remarks: Vec<String>) -> Option<String> {
        let mut sentences = remarks;
        sentences.extend(self.note.iter().chain(&self.table_notes).cloned());
        (!sentences.is_empty()).then(|| sentences.join(" "))
    }

    /// Returns the report's warning. It joins the planner's warnings, one for a criterion that
    /// holds numbers as text, and one for a run that certified less than was asked.
    fn warning(&self, certified_error: f64, text_criterion: Option<usize>) -> Option<String> {
        let text = text_criterion.map(|criterion| {
            format!(
                "{} looks like numbers or dates but is text, and is ranked as text: '9' comes \
                 after '10'. Convert it, as with TRY_CAST(trim(...) AS DOUBLE), or declare the \
                 column's type.",
                self.names[criterion]
            )
        });
        let missed = self
            .algorithm
            .guarantee()
            .filter(|g| certified_error > g.epsilon);
        let late = missed.map(|guarantee| report::out_of_time(certified_error, guarantee.epsilon));
        let own = text.into_iter().chain(late);
        let sentences: Vec<_> = self.table_warnings.iter().cloned().chain(own).collect();
        (!sentences.is_empty()).then(|| sentences.join(" "))
    }

    /// Returns the report of a run of `exec`, in which the caller has yet to fill in the seed and
    /// what was read. `text_criterion` is the index of a criterion that holds numbers as text, if
    /// any does, and `remarks` are the run's own sentences for the note.
    pub(super) fn report(
        &self,
        exec: &dyn ExecutionPlan,
        outcome: Outcome,
        text_criterion: Option<usize>,
        mut remarks: Vec<String>,
    ) -> Report {
        if self.order.has_tolerance() && (!outcome.exact || self.pick.is_some()) {
            remarks.push(
                "With TOLERANCE, errors and coverage are meant in boxes: a row is covered if the \
                 box of an answer row beats or equals its own."
                    .into(),
            );
        }
        let guarantee = self.algorithm.guarantee();
        let mut report = Report {
            method: outcome.method,
            exact: outcome.exact,
            epsilon: guarantee.map(|g| g.epsilon),
            delta: guarantee.map(|g| g.delta),
            seed: None,
            estimated_error: (outcome.method != Method::Exact).then_some(outcome.estimated_error),
            rounds: outcome.rounds,
            sample_rows: outcome.sample_rows,
            rows_total: None,
            rows_read: 0,
            bytes_read: None,
            note: self.note(remarks),
            warning: self.warning(outcome.certified_error, text_criterion),
            certified_error: guarantee.map(|_| outcome.certified_error),
            coverage: None,
            per_group: matches!(self.algorithm, Algorithm::PerGroup(_)),
            versions: self.versions.clone(),
            criteria: self.criteria(),
            seconds: 0.0,
        };
        if self.sampling_steps > 0 && sampled_input::exact_runs(exec) < self.sampling_steps {
            report.rests_on_a_sample();
        }
        report
    }
}

impl fmt::Display for SkylineSpec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.algorithm {
            _ if self.note.is_some() => write!(f, "method=exact")?,
            Algorithm::Exact => write!(f, "method=exact")?,
            Algorithm::Blocks(_) => write!(f, "method=blocks")?,
            Algorithm::PerGroup(_) => write!(f, "method=blocks, per_group")?,
            Algorithm::Rows(_) => write!(f, "method=rows")?,
            Algorithm::Shuffled(_) => write!(f, "method=shuffled")?,
            Algorithm::Baseline { rows } => write!(f, "method=baseline, rows={rows}")?,
        }
        if let Some(guarantee) = self.algorithm.guarantee() {
            write!(
                f,
                ", epsilon={}, delta={}",
                guarantee.epsilon, guarantee.delta
            )?;
        }
        if let Some(seconds) = self.seconds {
            write!(f, ", seconds={seconds}")?;
        }
        write!(f, ", of=[{}]", self.criteria())?;
        if let Some(rows) = self.pick {
            write!(f, ", pick={rows}")?;
        }
        if self.order.distinct {
            write!(f, ", distinct")?;
        }
        if self.rank.is_some() {
            write!(f, ", layers={}", self.order.layers)?;
        }
        Ok(())
    }
}
