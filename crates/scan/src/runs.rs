//! Bookkeeping between the runs that are wanted and those that are decoded.

use std::ops::Range;

use datafusion::arrow::array::{BooleanArray, UInt64Array};
use datafusion::arrow::buffer::BooleanBuffer;

/// Runs closer than this, on average, are decoded with the rows between them. That is faster, and
/// keeps a selection sparse enough that the Parquet reader skips between runs, rather than decode
/// pages that were never fetched.
const LEAST_MEAN_DISTANCE: usize = 64;
const LEAST_GAP: usize = 512;

/// The runs to decode for the sake of these.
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

/// Follows the decoded rows, and knows which of them to keep.
pub(super) struct Cursor {
    /// The position of the segment's first row.
    base: u64,
    decoded: std::vec::IntoIter<Range<usize>>,
    current: Range<usize>,
    /// One bit for each decoded row still to come. `None` if all are kept.
    kept: Option<BooleanBuffer>,
}

impl Cursor {
    /// `live` has a bit for each decoded row, unset if the row is deleted.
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

    pub fn keeps_any(&self) -> bool {
        (self.kept.as_ref()).is_none_or(|kept| kept.count_set_bits() > 0)
    }

    /// The positions of the next rows, and which of them are kept if not all are.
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
