//! The function `_native.sql`, which converts its arguments for `binding::Query` and runs that.

use datafusion::common::{ParamValues, Result, ScalarValue};
use datafusion_skyline::binding::{Answer, Query};
use pyo3::prelude::*;

use crate::calls::{self, failure};
use crate::table::Table;

type Pairs = Vec<(String, String)>;

/// Runs the statements in `text`, and returns the rows, the reports and the warnings. Each report
/// is a pair of its JSON and a sentence.
///
/// `parameters` has one row, with a column for each placeholder, named without its `$`.
#[pyfunction]
pub fn sql(
    py: Python<'_>,
    text: String,
    tables: Vec<(String, Py<Table>)>,
    parameters: Option<Py<Table>>,
    settings: Pairs,
    flags: Vec<String>,
    store_options: Pairs,
) -> PyResult<(Table, Pairs, Vec<String>)> {
    let shared = |table: &Table| (table.schema.clone(), table.batches.clone());
    let parameters = parameters.map(|table| values(table.get()));
    let query = Query {
        text,
        tables: (tables.iter())
            .map(|(name, table)| (name.clone(), shared(table.get())))
            .collect(),
        parameters: parameters.transpose().map_err(failure)?,
        settings,
        flags,
        store_options,
    };

    let Answer {
        rows: (schema, batches),
        reports,
        warnings,
    } = calls::long(py, move |stop| query.run(stop))?;
    Ok((Table { schema, batches }, reports, warnings))
}

/// Converts a table of one row to parameter values, named after its columns.
fn values(table: &Table) -> Result<ParamValues> {
    let mut values = Vec::new();
    for batch in &table.batches {
        for (field, column) in table.schema.fields().iter().zip(batch.columns()) {
            let value = ScalarValue::try_from_array(column, 0)?;
            values.push((field.name().clone(), value));
        }
    }
    Ok(values.into())
}
