//! Bookkeeping between the rows that are wanted and the spans that are decoded.

use std::ops::Range;

use datafusion::arrow::array::{BooleanArray, UInt64Array};

/// Runs closer than this, on average, are decoded in spans that cover several. That is faster, and
/// keeps a selection sparse enough that the Parquet reader skips between spans, rather than decode
/// pages that were never fetched.
const LEAST_MEAN_DISTANCE: usize = 64;
const LEAST_GAP: usize = 512;

pub(super) fn spans(runs: &[Range<usize>]) -> Vec<Range<usize>> {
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

/// Follows the decoded rows of the spans of some runs.
pub(super) struct Cursor {
    /// The position of the segment's first row.
    base: u64,
    spans: std::vec::IntoIter<Range<usize>>,
    span: Range<usize>,
    /// The runs not yet passed, last first. `None` if every decoded row is wanted.
    runs: Option<Vec<Range<usize>>>,
}

impl Cursor {
    pub fn new(base: u64, mut runs: Vec<Range<usize>>, spans: Vec<Range<usize>>) -> Self {
        let rows = |ranges: &[Range<usize>]| ranges.iter().map(Range::len).sum::<usize>();
        runs.reverse();
        Self {
            base,
            runs: (rows(&runs) < rows(&spans)).then_some(runs),
            spans: spans.into_iter(),
            span: 0..0,
        }
    }

    /// The positions of the next rows, and which of them are wanted if not all are.
    pub fn advance(&mut self, rows: usize) -> (UInt64Array, Option<BooleanArray>) {
        let mut positions = Vec::with_capacity(rows);
        while positions.len() < rows {
            if self.span.is_empty() {
                let Some(span) = self.spans.next() else { break };
                self.span = span;
            }
            let end = self.span.end.min(self.span.start + rows - positions.len());
            positions.extend(self.base + self.span.start as u64..self.base + end as u64);
            self.span.start = end;
        }
        let wanted = self.runs.as_mut().map(|runs| {
            let is_wanted = |position: &u64| {
                let row = (position - self.base) as usize;
                while runs.pop_if(|run| run.end <= row).is_some() {}
                runs.last().is_some_and(|run| run.start <= row)
            };
            positions.iter().map(is_wanted).collect::<Vec<_>>().into()
        });
        (positions.into(), wanted)
    }
}
