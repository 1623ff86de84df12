//! Values as text.
//!
//! Arrow's writers print an error's message in place of a value that they cannot format, such as a
//! date beyond their calendar. Here that is an error.

use datafusion::arrow::array::{Array, RecordBatch};
use datafusion::arrow::compute::{SortOptions, sort_to_indices};
use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::common::{DataFusionError, Result, exec_datafusion_err};

pub(super) struct Values<'a> {
    field: &'a Field,
    formatter: ArrayFormatter<'a>,
    has_durations: bool,
}

impl<'a> Values<'a> {
    pub fn new(field: &'a Field, array: &'a dyn Array) -> Result<Self> {
        let options = FormatOptions::new()
            .with_display_error(false)
            .with_null("NULL")
            .with_quoted_strings(field.data_type().is_nested());
        let formatter = ArrayFormatter::try_new(array, &options);
        Ok(Self {
            field,
            formatter: formatter.map_err(|error| refusal(field, &error.to_string()))?,
            has_durations: has(field.data_type(), |part| {
                matches!(part, DataType::Duration(_))
            }),
        })
    }

    pub fn text(&self, row: usize) -> Result<String> {
        match self.formatter.value(row).try_to_string() {
            // For a duration, Arrow does not even report the failure.
            Ok(text) if !(self.has_durations && text.contains("<invalid>")) => Ok(text),
            _ => Err(refusal(
                self.field,
                "a date, time or duration in it is out of range. Cast that to BIGINT to see it",
            )),
        }
    }
}

/// Fails if one of Arrow's writers could not format a value.
pub(super) fn check(batch: &RecordBatch) -> Result<()> {
    let may_fail = |part: &DataType| part.is_temporal() && !matches!(part, DataType::Interval(_));
    for (field, array) in batch.schema_ref().fields().iter().zip(batch.columns()) {
        if !has(field.data_type(), may_fail) {
            continue;
        }
        let values = Values::new(field, array)?;
        if !may_fail(field.data_type()) {
            (0..array.len()).try_for_each(|row| values.text(row).map(drop))?;
            continue;
        }

        // What lies between two values that are in range is so too.
        for descending in [false, true] {
            let order = SortOptions::new(descending, false);
            for row in sort_to_indices(array, Some(order), Some(1))?.values() {
                values.text(*row as usize)?;
            }
        }
    }
    Ok(())
}

fn refusal(field: &Field, why: &str) -> DataFusionError {
    exec_datafusion_err!("cannot print the column {}: {why}", field.name())
}

/// Whether the type, or one inside it, passes the test.
fn has(whole: &DataType, test: fn(&DataType) -> bool) -> bool {
    use DataType::*;
    match whole {
        List(part)
        | LargeList(part)
        | ListView(part)
        | LargeListView(part)
        | FixedSizeList(part, _)
        | Map(part, _)
        | RunEndEncoded(_, part) => has(part.data_type(), test),
        Struct(parts) => parts.iter().any(|part| has(part.data_type(), test)),
        Union(parts, _) => parts.iter().any(|(_, part)| has(part.data_type(), test)),
        Dictionary(_, values) => has(values, test),
        other => test(other),
    }
}
