//! Skylines and layers of rows in memory, without a plan: an optimizer asks for thousands a second.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch, UInt32Array, UInt64Array};
use datafusion::arrow::compute::take_arrays;
use datafusion::arrow::datatypes::{DataType, UInt64Type};
use datafusion::common::utils::get_available_parallelism;
use datafusion::common::{Result, exec_datafusion_err, plan_datafusion_err};

use super::Stop;
use crate::logical::check_criteria_count;
use crate::physical::checks;
use skyline_core::dominance::{
    self, Budget, Criterion, Direction, Order, Skyline, concat, rank_rows, thinned,
};

/// Small enough to stay in the cache between being gathered and being compared.
const BATCH_ROWS: usize = 8192;
/// A thread pays for itself from about this many rows.
const THREAD_ROWS: usize = 8 * BATCH_ROWS;

/// The values of the criteria, which need not lie in memory as Arrow has them.
pub trait Rows: Sync {
    /// How many rows there are.
    fn count(&self) -> usize;

    /// An array for each criterion.
    fn read(&self, rows: Range<usize>) -> Result<Vec<ArrayRef>>;

    /// The rows' numbers, and then their values.
    fn numbered(&self, rows: Range<usize>) -> Result<RecordBatch> {
        let numbers = UInt64Array::from_iter_values(rows.start as u64..rows.end as u64);
        batch_of(numbers, self.read(rows)?)
    }
}

fn batch_of(numbers: UInt64Array, values: Vec<ArrayRef>) -> Result<RecordBatch> {
    let columns = [Arc::new(numbers) as ArrayRef].into_iter().chain(values);
    let fields = (columns.enumerate()).map(|(index, values)| (format!("c{index}"), values, true));
    Ok(RecordBatch::try_from_iter_with_nullable(fields)?)
}

/// Criteria that have been checked.
#[derive(Clone)]
pub struct Ranking(Vec<Criterion>);

impl Ranking {
    /// From the name, the direction's keyword and the type of each criterion.
    pub fn new<'a>(
        criteria: impl Iterator<Item = (&'a str, &'a str, &'a DataType)>,
    ) -> Result<Self> {
        let mut checked = Vec::new();
        // Column 0 has the rows' numbers, so that DISTINCT keeps the first of equal rows.
        for (column, (name, direction, data_type)) in (1..).zip(criteria) {
            checks::criterion(name, data_type)?;
            let direction = Direction::parse(direction)
                .ok_or_else(|| plan_datafusion_err!("{direction} is not MIN, MAX or DIFF"))?;
            checked.push(Criterion { column, direction });
        }
        check_criteria_count(checked.len())?;
        Ok(Self(checked))
    }

    /// The numbers of the rows in the skyline, in no set order.
    pub fn skyline(&self, rows: &dyn Rows, distinct: bool, stop: &Stop) -> Result<Vec<u64>> {
        let (order, budget) = (self.order(distinct, 1), Machine::new(rows, stop));
        let candidates = match rows.count() {
            0 => return Ok(Vec::new()),
            count @ ..=BATCH_ROWS => rows.numbered(0..count)?,
            _ => candidates(&Arc::new(order.clone()), rows, &budget)?,
        };

        let ranks = rank_rows(&order, &candidates, &budget)?;
        let numbers = candidates.column(0).as_primitive::<UInt64Type>().values();
        let kept = numbers.iter().zip(ranks).filter(|(_, rank)| *rank == 1);
        Ok(kept.map(|(number, _)| *number).collect())
    }

    /// The layer of each row, from 1.
    pub fn layers(&self, rows: &dyn Rows, stop: &Stop) -> Result<Vec<u32>> {
        if rows.count() == 0 {
            return Ok(Vec::new());
        }
        let (order, all) = (self.order(false, u32::MAX), rows.numbered(0..rows.count())?);
        Ok(rank_rows(&order, &all, &Machine::new(rows, stop))?)
    }

    fn order(&self, distinct: bool, layers: u32) -> Order {
        Order {
            criteria: self.0.clone(),
            distinct,
            layers,
        }
    }
}

/// The skyline among some other rows. Each thread takes batches, and keeps a partial skyline.
fn candidates(order: &Arc<Order>, rows: &dyn Rows, budget: &Machine) -> Result<RecordBatch> {
    let next = AtomicUsize::new(0);
    let partial = || -> Result<Vec<RecordBatch>> {
        let mut skyline = Skyline::new(order.clone(), budget.fork());
        let mut batches = 0_usize;
        loop {
            budget.check_wanted()?;
            let start = next.fetch_add(BATCH_ROWS, Ordering::Relaxed);
            if start >= rows.count() {
                return Ok(skyline.take_candidates());
            }

            // Few rows get past the front, so only those are given their numbers.
            let values = rows.read(start..rows.count().min(start + BATCH_ROWS))?;
            let (survivors, checked_against) = skyline.front().sift(&values)?;
            let survivors = UInt32Array::from(survivors);
            let numbers = survivors.unary(|row| start as u64 + u64::from(row));
            let batch = batch_of(numbers, take_arrays(&values, &survivors, None)?)?;
            skyline.push_sifted(&thinned(order, &batch)?, &checked_against)?;

            // A front of twice the rows lets half as many through.
            batches += 1;
            if batches.is_power_of_two() {
                skyline.refresh()?;
            }
        }
    };

    std::thread::scope(|scope| {
        let helpers: Vec<_> = (1..budget.threads).map(|_| scope.spawn(partial)).collect();
        let mut batches = partial()?;
        for helper in helpers {
            let found = helper.join();
            batches.extend(found.unwrap_or_else(|panic| std::panic::resume_unwind(panic))?);
        }
        Ok(concat(&batches)?)
    })
}

/// All of the memory, and the cores that the rows are worth, until the call is stopped.
struct Machine {
    threads: usize,
    stop: Stop,
}

impl Machine {
    fn new(rows: &dyn Rows, stop: &Stop) -> Self {
        let worth = rows.count().div_ceil(THREAD_ROWS);
        let threads = worth.clamp(1, get_available_parallelism());
        let stop = stop.clone();
        Self { threads, stop }
    }
}

impl Budget for Machine {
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
