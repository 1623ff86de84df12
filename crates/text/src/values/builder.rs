//! Turns cells into an array of a settled type.

use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, BooleanBuilder, Date32Builder, Float64Builder, Int64Builder, StringBuilder,
};
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::Result;
use serde::{Deserialize, Serialize};

use super::date::{self, DAY_SECONDS, DateOrder, Moment};
use super::missing::Nulls;
use super::number::{self, Mark};

/// How a column's values are written. It admits no more than was seen and remarked on, so that
/// a row that was not inspected cannot be misread in silence.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Spelling {
    pub(super) mark: Mark,
    pub(super) order: DateOrder,
    pub(super) unit: Option<char>,
    pub(super) is_ornate: bool,
    pub(super) has_doubtful_nulls: bool,
    /// Whether a time may be finer than its column's unit.
    pub(super) drops_digits: bool,
}

impl Spelling {
    /// For JSON, whose numbers have one form.
    pub fn plain() -> Self {
        Self {
            has_doubtful_nulls: true,
            ..Self::default()
        }
    }

    /// Whether a number as programs write it would mean the same beside these.
    pub fn admits_plain(self) -> bool {
        self.mark == Mark::Point && self.unit != Some('%')
    }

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
        let is_direct = self.mark == Mark::Point || !text.contains('.');
        let direct = is_direct.then(|| text.parse().ok()).flatten();
        direct.or_else(|| self.respell(text)?.parse().ok())
    }

    fn moment(&self, text: &str) -> Option<Moment> {
        date::iso(text).or_else(|| date::local(text, self.order).filter(|_| self.is_ornate))
    }
}

enum Values {
    Text(StringBuilder),
    Integer(Int64Builder),
    Float(Float64Builder),
    Boolean(BooleanBuilder),
    Date(Date32Builder),
    /// With the ticks in a second.
    Timestamp(Int64Builder, i64),
}

pub(crate) struct Builder<'a> {
    values: Values,
    data_type: &'a DataType,
    spelling: Spelling,
    nulls: &'a Nulls,
}

impl<'a> Builder<'a> {
    pub fn new(data_type: &'a DataType, spelling: Spelling, nulls: &'a Nulls) -> Self {
        let values = match data_type {
            DataType::Int64 => Values::Integer(Int64Builder::with_capacity(0)),
            DataType::Float64 => Values::Float(Float64Builder::with_capacity(0)),
            DataType::Boolean => Values::Boolean(BooleanBuilder::with_capacity(0)),
            DataType::Date32 => Values::Date(Date32Builder::with_capacity(0)),
            DataType::Timestamp(unit, _) => {
                let ticks = match unit {
                    TimeUnit::Second => 1,
                    TimeUnit::Millisecond => 1_000,
                    TimeUnit::Microsecond => 1_000_000,
                    TimeUnit::Nanosecond => 1_000_000_000,
                };
                Values::Timestamp(Int64Builder::with_capacity(0), ticks)
            }
            _ => Values::Text(StringBuilder::with_capacity(0, 0)),
        };
        Self {
            values,
            data_type,
            spelling,
            nulls,
        }
    }

    /// `None` if the cell is not of the type.
    #[inline]
    pub fn push(&mut self, text: &str) -> Option<()> {
        if self.nulls.is_certain(text) {
            self.push_null();
            return Some(());
        }
        self.push_value(text)
            .or_else(|| self.push_other(text.trim()))
    }

    #[inline]
    fn push_value(&mut self, text: &str) -> Option<()> {
        match &mut self.values {
            Values::Text(values) => values.append_value(text),
            Values::Integer(values) => values.append_value(self.spelling.integer(text)?),
            Values::Float(values) => values.append_value(self.spelling.float(text)?),
            Values::Boolean(values) => {
                let place = ["false", "true"]
                    .iter()
                    .position(|word| word.eq_ignore_ascii_case(text))?;
                values.append_value(place == 1);
            }
            Values::Date(values) => {
                let date = self
                    .spelling
                    .moment(text)
                    .filter(|moment| moment.precision.is_none())?;
                values.append_value((date.seconds / DAY_SECONDS) as i32);
            }
            Values::Timestamp(values, ticks) => {
                let moment = self.spelling.moment(text)?;
                let (nanoseconds, tick) = (i64::from(moment.nanoseconds), 1_000_000_000 / *ticks);
                let whole = moment
                    .seconds
                    .checked_mul(*ticks)
                    .filter(|_| nanoseconds % tick == 0 || self.spelling.drops_digits)?;
                values.append_value(whole.checked_add(nanoseconds / tick)?);
            }
        }
        Some(())
    }

    fn push_other(&mut self, trimmed: &str) -> Option<()> {
        let is_doubtful_null = self.spelling.has_doubtful_nulls && self.nulls.is_doubtful(trimmed);
        if self.nulls.is_certain(trimmed) || self.nulls.is_usual(trimmed) || is_doubtful_null {
            self.push_null();
            return Some(());
        }
        self.push_value(trimmed)
    }

    fn push_null(&mut self) {
        match &mut self.values {
            Values::Text(values) => values.append_null(),
            Values::Integer(values) | Values::Timestamp(values, _) => values.append_null(),
            Values::Float(values) => values.append_null(),
            Values::Boolean(values) => values.append_null(),
            Values::Date(values) => values.append_null(),
        }
    }

    /// Takes the values so far.
    pub fn finish(&mut self) -> Result<ArrayRef> {
        let array: ArrayRef = match &mut self.values {
            Values::Text(values) => Arc::new(values.finish()),
            Values::Integer(values) | Values::Timestamp(values, _) => Arc::new(values.finish()),
            Values::Float(values) => Arc::new(values.finish()),
            Values::Boolean(values) => Arc::new(values.finish()),
            Values::Date(values) => Arc::new(values.finish()),
        };
        let strict = CastOptions {
            safe: false,
            ..CastOptions::default()
        };
        Ok(cast_with_options(&array, self.data_type, &strict)?)
    }

    /// Why a cell was refused, and what to do.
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
