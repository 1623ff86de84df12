//! The class `_native.Table`, which carries rows into and out of the library through Arrow's C
//! stream interface.

use std::collections::HashMap;
use std::sync::Arc;

use arrow_array::ffi_stream::{ArrowArrayStreamReader, FFI_ArrowArrayStream};
use arrow_array::{RecordBatch, RecordBatchIterator, RecordBatchOptions, RecordBatchReader};
use arrow_pyarrow::FromPyArrow;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use crate::calls::{self, failure};

/// Record batches in memory, which can be exported as a stream any number of times.
#[pyclass(frozen, module = "datafusion_skyline._native")]
pub struct Table {
    pub schema: SchemaRef,
    pub batches: Vec<RecordBatch>,
}

#[pymethods]
impl Table {
    /// Reads the Arrow stream of `source` to its end, and shares its buffers.
    #[new]
    pub fn read(source: &Bound<'_, PyAny>) -> PyResult<Self> {
        let py = source.py();
        let mut reader = ArrowArrayStreamReader::from_pyarrow_bound(source)?;
        let (schema, mut batches) = (reader.schema(), Vec::new());
        // The producer may be another engine that is still at work. So each batch is read without
        // the GIL, and Ctrl-C is checked after it.
        while let Some(batch) = calls::short(py, |_| Ok(reader.next().transpose()?))? {
            py.check_signals()?;
            batches.push(batch);
        }
        Ok(Self { schema, batches })
    }

    /// Exports the rows as a new stream. `requested_schema` is ignored, as the interface allows.
    #[pyo3(signature = (requested_schema = None))]
    fn __arrow_c_stream__<'py>(
        &self,
        py: Python<'py>,
        requested_schema: Option<Bound<'py, PyAny>>,
    ) -> PyResult<Bound<'py, PyCapsule>> {
        let _ = requested_schema;
        let batches = self.batches.clone().into_iter().map(Ok);
        let reader = RecordBatchIterator::new(batches, self.schema.clone());
        let stream = FFI_ArrowArrayStream::new(Box::new(reader));
        PyCapsule::new_with_value(py, stream, c"arrow_array_stream")
    }

    fn __len__(&self) -> usize {
        self.batches.iter().map(RecordBatch::num_rows).sum()
    }

    /// Returns the names of the columns.
    fn names(&self) -> Vec<String> {
        let fields = self.schema.fields().iter();
        fields.map(|field| field.name().clone()).collect()
    }

    /// Returns the metadata of the schema.
    fn metadata(&self) -> HashMap<String, String> {
        self.schema.metadata().clone()
    }

    /// Returns the same rows, with `metadata` in the place of the schema's own.
    fn with_metadata(&self, metadata: HashMap<String, String>) -> PyResult<Self> {
        let schema = Arc::new(self.schema.as_ref().clone().with_metadata(metadata));
        let batches = self.batches.iter().map(|batch| {
            let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
            RecordBatch::try_new_with_options(schema.clone(), batch.columns().to_vec(), &options)
        });
        let batches = batches.collect::<Result<_, _>>().map_err(failure)?;
        Ok(Self { schema, batches })
    }

    /// Returns up to `most` of the first rows, with each value as text.
    fn head(&self, most: usize) -> PyResult<Vec<Vec<String>>> {
        let options = FormatOptions::new().with_null("NULL");
        let mut rows = Vec::new();
        for batch in &self.batches {
            let columns = batch.columns().iter();
            let columns = columns.map(|column| ArrayFormatter::try_new(column, &options));
            let columns = columns.collect::<Result<Vec<_>, _>>().map_err(failure)?;
            for row in 0..batch.num_rows().min(most - rows.len()) {
                rows.push(columns.iter().map(|c| c.value(row).to_string()).collect());
            }
        }
        Ok(rows)
    }
}
