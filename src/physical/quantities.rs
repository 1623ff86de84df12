//! Takes the criteria of a measure, and their references and units, as doubles.
//!
//! Dates, times and intervals count in seconds. A constant must be of the kind that suits its
//! criterion, so that a unit of `7` on a date is refused, and not taken for seven seconds.

use datafusion::arrow::array::{Array, ArrayRef, AsArray, Float64Array};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{
    DataType, Field, Float64Type, IntervalMonthDayNanoType, IntervalUnit, TimeUnit,
};
use datafusion::common::{Result, ScalarValue, plan_err};

use crate::logical::Function;
use skyline_core::dominance::restored;
use skyline_scan::value_type;

const SECONDS_A_DAY: f64 = 86_400.0;
const INTERVAL: DataType = DataType::Interval(IntervalUnit::MonthDayNano);

/// The kinds of value between which there is a distance.
#[derive(Clone, Copy, PartialEq)]
enum Quantity {
    Number,
    /// A date or a timestamp.
    Instant,
    TimeOfDay,
    /// An interval or a duration.
    Length,
}

impl Quantity {
    fn of(data_type: &DataType) -> Option<Self> {
        use DataType::*;
        match value_type(data_type) {
            Date32 | Date64 | Timestamp(..) => Some(Self::Instant),
            Time32(_) | Time64(_) => Some(Self::TimeOfDay),
            Interval(_) | Duration(_) => Some(Self::Length),
            Null | Boolean => Some(Self::Number),
            other => other.is_numeric().then_some(Self::Number),
        }
    }

    /// Returns what a message asks for in the place of a constant of another kind.
    fn wanted(self) -> &'static str {
        match self {
            Self::Number => "a number",
            Self::Instant => "a date or a timestamp",
            Self::TimeOfDay => "a time",
            Self::Length => "an interval, such as INTERVAL '1 hour'",
        }
    }
}

/// Fails unless `function` can measure distances between values of `criterion`.
pub(super) fn check_criterion(function: Function, criterion: &Field) -> Result<()> {
    if Quantity::of(criterion.data_type()).is_some() {
        return Ok(());
    }
    plan_err!(
        "the criterion {} has type {}, in which {} cannot measure distances. It takes numbers, \
         booleans, dates, times, timestamps, durations and intervals",
        criterion.name(),
        criterion.data_type(),
        function.name()
    )
}

/// Returns `value`, which is the [constant](Function::constant) of `criterion`, as a double. A
/// reference must be finite, and a unit must also be above 0.
pub(super) fn constant(function: Function, criterion: &Field, value: &ScalarValue) -> Result<f64> {
    let (is_unit, own_type) = (function == Function::Gap, value_type(criterion.data_type()));
    let (quantity, wanted_type) = match (Quantity::of(own_type), own_type) {
        (None | Some(Quantity::Number), _) => (Quantity::Number, DataType::Float64),
        (Some(own), _) if is_unit || own == Quantity::Length => (Quantity::Length, INTERVAL),
        (Some(Quantity::TimeOfDay), _) => {
            (Quantity::TimeOfDay, DataType::Time64(TimeUnit::Nanosecond))
        }
        (Some(own), DataType::Timestamp(_, zone)) => (
            own,
            DataType::Timestamp(TimeUnit::Microsecond, zone.clone()),
        ),
        (Some(own), _) => (own, DataType::Timestamp(TimeUnit::Microsecond, None)),
    };
    let given = value.data_type();
    let typed = match Quantity::of(&given) {
        // A reference without a zone is in the criterion's, as it would be in a comparison.
        Some(Quantity::Instant) if quantity == Quantity::Instant => {
            value.cast_to(&wanted_type).ok()
        }
        Some(own) => (own == quantity).then(|| value.clone()),
        None => value.cast_to(&wanted_type).ok(),
    };
    let number = typed.map(|typed| doubles(&typed.to_array()?)).transpose()?;
    let wanted = match number.and_then(|number| number.iter().next().flatten()) {
        Some(number) if !number.is_finite() => "finite",
        Some(number) if is_unit && number <= 0.0 => "positive",
        Some(number) => return Ok(number),
        None => quantity.wanted(),
    };
    plan_err!(
        "the {} of {} in {} must be {wanted}, but is {value}",
        function.constant().unwrap_or_default(),
        criterion.name(),
        function.name()
    )
}

/// Returns `values` as doubles. Their type must have passed [`check_criterion`].
pub(super) fn doubles(values: &ArrayRef) -> Result<Float64Array> {
    use DataType::*;
    let values = restored(values, value_type(values.data_type()))?;
    let numbers = |integer: &DataType| -> Result<Float64Array> {
        let numbers = cast(&cast(&values, integer)?, &Float64)?;
        Ok(numbers.as_primitive::<Float64Type>().clone())
    };
    let seconds = |integer: &DataType, unit: &TimeUnit| {
        let ticks = match unit {
            TimeUnit::Second => 1.0,
            TimeUnit::Millisecond => 1e3,
            TimeUnit::Microsecond => 1e6,
            TimeUnit::Nanosecond => 1e9,
        };
        Ok(numbers(integer)?.unary(|count| count / ticks))
    };
    match values.data_type() {
        Float64 => Ok(values.as_primitive::<Float64Type>().clone()),
        Date32 => Ok(numbers(&Int32)?.unary(|days| days * SECONDS_A_DAY)),
        Date64 => seconds(&Int64, &TimeUnit::Millisecond),
        Time32(unit) => seconds(&Int32, unit),
        Time64(unit) | Timestamp(unit, _) | Duration(unit) => seconds(&Int64, unit),
        Interval(_) => {
            let lengths = cast(&values, &INTERVAL)?;
            let lengths = lengths.as_primitive::<IntervalMonthDayNanoType>();
            Ok(lengths.unary(|length| {
                let days = 30.0 * f64::from(length.months) + f64::from(length.days);
                days * SECONDS_A_DAY + length.nanoseconds as f64 / 1e9
            }))
        }
        _ => numbers(&Float64),
    }
}
