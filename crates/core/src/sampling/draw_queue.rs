//! Draws random blocks among the unread rows, and can fetch them before their turn comes.
//!
//! A uniformly random row lies in a block with a probability in proportion to the block's rows. So
//! the queue draws rows, and takes their blocks. A row that is no longer unread when its turn comes
//! is rejected, which leaves the odds of the other blocks in proportion.
//!
//! The rows depend on nothing that is read. On object storage, the queue can therefore *read ahead*:
//! it asks for the blocks of many rounds at once, and the rounds need not wait one after another.
//!
//! ```text
//! in turn      | footer, page | footers, pages | footers, pages | footers, pages |
//!                round 1        round 2          round 3          round 4
//! read ahead   | footers, pages |1|2|3|4|
//! ```
//!
//! # Invariant
//!
//! Reading ahead changes no draw. The rows come from a *frame*, which is a copy of the unread rows
//! with a random generator of its own, and a frame is replaced only when half of it has been taken
//! or the caller says so. The rows that were drawn ahead from an old frame leave no trace.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures::future::BoxFuture;
use futures::{FutureExt, Stream};
use parking_lot::Mutex;
use rand::SeedableRng;

use super::unread::{RowNumbering, SegmentRuns, UnreadRows};
use super::{Piece, Rng, Skim, Source};
use crate::dominance::Result;

/// The unread rows of a block that has been taken.
pub(super) struct TakenBlock {
    pub rows: SegmentRuns,
    /// The stream of those rows, if they were read ahead.
    pub fetched: Option<Skim>,
}

impl From<SegmentRuns> for TakenBlock {
    fn from(rows: SegmentRuns) -> Self {
        let fetched = None;
        Self { rows, fetched }
    }
}

/// The draws of one run, in their order.
pub(super) struct DrawQueue<S> {
    source: Arc<S>,
    /// The generator of the frames' seeds.
    seeds: Rng,
    frame: Option<Frame>,
}

struct Frame {
    rows: RowNumbering,
    rng: Rng,
    /// The rows that have been drawn and whose turn has not come.
    waiting: VecDeque<DrawnRow>,
    /// The segment and first row of each block that is read ahead, so that none is fetched twice.
    fetched: Arc<Mutex<HashSet<(usize, usize)>>>,
}

struct DrawnRow {
    row: Piece,
    /// The task that finds the row's block, and perhaps fetches it.
    block: BoxFuture<'static, Result<(Piece, Option<Skim>)>>,
}

impl<S: Source> DrawQueue<S> {
    pub fn new(source: &Arc<S>, rng: &mut Rng) -> Self {
        Self {
            source: source.clone(),
            seeds: Rng::from_rng(rng),
            frame: None,
        }
    }

    /// Draws and takes up to `count` blocks one after another. Each block is drawn with a
    /// probability in proportion to its unread rows, among the blocks not drawn yet.
    pub fn take<'a>(
        &'a mut self,
        unread: &'a mut UnreadRows,
        mut count: usize,
    ) -> impl Stream<Item = Result<TakenBlock>> + Send + 'a {
        futures::stream::poll_fn(move |context| {
            if count == 0 || unread.rows() == 0 {
                return Poll::Ready(None);
            }
            let block = ready!(self.poll_block(context, unread, count));
            count = if block.is_ok() { count - 1 } else { 0 };
            Poll::Ready(Some(block))
        })
    }

    /// Starts to fetch the blocks of the next `count` draws. The next call must be to [`Self::take`].
    pub fn read_ahead(&mut self, unread: &UnreadRows, count: usize) {
        if unread.rows() > 0 {
            self.filled(unread, count, true);
        }
    }

    /// Drops the rows that are waiting, with whatever has been fetched for them.
    pub fn clear(&mut self) {
        self.frame = None;
    }

    /// Takes the next block, and meanwhile looks for those of up to `count` draws.
    fn poll_block(
        &mut self,
        context: &mut Context,
        unread: &mut UnreadRows,
        count: usize,
    ) -> Poll<Result<TakenBlock>> {
        let count = count.min(self.source.concurrency());
        loop {
            let waiting = self.filled(unread, count, false);
            if unread.rows_in(&waiting[0].row) == 0 {
                waiting.pop_front();
                continue;
            }
            let found = ready!(waiting[0].block.poll_unpin(context));
            waiting.pop_front();
            let (block, fetched) = found?;
            let rows = unread.take(&block);
            // Statistics may have ruled out a part of the block since it was fetched.
            let fetched = fetched.filter(|_| rows.rows() == block.rows.len() as u64);
            return Poll::Ready(Ok(TakenBlock { rows, fetched }));
        }
    }

    /// Draws rows until `count` are waiting, and returns them. Some row must be unread.
    fn filled(
        &mut self,
        unread: &UnreadRows,
        count: usize,
        fetches: bool,
    ) -> &mut VecDeque<DrawnRow> {
        (self.frame).take_if(|frame| frame.rows.len() > 2 * unread.rows());
        let frame = self.frame.get_or_insert_with(|| Frame {
            rows: unread.numbering(),
            rng: Rng::from_rng(&mut self.seeds),
            waiting: VecDeque::new(),
            fetched: Arc::default(),
        });
        while frame.waiting.len() < count {
            let (segment, row) = frame.rows.draw(&mut frame.rng);
            let drawn = Piece {
                segment,
                rows: row..row + 1,
            };
            if unread.rows_in(&drawn) == 0 {
                continue;
            }
            let (source, fetched) = (self.source.clone(), frame.fetched.clone());
            let block = self.source.spawn(async move {
                let block = source.drawn_block_at(segment, row).await?;
                let is_new = fetches && fetched.lock().insert((segment, block.rows.start));
                let rows = match is_new {
                    true => source.skim_ahead(block.clone()).await?,
                    false => None,
                };
                Ok((block, rows))
            });
            frame.waiting.push_back(DrawnRow { row: drawn, block });
        }
        &mut frame.waiting
    }
}
