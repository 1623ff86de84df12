//! Reads the rows of a CSV file into batches, as its inspection prescribed.

use std::ops::ControlFlow;

use datafusion::arrow::array::{RecordBatch, new_null_array};
use datafusion::arrow::datatypes::{FieldRef, SchemaRef};
use datafusion::common::{Result, exec_err};
use serde::{Deserialize, Serialize};

use super::body::{BodyFilter, TableFrame};
use super::footer;
use super::rows::{Row, RowSplitter};
use crate::counted_batch;
use crate::values::{ColumnBuilder, NullWords, Spelling};
use crate::window::TextWindow;
use crate::worker::Emit;

/// A batch ends early once its cells have more bytes than this, so that long rows stay bounded in
/// memory.
const BATCH_BYTES: usize = 16 << 20;

/// All that is needed to read the decoded text of one CSV file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct CsvReading {
    pub(super) frame: TableFrame,
    /// For each field of the file, the name of its column in the table and how its values are
    /// written. A field that is left out has `None`.
    pub(super) columns: Vec<Option<(String, Spelling)>>,
    /// The number of rows to leave out at the end. It is `None` if the end was not inspected, and
    /// no setting gives the number.
    pub(super) footer: Option<usize>,
    pub(super) nulls: NullWords,
}

impl CsvReading {
    pub fn delimiter(&self) -> u8 {
        self.frame.dialect.delimiter
    }

    /// Returns the file's delimiter, or `None` if a plainly written number would be misread in some
    /// column, as among decimal commas or percentages.
    pub fn plain_delimiter(&self) -> Option<u8> {
        let mut spellings = self.columns.iter().flatten().map(|column| column.1);
        spellings
            .all(Spelling::admits_plain)
            .then(|| self.delimiter())
    }
}

/// Emits the file's rows as batches of `schema`.
pub(crate) fn read(
    mut window: TextWindow,
    reading: &CsvReading,
    schema: &SchemaRef,
    batch_size: usize,
    emit: Emit<RecordBatch>,
) -> Result<()> {
    let mut batch = BatchBuilder::new(reading, schema);
    let mut body = BodyFilter::new(&reading.frame);
    window.advance_to(reading.frame.line)?;
    RowSplitter::new(reading.frame.dialect).for_each_chunk(&mut window, reading.footer.unwrap_or(1), |chunk, is_last| {
        let mut chunk = body.below_header(chunk);
        match (reading.footer, chunk.last()) {
            (Some(footer), _) if is_last => chunk = &chunk[..chunk.len().saturating_sub(footer)],
            // The inspection did not get this far, and the reader neither guesses nor warns.
            (None, Some(last)) if is_last && footer::has_label(last) => {
                let (line, shown) = (last.line, last.shown());
                return exec_err!(
                    "line {line}, {shown}, may be a line of totals: SET skyline.text.footer = 1 to \
                     leave it out, or 0 to keep it"
                );
            }
            _ => {}
        }
        for row in chunk {
            if body.admits(row)? {
                batch.push(row)?;
            }
            if batch.rows == batch_size || batch.bytes > BATCH_BYTES {
                emit(batch.finish()?)?;
            }
        }
        Ok(ControlFlow::Continue(()))
    })?;
    if batch.rows > 0 {
        emit(batch.finish()?)?;
    }
    Ok(())
}

/// Builds batches from rows, one batch after another.
struct BatchBuilder<'a> {
    schema: &'a SchemaRef,
    /// For each column of `schema`, the index of its field in the file and a builder. A column has
    /// `None`, and is all NULL, if the file lacks it or its type is `Null`.
    columns: Vec<Option<(usize, ColumnBuilder<'a>)>>,
    rows: usize,
    /// The length of all cells in the current batch.
    bytes: usize,
}

impl<'a> BatchBuilder<'a> {
    fn new(reading: &'a CsvReading, schema: &'a SchemaRef) -> Self {
        let column = |field: &'a FieldRef| {
            let (place, spelling) =
                reading
                    .columns
                    .iter()
                    .enumerate()
                    .find_map(|(place, column)| {
                        let (name, spelling) = column.as_ref()?;
                        (name == field.name() && !field.data_type().is_null())
                            .then_some((place, *spelling))
                    })?;
            Some((
                place,
                ColumnBuilder::new(field.data_type(), spelling, &reading.nulls),
            ))
        };
        Self {
            schema,
            columns: schema.fields().iter().map(column).collect(),
            rows: 0,
            bytes: 0,
        }
    }

    /// Appends `row`. Fails if one of the wanted cells is not of its column's type.
    #[inline]
    fn push(&mut self, row: &Row) -> Result<()> {
        for (index, column) in self.columns.iter_mut().enumerate() {
            let Some((place, builder)) = column else {
                continue;
            };
            let cell = row.get(*place);
            self.bytes += cell.len();
            if builder.push(&cell).is_none() {
                return exec_err!(
                    "in line {}, {}",
                    row.line,
                    builder.refusal(self.schema.field(index).name(), &cell)
                );
            }
        }
        self.rows += 1;
        Ok(())
    }

    /// Takes the rows so far as a batch, and starts an empty one.
    fn finish(&mut self) -> Result<RecordBatch> {
        let rows = std::mem::take(&mut self.rows);
        self.bytes = 0;
        let arrays = self
            .columns
            .iter_mut()
            .zip(self.schema.fields())
            .map(|(column, field)| match column {
                Some((_, builder)) => builder.finish(),
                None => Ok(new_null_array(field.data_type(), rows)),
            });
        counted_batch(self.schema.clone(), arrays.collect::<Result<_>>()?, rows)
    }
}
