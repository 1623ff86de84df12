//! Keys for values that do not fit one, such as strings: their ranks among the fitted values.

use std::cmp::Ordering;
use std::slice::from_ref;

use super::tuples::Converter;
use crate::dominance::Result;
use arrow::array::ArrayRef;
use arrow::row::Rows;

/// The distinct fitted values of one criterion, in order.
pub(crate) struct Ranking {
    converter: Converter,
    sorted: Rows,
}

impl Ranking {
    pub fn fit(values: &ArrayRef) -> Result<Self> {
        let converter = Converter::new(from_ref(values))?;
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

    /// Odd for a fitted value, and even for one that lies between two of them.
    pub fn ranks(&self, values: &ArrayRef) -> Result<Vec<i64>> {
        let ranks = self.converter.map(from_ref(values), |row| {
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
        });
        Ok(ranks?.into_rows())
    }
}
