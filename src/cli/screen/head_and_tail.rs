//! Keeps the first and last rows of a streamed result, in memory that does not grow with it.

use std::collections::VecDeque;

use datafusion::arrow::array::RecordBatch;

/// A result up to this size is kept whole, so that `\all` can show it without running it again.
const KEPT_BYTES: usize = 16 << 20;

/// The batches at both ends of a result.
///
/// Batches fill the head until it has `wanted` rows, and then go to the tail. Once the result has
/// passed [`KEPT_BYTES`], the tail drops its oldest batch whenever it still has `wanted` rows
/// without that batch. With `wanted` = 5 and batches of 3 rows:
///
/// ```text
/// [0 1 2] [3 4 5]   [6 7 8] [9 10 11]   [12 13 14] [15 16 17]
/// └──── head ───┘   └─── dropped ───┘   └─────── tail ──────┘
/// ```
pub(super) struct HeadAndTail {
    /// The least number of rows to keep at each end.
    wanted: usize,
    head: Vec<RecordBatch>,
    head_rows: usize,
    tail: VecDeque<RecordBatch>,
    tail_rows: usize,
    /// The number of rows pushed so far, including any that were dropped.
    pub rows: usize,
    /// The size of all batches pushed so far, including any that were dropped.
    bytes: usize,
}

impl HeadAndTail {
    pub fn new(wanted: usize) -> Self {
        Self {
            wanted,
            head: Vec::new(),
            head_rows: 0,
            tail: VecDeque::new(),
            tail_rows: 0,
            rows: 0,
            bytes: 0,
        }
    }

    pub fn push(&mut self, batch: RecordBatch) {
        if batch.num_rows() == 0 {
            return;
        }
        self.rows += batch.num_rows();
        self.bytes = self.bytes.saturating_add(batch.get_array_memory_size());
        if self.head_rows < self.wanted {
            self.head_rows += batch.num_rows();
            self.head.push(batch);
            return;
        }

        self.tail_rows += batch.num_rows();
        self.tail.push_back(batch);
        while self.bytes > KEPT_BYTES
            && self.tail_rows - self.tail[0].num_rows() >= self.wanted.max(1)
        {
            self.tail_rows -= self.tail[0].num_rows();
            self.tail.pop_front();
        }
    }

    /// Returns the `first` rows of the result, followed by its `last` rows. Neither number may
    /// exceed `wanted` or the number of rows.
    pub fn take(&self, first: usize, last: usize) -> Vec<RecordBatch> {
        let held = self.head_rows + self.tail_rows;
        let mut taken = Vec::new();
        for rows in [0..first, held - last..held] {
            let mut start = 0;
            for batch in self.head.iter().chain(&self.tail) {
                let end = start + batch.num_rows();
                let (from, to) = (rows.start.max(start), rows.end.min(end));
                if from < to {
                    taken.push(batch.slice(from - start, to - from));
                }
                start = end;
            }
        }
        taken
    }

    /// Returns the whole result, or `None` if rows were dropped.
    pub fn into_all(self) -> Option<Vec<RecordBatch>> {
        let is_whole = self.head_rows + self.tail_rows == self.rows;
        is_whole.then(|| self.head.into_iter().chain(self.tail).collect())
    }
}
