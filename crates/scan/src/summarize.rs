//! Turns the bounds of columns into what they mean for one query: a [`Summary`].
//!
//! A summary says which pieces cannot match the filters, and gives each piece's *corner*: the best
//! value that each criterion can have in it. Under `price MIN, rating MAX`, a piece with prices in
//! 80..200 and ratings in 6..9 has the corner (80, 9). A row that dominates the corner dominates
//! every row of the piece, which then need not be read.

use datafusion::arrow::array::{Array, AsArray};
use datafusion::arrow::compute::kernels::cmp::eq;
use datafusion::arrow::compute::nullif;
use datafusion::arrow::datatypes::{DataType, UInt64Type};
use datafusion::common::Result;
use datafusion::physical_expr::expressions::Column;

use super::ScanQuery;
use super::bounds::{Bounds, value_type};
use super::pruning::Pruner;
use skyline_core::dominance::{Criterion, Direction};
use skyline_core::sampling::{Corners, Piece, Summary};

/// Makes the [`Summary`] of any pieces for one query.
pub(super) struct Summarizer {
    pruner: Option<Pruner>,
    /// The source of each criterion's bounds, and its direction. This is `None`, and pieces have no
    /// corners, unless every criterion is a plain column or a later link of a `THEN` chain.
    criteria: Option<Vec<(BoundsSource, Direction)>>,
}

/// Where a criterion's bounds come from.
enum BoundsSource {
    /// The criterion is the early column with this index.
    Column(usize),
    /// The criterion is an expression of this type, and has no bounds.
    Computed(DataType),
}

impl Summarizer {
    pub fn new(query: &ScanQuery) -> Self {
        let column = |&Criterion { column, direction }: &Criterion| {
            let expr = &query.carried[column];
            let source = match expr.downcast_ref::<Column>() {
                Some(column) => BoundsSource::Column(column.index()),
                None if direction.breaks_ties() => BoundsSource::Computed(
                    value_type(&expr.data_type(&query.early.schema).ok()?).clone(),
                ),
                None => return None,
            };
            Some((source, direction))
        };
        let criteria: Option<Vec<_>> = query.order.criteria.iter().map(column).collect();
        Self {
            pruner: Pruner::new(&query.filters, &query.early.schema),
            criteria: criteria.filter(|criteria| !criteria.is_empty()),
        }
    }

    /// Returns whether bounds can tell this query anything, and so are worth fetching.
    pub fn is_useful(&self) -> bool {
        self.pruner.is_some() || self.criteria.is_some()
    }

    /// Summarizes `pieces`. `bounds` has an entry for each early column, which covers all pieces.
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

/// Computes the best and worst corner of each piece.
///
/// NULL and NaN are the worst values of any criterion, so bounds that leave them out still give a
/// true best corner.
fn corners(
    criteria: &[(BoundsSource, Direction)],
    pieces: &[Piece],
    bounds: &[Bounds],
) -> Result<Corners> {
    let mut corners = Corners {
        known: vec![true; pieces.len()],
        best: Vec::new(),
        worst: Vec::new(),
    };
    for &(ref source, direction) in criteria {
        let Bounds {
            min, max, nulls, ..
        } = match source {
            BoundsSource::Column(column) => &bounds[*column],
            BoundsSource::Computed(data_type) => &Bounds::unknown(data_type, pieces.len()),
        };
        let nulls = nulls.as_primitive::<UInt64Type>();
        let (best, worst) = if direction.without_then() == Direction::Max {
            (max, min)
        } else {
            (min, max)
        };
        let is_bounded: Vec<bool> = match direction {
            Direction::Min | Direction::Max => (0..best.len()).map(|p| best.is_valid(p)).collect(),
            // Where a later link's bound is unknown, the links before it still bound the chain.
            Direction::ThenMin | Direction::ThenMax => vec![true; pieces.len()],
            // A NaN would be a `DIFF` group of its own that the bounds do not show.
            Direction::Diff if min.data_type().is_floating() => vec![false; pieces.len()],
            // Rows compete only within a group, so a piece has a corner only if it is all one
            // group.
            Direction::Diff => {
                let one_group = |(same, nulls)| same == Some(true) && nulls == Some(0);
                eq(min, max)?.iter().zip(nulls).map(one_group).collect()
            }
        };
        // A piece that holds only NULLs needs no bounds: its best value is known to be NULL.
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
