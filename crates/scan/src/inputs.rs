//! Runs the plans that a scan needs whole, and holds their rows within the memory limit.
//!
//! These *inputs* are the other sides of joins, and the arms of a union that cannot be read block
//! by block. DataFusion runs them, so they may be anything.

use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, UInt32Array};
use datafusion::arrow::compute::concat_batches;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, resources_datafusion_err, resources_err};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use futures::TryStreamExt;
use futures::future::try_join_all;
use skyline_core::dominance::{Budget, by_content, bytes, select};

use crate::bounds::{Bounds, value_type};
use crate::columns::{Expr, counted_batch, used_columns};
use crate::join::{BoundJoin, Join, JoinKind, JoinedSides, Side, Step, sides_used, value_bounds};
use crate::numbered::{NumberedRows, passes};
use crate::query::ScanQuery;

/// An estimate of the bytes that a side's index takes for each row, used until it is built.
const INDEX_BYTES_FOR_A_ROW: usize = 16;

/// The rows of a query's inputs, by their numbers.
#[derive(Default)]
pub struct Inputs {
    rows: Vec<RecordBatch>,
    /// This is `None` for an input that is an arm of a union.
    sides: Vec<Option<Arc<Side>>>,
    _memory: Vec<Box<dyn Budget>>,
}

impl Inputs {
    /// Runs `plans`, which are the query's [inputs](ScanQuery::inputs) as DataFusion has optimized
    /// them. With `needs_order`, the arms of a union are sorted, so that their rows have the same
    /// positions in every run.
    ///
    /// The error is `ResourcesExhausted` if the inputs do not fit in memory, or if one has more
    /// than `most_rows` rows. Planning cannot tell the size of every input.
    pub async fn read(
        query: &ScanQuery,
        plans: &[Arc<dyn ExecutionPlan>],
        context: &Arc<TaskContext>,
        budget: &dyn Budget,
        most_rows: u64,
        needs_order: bool,
    ) -> Result<Self> {
        let memory: Vec<_> = plans.iter().map(|_| budget.fork()).collect();
        let reads = plans
            .iter()
            .zip(&memory)
            .map(|(plan, memory)| collect(plan, context, memory.as_ref(), most_rows));
        let mut inputs = Self {
            rows: try_join_all(reads).await?,
            sides: vec![None; plans.len()],
            _memory: Vec::new(),
        };

        // A later join has a higher number, and its side must be ready to thin out an earlier one.
        for input in (0..plans.len()).rev() {
            budget.check_wanted()?;
            let rows = inputs.rows[input].clone();
            inputs.rows[input] = match query.join_of(input) {
                Some((join, later)) => {
                    memory[input].resize(bytes(&rows) + INDEX_BYTES_FOR_A_ROW * rows.num_rows())?;
                    let side = Side::new(inputs.thinned(rows, join, later), join)?;
                    memory[input].resize(side.bytes())?;
                    inputs.sides[input].insert(Arc::new(side)).rows.clone()
                }
                None if needs_order => sorted(&rows)?,
                None => rows,
            };
        }
        Ok(Self {
            _memory: memory,
            ..inputs
        })
    }

    /// Returns the rows of an input.
    pub(crate) fn rows(&self, input: usize) -> &RecordBatch {
        &self.rows[input]
    }

    /// Returns the side of a join.
    pub(crate) fn side(&self, join: &Join) -> Result<&Arc<Side>> {
        match self.sides.get(join.input) {
            Some(Some(side)) => Ok(side),
            _ => datafusion::common::internal_err!("the side of {} has not been read", join.name),
        }
    }

    /// Returns the bounds of all values that an expression can take, as one piece, if it uses one
    /// side and nothing else.
    pub(crate) fn bounds_of(&self, expr: &Expr, steps: &[Step]) -> Option<Bounds> {
        let join = (steps.iter().filter_map(Step::as_join))
            .find(|join| uses_only([expr], &[join.input]))?;
        let side = &self.rows[join.input];
        // An outer join also gives rows without a partner.
        let (len, lone) = (side.num_rows(), !join.needs_partner());
        let partners = match lone {
            false => UInt32Array::from_iter_values(0..len as u32),
            true => (0..len as u32).map(Some).chain([None]).collect(),
        };
        let (rows, joined) = paired(join, side, partners).ok()?;
        let values = joined
            .bind(expr)
            .and_then(|expr| expr.evaluate(&rows.batch));
        let values = values.ok()?.into_array(rows.len()).ok()?;
        // Arrow orders intervals field by field, and a skyline by their length.
        let is_interval = matches!(value_type(values.data_type()), DataType::Interval(_));
        value_bounds(&values).ok().filter(|_| !is_interval)
    }

    /// Removes the rows of a side that a later step would reject whatever they are joined with.
    ///
    /// In `sales JOIN shop JOIN city WHERE country = 'NO'`, only Norwegian shops are left. Their
    /// keys then rule out more files, and their best values are ones that the answer can reach.
    fn thinned(&self, mut side: RecordBatch, join: &Join, later: &[Step]) -> RecordBatch {
        for step in later.iter().filter(|_| join.kind == JoinKind::Inner) {
            // A step may fail on a row that is never joined. The row then stays, as the step runs
            // again on the joined rows.
            if let Ok(Some(kept)) = self.rows_passing(&side, join, step)
                && let Ok(kept) = select(&side, kept)
            {
                side = kept;
            }
        }
        side
    }

    /// Returns the rows of a side that pass a step, or `None` if the side alone does not decide
    /// that.
    fn rows_passing(
        &self,
        side: &RecordBatch,
        join: &Join,
        step: &Step,
    ) -> Result<Option<Vec<u32>>> {
        let all = || {
            paired(
                join,
                side,
                UInt32Array::from_iter_values(0..side.num_rows() as u32),
            )
        };
        let numbers = |rows: NumberedRows| {
            Vec::from_iter(rows.positions.values().iter().map(|&row| row as u32))
        };
        match step {
            Step::Filter(predicate) if uses_only([predicate], &[join.input]) => {
                let (rows, joined) = all()?;
                let kept = passes(&joined.bind(predicate)?, &rows.batch)?;
                Ok(Some(numbers(rows.filter(&kept)?)))
            }
            Step::Join(next)
                if next.drops_rows()
                    && uses_only(&next.keys, &[join.input])
                    && (next.condition.is_none()
                        || uses_only(step.exprs(), &[join.input, next.input])) =>
            {
                let kind = if next.needs_partner() {
                    JoinKind::Semi
                } else {
                    JoinKind::Anti
                };
                let (rows, mut joined) = all()?;
                let bound = BoundJoin::new(
                    &Join {
                        kind,
                        ..next.clone()
                    },
                    self.side(next)?,
                    &mut joined,
                )?;
                let (mut kept, mut rest) = (Vec::new(), Some(rows));
                while let Some(rows) = rest {
                    let passing;
                    (passing, rest) = bound.apply(rows)?;
                    kept.extend(numbers(passing));
                }
                Ok(Some(kept))
            }
            _ => Ok(None),
        }
    }
}

/// Returns whether the expressions use just these sides, and no column of the scanned table.
fn uses_only<'a>(exprs: impl IntoIterator<Item = &'a Expr> + Clone, sides: &[usize]) -> bool {
    used_columns(exprs.clone().into_iter()).is_empty() && sides_used(exprs) == sides
}

/// Returns rows that have nothing but these partners in one side.
fn paired(
    join: &Join,
    side: &RecordBatch,
    partners: UInt32Array,
) -> Result<(NumberedRows, JoinedSides)> {
    let mut joined = JoinedSides::new(0);
    joined.push(join.input, side);
    Ok((
        NumberedRows::blank(partners.len())?.with_column(partners)?,
        joined,
    ))
}

/// Runs a plan, and returns its rows as one batch.
async fn collect(
    plan: &Arc<dyn ExecutionPlan>,
    context: &Arc<TaskContext>,
    memory: &dyn Budget,
    most_rows: u64,
) -> Result<RecordBatch> {
    let mut stream = execute_stream(plan.clone(), context.clone())?;
    let (mut batches, mut size, mut len) = (Vec::new(), 0, 0);
    while let Some(batch) = stream.try_next().await? {
        (size, len) = (size + bytes(&batch), len + batch.num_rows());
        // Concatenating the batches will take as much memory again.
        memory.resize(2 * size)?;
        if len as u64 > most_rows.min(u64::from(u32::MAX - 1)) {
            return resources_err!("an input has too many rows to hold");
        }
        batches.push(batch);
    }
    // The batches have one schema, so this fails only if a column overflows its offsets or keys.
    let rows = concat_batches(&plan.schema(), &batches);
    let rows = rows.map_err(|error| resources_datafusion_err!("an input is too large: {error}"))?;
    memory.resize(size)?;
    Ok(rows)
}

fn sorted(rows: &RecordBatch) -> Result<RecordBatch> {
    let mut order = Vec::from_iter(0..rows.num_rows() as u32);
    order.sort_unstable_by(by_content(rows));
    let columns =
        datafusion::arrow::compute::take_arrays(rows.columns(), &UInt32Array::from(order), None)?;
    counted_batch(rows.schema(), columns, rows.num_rows())
}
