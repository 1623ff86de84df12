//! Maps floats to integer keys of the same order, and back.

/// The key of NULL and NaN, in either direction.
pub(crate) const WORST: i64 = i64::MAX;

#[inline(always)]
pub(crate) fn float_key(value: f64, flip: i64) -> i64 {
    // Adding zero turns −0.0 into 0.0.
    let bits = (value + 0.0).to_bits() as i64;
    let key = bits ^ ((bits >> 63) as u64 >> 1) as i64 ^ flip;
    if value.is_nan() { WORST } else { key }
}

/// The float whose key this is. It rises with the key between the two infinities.
#[inline(always)]
pub(crate) fn float(key: i64) -> f64 {
    f64::from_bits((key ^ ((key >> 63) as u64 >> 1) as i64) as u64)
}
