//! One side of a join, held in memory.

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::common::Result;
use skyline_core::dominance::{by_content, bytes};

use super::index::{KeyIndex, NO_ROW, nulls_of};
use super::{Join, NullKeys};
use crate::columns::evaluate;

/// The rows of a side, and which of them have each key.
pub(crate) struct Side {
    pub rows: RecordBatch,
    /// The value of each of the join's keys in each row.
    pub keys: Vec<ArrayRef>,
    /// The slots that each scanned row needs: the most partners that one can appear with.
    pub slots: u64,
    pub(super) index: KeyIndex,
    /// This is `None` if one row stands for each key, because keys are unique or because the join
    /// only asks whether a key occurs.
    pub(super) duplicates: Option<Duplicates>,
    pub(super) has_null_key: bool,
}

/// The rows that share each key.
///
/// ```text
/// row      0  1  2  3
/// key      7  4  7  9
/// starts   0  2  3  3  4      the rows with the key whose first row is r lie at
/// rows     0  2  1  3         starts[r]..starts[r + 1]
/// ```
pub(super) struct Duplicates {
    starts: Vec<u32>,
    rows: Vec<u32>,
}

impl Side {
    /// Indexes the rows, of which there must be fewer than 2^32 − 1.
    pub fn new(rows: RecordBatch, join: &Join) -> Result<Self> {
        let keys = evaluate(&join.side_keys, &rows)?;
        let nulls_match = join.nulls == NullKeys::Equal;
        let (index, firsts) = KeyIndex::build(&keys, rows.num_rows(), nulls_match)?;
        let is_repeat = |(row, &first): (u32, &u32)| first != row && first != NO_ROW;
        let needs_all = join.repeats_rows() || join.condition.is_some();
        let mut duplicates =
            (needs_all && (0..).zip(&firsts).any(is_repeat)).then(|| Duplicates::new(&firsts));
        let slots = match duplicates.as_mut().filter(|_| join.repeats_rows()) {
            Some(duplicates) => duplicates.sort(&rows),
            None => 1,
        };
        Ok(Self {
            has_null_key: nulls_of(&keys).is_some(),
            rows,
            keys,
            slots,
            index,
            duplicates,
        })
    }

    /// Returns the rows that share their key with `first`, which the index has found.
    pub(super) fn partners<'a>(&'a self, first: &'a u32) -> &'a [u32] {
        match (&self.duplicates, *first as usize) {
            _ if *first == NO_ROW => &[],
            (None, _) => std::slice::from_ref(first),
            (Some(Duplicates { starts, rows }), first) => {
                &rows[starts[first] as usize..starts[first + 1] as usize]
            }
        }
    }

    /// Returns about the bytes that the side takes.
    pub fn bytes(&self) -> usize {
        let duplicates = self
            .duplicates
            .iter()
            .map(|d| 4 * (d.starts.len() + d.rows.len()));
        bytes(&self.rows) + self.index.bytes() + duplicates.sum::<usize>()
    }
}

impl Duplicates {
    /// Groups the rows by the first row that has their key, with a counting sort.
    fn new(firsts: &[u32]) -> Self {
        let keyed = || {
            (0..firsts.len() as u32)
                .zip(firsts)
                .filter(|row| *row.1 != NO_ROW)
        };
        let mut starts = vec![0; firsts.len() + 1];
        keyed().for_each(|(_, &first)| starts[first as usize] += 1);
        let mut total = 0;
        for start in &mut starts {
            total += *start;
            *start = total;
        }
        // Each group is filled from its end, which leaves its entry at its start.
        let mut rows = vec![0; total as usize];
        for (row, &first) in keyed().rev() {
            starts[first as usize] -= 1;
            rows[starts[first as usize] as usize] = row;
        }
        Self { starts, rows }
    }

    /// Sorts each key's rows by their values, and returns the most rows that one key has.
    ///
    /// A side's rows arrive in an order that depends on timing. Sorting gives each partner the same
    /// slot in every run, so that a seed fixes the answer.
    fn sort(&mut self, side: &RecordBatch) -> u64 {
        let (by_content, mut most) = (by_content(side), 1);
        for ends in self.starts.windows(2) {
            self.rows[ends[0] as usize..ends[1] as usize].sort_unstable_by(&by_content);
            most = most.max(ends[1] - ends[0]);
        }
        most.into()
    }
}
