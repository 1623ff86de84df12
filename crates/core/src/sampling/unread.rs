//! The rows that have been neither read nor dropped, and random draws among them.

use std::ops::Range;
use std::sync::Arc;

use futures::TryStreamExt;
use rand::RngExt;

use super::source::in_order;
use super::{Piece, Rng, Source};
use crate::dominance::Result;

/// The rows of a piece that were unread when it was taken.
#[derive(Clone, Debug)]
pub struct Taken {
    pub segment: usize,
    pub runs: Vec<Range<usize>>,
}

impl Taken {
    pub fn rows(&self) -> u64 {
        self.runs.iter().map(|run| run.len() as u64).sum()
    }
}

/// The rows at these sorted positions.
pub fn by_segment(segments: &[usize], mut positions: &[u64]) -> Vec<Taken> {
    let (mut start, mut parts) = (0, Vec::new());
    for (segment, &rows) in segments.iter().enumerate() {
        let end = start + rows as u64;
        let (inside, rest) = positions.split_at(positions.partition_point(|&p| p < end));
        if !inside.is_empty() {
            let run =
                |run: &[u64]| (run[0] - start) as usize..(run[0] - start) as usize + run.len();
            let runs = inside.chunk_by(|a, b| a + 1 == *b).map(run).collect();
            parts.push(Taken { segment, runs });
        }
        (start, positions) = (end, rest);
    }
    parts
}

pub(super) struct Unread {
    /// For each segment, sorted runs that are not empty.
    runs: Vec<Vec<Range<usize>>>,
    rows: u64,
}

impl Unread {
    pub fn all(segments: &[usize]) -> Self {
        let whole = |&rows: &usize| (rows > 0).then_some(0..rows).into_iter().collect();
        Self {
            runs: segments.iter().map(whole).collect(),
            rows: segments.iter().map(|&rows| rows as u64).sum(),
        }
    }

    pub fn rows(&self) -> u64 {
        self.rows
    }

    /// The first unread row of a piece.
    pub fn first_in(&self, piece: &Piece) -> Option<usize> {
        let runs = &self.runs[piece.segment];
        let run = runs.get(runs.partition_point(|run| run.end <= piece.rows.start))?;
        Some(run.start.max(piece.rows.start)).filter(|&row| row < piece.rows.end)
    }

    pub fn take(&mut self, piece: &Piece) -> Taken {
        let taken = Taken {
            segment: piece.segment,
            runs: cut(&mut self.runs[piece.segment], &piece.rows),
        };
        self.rows -= taken.rows();
        taken
    }

    /// Draws up to `count` blocks one after another, each with probability proportional to its
    /// rows among the blocks not drawn yet.
    ///
    /// A uniform row lies in a block with just that probability. Rows are drawn in waves so that
    /// their blocks can be looked up together; a row whose block is taken by then is a rejected
    /// draw, which leaves the others' odds in proportion.
    pub async fn draw<S: Source>(
        &mut self,
        source: &Arc<S>,
        count: usize,
        rng: &mut Rng,
    ) -> Result<Vec<Taken>> {
        let mut drawn = Vec::new();
        while drawn.len() < count && self.rows > 0 {
            let spots = self.uniform_rows(count - drawn.len(), rng);
            let locate =
                |source: Arc<S>, (segment, row)| async move { source.block_at(segment, row).await };
            let blocks: Vec<_> = in_order(source, spots, locate).try_collect().await?;
            let taken = blocks.iter().map(|block| self.take(block));
            drawn.extend(taken.filter(|taken| !taken.runs.is_empty()));
        }
        Ok(drawn)
    }

    fn uniform_rows(&self, count: usize, rng: &mut Rng) -> Vec<(usize, usize)> {
        let mut before = 0;
        let mut starts = Vec::new();
        for (segment, runs) in self.runs.iter().enumerate() {
            for run in runs {
                starts.push((before, segment, run.start));
                before += run.len() as u64;
            }
        }
        let draw = |_| {
            let nth = rng.random_range(0..self.rows);
            let (before, segment, start) = starts[starts.partition_point(|s| s.0 <= nth) - 1];
            (segment, start + (nth - before) as usize)
        };
        (0..count).map(draw).collect()
    }
}

/// Removes `rows` from sorted runs, and returns what was removed.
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
