//! From bounds of columns to what they mean for a query: corners, and pieces that cannot match.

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

pub(super) struct Summarizer {
    pruner: Option<Pruner>,
    /// `None` unless all are plain columns, or later links of chains.
    criteria: Option<Vec<(Bounded, Direction)>>,
}

/// Where a criterion's bounds come from.
enum Bounded {
    Column(usize),
    /// It is an expression of this type, and has none.
    Never(DataType),
}

impl Summarizer {
    pub fn new(query: &ScanQuery) -> Self {
        let column = |&Criterion { column, direction }: &Criterion| {
            let expr = &query.carried[column];
            let bounded = match expr.downcast_ref::<Column>() {
                Some(column) => Bounded::Column(column.index()),
                None if direction.breaks_ties() => {
                    Bounded::Never(value_type(&expr.data_type(&query.early.schema).ok()?).clone())
                }
                None => return None,
            };
            Some((bounded, direction))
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
    criteria: &[(Bounded, Direction)],
    pieces: &[Piece],
    bounds: &[Bounds],
) -> Result<Corners> {
    let mut corners = Corners {
        known: vec![true; pieces.len()],
        best: Vec::new(),
        worst: Vec::new(),
    };
    for &(ref bounded, direction) in criteria {
        let Bounds {
            min, max, nulls, ..
        } = match bounded {
            Bounded::Column(column) => &bounds[*column],
            Bounded::Never(data_type) => &Bounds::unknown(data_type, pieces.len()),
        };
        let nulls = nulls.as_primitive::<UInt64Type>();
        let (best, worst) = if direction.alone() == Direction::Max {
            (max, min)
        } else {
            (min, max)
        };
        let is_bounded: Vec<bool> = match direction {
            Direction::Min | Direction::Max => (0..best.len()).map(|p| best.is_valid(p)).collect(),
            // Where its bound is unknown, the links before it still bound the chain.
            Direction::ThenMin | Direction::ThenMax => vec![true; pieces.len()],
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
