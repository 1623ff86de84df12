//! Finds the rows of an answer that their author probably did not want, and words the warnings.
//!
//! There are two kinds: rows with NULL or NaN for a criterion, and rows in which a NaN has passed a
//! comparison. Only the answer is examined, so dirty rows that lose cost nothing and give no warning.

use std::collections::BTreeMap;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Float64Type, Schema};
use datafusion::common::Result;
use serde::{Deserialize, Serialize};

use super::nan_traces::traced_values;
use super::report::{Report, Thousands};
use super::sql_text::{FilterClause, SqlText};
use skyline_core::dominance::{Direction, Order};
use skyline_scan::value_type;

/// What is amiss in some rows of an answer. The findings of its parts add up to those of the whole.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Findings {
    /// The rows with NULL or NaN for a criterion.
    missing: Tally<MissingCriterion>,
    /// The rows in which a NaN has passed a comparison, with the SQL of the compared values.
    compared: Tally<Vec<String>>,
}

/// A number of rows, and a description of each column that is amiss in any of them, by its index.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct Tally<T> {
    rows: u64,
    columns: BTreeMap<usize, T>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct MissingCriterion {
    sql: SqlText,
    is_float: bool,
}

impl<T> Default for Tally<T> {
    fn default() -> Self {
        let columns = BTreeMap::new();
        Self { rows: 0, columns }
    }
}

impl<T: Clone> Tally<T> {
    /// Counts the rows that are set in any of the `masks`, each of which comes with its column.
    fn count(&mut self, masks: Vec<(usize, T, BooleanBuffer)>) {
        let mut any: Option<BooleanBuffer> = None;
        for (index, column, mask) in masks.into_iter().filter(|m| m.2.count_set_bits() > 0) {
            self.columns.insert(index, column);
            any = Some(any.map_or(mask.clone(), |any| &any | &mask));
        }
        self.rows += any.map_or(0, |any| any.count_set_bits() as u64);
    }

    fn add(&mut self, other: &Self) {
        self.rows += other.rows;
        self.columns.extend(other.columns.clone());
    }

    /// Returns the subject of a sentence with its verb, such as `2 rows of the answer have`.
    fn subject(&self) -> String {
        match self.rows {
            1 => "1 row of the answer has".into(),
            rows => format!("{} rows of the answer have", Thousands(rows)),
        }
    }
}

impl Findings {
    /// Counts the `rows` that have NULL or NaN for a criterion. `sql` has the text of each criterion
    /// of `order`. A `DIFF` criterion does not count, since it only names a group.
    pub fn examine_criteria(
        &mut self,
        order: &Order,
        sql: &[SqlText],
        rows: &RecordBatch,
    ) -> Result<()> {
        let mut masks = Vec::new();
        for (index, (criterion, sql)) in order.criteria.iter().zip(sql).enumerate() {
            if criterion.direction == Direction::Diff {
                continue;
            }
            let values = rows.column(criterion.column);
            let is_float = value_type(values.data_type()).is_floating();
            if let Some(mask) = missing_values(values)? {
                let sql = sql.clone();
                masks.push((index, MissingCriterion { sql, is_float }, mask));
            }
        }
        self.missing.count(masks);
        Ok(())
    }

    /// Counts the rows that have a NaN in a [trace](super::nan_traces). `schema` names the first
    /// of the `columns`, among which are all traces.
    pub fn examine_traces(&mut self, schema: &Schema, columns: &[ArrayRef]) -> Result<()> {
        let mut masks = Vec::new();
        for (index, (field, trace)) in schema.fields().iter().zip(columns).enumerate() {
            if let Some(values) = traced_values(field.name()) {
                masks.push((index, values, nans(trace)?));
            }
        }
        self.compared.count(masks);
        Ok(())
    }

    /// Adds the findings of another part of the same answer.
    pub fn add(&mut self, other: &Self) {
        self.missing.add(&other.missing);
        self.compared.add(&other.compared);
    }

    pub fn is_empty(&self) -> bool {
        self.missing.rows == 0 && self.compared.rows == 0
    }

    /// Appends a warning for each kind of finding to the report's.
    pub fn warn(&self, report: &mut Report) {
        let sentences = [report.warning.take(), self.of_compared(), self.of_missing()];
        report.warning = sentences.into_iter().flatten().reduce(|a, b| a + " " + &b);
    }

    fn of_compared(&self) -> Option<String> {
        let values = distinct(self.compared.columns.values().flatten().cloned());
        let tests = Vec::from_iter(values.iter().map(|value| format!("NOT isnan({value})")));
        (self.compared.rows > 0).then(|| {
            format!(
                "{} passed a comparison only because {} is NaN, which DataFusion orders above all \
                 numbers, or below them if its sign bit is set. To drop such rows, also require {}.",
                self.compared.subject(),
                values.join(" or "),
                tests.join(" AND ")
            )
        })
    }

    fn of_missing(&self) -> Option<String> {
        let criteria = || self.missing.columns.values();
        let filter = |(clause, keyword)| {
            let own = criteria().filter(|criterion| criterion.sql.clause == Some(clause));
            let tests = distinct(own.map(MissingCriterion::test));
            (!tests.is_empty()).then(|| format!("{keyword} {}", tests.join(" AND ")))
        };
        let clauses = [
            (FilterClause::Where, "WHERE"),
            (FilterClause::Having, "HAVING"),
        ];
        let filters = Vec::from_iter(clauses.into_iter().filter_map(filter));
        let remedy = match criteria().all(|criterion| criterion.sql.clause.is_some()) {
            true => format!("add {}", filters.join(" and ")),
            false => "compute the criteria in a subquery, and filter it with WHERE".into(),
        };
        (self.missing.rows > 0).then(|| {
            format!(
                "{} NULL or NaN for {}. That counts as the worst value, so the other criteria can \
                 still keep a row. To drop such rows, {remedy}.",
                self.missing.subject(),
                distinct(criteria().map(|criterion| criterion.sql.text.clone())).join(" or ")
            )
        })
    }
}

impl MissingCriterion {
    /// Returns the condition in SQL that the criterion has a value.
    fn test(&self) -> String {
        let not_null = format!("{} IS NOT NULL", self.sql.operand());
        match self.is_float {
            true => format!("{not_null} AND NOT isnan({})", self.sql.text),
            false => not_null,
        }
    }
}

/// Returns a bit for each value, which is set if it is NULL or NaN. `None` means that none is.
pub(crate) fn missing_values(values: &ArrayRef) -> Result<Option<BooleanBuffer>> {
    let nulls = values.logical_nulls().map(|valid| !valid.inner());
    let is_float = value_type(values.data_type()).is_floating();
    let nans = is_float.then(|| nans(values)).transpose()?;
    Ok(nulls.into_iter().chain(nans).reduce(|a, b| &a | &b))
}

/// Returns a bit for each of some floats, which is set if it is NaN.
fn nans(values: &ArrayRef) -> Result<BooleanBuffer> {
    let floats = cast(values, &DataType::Float64)?;
    let numbers = floats.as_primitive::<Float64Type>().values();
    let nans = BooleanBuffer::collect_bool(numbers.len(), |row| numbers[row].is_nan());
    Ok(match floats.nulls() {
        Some(valid) => &nans & valid.inner(),
        None => nans,
    })
}

/// Returns the first of each set of equal `texts`, in order.
fn distinct(texts: impl Iterator<Item = String>) -> Vec<String> {
    texts.fold(Vec::new(), |mut kept, text| {
        kept.extend((!kept.contains(&text)).then_some(text));
        kept
    })
}
