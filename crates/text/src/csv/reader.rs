//! Reads a file's rows into batches.

use std::ops::ControlFlow;

use datafusion::arrow::array::{RecordBatch, new_null_array};
use datafusion::arrow::datatypes::{FieldRef, SchemaRef};
use datafusion::common::{Result, exec_err};
use serde::{Deserialize, Serialize};

use super::body::{Body, Frame};
use super::footer;
use super::rows::{Row, Rows};
use crate::counted_batch;
use crate::values::{Builder, Nulls, Spelling};
use crate::window::Window;
use crate::worker::Emit;

/// Long rows end a batch early.
const BATCH_BYTES: usize = 16 << 20;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Plan {
    pub(super) frame: Frame,
    /// The table's column for each field.
    pub(super) columns: Vec<Option<(String, Spelling)>>,
    /// The rows to leave out at the end. `None` if the end was not inspected.
    pub(super) footer: Option<usize>,
    pub(super) nulls: Nulls,
}

impl Plan {
    pub fn delimiter(&self) -> u8 {
        self.frame.dialect.delimiter
    }

    /// The same, unless a plain number would not fit in some column.
    pub fn plain_delimiter(&self) -> Option<u8> {
        let mut spellings = self.columns.iter().flatten().map(|column| column.1);
        spellings
            .all(Spelling::admits_plain)
            .then(|| self.delimiter())
    }
}

pub(crate) fn read(
    mut window: Window,
    plan: &Plan,
    schema: &SchemaRef,
    batch_size: usize,
    emit: Emit<RecordBatch>,
) -> Result<()> {
    let mut batch = Batch::new(plan, schema);
    let mut body = Body::new(&plan.frame);
    window.advance_to(plan.frame.line)?;
    Rows::new(plan.frame.dialect).for_each_block(&mut window, plan.footer.unwrap_or(1), |block, is_last| {
        let mut block = body.below_header(block);
        match (plan.footer, block.last()) {
            (Some(footer), _) if is_last => block = &block[..block.len().saturating_sub(footer)],
            (None, Some(last)) if is_last && footer::has_label(last) => {
                let (line, shown) = (last.line, last.shown());
                return exec_err!(
                    "line {line}, {shown}, may be a line of totals: SET skyline.text.footer = 1 to \
                     leave it out, or 0 to keep it"
                );
            }
            _ => {}
        }
        for row in block {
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

struct Batch<'a> {
    schema: &'a SchemaRef,
    /// For each of its columns that has values in the file, the field's place and a builder.
    columns: Vec<Option<(usize, Builder<'a>)>>,
    rows: usize,
    bytes: usize,
}

impl<'a> Batch<'a> {
    fn new(plan: &'a Plan, schema: &'a SchemaRef) -> Self {
        let column = |field: &'a FieldRef| {
            let (place, spelling) =
                plan.columns
                    .iter()
                    .enumerate()
                    .find_map(|(place, column)| {
                        let (name, spelling) = column.as_ref()?;
                        (name == field.name() && !field.data_type().is_null())
                            .then_some((place, *spelling))
                    })?;
            Some((
                place,
                Builder::new(field.data_type(), spelling, &plan.nulls),
            ))
        };
        Self {
            schema,
            columns: schema.fields().iter().map(column).collect(),
            rows: 0,
            bytes: 0,
        }
    }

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
