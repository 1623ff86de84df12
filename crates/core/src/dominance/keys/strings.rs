//! Ranks strings among a sorted set, mostly by their first eight bytes.
//!
//! Those bytes, read as a big-endian number, order two strings unless they are equal. So a search
//! among the numbers leaves only a few strings, and usually none, to be compared in full.

use arrow::array::{Array, ArrayAccessor, ArrayRef, AsArray};
use arrow::compute::cast;
use arrow::datatypes::DataType;

use super::ranking::rank_among;
use crate::dominance::result::Result;

/// Distinct strings of text or bytes, in order.
pub(crate) struct SortedStrings {
    /// The [`prefix`] of each string.
    prefixes: Vec<u64>,
    /// All strings, one after another, and the offset at which each starts or the last ends.
    bytes: Vec<u8>,
    offsets: Vec<usize>,
}

impl SortedStrings {
    /// Sorts the distinct `values`. Returns `None` if they are not a plain array of strings.
    pub fn fit(values: &ArrayRef) -> Option<Self> {
        let mut strings = map_strings(values, |string| (prefix(string), string))?;
        let mut rows = 0..;
        strings.retain(|_| rows.next().is_some_and(|row| values.is_valid(row)));
        strings.sort_unstable();
        strings.dedup();
        let (mut bytes, mut offsets) = (Vec::new(), vec![0]);
        for (_, string) in &strings {
            bytes.extend_from_slice(string);
            offsets.push(bytes.len());
        }
        Some(Self {
            prefixes: strings.iter().map(|string| string.0).collect(),
            bytes,
            offsets,
        })
    }

    pub fn bytes(&self) -> usize {
        self.bytes.len() + size_of_val(&self.prefixes[..]) + size_of_val(&self.offsets[..])
    }

    /// Returns the rank of each of `values`, which is odd for a string of the set and even for any
    /// other. A NULL gets any rank.
    pub fn ranks(&self, values: &ArrayRef) -> Result<Vec<i64>> {
        let ranks = map_strings(values, |string| {
            let own = prefix(string);
            let low = self.prefixes.partition_point(|&other| other < own);
            match self.prefixes.get(low) == Some(&own) {
                true => self.rank_from(low, string),
                false => 2 * low as i64,
            }
        });
        ranks.map_or_else(|| self.ranks(&cast(values, &DataType::LargeBinary)?), Ok)
    }

    /// Ranks a string that has the same prefix as the one at `low`, and none before that.
    fn rank_from(&self, low: usize, string: &[u8]) -> i64 {
        let own = self.prefixes[low];
        let high = self.prefixes.partition_point(|&other| other <= own);
        let fitted = |nth: usize| &self.bytes[self.offsets[nth]..self.offsets[nth + 1]];
        rank_among(low..high, |nth| fitted(nth).cmp(string))
    }
}

/// Returns the first eight bytes of `string`, padded with zeros, as a big-endian number.
#[inline(always)]
fn prefix(string: &[u8]) -> u64 {
    let short = || (string.iter()).rfold(0, |low, &byte| u64::from(byte) << 56 | low >> 8);
    (string.first_chunk()).map_or_else(short, |first| u64::from_be_bytes(*first))
}

/// Applies `map` to the bytes of each row, NULL or not. Returns `None` for any type but a string.
fn map_strings<'a, T>(values: &'a ArrayRef, map: impl Fn(&'a [u8]) -> T) -> Option<Vec<T>> {
    fn each<'a, S: AsRef<[u8]> + ?Sized + 'a, T>(
        values: impl ArrayAccessor<Item = &'a S>,
        map: impl Fn(&'a [u8]) -> T,
    ) -> Vec<T> {
        Vec::from_iter((0..values.len()).map(|row| map(values.value(row).as_ref())))
    }
    Some(match values.data_type() {
        DataType::Utf8 => each(values.as_string::<i32>(), map),
        DataType::LargeUtf8 => each(values.as_string::<i64>(), map),
        DataType::Utf8View => each(values.as_string_view(), map),
        DataType::Binary => each(values.as_binary::<i32>(), map),
        DataType::LargeBinary => each(values.as_binary::<i64>(), map),
        DataType::BinaryView => each(values.as_binary_view(), map),
        _ => return None,
    })
}

#[test]
fn ranks_agree_with_comparing_whole_strings() {
    use arrow::array::StringArray;
    use rand::rngs::Xoshiro256PlusPlus as Rng;
    use rand::{RngExt, SeedableRng};

    let mut rng = Rng::seed_from_u64(1);
    for case in 0..200 {
        // Zero bytes look like the padding of a short prefix, and a long start hides the rest.
        let mut string = |_| {
            let len = rng.random_range(0..6);
            let end = (0..len).map(|_| ['\0', 'a', 'é'][rng.random_range(0..3)]);
            let string = "a".repeat(case % 10) + &String::from_iter(end);
            rng.random_bool(0.9).then_some(string)
        };
        let fitted: Vec<_> = (0..case % 40).map(&mut string).collect();
        let others: Vec<_> = (0..100).map(&mut string).collect();
        let array = |strings: &[Option<String>], nth: usize| {
            let types = [DataType::Utf8, DataType::Utf8View, DataType::Binary];
            cast(&StringArray::from_iter(strings), &types[nth % 3]).unwrap()
        };
        let sorted = SortedStrings::fit(&array(&fitted, case)).unwrap();
        let ranks = sorted.ranks(&array(&others, case / 3)).unwrap();

        let distinct: std::collections::BTreeSet<_> = fitted.iter().flatten().collect();
        for (other, rank) in others.iter().zip(ranks) {
            if let Some(other) = other {
                let below = distinct.iter().filter(|&&fitted| fitted < other).count();
                let expected = 2 * below + usize::from(distinct.contains(other));
                assert_eq!(rank, expected as i64, "{other:?} among {distinct:?}");
            }
        }
    }
}
