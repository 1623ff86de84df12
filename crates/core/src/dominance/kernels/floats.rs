//! Maps floats to integer keys of the same order, and back.

/// The key of NULL and NaN, which are worse than every value under both `MIN` and `MAX`.
pub(crate) const WORST: i64 = i64::MAX;

/// Returns the key of `value`. `flip` is 0 for `MIN`, and −1 for `MAX`, which reverses the order.
#[inline(always)]
pub(crate) fn float_key(value: f64, flip: i64) -> i64 {
    // Adding zero turns −0.0 into 0.0.
    let bits = (value + 0.0).to_bits() as i64;
    // Read as integers, the bits of negative floats are in reverse order. Inverting all but their
    // sign bit puts them in order.
    let key = bits ^ ((bits >> 63) as u64 >> 1) as i64 ^ flip;
    if value.is_nan() { WORST } else { key }
}

/// Returns the float whose `MIN` key is `key`. The result rises with the key between the keys of
/// the two infinities, and is NaN outside them.
#[inline(always)]
pub(crate) fn float(key: i64) -> f64 {
    f64::from_bits((key ^ ((key >> 63) as u64 >> 1) as i64) as u64)
}
