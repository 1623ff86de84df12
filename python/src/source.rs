//! Converts the tables that `_sources.py` describes to the library's `Source`.

use std::sync::Arc;

use arrow_array::RecordBatchReader;
use arrow_array::ffi_stream::ArrowArrayStreamReader;
use arrow_pyarrow::FromPyArrow;
use datafusion::arrow::compute::concat_batches;
use datafusion::common::{Result, exec_datafusion_err, exec_err};
use datafusion_skyline::binding::{DeferredTable, ParquetFiles, Source};
use pyo3::prelude::*;

use crate::table::Table;

/// A table as Python gives it. Each `schema` is a table without rows.
#[derive(FromPyObject)]
pub enum GivenTable {
    Rows(Py<Table>),
    Path(String),
    Files {
        schema: Py<Table>,
        paths: Vec<String>,
        partitions: Py<Table>,
    },
    Deferred {
        schema: Py<Table>,
        /// A function from a list of the positions of columns to an Arrow stream of them.
        read: Py<PyAny>,
        is_streamed: bool,
    },
}

impl GivenTable {
    pub fn into_source(self) -> Result<Source> {
        Ok(match self {
            Self::Rows(table) => {
                Source::Rows((table.get().schema.clone(), table.get().batches.clone()))
            }
            Self::Path(path) => Source::Path(path),
            Self::Files {
                schema,
                paths,
                partitions,
            } => Source::Files(ParquetFiles {
                schema: schema.get().schema.clone(),
                paths,
                partitions: concat_batches(&partitions.get().schema, &partitions.get().batches)?,
            }),
            Self::Deferred {
                schema,
                read,
                is_streamed,
            } => Source::Deferred(DeferredTable {
                schema: schema.get().schema.clone(),
                read: Arc::new(move |columns| stream(&read, columns)),
                is_streamed,
            }),
        })
    }
}

/// Calls `read` for `columns`. The GIL is held for that call, but not while its stream is read.
fn stream(read: &Py<PyAny>, columns: &[usize]) -> Result<Box<dyn RecordBatchReader>> {
    let call = |py: Python<'_>| {
        let rows = read.bind(py).call1((columns.to_vec(),));
        let reader = rows.and_then(|rows| ArrowArrayStreamReader::from_pyarrow_bound(&rows));
        reader.map_err(|error| exec_datafusion_err!("{}", error.value(py)))
    };
    match Python::try_attach(call) {
        Some(reader) => Ok(Box::new(reader?)),
        None => exec_err!("Python is shutting down"),
    }
}
