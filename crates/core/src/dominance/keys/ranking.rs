//! Encodes values that do not fit a key, such as strings, by their ranks among the fitted values.
//!
//! ```text
//! fitted         'B'               'D'
//! other    'A'         'C'  'CC'         'E'
//! rank      0     1     2    2      3     4
//! ```
//!
//! Any value compares exactly with a fitted one. Two values in the same gap share a rank.

use std::cmp::Ordering;
use std::ops::Range;
use std::slice::from_ref;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Int64Array};
use arrow::row::{Row, Rows};

use super::strings::SortedStrings;
use super::tuples::{TupleConverter, map_tuples};
use crate::dominance::result::Result;
use crate::dominance::storage::unpack;

/// The distinct fitted values of one criterion, in order.
pub(crate) enum Ranking {
    Strings(SortedStrings),
    Others(SortedRows),
}

impl Ranking {
    pub fn fit(values: &ArrayRef) -> Result<Self> {
        Ok(match SortedStrings::fit(&unpack(values)?) {
            Some(strings) => Self::Strings(strings),
            None => Self::Others(SortedRows::fit(values)?),
        })
    }

    pub fn bytes(&self) -> usize {
        match self {
            Self::Strings(strings) => strings.bytes(),
            Self::Others(rows) => rows.bytes(),
        }
    }

    /// Replaces each of `values` but NULL by its rank. A small dictionary stays one, of ranks.
    pub fn ranked(&self, values: &ArrayRef) -> Result<ArrayRef> {
        if let Some(dictionary) = values.as_any_dictionary_opt()
            && dictionary.values().len() <= values.len()
        {
            return Ok(dictionary.with_values(self.ranked(dictionary.values())?));
        }
        let ranks = match self {
            Self::Strings(strings) => strings.ranks(&unpack(values)?)?,
            Self::Others(rows) => rows.ranks(values)?,
        };
        Ok(Arc::new(Int64Array::try_new(
            ranks.into(),
            values.logical_nulls(),
        )?))
    }
}

/// Distinct values of any type, in order and in Arrow's row format.
pub(crate) struct SortedRows {
    converter: TupleConverter,
    sorted: Rows,
}

impl SortedRows {
    pub fn fit(values: &ArrayRef) -> Result<Self> {
        let converter = TupleConverter::new(from_ref(values))?;
        let rows = converter.rows(from_ref(values))?;
        let mut distinct: Vec<_> = rows.iter().collect();
        distinct.sort_unstable();
        distinct.dedup();
        let mut sorted = converter.no_rows();
        distinct.into_iter().for_each(|row| sorted.push(row));
        Ok(Self { converter, sorted })
    }

    pub fn bytes(&self) -> usize {
        self.sorted.size()
    }

    /// Returns the rank of each of `values`, which is odd for a fitted value and even for any
    /// other.
    pub fn ranks(&self, values: &ArrayRef) -> Result<Vec<i64>> {
        let rank = |row: Row| {
            rank_among(0..self.sorted.num_rows(), |nth| {
                self.sorted.row(nth).cmp(&row)
            })
        };
        let ranks =
            |values: &[ArrayRef]| Ok(self.converter.rows(values)?.iter().map(rank).collect());
        Ok(map_tuples(from_ref(values), ranks)?.into_rows())
    }
}

/// Returns the rank of a value that belongs in the range `places` of the fitted values. `compare`
/// orders the fitted value at a place against it.
pub(super) fn rank_among(places: Range<usize>, compare: impl Fn(usize) -> Ordering) -> i64 {
    let (mut low, mut high) = (places.start, places.end);
    while low < high {
        let middle = low.midpoint(high);
        match compare(middle) {
            Ordering::Less => low = middle + 1,
            Ordering::Equal => return 2 * middle as i64 + 1,
            Ordering::Greater => high = middle,
        }
    }
    2 * low as i64
}
