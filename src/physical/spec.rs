//! Everything the planner decided about one skyline, shared by its execution plans.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricBuilder};
use serde::{Deserialize, Serialize};

use super::report::{self, Report};
use skyline_core::dominance::{Direction, Order};
use skyline_core::sampling::{Algorithm, Method, Outcome};

/// Starts the name of a metric that carries a report.
pub(crate) const REPORT_METRIC: &str = "report ";

/// The plan's input has the node's input columns, followed by any criteria that are not among them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct SkylineSpec {
    pub order: Order,
    /// The criteria as the user wrote them.
    pub names: Vec<String>,
    /// As asked for. With a `note`, the exact skyline is computed in its place.
    pub algorithm: Algorithm,
    /// The time budget.
    pub seconds: Option<f64>,
    /// The rows to pick in each group.
    pub pick: Option<usize>,
    pub seed: Option<u64>,
    /// How many of the input's columns the answer has.
    pub outputs: usize,
    /// Whether each of them may be NULL. Between the stages of `PICK`, all may.
    #[serde(default)]
    pub nullable: Vec<bool>,
    /// The name of a last column that holds each row's layer.
    pub rank: Option<String>,
    /// Why the input is not sampled.
    pub note: Option<String>,
    /// What the input's tables say of themselves.
    pub table_notes: Vec<String>,
    pub table_warnings: Vec<String>,
    /// Whether the stages run in other processes than the one that wants the report.
    pub distributed: bool,
}

impl SkylineSpec {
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

    /// A fresh seed has 53 bits, so that it survives any JSON reader. An exact query has no
    /// guarantee that rests on chance, and should pick the same rows each time.
    pub(super) fn draw_seed(&self) -> u64 {
        self.seed.unwrap_or_else(|| match self.algorithm {
            Algorithm::Exact if !self.distributed => 0,
            _ => rand::random::<u64>() >> 11,
        })
    }

    /// Metrics are all that comes back from a cluster, so there a report travels as the name of one.
    pub(super) fn publish(
        &self,
        report: &Report,
        metrics: &ExecutionPlanMetricsSet,
        context: &TaskContext,
    ) {
        if self.distributed {
            let name = format!("{REPORT_METRIC}{}", report.to_json());
            MetricBuilder::new(metrics).global_counter(name).add(1);
        } else {
            report.publish(context);
        }
    }

    /// The report's note, with some sentences about one run.
    pub(super) fn note(&self, remarks: Option<Vec<&str>>) -> Option<String> {
        let mut sentences = remarks.unwrap_or_default();
        sentences.extend(
            self.note
                .iter()
                .chain(&self.table_notes)
                .map(String::as_str),
        );
        (!sentences.is_empty()).then(|| sentences.join(" "))
    }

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

    /// A report that says nothing yet of what was read.
    pub(super) fn report(&self, outcome: Outcome, text_criterion: Option<usize>) -> Report {
        let guarantee = self.algorithm.guarantee();
        Report {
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
            note: self.note(None),
            warning: self.warning(outcome.certified_error, text_criterion),
            certified_error: guarantee.map(|_| outcome.certified_error),
            coverage: None,
        }
    }
}

impl fmt::Display for SkylineSpec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.algorithm {
            _ if self.note.is_some() => write!(f, "method=exact")?,
            Algorithm::Exact => write!(f, "method=exact")?,
            Algorithm::Blocks(_) => write!(f, "method=blocks")?,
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
        let criteria = Direction::list(self.names.iter().zip(self.order.directions()));
        write!(f, ", of=[{criteria}]")?;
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
