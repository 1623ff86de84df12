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
use std::slice::from_ref;

use arrow::array::ArrayRef;
use arrow::row::{Row, Rows};

use super::tuples::{TupleConverter, map_tuples};
use crate::dominance::result::Result;

/// The distinct fitted values of one criterion, in order.
pub(crate) struct Ranking {
    converter: TupleConverter,
    sorted: Rows,
}

impl Ranking {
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
            let (mut low, mut high) = (0, self.sorted.num_rows());
            while low < high {
                let middle = low.midpoint(high);
                match self.sorted.row(middle).cmp(&row) {
                    Ordering::Less => low = middle + 1,
                    Ordering::Equal => return 2 * middle as i64 + 1,
                    Ordering::Greater => high = middle,
                }
            }
            2 * low as i64
        };
        let ranks =
            |values: &[ArrayRef]| Ok(self.converter.rows(values)?.iter().map(rank).collect());
        Ok(map_tuples(from_ref(values), ranks)?.into_rows())
    }
}
