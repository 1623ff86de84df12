//! Encodes values that fit a key as they are: integers, floats, decimals, times and booleans.
//!
//! [`emit_keys`] holds the one mapping from Arrow's types to keys. It hands the keys to a
//! [`KeySink`], which either stores them or compares them with a point at once.

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::buffer::{BooleanBuffer, Buffer};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Float64Type};

use super::matrix::Keys;
use super::packed::{CodedKeys, codes};
use crate::dominance::kernels::{
    Comparison, Kernel, LANES, Lanes, WORST, float, float_key, vectorized,
};
use crate::dominance::result::Result;
use crate::dominance::storage::unpack;

/// Integers are clamped to `-LIMIT..=LIMIT`, which keeps `i64::MAX` free for [`WORST`] and
/// `i64::MIN` for unknown bounds.
pub(crate) const LIMIT: i64 = i64::MAX - 1;

/// The values of a `MIN` or `MAX` criterion, and the *flip*: the mask to XOR their keys with so
/// that smaller is better. The flip is 0 for `MIN` and −1 for `MAX`.
pub(crate) type OrderedValues = (ArrayRef, i64);

/// Fills `column` with the keys of the values. A NULL gets an arbitrary key, which the caller must
/// replace.
pub(crate) fn fill(keys: &mut Keys, column: usize, (values, flip): &OrderedValues) -> Result<()> {
    emit_keys(values, *flip, &mut FillSink(keys, column))
}

/// Encodes the entries of a dictionary array, and not its rows. Returns `None` if `values` is no
/// dictionary, or has more entries than rows.
pub(crate) fn coded(values: &ArrayRef, flip: i64) -> Result<Option<CodedKeys>> {
    let dictionary = values.as_any_dictionary_opt();
    let Some(dictionary) = dictionary.filter(|d| d.values().len() <= values.len()) else {
        return Ok(None);
    };
    // The extra entry at the end is for the rows that are NULL.
    let mut entries = vec![WORST; dictionary.values().len() + 1];
    emit_keys(dictionary.values(), flip, &mut entries)?;
    if let Some(nulls) = dictionary.values().logical_nulls() {
        for entry in (!nulls.inner()).set_indices() {
            entries[entry] = WORST;
        }
    }
    let codes = codes(dictionary)?;
    Ok(Some(CodedKeys { entries, codes }))
}

/// Returns the rows that `point` does not dominate, and perhaps a few that it does, without storing
/// any key. The rows after the last whole tile always survive.
///
/// NULLs need no check. The arbitrary value in the slot of a NULL is no worse than NULL, so the
/// point dominates that value only if it dominates the NULL too.
pub(crate) fn survivors_of_point(point: &[i64], columns: &[OrderedValues]) -> Result<Vec<u32>> {
    let len = columns.first().map_or(0, |(values, _)| values.len());
    let mut tiles = vec![
        Comparison {
            better: 0,
            worse: 0
        };
        len / LANES
    ];
    for ((values, flip), &key) in columns.iter().zip(point) {
        let (point, flip) = (float(key ^ flip), *flip);
        match values.as_primitive_opt::<Float64Type>() {
            // Floats are compared directly, unless the point's key is not the key of any number, as
            // with NULL or with a stand-in for a chain.
            Some(values) if !point.is_nan() && float_key(point, flip) == key => {
                let values = values.values().as_chunks().0;
                vectorized!(kernel => for (so_far, values) in tiles.iter_mut().zip(values) {
                    so_far.add(kernel.compare_floats(values, point, flip));
                })
            }
            _ => emit_keys(values, flip, &mut CompareSink(&mut tiles, key))?,
        }
    }
    // A bitmap is searched four tiles at a time, which mispredicts fewer branches.
    let alive = tiles
        .iter()
        .map(|comparison| (!comparison.losers()).to_le());
    let alive = BooleanBuffer::new(Buffer::from_vec(alive.collect()), 0, tiles.len() * LANES);
    let mut rows = Vec::with_capacity(alive.count_set_bits() + LANES);
    rows.extend(alive.set_indices_u32());
    rows.extend((tiles.len() * LANES) as u32..len as u32);
    Ok(rows)
}

/// A consumer of one column's keys. It gets the values and the function that encodes them, so that
/// encoding and consuming compile into one loop.
trait KeySink {
    fn take<T: Copy>(&mut self, kernel: impl Kernel, values: &[T], key: impl Fn(T) -> i64);
}

impl KeySink for Vec<i64> {
    #[inline(always)]
    fn take<T: Copy>(&mut self, _: impl Kernel, values: &[T], key: impl Fn(T) -> i64) {
        for (to, &value) in self.iter_mut().zip(values) {
            *to = key(value);
        }
    }
}

/// A sink that stores the keys in the given column of a matrix.
struct FillSink<'a>(&'a mut Keys, usize);

impl KeySink for FillSink<'_> {
    #[inline(always)]
    fn take<T: Copy>(&mut self, _: impl Kernel, values: &[T], key: impl Fn(T) -> i64) {
        self.0.fill(self.1, values, key);
    }
}

/// A sink that compares the keys with a point. It holds how each whole tile has compared in the
/// earlier columns, and the point's key in this column.
struct CompareSink<'a>(&'a mut [Comparison], i64);

impl KeySink for CompareSink<'_> {
    #[inline(always)]
    fn take<T: Copy>(&mut self, kernel: impl Kernel, values: &[T], key: impl Fn(T) -> i64) {
        let point = [self.1];
        for (so_far, values) in self.0.iter_mut().zip(values.as_chunks::<LANES>().0) {
            let mut keys = [0; LANES];
            for lane in 0..LANES {
                keys[lane] = key(values[lane]);
            }
            so_far.add(kernel.compare(&[Lanes(keys)], &point));
        }
    }
}

/// Passes `values` to `sink`, with the function that turns a value of their type into a key.
fn emit_keys(values: &ArrayRef, flip: i64, sink: &mut impl KeySink) -> Result<()> {
    use DataType::*;
    macro_rules! take {
        ($native:ty, $key:expr) => {{
            let data = values.to_data();
            let values = &data.buffer::<$native>(0)[..data.len()];
            vectorized!(kernel => sink.take(kernel, values, $key))
        }};
    }
    // A 128-bit value fits 64 bits if its high half only repeats the sign. Any other value
    // saturates.
    let narrow = |value: i128| {
        let (low, high) = (value as i64, (value >> 64) as i64);
        let fitted = if high == low >> 63 {
            low
        } else {
            high >> 63 ^ i64::MAX
        };
        fitted.clamp(-LIMIT, LIMIT) ^ flip
    };
    match values.data_type() {
        Null => {}
        Dictionary(..) => match coded(values, flip)? {
            Some(CodedKeys { entries, codes }) => {
                vectorized!(kernel => sink.take(kernel, &codes, |code| entries[code as usize]))
            }
            None => emit_keys(&unpack(values)?, flip, sink)?,
        },
        Float64 => take!(f64, |value| float_key(value, flip)),
        Float32 => take!(f32, |value| float_key(value.into(), flip)),
        Float16 => emit_keys(&cast(values, &Float64)?, flip, sink)?,
        Int64 | Date64 | Time64(_) | Timestamp(..) | Duration(_) | Decimal64(..) => {
            take!(i64, |value| value.clamp(-LIMIT, LIMIT) ^ flip)
        }
        Int32 | Date32 | Time32(_) | Decimal32(..) => take!(i32, |value| i64::from(value) ^ flip),
        Int16 => take!(i16, |value| i64::from(value) ^ flip),
        Int8 => take!(i8, |value| i64::from(value) ^ flip),
        UInt32 => take!(u32, |value| i64::from(value) ^ flip),
        UInt64 => take!(u64, |value| value.min(LIMIT as u64) as i64 ^ flip),
        Decimal128(..) => take!(i128, narrow),
        // The remaining types are booleans and the small unsigned integers.
        _ => emit_keys(&cast(values, &Int64)?, flip, sink)?,
    }
    Ok(())
}
