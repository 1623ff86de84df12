//! Which pieces may hold a row that passes some filters, by their bounds.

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

pub(super) struct Pruner {
    predicate: Arc<PruningPredicate>,
    schema: SchemaRef,
    /// For each column, whether a NaN below all values may pass, and whether one above them may.
    nans_pass: Vec<[bool; 2]>,
}

impl Pruner {
    /// `None` if bounds can rule out nothing.
    pub fn new(filters: &[Expr], schema: &SchemaRef) -> Option<Self> {
        let conjuncts: Vec<&Expr> = filters.iter().flat_map(split_conjunction).collect();
        let sound = (conjuncts.iter().copied()).filter(|expr| !has_disorderly_cast(expr, schema));
        let builder = PruningPredicateBuilder::new().with_file_schema(schema.clone());
        let columns = 0..schema.fields().len();
        Some(Self {
            predicate: builder.build(conjunction_opt(sound.cloned())?)?,
            nans_pass: columns.map(|c| nans_pass(&conjuncts, c, schema)).collect(),
            schema: schema.clone(),
        })
    }

    /// `bounds` has an entry for each column, and `rows` one for each piece.
    pub fn may_match(&self, rows: UInt64Array, bounds: &[Bounds]) -> Vec<bool> {
        let pieces = rows.len();
        let statistics = Statistics {
            pruner: self,
            rows: Arc::new(rows),
            bounds,
        };
        // A predicate that fails on the bounds, say by overflow, may still work on the rows.
        let may_match = self.predicate.prune(&statistics);
        may_match.unwrap_or_else(|_| vec![true; pieces])
    }
}

/// DataFusion prunes by casting the bounds, even from a timestamp to its time of day.
fn has_disorderly_cast(expr: &Expr, schema: &Schema) -> bool {
    let is_cast = expr.is::<CastExpr>() || expr.is::<TryCastExpr>();
    expr.children().into_iter().any(|child| {
        let is_orderly = || {
            let types = (child.data_type(schema), expr.data_type(schema));
            matches!(types, (Ok(from), Ok(to)) if keeps_order(&from, &to))
        };
        (is_cast && !is_orderly()) || has_disorderly_cast(child, schema)
    })
}

/// Bounds leave NaN out, but DataFusion compares it: as the greatest value, or the least if its
/// sign is set, as that of 0.0 / 0.0 is on x86. So `x > 5` passes one and `x < 5` the other.
fn nans_pass(conjuncts: &[&Expr], column: usize, schema: &Schema) -> [bool; 2] {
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

struct Statistics<'a> {
    pruner: &'a Pruner,
    rows: ArrayRef,
    bounds: &'a [Bounds],
}

impl Statistics<'_> {
    fn index(&self, column: &Column) -> Option<usize> {
        self.pruner.schema.index_of(&column.name).ok()
    }

    /// The lower bound for 0, and the upper one for 1.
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

impl PruningStatistics for Statistics<'_> {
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
