//! Turns the cells of a column into an Arrow array, by the type and spelling that were chosen.

use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, BooleanBuilder, Date32Builder, Float64Builder, Int64Builder, StringBuilder,
};
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::Result;
use serde::{Deserialize, Serialize};

use super::date::{self, DAY_SECONDS, DateOrder, ParsedTime};
use super::missing::NullWords;
use super::number::{self, DecimalMark};
use super::wrapped::unwrapped;

/// How the values of a column are written.
///
/// A spelling admits no more than the inspection saw and reported, so that a row that was not
/// inspected cannot be misread silently. If the first rows had only plain numbers, a later `1,234`
/// is an error.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Spelling {
    pub(super) mark: DecimalMark,
    pub(super) order: DateOrder,
    /// The currency or percent sign that numbers may have.
    pub(super) unit: Option<char>,
    /// Whether numbers and dates may be in other forms than the plain one, such as `1,234.5` or
    /// `31/01/2024`.
    pub(super) is_ornate: bool,
    /// Whether a value may have its Python type around it, as in `np.float32(9.5)`.
    pub(super) is_wrapped: bool,
    /// Whether words such as `-` and `?` are read as NULL.
    pub(super) has_doubtful_nulls: bool,
    /// Whether a time may be finer than its column's unit, and lose the finer digits.
    pub(super) drops_digits: bool,
}

impl Spelling {
    /// Returns the spelling for JSON, whose numbers are plain or as Python prints them.
    pub fn plain() -> Self {
        Self {
            is_wrapped: true,
            has_doubtful_nulls: true,
            ..Self::default()
        }
    }

    /// Returns whether a number as programs write it would mean the same in this column. It would
    /// not among decimal commas or percentages.
    pub fn admits_plain(self) -> bool {
        self.mark == DecimalMark::Point && self.unit != Some('%')
    }

    /// Rewrites an ornate number in the plain form, if this spelling admits it.
    fn respell(&self, text: &str) -> Option<String> {
        let number = number::respell(text, self.mark).filter(|_| self.is_ornate)?;
        (number.unit.is_none() || number.unit == self.unit).then_some(number.plain)
    }

    fn integer(&self, text: &str) -> Option<i64> {
        text.parse()
            .ok()
            .or_else(|| self.respell(text)?.parse().ok())
    }

    fn float(&self, text: &str) -> Option<f64> {
        // Under a decimal comma, Rust's parser would misread the point in `1.234`.
        let is_direct = self.mark == DecimalMark::Point || !text.contains('.');
        let direct = is_direct.then(|| text.parse().ok()).flatten();
        direct.or_else(|| self.respell(text)?.parse().ok())
    }

    fn parsed_time(&self, text: &str) -> Option<ParsedTime> {
        date::iso(text).or_else(|| date::local(text, self.order).filter(|_| self.is_ornate))
    }
}

/// The Arrow builder for each type that a cell can be read as.
enum TypedBuilder {
    Text(StringBuilder),
    Integer(Int64Builder),
    Float(Float64Builder),
    Boolean(BooleanBuilder),
    Date(Date32Builder),
    /// Timestamps as ticks of the column's unit, with the number of ticks in a second.
    Timestamp(Int64Builder, i64),
}

/// Builds the array of one column from the text of its cells.
pub(crate) struct ColumnBuilder<'a> {
    values: TypedBuilder,
    data_type: &'a DataType,
    spelling: Spelling,
    nulls: &'a NullWords,
}

impl<'a> ColumnBuilder<'a> {
    pub fn new(data_type: &'a DataType, spelling: Spelling, nulls: &'a NullWords) -> Self {
        let values = match data_type {
            DataType::Int64 => TypedBuilder::Integer(Int64Builder::with_capacity(0)),
            DataType::Float64 => TypedBuilder::Float(Float64Builder::with_capacity(0)),
            DataType::Boolean => TypedBuilder::Boolean(BooleanBuilder::with_capacity(0)),
            DataType::Date32 => TypedBuilder::Date(Date32Builder::with_capacity(0)),
            DataType::Timestamp(unit, _) => {
                let ticks = match unit {
                    TimeUnit::Second => 1,
                    TimeUnit::Millisecond => 1_000,
                    TimeUnit::Microsecond => 1_000_000,
                    TimeUnit::Nanosecond => 1_000_000_000,
                };
                TypedBuilder::Timestamp(Int64Builder::with_capacity(0), ticks)
            }
            _ => TypedBuilder::Text(StringBuilder::with_capacity(0, 0)),
        };
        Self {
            values,
            data_type,
            spelling,
            nulls,
        }
    }

    /// Appends a cell. Returns `None`, and appends nothing, if the cell is not of the column's
    /// type.
    #[inline]
    pub fn push(&mut self, text: &str) -> Option<()> {
        if self.nulls.is_certain(text) {
            self.push_null();
            return Some(());
        }
        self.push_value(text)
            .or_else(|| self.push_other(text.trim()))
    }

    /// Appends `text` as a value, if it parses as one. In a column of text it always does, so words
    /// such as `NA` are kept there.
    #[inline]
    fn push_value(&mut self, text: &str) -> Option<()> {
        match &mut self.values {
            TypedBuilder::Text(values) => values.append_value(text),
            TypedBuilder::Integer(values) => values.append_value(self.spelling.integer(text)?),
            TypedBuilder::Float(values) => values.append_value(self.spelling.float(text)?),
            TypedBuilder::Boolean(values) => {
                let place = ["false", "true"]
                    .iter()
                    .position(|word| word.eq_ignore_ascii_case(text))?;
                values.append_value(place == 1);
            }
            TypedBuilder::Date(values) => {
                let date = self
                    .spelling
                    .parsed_time(text)
                    .filter(|parsed_time| parsed_time.precision.is_none())?;
                values.append_value((date.seconds / DAY_SECONDS) as i32);
            }
            TypedBuilder::Timestamp(values, ticks) => {
                let parsed_time = self.spelling.parsed_time(text)?;
                let (nanoseconds, tick) =
                    (i64::from(parsed_time.nanoseconds), 1_000_000_000 / *ticks);
                let whole = parsed_time
                    .seconds
                    .checked_mul(*ticks)
                    .filter(|_| nanoseconds % tick == 0 || self.spelling.drops_digits)?;
                values.append_value(whole.checked_add(nanoseconds / tick)?);
            }
        }
        Some(())
    }

    /// Appends a cell that did not parse as it stood: a word for NULL, or a value that had spaces
    /// or its Python type around it.
    fn push_other(&mut self, trimmed: &str) -> Option<()> {
        let inside = unwrapped(trimmed).filter(|_| self.spelling.is_wrapped);
        let trimmed = inside.unwrap_or(trimmed);
        let is_doubtful_null = self.spelling.has_doubtful_nulls && self.nulls.is_doubtful(trimmed);
        if self.nulls.is_certain(trimmed) || self.nulls.is_usual(trimmed) || is_doubtful_null {
            self.push_null();
            return Some(());
        }
        self.push_value(trimmed)
    }

    fn push_null(&mut self) {
        match &mut self.values {
            TypedBuilder::Text(values) => values.append_null(),
            TypedBuilder::Integer(values) | TypedBuilder::Timestamp(values, _) => {
                values.append_null()
            }
            TypedBuilder::Float(values) => values.append_null(),
            TypedBuilder::Boolean(values) => values.append_null(),
            TypedBuilder::Date(values) => values.append_null(),
        }
    }

    /// Takes the values so far as an array, and leaves the builder empty.
    pub fn finish(&mut self) -> Result<ArrayRef> {
        let array: ArrayRef = match &mut self.values {
            TypedBuilder::Text(values) => Arc::new(values.finish()),
            TypedBuilder::Integer(values) | TypedBuilder::Timestamp(values, _) => {
                Arc::new(values.finish())
            }
            TypedBuilder::Float(values) => Arc::new(values.finish()),
            TypedBuilder::Boolean(values) => Arc::new(values.finish()),
            TypedBuilder::Date(values) => Arc::new(values.finish()),
        };
        let strict = CastOptions {
            safe: false,
            ..CastOptions::default()
        };
        Ok(cast_with_options(&array, self.data_type, &strict)?)
    }

    /// Returns the message for a cell that `push` refused, which says why and what to do.
    pub fn refusal(&self, column: &str, text: &str) -> String {
        format!(
            "column {column} has {}, which is not of its type, {}. Declare the type in \
             skyline.text.types, name the value in skyline.text.nulls, or guess from every row \
             with SET skyline.text.guess_rows = 'all'",
            crate::guesses::quoted(text),
            self.data_type
        )
    }
}
