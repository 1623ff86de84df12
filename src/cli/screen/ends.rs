//! The first and last rows of a result, in memory that does not grow with it.

use std::collections::VecDeque;

use datafusion::arrow::array::RecordBatch;

/// A result up to this size is kept whole, so that all of it can be shown without running it again.
const KEPT_BYTES: usize = 16 << 20;

pub(super) struct Ends {
    /// At least this many rows are kept at each end.
    wanted: usize,
    head: Vec<RecordBatch>,
    head_rows: usize,
    tail: VecDeque<RecordBatch>,
    tail_rows: usize,
    pub rows: usize,
    bytes: usize,
}

impl Ends {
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

    /// The first rows and then the last ones. Neither may be more than were wanted.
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

    /// `None` if rows were dropped.
    pub fn into_all(self) -> Option<Vec<RecordBatch>> {
        let is_whole = self.head_rows + self.tail_rows == self.rows;
        is_whole.then(|| self.head.into_iter().chain(self.tail).collect())
    }
}
