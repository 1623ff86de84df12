//! Turns the bounds of columns into what they mean for one query: a [`Summary`].
//!
//! A summary says which pieces cannot match the filters, and gives each piece's *corner*: the best
//! value that each criterion can have in it. Under `price MIN, rating MAX`, a piece with prices in
//! 80..200 and ratings in 6..9 has the corner (80, 9). A row that dominates the corner dominates
//! every row of the piece, which then need not be read.

use datafusion::arrow::array::{Array, AsArray, UInt32Array};
use datafusion::arrow::compute::kernels::cmp::eq;
use datafusion::arrow::compute::nullif;
use datafusion::arrow::datatypes::{DataType, UInt64Type};
use datafusion::common::Result;
use datafusion::physical_expr::expressions::Column;

use super::bounds::{Bounds, value_type};
use super::inputs::Inputs;
use super::join::{KeyRanges, NullKeys, Step};
use super::pruning::Pruner;
use super::query::TableQuery;
use skyline_core::dominance::{Criterion, Direction};
use skyline_core::sampling::{Corners, Piece, Summary};

/// Makes the [`Summary`] of any pieces for one query.
pub(super) struct Summarizer {
    pruner: Option<Pruner>,
    /// The keys of the joins that drop a row unless it has a partner.
    key_ranges: Vec<KeyRanges>,
    /// The source of each criterion's bounds, and its direction.
    criteria: Vec<(BoundsSource, Direction)>,
}

/// Where a criterion's bounds come from.
enum BoundsSource {
    /// The criterion is the early column with this index.
    Column(usize),
    /// The criterion comes from the other side of a join, and has these bounds in every piece.
    Side(Bounds),
    /// The criterion is an expression of this type, and has no bounds.
    Computed(DataType),
}

impl Summarizer {
    pub fn new(query: &TableQuery, inputs: &Inputs) -> Result<Self> {
        let (early, schema) = (&query.early, &query.early.columns.schema);
        let source = |&Criterion { column, direction }: &Criterion| {
            let expr = &early.exprs[column];
            let source = match (
                expr.downcast_ref::<Column>(),
                inputs.bounds_of(expr, &early.steps),
            ) {
                (Some(column), _) => BoundsSource::Column(column.index()),
                (None, Some(bounds)) => BoundsSource::Side(bounds),
                (None, None) => {
                    BoundsSource::Computed(value_type(&expr.data_type(schema)?).clone())
                }
            };
            Ok((source, direction))
        };
        let mut key_ranges = Vec::new();
        let joins = early.steps.iter().filter_map(Step::as_join);
        for join in joins.filter(|join| join.needs_partner() && join.nulls == NullKeys::Unequal) {
            for (key, side_keys) in join.keys.iter().zip(&inputs.side(join)?.keys) {
                // Keys of a type that cannot be sorted rule out nothing.
                key_ranges.extend(KeyRanges::new(key, schema, side_keys).ok().flatten());
            }
        }
        Ok(Self {
            pruner: Pruner::new(&early.table_filters(), schema),
            key_ranges,
            criteria: query
                .order
                .criteria
                .iter()
                .map(source)
                .collect::<Result<_>>()?,
        })
    }

    /// Returns whether bounds can tell this query anything, and so are worth fetching.
    pub fn is_useful(&self) -> bool {
        self.pruner.is_some()
            || !self.key_ranges.is_empty()
            || can_be_bounded(self.criteria.iter())
            || can_be_bounded(self.groups())
    }

    /// Returns whether any piece can have a corner.
    pub fn has_corners(&self) -> bool {
        can_be_bounded(self.criteria.iter())
    }

    fn groups(&self) -> impl Iterator<Item = &(BoundsSource, Direction)> + Clone {
        self.criteria
            .iter()
            .filter(|criterion| criterion.1 == Direction::Diff)
    }

    /// Summarizes `pieces`. `bounds` has an entry for each early column, which covers all pieces.
    /// The summary has corners if `with_corners` says so, even if none of them is known.
    pub fn summarize(
        &self,
        pieces: Vec<Piece>,
        bounds: &[Bounds],
        with_corners: bool,
    ) -> Result<Summary> {
        let rows = pieces.iter().map(|piece| piece.rows.len() as u64);
        let by_filters = (self.pruner.as_ref()).map(|p| p.may_match(rows.collect(), bounds));
        let mut may_match = by_filters.unwrap_or_else(|| vec![true; pieces.len()]);
        for by_keys in self.key_ranges.iter().map(|keys| keys.may_match(bounds)) {
            may_match
                .iter_mut()
                .zip(by_keys)
                .for_each(|(may, by_keys)| *may &= by_keys);
        }
        let groups = self
            .groups()
            .next()
            .map(|_| corners(self.groups(), &pieces, bounds));
        Ok(Summary {
            may_match,
            corners: with_corners
                .then(|| corners(self.criteria.iter(), &pieces, bounds))
                .transpose()?,
            groups: groups.transpose()?,
            pieces,
        })
    }
}

/// Returns whether there are criteria, and only later links of `THEN` chains lack all bounds.
fn can_be_bounded<'a>(
    mut criteria: impl Iterator<Item = &'a (BoundsSource, Direction)> + Clone,
) -> bool {
    criteria.clone().next().is_some()
        && criteria.all(|(source, direction)| {
            !matches!(source, BoundsSource::Computed(_)) || direction.breaks_ties()
        })
}

/// Computes the best and worst corner of each piece.
///
/// NULL and NaN are the worst values of any criterion, so bounds that leave them out still give a
/// true best corner.
fn corners<'a>(
    criteria: impl Iterator<Item = &'a (BoundsSource, Direction)>,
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
            BoundsSource::Side(bounds) => {
                &bounds.take(&UInt32Array::from_value(0, pieces.len()))?
            }
            BoundsSource::Computed(data_type) => &Bounds::unknown(data_type, pieces.len()),
        };
        let nulls = nulls.as_primitive::<UInt64Type>();
        let (best, worst) = if direction.without_then() == Direction::Max {
            (max, min)
        } else {
            (min, max)
        };
        let is_bounded: Vec<bool> = match direction {
            Direction::Min | Direction::Max | Direction::MinWithin(_) | Direction::MaxWithin(_) => {
                (0..best.len()).map(|p| best.is_valid(p)).collect()
            }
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
