//! A column of a result, as text.

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::Result;

use super::text;
use crate::cli::values::Values;

/// Text and names are cut to no less than this, to make room for other columns.
const LEAST_TEXT: usize = 14;

#[derive(Clone, Default)]
pub(super) struct Cell {
    /// Printable.
    pub text: String,
    /// Such as a NULL, which must not look like the text `NULL`.
    pub is_faint: bool,
}

#[derive(Clone, Default)]
pub(super) struct Column {
    pub name: String,
    pub kind: String,
    pub is_number: bool,
    /// A part of a number or a date would mislead.
    pub is_rigid: bool,
    pub cells: Vec<Cell>,
}

impl Column {
    /// `show` makes a value printable.
    pub fn all(
        schema: &Schema,
        batches: &[RecordBatch],
        show: fn(&str) -> String,
    ) -> Result<Vec<Self>> {
        let column = |(index, field): (usize, &std::sync::Arc<Field>)| {
            let mut column = Self::empty(field);
            for array in batches.iter().map(|batch| batch.column(index)) {
                let (values, nulls) = (Values::new(field, array)?, array.logical_nulls());
                for row in 0..array.len() {
                    column.cells.push(Cell {
                        text: show(&values.text(row)?),
                        is_faint: nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)),
                    });
                }
            }
            Ok(column)
        };
        schema.fields().iter().enumerate().map(column).collect()
    }

    fn empty(field: &Field) -> Self {
        let values = match field.data_type() {
            DataType::Dictionary(_, values) => values,
            DataType::RunEndEncoded(_, values) => values.data_type(),
            other => other,
        };
        Self {
            name: text::printable(field.name()),
            kind: kind(values),
            is_number: values.is_numeric(),
            is_rigid: values.is_primitive(),
            cells: Vec::new(),
        }
    }

    fn widest_value(&self) -> usize {
        let widths = self.cells.iter().map(|cell| text::width(&cell.text));
        widths.max().unwrap_or(0)
    }

    /// The width at which nothing is cut.
    pub fn whole_width(&self) -> usize {
        (self.widest_value().max(text::width(&self.name))).max(self.kind.len().max(1))
    }

    pub fn least_width(&self) -> usize {
        let values = if self.is_rigid {
            self.widest_value()
        } else {
            0
        };
        self.whole_width().min(values.max(LEAST_TEXT))
    }
}

/// One word. `DESCRIBE` has the whole type.
fn kind(values: &DataType) -> String {
    use DataType::*;
    let word = match values {
        Utf8 | LargeUtf8 | Utf8View => "text",
        Binary | LargeBinary | BinaryView | FixedSizeBinary(_) => "binary",
        List(_) | LargeList(_) | ListView(_) | LargeListView(_) | FixedSizeList(..) => "list",
        Decimal32(..) | Decimal64(..) | Decimal128(..) | Decimal256(..) => "decimal",
        Date32 | Date64 => "date",
        Time32(_) | Time64(_) => "time",
        other => &other.to_string().to_lowercase(),
    };
    word.split('(').next().unwrap_or_default().to_owned()
}
