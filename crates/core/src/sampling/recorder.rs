//! A [`Source`] wrapper that records `PICK`'s witnesses from whatever is read through it.
//!
//! A skyline reads many of the witnesses anyway, and an exact one may read nearly all. Recording
//! them as they pass saves reading them a second time.
//!
//! # Example
//!
//! The windows are the positions 100..200 and 500..600. The skyline reads 0..150 and 400..700, and
//! skips the rest:
//!
//! ```text
//! position      0    100  150  200       400  500       600  700
//! windows             [========)               [=========)
//! skyline reads [---------)               [-------------------)
//! recorded            [===)                    [=========)
//! read afterwards         [====)
//! ```
//!
//! [`WitnessRecorder::read_windows`] then has only 150..200 left to read.
//!
//! # Invariant
//!
//! Once `read_windows` has finished for all strata, every matching row of every window has been
//! offered to the [`Witnesses`], and no other row has. So the sample does not depend on what the
//! skyline chose to read. A run counts as read only when its stream has ended, so an abandoned read
//! is repeated. That is harmless, because offering a row twice changes nothing.

use std::ops::Range;
use std::sync::Arc;
use std::task::Poll;

use futures::future::BoxFuture;
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;

use super::reservoir::Priorities;
use super::source::in_order;
use super::unread::SegmentRuns;
use super::windows::{Window, Windows};
use super::witnesses::{WitnessSample, Witnesses};
use super::{Piece, Skim, Skimmed, Source, Summary};
use crate::dominance::{Budget, Order, Result};

/// The gap in rows below which two runs may share a page, and are therefore read together.
const NEAR_ROWS: usize = 65_536;

/// A source that passes every read on to another source, and keeps the rows that lie in a window.
pub(super) struct WitnessRecorder<S> {
    source: Arc<S>,
    /// The position of each segment's first row.
    starts: Vec<u64>,
    collector: Arc<WitnessCollector>,
}

/// The part of a [`WitnessRecorder`] that is shared with the streams of its reads.
struct WitnessCollector {
    order: Arc<Order>,
    windows: Windows,
    priorities: Priorities,
    state: Mutex<CollectorState>,
}

/// What the reads have collected so far.
struct CollectorState {
    witnesses: Witnesses,
    /// The positions of the runs that touch a window and have been read to their end. The ranges
    /// are in no order, and may overlap.
    done: Vec<Range<u64>>,
    /// For each stratum, whether some row in its window has matched.
    matched: Vec<bool>,
}

impl<S: Source> WitnessRecorder<S> {
    /// Wraps `source`, to record the rows in `windows`. `seed` decides the rows' priorities.
    pub fn new(source: Arc<S>, order: Arc<Order>, windows: Windows, seed: u64) -> Arc<Self> {
        let state = CollectorState {
            witnesses: Witnesses::new(order.directions(), source.budget()),
            done: Vec::new(),
            matched: vec![false; windows.strata],
        };
        let collector = WitnessCollector {
            order,
            windows,
            priorities: Priorities::new(seed),
            state: Mutex::new(state),
        };
        Arc::new(Self {
            starts: super::starts(source.segments()),
            source,
            collector: Arc::new(collector),
        })
    }

    pub fn windows(&self) -> &Windows {
        &self.collector.windows
    }

    /// Returns the number of strata in whose window some row has matched.
    pub fn matched_strata(&self) -> usize {
        let state = self.collector.state.lock();
        state.matched.iter().filter(|&&matched| matched).count()
    }

    /// Reads the rows that are still missing from the windows whose [`Window::turn`] is in `turns`.
    pub async fn read_windows(self: &Arc<Self>, turns: Range<usize>) -> Result<()> {
        let mut done = self.collector.state.lock().done.clone();
        done.sort_unstable_by_key(|run| run.start);
        let mut done = done.into_iter().peekable();
        // Subtract the finished runs from the windows, in one pass over both sorted lists.
        // `reached` is the furthest end of the finished runs that have been passed.
        let (mut parts, mut reached) = (Vec::<SegmentRuns>::new(), 0);
        for window in (self.windows().all.iter()).filter(|window| turns.contains(&window.turn)) {
            let Range { mut start, end } = window.positions;
            while start < end {
                while let Some(run) = done.next_if(|run| run.start <= start) {
                    reached = run.end.max(reached);
                }
                if reached > start {
                    start = reached;
                    continue;
                }
                let stop = done.peek().map_or(end, |run| run.start.min(end));
                let (segment, base) = (window.segment, self.starts[window.segment]);
                let run = (start - base) as usize..(stop - base) as usize;
                match parts.last_mut().filter(|part| part.segment == segment) {
                    Some(part) => part.runs.push(run),
                    None => parts.push(SegmentRuns {
                        segment,
                        runs: vec![run],
                    }),
                }
                start = stop;
            }
        }

        // Reading through the recorder is what records the rows, so the batches can be discarded.
        let drain = |recorder: Arc<Self>, part: SegmentRuns| async move {
            let batches = recorder.skim(part.segment, part.runs).await?;
            batches.try_for_each(|_| std::future::ready(Ok(()))).await
        };
        let mut parts: Vec<_> = (0u32..)
            .zip(parts.into_iter().flat_map(far_apart))
            .collect();
        if turns.len() < self.windows().strata {
            // A wave may be cut short, and what it has read should then lie all over the table.
            // Sorting by reversed bits gives such an order: 0, 4, 2, 6, 1, 5, 3, 7.
            parts.sort_by_key(|(nth, _)| nth.reverse_bits());
        }
        let parts = parts.into_iter().map(|(_, part)| part);
        in_order(self, parts.collect(), drain).try_collect().await
    }

    /// Passes on the `batches` of some `runs` of a segment, and records the witnesses among them.
    fn recorded(&self, segment: usize, runs: &[Range<usize>], mut batches: Skim) -> Skim {
        let (base, collector) = (self.starts[segment], self.collector.clone());
        let moved = |run: &Range<usize>| base + run.start as u64..base + run.end as u64;
        let mut done: Vec<_> = runs.iter().map(moved).collect();
        done.retain(|run| !collector.windows.touching(run.clone()).is_empty());
        let recorded = futures::stream::poll_fn(move |context| {
            let next = std::task::ready!(batches.poll_next_unpin(context));
            if next.is_none() {
                collector.state.lock().done.append(&mut done);
            }
            Poll::Ready(next.map(|batch| batch.and_then(|b| collector.offer(&b).map(|()| b))))
        });
        recorded.fuse().boxed()
    }

    /// Returns the witnesses recorded so far, or `None` if there are none. `is_whole` says that all
    /// windows have been read.
    pub fn sample(&self, is_whole: bool) -> Result<Option<WitnessSample>> {
        let mut state = self.collector.state.lock();
        (state.witnesses).sample(is_whole && self.windows().is_exhaustive)
    }
}

/// Splits a segment's runs wherever two neighbours are unlikely to share a page, so that the
/// resulting parts can be read concurrently.
fn far_apart(SegmentRuns { segment, runs }: SegmentRuns) -> Vec<SegmentRuns> {
    let near = |a: &Range<usize>, b: &Range<usize>| b.start - a.end < NEAR_ROWS;
    let part = |runs: &[Range<usize>]| SegmentRuns {
        segment,
        runs: runs.to_vec(),
    };
    runs.chunk_by(near).map(part).collect()
}

impl WitnessCollector {
    /// Offers the rows of `batch` that lie in a window to the witnesses.
    fn offer(&self, batch: &Skimmed) -> Result<()> {
        let positions = batch.positions();
        let (Some(&first), Some(&last)) = (positions.first(), positions.last()) else {
            return Ok(());
        };
        let (mut rows, mut priorities, mut strata) = (Vec::new(), Vec::new(), Vec::new());
        for window in self.windows.touching(first..last + 1) {
            let place = |position: u64| positions.partition_point(|&p| p < position);
            let inside = place(window.positions.start)..place(window.positions.end);
            strata.extend((!inside.is_empty()).then_some(window.stratum));
            priorities
                .extend((positions[inside.clone()].iter()).map(|&p| self.priority(window, p)));
            rows.extend(inside.map(|row| row as u32));
        }
        if rows.is_empty() {
            return Ok(());
        }
        let values = self.order.values(&batch.select(rows)?);
        let mut state = self.state.lock();
        strata.into_iter().for_each(|s| state.matched[s] = true);
        state.witnesses.push(values, priorities.into_iter())
    }

    /// Returns the priority of the row at `position`, whose lowest bit makes the row a choosing
    /// witness (0) or a counting one (1).
    ///
    /// Neighbouring rows are often alike, so counting on the neighbours of choosing rows would
    /// flatter the picks. Unless the windows are exhaustive, the bit therefore comes from the
    /// stratum, and a window either chooses or counts as a whole.
    fn priority(&self, window: &Window, position: u64) -> u64 {
        let priority = self.priorities.of(position);
        match self.windows.is_exhaustive {
            true => priority,
            false => priority & !1 | window.stratum as u64 & 1,
        }
    }
}

impl<S: Source> Source for WitnessRecorder<S> {
    async fn skim(&self, segment: usize, runs: Vec<Range<usize>>) -> Result<Skim> {
        let batches = self.source.skim(segment, runs.clone()).await?;
        Ok(self.recorded(segment, &runs, batches))
    }

    async fn skim_ahead(&self, block: Piece) -> Result<Option<Skim>> {
        let batches = self.source.skim_ahead(block.clone()).await?;
        Ok(batches.map(|batches| self.recorded(block.segment, &[block.rows], batches)))
    }

    async fn drawn_block_at(&self, segment: usize, row: usize) -> Result<Piece> {
        self.source.drawn_block_at(segment, row).await
    }

    fn is_remote(&self) -> bool {
        self.source.is_remote()
    }

    fn segments(&self) -> &[usize] {
        self.source.segments()
    }

    fn schema(&self) -> arrow::datatypes::SchemaRef {
        self.source.schema()
    }

    fn is_held(&self, segment: usize) -> bool {
        self.source.is_held(segment)
    }

    async fn skim_groups(&self, segment: usize, runs: Vec<Range<usize>>) -> Result<Skim> {
        self.source.skim_groups(segment, runs).await
    }

    async fn matches(&self, segment: usize, row: usize) -> Result<bool> {
        self.source.matches(segment, row).await
    }

    async fn probe_share(&self, segment: usize) -> Result<f64> {
        self.source.probe_share(segment).await
    }

    fn is_filtered(&self) -> bool {
        self.source.is_filtered()
    }

    fn summary(&self) -> Result<Summary> {
        self.source.summary()
    }

    async fn page_summary(&self, piece: Piece) -> Result<Option<Summary>> {
        self.source.page_summary(piece).await
    }

    async fn block_at(&self, segment: usize, row: usize) -> Result<Piece> {
        self.source.block_at(segment, row).await
    }

    fn spawn<T: Send + 'static>(
        &self,
        work: impl Future<Output = Result<T>> + Send + 'static,
    ) -> BoxFuture<'static, Result<T>> {
        self.source.spawn(work)
    }

    fn concurrency(&self) -> usize {
        self.source.concurrency()
    }

    fn budget(&self) -> Box<dyn Budget> {
        self.source.budget()
    }

    fn late_share(&self) -> f64 {
        self.source.late_share()
    }
}
