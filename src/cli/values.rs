//! Formats values as text, and fails on a value that cannot be formatted.
//!
//! Arrow's writers print an error message in place of a value that they cannot format, such as a
//! date beyond their calendar. That message would pass for data, so here the statement fails.

use datafusion::arrow::array::{Array, RecordBatch};
use datafusion::arrow::compute::{SortOptions, sort_to_indices};
use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::common::{DataFusionError, Result, exec_datafusion_err};

/// Formats the values of one array, with errors that name its column.
pub(super) struct ValueFormatter<'a> {
    field: &'a Field,
    formatter: ArrayFormatter<'a>,
    /// Whether the array's type is or contains a duration, whose failures need their own check.
    has_durations: bool,
}

impl<'a> ValueFormatter<'a> {
    pub fn new(field: &'a Field, array: &'a dyn Array) -> Result<Self> {
        let options = FormatOptions::new()
            .with_display_error(false)
            .with_null("NULL")
            .with_quoted_strings(field.data_type().is_nested());
        let formatter = ArrayFormatter::try_new(array, &options);
        Ok(Self {
            field,
            formatter: formatter.map_err(|error| print_error(field, &error.to_string()))?,
            has_durations: contains_type(field.data_type(), |part| {
                matches!(part, DataType::Duration(_))
            }),
        })
    }

    /// Returns the text of the value in `row`, or an error if the value is out of range.
    pub fn text(&self, row: usize) -> Result<String> {
        match self.formatter.value(row).try_to_string() {
            // For a duration that is out of range, Arrow reports no failure and writes `<invalid>`.
            Ok(text) if !(self.has_durations && text.contains("<invalid>")) => Ok(text),
            _ => Err(print_error(
                self.field,
                "a date, time or duration in it is out of range. Cast that to BIGINT to see it",
            )),
        }
    }
}

/// Fails if `batch` has a value that Arrow's writers cannot format. Only dates, times and durations
/// can be such values, so other columns cost nothing.
pub(super) fn check(batch: &RecordBatch) -> Result<()> {
    let may_fail = |part: &DataType| part.is_temporal() && !matches!(part, DataType::Interval(_));
    for (field, array) in batch.schema_ref().fields().iter().zip(batch.columns()) {
        if !contains_type(field.data_type(), may_fail) {
            continue;
        }
        let values = ValueFormatter::new(field, array)?;
        // Times inside another type, such as a list, are checked by formatting every row.
        if !may_fail(field.data_type()) {
            (0..array.len()).try_for_each(|row| values.text(row).map(drop))?;
            continue;
        }

        // If the least and the greatest value are in range, so are all the others.
        for descending in [false, true] {
            let order = SortOptions::new(descending, false);
            for row in sort_to_indices(array, Some(order), Some(1))?.values() {
                values.text(*row as usize)?;
            }
        }
    }
    Ok(())
}

fn print_error(field: &Field, why: &str) -> DataFusionError {
    exec_datafusion_err!("cannot print the column {}: {why}", field.name())
}

/// Returns whether any leaf type of `whole` passes `test`. A type that is not nested is its own
/// leaf.
fn contains_type(whole: &DataType, test: fn(&DataType) -> bool) -> bool {
    use DataType::*;
    match whole {
        List(part)
        | LargeList(part)
        | ListView(part)
        | LargeListView(part)
        | FixedSizeList(part, _)
        | Map(part, _)
        | RunEndEncoded(_, part) => contains_type(part.data_type(), test),
        Struct(parts) => parts
            .iter()
            .any(|part| contains_type(part.data_type(), test)),
        Union(parts, _) => parts
            .iter()
            .any(|(_, part)| contains_type(part.data_type(), test)),
        Dictionary(_, values) => contains_type(values, test),
        other => test(other),
    }
}
