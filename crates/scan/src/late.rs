//! Reads the late columns of an answer in order, and holds only a bounded amount of them at once.
//!
//! The answer's rows are read in *parts*, each of which a task decodes whole. No task waits for the
//! consumer, since it would hold its share of the read budget meanwhile. So memory is bounded by
//! how many rows are asked for, and that depends on their *width*: the bytes that one row takes.
//!
//! A footer does not tell the width of a column with a dictionary, of an expression, or of a join's
//! other side. So the width is taken from the last part that was read. A part that turns out much
//! wider stops early, and its remaining rows are asked for again in smaller parts.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::internal_datafusion_err;
use datafusion::execution::memory_pool::{MemoryLimit, MemoryPool};
use futures::future::BoxFuture;
use futures::{StreamExt, TryStreamExt};

use super::scan::Scan;
use super::table::Columns;
use skyline_core::dominance::{Result, bytes, detach};
use skyline_core::sampling::{Batches, SegmentRuns, Source};

/// The bytes that a part may always have. A smaller part would save nothing, since each part
/// decodes whole pages.
const LEAST_PART_BYTES: usize = 8 << 20;
/// The width that is assumed until a part has been read. It is high, but lets a small answer be
/// read in one round trip.
const FIRST_WIDTH: usize = 16 << 10;

/// Returns the bytes of late columns that a scan may read ahead of its consumer: a quarter of the
/// pool's limit, but at least two parts.
pub(super) fn most_read_ahead(pool: &dyn MemoryPool) -> usize {
    match pool.memory_limit() {
        MemoryLimit::Finite(limit) => (limit / 4).max(2 * LEAST_PART_BYTES),
        MemoryLimit::Infinite | MemoryLimit::Unknown => usize::MAX / 4,
    }
}

/// Returns the late columns of `rows` in order, and reads about `read_ahead` bytes ahead.
pub(super) fn read(scan: Arc<Scan>, rows: Vec<SegmentRuns>, read_ahead: usize) -> Batches {
    let reader = LateReader {
        scan,
        read_ahead,
        width: FIRST_WIDTH,
        waiting: rows.into(),
        started: VecDeque::new(),
    };
    let next = |mut reader: LateReader| async {
        let batches = reader.next().await?;
        Result::<_>::Ok(batches.map(|batches| (batches, reader)))
    };
    let parts = futures::stream::try_unfold(reader, next);
    let batches = parts.map_ok(|batches| futures::stream::iter(batches).map(Ok));
    batches.try_flatten().boxed()
}

/// The state of one read of late columns. The rows still to be returned are those of `started`,
/// followed by those of `waiting`.
struct LateReader {
    scan: Arc<Scan>,
    read_ahead: usize,
    /// The expected bytes of one row.
    width: usize,
    waiting: VecDeque<SegmentRuns>,
    started: VecDeque<StartedPart>,
}

struct StartedPart {
    rows: SegmentRuns,
    expected_bytes: usize,
    /// The result of the part's task. Dropping it cancels the task.
    decoded: BoxFuture<'static, Result<DecodedPart>>,
}

struct DecodedPart {
    /// The part's rows, or only its first rows if it stopped early.
    batches: Vec<RecordBatch>,
    /// The mean width of the part's rows, or of the batch at which it stopped.
    width: usize,
}

impl LateReader {
    /// Returns the batches of the next part, or `None` after the last.
    async fn next(&mut self) -> Result<Option<Vec<RecordBatch>>> {
        self.start_parts();
        let Some(mut part) = self.started.pop_front() else {
            return Ok(None);
        };
        let DecodedPart { batches, width } = part.decoded.await?;
        let done = batches.iter().map(RecordBatch::num_rows).sum();
        match split_off(&mut part.rows, done) {
            None => self.width = width,
            Some(rest) => {
                // The later parts were cut for the same wrong width, so they start again too.
                for later in self.started.drain(..).rev() {
                    self.waiting.push_front(later.rows);
                }
                self.waiting.push_front(rest);
                self.width = width.max(self.width.saturating_mul(2));
            }
        }
        Ok(Some(batches))
    }

    /// Starts as many parts as fit in `read_ahead`, and at least one.
    fn start_parts(&mut self) {
        let concurrency = self.scan.concurrency();
        let most_rows = ((self.read_ahead / 8).max(LEAST_PART_BYTES) / self.width).max(1);
        let mut ahead: usize = self.started.iter().map(|part| part.expected_bytes).sum();
        while self.started.len() < concurrency
            && (self.started.is_empty() || ahead < self.read_ahead)
            && let Some(mut rows) = self.waiting.pop_front()
        {
            if let Some(rest) = split_off(&mut rows, most_rows) {
                self.waiting.push_front(rest);
            }
            let count: usize = rows.runs.iter().map(Range::len).sum();
            let expected_bytes = count * self.width;
            let most_bytes = match count {
                1 => usize::MAX,
                _ => 2 * expected_bytes + self.read_ahead / concurrency,
            };
            let (scan, runs) = (self.scan.clone(), rows.runs.clone());
            let decoded = (self.scan).spawn(decode(scan, rows.segment, runs, most_bytes));
            ahead += expected_bytes;
            self.started.push_back(StartedPart {
                rows,
                expected_bytes,
                decoded,
            });
        }
    }
}

/// Decodes one part, and stops before the batch that would take it past `most_bytes`.
async fn decode(
    scan: Arc<Scan>,
    segment: usize,
    runs: Vec<Range<usize>>,
    most_bytes: usize,
) -> Result<DecodedPart> {
    let wanted: usize = runs.iter().map(Range::len).sum();
    let mut stream = scan.batches(segment, runs, Columns::Late, None).await?;
    let (mut batches, mut size, mut rows) = (Vec::new(), 0, 0);
    while let Some(batch) = stream.try_next().await? {
        if batch.num_rows() == 0 {
            continue;
        }
        // Detaching copies the few wanted rows, so that they do not keep whole pages in memory.
        let batch = detach(&batch)?;
        let own = bytes(&batch);
        if size + own > most_bytes {
            let width = own / batch.num_rows();
            return Ok(DecodedPart { batches, width });
        }
        (size, rows) = (size + own, rows + batch.num_rows());
        batches.push(batch);
    }
    // A short part would be taken for one that stopped early, and be asked for again for ever.
    if rows != wanted {
        let error = internal_datafusion_err!("{rows} of {wanted} rows of the answer were found");
        return Err(error.into());
    }
    let width = (size / rows).max(1);
    Ok(DecodedPart { batches, width })
}

/// Leaves the first `count` rows in `rows`, and returns the others, if there are any.
fn split_off(rows: &mut SegmentRuns, mut count: usize) -> Option<SegmentRuns> {
    let first = rows.runs.iter().position(|run| {
        let is_cut = count < run.len();
        count -= if is_cut { 0 } else { run.len() };
        is_cut
    })?;
    let mut runs = rows.runs.split_off(first);
    let start = runs[0].start;
    runs[0].start += count;
    rows.runs
        .extend((count > 0).then_some(start..start + count));
    let segment = rows.segment;
    Some(SegmentRuns { segment, runs })
}
