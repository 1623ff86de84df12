//! From bounds of columns to what they mean for a query: corners, and pieces that cannot match.

use datafusion::arrow::array::{Array, AsArray};
use datafusion::arrow::compute::kernels::cmp::eq;
use datafusion::arrow::compute::nullif;
use datafusion::arrow::datatypes::UInt64Type;
use datafusion::common::Result;
use datafusion::physical_expr::expressions::Column;

use super::Query;
use super::bounds::Bounds;
use super::pruning::Pruner;
use crate::dominance::{Criterion, Direction};
use crate::sampling::{Corners, Piece, Summary};

pub(super) struct Summarizer {
    pruner: Option<Pruner>,
    /// The early column of each criterion, if all of them are plain columns.
    criteria: Option<Vec<(usize, Direction)>>,
}

impl Summarizer {
    pub fn new(query: &Query) -> Self {
        let column = |criterion: &Criterion| {
            let column = query.carried[criterion.column].downcast_ref::<Column>()?;
            Some((column.index(), criterion.direction))
        };
        let criteria: Option<Vec<_>> = query.order.criteria.iter().map(column).collect();
        Self {
            pruner: Pruner::new(&query.filters, &query.early.schema),
            criteria: criteria.filter(|criteria| !criteria.is_empty()),
        }
    }

    /// Whether bounds can tell this query anything.
    pub fn is_useful(&self) -> bool {
        self.pruner.is_some() || self.criteria.is_some()
    }

    pub fn summarize(&self, pieces: Vec<Piece>, bounds: &[Bounds]) -> Result<Summary> {
        let rows = pieces.iter().map(|piece| piece.rows.len() as u64);
        let may_match = (self.pruner.as_ref()).map(|p| p.may_match(rows.collect(), bounds));
        let corners = self.criteria.as_ref().map(|c| corners(c, &pieces, bounds));
        Ok(Summary {
            may_match: may_match.unwrap_or_else(|| vec![true; pieces.len()]),
            corners: corners.transpose()?,
            pieces,
        })
    }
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
        let Bounds {
            min, max, nulls, ..
        } = &bounds[column];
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
