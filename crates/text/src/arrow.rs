//! Reads Arrow's own formats: the file format, also called Feather, and the stream format.
//!
//! These state their own schema, so nothing is guessed.

use std::io::{self, BufReader, Read, Seek};

use datafusion::arrow::array::{RecordBatch, RecordBatchReader, new_null_array};
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::{FieldRef, SchemaRef};
use datafusion::arrow::ipc::reader::{FileReader, StreamReader};
use datafusion::common::Result;

use super::counted_batch;
use super::kind::ARROW_FILE;
use super::object::BlockingObject;
use super::unpack::Unpacked;
use super::worker::Emit;

/// Returns the schema that the file states.
pub(super) fn schema(object: &BlockingObject, bytes: Unpacked) -> Result<SchemaRef> {
    Ok(open(object, bytes, None)?.schema())
}

/// Emits the file's rows as batches of `schema`. `columns` are the indices in the file of the
/// columns that `schema` wants.
pub(super) fn read(
    object: &BlockingObject,
    bytes: Unpacked,
    columns: Vec<usize>,
    schema: &SchemaRef,
    batch_size: usize,
    emit: Emit<RecordBatch>,
) -> Result<()> {
    for batch in open(object, bytes, Some(columns))? {
        let batch = conform(&batch?, schema)?;
        for start in (0..batch.num_rows()).step_by(batch_size) {
            emit(batch.slice(start, batch_size.min(batch.num_rows() - start)))?;
        }
    }
    Ok(())
}

/// Opens a reader of `columns`, or of all columns, in whichever of the two formats the file has.
fn open<'a>(
    object: &BlockingObject,
    mut bytes: Unpacked<'a>,
    columns: Option<Vec<usize>>,
) -> Result<Box<dyn RecordBatchReader + 'a>> {
    fn file<'a>(
        file: impl Read + Seek + 'a,
        columns: Option<Vec<usize>>,
    ) -> Result<Box<dyn RecordBatchReader + 'a>> {
        Ok(Box::new(FileReader::try_new(file, columns)?))
    }
    if !bytes.head.starts_with(ARROW_FILE) {
        return Ok(Box::new(StreamReader::try_new(
            BufReader::new(bytes),
            columns,
        )?));
    }
    if !bytes.is_compressed {
        return file(object.open(), columns);
    }
    // The file format is read from its footer, and a decompressor cannot seek.
    let mut copy = tempfile::tempfile()?;
    io::copy(&mut bytes, &mut copy)?;
    file(copy, columns)
}

/// Takes the columns of `schema` from `batch` by name, and casts them to the schema's types. A
/// column that the batch lacks is NULL, and a value that cannot be cast is an error.
fn conform(batch: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
    let strict = CastOptions {
        safe: false,
        ..CastOptions::default()
    };
    let column = |field: &FieldRef| match batch.column_by_name(field.name()) {
        Some(column) => cast_with_options(column, field.data_type(), &strict),
        None => Ok(new_null_array(field.data_type(), batch.num_rows())),
    };
    let columns = schema
        .fields()
        .iter()
        .map(column)
        .collect::<Result<_, _>>()?;
    counted_batch(schema.clone(), columns, batch.num_rows())
}
