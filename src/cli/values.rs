//! Formats values as text, and fails on a value that cannot be formatted.
//!
//! Arrow's writers print an error message in place of a value that they cannot format, such as a
//! date beyond their calendar. That message would pass for data, so here the statement fails. Nor
//! may a value pass for NULL, as an infinity does in Arrow's JSON.

use std::sync::LazyLock;

use datafusion::arrow::array::{Array, AsArray, Float64Array, RecordBatch};
use datafusion::arrow::compute::{SortOptions, cast, sort_to_indices};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::arrow::error::ArrowError;
use datafusion::arrow::json::writer::{
    Encoder, EncoderFactory, EncoderOptions, NullableEncoder, make_encoder,
};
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

/// Replaces those of Arrow's JSON encoders that print a wrong value. Arrow's writer asks for one
/// at every depth of a nested type.
#[derive(Debug)]
pub(super) struct JsonEncoders;

impl EncoderFactory for JsonEncoders {
    fn make_default_encoder<'a>(
        &self,
        field: &'a FieldRef,
        array: &'a dyn Array,
        options: &'a EncoderOptions,
    ) -> Result<Option<NullableEncoder<'a>>, ArrowError> {
        static STOCK: LazyLock<EncoderOptions> = LazyLock::new(EncoderOptions::default);

        let encoder: Box<dyn Encoder + 'a> = match array.as_any_dictionary_opt() {
            Some(dictionary) if dictionary.values().logical_null_count() > 0 => {
                Box::new(DictionaryEncoder {
                    keys: dictionary.normalized_keys(),
                    values: make_encoder(field, dictionary.values().as_ref(), options)?,
                })
            }
            _ if array.data_type().is_floating() => Box::new(FloatEncoder {
                values: cast(array, &DataType::Float64)?.as_primitive().clone(),
                finite: make_encoder(field, array, &STOCK)?,
            }),
            _ => return Ok(None),
        };
        Ok(Some(NullableEncoder::new(encoder, array.logical_nulls())))
    }
}

/// Writes the floats for which JSON has no number as `"NaN"`, `"Infinity"` and `"-Infinity"`.
struct FloatEncoder<'a> {
    values: Float64Array,
    /// Arrow's encoder, which writes a narrow float with no more digits than it has.
    finite: NullableEncoder<'a>,
}

impl Encoder for FloatEncoder<'_> {
    fn encode(&mut self, row: usize, out: &mut Vec<u8>) {
        match self.values.value(row) {
            f64::INFINITY => out.extend(b"\"Infinity\""),
            f64::NEG_INFINITY => out.extend(b"\"-Infinity\""),
            value if value.is_nan() => out.extend(b"\"NaN\""),
            _ => self.finite.encode(row, out),
        }
    }
}

/// Writes a dictionary that has NULL among its values, which Arrow's encoder prints as 0 or `""`.
struct DictionaryEncoder<'a> {
    keys: Vec<usize>,
    values: NullableEncoder<'a>,
}

impl Encoder for DictionaryEncoder<'_> {
    fn encode(&mut self, row: usize, out: &mut Vec<u8>) {
        self.values.encode(self.keys[row], out);
    }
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
