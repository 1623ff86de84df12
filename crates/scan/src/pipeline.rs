//! The last step of a read: takes decoded rows through filters and joins, computes expressions and
//! adds positions.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use datafusion::arrow::array::{Array, ArrayRef, AsArray, RecordBatch, UInt32Array};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::{Result, resources_datafusion_err};
use datafusion::physical_plan::metrics::Count;
use skyline_core::dominance::{Direction, Order, dictionary};
use skyline_core::sampling::LatestFront;

use super::columns::{Expr, batch_like};
use super::inputs::Inputs;
use super::join::{BoundJoin, JoinedSides, SideColumn, Step, sides_used};
use super::numbered::{NumberedRows, passes};
use super::query::Pass;
use super::runs::RowCursor;

/// A `DIFF` criterion from a side of at most this many rows is skimmed as a dictionary.
const MOST_CODED_SIDE_ROWS: usize = 1024;
/// A join is named in the report if it fills at most one in this many of its slots.
const NOTEWORTHY_SLOTS: f64 = 4.0;

/// A [`Pass`] that is ready to run, because the sides of its joins have been read.
pub(super) struct Pipeline {
    steps: Vec<BoundStep>,
    /// Each expression, and whether it may be given as a dictionary.
    exprs: Vec<(Expr, bool)>,
    /// The output schema: an unnamed column for each expression, and then one for the position.
    pub schema: SchemaRef,
    /// The slots that the joins of this pass give each stored row.
    pub slots: u64,
    /// For each criterion, its value in the best row that the joins could make of a stored row.
    best_case: Option<Vec<BestCase>>,
    /// The counter of all decoded rows, including those that are then dropped.
    rows_read: Count,
}

enum BoundStep {
    Filter(Expr),
    /// A join, with its name and with the rows that have gone into it and come out of it.
    Join(BoundJoin, String, [AtomicU64; 2]),
}

/// What is known of a criterion before any join.
enum BestCase {
    /// The criterion uses no side, and is this expression.
    Known(Expr),
    /// The criterion uses one side alone, and cannot be better than the one value of this array.
    AtBest(ArrayRef),
}

/// What one read asks of the pipeline.
pub(super) struct Selection {
    /// The slots that each stored row has in the query, whichever joins this pass repeats.
    pub slots: u64,
    /// The positions that are wanted, unless those are all slots of the decoded rows.
    pub wanted: Option<Vec<Range<u64>>>,
    /// Rows that this front dominates may be left out.
    pub front: Option<LatestFront>,
}

/// Rows that have been through the steps before `step`, and that have `slots` slots each to go.
struct Stage {
    rows: NumberedRows,
    step: usize,
    slots: u64,
}

impl Pipeline {
    /// Binds a pass to the sides in `inputs`. `order` is given if the pass computes the criteria.
    pub fn new(
        pass: &Pass,
        order: Option<&Order>,
        inputs: &Inputs,
        rows_read: Count,
    ) -> Result<Arc<Self>> {
        let table = &pass.columns.schema;
        let (mut joined, mut steps, mut slots) =
            (JoinedSides::new(table.fields().len()), Vec::new(), 1u64);
        for step in &pass.steps {
            steps.push(match step {
                Step::Filter(predicate) => BoundStep::Filter(joined.bind(predicate)?),
                Step::Join(join) => {
                    let bound = BoundJoin::new(join, inputs.side(join)?, &mut joined)?;
                    let overflow =
                        || resources_datafusion_err!("{} gives too many rows to number", join.name);
                    slots = slots.checked_mul(bound.slots()).ok_or_else(overflow)?;
                    BoundStep::Join(bound, join.name.clone(), Default::default())
                }
            });
        }
        let mut exprs = (pass
            .exprs
            .iter()
            .map(|expr| Ok((joined.bind(expr)?, false))))
        .collect::<Result<Vec<_>>>()?;
        for criterion in order.iter().flat_map(|order| &order.criteria) {
            exprs[criterion.column].1 |= criterion.direction == Direction::Diff;
        }
        let types = pass.exprs.iter().map(|expr| expr.data_type(table));
        let fields = (types.chain([Ok(DataType::UInt64)]))
            .map(|data_type| Ok(Field::new("", data_type?, true)));
        let has_joins = pass.steps.iter().any(|step| step.as_join().is_some());
        Ok(Arc::new(Self {
            schema: Arc::new(Schema::new(fields.collect::<Result<Vec<_>>>()?)),
            best_case: order
                .filter(|_| has_joins)
                .and_then(|order| best_case(pass, order, inputs)),
            steps,
            exprs,
            slots,
            rows_read,
        }))
    }

    /// Takes the next decoded batch of the read that `cursor` follows through the pipeline. A join
    /// can make many batches of it, and each is made only when asked for.
    ///
    /// A skimmed column keeps the type in which it was decoded, so the result's types may differ
    /// from those of [`Self::schema`].
    pub fn apply(
        self: Arc<Self>,
        batch: Result<RecordBatch>,
        cursor: &mut RowCursor,
        selection: Arc<Selection>,
    ) -> impl Iterator<Item = Result<RecordBatch>> + use<> {
        let first = batch.and_then(|batch| {
            self.rows_read.add(batch.num_rows());
            let (positions, wanted) = cursor.advance(batch.num_rows());
            let rows = NumberedRows { batch, positions };
            // Unwanted and deleted rows go first, so that no filter can raise an error on them. For
            // the same reason, each step sees only the rows that passed the steps before it.
            let rows = match wanted {
                Some(wanted) => rows.filter(&wanted)?,
                None => rows,
            };
            Ok(Stage {
                rows,
                step: 0,
                slots: selection.slots,
            })
        });
        let mut waiting = vec![first];
        std::iter::from_fn(move || {
            Some(
                waiting
                    .pop()?
                    .and_then(|stage| self.run_steps(stage, &selection, &mut waiting)),
            )
        })
    }

    /// Takes some rows through the remaining steps. Rows that a join leaves for later are pushed
    /// onto `waiting`, whose last entry always has the lowest positions.
    fn run_steps(
        &self,
        stage: Stage,
        selection: &Selection,
        waiting: &mut Vec<Result<Stage>>,
    ) -> Result<RecordBatch> {
        let Stage {
            mut rows,
            step: first,
            mut slots,
        } = stage;
        // Rows that a join has left for later have been past the front already.
        let mut front = selection.front.as_ref().filter(|_| first == 0);
        for (step, bound) in self.steps.iter().enumerate().skip(first) {
            match bound {
                _ if rows.len() == 0 => break,
                BoundStep::Filter(predicate) => {
                    let kept = passes(predicate, &rows.batch)?;
                    rows = rows.filter(&kept)?;
                }
                BoundStep::Join(join, _, [rows_in, rows_out]) => {
                    if let Some(kept) = front
                        .take()
                        .and_then(|front| self.undominated(&rows, front))
                    {
                        rows = rows.take(kept)?;
                    }
                    let (before, rest) = (rows.len(), &mut None);
                    (rows, *rest) = join.apply(rows)?;
                    rows_in.fetch_add(
                        (before - rest.as_ref().map_or(0, NumberedRows::len)) as u64,
                        Relaxed,
                    );
                    rows_out.fetch_add(rows.len() as u64, Relaxed);
                    waiting.extend(rest.take().map(|rows| Ok(Stage { rows, step, slots })));
                    slots /= join.slots();
                    if let Some(wanted) = selection.wanted.as_ref().filter(|_| join.slots() > 1) {
                        rows = rows.retain_wanted(slots, wanted)?;
                    }
                }
            }
        }
        if rows.len() == 0 {
            return Ok(RecordBatch::new_empty(self.schema.clone()));
        }
        // Slots are left if the pass needs no column of a side, and so has skipped the joins.
        if let Some(wanted) = selection.wanted.as_ref().filter(|_| slots > 1) {
            rows = rows.repeat_wanted(slots, wanted)?;
        }
        let values = self
            .exprs
            .iter()
            .map(|(expr, may_be_coded)| values_of(expr, *may_be_coded, &rows.batch));
        let positions: ArrayRef = Arc::new(rows.positions.clone());
        batch_like(
            &self.schema,
            values.chain([Ok(positions)]).collect::<Result<_>>()?,
            rows.len(),
        )
    }

    /// Returns the rows that could still join the skyline with the best of partners, or `None` if
    /// that cannot be told.
    ///
    /// Under `price MIN, shop.rating MAX`, where no shop is rated above 9, a row with the price 30
    /// becomes (30, 9). If the front has (25, 9), no shop can save the row, and it is not looked
    /// up.
    fn undominated(&self, rows: &NumberedRows, front: &LatestFront) -> Option<Vec<u32>> {
        let value = |case: &BestCase| -> Result<ArrayRef> {
            match case {
                BestCase::Known(expr) => expr.evaluate(&rows.batch)?.into_array(rows.len()),
                BestCase::AtBest(best) => Ok(dictionary(
                    UInt32Array::from_value(0, rows.len()),
                    best.clone(),
                )?),
            }
        };
        // A criterion may fail on a row that a join is about to drop. That must not fail the query.
        let values = self
            .best_case
            .as_ref()?
            .iter()
            .map(value)
            .collect::<Result<Vec<_>>>()
            .ok()?;
        let front = front.read().clone();
        let (kept, _) = front.sift(&values).ok()?;
        (kept.len() < rows.len()).then_some(kept)
    }

    /// Returns a sentence on each join that has left most of its slots empty, and so has made a
    /// sample larger.
    pub fn costly_joins(&self) -> impl Iterator<Item = String> {
        self.steps.iter().filter_map(|step| {
            let BoundStep::Join(join, name, counts) = step else {
                return None;
            };
            let [rows_in, rows_out] = counts.each_ref().map(|count| count.load(Relaxed) as f64);
            let (slots, mean) = (join.slots(), rows_out / rows_in);
            (mean * NOTEWORTHY_SLOTS <= slots as f64).then(|| match slots {
                1 => format!("Few rows get through {name}."),
                _ => format!("In {name}, one key has {slots} partners and most rows have far fewer, which a sample must allow for."),
            })
        })
    }
}

/// Evaluates an expression. With `may_be_coded`, a column of a small side is returned as a
/// dictionary, whose codes are the rows' partners.
fn values_of(expr: &Expr, may_be_coded: bool, batch: &RecordBatch) -> Result<ArrayRef> {
    let evaluate = |expr: &Expr| expr.evaluate(batch)?.into_array(batch.num_rows());
    let is_small = |values: &ArrayRef| {
        (1..=MOST_CODED_SIDE_ROWS).contains(&values.len())
            && values.as_any_dictionary_opt().is_none()
    };
    match expr.downcast_ref().and_then(SideColumn::parts) {
        Some((partners, values)) if may_be_coded && is_small(values) => Ok(dictionary(
            evaluate(partners)?.as_primitive().clone(),
            values.clone(),
        )?),
        _ => evaluate(expr),
    }
}

/// Returns what is known of each criterion before any join, or `None` if one has no bound.
fn best_case(pass: &Pass, order: &Order, inputs: &Inputs) -> Option<Vec<BestCase>> {
    let case = |criterion: &skyline_core::dominance::Criterion| {
        let expr = &pass.exprs[criterion.column];
        if sides_used([expr]).is_empty() {
            return Some(BestCase::Known(expr.clone()));
        }
        let bounds = inputs.bounds_of(expr, &pass.steps)?;
        let best = match criterion.direction.without_then() {
            Direction::Min => bounds.min,
            Direction::Max => bounds.max,
            _ => return None,
        };
        best.is_valid(0).then_some(BestCase::AtBest(best))
    };
    order.criteria.iter().map(case).collect()
}
