//! The function `_native.sql` and the class `_native.Session`, which convert their arguments for
//! `binding::Query` and run that.

use std::sync::Arc;

use datafusion::common::{ParamValues, Result, ScalarValue};
use datafusion_skyline::binding::{self, Answer, Query, SessionOptions};
use pyo3::prelude::*;

use crate::calls::{self, failure};
use crate::source::GivenTable;
use crate::table::Table;

type Pairs = Vec<(String, String)>;
/// The rows, the reports and the warnings. Each report is a pair of its JSON and a sentence.
type Returned = (Table, Pairs, Vec<String>);

/// Runs the statements in `text`, in a session of their own.
///
/// `parameters` has one row, with a column for each placeholder, named without its `$`.
#[pyfunction]
pub fn sql(
    py: Python<'_>,
    text: String,
    tables: Vec<(String, GivenTable)>,
    parameters: Option<Py<Table>>,
    settings: Pairs,
    flags: Vec<String>,
    store_options: Pairs,
) -> PyResult<Returned> {
    let query = query(text, tables, parameters).map_err(failure)?;
    let options = SessionOptions {
        settings,
        flags,
        store_options,
    };
    calls::long(py, move |stop| {
        binding::Session::run_once(&options, &query, stop)
    })
    .map(returned)
}

/// A session that lasts until the last reference to it, and the last of its calls, are gone.
#[pyclass(frozen, module = "datafusion_skyline._native")]
pub struct Session(Arc<binding::Session>);

#[pymethods]
impl Session {
    #[new]
    fn new(
        py: Python<'_>,
        settings: Pairs,
        flags: Vec<String>,
        store_options: Pairs,
    ) -> PyResult<Self> {
        let options = SessionOptions {
            settings,
            flags,
            store_options,
        };
        let session = calls::long(py, move |stop| binding::Session::open(&options, stop))?;
        Ok(Self(Arc::new(session)))
    }

    /// Does what [`sql`] does, in this session. The `tables` stay registered.
    fn sql(
        &self,
        py: Python<'_>,
        text: String,
        tables: Vec<(String, GivenTable)>,
        parameters: Option<Py<Table>>,
    ) -> PyResult<Returned> {
        let (session, query) = (
            self.0.clone(),
            query(text, tables, parameters).map_err(failure)?,
        );
        calls::long(py, move |stop| session.run(&query, stop)).map(returned)
    }
}

fn query(
    text: String,
    tables: Vec<(String, GivenTable)>,
    parameters: Option<Py<Table>>,
) -> Result<Query> {
    let tables = (tables.into_iter()).map(|(name, table)| Ok((name, table.into_source()?)));
    Ok(Query {
        text,
        tables: tables.collect::<Result<_>>()?,
        parameters: parameters.map(|table| values(table.get())).transpose()?,
    })
}

fn returned(answer: Answer) -> Returned {
    let (schema, batches) = answer.rows;
    (Table { schema, batches }, answer.reports, answer.warnings)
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
