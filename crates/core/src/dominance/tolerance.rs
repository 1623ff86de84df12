//! `TOLERANCE`: maps the values of a criterion to *boxes*, which are then compared in their place.
//!
//! A value's box is `floor(value / tolerance)`, with both numbers taken as they are written:
//!
//! ```text
//! value                 -0.01    0.0    0.29    0.3    0.7
//! box, TOLERANCE 0.1       -1      0       2      3      7
//! ```
//!
//! A division of doubles would put 0.3 into box 2, and would lose the low digits of large integers.
//!
//! The invariant is that a greater value never has a smaller box, and that the values of one box
//! lie within the tolerance of each other, apart from the rounding of a float's last digit. Only
//! the order of boxes matters, so a box may be given as any number of the same order. NULL, NaN and
//! the infinities stay as they are.

use std::fmt;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Float64Array, PrimitiveArray, make_array};
use arrow::compute::cast;
use arrow::datatypes::*;
use serde::{Deserialize, Serialize};

use super::kernels::vectorized;
use super::keys::intervals::by_length;
use super::result::Result;
use super::storage::unpack;

/// From this box on, a box would hold only a few doubles, and rounding could misplace them. Each
/// double is then a box of its own.
const MOST_FLOAT_BOXES: f64 = (1u64 << 48) as f64;
/// Up to this box, the edges of boxes can be rounded to 32 bits and stay far apart.
const MOST_NARROW_BOXES: f64 = (1 << 20) as f64;
/// The greatest power of ten that a double holds exactly.
const MOST_EXACT_POWER: i32 = 22;

/// The width of a criterion's boxes: the positive decimal number `digits` × 10^`exponent`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Hash, Serialize, Deserialize)]
pub struct Tolerance {
    digits: u128,
    exponent: i32,
    /// Whether the number counts seconds, for a date, a time, a duration or an interval.
    is_time: bool,
}

impl Tolerance {
    /// Parses a decimal number such as `0.05` or `5e-2`. Returns `None` unless it is above 0 and
    /// has at most 38 significant digits.
    pub fn of_number(text: &str) -> Option<Self> {
        let (mantissa, exponent) = text.split_once('e').unwrap_or((text, "0"));
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let all = [whole, fraction].concat();
        let digits = all.trim_end_matches('0');
        let shift = (all.len() - digits.len()) as i32 - fraction.len() as i32;
        Some(Self {
            digits: digits
                .parse::<u128>()
                .ok()
                .filter(|&d| d < 10u128.pow(38))?,
            exponent: i32::from(exponent.parse::<i16>().ok()?) + shift,
            is_time: false,
        })
    }

    /// Returns the length of the first value of `length`, an array of durations or intervals.
    /// Returns `None` for any other type, and unless the value is above 0.
    pub fn of_time(length: &ArrayRef) -> Option<Self> {
        let (count, exponent) = match length.data_type() {
            _ if length.is_null(0) => return None,
            DataType::Interval(_) => {
                let lengths = by_length(length).ok()?;
                (lengths.as_primitive::<Decimal128Type>().value(0), -9)
            }
            DataType::Duration(unit) => (length.to_data().buffer::<i64>(0)[0].into(), power(unit)),
            _ => return None,
        };
        let seconds = Self::of_number(&format!("{count}e{exponent}"))?;
        Some(Self {
            is_time: true,
            ..seconds
        })
    }

    /// Returns the box of each of `values`. Values of a type that has no boxes stay as they are.
    pub(crate) fn boxes(self, values: &ArrayRef) -> Result<ArrayRef> {
        use DataType::*;
        let of_decimals = |scale: &i8| Width::new(self, 1, -i32::from(*scale));
        let of_times = |unit: &TimeUnit| Width::new(self, 1, power(unit));
        match values.data_type() {
            Dictionary(..) => match values.as_any_dictionary() {
                coded if coded.values().len() > values.len() => self.boxes(&unpack(values)?),
                coded => Ok(coded.with_values(self.boxes(coded.values())?)),
            },
            Float64 => Ok(self.float_boxes(values.as_primitive(), |edge, _| edge)),
            Float16 | Float32 => {
                // The 32-bit float that is shown as 0.7 lies just below the double 0.7.
                let narrowed = |edge: f64, number: f64| match number.abs() < MOST_NARROW_BOXES {
                    true => f64::from(edge as f32),
                    false => edge,
                };
                Ok(self.float_boxes(cast(values, &Float64)?.as_primitive(), narrowed))
            }
            Int8 | Int16 | UInt8 | UInt16 | UInt32 => self.boxes(&cast(values, &Int64)?),
            Int32 => of_decimals(&0).boxes::<Int32Type>(values),
            Int64 => of_decimals(&0).boxes::<Int64Type>(values),
            UInt64 => of_decimals(&0).boxes::<UInt64Type>(values),
            Decimal32(_, scale) => of_decimals(scale).boxes::<Int32Type>(values),
            Decimal64(_, scale) => of_decimals(scale).boxes::<Int64Type>(values),
            Decimal128(_, scale) => of_decimals(scale).boxes::<Decimal128Type>(values),
            Decimal256(_, scale) => {
                let (width, wide) = (of_decimals(scale), values.as_primitive::<Decimal256Type>());
                let boxes = wide.unary::<_, Decimal256Type>(|value| width.wide_box(value));
                Ok(Arc::new(boxes.with_data_type(values.data_type().clone())))
            }
            Date32 => Width::new(self, 86_400, 0).boxes::<Int32Type>(values),
            Date64 => of_times(&TimeUnit::Millisecond).boxes::<Int64Type>(values),
            Time32(unit) => of_times(unit).boxes::<Int32Type>(values),
            Time64(unit) | Timestamp(unit, _) | Duration(unit) => {
                of_times(unit).boxes::<Int64Type>(values)
            }
            Interval(_) => {
                of_times(&TimeUnit::Nanosecond).boxes::<Decimal128Type>(&by_length(values)?)
            }
            _ => Ok(values.clone()),
        }
    }

    /// Returns the middle of each value's box. `rounded` gets the lower edge of a box and its
    /// number, and rounds the edge as the values were rounded.
    fn float_boxes(self, values: &Float64Array, rounded: impl Fn(f64, f64) -> f64) -> ArrayRef {
        let width = self.to_f64().min(f64::MAX);
        if !width.is_normal() {
            return Arc::new(values.clone());
        }
        // An edge is one division of whole numbers, so it is the double nearest to the decimal.
        let (factor, divisor) = match -self.exponent {
            places @ 1..=MOST_EXACT_POWER => (self.digits as f64, 10u128.pow(places as u32) as f64),
            _ => (width, 1.0),
        };
        let (per_width, mut middles) = (1.0 / width, vec![0.0; values.len()]);
        vectorized!(_ => for (middle, &value) in middles.iter_mut().zip(values.values().iter()) {
            let nearest = (value * per_width + 0.5).floor();
            let is_below = value < rounded(nearest * factor / divisor, nearest);
            let number = if is_below { nearest - 1.0 } else { nearest };
            let inside = ((number + 0.5) * width).clamp(f64::MIN, f64::MAX);
            *middle = if number.abs() < MOST_FLOAT_BOXES { inside } else { value };
        });
        Arc::new(Float64Array::new(middles.into(), values.nulls().cloned()))
    }

    fn to_f64(self) -> f64 {
        let text = format!("{}e{}", self.digits, self.exponent);
        text.parse().unwrap_or(f64::MAX)
    }
}

impl fmt::Display for Tolerance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.is_time {
            true => write!(f, "INTERVAL '{} seconds'", self.to_f64()),
            false => write!(f, "{}", self.to_f64()),
        }
    }
}

/// Returns the length of `unit` in seconds, as a power of ten.
fn power(unit: &TimeUnit) -> i32 {
    match unit {
        TimeUnit::Second => 0,
        TimeUnit::Millisecond => -3,
        TimeUnit::Microsecond => -6,
        TimeUnit::Nanosecond => -9,
    }
}

/// The width of a box in the units of a type that is stored as integers, as a fraction of at least
/// 1. A tolerance of 0.125 on `DECIMAL(9, 2)` has the width 125 / 10.
struct Width {
    numerator: i256,
    denominator: i256,
}

impl Width {
    /// Divides `tolerance` by a unit of `unit_digits` × 10^`unit_exponent`.
    fn new(tolerance: Tolerance, unit_digits: u128, unit_exponent: i32) -> Self {
        let scaled = |digits: u128, power: i32| {
            let factor = i256::from_i128(10).checked_pow(power.max(0) as u32);
            let product = factor.and_then(|factor| factor.checked_mul(i256::from_parts(digits, 0)));
            product.unwrap_or(i256::MAX)
        };
        let shift = tolerance.exponent - unit_exponent;
        let denominator = scaled(unit_digits, -shift);
        // With boxes narrower than the unit, as with a width of 1, each value has its own box.
        match scaled(tolerance.digits, shift) {
            numerator if numerator > denominator => Self {
                numerator,
                denominator,
            },
            _ => Self {
                numerator: i256::ONE,
                denominator: i256::ONE,
            },
        }
    }

    /// Returns the boxes of `values`, whose integers are those of `T`. The boxes keep the type of
    /// the values, which they always fit.
    fn boxes<T>(&self, values: &ArrayRef) -> Result<ArrayRef>
    where
        T: ArrowPrimitiveType<Native: Into<i128> + TryFrom<i128>>,
    {
        let narrow = |number: i256| i64::try_from(number.to_i128()?).ok();
        let fraction = narrow(self.numerator).zip(narrow(self.denominator));
        let quick_box = |value: i128| {
            let (numerator, denominator) = fraction?;
            let scaled = i64::try_from(value).ok()?.checked_mul(denominator)?;
            Some(i128::from(scaled.div_euclid(numerator)))
        };
        let one = |value: &T::Native| {
            let wide_box = || self.wide_box(i256::from_i128((*value).into())).as_i128();
            let number = quick_box((*value).into()).unwrap_or_else(wide_box);
            T::Native::try_from(number).unwrap_or(*value)
        };
        let data = values.to_data();
        let boxes = data.buffer::<T::Native>(0)[..data.len()].iter().map(one);
        let boxes = PrimitiveArray::<T>::new(boxes.collect(), values.nulls().cloned());
        let typed = (boxes.into_data().into_builder()).data_type(values.data_type().clone());
        Ok(make_array(typed.build()?))
    }

    /// Returns `floor(value / width)`. Only the remainder is scaled, so that nothing overflows.
    fn wide_box(&self, value: i256) -> i256 {
        let (numerator, denominator) = (self.numerator, self.denominator);
        let rest = value % numerator * denominator;
        let is_cut_upward = (rest % numerator).is_negative();
        value / numerator * denominator + rest / numerator - i256::from_i128(is_cut_upward.into())
    }
}
