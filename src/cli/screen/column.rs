//! Converts the columns of a result to text, and measures how wide each needs to be.

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::Result;

use super::text;
use crate::cli::values::ValueFormatter;

/// The width below which text and names are not cut to make room for other columns.
const LEAST_TEXT: usize = 14;

/// One value of a result, as text.
#[derive(Clone, Default)]
pub(super) struct Cell {
    /// The value's text, with control characters escaped.
    pub text: String,
    /// Whether the cell is drawn dimmed. A NULL is, so that it does not look like the text `NULL`.
    pub is_faint: bool,
}

/// A column of a result, with its heading and the cells of the rows to show.
#[derive(Clone, Default)]
pub(super) struct TextColumn {
    pub name: String,
    /// The short name of the column's type, which is shown under its name.
    pub type_name: String,
    /// Whether the values are numbers, which are aligned to the right.
    pub is_number: bool,
    /// Whether cutting a value would mislead, as it would for a number or a date.
    pub must_stay_whole: bool,
    pub cells: Vec<Cell>,
}

impl TextColumn {
    /// Converts every column of `batches`. `show` makes the text of each value printable.
    pub fn all(
        schema: &Schema,
        batches: &[RecordBatch],
        show: fn(&str) -> String,
    ) -> Result<Vec<Self>> {
        let column = |(index, field): (usize, &std::sync::Arc<Field>)| {
            let mut column = Self::empty(field);
            for array in batches.iter().map(|batch| batch.column(index)) {
                let (values, nulls) = (ValueFormatter::new(field, array)?, array.logical_nulls());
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
            type_name: type_name(values),
            is_number: values.is_numeric(),
            must_stay_whole: values.is_primitive(),
            cells: Vec::new(),
        }
    }

    fn widest_value(&self) -> usize {
        let widths = self.cells.iter().map(|cell| text::width(&cell.text));
        widths.max().unwrap_or(0)
    }

    /// Returns the width at which neither a value nor the heading is cut.
    pub fn whole_width(&self) -> usize {
        (self.widest_value().max(text::width(&self.name))).max(self.type_name.len().max(1))
    }

    /// Returns the smallest width that the column accepts before other columns are left out.
    pub fn least_width(&self) -> usize {
        let values = if self.must_stay_whole {
            self.widest_value()
        } else {
            0
        };
        self.whole_width().min(values.max(LEAST_TEXT))
    }
}

/// Returns a one-word name for a type, such as `text` or `int64`. `DESCRIBE` shows the whole type.
fn type_name(values: &DataType) -> String {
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
