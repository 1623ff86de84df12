//! SQL.

use datafusion::common::{ParamValues, Result, ScalarValue};
use datafusion_skyline::binding::{Answer, Query};
use pyo3::prelude::*;

use crate::calls::{self, failure};
use crate::table::Table;

type Pairs = Vec<(String, String)>;

/// Returns the rows, the reports and the warnings. `parameters` has one row, and a column for
/// each placeholder, named without its `$`.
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
