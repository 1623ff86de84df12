//! Reads the records of a JSON file into batches with Arrow's decoder, as the file's inspection
//! prescribed.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Fields, Schema, SchemaRef};
use datafusion::arrow::json::reader::{Decoder, ReaderBuilder};
use datafusion::common::{Result, exec_err};
use serde::{Deserialize, Serialize};

use super::pandas::Orient;
use super::shape::JsonShape;
use super::{mixed, records};
use crate::counted_batch;
use crate::values::{ColumnBuilder, NullWords, Spelling};
use crate::window::TextWindow;
use crate::worker::Emit;

/// A batch ends early once its records have more bytes than this, so that long rows stay bounded in
/// memory.
const BATCH_BYTES: usize = 16 << 20;

/// All that is needed to read the decoded text of one JSON file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct JsonReading {
    /// The key of the array that has the records, from the setting `records`.
    pub(super) records: Option<String>,
    /// The orient, if the file holds a table from pandas. It is `None` if each object is a row.
    pub(super) orient: Option<Orient>,
    /// The columns in which objects or arrays are read as text.
    pub(super) mixed: Vec<String>,
    /// The columns that are decoded as text and then read as the cells of a CSV file are, each with
    /// its spelling.
    pub(super) converted: BTreeMap<String, Spelling>,
    /// Whether every record of the table was inspected. If not, the reader checks each record.
    pub(super) is_checked: bool,
    pub(super) nulls: NullWords,
}

/// Emits the file's rows as batches of `schema`.
pub(crate) fn read(
    window: TextWindow,
    reading: &JsonReading,
    schema: &SchemaRef,
    batch_size: usize,
    emit: Emit<RecordBatch>,
) -> Result<()> {
    let decoded = |field: &FieldRef| match reading.converted.contains_key(field.name()) {
        true => Arc::new(Field::new(field.name(), DataType::Utf8, true)),
        false => field.clone(),
    };
    let decoded = Arc::new(Schema::new(
        schema.fields().iter().map(decoded).collect::<Vec<_>>(),
    ));
    let builder = ReaderBuilder::new(decoded.clone())
        .with_batch_size(batch_size)
        .with_coerce_primitive(true);
    let mut decoder = builder.build_decoder()?;

    let is_mixed = |field: &&FieldRef| reading.mixed.contains(field.name());
    let mixed: Fields = decoded.fields().iter().filter(is_mixed).cloned().collect();

    let (mut bytes, mut mended) = (0, Vec::new());
    let mut add = |record: &[u8], line| {
        if !reading.is_checked {
            check(record, line, &decoded)?;
        }
        if mixed.is_empty() {
            decoder.decode(record)?;
        } else {
            mended.clear();
            mixed::push_record(record, &mixed, &mut mended);
            decoder.decode(&mended)?;
        }
        bytes += record.len();
        if decoder.len() >= batch_size || bytes > BATCH_BYTES {
            bytes = 0;
            flush(&mut decoder, reading, schema, emit)?;
        }
        Ok(ControlFlow::Continue(()))
    };
    _ = records::for_each(
        window,
        reading.records.as_deref(),
        &mut |record, line| match reading.orient {
            Some(orient) => orient.for_each(record, line, &mut add),
            None => add(record, line),
        },
    )?;
    flush(&mut decoder, reading, schema, emit)
}

/// Fails if `record` does not fit `schema`, which was guessed from other records. Without this
/// check, Arrow's decoder would cut 9.5 to 9 in a column of integers.
fn check(record: &[u8], line: u64, schema: &Schema) -> Result<()> {
    let mut shape = JsonShape::default();
    shape.add(record, line)?;
    for (name, shape) in shape.fields.iter().flatten() {
        if let Some((_, field)) = schema.fields().find(name)
            && !shape.fits(field.data_type())
        {
            return exec_err!(
                "in line {line}, \"{name}\" is not of the type that the first rows gave, {}. Guess \
                 from every row with SET skyline.text.guess_rows = 'all'",
                field.data_type()
            );
        }
    }
    Ok(())
}

/// Emits the rows that `decoder` holds, if any, after converting the columns that it decoded as
/// text.
fn flush(
    decoder: &mut Decoder,
    reading: &JsonReading,
    schema: &SchemaRef,
    emit: Emit<RecordBatch>,
) -> Result<()> {
    let rows = decoder.len();
    let Some(batch) = decoder.flush()? else {
        return Ok(());
    };
    let convert = |(array, field): (&ArrayRef, &FieldRef)| {
        let Some(&spelling) = reading.converted.get(field.name()) else {
            return Ok(array.clone());
        };
        let mut builder = ColumnBuilder::new(field.data_type(), spelling, &reading.nulls);
        for text in array
            .as_string::<i32>()
            .iter()
            .map(Option::unwrap_or_default)
        {
            if builder.push(text).is_none() {
                return exec_err!("{}", builder.refusal(field.name(), text));
            }
        }
        builder.finish()
    };
    let columns = batch
        .columns()
        .iter()
        .zip(schema.fields())
        .map(convert)
        .collect::<Result<_>>()?;
    emit(counted_batch(schema.clone(), columns, rows)?)
}
