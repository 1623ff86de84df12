//! From bounds of columns to what they mean for a query: corners, and pieces that cannot match.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BooleanArray, UInt64Array};
use datafusion::arrow::compute::kernels::cmp::eq;
use datafusion::arrow::compute::nullif;
use datafusion::arrow::datatypes::{Schema, UInt64Type};
use datafusion::common::pruning::PruningStatistics;
use datafusion::common::{Column, Result, ScalarValue};
use datafusion::physical_expr::expressions as physical;
use datafusion::physical_expr::{PhysicalExpr, conjunction_opt, split_conjunction};
use datafusion::physical_optimizer::pruning::{PruningPredicate, PruningPredicateBuilder};

use super::Query;
use super::bounds::{Bounds, keeps_order};
use crate::dominance::Direction;
use crate::sampling::{Corners, Piece, Summary};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Level {
    Segments,
    Pages,
}

pub(super) struct Summarizer {
    query: Arc<Query>,
    predicate: Option<Arc<PruningPredicate>>,
    /// The early column of each criterion, if all of them are plain columns.
    criteria: Option<Vec<(usize, Direction)>>,
}

impl Summarizer {
    pub fn new(query: Arc<Query>) -> Self {
        let builder = PruningPredicateBuilder::new().with_file_schema(query.early.schema.clone());
        let column = |criterion: &crate::dominance::Criterion| {
            let column = query.carried[criterion.column].downcast_ref::<physical::Column>()?;
            Some((column.index(), criterion.direction))
        };
        let conjuncts = query.filters.iter().flat_map(split_conjunction);
        let sound = conjuncts.filter(|expr| !has_disorderly_cast(expr, &query.early.schema));
        Self {
            predicate: conjunction_opt(sound.cloned()).and_then(|f| builder.build(f)),
            criteria: query.order.criteria.iter().map(column).collect(),
            query,
        }
    }

    /// Whether bounds can tell this query anything.
    pub fn is_useful(&self) -> bool {
        self.predicate.is_some() || self.criteria.is_some()
    }

    pub fn summarize(
        &self,
        pieces: Vec<Piece>,
        bounds: &[Bounds],
        level: Level,
    ) -> Result<Summary> {
        let statistics = Statistics {
            schema: &self.query.early.schema,
            pieces: &pieces,
            bounds,
            level,
        };
        // A predicate that fails on the bounds, say by overflow, may still work on the rows.
        let may_match = self
            .predicate
            .as_ref()
            .and_then(|p| p.prune(&statistics).ok());
        let corners = self.criteria.as_ref().map(|c| corners(c, &pieces, bounds));
        Ok(Summary {
            may_match: may_match.unwrap_or_else(|| vec![true; pieces.len()]),
            corners: corners.transpose()?,
            pieces,
        })
    }
}

/// DataFusion prunes by casting the bounds, even from a timestamp to its time of day.
fn has_disorderly_cast(expr: &Arc<dyn PhysicalExpr>, schema: &Schema) -> bool {
    let is_cast = expr.downcast_ref::<physical::CastExpr>().is_some()
        || expr.downcast_ref::<physical::TryCastExpr>().is_some();
    expr.children().into_iter().any(|child| {
        let is_orderly = || {
            let types = (child.data_type(schema), expr.data_type(schema));
            matches!(types, (Ok(from), Ok(to)) if keeps_order(&from, &to))
        };
        (is_cast && !is_orderly()) || has_disorderly_cast(child, schema)
    })
}

/// NULL and NaN are the worst values, so bounds that leave them out still give the best corner.
fn corners(
    criteria: &[(usize, Direction)],
    pieces: &[Piece],
    bounds: &[Bounds],
) -> Result<Corners> {
    let mut corners = Corners {
        known: vec![true; pieces.len()],
        best: Vec::new(),
        worst: Vec::new(),
    };
    for &(column, direction) in criteria {
        let Bounds { min, max, nulls } = &bounds[column];
        let nulls = nulls.as_primitive::<UInt64Type>();
        let (best, worst) = if direction == Direction::Max {
            (max, min)
        } else {
            (min, max)
        };
        let is_bounded: Vec<bool> = match direction {
            Direction::Min | Direction::Max => (0..best.len()).map(|p| best.is_valid(p)).collect(),
            // A NaN would be a group of its own that the bounds do not show.
            Direction::Diff if min.data_type().is_floating() => vec![false; pieces.len()],
            Direction::Diff => {
                let one_group = |(same, nulls)| same == Some(true) && nulls == Some(0);
                eq(min, max)?.iter().zip(nulls).map(one_group).collect()
            }
        };
        let all_null = nulls
            .iter()
            .zip(pieces)
            .map(|(n, piece)| n == Some(piece.rows.len() as u64));
        let all_null: Vec<bool> = all_null.collect();
        for (piece, known) in corners.known.iter_mut().enumerate() {
            *known &= is_bounded[piece] || all_null[piece];
        }
        corners.best.push(nullif(best, &all_null.into())?);
        corners.worst.push(worst.clone());
    }
    Ok(corners)
}

struct Statistics<'a> {
    schema: &'a Schema,
    pieces: &'a [Piece],
    bounds: &'a [Bounds],
    level: Level,
}

impl Statistics<'_> {
    fn of(&self, column: &Column) -> Option<&Bounds> {
        self.bounds.get(self.schema.index_of(&column.name).ok()?)
    }

    /// In DataFusion a NaN passes `x > 5`, though bounds leave it out. Its own scan skips row
    /// groups on such bounds all the same, and so do we, to give the same rows. We go no further.
    fn comparable(&self, column: &Column) -> Option<&Bounds> {
        let may_hide_nan = |bounds: &&Bounds| bounds.min.data_type().is_floating();
        self.of(column)
            .filter(|bounds| self.level == Level::Segments || !may_hide_nan(bounds))
    }
}

impl PruningStatistics for Statistics<'_> {
    fn min_values(&self, column: &Column) -> Option<ArrayRef> {
        Some(self.comparable(column)?.min.clone())
    }

    fn max_values(&self, column: &Column) -> Option<ArrayRef> {
        Some(self.comparable(column)?.max.clone())
    }

    fn num_containers(&self) -> usize {
        self.pieces.len()
    }

    fn null_counts(&self, column: &Column) -> Option<ArrayRef> {
        Some(self.of(column)?.nulls.clone())
    }

    fn row_counts(&self) -> Option<ArrayRef> {
        let rows = self.pieces.iter().map(|piece| piece.rows.len() as u64);
        Some(Arc::new(UInt64Array::from_iter_values(rows)))
    }

    fn contained(&self, _: &Column, _: &HashSet<ScalarValue>) -> Option<BooleanArray> {
        None
    }
}
