//! Names for the rows of a table: pieces of segments, and positions.

use std::ops::Range;

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::UInt64Type;

/// A range of neighbouring rows in one segment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Piece {
    /// The index of the segment in [`Source::segments`](super::Source::segments).
    pub segment: usize,
    /// The rows, counted from the start of the segment.
    pub rows: Range<usize>,
}

/// Returns the position of each segment's first row, given the segments' row counts.
pub fn starts(segments: &[usize]) -> Vec<u64> {
    let start = |next: &mut u64, &rows: &usize| Some(std::mem::replace(next, *next + rows as u64));
    segments.iter().scan(0, start).collect()
}

/// Returns the position of each row in a batch that a source has read. A position is the row's
/// number counted through all segments, and is stored in the batch's last column.
pub fn positions(batch: &RecordBatch) -> &[u64] {
    let last = batch.column(batch.num_columns() - 1);
    last.as_primitive::<UInt64Type>().values()
}
