//! A source that keeps, of all that is read from it, the rows in some windows.

use std::ops::Range;
use std::sync::Arc;
use std::task::Poll;

use futures::future::BoxFuture;
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;

use super::reservoir::Priorities;
use super::source::in_order;
use super::unread::Taken;
use super::windows::{Window, Windows};
use super::witnesses::{Sample, Witnesses};
use super::{Piece, Skim, Skimmed, Source, Summary};
use crate::dominance::{Budget, Order, Result};

/// Runs closer than this may share a page.
const NEAR_ROWS: usize = 65_536;

/// A skyline reads many of `PICK`'s witnesses anyway. Reading through a tap saves reading those again.
pub(super) struct Tap<S> {
    source: Arc<S>,
    /// The position of each segment's first row.
    starts: Vec<u64>,
    catch: Arc<Catch>,
}

struct Catch {
    order: Arc<Order>,
    windows: Windows,
    priorities: Priorities,
    state: Mutex<State>,
}

struct State {
    witnesses: Witnesses,
    /// Runs that touch a window and were read to their end, as positions.
    done: Vec<Range<u64>>,
    /// For each stratum, whether a row of it has matched.
    matched: Vec<bool>,
}

impl<S: Source> Tap<S> {
    pub fn new(source: Arc<S>, order: Arc<Order>, windows: Windows, seed: u64) -> Arc<Self> {
        let state = State {
            witnesses: Witnesses::new(order.directions(), source.budget()),
            done: Vec::new(),
            matched: vec![false; windows.strata],
        };
        let catch = Catch {
            order,
            windows,
            priorities: Priorities::new(seed),
            state: Mutex::new(state),
        };
        Arc::new(Self {
            starts: super::starts(source.segments()),
            source,
            catch: Arc::new(catch),
        })
    }

    pub fn windows(&self) -> &Windows {
        &self.catch.windows
    }

    /// The strata in which some row has matched.
    pub fn matched_strata(&self) -> usize {
        let state = self.catch.state.lock();
        state.matched.iter().filter(|&&matched| matched).count()
    }

    /// Reads what is still missing of the windows with these turns.
    pub async fn read_windows(self: &Arc<Self>, turns: Range<usize>) -> Result<()> {
        let mut done = self.catch.state.lock().done.clone();
        done.sort_unstable_by_key(|run| run.start);
        let mut done = done.into_iter().peekable();
        let (mut parts, mut reached) = (Vec::<Taken>::new(), 0);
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
                    None => parts.push(Taken {
                        segment,
                        runs: vec![run],
                    }),
                }
                start = stop;
            }
        }

        let drain = |tap: Arc<Self>, part: Taken| async move {
            let batches = tap.skim(part.segment, part.runs).await?;
            batches.try_for_each(|_| std::future::ready(Ok(()))).await
        };
        let mut parts: Vec<_> = (0u32..)
            .zip(parts.into_iter().flat_map(far_apart))
            .collect();
        if turns.len() < self.windows().strata {
            // A wave may be cut short, and what it has read should then lie all over the table.
            parts.sort_by_key(|(nth, _)| nth.reverse_bits());
        }
        let parts = parts.into_iter().map(|(_, part)| part);
        in_order(self, parts.collect(), drain).try_collect().await
    }

    /// `is_whole` says that all windows were read.
    pub fn sample(&self, is_whole: bool) -> Result<Option<Sample>> {
        let mut state = self.catch.state.lock();
        (state.witnesses).sample(is_whole && self.windows().is_census)
    }
}

/// Runs that are unlikely to share a page get parts of their own, so that they are read at once.
fn far_apart(Taken { segment, runs }: Taken) -> Vec<Taken> {
    let near = |a: &Range<usize>, b: &Range<usize>| b.start - a.end < NEAR_ROWS;
    let part = |runs: &[Range<usize>]| Taken {
        segment,
        runs: runs.to_vec(),
    };
    runs.chunk_by(near).map(part).collect()
}

impl Catch {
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

    /// Neighbouring rows are often alike, so a window either chooses or counts as a whole.
    fn priority(&self, window: &Window, position: u64) -> u64 {
        let priority = self.priorities.of(position);
        match self.windows.is_census {
            true => priority,
            false => priority & !1 | window.stratum as u64 & 1,
        }
    }
}

impl<S: Source> Source for Tap<S> {
    async fn skim(&self, segment: usize, runs: Vec<Range<usize>>) -> Result<Skim> {
        let (base, catch) = (self.starts[segment], self.catch.clone());
        let moved = |run: &Range<usize>| base + run.start as u64..base + run.end as u64;
        let mut done: Vec<_> = runs.iter().map(moved).collect();
        done.retain(|run| !catch.windows.touching(run.clone()).is_empty());

        let mut batches = self.source.skim(segment, runs).await?;
        let tapped = futures::stream::poll_fn(move |context| {
            let next = std::task::ready!(batches.poll_next_unpin(context));
            if next.is_none() {
                catch.state.lock().done.append(&mut done);
            }
            Poll::Ready(next.map(|batch| batch.and_then(|b| catch.offer(&b).map(|()| b))))
        });
        Ok(tapped.fuse().boxed())
    }

    fn segments(&self) -> &[usize] {
        self.source.segments()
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
