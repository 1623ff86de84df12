//! Computes skylines and layers of rows in memory, for Python's `skyline`, `mask` and `layers`.
//!
//! This calls `skyline_core::dominance` directly and builds no query plan, because a
//! multi-objective optimizer may make thousands of small calls a second.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch, UInt32Array, UInt64Array};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::take_arrays;
use datafusion::arrow::datatypes::{DataType, UInt64Type};
use datafusion::common::utils::get_available_parallelism;
use datafusion::common::{Result, exec_datafusion_err, plan_datafusion_err};

use super::Stop;
use crate::logical::check_criteria_count;
use crate::physical::{checks, missing_values};
use skyline_core::dominance::{
    self, Budget, Criterion, Direction, Order, Skyline, concat, rank_rows, thinned,
};

/// The number of rows read at a time. A batch is small enough to stay in the CPU's cache between
/// being gathered and being compared.
const BATCH_ROWS: usize = 8192;
/// The approximate number of rows that makes it worthwhile to start another thread.
const THREAD_ROWS: usize = 8 * BATCH_ROWS;

/// Access to the values of the criteria by range of rows. The values need not be stored as Arrow
/// arrays: they may, for example, be the columns of a row-major NumPy matrix.
pub trait Rows: Sync {
    /// Returns the number of rows.
    fn count(&self) -> usize;

    /// Returns the values of `rows`, as one array for each criterion.
    fn read(&self, rows: Range<usize>) -> Result<Vec<ArrayRef>>;

    /// Returns `rows` as a batch, with their row numbers in `c0` and the criteria from `c1` on.
    fn numbered(&self, rows: Range<usize>) -> Result<RecordBatch> {
        let numbers = UInt64Array::from_iter_values(rows.start as u64..rows.end as u64);
        batch_of(numbers, self.read(rows)?)
    }
}

/// Builds a batch with the row numbers in column `c0` and the values from `c1` on.
fn batch_of(numbers: UInt64Array, values: Vec<ArrayRef>) -> Result<RecordBatch> {
    let columns = [Arc::new(numbers) as ArrayRef].into_iter().chain(values);
    let fields = (columns.enumerate()).map(|(index, values)| (format!("c{index}"), values, true));
    Ok(RecordBatch::try_from_iter_with_nullable(fields)?)
}

/// The rows of a skyline.
#[derive(Default)]
pub struct KeptRows {
    /// The numbers of the rows, in no particular order.
    pub numbers: Vec<u64>,
    /// How many of the rows have NULL or NaN for a `MIN` or `MAX` criterion.
    pub incomplete: usize,
    /// The positions of the criteria for which some row has that.
    pub incomplete_criteria: Vec<usize>,
}

/// A validated list of criteria, by which [`Rows`] can be compared.
#[derive(Clone)]
pub struct Ranking(Vec<Criterion>);

impl Ranking {
    /// Validates the criteria. Each is a name, a direction (`MIN`, `MAX` or `DIFF`) and a type.
    pub fn new<'a>(
        criteria: impl Iterator<Item = (&'a str, &'a str, &'a DataType)>,
    ) -> Result<Self> {
        let mut checked = Vec::new();
        // The criteria start at column 1. Column 0 has the row numbers, so that DISTINCT keeps the
        // first of equal rows.
        for (column, (name, direction, data_type)) in (1..).zip(criteria) {
            checks::criterion(name, data_type)?;
            let direction = Direction::parse(direction)
                .ok_or_else(|| plan_datafusion_err!("{direction} is not MIN, MAX or DIFF"))?;
            checked.push(Criterion { column, direction });
        }
        check_criteria_count(checked.len())?;
        Ok(Self(checked))
    }

    /// Returns the rows of the skyline. With `distinct`, only the first of several equal rows is
    /// kept.
    pub fn skyline(&self, rows: &dyn Rows, distinct: bool, stop: &Stop) -> Result<KeptRows> {
        let (order, budget) = (self.order(distinct, 1), CallBudget::new(rows, stop));
        let candidates = match rows.count() {
            0 => return Ok(KeptRows::default()),
            count @ ..=BATCH_ROWS => rows.numbered(0..count)?,
            _ => candidates(&Arc::new(order.clone()), rows, &budget)?,
        };

        let ranks = rank_rows(&order, &candidates, &budget)?;
        let numbers = candidates.column(0).as_primitive::<UInt64Type>().values();
        let is_kept = BooleanBuffer::collect_bool(ranks.len(), |row| ranks[row] == 1);
        let (mut incomplete, mut incomplete_criteria) =
            (BooleanBuffer::new_unset(ranks.len()), Vec::new());
        for (position, criterion) in self.0.iter().enumerate() {
            if criterion.direction != Direction::Diff
                && let Some(missing) = missing_values(candidates.column(criterion.column))?
                && let missing = &missing & &is_kept
                && missing.count_set_bits() > 0
            {
                incomplete = &incomplete | &missing;
                incomplete_criteria.push(position);
            }
        }
        Ok(KeptRows {
            numbers: is_kept.set_indices().map(|row| numbers[row]).collect(),
            incomplete: incomplete.count_set_bits(),
            incomplete_criteria,
        })
    }

    /// Returns the layer of each row: 1 for the skyline, 2 for the skyline of the rest, and so on.
    pub fn layers(&self, rows: &dyn Rows, stop: &Stop) -> Result<Vec<u32>> {
        if rows.count() == 0 {
            return Ok(Vec::new());
        }
        let (order, all) = (self.order(false, u32::MAX), rows.numbered(0..rows.count())?);
        Ok(rank_rows(&order, &all, &CallBudget::new(rows, stop))?)
    }

    fn order(&self, distinct: bool, layers: u32) -> Order {
        Order {
            criteria: self.0.clone(),
            distinct,
            layers,
        }
    }
}

/// Returns a superset of the skyline of `rows`, with row numbers, for the caller to rank.
///
/// Each thread claims batches from a shared counter and keeps a partial skyline of its own. A row
/// of the whole skyline is dominated by no row, so it survives in whichever thread reads it.
fn candidates(order: &Arc<Order>, rows: &dyn Rows, budget: &CallBudget) -> Result<RecordBatch> {
    let next = AtomicUsize::new(0);
    let partial = || -> Result<Vec<RecordBatch>> {
        let mut skyline = Skyline::new(order.clone(), budget.fork());
        skyline.expect_at_most(rows.count() / budget.threads);
        let mut batches = 0_usize;
        loop {
            budget.check_wanted()?;
            let start = next.fetch_add(BATCH_ROWS, Ordering::Relaxed);
            if start >= rows.count() {
                return Ok(skyline.take_candidates());
            }

            // Few rows get past the front, so row numbers are built only for the survivors.
            let values = rows.read(start..rows.count().min(start + BATCH_ROWS))?;
            let (survivors, checked_against) = skyline.front().sift(&values)?;
            let survivors = UInt32Array::from(survivors);
            let numbers = survivors.unary(|row| start as u64 + u64::from(row));
            let batch = batch_of(numbers, take_arrays(&values, &survivors, None)?)?;
            skyline.push_sifted(&thinned(order, &batch)?, &checked_against)?;

            // A front built from twice as many rows lets about half as many through, so the front
            // is refreshed each time that the number of batches doubles.
            batches += 1;
            if batches.is_power_of_two() {
                skyline.refresh()?;
            }
        }
    };

    std::thread::scope(|scope| {
        let workers: Vec<_> = (1..budget.threads).map(|_| scope.spawn(partial)).collect();
        let mut batches = partial()?;
        for worker in workers {
            let found = worker.join();
            batches.extend(found.unwrap_or_else(|panic| std::panic::resume_unwind(panic))?);
        }
        Ok(concat(&batches)?)
    })
}

/// The budget of one Python call: unlimited memory, as many threads as the number of rows
/// justifies, and cancellation through a [`Stop`].
struct CallBudget {
    threads: usize,
    stop: Stop,
}

impl CallBudget {
    fn new(rows: &dyn Rows, stop: &Stop) -> Self {
        let useful_threads = rows.count().div_ceil(THREAD_ROWS);
        let threads = useful_threads.clamp(1, get_available_parallelism());
        let stop = stop.clone();
        Self { threads, stop }
    }
}

impl Budget for CallBudget {
    fn resize(&self, _bytes: usize) -> dominance::Result<()> {
        Ok(())
    }

    fn fork(&self) -> Box<dyn Budget> {
        let stop = self.stop.clone();
        Box::new(Self { threads: 1, stop })
    }

    fn check_wanted(&self) -> dominance::Result<()> {
        match self.stop.is_asked() {
            true => Err(exec_datafusion_err!("the call was cancelled").into()),
            false => Ok(()),
        }
    }

    fn threads(&self) -> usize {
        self.threads
    }
}
