//! Decides from their bounds which pieces may hold a row that passes some filters.
//!
//! DataFusion's [`PruningPredicate`] does the reasoning. On its own it would lose rows in two
//! cases, which this file guards against: casts that do not preserve order, and NaNs, which bounds
//! omit.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, AsArray, BooleanArray, Float64Array, RecordBatch, UInt64Array,
};
use datafusion::arrow::compute::{cast, not, nullif};
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::pruning::PruningStatistics;
use datafusion::common::{Column, Result, ScalarValue};
use datafusion::physical_expr::expressions::{CastExpr, TryCastExpr};
use datafusion::physical_expr::{conjunction_opt, split_conjunction};
use datafusion::physical_optimizer::pruning::{PruningPredicate, PruningPredicateBuilder};

use super::bounds::{Bounds, keeps_order, value_type};
use super::columns::{Expr, rebind, used_columns};

/// Tests the bounds of pieces against the filters of one query.
pub(super) struct Pruner {
    predicate: Arc<PruningPredicate>,
    schema: SchemaRef,
    /// For each column, whether a negative NaN may pass the filters, and whether a positive one
    /// may. They compare below and above all other values.
    nans_pass: Vec<[bool; 2]>,
}

impl Pruner {
    /// Builds a pruner for filters on `schema`. Returns `None` if bounds can rule out nothing.
    pub fn new(filters: &[Expr], schema: &SchemaRef) -> Option<Self> {
        let conjuncts: Vec<&Expr> = filters.iter().flat_map(split_conjunction).collect();
        let sound =
            (conjuncts.iter().copied()).filter(|expr| !has_order_breaking_cast(expr, schema));
        let builder = PruningPredicateBuilder::new().with_file_schema(schema.clone());
        let columns = 0..schema.fields().len();
        Some(Self {
            predicate: builder.build(conjunction_opt(sound.cloned())?)?,
            nans_pass: columns.map(|c| nans_pass(&conjuncts, c, schema)).collect(),
            schema: schema.clone(),
        })
    }

    /// Returns, for each piece, false if none of its rows can pass the filters. `bounds` has an
    /// entry for each column of the schema, and `rows` has each piece's row count.
    pub fn may_match(&self, rows: UInt64Array, bounds: &[Bounds]) -> Vec<bool> {
        let pieces = rows.len();
        let statistics = BoundsStatistics {
            pruner: self,
            rows: Arc::new(rows),
            bounds,
        };
        // A predicate that fails on the bounds, say by overflow, may still work on the rows.
        let may_match = self.predicate.prune(&statistics);
        may_match.unwrap_or_else(|_| vec![true; pieces])
    }
}

/// Returns whether `expr` contains a cast that does not preserve order. DataFusion would prune by
/// casting the bounds all the same, even from a timestamp to its time of day.
pub(crate) fn has_order_breaking_cast(expr: &Expr, schema: &Schema) -> bool {
    let is_cast = expr.is::<CastExpr>() || expr.is::<TryCastExpr>();
    expr.children().into_iter().any(|child| {
        let preserves_order = || {
            let types = (child.data_type(schema), expr.data_type(schema));
            matches!(types, (Ok(from), Ok(to)) if keeps_order(&from, &to))
        };
        (is_cast && !preserves_order()) || has_order_breaking_cast(child, schema)
    })
}

/// Returns whether a negative NaN in `column` may pass the conjuncts, and whether a positive one
/// may. It finds out by evaluating the conjuncts that use no other column on the two NaNs.
///
/// Bounds leave NaN out, but DataFusion compares it: as the greatest value, or as the least if its
/// sign is set, as that of 0.0 / 0.0 is on x86. So `x > 5` passes one NaN and `x < 5` the other. A
/// piece with the bounds 1..3 may therefore still hold a row that passes `x > 5`.
pub(crate) fn nans_pass(conjuncts: &[&Expr], column: usize, schema: &Schema) -> [bool; 2] {
    let data_type = schema.field(column).data_type();
    if !value_type(data_type).is_floating() {
        return [false; 2];
    }
    let verdicts = |conjunct: &Expr| -> Result<ArrayRef> {
        let nans = cast(&Float64Array::from(vec![-f64::NAN, f64::NAN]), data_type)?;
        let batch = RecordBatch::try_new(schema.project(&[column])?.into(), vec![nans])?;
        let conjunct = rebind(conjunct.clone(), &[column])?;
        conjunct.evaluate(&batch)?.into_array(2)
    };
    let mut passes = [true; 2];
    for &conjunct in conjuncts {
        if used_columns([conjunct].into_iter()) == [column]
            && let Ok(verdicts) = verdicts(conjunct)
            && let Some(verdicts) = verdicts.as_boolean_opt()
        {
            for (passes, verdict) in passes.iter_mut().zip(verdicts) {
                *passes &= verdict == Some(true);
            }
        }
    }
    passes
}

/// [`Bounds`] in the form that DataFusion's [`PruningPredicate`] takes.
struct BoundsStatistics<'a> {
    pruner: &'a Pruner,
    rows: ArrayRef,
    bounds: &'a [Bounds],
}

impl BoundsStatistics<'_> {
    fn index(&self, column: &Column) -> Option<usize> {
        self.pruner.schema.index_of(&column.name).ok()
    }

    /// Returns a column's lower bounds if `side` is 0, and its upper bounds if `side` is 1.
    ///
    /// If a NaN beyond that side would pass the filters, the bound is given as unknown for every
    /// piece that may hold a NaN.
    fn bound(&self, column: &Column, side: usize) -> Option<ArrayRef> {
        let index = self.index(column)?;
        let bounds = &self.bounds[index];
        let bound = [&bounds.min, &bounds.max][side];
        match self.pruner.nans_pass[index][side] {
            true => nullif(bound, &not(bounds.complete.as_boolean()).ok()?).ok(),
            false => Some(bound.clone()),
        }
    }
}

impl PruningStatistics for BoundsStatistics<'_> {
    fn min_values(&self, column: &Column) -> Option<ArrayRef> {
        self.bound(column, 0)
    }

    fn max_values(&self, column: &Column) -> Option<ArrayRef> {
        self.bound(column, 1)
    }

    fn num_containers(&self) -> usize {
        self.rows.len()
    }

    fn null_counts(&self, column: &Column) -> Option<ArrayRef> {
        Some(self.bounds[self.index(column)?].nulls.clone())
    }

    fn row_counts(&self) -> Option<ArrayRef> {
        Some(self.rows.clone())
    }

    fn contained(&self, _: &Column, _: &HashSet<ScalarValue>) -> Option<BooleanArray> {
        None
    }
}
