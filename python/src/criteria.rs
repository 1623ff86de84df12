//! The class `_native.Criteria`: the columns that a call compares, and their skyline and layers,
//! which are computed without SQL.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::{DataType, ToByteSlice};
use datafusion::common::Result;
use datafusion_skyline::binding::{Ranking, Rows, Stop};
use pyo3::prelude::*;
use pyo3::types::PyBytes;

use crate::calls::{self, SkylineError, failure};
use crate::column::Column;
use crate::table::Table;

/// The most rows that are compared on the calling thread. For so few rows, starting a thread would
/// take much of the call's time.
const SHORT_ROWS: usize = 8192;

/// The values of the criteria, as columns of equal length.
struct Columns(Vec<Column>);

impl Rows for Columns {
    fn count(&self) -> usize {
        self.0.first().map_or(0, |column| column.len)
    }

    fn read(&self, rows: Range<usize>) -> Result<Vec<ArrayRef>> {
        let columns = self.0.iter();
        columns.map(|column| column.read(rows.clone())).collect()
    }
}

/// Validated criteria, together with the columns that hold their values.
#[pyclass(frozen, module = "datafusion_skyline._native")]
pub struct Criteria {
    ranking: Ranking,
    columns: Arc<Columns>,
    ranks_text: bool,
}

#[pymethods]
impl Criteria {
    /// Takes the name, the direction (`MIN`, `MAX` or `DIFF`) and the values of each criterion.
    #[new]
    fn new(criteria: Vec<(String, String, Bound<'_, PyAny>)>) -> PyResult<Self> {
        let columns = criteria.iter().map(|criterion| Column::new(&criterion.2));
        let columns = Columns(columns.collect::<PyResult<_>>()?);
        if columns.0.iter().any(|column| column.len != columns.count()) {
            return Err(SkylineError::new_err("the columns differ in length"));
        }

        let typed = (criteria.iter().zip(&columns.0))
            .map(|((name, direction, _), column)| (&**name, &**direction, &column.data_type));
        let is_text = |data_type: &DataType| match data_type {
            DataType::Dictionary(_, values) => values.is_string(),
            other => other.is_string(),
        };
        let ranks_text =
            (typed.clone()).any(|(_, direction, kind)| direction != "DIFF" && is_text(kind));
        Ok(Self {
            ranks_text,
            ranking: Ranking::new(typed).map_err(failure)?,
            columns: Arc::new(columns),
        })
    }

    /// Returns the row numbers of the skyline in ascending order, as the bytes of 64-bit integers.
    /// Also returns how many of the rows have a missing value, and in which criteria.
    fn skyline<'py>(
        &self,
        py: Python<'py>,
        distinct: bool,
    ) -> PyResult<(Bound<'py, PyBytes>, usize, Vec<usize>)> {
        let rows = self.call(py, move |ranking, columns, stop| {
            let mut rows = ranking.skyline(columns, distinct, stop)?;
            rows.numbers.sort_unstable();
            Ok(rows)
        })?;
        let numbers = PyBytes::new(py, rows.numbers.to_byte_slice());
        Ok((numbers, rows.incomplete, rows.incomplete_criteria))
    }

    /// Returns the layer of each row, from 1, as the bytes of 32-bit integers.
    fn layers<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyBytes>> {
        let layers = self.call(py, |ranking, columns, stop| ranking.layers(columns, stop))?;
        Ok(PyBytes::new(py, layers.to_byte_slice()))
    }

    /// Returns up to `most` of the first rows as a table for SQL. Column `c0` has the row numbers,
    /// and the criteria follow from `c1` on.
    fn numbered(&self, py: Python<'_>, most: usize) -> PyResult<Table> {
        let rows = 0..self.columns.count().min(most);
        let batch = calls::short(py, |_| self.columns.numbered(rows))?;
        Ok(Table {
            schema: batch.schema(),
            batches: vec![batch],
        })
    }

    /// Returns whether a `MIN` or `MAX` criterion has text for its values.
    fn ranks_text(&self) -> bool {
        self.ranks_text
    }
}

impl Criteria {
    /// Runs `work` without the GIL, and on a thread of its own if there are many rows.
    fn call<T: Send + 'static>(
        &self,
        py: Python<'_>,
        work: impl FnOnce(&Ranking, &Columns, &Stop) -> Result<T> + Send + 'static,
    ) -> PyResult<T> {
        let (ranking, columns) = (self.ranking.clone(), self.columns.clone());
        let work = move |stop: &Stop| work(&ranking, &columns, stop);
        match self.columns.count() {
            ..=SHORT_ROWS => calls::short(py, work),
            _ => calls::long(py, work),
        }
    }
}
