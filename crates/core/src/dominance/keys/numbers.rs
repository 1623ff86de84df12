//! The keys of values that fit one as they are, and what is done with them.

use super::matrix::{Keys, bits};
use super::packed::{Coded, codes};
use crate::dominance::Result;
use crate::dominance::kernels::{
    Comparison, Kernel, LANES, Lanes, WORST, float, float_key, vectorized,
};
use crate::dominance::storage::unpack;
use arrow::array::{Array, ArrayRef, AsArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Float64Type};

/// Integers are clamped to ± this, which leaves room for `WORST`.
pub(crate) const LIMIT: i64 = i64::MAX - 1;

/// Values, and the mask to XOR their keys with so that smaller is better.
pub(crate) type Ordered = (ArrayRef, i64);

/// Leaves any key where a value is NULL.
pub(crate) fn fill(keys: &mut Keys, column: usize, (values, flip): &Ordered) -> Result<()> {
    pour(values, *flip, &mut Fill(keys, column))
}

/// The keys of a dictionary that has no more entries than rows.
pub(crate) fn coded(values: &ArrayRef, flip: i64) -> Result<Option<Coded>> {
    let dictionary = values.as_any_dictionary_opt();
    let Some(dictionary) = dictionary.filter(|d| d.values().len() <= values.len()) else {
        return Ok(None);
    };
    let mut entries = vec![WORST; dictionary.values().len() + 1];
    pour(dictionary.values(), flip, &mut entries)?;
    if let Some(nulls) = dictionary.values().logical_nulls() {
        for entry in (!nulls.inner()).set_indices() {
            entries[entry] = WORST;
        }
    }
    let codes = codes(dictionary)?;
    Ok(Some(Coded { entries, codes }))
}

/// The rows that one point may not dominate, found without storing a key. Whatever stands in the
/// place of a NULL is no worse than that, so it loses only if the NULL does.
pub(crate) fn past(point: &[i64], columns: &[Ordered]) -> Result<Vec<u32>> {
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
            // Not every key is that of a number.
            Some(values) if !point.is_nan() && float_key(point, flip) == key => {
                let values = values.values().as_chunks().0;
                vectorized!(kernel => for (so_far, values) in tiles.iter_mut().zip(values) {
                    so_far.add(kernel.compare_floats(values, point, flip));
                })
            }
            _ => pour(values, flip, &mut Duel(&mut tiles, key))?,
        }
    }
    let mut rows = Vec::new();
    for (tile, comparison) in tiles.iter().enumerate() {
        for lane in bits(!comparison.losers()) {
            rows.push((tile * LANES + lane) as u32);
        }
    }
    rows.extend((tiles.len() * LANES) as u32..len as u32);
    Ok(rows)
}

trait Sink {
    fn take<T: Copy>(&mut self, kernel: impl Kernel, values: &[T], key: impl Fn(T) -> i64);
}

impl Sink for Vec<i64> {
    #[inline(always)]
    fn take<T: Copy>(&mut self, _: impl Kernel, values: &[T], key: impl Fn(T) -> i64) {
        for (to, &value) in self.iter_mut().zip(values) {
            *to = key(value);
        }
    }
}

struct Fill<'a>(&'a mut Keys, usize);

impl Sink for Fill<'_> {
    #[inline(always)]
    fn take<T: Copy>(&mut self, _: impl Kernel, values: &[T], key: impl Fn(T) -> i64) {
        self.0.fill(self.1, values, key);
    }
}

/// How each whole tile compares with a point so far, and the point's next key.
struct Duel<'a>(&'a mut [Comparison], i64);

impl Sink for Duel<'_> {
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

fn pour(values: &ArrayRef, flip: i64, sink: &mut impl Sink) -> Result<()> {
    use DataType::*;
    macro_rules! take {
        ($native:ty, $key:expr) => {{
            let data = values.to_data();
            let values = &data.buffer::<$native>(0)[..data.len()];
            vectorized!(kernel => sink.take(kernel, values, $key))
        }};
    }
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
            Some(Coded { entries, codes }) => {
                vectorized!(kernel => sink.take(kernel, &codes, |code| entries[code as usize]))
            }
            None => pour(&unpack(values)?, flip, sink)?,
        },
        Float64 => take!(f64, |value| float_key(value, flip)),
        Float32 => take!(f32, |value| float_key(value.into(), flip)),
        Float16 => pour(&cast(values, &Float64)?, flip, sink)?,
        Int64 | Date64 | Time64(_) | Timestamp(..) | Duration(_) | Decimal64(..) => {
            take!(i64, |value| value.clamp(-LIMIT, LIMIT) ^ flip)
        }
        Int32 | Date32 | Time32(_) | Decimal32(..) => take!(i32, |value| i64::from(value) ^ flip),
        UInt64 => take!(u64, |value| value.min(LIMIT as u64) as i64 ^ flip),
        Decimal128(..) => take!(i128, narrow),
        // Booleans and the small integers.
        _ => pour(&cast(values, &Int64)?, flip, sink)?,
    }
    Ok(())
}
