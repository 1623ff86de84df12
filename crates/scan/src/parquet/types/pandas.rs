//! Gives the column of a pandas index that is stored only in the footer.
//!
//! pandas writes no column for an index that counts evenly, even if the user made it from one with
//! `set_index("id")`. Its description of the frame has three numbers instead:
//!
//! ```text
//! "index_columns": [{"kind": "range", "name": "id", "start": 10, "stop": 4, "step": -2}]
//!
//! row of the file    0    1    2
//! id                10    8    6
//! ```
//!
//! A range without a name only numbers the rows, and gives no column. A range that has more or
//! fewer labels than the file has rows is *stale*: the frame was cut or extended after it was
//! described. The labels are then lost, and the column is NULL.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int64Array};
use datafusion::parquet::file::metadata::ParquetMetaData;
use serde::Deserialize;

/// A named range that labels the rows of one file.
#[derive(Clone)]
pub(in crate::parquet) struct RangeIndex {
    pub name: String,
    /// The first label and the step, or `None` if the range is stale.
    labels: Option<(i64, i64)>,
}

impl RangeIndex {
    pub(super) fn is_stale(&self) -> bool {
        self.labels.is_none()
    }

    /// Returns the labels of `rows`, which count from the file's first row.
    pub fn labels(&self, rows: &[usize]) -> ArrayRef {
        // Each label lies between the start and the stop, so wrapping on the way does no harm.
        Arc::new(match self.labels {
            Some((start, step)) => Int64Array::from_iter_values(
                rows.iter()
                    .map(|&row| start.wrapping_add(step.wrapping_mul(row as i64))),
            ),
            None => Int64Array::new_null(rows.len()),
        })
    }
}

/// The part of pandas' description that lists the levels of the index. Each is a range, or the name
/// of a stored column.
#[derive(Deserialize)]
struct Description {
    index_columns: Vec<serde_json::Value>,
}

/// Returns the named ranges in the footer's description of a pandas frame, if it has one.
pub(super) fn range_indexes(footer: &ParquetMetaData) -> Vec<RangeIndex> {
    let text = super::value_of(footer, "pandas");
    let described = text.and_then(|text| serde_json::from_str::<Description>(text).ok());
    let index = |level: serde_json::Value| {
        let name = level["name"]
            .as_str()
            .filter(|_| level["kind"] == "range")?;
        let [start, stop, step] = ["start", "stop", "step"].map(|key| level[key].as_i64());
        let (start, stop, step) = (start?, stop?, step.filter(|&step| step != 0)?);
        let span = (i128::from(stop) - i128::from(start)) * i128::from(step.signum());
        let len = (span.max(0) as u128).div_ceil(step.unsigned_abs().into());
        Some(RangeIndex {
            name: name.to_owned(),
            labels: (len == rows(footer)).then_some((start, step)),
        })
    };
    let levels = described.into_iter().flat_map(|frame| frame.index_columns);
    levels.filter_map(index).collect()
}

/// Returns the number of rows in a file's row groups.
pub(super) fn rows(footer: &ParquetMetaData) -> u128 {
    footer
        .row_groups()
        .iter()
        .map(|group| group.num_rows() as u128)
        .sum()
}
