//! Tracks the difference between the rows that a read wants and the rows that are decoded.
//!
//! Skipping a few rows costs a decoder more than decoding them, so [`bridged`] joins wanted runs
//! that lie close together. A [`RowCursor`] then follows the decoded rows, gives each its position,
//! and marks those to drop again: the rows of the gaps, and deleted rows.
//!
//! In this example the segment starts at position 1000, and its row 3 is deleted:
//!
//! ```text
//! row of the segment     2     3     4     5     6
//! wanted: 2..4, 6..7     x     x                 x
//! decoded: 2..7          x     x     x     x     x
//! live                   1     0     1     1     1
//! kept                   1     0     0     0     1      wanted and live
//! position            1002  1003  1004  1005  1006
//! ```
//!
//! The invariant is that the decoded runs are sorted, disjoint and cover the wanted ones, and that
//! the table returns exactly their rows, in order. Decoded batches carry no row numbers, so the
//! cursor finds positions by counting alone.

use std::ops::Range;

use datafusion::arrow::array::{BooleanArray, UInt64Array};
use datafusion::arrow::buffer::BooleanBuffer;

/// Runs that start fewer than this many rows apart, on average, are decoded with the rows between
/// them. That is faster. It also keeps every selection sparse enough that the Parquet reader skips
/// between runs: given a dense one, it would try to decode pages that were never fetched.
const LEAST_MEAN_DISTANCE: usize = 64;
/// When runs are joined, a gap of at least this many rows is still skipped.
const LEAST_GAP: usize = 512;

/// Returns the runs to decode in order to get the wanted `runs`, which must be sorted and disjoint.
/// Sparse runs are returned as they are, and dense ones are joined across their short gaps.
pub(super) fn bridged(runs: &[Range<usize>]) -> Vec<Range<usize>> {
    if let [first, .., last] = runs
        && last.end - first.start >= LEAST_MEAN_DISTANCE * (runs.len() + 1)
    {
        return runs.to_vec();
    }
    let near = |a: &Range<usize>, b: &Range<usize>| b.start - a.end < LEAST_GAP;
    runs.chunk_by(near)
        .map(|runs| runs[0].start..runs[runs.len() - 1].end)
        .collect()
}

/// Follows the decoded rows of one read, and knows the position of each and whether to keep it.
pub(super) struct RowCursor {
    /// The position of the segment's first row.
    base: u64,
    /// The decoded runs that the cursor has not yet entered.
    decoded: std::vec::IntoIter<Range<usize>>,
    /// The rows that are left of the run that the cursor is in.
    current: Range<usize>,
    /// One bit for each decoded row still to come, set if the row is wanted and not deleted. `None`
    /// means that all rows are kept.
    kept: Option<BooleanBuffer>,
}

impl RowCursor {
    /// Creates a cursor before the first row of `decoded`, which must cover `wanted`. `live` has a
    /// bit for each decoded row, which is unset if the row is deleted.
    pub fn new(
        base: u64,
        wanted: &[Range<usize>],
        decoded: Vec<Range<usize>>,
        live: Option<BooleanBuffer>,
    ) -> Self {
        let rows = |runs: &[Range<usize>]| runs.iter().map(Range::len).sum::<usize>();
        let wanted = (rows(wanted) < rows(&decoded)).then(|| {
            let mut wanted = wanted.iter().peekable();
            let is_wanted = |row| {
                while wanted.next_if(|run| run.end <= row).is_some() {}
                wanted.peek().is_some_and(|run| run.start <= row)
            };
            decoded.iter().cloned().flatten().map(is_wanted).collect()
        });
        Self {
            base,
            kept: [wanted, live].into_iter().flatten().reduce(|a, b| &a & &b),
            decoded: decoded.into_iter(),
            current: 0..0,
        }
    }

    /// Returns false if every remaining row will be dropped, so that none needs decoding.
    pub fn keeps_any(&self) -> bool {
        (self.kept.as_ref()).is_none_or(|kept| kept.count_set_bits() > 0)
    }

    /// Moves past the next `rows` decoded rows. Returns their positions, and a mask of the rows to
    /// keep, or `None` if the read keeps all of its rows.
    pub fn advance(&mut self, rows: usize) -> (UInt64Array, Option<BooleanArray>) {
        let mut positions = Vec::with_capacity(rows);
        while positions.len() < rows {
            if self.current.is_empty() {
                let Some(run) = self.decoded.next() else {
                    break;
                };
                self.current = run;
            }
            let Range { start, end } = self.current;
            let end = end.min(start + rows - positions.len());
            positions.extend(self.base + start as u64..self.base + end as u64);
            self.current.start = end;
        }
        let kept = self.kept.as_mut().map(|kept| {
            let next = kept.slice(0, rows);
            *kept = kept.slice(rows, kept.len() - rows);
            BooleanArray::new(next, None)
        });
        (positions.into(), kept)
    }
}

/// Returns the runs of stored rows that have a slot in `runs`, where each row has `slots` slots.
pub(super) fn stored_runs(runs: Vec<Range<usize>>, slots: usize) -> Vec<Range<usize>> {
    if slots == 1 {
        return runs;
    }
    let rows = Vec::from_iter(
        runs.iter()
            .map(|run| run.start / slots..run.end.div_ceil(slots)),
    );
    let touching = rows.chunk_by(|a, b| b.start <= a.end);
    touching
        .map(|runs| runs[0].start..runs[runs.len() - 1].end)
        .collect()
}
