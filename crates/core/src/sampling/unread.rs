//! Tracks the rows that have been neither read nor dropped, so that random ones can be drawn.
//!
//! Rows are tracked as runs and not as blocks, because a segment's blocks are unknown until its
//! footer has been read, and most footers never are.

use std::ops::Range;
use std::sync::Arc;

use futures::TryStreamExt;
use rand::RngExt;

use super::source::in_order;
use super::{Piece, Rng, Source};
use crate::dominance::Result;

/// Some rows of one segment, in the form that a read from a [`Source`] takes.
#[derive(Clone, Debug)]
pub struct SegmentRuns {
    /// The index of the segment.
    pub segment: usize,
    /// Sorted, disjoint ranges of rows, counted from the start of the segment.
    pub runs: Vec<Range<usize>>,
}

impl SegmentRuns {
    /// Returns the number of rows in all the runs.
    pub(super) fn rows(&self) -> u64 {
        self.runs.iter().map(|run| run.len() as u64).sum()
    }
}

/// Converts sorted `positions` into runs, for each segment that holds any of them. `segments` has
/// the segments' row counts.
///
/// With segments of 10 rows, the positions 3, 4, 7 and 12 become the runs `3..5` and `7..8` of
/// segment 0, and the run `2..3` of segment 1.
pub fn by_segment(segments: &[usize], mut positions: &[u64]) -> Vec<SegmentRuns> {
    let (mut start, mut parts) = (0, Vec::new());
    for (segment, &rows) in segments.iter().enumerate() {
        let end = start + rows as u64;
        let (inside, rest) = positions.split_at(positions.partition_point(|&p| p < end));
        if !inside.is_empty() {
            let run =
                |run: &[u64]| (run[0] - start) as usize..(run[0] - start) as usize + run.len();
            let runs = inside.chunk_by(|a, b| a + 1 == *b).map(run).collect();
            parts.push(SegmentRuns { segment, runs });
        }
        (start, positions) = (end, rest);
    }
    parts
}

/// The rows of a table that have not yet been taken, either to be read or to be dropped.
pub(super) struct UnreadRows {
    /// For each segment, its unread rows as sorted, disjoint runs, none of which is empty.
    runs: Vec<Vec<Range<usize>>>,
    /// The number of rows in all the runs.
    rows: u64,
}

impl UnreadRows {
    /// Starts with every row unread, given the segments' row counts.
    pub fn all(segments: &[usize]) -> Self {
        let whole = |&rows: &usize| (rows > 0).then_some(0..rows).into_iter().collect();
        Self {
            runs: segments.iter().map(whole).collect(),
            rows: segments.iter().map(|&rows| rows as u64).sum(),
        }
    }

    /// Starts with just these pieces unread, which must not overlap, in a table of `segments`
    /// segments.
    pub fn only<'a>(segments: usize, pieces: impl Iterator<Item = &'a Piece>) -> Self {
        let (mut runs, mut rows) = (vec![Vec::new(); segments], 0);
        for piece in pieces {
            runs[piece.segment].push(piece.rows.clone());
            rows += piece.rows.len() as u64;
        }
        for runs in &mut runs {
            runs.sort_unstable_by_key(|run| run.start);
            let joined = runs.chunk_by(|a, b| a.end == b.start);
            *runs = joined
                .map(|runs| runs[0].start..runs[runs.len() - 1].end)
                .collect();
        }
        Self { runs, rows }
    }

    pub fn rows(&self) -> u64 {
        self.rows
    }

    /// Returns the unread rows of `piece`, as runs.
    pub fn runs_in(&self, piece: &Piece) -> impl Iterator<Item = Range<usize>> {
        let (runs, Range { start, end }) = (&self.runs[piece.segment], piece.rows.clone());
        let from = runs[runs.partition_point(|run| run.end <= start)..].iter();
        from.map(move |run| run.start.max(start)..run.end.min(end))
            .take_while(|run| !run.is_empty())
    }

    /// Returns the number of unread rows in `piece`.
    pub fn rows_in(&self, piece: &Piece) -> u64 {
        self.runs_in(piece).map(|run| run.len() as u64).sum()
    }

    /// Returns the first unread row of `piece`, if it has one.
    pub fn first_in(&self, piece: &Piece) -> Option<usize> {
        self.runs_in(piece).next().map(|run| run.start)
    }

    /// Removes the rows of `piece`, and returns the ones among them that were still unread.
    pub fn take(&mut self, piece: &Piece) -> SegmentRuns {
        let taken = SegmentRuns {
            segment: piece.segment,
            runs: cut(&mut self.runs[piece.segment], &piece.rows),
        };
        self.rows -= taken.rows();
        taken
    }

    /// Draws `probes` uniformly random rows, and takes the blocks of those that match. Each block
    /// is thus drawn with a probability in proportion to its *matching* rows, among the blocks not
    /// drawn yet. Returns the blocks in the order drawn, and the number of probes that matched.
    ///
    /// The block of a row that does not match stays unread, and may be drawn by a later probe.
    pub async fn draw_matching<S: Source>(
        &mut self,
        source: &Arc<S>,
        probes: usize,
        rng: &mut Rng,
    ) -> Result<(Vec<SegmentRuns>, usize)> {
        let locate = |source: Arc<S>, (segment, row)| async move {
            match source.matches(segment, row).await? {
                true => source.drawn_block_at(segment, row).await.map(Some),
                false => Ok(None),
            }
        };
        let numbering = self.numbering();
        let rows = (0..probes).map(|_| numbering.draw(rng)).collect();
        let found = in_order(source, rows, locate);
        let found: Vec<_> = found
            .try_filter_map(|block| std::future::ready(Ok(block)))
            .try_collect()
            .await?;
        let taken = found.iter().map(|block| self.take(block));
        Ok((
            taken.filter(|taken| !taken.runs.is_empty()).collect(),
            found.len(),
        ))
    }

    /// Numbers the rows that are unread now.
    pub fn numbering(&self) -> RowNumbering {
        let (mut starts, mut len) = (Vec::new(), 0);
        for (segment, runs) in self.runs.iter().enumerate() {
            for run in runs {
                starts.push((len, segment, run.start));
                len += run.len() as u64;
            }
        }
        RowNumbering { starts, len }
    }
}

/// The rows that were unread at some moment, numbered so that one can be drawn quickly.
pub(super) struct RowNumbering {
    /// For each run: the number of rows before it, its segment and its first row.
    starts: Vec<(u64, usize, usize)>,
    len: u64,
}

impl RowNumbering {
    pub fn len(&self) -> u64 {
        self.len
    }

    /// Draws one of the rows uniformly, as a pair of segment and row. There must be some.
    pub fn draw(&self, rng: &mut Rng) -> (usize, usize) {
        let nth = rng.random_range(0..self.len);
        let run = self.starts.partition_point(|start| start.0 <= nth) - 1;
        let (before, segment, start) = self.starts[run];
        (segment, start + (nth - before) as usize)
    }
}

/// Removes the range `rows` from the sorted, disjoint `runs`, and returns the parts removed.
///
/// Cutting `3..12` from `[0..5, 10..20]` leaves `[0..3, 12..20]`, and returns `[3..5, 10..12]`.
pub fn cut(runs: &mut Vec<Range<usize>>, rows: &Range<usize>) -> Vec<Range<usize>> {
    let first = runs.partition_point(|run| run.end <= rows.start);
    let end = runs.partition_point(|run| run.start < rows.end);
    if first >= end || rows.is_empty() {
        return Vec::new();
    }
    let rests = [runs[first].start..rows.start, rows.end..runs[end - 1].end];
    let touched = runs.splice(
        first..end,
        rests.into_iter().filter(|rest| !rest.is_empty()),
    );
    touched
        .map(|run| run.start.max(rows.start)..run.end.min(rows.end))
        .collect()
}
